//! Takes and deletes snapshots.
//!
//! A snapshot is a row with a number, and an entry in the directory `.snapshots`. Taking one copies
//! nothing. Its inodes have its number in the high bits of theirs.

mod held;
mod history;
mod schedule;

use serde::{Deserialize, Serialize};

pub use held::Snapshots;
pub(super) use history::{is_in_a_snapshot, newest_with, seen_from};
pub use schedule::Schedule;
pub(super) use schedule::{Period, Scheduler};

use super::directory::{Directory, find};
use super::schema::{self, Counters};
use super::{Filesystem, FsError, InodeId, Kind, slices};
use crate::clock::Timestamp;
use crate::meta::Transaction;

/// In the root directory. It can be looked up, but is not listed.
pub const DIRECTORY_NAME: &[u8] = b".snapshots";

const INODE_BITS: u32 = 42;
/// Inode numbers then fit a signed number too.
const LAST_SNAPSHOT: SnapshotId = (1 << (63 - INODE_BITS)) - 1;
/// Tiny in the simulation, which has few.
const VERSIONS_AT_ONCE: usize = if cfg!(test) { 4 } else { 512 };

/// From 1 on, and never reused.
pub type SnapshotId = u64;

#[derive(Clone, Serialize, Deserialize)]
pub struct Snapshot {
    pub name: String,
    pub taken: Timestamp,
    /// Inodes from this number on were made after it.
    pub next_inode: u64,
    /// The schedule took it, and will delete it.
    pub period: Option<Period>,
}

impl InodeId {
    /// The directory of snapshots. No inode of the tree has so high a number.
    pub const SNAPSHOTS: Self = Self(1 << INODE_BITS);

    pub fn is_read_only(self) -> bool {
        self >= Self::SNAPSHOTS
    }

    /// The snapshot, and the number that the inode had in the tree.
    pub(super) fn in_a_snapshot(self) -> Option<(SnapshotId, Self)> {
        (self > Self::SNAPSHOTS).then_some((self.0 >> INODE_BITS, Self(self.0 % Self::SNAPSHOTS.0)))
    }

    pub(super) fn within(self, snapshot: SnapshotId) -> Self {
        Self(snapshot << INODE_BITS | self.0)
    }

    /// For a number that was read from the rows of `other`.
    pub(super) fn beside(self, other: Self) -> Self {
        other.in_a_snapshot().map_or(self, |(snapshot, _)| self.within(snapshot))
    }
}

impl Counters {
    pub(super) fn deleted_snapshots(&self) -> u64 {
        self.next_snapshot.saturating_sub(self.snapshots + 1)
    }
}

impl Filesystem {
    /// It has every change that was made before the call, and is durable with the next commit.
    /// Returns its top directory.
    pub fn take_snapshot(&self, name: &str) -> Result<InodeId, FsError> {
        self.take_snapshot_for(name, None)
    }

    fn take_snapshot_for(&self, name: &str, period: Option<Period>) -> Result<InodeId, FsError> {
        self.admit_upkeep()?;
        self.publish_all()?;
        self.check_reserve()?;
        self.meta.change(|transaction| {
            let (now, mut counters) = (self.now(), Counters::load(transaction)?);
            let id = Some(counters.next_snapshot)
                .filter(|id| *id <= LAST_SNAPSHOT)
                .ok_or(FsError::OutOfNumbers)?;
            let top = (InodeId::ROOT.within(id), Kind::Directory);
            Directory::load(transaction, InodeId::SNAPSHOTS)?.add(transaction, name.as_bytes(), top, now)?;
            let snapshot =
                Snapshot { name: name.into(), taken: now, next_inode: counters.next_inode, period };
            schema::snapshots().put(transaction, &id, &snapshot);
            (counters.next_snapshot, counters.snapshots) = (id + 1, counters.snapshots + 1);
            schema::counters().put(transaction, &(), &counters);
            Ok(top.0)
        })
    }

    /// What it alone held is freed by the next sweep.
    pub fn delete_snapshot(&self, name: &str) -> Result<(), FsError> {
        self.admit_freeing()?;
        self.meta.change(|transaction| {
            let entry = find(transaction, InodeId::SNAPSHOTS, name.as_bytes())?;
            let (id, _) = entry.and_then(|entry| entry.inode.in_a_snapshot()).ok_or(FsError::NotFound)?;
            Directory::set_entry(transaction, InodeId::SNAPSHOTS, name.as_bytes(), None, self.now())?;
            schema::snapshots().delete(transaction, &id);
            let counters = Counters::load(transaction)?;
            let snapshots = counters.snapshots.saturating_sub(1);
            schema::counters().put(transaction, &(), &Counters { snapshots, ..counters });
            Ok(())
        })
    }

    /// Drops the versions that no snapshot needs, if one has been deleted since the last whole sweep.
    pub(super) fn sweep_history(&self) -> Result<(), FsError> {
        let before = self.meta.view(Counters::load)?;
        if before.swept_snapshots >= before.deleted_snapshots() {
            return Ok(());
        }
        let mut next = Some(Vec::new());
        while let Some(first) = next {
            self.admit_freeing()?;
            next = self.meta.change(|transaction| sweep_step(transaction, &first))?;
        }
        self.meta.change(|transaction| {
            let counters = Counters::load(transaction)?;
            let swept_snapshots = counters.swept_snapshots.max(before.deleted_snapshots());
            schema::counters().put(transaction, &(), &Counters { swept_snapshots, ..counters });
            Ok(())
        })
    }
}

/// Returns where the next step starts.
fn sweep_step(transaction: &mut dyn Transaction, first: &[u8]) -> Result<Option<Vec<u8>>, FsError> {
    let mut page = schema::history().page(transaction, first, VERSIONS_AT_ONCE + 1)?;
    let next = page.split_off(page.len().min(VERSIONS_AT_ONCE)).pop().map(|(next, _)| next);
    for (history_key, version) in page {
        let (key, until) = schema::split_history_key(&history_key)?;
        let inode = schema::inode_of_key(key).ok_or(FsError::Inconsistent("a version is of no inode"))?;
        if history::newest_with(transaction, inode, until)?.is_none_or(|newest| newest <= version.after) {
            schema::history().delete(transaction, &history_key);
            if let Some(extent) = version.extent(key)? {
                slices::release(transaction, extent.origin, extent.length)?;
            }
        }
    }
    Ok(next)
}
