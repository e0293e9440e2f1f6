//! The commands that change a volume's snapshots, or its files through them.

use serde::{Deserialize, Serialize};

use super::AdminError;
use super::volumes::Outcome;
use crate::fs::namespace::steps::{GoesOn, retry_while_busy};
use crate::fs::{Divider, FsError, InodeId, Period, Rollback, Snapshots, VolumeError, VolumeId, Volumes};
use crate::pool::Pool;

#[derive(Serialize, Deserialize)]
pub enum SnapshotChange {
    Create(String),
    /// Deletes the snapshots from the first name to the second, which may be the same.
    Delete(String, String),
    /// How many snapshots of each period to keep. A period that is not given stays as it is.
    Schedule(Vec<(Period, u32)>),
    Hold {
        name: String,
        tag: String,
    },
    Release {
        name: String,
        tag: String,
    },
    /// Without paths, the whole volume goes back.
    RollBack {
        name: String,
        paths: Vec<Vec<u8>>,
    },
    /// Clones a snapshot into an empty directory, which becomes a volume.
    Clone {
        name: String,
        directory: InodeId,
    },
}

pub(super) fn change_snapshots(
    pool: &Pool,
    volume: VolumeId,
    change: &SnapshotChange,
    watch: GoesOn,
) -> Result<Outcome, AdminError> {
    let (parts, snapshots) = (pool.parts(), Snapshots::new(pool.parts()));
    match change {
        SnapshotChange::Create(name) => {
            retry_while_busy(watch, |_| snapshots.take(volume, name, None))?;
        }
        SnapshotChange::Delete(first, last) => {
            let names = retry_while_busy(watch, |_| snapshots.delete(volume, first, last))?;
            parts.reclaimer.free_unused()?;
            return Ok(Outcome::Deleted { names, bytes: None });
        }
        SnapshotChange::Schedule(periods) => {
            let mut schedule = snapshots.schedule(volume)?;
            periods.iter().for_each(|(period, kept)| *schedule.kept(*period) = *kept);
            snapshots.set_schedule(volume, schedule)?;
            pool.maintenance().snapshot_timer.restart()?;
        }
        SnapshotChange::Hold { name, tag } => snapshots.hold(volume, name, tag)?,
        SnapshotChange::Release { name, tag } => snapshots.release(volume, name, tag)?,
        SnapshotChange::RollBack { name, paths } => {
            let rollback = Rollback::new(parts);
            let explain = |error| {
                if let FsError::NoSpace = error { VolumeError::NoRoomToRollBack.into() } else { error }
            };
            let left_alone = rollback.forecast(volume, name, paths).map_err(explain)?.left_alone;
            let done = retry_while_busy(watch, |watch| {
                rollback.roll_back(volume, name, paths, watch).map_err(explain)
            })?;
            return Ok(Outcome::RolledBack(done, left_alone));
        }
        SnapshotChange::Clone { name, directory } => {
            let rollback = Rollback::new(parts);
            let (_, source) = rollback.source(volume, name, &[])?;
            Rollback::check_fillable(&pool.fs().inode(*directory)?)?;
            if Volumes::new(parts).find(*directory).is_err() {
                retry_while_busy(watch, |watch| Divider::new(parts).divide(*directory, watch))?;
            }
            retry_while_busy(watch, |watch| rollback.fill_clone(&source, directory.0, watch))?;
            let policy_of = |id| pool.fs().inode(id).map(|inode| inode.policy);
            return Ok(Outcome::Cloned {
                has_other_policy: policy_of(*directory)? != policy_of(InodeId(volume))?,
            });
        }
    }
    Ok(Outcome::Done)
}
