//! The PostgreSQL engine: many mounts, each of whose transactions is durable once it is visible.
//!
//! Locks are taken in the order `publication`, `beat`, `following`, `role`, `root`.

mod address;
mod batched_read;
mod binding;
mod commit;
mod connection;
mod import;
mod leader;
mod lease;
mod opening;
mod parameter;
mod roots;
mod rows;
mod server;
mod takeover;
mod witness;

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock};

use super::{
    CheckpointSize, Durability, KeyStore, MetaError, Mounts, Pressure, Root, RootStore, Transaction, View,
};
use crate::cipher::Secret;
use crate::format::Server;
use crate::ids::{DeviceId, ObjectId};
use crate::object::{ObjectStore, Topology};
pub use address::DatabaseAddress;
use connection::Database;
use rows::Rows;

/// Of the tables.
const FORMAT: i64 = 1;
/// No key is as high.
const END_OF_KEYS: &[u8] = &[u8::MAX];

const MOUNT_AGAIN: &str = "This mount has stopped. Unmount it, and mount it again.";
const GO_ON: &str = "If the pool's own database still runs, name that one in the pool file. To go on with this one, \
                     unmount everywhere and run `ecfs meta migrate POOL URL --restore` with its URL.";
const USE_A_COPY: &str = "To make the copy a pool of its own, run `ecfs meta migrate POOL embedded --restore` \
                          with the copy's pool file. That leaves the database alone.";

#[derive(Clone, Debug, thiserror::Error)]
pub enum DatabaseError {
    #[error("{0}")]
    Settings(String),
    #[error("the database cannot be reached: {0}")]
    Away(String),
    #[error("the database refused: {0}")]
    Refused(String),
    #[error("the database's other users kept getting in the way")]
    Conflict,
    #[error("the database does not have this pool's metadata")]
    NoPool,
    #[error("the pool's tables in the database are damaged")]
    Damaged,
    #[error("the database has been restarted, and is being compared with the devices")]
    Restarted(witness::Instance),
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
    fn standby() -> Self {
        Self::Away("it is a standby".into())
    }

    /// Whether it says that the database cannot be used at all, rather than what to do next.
    pub fn may_mean_loss(&self) -> bool {
        matches!(self, Self::Settings(_) | Self::Away(_) | Self::Refused(_) | Self::NoPool | Self::Damaged)
    }
}

/// Sets the database's failures apart from others, for the code that tries again after them.
fn nested<T>(outcome: Result<T, MetaError>) -> Result<Result<T, MetaError>, DatabaseError> {
    match outcome {
        Err(MetaError::Database(error)) => Err(error),
        other => Ok(other),
    }
}

pub struct Postgres {
    pub objects: Arc<ObjectStore>,
    database: Database,
    habits: batched_read::Habits,
    epoch: u32,
    is_writer: bool,
    /// The newest that this mount has seen in the database.
    root: RwLock<Root>,
    /// Held through each transaction, so that this mount's own never conflict.
    last_attempt: Mutex<i64>,
    /// The number of a commit that was given up on and may still land, or zero.
    abandoned: AtomicI64,
    commits: AtomicU64,
    commits_elsewhere: AtomicU64,
    turnover: AtomicU64,
    /// The newest root that another mount follows or asks for.
    wanted_sequence: AtomicU64,
    witness: Arc<witness::Witness>,
    /// The one that the witness trusts.
    server: Mutex<Server>,
    /// Held while a server that has restarted or taken over is examined.
    following: Mutex<()>,
    beat: Mutex<lease::Beat>,
    role: Mutex<leader::Role>,
    /// Held while a new leader lists the devices.
    taking_over: Mutex<()>,
    publication: Mutex<roots::Publication>,
}

impl KeyStore for Postgres {
    fn read(&self, body: &mut dyn FnMut(&dyn View)) {
        let outcome = self.with_retries(|connection, _| self.habits.read(connection, body));
        if let Err(error) = outcome {
            body(&Rows::new(Err(error)));
        }
    }

    fn transact(&self, body: &mut dyn FnMut(&mut dyn Transaction) -> bool) -> Result<(), MetaError> {
        Ok(self.run_transaction(body)?)
    }

    fn version(&self) -> u64 {
        self.commits.load(Ordering::Acquire) + self.commits_elsewhere()
    }
}

impl Durability for Postgres {
    fn checkpoint(&self) -> Result<(), MetaError> {
        self.write_checkpoint(false)
    }

    fn rewrite_checkpoints(&self) -> Result<(), MetaError> {
        let _leading = self.lead()?;
        let newest_old = self.root.read().objects().pop();
        while newest_old.is_some_and(|old| self.root.read().objects().contains(&old)) {
            self.write_checkpoint(true)?;
        }
        Ok(())
    }

    fn checkpoint_pressure(&self) -> Pressure {
        if self.is_checkpoint_due() { Pressure::Due } else { Pressure::None }
    }

    fn checkpoint_size(&self) -> CheckpointSize {
        let bytes = self.root.read().checkpoint_bytes();
        CheckpointSize { bytes, rewrite_bytes: 2 * bytes }
    }

    fn unsaved_bytes(&self) -> Option<u64> {
        None
    }

    /// Those of the root on the devices are safe too, as nothing is freed until this one is there.
    fn needed_objects(&self) -> Vec<ObjectId> {
        self.root.read().objects().iter().map(|object| object.id).collect()
    }

    fn close(&self) -> Result<(), MetaError> {
        Ok(self.leave()?)
    }
}

impl RootStore for Postgres {
    fn root(&self) -> Root {
        self.root.read().clone()
    }

    fn set_topology(&self, topology: Topology) -> Result<(), MetaError> {
        self.publish_topology(topology)
    }

    fn set_secret(&self, secret: &Secret) -> Result<(), MetaError> {
        let cipher = self.root.read().cipher.clone();
        let wrapped = cipher.wrapped(secret, self.objects.devices.pool).ok_or(MetaError::NotEncrypted)?;
        self.change_root(|root| root.wrapped_key = Some(wrapped))
    }

    fn upgrade(&self) -> Result<(), MetaError> {
        self.upgrade_root()
    }

    fn margin(&self) -> isize {
        self.objects.devices.online().count() as isize - 1
    }

    fn heal(&self) -> Result<(), MetaError> {
        self.publish_if_due()
    }

    fn scrub(&self) -> Result<Vec<(DeviceId, &'static str)>, MetaError> {
        self.scrub_roots()
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // Else the lease runs out.
        let _ = self.leave();
    }
}
