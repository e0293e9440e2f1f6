//! `tier`: names a policy as the fast tier, empties it, or turns it off.

use std::fmt::Write as _;
use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use clap::{Args, Subcommand};

use super::healing::ask_with_progress;
use super::target::Target;
use super::{CliError, report};
use crate::admin::{self, NewTier, TierChanged, TierStatus};
use crate::control::{Reply, Request};
use crate::pool::Access;
use crate::size::parse_size;

#[derive(Subcommand)]
pub enum TierCommand {
    /// Have the journal and new data land on a policy's devices first, and cache what is read often there
    Set {
        /// A pool file or a mount point
        target: PathBuf,
        /// A policy that is limited to the fast devices
        policy: String,
        /// How long data stays before it moves to its directory's own policy
        #[arg(long, default_value = "24h", value_name = "DURATION")]
        keep: humantime::Duration,
        /// Files up to this size stay while there is room
        #[arg(long, default_value = "64KiB", value_name = "SIZE", value_parser = parse_size)]
        small: u64,
        /// Accept a tier that survives fewer failures than the pool
        #[arg(long)]
        allow_weaker: bool,
    },
    /// Move all data from the tier to its own policy now, and wait
    Flush(Emptying),
    /// Stop using the tier, move its data to each directory's own policy, and wait
    Off(Emptying),
}

#[derive(Args)]
pub struct Emptying {
    /// A pool file or a mount point
    target: PathBuf,
    /// Only say how much would move
    #[arg(long)]
    dry_run: bool,
}

pub fn run(command: TierCommand) -> Result<(), CliError> {
    match command {
        TierCommand::Set { target, policy, keep, small, allow_weaker } => {
            let mut text = format!(
                "Policy {policy:?} is the tier. New data stays on it for {keep}, and files of up to {} while it has room.\n",
                ByteSize(small)
            );
            let new = NewTier { policy, keep: keep.into(), small_bytes: small, allows_weaker: allow_weaker };
            let changed = ask(&target, Access::Write, admin::TierCommand::Set(new))?;
            let _ = writeln!(text, "The pool can hold {}.", ByteSize(changed.usable_bytes));
            changed.warning.inspect(|warning| log::warn!("{warning}"));
            if changed.is_needed_to_write {
                text += "Writing needs more than half of all devices, so the pool would be read-only without the tier's.\n";
            }
            for name in changed.sharing {
                let _ = writeln!(
                    text,
                    "Policy {name:?} needs the tier's devices too, so it goes on filling them."
                );
            }
            report::print(&text)
        }
        TierCommand::Flush(Emptying { target, dry_run }) => {
            empty(&target, admin::TierCommand::Flush { is_dry_run: dry_run }, dry_run, "")
        }
        TierCommand::Off(Emptying { target, dry_run }) => {
            let afterwards = "The tier is off. Directories that were given its policy stay on its devices, which\n\
                 other policies use again once that policy has been removed.\n";
            empty(&target, admin::TierCommand::Off { is_dry_run: dry_run }, dry_run, afterwards)
        }
    }
}

fn empty(
    target: &Path,
    command: admin::TierCommand,
    is_dry_run: bool,
    afterwards: &str,
) -> Result<(), CliError> {
    let bytes =
        ByteSize(ask(target, if is_dry_run { Access::Read } else { Access::Write }, command)?.moved_bytes);
    report::print(&match is_dry_run {
        true => format!("{bytes} would move off the tier. Nothing was changed.\n"),
        false => format!("Moved {bytes} off the tier.\n{afterwards}"),
    })
}

fn ask(target: &Path, access: Access, command: admin::TierCommand) -> Result<TierChanged, CliError> {
    match ask_with_progress(Target::open(target, access)?, &Request::Tier(command))? {
        Reply::Tier(changed) => Ok(changed),
        _ => Err(CliError::UnexpectedReply),
    }
}

/// The tier's line in `status`.
pub fn describe(tier: &TierStatus) -> String {
    let [stored, cached, free] = [tier.stored_bytes, tier.cached_bytes, tier.free_bytes].map(ByteSize);
    let name = report::escaped(&tier.policy);
    match tier.active {
        true => format!("{name}: {stored} of new data and small files, {cached} cached, {free} free"),
        false => format!("{name} lacks a device, so new data goes past it; {stored} is still on it"),
    }
}
