//! Why a pool could not be opened.

use std::path::PathBuf;

use super::ChoiceError;
use super::device_status::{DeviceStatus, describe_absent};
use super::reopen::ReopenError;
use crate::config::ConfigError;
use crate::fs::FsError;
use crate::ids::PoolId;
use crate::meta::{DatabaseError, MetaError};

const RESTORE: &str = "If the database is lost for good, `ecfs meta migrate POOL embedded --restore` goes back to the newest checkpoint.";

#[derive(Debug, thiserror::Error)]
pub enum PoolError {
    #[error(
        "the pool's metadata is in PostgreSQL, and the pool file does not say where\n  Add the line `meta = \"postgres://...\"`. {RESTORE}"
    )]
    NoDatabase,
    #[error("{address}: {cause}\n  {RESTORE}")]
    Database { address: String, cause: DatabaseError },
    #[error(
        "the pool is still mounted on {0:?}\n  Unmount it there. A host that has died is given up after 15 seconds."
    )]
    StillMounted(String),
    #[error("cannot open pool {:?}: {}{}", .0.name, .0.cause, describe_absent(&.0.devices))]
    Unreadable(Box<Unreadable>),
    #[error(transparent)]
    Choice(#[from] ChoiceError),
    #[error(transparent)]
    Reopen(#[from] ReopenError),
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Meta(#[from] MetaError),
    #[error(transparent)]
    Fs(#[from] FsError),
}

/// All that can be said of a pool whose metadata cannot be read.
#[derive(Debug)]
pub struct Unreadable {
    pub name: String,
    pub id: PoolId,
    pub cause: MetaError,
    pub devices: Vec<DeviceStatus>,
    /// The pool file, for advice. `None` unless a root record was read, without which no command on it can
    /// help.
    pub pool_file: Option<PathBuf>,
}

impl PoolError {
    /// Whether another process has the pool, and may be about to let go.
    pub fn is_in_use(&self) -> bool {
        matches!(self, Self::Config(ConfigError::InUse(_)))
    }
}
