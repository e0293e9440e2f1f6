//! The ways in which a database, or this mount's place in it, can fail.

use std::sync::{Arc, OnceLock};

use super::raw_connection::Instance;
use crate::meta::MetaError;

const MOUNT_AGAIN: &str = "This mount has stopped. Unmount it, and mount it again.";
const GO_ON: &str = "If the pool's own database still runs, name that one in the pool file. To go on with this one, \
                     unmount everywhere and run `ecfs meta migrate POOL URL --restore` with its URL.";
const USE_A_COPY: &str = "To make the copy a pool of its own, run `ecfs meta migrate POOL embedded --restore` \
                          with the copy's pool file. That leaves the database alone.";

/// Whether a commit has landed. It is known once any later transaction of the mount has succeeded.
pub type Verdict = Arc<OnceLock<bool>>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum DatabaseError {
    #[error("{0}")]
    Settings(String),
    #[error("the database cannot be reached: {0}")]
    Away(String),
    /// The failure came after a commit had been sent.
    #[error("{0}")]
    InDoubt(Box<Self>, Verdict),
    #[error(
        "the database gave only {made} connections at once, and a mount needs {needed}: {cause}\n  \
         Raise its max_connections. Behind PgBouncer, raise default_pool_size or use pool_mode = transaction."
    )]
    TooFewSessions { made: usize, needed: usize, cause: String },
    #[error("the database refused: {0}")]
    Refused(String),
    #[error("the database's other users kept getting in the way")]
    Conflict,
    #[error("the database does not have this pool's metadata")]
    NoPool,
    #[error("the pool's tables in the database are damaged")]
    Damaged,
    #[error("the database has been restarted, and is being compared with the devices")]
    Restarted(Instance),
    #[error("the database is older than the pool's devices, or another copy of it has them now\n  {GO_ON}")]
    Outdated,
    #[error(
        "the database is a copy or a standby of the pool's own, which was in use and may have more\n  {GO_ON}"
    )]
    OtherDatabase,
    #[error("the database has lost changes that this mount had seen\n  {MOUNT_AGAIN}")]
    Rewound,
    #[error("the database was replaced by a copy, or by a former primary\n  {MOUNT_AGAIN}")]
    Replaced,
    #[error(
        "the devices are an old copy of the pool's: its database has gone on without them\n  {USE_A_COPY}"
    )]
    StaleDevices,
    #[error("the devices are a copy of those that the mount on {0:?} uses\n  {USE_A_COPY}")]
    OtherDevices(String),
    #[error(
        "the devices are a copy of the pool's, which are still at places such as {0:?}\n  {USE_A_COPY}\n  \
         If the copy is to replace them, move them away and try again."
    )]
    CopiedDevices(String),
    #[error(
        "that is the pool's own database, and it has changes that going back to a checkpoint would lose\n  \
         Mount the pool as usual to keep them. To give them up, or if these devices are a copy, restore to `embedded` first."
    )]
    Ahead,
    #[error("a mount is still using that database\n  Unmount the pool everywhere, and try again.")]
    InUse,
    #[error(
        "the mount on {0:?} runs an earlier release of ecfs\n  Unmount it there, or mount it with this release, \
         and try again. A host that has died is given up after 15 seconds."
    )]
    OldMount(String),
    #[error(
        "this mount was silent for so long that the others gave it up\n  Unmount it, and mount it again."
    )]
    LeaseLost,
    #[error("the schema {0} has changes that are in no checkpoint")]
    Unsaved(String),
    #[error("another mount has become the leader")]
    NotLeader,
    #[error("the mount on {0:?} is busy with another command\n  Try again when that has ended.")]
    LeaderBusy(String),
}

impl DatabaseError {
    pub fn late() -> Self {
        Self::Away("it did not answer in time".into())
    }

    pub fn standby() -> Self {
        Self::Away("it is a standby".into())
    }

    /// Whether this error says that the database cannot be used at all, rather than what to do next.
    pub fn may_mean_loss(&self) -> bool {
        matches!(self, Self::Settings(_) | Self::Away(_) | Self::Refused(_) | Self::NoPool | Self::Damaged)
    }
}

/// Sets the database's failures apart from others, for the code that tries again after them.
pub fn nested<T>(outcome: Result<T, MetaError>) -> Result<Result<T, MetaError>, DatabaseError> {
    match outcome {
        Err(MetaError::Database(error)) => Err(error),
        other => Ok(other),
    }
}
