//! `job`: lists, pauses, resumes and cancels long work.

use std::path::{Path, PathBuf};

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Subcommand};
use serde::Serialize;

use super::target::Target;
use super::{CliError, report};
use crate::admin::JobAction;
use crate::control::{Reply, Request};
use crate::maintenance::{JobKind, JobListing, JobState, JobStatus};
use crate::pool::Access;

#[derive(Subcommand)]
pub enum JobCommand {
    /// Show each job that is running, waiting or paused
    List {
        /// A pool file or a mount point
        target: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Hold up one kind of job until it is resumed, across a remount too
    Pause(Chosen),
    /// Let a paused kind of job go on
    Resume(Chosen),
    /// End a job. Cancelling a drain keeps its device in the pool
    Cancel(Chosen),
}

#[derive(Args)]
pub struct Chosen {
    /// A pool file or a mount point
    target: PathBuf,
    /// The kind of job
    #[arg(value_parser = PossibleValuesParser::new(JobKind::ALL.map(JobKind::name)).try_map(|name| name.parse::<JobKind>()))]
    kind: JobKind,
}

pub fn run(command: JobCommand) -> Result<(), CliError> {
    let (action, Chosen { target, kind }) = match command {
        JobCommand::List { target, json } => return list(&target, json),
        JobCommand::Pause(chosen) => (JobAction::Pause, chosen),
        JobCommand::Resume(chosen) => (JobAction::Resume, chosen),
        JobCommand::Cancel(chosen) => (JobAction::Cancel, chosen),
    };
    let writes = action == JobAction::Cancel && matches!(kind, JobKind::Drain | JobKind::Migrate);
    let target = open(&target, if writes { Access::Write } else { Access::Read })?;
    target.ask(&Request::SteerJob(action, kind), &mut drop)?;
    let name = kind.name();
    report::print(&match (action, kind) {
        (JobAction::Pause, JobKind::Repair) => "Paused repair. Nothing that is lost is rebuilt until `ecfs job resume`.\n".into(),
        (JobAction::Pause, _) => format!("Paused {name}, until `ecfs job resume`.\n"),
        (JobAction::Resume, _) => format!("Resumed {name}.\n"),
        (JobAction::Cancel, JobKind::Drain) => "Called the drain off. Repair moves the data back.\n".into(),
        (JobAction::Cancel, JobKind::Repair) => "Cancelled repair. A mounted pool starts it again within an hour; `ecfs job pause` holds it.\n".into(),
        (JobAction::Cancel, JobKind::Migrate) => "Cancelled migrate. New data gets the new policy, and data that has not moved keeps its old one.\n".into(),
        (JobAction::Cancel, _) => format!("Cancelled {name}.\n"),
    })
}

fn open(target: &Path, access: Access) -> Result<Target, CliError> {
    Target::open(target, access).map_err(|error| match error {
        CliError::Pool(error) if error.is_in_use() => CliError::Refused(format!("{error}\n  A command that runs on a pool that is not mounted takes no orders. Stop it with Ctrl-C, which loses nothing, and try again.")),
        other => other,
    })
}

fn list(target: &Path, json: bool) -> Result<(), CliError> {
    #[derive(Serialize)]
    struct Line {
        #[serde(flatten)]
        status: JobStatus,
        state: JobState,
    }
    #[derive(Serialize)]
    struct All {
        jobs: Vec<Line>,
    }

    let Reply::Jobs(jobs) = open(target, Access::Read)?.ask(&Request::Jobs, &mut drop)? else {
        return Err(CliError::UnexpectedReply);
    };
    if json {
        let jobs = jobs.into_iter().map(|JobListing { status, state }| Line { status, state }).collect();
        return report::print(&report::json(&All { jobs }));
    }
    if jobs.is_empty() {
        return report::print("No job is running or paused.\n");
    }
    let mut rows = vec![["job", "state", "progress"].map(String::from)];
    rows.extend(jobs.iter().map(|&JobListing { status, state }| {
        // A job that is not running has no rate, and so no time left.
        let status = JobStatus {
            per_second: if state == JobState::Running { status.per_second } else { 0 },
            ..status
        };
        [
            status.kind.name().into(),
            state.name().into(),
            status.fraction().map(|_| status.describe()).unwrap_or_default(),
        ]
    }));
    report::print(&report::table(&rows))
}
