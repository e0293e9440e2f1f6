//! Why a command on a pool failed.

use std::path::PathBuf;

use crate::archive::Layout;
use crate::codec::Scheme;
use crate::config::ConfigError;
use crate::fs::FsError;
use crate::maintenance::{Interrupt, JobError};
use crate::meta::MetaError;
use crate::pool::{ChoiceError, PoolError};

#[derive(Debug, thiserror::Error)]
pub enum AdminError {
    #[error(
        "{0:?} exists already\n  To use that pool, run `ecfs mount`. For a new one, choose another file name."
    )]
    PoolExists(PathBuf),
    #[error("scheme {scheme} needs {} devices, and {given} were given\n  Give more directories, or a narrower --scheme.", .scheme.width())]
    TooFewDevices { scheme: Scheme, given: usize },
    #[error("a pool has from 2 to {max} devices, and {given} were given")]
    DeviceCount { given: usize, max: usize },
    #[error("{option} has {given} values, but there are {devices} devices")]
    ListLength { option: &'static str, given: usize, devices: usize },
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
    #[error("{path:?}: {cause}")]
    Path { path: PathBuf, cause: FsError },
    #[error("with scheme {}, --repair-threshold is from 0 to {}", .0.scheme, .0.tolerance() - 1)]
    Threshold(Layout),
    #[error(transparent)]
    Change(#[from] super::devices::ChangeError),
    #[error(transparent)]
    Offline(#[from] super::devices::OfflineError),
    #[error(transparent)]
    Policy(#[from] super::policies::PolicyError),
    #[error(transparent)]
    Tier(#[from] super::tier::TierError),
    #[error(transparent)]
    Stream(#[from] crate::fs::StreamError),
    #[error(transparent)]
    Recover(#[from] super::recover::RecoverError),
    #[error(transparent)]
    Upgrade(#[from] super::upgrade::UpgradeError),
    #[error(transparent)]
    Key(#[from] super::keys::KeyChangeError),
    #[error(transparent)]
    Secret(#[from] crate::device::node::SecretError),
    #[error(transparent)]
    Job(JobError),
    #[error("only a mount that is running now will heed this: {0}")]
    PausesNotSaved(ConfigError),
    #[error(transparent)]
    Pool(#[from] PoolError),
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Meta(#[from] MetaError),
    #[error(transparent)]
    Fs(#[from] FsError),
}

impl From<JobError> for AdminError {
    fn from(error: JobError) -> Self {
        match error {
            JobError::Fs(error) => Self::Fs(error),
            JobError::Config(error) => Self::Config(error),
            error => Self::Job(error),
        }
    }
}

impl From<ChoiceError> for AdminError {
    fn from(error: ChoiceError) -> Self {
        Self::Pool(error.into())
    }
}

impl From<Interrupt> for AdminError {
    fn from(interrupt: Interrupt) -> Self {
        Self::Job(interrupt.into())
    }
}

impl AdminError {
    /// Whether another process has the pool, and may be about to let go.
    pub fn is_in_use(&self) -> bool {
        match self {
            Self::Pool(error) => error.is_in_use(),
            other => matches!(other, Self::Config(ConfigError::InUse(_))),
        }
    }
}
