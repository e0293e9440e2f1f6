//! Why one of this host's files, or a location that one names, cannot be used.

use std::io;
use std::path::{Path, PathBuf};

use super::KeyError;
use crate::device::DeviceError;
use crate::object::Trouble;

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("cannot {action} {path:?}: {cause}")]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    #[error("pool file {path:?}: {problem}")]
    BadPoolFile { path: PathBuf, problem: String },
    #[error("{path:?}: {problem}")]
    BadSwiftConf { path: PathBuf, problem: String },
    #[error("{0:?} and {1:?} are the same directory\n  Each device must be a directory of its own.")]
    SameDirectory(PathBuf, PathBuf),
    #[error("{inner_role} {inner:?} is inside {outer_role} {outer:?}\n  Choose directories that lie apart.")]
    Nested { inner_role: &'static str, inner: PathBuf, outer_role: &'static str, outer: PathBuf },
    #[error("{0:?} cannot be a device: {1}")]
    BadLocation(PathBuf, String),
    #[error("{location:?}: {trouble}")]
    Device { location: PathBuf, trouble: Trouble },
    #[error(
        "{location:?}: {trouble}\n  \
         One is from a copy, or from another history. Leave it out of the pool file's `devices`; `ecfs recover` then shows what is left."
    )]
    Duplicate { location: PathBuf, trouble: Trouble },
    #[error("the pool is in use by another ecfs process, which holds {0:?}{advice}", advice = advice_on_holder(.0))]
    InUse(PathBuf),
    #[error("there is no place for local state\n  Set ECFS_STATE_DIR or HOME.")]
    NoStateDirectory,
    #[error(
        "not keeping the pool's state in {0:?}, which another user owns or can write to\n  \
         Set ECFS_STATE_DIR to a directory that only you can write to."
    )]
    UntrustedState(PathBuf),
    #[error("cannot make sense of {0:?}: {1}\n  Delete it, which brings all devices online.")]
    BadOfflineList(PathBuf, toml::de::Error),
    #[error(transparent)]
    Key(#[from] KeyError),
}

fn advice_on_holder(location: &Path) -> &'static str {
    match crate::device::Medium::of(&location.to_string_lossy()) {
        crate::device::Medium::Bucket => {
            "\n  If that process has been dead for 30 seconds, run this again with ECFS_TAKE_OVER=1 in the environment."
        }
        _ => "",
    }
}

impl ConfigError {
    /// For `map_err`.
    pub fn io<E: Into<io::Error>>(action: &'static str, path: impl AsRef<Path>) -> impl FnOnce(E) -> Self {
        move |cause| Self::Io { action, path: path.as_ref().into(), cause: cause.into() }
    }

    pub fn device<E: Into<Trouble>>(location: impl AsRef<Path>) -> impl FnOnce(E) -> Self {
        move |trouble| match trouble.into() {
            Trouble::Device(DeviceError::InUse) => Self::InUse(location.as_ref().into()),
            trouble @ Trouble::Duplicate { .. } => {
                Self::Duplicate { location: location.as_ref().into(), trouble }
            }
            trouble => Self::Device { location: location.as_ref().into(), trouble },
        }
    }
}
