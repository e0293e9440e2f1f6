//! The three interfaces of a metadata engine. `Embedded` and `Postgres` each implement all of them.

use std::time::Duration;

use super::position::Position;
use super::{MetaError, Root, Transaction, View};
use crate::cipher::Secret;
use crate::format::Features;
use crate::ids::{DeviceId, ObjectId};
use crate::object::Topology;

/// How old a state a read will take, where asking for the newest is costly. Every level shows all of this
/// mount's transactions.
#[derive(Clone, Copy)]
pub enum Freshness {
    /// The state may lack only transactions that were marked as unseen.
    AsUsersSee,
    /// The state is under a second old, and no older than any that this mount has read or changed before.
    Recent,
    /// The state is under a second old, but this mount may have read a later one. For admitting a write.
    Rough,
}

/// Ordered keys and atomic transactions. A transaction is visible at once, and they become durable in order.
pub trait KeyStore: Send + Sync {
    /// Shows one state to `body`, which may be run more than once. A read waits for no transaction.
    fn read(&self, body: &mut dyn FnMut(&dyn View));
    /// Like `read`, for a few rows. Only the last run of `body` is sure to see one state.
    fn read_as(&self, _: Freshness, body: &mut dyn FnMut(&dyn View)) {
        self.read(body)
    }
    /// Until this time since the boot, other mounts make only transactions that are marked as unseen.
    fn quiet_until(&self) -> Duration {
        Duration::ZERO
    }
    /// The number of this mount's own row of counts, if it is to keep one so that it conflicts with no other.
    fn shard(&self) -> Option<u32> {
        None
    }
    /// Applies all of `body`'s changes at once if it returns true. `body` may be run more than once.
    /// If a database fails, the changes may have been made. The embedded engine fails only before `body` runs.
    fn transact(&self, body: &mut dyn FnMut(&mut dyn Transaction) -> bool) -> Result<(), MetaError>;
    /// Grows with each transaction that changes something.
    fn version(&self) -> u64;
    /// Whether the store is using memory in the place of a local disk that is full.
    fn lacks_local_space(&self) -> bool {
        false
    }
    /// Why the store takes no more transactions from this process, if so.
    fn refusal(&self) -> Option<MetaError> {
        None
    }
}

/// How urgently a store wants to be given time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pressure {
    None,
    /// Background work should give the store time.
    Due,
    /// Changes should wait until the store has had time.
    Overdue,
}

/// The checkpoints, which keep all keys on the devices.
pub trait Durability: Send + Sync {
    /// Writes the durable changes to objects, which bounds recovery time and memory.
    fn checkpoint(&self) -> Result<(), MetaError>;
    /// Checkpoints until none of the earlier checkpoints is needed.
    fn rewrite_checkpoints(&self) -> Result<(), MetaError>;
    /// After a crash, waits until the local index has been read through, and rebuilt if need be. Nothing may be
    /// changed or freed on its word before that.
    fn verify_index(&self) -> Result<(), MetaError> {
        Ok(())
    }
    fn checkpoint_pressure(&self) -> Pressure;
    /// The length of the journal, which the next checkpoint frees. A database has none on the devices.
    fn journal_bytes(&self) -> usize {
        0
    }
    fn checkpoint_size(&self) -> CheckpointSize;
    /// The size of the changes that no checkpoint has yet. For a database it is an estimate.
    fn unsaved_bytes(&self) -> u64;
    /// The checkpoints' objects, and any others that recovery from a crash could still ask for.
    fn needed_objects(&self) -> Vec<ObjectId>;
    /// Ends writing. What was not made durable is dropped.
    fn close(&self) -> Result<(), MetaError>;
}

#[derive(Clone, Copy, Default)]
pub struct CheckpointSize {
    /// The size of the objects that hold the metadata.
    pub bytes: u64,
    /// The most that `rewrite_checkpoints` adds, apart from unsaved changes: the rest of a lap and a whole one.
    pub rewrite_bytes: u64,
}

/// The pool's root record with its topology, and the journal that it names.
pub trait RootStore: Send + Sync {
    /// The state that this process found when it opened the pool.
    fn opened_at(&self) -> Position;
    /// The newest root that is durable.
    fn root(&self) -> Root;
    /// The features of `root`, without the cost of copying the rest.
    fn features(&self) -> Features {
        self.root().features
    }
    /// Durably records a topology that has at most one device more or fewer.
    fn set_topology(&self, topology: Topology) -> Result<(), MetaError>;
    /// Durably wraps the data key with another secret.
    fn set_secret(&self, secret: &Secret) -> Result<(), MetaError>;
    /// Durably turns on the features of this release.
    fn upgrade(&self) -> Result<(), MetaError>;
    /// How many more devices the root and the journal can lose.
    fn margin(&self) -> isize;
    /// Looks whether the root and the journal are still on their devices, for `margin` and `heal` to know.
    fn verify_records(&self) {}
    /// Restores the redundancy of the root and the journal after devices have come or gone.
    fn heal(&self) -> Result<(), MetaError>;
    /// Reads the root and the journal and, if it may, writes them again. Returns each device on which
    /// one was damaged, now or at recovery, with the record's name.
    fn scrub(&self) -> Result<Vec<(DeviceId, &'static str)>, MetaError>;
}

impl dyn KeyStore + '_ {
    pub fn view<T>(&self, mut body: impl FnMut(&dyn View) -> T) -> T {
        let mut outcome = None;
        self.read(&mut |view| outcome = Some(body(view)));
        outcome.expect("a store always runs the body")
    }

    pub fn view_as<T>(&self, freshness: Freshness, mut body: impl FnMut(&dyn View) -> T) -> T {
        let mut outcome = None;
        self.read_as(freshness, &mut |view| outcome = Some(body(view)));
        outcome.expect("a store always runs the body")
    }

    /// Runs a transaction that takes effect if it returns `Ok`.
    pub fn change<T, E: From<MetaError>>(
        &self,
        mut body: impl FnMut(&mut dyn Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut outcome = None;
        self.transact(&mut |transaction| outcome.insert(body(transaction)).is_ok())?;
        outcome.expect("a store always runs the body")
    }
}
