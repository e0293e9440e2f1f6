//! The commands on a volume. Each that changes something returns once that is durable.

use std::io::{Read, Write};

use serde::{Deserialize, Serialize};

use super::AdminError;
use super::snapshots::{SnapshotChange, change_snapshots};
use crate::fs::namespace::steps::{GoesOn, retry_while_busy};
use crate::fs::{
    Copies, Deletion, Difference, Divider, Forecast, FsError, History, InodeId, Received, Receiver, Rollback,
    RolledBack, Sender, Sending, SnapshotList, Snapshots, StreamError, VolumeDeleter, VolumeSettings,
    VolumeUse, Volumes,
};
use crate::pool::Pool;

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
    /// Fails unless a stream from this snapshot would find the volume unchanged.
    CheckCopy(String),
    Send(Sending),
    /// Receives a snapshot under this name, or else under its own.
    Receive(Option<String>),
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
    WouldRollBack(Vec<Difference>, Forecast),
    /// What was rolled back, and the paths of the volumes that were left as they are.
    RolledBack(RolledBack, Vec<Vec<u8>>),
    /// Whether the clone's directory has another policy than the snapshot's top.
    Cloned {
        has_other_policy: bool,
    },
    Copies(Copies),
    /// The receiver's position is not one of this stream.
    CannotResume,
    Received(Received),
    Aborted(Option<String>),
}

impl VolumeCommand {
    pub fn changes_the_pool(&self) -> bool {
        use VolumeCommand::*;
        matches!(self, Create(_) | Set(_) | Delete { .. } | ChangeSnapshots(_) | Receive(_) | AbortReceive)
    }

    /// The leader alone finishes what is left half done, so such work must be the leader's own. A receive is
    /// exempt: it may take days, and the leader never finishes one.
    pub fn needs_leader(&self) -> bool {
        use SnapshotChange::{Create, Hold, Release};
        let is_light =
            matches!(self, Self::Set(_) | Self::ChangeSnapshots(Create(_) | Hold { .. } | Release { .. }));
        self.changes_the_pool() && !is_light && !matches!(self, Self::Receive(_))
    }
}

/// Only `Receive` reads `input`, and only `Send` writes `output`.
pub fn run_on_volume(
    pool: &Pool,
    (directory, command): (InodeId, &VolumeCommand),
    (input, output): (&mut dyn Read, &mut dyn Write),
    watch: GoesOn,
) -> Result<Outcome, AdminError> {
    let _command = pool.maintenance().scheduler.begin_command()?;
    if !command.changes_the_pool() {
        return report(pool, directory, command, output);
    }
    // Without a daemon, nothing else would finish what a crash has left half done.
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
            let forecast = Rollback::new(parts).forecast(volume()?, name, paths)?;
            let changes = History::new(parts).diff(volume()?, name, None)?.into_iter();
            Outcome::WouldRollBack(
                changes.filter_map(|one| one.undone_by(paths, &forecast.left_alone)).collect(),
                forecast,
            )
        }
        VolumeCommand::CheckCopy(name) => {
            Receiver::new(parts).check_copy(volume()?, name).map(|()| Outcome::Done)?
        }
        VolumeCommand::Find => volume().map(|_| Outcome::Done)?,
        VolumeCommand::Copies => Outcome::Copies(Receiver::new(parts).copies(directory)?),
        VolumeCommand::Send(sending) => match Sender::new(parts).send(volume()?, sending, output) {
            Err(StreamError::OtherPosition) => Outcome::CannotResume,
            sent => sent.map(|()| Outcome::Done)?,
        },
        VolumeCommand::List => Outcome::Volumes(volumes.list()?),
        _ => return Err(FsError::Unsupported.into()),
    })
}

fn change(
    pool: &Pool,
    directory: InodeId,
    command: &VolumeCommand,
    input: &mut dyn Read,
    watch: GoesOn,
) -> Result<Outcome, AdminError> {
    let (parts, volumes) = (pool.parts(), Volumes::new(pool.parts()));
    let volume = || volumes.find(directory);
    Ok(match command {
        VolumeCommand::Create(settings) => {
            retry_while_busy(watch, |watch| Divider::new(parts).divide(directory, watch))?;
            volumes.set(directory.0, settings).map(|()| Outcome::Done)?
        }
        VolumeCommand::Set(settings) => volumes.set(volume()?, settings).map(|()| Outcome::Done)?,
        VolumeCommand::Delete { is_recursive } => {
            let deletion = retry_while_busy(watch, |watch| {
                VolumeDeleter::new(parts).delete(volume()?, *is_recursive, watch)
            })?;
            parts.reclaimer.free_unused().map(|()| Outcome::VolumeDeleted(deletion))?
        }
        VolumeCommand::ChangeSnapshots(change) => change_snapshots(pool, volume()?, change, watch)?,
        VolumeCommand::Receive(name) => {
            Outcome::Received(Receiver::new(parts).receive(directory, name.as_deref(), input, watch)?)
        }
        VolumeCommand::AbortReceive => Outcome::Aborted(Receiver::new(parts).abort(volume()?, watch)?),
        _ => return Err(FsError::Unsupported.into()),
    })
}
