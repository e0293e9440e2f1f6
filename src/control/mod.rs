//! Requests about a pool: answered by its daemon over a socket, or directly when it has none.
//! The monitor tells of its health unasked.

mod client;
mod monitor;
mod other_release;
mod relay;
mod server;
mod wire;

use std::ffi::OsString;
use std::io;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::admin::{
    self, AdminError, DeviceAdmin, JobAction, JobAdmin, Locator, LossReporter, MigrationPreviewer,
    OfflineAdmin, PolicyAdmin, Reporter,
};
use crate::admin::{Change, FileName, Item, Located, Losses, Outcome, Preview, Status, VolumeCommand};
use crate::config::{Key, NewPolicy};
use crate::fs::{Check, Checked, InodeId};
use crate::fuse::{Answer, Query};
use crate::maintenance::{Collected, FullCollector, PolicyChanged};
use crate::maintenance::{JobKind, Progress, Report, Task};
use crate::maintenance::{JobListing, TaskRunner};
use crate::pool::{DeviceStatus, Pool};

pub use client::{Client, ControlError};
pub use monitor::Monitor;
pub use other_release::status_of_other_release;
pub use server::{Remount, Server};

pub const VERSION: &str = env!("CARGO_PKG_VERSION");
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Serialize, Deserialize)]
pub enum Request {
    Status,
    Locate(FileName),
    Gc,
    Sync,
    Export(Vec<OsString>),
    Heal(Task),
    Change {
        change: Change,
        is_dry_run: bool,
    },
    /// A device is named by its id or its absolute location.
    TakeOffline(String),
    BringOnline(String),
    AddPolicies(Vec<NewPolicy>),
    SetPolicy {
        directory: FileName,
        name: String,
        migrates: bool,
        overrides: bool,
    },
    GrowPolicy {
        name: String,
        duplication: usize,
    },
    DeprecatePolicy(String),
    RemovePolicy(String),
    Volume(InodeId, VolumeCommand),
    /// From the process that serves a snapshot's mount.
    Query(Query),
    ChangeKey(Key),
    /// For a daemon only: answered when it has made everything durable and let go of the pool.
    AwaitExit,
    Check,
    Upgrade {
        is_dry_run: bool,
    },
    Salvage(Vec<OsString>),
    FindLosses,
    Jobs,
    SteerJob(JobAction, JobKind),
    MakeElastic(String),
    /// Answered once no earlier data is left in the journal or in memory.
    Flush,
    Room(FileName),
    Tier(admin::TierCommand),
    /// The dry run of `SetPolicy`.
    PreviewPolicy {
        directory: FileName,
        name: String,
        migrates: bool,
        overrides: bool,
    },
    /// For a daemon only: the mount has become read-only, or is about to become writable.
    Remount {
        is_read_only: bool,
    },
}

#[derive(Serialize, Deserialize)]
pub enum Reply {
    /// Any number of these may come before the last reply.
    Interim(Interim),
    Healed(Report, Status),
    Changed(Preview),
    Status(Status),
    Device(DeviceStatus),
    Located(Located),
    Collected(Collected),
    /// For each policy, whether it is new, or why it was refused.
    PoliciesAdded(Vec<Result<bool, String>>),
    PolicySet(PolicyChanged),
    Volume(Outcome),
    Done,
    Failed(String),
    Checked(Checked),
    /// The features that were off before.
    Upgraded(Vec<String>),
    Losses(Losses),
    Jobs(Vec<JobListing>),
    Answer(Answer),
    Room(admin::Room),
    Tier(admin::TierChanged),
    PolicyPreview(admin::MigrationPreview),
    /// The pool has been closed, but its database could not be reached for a last checkpoint.
    ClosedCutOff,
}

#[derive(Serialize, Deserialize)]
pub enum Interim {
    Item(Item),
    Progress(Progress),
}

/// What a daemon says first on each connection, after its `VERSION`. The first release has the same fields.
#[derive(Clone, Serialize, Deserialize)]
pub struct Greeting {
    pub pid: u32,
    pub mount_point: OsString,
    pub locations: Vec<String>,
    pub status_page: Option<String>,
    pub is_writable: bool,
    /// The daemon has been unmounted, and will soon let go of the pool.
    pub is_closing: bool,
}

/// Where a stream is received from, and where one is sent to.
pub type Streams<'a> = (&'a mut dyn io::Read, &'a mut dyn io::Write);

pub fn answer(
    pool: &Pool,
    request: &Request,
    streams: Streams,
    emit: &mut dyn FnMut(Interim) -> io::Result<()>,
) -> Result<Reply, AdminError> {
    let mut last_shown = Instant::now();
    // The work stops when the client that asked for it has gone.
    let mut watch = |progress: &Progress| {
        last_shown.elapsed() < PROGRESS_INTERVAL || {
            last_shown = Instant::now();
            emit(Interim::Progress(progress.clone())).is_ok()
        }
    };
    let steps = |done| Progress { stage: "steps".into(), done, total: 0 };
    // Jobs are steered where they run, but calling a drain off changes the topology.
    let is_local = matches!(request, Request::SteerJob(action, kind) if (*action, *kind) != (JobAction::Cancel, JobKind::Drain));
    let needs_leader = !is_local
        && !matches!(request, Request::Volume(_, command) if !command.needs_leader())
        && !matches!(
            request,
            Request::Status
                | Request::Locate(_)
                | Request::Export(_)
                | Request::Salvage(_)
                | Request::FindLosses
                | Request::Query(_)
                | Request::Check
                | Request::Sync
                | Request::TakeOffline(_)
                | Request::BringOnline(_)
                | Request::AwaitExit
                | Request::Remount { .. }
                | Request::Jobs
                | Request::Flush
                | Request::Room(_)
                | Request::PreviewPolicy { .. }
        );
    let _leading =
        (needs_leader && pool.fs().is_writable()).then(|| pool.parts().mounts.lead()).transpose()?;
    Ok(match request {
        Request::Status => Reply::Status(Reporter::of(pool).status()?),
        Request::Locate(file) => Reply::Located(Locator::of(pool).locate(file)?),
        Request::Gc => {
            Reply::Collected(FullCollector::new(pool.parts(), pool.maintenance()).run(&mut watch)?)
        }
        Request::Jobs => Reply::Jobs(JobAdmin::of(pool).list()?),
        Request::SteerJob(action, kind) => JobAdmin::of(pool).act(*action, *kind).map(|()| Reply::Done)?,
        Request::Check => {
            let mut goes_on = |done| watch(&Progress { stage: "rows".into(), done, total: 0 });
            Reply::Checked(Check::new(pool.parts()).run(&mut goes_on)?)
        }
        Request::Export(paths) => {
            admin::export(pool, paths, &mut |item| emit(Interim::Item(item))).map(|()| Reply::Done)?
        }
        Request::Salvage(paths) => {
            admin::salvage(pool, paths, &mut |item| emit(Interim::Item(item))).map(|()| Reply::Done)?
        }
        Request::FindLosses => Reply::Losses(LossReporter::of(pool).find_losses(&mut watch)?),
        Request::Heal(task) => Reply::Healed(
            TaskRunner::new(pool.parts(), pool.maintenance()).run(*task, &mut watch)?,
            Reporter::of(pool).status()?,
        ),
        Request::Change { change, is_dry_run } => {
            let preview = DeviceAdmin::of(pool).change(change, *is_dry_run, &mut watch)?;
            // The next `df` is to show what a new device gains. If this fails, the background tries again.
            let _ = pool.parts().reshaping.assess_after_a_change();
            Reply::Changed(preview)
        }
        Request::TakeOffline(device) => Reply::Device(OfflineAdmin::of(pool).take_offline(device)?),
        Request::BringOnline(device) => Reply::Device(OfflineAdmin::of(pool).bring_online(device)?),
        Request::AddPolicies(policies) => Reply::PoliciesAdded(
            policies
                .iter()
                .map(|new| PolicyAdmin::of(pool).add(new).map_err(|error| error.to_string()))
                .collect(),
        ),
        Request::SetPolicy { directory, name, migrates, overrides } => {
            if *migrates {
                MigrationPreviewer::of(pool, directory, name, true, *overrides)?.check_room(&mut watch)?;
            }
            Reply::PolicySet(PolicyAdmin::of(pool).set(directory, name, *migrates, *overrides, &mut watch)?)
        }
        Request::PreviewPolicy { directory, name, migrates, overrides } => Reply::PolicyPreview(
            MigrationPreviewer::of(pool, directory, name, *migrates, *overrides)?.preview(&mut watch)?,
        ),
        Request::GrowPolicy { name, duplication } => {
            PolicyAdmin::of(pool).grow(name, *duplication).map(|()| Reply::Done)?
        }
        Request::MakeElastic(name) => PolicyAdmin::of(pool).make_elastic(name).map(|()| Reply::Done)?,
        Request::DeprecatePolicy(name) => PolicyAdmin::of(pool).deprecate(name).map(|()| Reply::Done)?,
        Request::RemovePolicy(name) => PolicyAdmin::of(pool).remove(name).map(|()| Reply::Done)?,
        Request::Volume(directory, command) => {
            Reply::Volume(admin::run_on_volume(pool, (*directory, command), streams, &mut |done| {
                watch(&steps(done))
            })?)
        }
        Request::Query(query) => Reply::Answer(query.answer(pool.fs())),
        Request::ChangeKey(key) => admin::change_key(pool, key).map(|()| Reply::Done)?,
        Request::Upgrade { is_dry_run } => {
            Reply::Upgraded(admin::upgrade(pool, *is_dry_run, &mut |done| watch(&steps(done)))?)
        }
        Request::Tier(command) => Reply::Tier(admin::TierAdmin::of(pool).run(command, &mut watch)?),
        Request::Flush => pool.parts().write_path.flush().map(|()| Reply::Done)?,
        Request::Room(directory) => Reply::Room(admin::Room::of(pool, directory)?),
        Request::Sync | Request::AwaitExit | Request::Remount { .. } => {
            pool.fs().sync().map(|()| Reply::Done)?
        }
    })
}
