//! Why an adoption stops, and why one file stays where it is.

use std::io;
use std::path::PathBuf;

use rustix::io::Errno;

use crate::control::ControlError;

#[derive(Debug, thiserror::Error)]
pub enum AdoptError {
    #[error("cannot open the directory {0:?}: {1}")]
    Open(PathBuf, io::Error),
    #[error("{0:?} is in the pool already\n  Use `mv` to move files within a pool.")]
    InPool(PathBuf),
    #[error("{0:?} is part of a pool's device or state, which must stay where it is")]
    InDevice(PathBuf),
    #[error("{0:?} is {1:?} or lies inside it\n  Give each directory once.")]
    Nested(PathBuf, PathBuf),
    #[error(
        "{0:?} is the root directory, which the system needs\n  Give the directories that hold your files."
    )]
    Root(PathBuf),
    #[error("cannot change {0:?}: {1}")]
    Unchangeable(PathBuf, io::Error),
    #[error("another `ecfs adopt` is at work on {0:?}")]
    Busy(PathBuf),
    #[error(
        "this kernel cannot make unnamed files on a FUSE mount\n  `ecfs adopt` needs Linux 6.1 or later."
    )]
    OldKernel,
    #[error("cannot {0}: {1}\n  Nothing is lost. Run the same command again to go on.")]
    System(&'static str, io::Error),
    #[error("the daemon's reply does not fit the request")]
    UnexpectedReply,
    #[error(transparent)]
    Control(#[from] ControlError),
}

impl AdoptError {
    /// For `map_err`.
    pub(super) fn system<E: Into<io::Error>>(action: &'static str) -> impl FnOnce(E) -> Self {
        move |cause| Self::System(action, cause.into())
    }
}

/// Why a file or a directory stays in its source.
#[derive(Debug, thiserror::Error)]
pub enum Reason {
    #[error("the pool has something else under that name")]
    Conflict,
    #[error("it is open for writing")]
    InUse,
    #[error("it changed while it was being moved")]
    Changed,
    #[error("the pool has no room for it")]
    NoRoom,
    #[error("its copy reads back differently")]
    BadCopy,
    #[error("the pool did not keep its {0}")]
    NotKept(&'static str),
    #[error("it has another name in a directory that cannot be moved")]
    LinkStays,
    #[error("it is private, and the pool's directory of that name has another owner, mode or ACL")]
    Private,
    #[error("its files were merged into a directory that differs in its {0}")]
    Merged(&'static str),
    #[error("cannot {0}: {1}")]
    Failed(&'static str, io::Error),
    #[error("it is in the pool, but cannot be removed here: {0}")]
    NotRemoved(io::Error),
}

impl Reason {
    /// For `map_err`.
    pub(super) fn failed<E: Into<io::Error>>(action: &'static str) -> impl FnOnce(E) -> Self {
        move |cause| match cause.into() {
            cause if Errno::from_io_error(&cause) == Some(Errno::NOSPC) => Self::NoRoom,
            cause => Self::Failed(action, cause),
        }
    }

    /// The word for scripts.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Conflict | Self::Private => "conflict",
            Self::InUse => "in_use",
            Self::Changed => "changed",
            Self::NoRoom => "no_room",
            Self::NotKept(_) | Self::Merged(_) => "not_kept",
            Self::BadCopy | Self::LinkStays | Self::Failed(..) | Self::NotRemoved(_) => "failed",
        }
    }
}
