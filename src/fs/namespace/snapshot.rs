//! Takes and deletes snapshots.
//!
//! A snapshot is a row with a number, and an entry in the directory `.snapshots`. Taking one copies
//! nothing. Its inodes have its number in the high bits of theirs.

use serde::{Deserialize, Serialize};

use super::directory::{Directory, find};
use super::schema::{self, Counters};
use super::{InodeId, Kind, Transaction};
use crate::clock::Timestamp;
use crate::fs::FsError;

/// The name of the snapshots' directory, in the root. It can be looked up, but is not listed.
pub const DIRECTORY_NAME: &[u8] = b".snapshots";

const INODE_BITS: u32 = 42;
/// The highest snapshot number with which inode numbers still fit a signed 64-bit number.
pub(super) const LAST_SNAPSHOT: SnapshotId = (1 << (63 - INODE_BITS)) - 1;

/// A snapshot's number. Numbers start at 1, and are never reused.
pub type SnapshotId = u64;

#[derive(Clone, Serialize, Deserialize)]
pub struct Snapshot {
    pub name: String,
    pub taken: Timestamp,
    /// Inodes from this number on were made after the snapshot.
    pub next_inode: u64,
    /// Set if the schedule took the snapshot, and will delete it.
    pub period: Option<Period>,
}

/// How many scheduled snapshots to keep. With zero, none is taken and none is deleted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Schedule {
    pub hourly: u32,
    pub daily: u32,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Period {
    Hour,
    Day,
}

impl InodeId {
    /// The directory of snapshots. No inode of the tree has so high a number.
    pub const SNAPSHOTS: Self = Self(1 << INODE_BITS);

    pub fn is_read_only(self) -> bool {
        self >= Self::SNAPSHOTS
    }

    /// The snapshot, and the number that the inode had in the tree.
    pub fn in_a_snapshot(self) -> Option<(SnapshotId, Self)> {
        (self > Self::SNAPSHOTS).then_some((self.0 >> INODE_BITS, Self(self.0 % Self::SNAPSHOTS.0)))
    }

    pub fn within(self, snapshot: SnapshotId) -> Self {
        Self(snapshot << INODE_BITS | self.0)
    }

    /// The number that this inode, read from the rows of `other`, has in `other`'s snapshot.
    pub fn beside(self, other: Self) -> Self {
        other.in_a_snapshot().map_or(self, |(snapshot, _)| self.within(snapshot))
    }
}

impl Counters {
    pub fn deleted_snapshots(&self) -> u64 {
        self.next_snapshot.saturating_sub(self.snapshots + 1)
    }
}

/// Returns the new snapshot's top directory.
pub fn take(
    transaction: &mut Transaction,
    name: &str,
    period: Option<Period>,
    now: Timestamp,
) -> Result<InodeId, FsError> {
    let (id, next_inode) = transaction.add_snapshot()?;
    schema::snapshots().put(
        transaction,
        &id,
        &Snapshot { name: name.into(), taken: now, next_inode, period },
    );
    let top = (InodeId::ROOT.within(id), Kind::Directory);
    Directory::load(transaction, InodeId::SNAPSHOTS)?.add(transaction, name.as_bytes(), top, now)?;
    Ok(top.0)
}

/// Deletes a snapshot, and leaves its versions to the next sweep. `now` is called only if the snapshot
/// exists.
pub fn delete(
    transaction: &mut Transaction,
    name: &str,
    now: impl FnOnce() -> Timestamp,
) -> Result<(), FsError> {
    let entry = find(transaction, InodeId::SNAPSHOTS, name.as_bytes())?;
    let (id, _) = entry.and_then(|entry| entry.inode.in_a_snapshot()).ok_or(FsError::NotFound)?;
    Directory::set_entry(transaction, InodeId::SNAPSHOTS, name.as_bytes(), None, now())?;
    transaction.remove_snapshot(id)
}
