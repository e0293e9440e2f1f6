//! The only way to change rows.
//!
//! A transaction saves what snapshots need of each row that it changes, gives out the numbers of inodes,
//! packs and snapshots, and keeps the counts of what is in use. If any of that fails, nothing takes effect. A
//! commit may journal a `PackRecord` early, but that changes no row: a transaction has already applied it.

use super::schema::{self, Counters, PackId, PackRecord, Usage};
use super::snapshot::{LAST_SNAPSHOT, SnapshotId};
use super::touched::Touches;
use super::{InodeId, versions};
use crate::fs::FsError;
use crate::ids::PolicyId;
use crate::meta::{self, Direction, Key, MetaError, View, Visitor};

pub struct Transaction<'a> {
    rows: &'a mut dyn meta::Transaction,
    touches: &'a mut Touches,
    /// `None` until a row that snapshots may keep is changed.
    has_snapshots: Option<bool>,
    /// The first failure to save a version.
    outcome: Result<(), FsError>,
}

impl<'a> Transaction<'a> {
    pub(super) fn run<T>(
        rows: &'a mut dyn meta::Transaction,
        touches: &'a mut Touches,
        body: impl FnOnce(&mut Transaction) -> Result<T, FsError>,
    ) -> Result<T, FsError> {
        let mut transaction = Self { rows, touches, has_snapshots: None, outcome: Ok(()) };
        let value = body(&mut transaction);
        transaction.outcome.and(value)
    }

    /// For tests that damage the rows on purpose.
    #[cfg(test)]
    pub fn stop_saving_versions(&mut self) {
        self.has_snapshots = Some(false);
    }

    /// Puts a row, or with `None` deletes it. Code outside the namespace goes through a `Table`.
    pub fn set(&mut self, key: Key, value: Option<Vec<u8>>) {
        if self.outcome.is_ok() {
            self.outcome = self.save_version(&key, value.is_none());
        }
        schema::pack_of_key(&key).inspect(|pack| self.touches.note(*pack));
        match value {
            Some(value) => self.rows.put(key, value),
            None => self.rows.delete(key),
        }
    }

    fn save_version(&mut self, key: &[u8], is_deletion: bool) -> Result<(), FsError> {
        let Some(inode) = schema::inode_of_key(key) else { return Ok(()) };
        debug_assert!(inode.in_a_snapshot().is_none(), "inode {} is in a snapshot, and has no rows", inode.0);
        if self.has_snapshots.is_none() && inode != InodeId::SNAPSHOTS {
            self.has_snapshots = Some(Counters::load(self)?.snapshots > 0);
        }
        match self.has_snapshots {
            Some(true) => versions::save_version(self, inode, key, is_deletion),
            _ => Ok(()),
        }
    }

    fn change_counters<T>(
        &mut self,
        change: impl FnOnce(&mut Counters) -> Result<T, FsError>,
    ) -> Result<T, FsError> {
        let mut counters = Counters::load(self)?;
        let value = change(&mut counters)?;
        schema::counters().put(self, &(), &counters);
        Ok(value)
    }

    /// Counts one more inode, and gives it a number.
    pub fn add_inode(&mut self) -> Result<InodeId, FsError> {
        self.change_counters(|counters| {
            let id = InodeId(counters.next_inode);
            (counters.next_inode, counters.inodes) = (id.0 + 1, counters.inodes + 1);
            if id.is_read_only() { Err(FsError::OutOfNumbers) } else { Ok(id) }
        })
    }

    /// Deletes an inode's own row, once its other rows have gone.
    pub fn remove_inode(&mut self, id: InodeId) -> Result<(), FsError> {
        schema::inode(id).delete(self, &());
        self.change_counters(|counters| {
            counters.inodes = counters.inodes.saturating_sub(1);
            Ok(())
        })
    }

    /// Counts one more snapshot. Returns its number, and the first inode number that it lacks.
    pub fn add_snapshot(&mut self) -> Result<(SnapshotId, u64), FsError> {
        self.has_snapshots = None;
        self.change_counters(|counters| {
            let id = counters.next_snapshot;
            (counters.next_snapshot, counters.snapshots) = (id + 1, counters.snapshots + 1);
            if id > LAST_SNAPSHOT { Err(FsError::OutOfNumbers) } else { Ok((id, counters.next_inode)) }
        })
    }

    pub fn remove_snapshot(&mut self, id: SnapshotId) -> Result<(), FsError> {
        schema::snapshots().delete(self, &id);
        self.change_counters(|counters| {
            counters.snapshots = counters.snapshots.saturating_sub(1);
            Ok(())
        })
    }

    /// Records that the versions of the first `deleted_snapshots` deleted snapshots have all been swept.
    pub fn note_swept(&mut self, deleted_snapshots: u64) -> Result<(), FsError> {
        self.change_counters(|counters| {
            counters.swept_snapshots = counters.swept_snapshots.max(deleted_snapshots);
            Ok(())
        })
    }

    /// Gives a number to a new pack, which has no live bytes yet.
    pub fn add_pack(&mut self, policy: PolicyId) -> Result<PackId, FsError> {
        let pack = self.change_counters(|counters| {
            counters.next_pack += 1;
            Ok(counters.next_pack - 1)
        })?;
        schema::usage().put(self, &pack, &Usage { policy, live_bytes: 0 });
        Ok(pack)
    }

    pub fn record_pack(&mut self, record: &PackRecord) {
        record.changes().iter().for_each(|(key, value)| self.set(key.into(), value.map(<[u8]>::to_vec)));
    }

    /// Deletes the rows of a pack that has no live bytes.
    pub fn remove_pack(&mut self, pack: PackId) -> Result<(), FsError> {
        let stored = schema::objects().get(self, &pack)?;
        self.touches.released.extend(stored.map(|stored| (pack, stored.object)));
        schema::usage().delete(self, &pack);
        schema::objects().delete(self, &pack);
        schema::piece_lengths().delete(self, &pack);
        let guests = schema::guests(pack);
        guests.all(self)?.iter().for_each(|(origin, ())| guests.delete(self, origin));
        Ok(())
    }

    /// Adds `change` to the bytes of a pack that slices use.
    pub fn count_live(&mut self, pack: PackId, change: i64) -> Result<(), FsError> {
        let changed =
            |usage: Usage| Some(Usage { live_bytes: usage.live_bytes.checked_add_signed(change)?, ..usage });
        let usage = schema::usage().get(self, &pack)?.and_then(changed);
        let usage = usage.ok_or(FsError::Inconsistent("a pack's slices do not add up to its live bytes"))?;
        schema::usage().put(self, &pack, &usage);
        Ok(())
    }
}

impl View for Transaction<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, MetaError> {
        self.rows.get(key)
    }

    fn scan(
        &self,
        start: &[u8],
        end: &[u8],
        direction: Direction,
        visit: &mut Visitor,
    ) -> Result<(), MetaError> {
        self.rows.scan(start, end, direction, visit)
    }
}
