//! Ordered keys and atomic transactions: all that the filesystem knows of its metadata.

mod changes;
mod checkpoint;
mod embedded;
mod held;
mod history;
mod index;
mod index_file;
mod journal;
mod layers;
mod lineage;
mod mounts;
mod postgres;
mod publish;
mod root;
mod roots;
#[cfg(test)]
mod tests;

use std::ops::ControlFlow;

use crate::cipher::Secret;
use crate::format::{Features, FormatError};
use crate::ids::{DeviceId, ObjectId};
use crate::object::{ObjectError, Topology};

pub use changes::{Changes, Key};
pub use embedded::Embedded;
pub use index_file::IndexFile;
pub use mounts::{Leadership, Mount, Mounts};
pub use postgres::{DatabaseAddress, DatabaseError, Postgres};
pub use root::Root;
pub use roots::Roots;

#[derive(Clone, Debug, thiserror::Error)]
pub enum MetaError {
    #[error("no device holds a readable root record")]
    NoRoot,
    #[error("{accepted} devices accepted the root record, and {needed} must: {cause}")]
    NoMajority { accepted: usize, needed: usize, cause: publish::Refusal },
    #[error(
        "the devices hold more than one history of the pool, and it is unclear which is meant\n  `ecfs recover` shows each, and takes your choice."
    )]
    Disputed,
    #[error("cannot write the journal: {0}")]
    JournalWrite(crate::device::DeviceError),
    #[error("no whole copy of the journal can be read")]
    JournalLost,
    #[error("cannot read or write a checkpoint of the metadata: {0}")]
    Checkpoint(ObjectError),
    #[error("the local index failed: {0}")]
    Index(String),
    #[error("the key is not this pool's")]
    WrongKey,
    #[error("a key was given, but the pool is not encrypted")]
    NotEncrypted,
    #[error("the root records were not written with this pool's key")]
    ForgedRoot,
    #[error("the pool has used every epoch")]
    OutOfEpochs,
    #[error("the pool's newest changes could not be put into a checkpoint")]
    NotClosed,
    #[error("the pool was opened read-only")]
    ReadOnly,
    #[error(transparent)]
    Database(#[from] DatabaseError),
    #[error(transparent)]
    Devices(#[from] ObjectError),
    #[error(transparent)]
    Format(#[from] FormatError),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    Ascending,
    Descending,
}

/// Is shown each key and value of a scan, and says whether to go on.
pub type Visitor<'a> = dyn FnMut(&[u8], &[u8]) -> ControlFlow<()> + 'a;

/// One consistent state of the metadata.
pub trait View {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, MetaError>;
    /// Visits the keys from `start` up to but not including `end`.
    fn scan(
        &self,
        start: &[u8],
        end: &[u8],
        direction: Direction,
        visit: &mut Visitor,
    ) -> Result<(), MetaError>;
}

/// A view that includes its own changes.
pub trait Transaction: View {
    fn put(&mut self, key: Key, value: Vec<u8>);
    fn delete(&mut self, key: Key);
}

/// How urgently a store wants to be given time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pressure {
    None,
    /// Background work should see to it.
    Due,
    /// Changes should wait for it.
    Overdue,
}

/// Transactions are visible at once, and become durable in order.
pub trait MetaStore: Send + Sync {
    /// `body` may be run more than once.
    fn read(&self, body: &mut dyn FnMut(&dyn View));
    /// The present state, which can be read at length without holding up a change. `None` if that is
    /// so of `read` too.
    fn pin(&self) -> Option<Box<dyn View>> {
        None
    }
    /// The changes take effect, all at once, if `body` returns true. It may be run more than once.
    /// Only a database fails, and may then have made them.
    fn transact(&self, body: &mut dyn FnMut(&mut dyn Transaction) -> bool) -> Result<(), MetaError>;
    /// `None` unless other mounts may share the store.
    fn mounts(&self) -> Option<&dyn Mounts> {
        None
    }
    /// Grows with each transaction that changes something.
    fn version(&self) -> u64;
    /// Sets the transactions so far apart for `persist`, and returns their version.
    /// The caller lets no two of `cut` and `persist` overlap.
    fn cut(&self) -> u64;
    /// Makes what was cut durable, in one step with `also`. Later transactions override `also`.
    fn persist(&self, also: Changes) -> Result<(), MetaError>;
    fn persist_pressure(&self) -> Pressure;

    /// Writes the durable changes to objects, which bounds recovery time and memory.
    fn checkpoint(&self) -> Result<(), MetaError>;
    /// Checkpoints until none of the earlier checkpoints is needed.
    fn rewrite_checkpoints(&self) -> Result<(), MetaError>;
    fn checkpoint_pressure(&self) -> Pressure;
    /// The size of the objects that hold the metadata.
    fn checkpoint_bytes(&self) -> u64;
    /// The most that `rewrite_checkpoints` adds to that, but for `unsaved_bytes`: the rest of a lap and a whole one.
    fn rewrite_bytes(&self) -> u64 {
        2 * self.checkpoint_bytes()
    }
    /// The size of the changes that no checkpoint has yet, where that is known.
    fn unsaved_bytes(&self) -> u64 {
        0
    }
    /// Restores the store's own redundancy after devices have come or gone.
    fn heal(&self) -> Result<(), MetaError>;
    /// Looks whether the records outside objects are still on their devices, for `margin` and `heal` to know.
    fn verify_records(&self) {}

    /// Whether it is using memory in the place of a local disk that is full.
    fn lacks_local_space(&self) -> bool {
        false
    }

    /// Reads the records outside objects and, if it may, writes them again. Returns each device on
    /// which one was damaged, now or at recovery, with the record's name.
    fn scrub(&self) -> Result<Vec<(DeviceId, &'static str)>, MetaError>;
    /// Durably records a topology that has at most one device more or fewer.
    fn set_topology(&self, topology: Topology) -> Result<(), MetaError>;
    /// Durably wraps the data key with another secret.
    fn set_secret(&self, secret: &Secret) -> Result<(), MetaError>;

    fn features(&self) -> Features;
    /// Durably turns on the features of this release.
    fn upgrade(&self) -> Result<(), MetaError>;

    /// The objects that hold the metadata now.
    fn objects(&self) -> Vec<crate::archive::ObjectInfo>;
    /// The other copy of one of those, if it has one.
    fn copy_of(&self, object: ObjectId) -> Option<crate::archive::ObjectInfo>;
    /// The objects that hold the metadata, and any that recovery from a crash could still ask for.
    fn needed_objects(&self) -> Vec<ObjectId>;
    /// How many more devices the records outside objects can lose.
    fn margin(&self) -> isize;
    /// Ends writing. What was not persisted is dropped.
    fn close(&self) -> Result<(), MetaError>;
}

impl dyn MetaStore {
    pub fn view<T>(&self, mut body: impl FnMut(&dyn View) -> T) -> T {
        let mut outcome = None;
        self.read(&mut |view| outcome = Some(body(view)));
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

    /// Makes this mount the leader, which may have to wait for another. A lone one always is.
    pub fn lead(&self) -> Result<Leadership, MetaError> {
        self.mounts().map_or(Ok(Leadership::default()), Mounts::lead)
    }

    /// For background work, which gives way to other mounts' commands.
    pub fn lead_if_leader(&self) -> Option<Leadership> {
        self.mounts().map_or(Some(Leadership::default()), Mounts::lead_if_leader)
    }
}
