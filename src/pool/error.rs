//! Why a pool could not be made, opened or changed.

use std::io;
use std::path::{Path, PathBuf};

use super::Status;
use crate::archive::Layout;
use crate::codec::Scheme;
use crate::device::DeviceError;
use crate::fs::FsError;
use crate::meta::{DatabaseError, MetaError};
use crate::object::Trouble;

const RESTORE: &str = "If the database is lost for good, `ecfs meta migrate POOL embedded --restore` goes back to the newest checkpoint.";

#[derive(Debug, thiserror::Error)]
pub enum PoolError {
    #[error("cannot {action} {path:?}: {cause}")]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    #[error("pool file {path:?}: {problem}")]
    BadPoolFile { path: PathBuf, problem: String },
    #[error(
        "{0:?} exists already\n  To use that pool, run `ecfs mount`. For a new one, choose another file name."
    )]
    PoolExists(PathBuf),
    #[error("scheme {scheme} needs {} devices, and {given} were given\n  Give more directories, or a narrower --scheme.", .scheme.width())]
    TooFewDevices { scheme: Scheme, given: usize },
    #[error("a pool has from 2 to {most} devices, and {given} were given")]
    DeviceCount { given: usize, most: usize },
    #[error("{option} has {given} values, but there are {devices} devices")]
    ListLength { option: &'static str, given: usize, devices: usize },
    #[error("{0:?} and {1:?} are the same directory\n  Each device must be a directory of its own.")]
    SameDirectory(PathBuf, PathBuf),
    #[error("{inner_role} {inner:?} is inside {outer_role} {outer:?}\n  Choose directories that lie apart.")]
    Nested { inner_role: &'static str, inner: PathBuf, outer_role: &'static str, outer: PathBuf },
    #[error("{0:?} cannot be a device: {1}")]
    BadLocation(PathBuf, String),
    #[error(
        "scheme {0} keeps each copy in a region of its own, so it needs {copies} regions of {each} devices each",
        copies = .0.duplication(), each = .0.distinct()
    )]
    TooFewRegions(Scheme),
    #[error(
        "{location:?} is already device {device} of pool {pool_name:?}\n  \
         To write that pool's file again, run `ecfs import`. To reuse the directory, empty it first."
    )]
    AlreadyLabelled { location: PathBuf, device: u16, pool_name: String },
    #[error("{0:?} is not empty\n  Give an empty or new directory, such as one inside it.")]
    NotEmpty(PathBuf),
    #[error("{location:?}: {trouble}")]
    Device { location: PathBuf, trouble: Trouble },
    #[error(
        "{location:?}: {trouble}\n  \
         One is from a copy, or from another history. Leave it out of the pool file's `devices`; `ecfs recover` then shows what is left."
    )]
    Duplicate { location: PathBuf, trouble: Trouble },
    #[error("the pool is in use by another ecfs process, which holds {0:?}")]
    InUse(PathBuf),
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
    #[error("there is no place for local state\n  Set ECFS_STATE_DIR or HOME.")]
    NoStateDirectory,
    #[error(
        "not keeping the pool's state in {0:?}, which another user owns or can write to\n  \
         Set ECFS_STATE_DIR to a directory that only you can write to."
    )]
    UntrustedState(PathBuf),
    #[error("cannot open pool {:?}: {cause}{}", .status.name, .status.describe_absent_devices())]
    Unreadable { cause: MetaError, status: Box<Status> },
    #[error("{path:?}: {cause}")]
    Path { path: PathBuf, cause: FsError },
    #[error("with scheme {}, --repair-threshold is from 0 to {}", .0.scheme, .0.tolerance() - 1)]
    Threshold(Layout),
    #[error("{path:?}: {problem}")]
    BadSwiftConf { path: PathBuf, problem: String },
    #[error("stopped before the end")]
    Stopped,
    #[error(transparent)]
    Change(#[from] super::changing::ChangeError),
    #[error(transparent)]
    Offline(#[from] super::offline::OfflineError),
    #[error(transparent)]
    Policy(#[from] super::policies::PolicyError),
    #[error(transparent)]
    Snapshot(#[from] super::snapshots::SnapshotError),
    #[error(transparent)]
    Recover(#[from] super::choice::RecoverError),
    #[error(transparent)]
    Upgrade(#[from] super::upgrade::UpgradeError),
    #[error(transparent)]
    Key(#[from] super::key::KeyError),
    #[error(transparent)]
    Secret(#[from] crate::device::node::SecretError),
    #[error(transparent)]
    Meta(#[from] MetaError),
    #[error(transparent)]
    Fs(#[from] FsError),
}

impl PoolError {
    /// For `map_err`.
    pub fn io<E: Into<io::Error>>(action: &'static str, path: impl AsRef<Path>) -> impl FnOnce(E) -> Self {
        move |cause| Self::Io { action, path: path.as_ref().into(), cause: cause.into() }
    }

    pub(super) fn device<E: Into<Trouble>>(location: impl AsRef<Path>) -> impl FnOnce(E) -> Self {
        move |trouble| match trouble.into() {
            Trouble::Device(DeviceError::InUse) => Self::InUse(location.as_ref().into()),
            trouble @ Trouble::Duplicate { .. } => {
                Self::Duplicate { location: location.as_ref().into(), trouble }
            }
            trouble => Self::Device { location: location.as_ref().into(), trouble },
        }
    }
}
