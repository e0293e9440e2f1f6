//! `snapshot`: takes, lists, schedules, holds, compares, rolls back to, clones and deletes snapshots.

mod diff;
mod list;
mod rollback;

use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use clap::{Args, Subcommand};

use super::place::Place;
use super::{CliError, report};
use crate::admin::{Outcome, SnapshotChange, VolumeCommand};
use crate::fs::Period;
use crate::plural::counted;

const DEFAULT_TAG: &str = "keep";

#[derive(Subcommand)]
pub enum SnapshotCommand {
    /// Take a snapshot of a volume or of the whole pool, to be read under its .snapshots/NAME
    Create(Named),
    /// Delete a snapshot or a range of them, and free what they alone held
    Delete {
        #[command(flatten)]
        first: Named,
        /// Delete all snapshots from NAME up to this one too
        #[arg(long, value_name = "LAST")]
        through: Option<String>,
        /// Show what would be deleted and freed, and change nothing
        #[arg(long)]
        dry_run: bool,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show each snapshot's time, and the space that it holds
    List {
        /// A volume, or for the whole pool a mount point or a pool file
        volume: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Have the mounted pool take snapshots, and keep the last few; 0 takes no more, and deletes none
    #[command(group = clap::ArgGroup::new("periods").required(true).multiple(true))]
    Schedule {
        /// A volume, or for the whole pool a mount point or a pool file
        volume: PathBuf,
        /// How many hourly snapshots to keep
        #[arg(long, value_name = "N", group = "periods")]
        hourly: Option<u32>,
        /// How many daily snapshots to keep
        #[arg(long, value_name = "N", group = "periods")]
        daily: Option<u32>,
        /// How many weekly snapshots to keep
        #[arg(long, value_name = "N", group = "periods")]
        weekly: Option<u32>,
        /// How many monthly snapshots to keep
        #[arg(long, value_name = "N", group = "periods")]
        monthly: Option<u32>,
        /// How many yearly snapshots to keep
        #[arg(long, value_name = "N", group = "periods")]
        yearly: Option<u32>,
    },
    /// Keep a snapshot from being deleted, by a command or by the schedule
    Hold(Tagged),
    /// Lift a hold
    Release(Tagged),
    /// List the paths that changed between two snapshots, or since one
    Diff {
        /// A volume, or for the whole pool a mount point or a pool file
        volume: PathBuf,
        old: String,
        /// Without it, the files as they are now
        new: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Bring a volume, or some paths in it, back to a snapshot
    Rollback {
        #[command(flatten)]
        to: Named,
        /// From the volume's top, unless it starts with / or ./
        #[arg(value_name = "PATH")]
        paths: Vec<PathBuf>,
        /// List the changes that would be undone, and change nothing
        #[arg(long)]
        dry_run: bool,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Make a writable volume that shares a snapshot's data
    Clone {
        #[command(flatten)]
        source: Named,
        /// A new or empty directory in the same pool
        #[arg(value_name = "DIR")]
        directory: PathBuf,
    },
}

#[derive(Args)]
pub struct Named {
    /// A volume, or for the whole pool a mount point or a pool file
    volume: PathBuf,
    name: String,
}

#[derive(Args)]
pub struct Tagged {
    #[command(flatten)]
    snapshot: Named,
    /// Tells this hold from others on the same snapshot
    #[arg(long, default_value = DEFAULT_TAG)]
    tag: String,
}

fn change(volume: &Path, change: SnapshotChange) -> Result<Outcome, CliError> {
    Place::find(volume)?.ask(VolumeCommand::ChangeSnapshots(change))
}

pub fn run(command: SnapshotCommand) -> Result<(), CliError> {
    report::print(&match command {
        SnapshotCommand::Create(Named { volume, name }) => {
            change(&volume, SnapshotChange::Create(name.clone()))
                .map(|_| format!("Took snapshot {name:?}.\n"))?
        }
        SnapshotCommand::Delete { first, through, dry_run, json } => delete(first, through, dry_run, json)?,
        SnapshotCommand::List { volume, json } => list::list(&Place::find(&volume)?, json)?,
        SnapshotCommand::Schedule { volume, hourly, daily, weekly, monthly, yearly } => {
            let given = Period::ALL.into_iter().zip([hourly, daily, weekly, monthly, yearly]);
            let periods = given.filter_map(|(period, kept)| Some((period, kept?))).collect();
            change(&volume, SnapshotChange::Schedule(periods)).map(|_| "The schedule is set.\n".into())?
        }
        SnapshotCommand::Hold(Tagged { snapshot: Named { volume, name }, tag }) => {
            let done = format!("Snapshot {name:?} is held.\n");
            change(&volume, SnapshotChange::Hold { name, tag }).map(|_| done)?
        }
        SnapshotCommand::Release(Tagged { snapshot: Named { volume, name }, tag }) => {
            let done = format!("Lifted the hold {tag:?} on snapshot {name:?}.\n");
            change(&volume, SnapshotChange::Release { name, tag }).map(|_| done)?
        }
        SnapshotCommand::Diff { volume, old, new, json } => {
            let Outcome::Differences(all) = Place::find(&volume)?.ask(VolumeCommand::Diff { old, new })?
            else {
                return Err(CliError::UnexpectedReply);
            };
            if json { report::json(&diff::as_json(&all)) } else { diff::as_lines(&all) }
        }
        SnapshotCommand::Rollback { to, paths, dry_run, json } => rollback::run(to, &paths, dry_run, json)?,
        SnapshotCommand::Clone { source: Named { volume, name }, directory } => {
            let (source, done) =
                (Place::find(&volume)?, format!("{directory:?} is a clone of snapshot {name:?}.\n"));
            Place::in_new(&directory, |place| {
                let is_beside =
                    |mount: &_| place.mount.as_ref().is_some_and(|own| own.is_of_same_daemon(mount));
                if !source.mount.as_ref().is_some_and(is_beside) {
                    return Err(CliError::Refused(format!(
                        "{directory:?} is not a directory in the same mount as {volume:?}"
                    )));
                }
                source.ask(VolumeCommand::ChangeSnapshots(SnapshotChange::Clone {
                    name,
                    directory: place.directory,
                }))
            })
            .map(|outcome| {
                if let Outcome::Cloned { has_other_policy: true } = outcome {
                    log::warn!("its data is stored under the snapshot's policy, until `ecfs policy set --migrate` moves it");
                }
                done
            })?
        }
    })
}

fn delete(
    Named { volume, name }: Named,
    last: Option<String>,
    is_dry_run: bool,
    json: bool,
) -> Result<String, CliError> {
    let last = last.unwrap_or(name.clone());
    let command = match is_dry_run {
        true => VolumeCommand::PreviewSnapshotDeletion(name, last),
        false => VolumeCommand::ChangeSnapshots(SnapshotChange::Delete(name, last)),
    };
    let Outcome::Deleted { names, bytes } = Place::find(&volume)?.ask(command)? else {
        return Err(CliError::UnexpectedReply);
    };
    Ok(match bytes {
        _ if json => report::json(&serde_json::json!({ "snapshots": names, "freed_bytes": bytes })),
        None => names.iter().map(|name| format!("Deleted snapshot {name:?}.\n")).collect(),
        Some(bytes) => format!(
            "This would delete {}, and free {}:\n{}Nothing was changed.\n",
            counted(names.len() as u64, "snapshot"),
            ByteSize(bytes),
            String::from_iter(names.iter().map(|name| format!("  {}\n", report::escaped(name))))
        ),
    })
}
