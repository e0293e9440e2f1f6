//! Why a job failed.

use super::{Interrupt, JobKind};
use crate::config::ConfigError;
use crate::fs::FsError;
use crate::meta::MetaError;

#[derive(Debug, thiserror::Error)]
pub enum JobError {
    #[error("no {} is running\n  `ecfs job list` shows the jobs that are.", .0.name())]
    NotRunning(JobKind),
    #[error(transparent)]
    Interrupted(#[from] Interrupt),
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Fs(#[from] FsError),
}

impl From<MetaError> for JobError {
    fn from(error: MetaError) -> Self {
        Self::Fs(error.into())
    }
}

/// For a step in the background, to which having to give way is no failure.
pub(super) fn unless_interrupted(outcome: Result<(), JobError>) -> Result<(), JobError> {
    match outcome {
        Err(JobError::Interrupted(_)) => Ok(()),
        outcome => outcome,
    }
}
