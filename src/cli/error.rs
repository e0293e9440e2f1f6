//! Why a command failed, and the exit code for that.

use std::io;
use std::path::PathBuf;

use crate::admin::AdminError;
use crate::config::ConfigError;
use crate::control::ControlError;
use crate::fs::{FsError, StreamError};
use crate::fuse::{MountEntry, MountError};
use crate::pool::PoolError;

#[derive(Debug, thiserror::Error)]
pub enum CliError {
    #[error("{0}")]
    Usage(String),
    #[error("{0}")]
    Refused(String),
    #[error("the pool is mounted already, on {0:?}")]
    AlreadyMounted(PathBuf),
    #[error(
        "a copy of this pool, on other devices, is mounted on {0:?}\n  \
         Set ECFS_STATE_DIR to another directory to use both at once."
    )]
    CopyMounted(PathBuf),
    #[error("{0:?} has a pool mounted on it already")]
    MountPointTaken(PathBuf),
    #[error("{0:?} is not an ecfs mount point")]
    NotMounted(PathBuf),
    #[error("{0:?} is not on a mounted pool\n  For a pool that is not mounted, add --pool POOL.")]
    NotOnPool(PathBuf),
    #[error("no pool is mounted\n  For one that is not, give its pool file.")]
    NoneMounted,
    #[error(
        "there is no file {0:?}, and no mounted pool has that name\n  `ecfs status` shows all that are mounted."
    )]
    NoSuchPool(String),
    #[error("several pools are named {0:?}\n  Give one of their mount points: {1:?}")]
    AmbiguousName(String, Vec<PathBuf>),
    #[error("{0:?} is not in a mounted pool")]
    NotInAPool(PathBuf),
    #[error(
        "the daemon of {mount_point:?} has died\n  Mount the pool again with `ecfs mount {pool_file:?} {mount_point:?}`, or give its pool file instead.",
        mount_point = .0.mount_point, pool_file = .0.pool_file
    )]
    DeadMount(Box<MountEntry>),
    #[error(
        "the daemon of {0:?} does not answer\n  \
         If it was stopped, `kill -CONT` lets it go on. `ecfs unmount --force {0:?}` unmounts without it."
    )]
    Hangs(PathBuf),
    #[error(
        "not unmounting, as the latest changes cannot be made durable: {0}\n  Bring the devices back or free space on them, and try again. `umount -i` gives those changes up."
    )]
    NotDurable(ControlError),
    #[error("cannot remount {0:?} for writing: {1}")]
    StaysReadOnly(PathBuf, String),
    #[error("not unmounting: {0}")]
    TakenOver(ControlError),
    #[error("cannot {0}: {1}")]
    System(&'static str, io::Error),
    #[error("{0} of the files and directories could not be extracted whole")]
    PartlyExtracted(u64),
    #[error("the daemon's reply does not fit the request")]
    UnexpectedReply,
    /// The daemon has already printed its error, and ended with this exit code.
    #[error("the daemon failed")]
    Reported(u8),
    #[error(transparent)]
    Admin(#[from] AdminError),
    #[error(transparent)]
    Adopt(#[from] crate::adopt::AdoptError),
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Pool(#[from] PoolError),
    #[error(transparent)]
    Node(#[from] crate::node::NodeError),
    #[error(transparent)]
    Fs(#[from] FsError),
    #[error(transparent)]
    Mount(#[from] MountError),
    #[error(transparent)]
    Control(#[from] ControlError),
}

impl CliError {
    pub fn exit_code(&self) -> u8 {
        match self {
            Self::Usage(_) => 2,
            Self::Reported(code) => *code,
            _ => 1,
        }
    }

    /// Whether the reader of a stream has stopped reading.
    pub fn is_broken_pipe(&self) -> bool {
        match self {
            Self::Control(ControlError::Stream(error))
            | Self::Admin(AdminError::Stream(StreamError::Io(error))) => {
                error.kind() == io::ErrorKind::BrokenPipe
            }
            _ => false,
        }
    }

    pub fn usage(mistake: impl std::fmt::Display) -> Self {
        Self::Usage(mistake.to_string())
    }

    /// For `map_err`.
    pub fn system<E: Into<io::Error>>(action: &'static str) -> impl FnOnce(E) -> Self {
        move |cause| Self::System(action, cause.into())
    }
}
