//! Why a job failed.

use super::{Interrupt, JobKind};
use crate::config::ConfigError;
use crate::fs::FsError;
use crate::meta::MetaError;

#[derive(Debug, thiserror::Error)]
pub enum JobError {
    #[error("no {} is running\n  `ecfs job list` shows the jobs that are.", match .0 {
        JobKind::Tier => "move from the tier",
        kind => kind.name(),
    })]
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

/// Drops an interrupt: a background step that has to give way has not failed.
pub(super) fn unless_interrupted(outcome: Result<(), JobError>) -> Result<(), JobError> {
    match outcome {
        Err(JobError::Interrupted(_)) => Ok(()),
        outcome => outcome,
    }
}
