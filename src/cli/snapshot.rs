//! `snapshot`: takes, lists, schedules and deletes snapshots.

use std::path::PathBuf;

use bytesize::ByteSize;
use clap::Subcommand;

use super::CliError;
use super::report::{self, escaped};
use super::target::Target;
use crate::admin::SnapshotChange;
use crate::control::{Reply, Request};
use crate::fs::{Schedule, SnapshotList};
use crate::pool::Access;

#[derive(Subcommand)]
pub enum SnapshotCommand {
    /// Take a snapshot of the whole pool, to be read under MOUNT/.snapshots/NAME
    Create {
        /// A pool file or a mount point
        target: PathBuf,
        name: String,
    },
    /// Delete a snapshot, and free what it alone held
    Delete {
        /// A pool file or a mount point
        target: PathBuf,
        name: String,
    },
    /// Show each snapshot's time, and the space that it holds
    List {
        /// A pool file or a mount point
        target: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Have the mounted pool take hourly and daily snapshots, and keep the last few
    #[command(group = clap::ArgGroup::new("periods").required(true).multiple(true))]
    Schedule {
        /// A pool file or a mount point
        target: PathBuf,
        /// How many hourly snapshots to keep; 0 takes no more, and deletes none
        #[arg(long, value_name = "N", group = "periods")]
        hourly: Option<u32>,
        /// How many daily snapshots to keep; 0 takes no more, and deletes none
        #[arg(long, value_name = "N", group = "periods")]
        daily: Option<u32>,
    },
}

pub fn run(command: SnapshotCommand) -> Result<(), CliError> {
    let (target, done, change) = match command {
        SnapshotCommand::Create { target, name } => {
            (target, format!("Took snapshot {name:?}."), SnapshotChange::Create(name))
        }
        SnapshotCommand::Delete { target, name } => {
            (target, format!("Deleted snapshot {name:?}."), SnapshotChange::Delete(name))
        }
        SnapshotCommand::Schedule { target, hourly, daily } => {
            (target, "The schedule is set.".into(), SnapshotChange::Schedule { hourly, daily })
        }
        SnapshotCommand::List { target, json } => {
            let Reply::Snapshots(all) =
                Target::open(&target, Access::Read)?.ask(&Request::Snapshots, &mut drop)?
            else {
                return Err(CliError::UnexpectedReply);
            };
            return report::print(&if json { report::json(&all) } else { describe(&all) });
        }
    };
    Target::open(&target, Access::Write)?.ask(&Request::ChangeSnapshots(change), &mut drop)?;
    report::print(&(done + "\n"))
}

fn describe(SnapshotList { snapshots, held_bytes, schedule }: &SnapshotList) -> String {
    let mut rows = vec![["name", "taken", "held by it alone"].map(String::from)];
    rows.extend(snapshots.iter().map(|one| {
        [escaped(&one.name), crate::clock::date_and_time(one.taken), ByteSize(one.held_bytes).to_string()]
    }));
    let mut text = match snapshots.is_empty() {
        true => "There are no snapshots.\n".into(),
        false => format!("{}Together they hold {}.\n", report::table(&rows), ByteSize(*held_bytes)),
    };
    if *schedule != Schedule::default() {
        text +=
            &format!("The schedule keeps {} hourly and {} daily ones.\n", schedule.hourly, schedule.daily);
    }
    text
}
