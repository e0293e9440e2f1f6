//! `upgrade`: turns on the features of this release.

use std::path::PathBuf;

use clap::Args;

use super::healing::ask_with_progress;
use super::target::Target;
use super::{CliError, report};
use crate::control::{Reply, Request};
use crate::pool::Access;

#[derive(Args)]
pub struct Upgrade {
    /// A pool file or a mount point
    target: PathBuf,
    /// Show the features that are off, and change nothing
    #[arg(long)]
    dry_run: bool,
}

pub fn run(Upgrade { target, dry_run }: Upgrade) -> Result<(), CliError> {
    let target = Target::open(&target, if dry_run { Access::Read } else { Access::Write })?;
    let Reply::Upgraded(features) = ask_with_progress(target, &Request::Upgrade { is_dry_run: dry_run })?
    else {
        return Err(CliError::UnexpectedReply);
    };
    report::print(&match (features.join(", "), dry_run) {
        (names, _) if names.is_empty() => "The pool has every feature of this release already.\n".into(),
        (names, true) => format!("This would turn on: {names}.\nNothing was changed.\n"),
        (names, false) => {
            format!("Turned on: {names}.\nEarlier releases of ecfs no longer open this pool.\n")
        }
    })
}
