//! Ordered keys and atomic transactions: all that the filesystem knows of its metadata.
//!
//! `Embedded` keeps the keys on the devices, and `Postgres` in a database that many mounts share. Both write
//! the same checkpoints, from which the keys can be rebuilt, and name them in the root record.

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
mod position;
mod postgres;
mod publish;
mod root;
mod roots;
mod stores;
#[cfg(test)]
mod tests;

use std::ops::ControlFlow;

use crate::format::FormatError;
use crate::object::ObjectError;

pub use changes::{Changes, Key};
pub use embedded::Embedded;
pub use index_file::IndexFile;
pub use mounts::{Leadership, Mount, Mounts};
pub use position::Position;
pub use postgres::{DatabaseAddress, DatabaseError, Postgres, Verdict};
#[cfg(test)]
pub use postgres::{raw_connection, statement, value};
pub use root::Root;
pub use roots::Roots;
pub use stores::{CheckpointSize, Durability, Freshness, KeyStore, Pressure, RootStore};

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
    #[error("the state directory's disk lost a write at the last crash. Unmount the pool and mount it again")]
    StaleIndex,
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
    /// Says that the transaction changes nothing that a read `AsUsersSee` relies on.
    fn mark_unseen(&mut self) {}
}
