//! The commands on a volume. Each that changes something returns once that is durable.

use std::io::{Read, Write};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::AdminError;
use super::snapshots::{SnapshotChange, change_snapshots};
use crate::fs::{
    Copies, Deletion, Difference, Divider, FsError, History, InodeId, Received, Receiver, Rollback,
    RolledBack, Sender, Sending, SnapshotList, Snapshots, StreamError, VolumeDeleter, VolumeSettings,
    VolumeUse, Volumes,
};
use crate::pool::Pool;

/// How long a command waits for another's rollback, or for a volume to be made.
const PATIENCE: Duration = Duration::from_secs(600);
const RETRY_INTERVAL: Duration = Duration::from_millis(50);

/// Is told how many steps have been done, and says whether to go on.
pub type Watch<'a> = &'a mut dyn FnMut(u64) -> bool;

/// A command on a directory, which must be a volume's top unless it is to become one.
#[derive(Serialize, Deserialize)]
pub enum VolumeCommand {
    Create(VolumeSettings),
    Set(VolumeSettings),
    List,
    Delete {
        is_recursive: bool,
    },
    PreviewDelete {
        is_recursive: bool,
    },
    ListSnapshots,
    ChangeSnapshots(SnapshotChange),
    /// What deleting the snapshots from one to another would free.
    PreviewSnapshotDeletion(String, String),
    Diff {
        old: String,
        new: Option<String>,
    },
    PreviewRollback {
        name: String,
        paths: Vec<Vec<u8>>,
    },
    /// Fails unless the directory is a volume.
    Find,
    Copies,
    Send(Sending),
    Receive,
    AbortReceive,
}

#[derive(Serialize, Deserialize)]
pub enum Outcome {
    Done,
    Volumes(Vec<VolumeUse>),
    VolumeDeleted(Deletion),
    Snapshots(SnapshotList),
    Deleted {
        names: Vec<String>,
        bytes: Option<u64>,
    },
    Differences(Vec<Difference>),
    RolledBack(RolledBack),
    Copies(Copies),
    /// The receiver's position is not one of this stream.
    CannotResume,
    Received(Received),
    Aborted(Option<String>),
}

impl VolumeCommand {
    pub fn changes_the_pool(&self) -> bool {
        use VolumeCommand::*;
        matches!(self, Create(_) | Set(_) | Delete { .. } | ChangeSnapshots(_) | Receive | AbortReceive)
    }

    /// The leader alone finishes what is left half done, so such work must be the leader's own. A receive may
    /// take days, and is never finished for it.
    pub fn needs_leader(&self) -> bool {
        use SnapshotChange::{Create, Hold, Release};
        let is_light =
            matches!(self, Self::Set(_) | Self::ChangeSnapshots(Create(_) | Hold { .. } | Release { .. }));
        self.changes_the_pool() && !is_light && !matches!(self, Self::Receive)
    }
}

/// Repeats `work` while other work on a volume is in its way.
pub(super) fn patiently<T>(watch: Watch, work: impl Fn(Watch) -> Result<T, FsError>) -> Result<T, FsError> {
    let started = Instant::now();
    loop {
        match work(watch) {
            Err(FsError::Busy) if started.elapsed() < PATIENCE && watch(0) => {
                std::thread::sleep(RETRY_INTERVAL)
            }
            outcome => return outcome,
        }
    }
}

/// Only `Receive` reads `input`, and only `Send` writes `output`.
pub fn run_on_volume(
    pool: &Pool,
    (directory, command): (InodeId, &VolumeCommand),
    (input, output): (&mut dyn Read, &mut dyn Write),
    watch: Watch,
) -> Result<Outcome, AdminError> {
    let _command = pool.maintenance().scheduler.begin_command()?;
    if !command.changes_the_pool() {
        return report(pool, directory, command, output);
    }
    // Without a daemon, no one else would.
    if let Some(_leading) = pool.parts().mounts.lead_if_leader().filter(|_| pool.fs().is_writable()) {
        pool.maintenance().finisher.finish(watch).unwrap_or_else(|error| log::warn!("{error}"));
    }
    let outcome = change(pool, directory, command, input, watch);
    // What a broken stream has brought is to outlast a crash too.
    let synced = pool.fs().sync();
    outcome.and_then(|outcome| Ok(synced.map(|()| outcome)?))
}

fn report(
    pool: &Pool,
    directory: InodeId,
    command: &VolumeCommand,
    output: &mut dyn Write,
) -> Result<Outcome, AdminError> {
    let (parts, volumes) = (pool.parts(), Volumes::new(pool.parts()));
    let volume = || volumes.find(directory);
    Ok(match command {
        VolumeCommand::PreviewDelete { is_recursive } => {
            Outcome::VolumeDeleted(VolumeDeleter::new(parts).preview(volume()?, *is_recursive)?)
        }
        VolumeCommand::ListSnapshots => Outcome::Snapshots(Snapshots::new(parts).list(volume()?)?),
        VolumeCommand::PreviewSnapshotDeletion(first, last) => {
            let (names, bytes) = Snapshots::new(parts).preview_deletion(volume()?, first, last)?;
            Outcome::Deleted { names, bytes: Some(bytes) }
        }
        VolumeCommand::Diff { old, new } => {
            Outcome::Differences(History::new(parts).diff(volume()?, old, new.as_deref())?)
        }
        VolumeCommand::PreviewRollback { name, paths } => {
            Rollback::new(parts).source(volume()?, name, paths)?;
            let mut undone = History::new(parts).diff(volume()?, name, None)?;
            undone.retain(|difference| {
                paths.is_empty() || paths.iter().any(|path| difference.is_at_or_below(path))
            });
            Outcome::Differences(undone)
        }
        VolumeCommand::Find => volume().map(|_| Outcome::Done)?,
        VolumeCommand::Copies => Outcome::Copies(Receiver::new(parts).copies(directory)?),
        VolumeCommand::Send(sending) => match Sender::new(parts).send(volume()?, sending, output) {
            Err(StreamError::OtherPosition) => Outcome::CannotResume,
            sent => sent.map(|()| Outcome::Done)?,
        },
        _ => Outcome::Volumes(volumes.list()?),
    })
}

fn change(
    pool: &Pool,
    directory: InodeId,
    command: &VolumeCommand,
    input: &mut dyn Read,
    watch: Watch,
) -> Result<Outcome, AdminError> {
    let (parts, volumes) = (pool.parts(), Volumes::new(pool.parts()));
    let volume = || volumes.find(directory);
    Ok(match command {
        VolumeCommand::Create(settings) => {
            patiently(watch, |watch| Divider::new(parts).divide(directory, watch))?;
            volumes.set(directory.0, settings).map(|()| Outcome::Done)?
        }
        VolumeCommand::Set(settings) => volumes.set(volume()?, settings).map(|()| Outcome::Done)?,
        VolumeCommand::Delete { is_recursive } => {
            let deletion =
                patiently(watch, |watch| VolumeDeleter::new(parts).delete(volume()?, *is_recursive, watch))?;
            parts.reclaimer.free_unused().map(|()| Outcome::VolumeDeleted(deletion))?
        }
        VolumeCommand::ChangeSnapshots(change) => change_snapshots(pool, volume()?, change, watch)?,
        VolumeCommand::Receive => Outcome::Received(Receiver::new(parts).receive(directory, input, watch)?),
        _ => Outcome::Aborted(Receiver::new(parts).abort(volume()?, watch)?),
    })
}
