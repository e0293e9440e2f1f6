//! Requests about a pool: answered by its daemon over a socket, or directly when it has none.
//! The monitor tells of its health unasked.

mod client;
mod monitor;
mod server;
mod wire;

use std::ffi::OsString;
use std::io;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::fs::{Check, Checked, SnapshotList, Snapshots};
use crate::maintenance::{Collected, FullCollector, PolicyChanged};
use crate::pool::{
    Change, DeviceStatus, FileName, Item, JobKind, Key, Located, Losses, NewPolicy, Pool, PoolError, Preview,
    Progress, Report, SnapshotChange, Status, Task,
};

pub use client::{Client, ControlError};
pub use monitor::Monitor;
pub use server::Server;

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
    /// With a device's id or absolute location, as is the next.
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
    Snapshots,
    ChangeSnapshots(SnapshotChange),
    ChangeKey(Key),
    /// For a daemon only: answered when it has made everything durable and let go of the pool.
    AwaitExit,
    Check,
    Upgrade {
        is_dry_run: bool,
    },
    Salvage(Vec<OsString>),
    FindLosses,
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
    /// For each, whether it is new, or why it was refused.
    PoliciesAdded(Vec<Result<bool, String>>),
    PolicySet(PolicyChanged),
    Snapshots(SnapshotList),
    Done,
    Failed(String),
    Checked(Checked),
    /// With the features that were off.
    Upgraded(Vec<String>),
    Losses(Losses),
}

#[derive(Serialize, Deserialize)]
pub enum Interim {
    Item(Item),
    Progress(Progress),
}

/// What a daemon says first on each connection.
#[derive(Clone, Serialize, Deserialize)]
pub struct Greeting {
    pub pid: u32,
    pub mount_point: OsString,
    pub locations: Vec<String>,
    pub status_page: Option<String>,
    pub is_writable: bool,
    /// It has been unmounted, and will soon let go of the pool.
    pub is_closing: bool,
}

pub fn answer(
    pool: &Pool,
    request: &Request,
    emit: &mut dyn FnMut(Interim) -> io::Result<()>,
) -> Result<Reply, PoolError> {
    let mut last_shown = Instant::now();
    // The work stops when whoever asked for it has gone.
    let mut watch = |progress: &Progress| {
        last_shown.elapsed() < PROGRESS_INTERVAL || {
            last_shown = Instant::now();
            emit(Interim::Progress(progress.clone())).is_ok()
        }
    };
    let needs_leader = !matches!(
        request,
        Request::Status
            | Request::Locate(_)
            | Request::Export(_)
            | Request::Salvage(_)
            | Request::FindLosses
            | Request::Snapshots
            | Request::Check
            | Request::Sync
            | Request::TakeOffline(_)
            | Request::BringOnline(_)
            | Request::AwaitExit
            | Request::ChangeSnapshots(SnapshotChange::Create(_))
    );
    let _leading =
        (needs_leader && pool.fs().is_writable()).then(|| pool.parts().mounts.lead()).transpose()?;
    Ok(match request {
        Request::Status => Reply::Status(pool.status()?),
        Request::Locate(file) => Reply::Located(pool.locate(file)?),
        Request::Gc => {
            let _running = pool.jobs.start(JobKind::Gc, 0, 0);
            Reply::Collected(FullCollector::new(pool.parts()).run(&mut || true)?)
        }
        Request::Check => {
            let mut goes_on = |done| watch(&Progress { stage: "rows".into(), done, total: 0 });
            Reply::Checked(Check::new(pool.parts()).run(&mut goes_on)?)
        }
        Request::Export(paths) => {
            pool.export(paths, &mut |item| emit(Interim::Item(item))).map(|()| Reply::Done)?
        }
        Request::Salvage(paths) => {
            pool.salvage(paths, &mut |item| emit(Interim::Item(item))).map(|()| Reply::Done)?
        }
        Request::FindLosses => Reply::Losses(pool.find_losses(&mut watch)?),
        Request::Heal(task) => Reply::Healed(pool.heal_now(*task, &mut watch)?, pool.status()?),
        Request::Change { change, is_dry_run } => {
            Reply::Changed(pool.change_devices(change, *is_dry_run, &mut watch)?)
        }
        Request::TakeOffline(device) => Reply::Device(crate::pool::take_offline(pool, device)?),
        Request::BringOnline(device) => Reply::Device(crate::pool::bring_online(pool, device)?),
        Request::AddPolicies(policies) => Reply::PoliciesAdded(
            policies.iter().map(|new| pool.add_policy(new).map_err(|error| error.to_string())).collect(),
        ),
        Request::SetPolicy { directory, name, migrates, overrides } => {
            Reply::PolicySet(pool.set_policy(directory, name, *migrates, *overrides, &mut watch)?)
        }
        Request::GrowPolicy { name, duplication } => {
            pool.grow_policy(name, *duplication).map(|()| Reply::Done)?
        }
        Request::DeprecatePolicy(name) => pool.deprecate_policy(name).map(|()| Reply::Done)?,
        Request::RemovePolicy(name) => pool.remove_policy(name).map(|()| Reply::Done)?,
        Request::Snapshots => Reply::Snapshots(Snapshots::new(pool.parts()).list()?),
        Request::ChangeSnapshots(change) => pool.change_snapshots(change).map(|()| Reply::Done)?,
        Request::ChangeKey(key) => pool.change_key(key).map(|()| Reply::Done)?,
        Request::Upgrade { is_dry_run } => Reply::Upgraded(crate::pool::upgrade(pool, *is_dry_run)?),
        Request::Sync | Request::AwaitExit => pool.fs().sync().map(|()| Reply::Done)?,
    })
}
