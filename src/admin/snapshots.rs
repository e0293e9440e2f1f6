//! The snapshot commands. Each returns once its change is durable.

use serde::{Deserialize, Serialize};

use super::AdminError;
use crate::fs::{FsError, Schedule, Snapshots};
use crate::pool::Pool;

#[derive(Serialize, Deserialize)]
pub enum SnapshotChange {
    Create(String),
    Delete(String),
    /// What is not given stays as it is.
    Schedule {
        hourly: Option<u32>,
        daily: Option<u32>,
    },
}

#[derive(Debug, thiserror::Error)]
pub enum SnapshotError {
    #[error("there is a snapshot {0:?} already")]
    Exists(String),
    #[error("there is no snapshot {0:?}\n  `ecfs snapshot list` shows those that there are.")]
    Unknown(String),
    #[error("{0:?} cannot name a snapshot: it must be a file name of up to 255 bytes, without a slash")]
    BadName(String),
}

fn explain(error: FsError, name: &str) -> AdminError {
    match error {
        FsError::Exists => SnapshotError::Exists(name.into()).into(),
        FsError::NotFound => SnapshotError::Unknown(name.into()).into(),
        FsError::Invalid | FsError::NameTooLong => SnapshotError::BadName(name.into()).into(),
        other => other.into(),
    }
}

pub fn change_snapshots(pool: &Pool, change: &SnapshotChange) -> Result<(), AdminError> {
    let snapshots = Snapshots::new(pool.parts());
    match change {
        SnapshotChange::Create(name) => {
            snapshots.take(name, None).map(drop).map_err(|error| explain(error, name))?
        }
        SnapshotChange::Delete(name) => {
            snapshots.delete(name).map_err(|error| explain(error, name))?;
            pool.parts().reclaimer.free_unused()?;
        }
        SnapshotChange::Schedule { hourly, daily } => {
            let now = snapshots.schedule()?;
            snapshots.set_schedule(Schedule {
                hourly: hourly.unwrap_or(now.hourly),
                daily: daily.unwrap_or(now.daily),
            })?;
            let _leading = pool.parts().mounts.lead()?;
            pool.maintenance().snapshot_timer.restart()?;
        }
    }
    Ok(pool.fs().sync()?)
}
