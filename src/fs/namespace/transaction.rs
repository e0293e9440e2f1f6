//! The only way to change rows.
//!
//! A transaction saves what snapshots need of each row that it changes, gives out the numbers of inodes,
//! packs and snapshots, and keeps the counts of what is in use. If any of that fails, nothing takes effect. A
//! commit may journal a `PackRecord` early, but that changes no row: a transaction has already applied it.

use std::cell::Cell;

use super::schema::{self, Counters, PackId, PackRecord, Part, ROOT_VOLUME, Tally, Usage, VolumeId};
use super::snapshot::{self, LAST_SLOT, SnapshotId};
use super::table::decode;
use super::touched::Touches;
use super::usage::{Books, Charge};
use super::{Flags, Inode, InodeId, shards, versions};
use crate::fs::FsError;
use crate::ids::PolicyId;
use crate::meta::{self, Direction, Key, MetaError, View, Visitor};

/// Long work starts no further task in a transaction that has changed this many rows.
const MANY_ROWS: usize = 2048;

pub struct Transaction<'a> {
    rows: &'a mut dyn meta::Transaction,
    touches: &'a mut Touches,
    books: Books,
    changed_rows: usize,
    /// `None` until it is first needed.
    has_volumes: Option<bool>,
    /// `None` until a row that snapshots may keep is changed.
    has_snapshots: Option<bool>,
    /// The two inodes that were last read or changed, and what each is charged. It spares reading them again.
    recent: Cell<[Option<(InodeId, Charge)>; 2]>,
    shard: Option<u32>,
    /// Whether users can tell the change. `None` while only bookkeeping has changed.
    is_seen: Option<bool>,
    /// The first failure to save a version, or to charge a volume.
    outcome: Result<(), FsError>,
}

impl<'a> Transaction<'a> {
    pub(super) fn run<T>(
        rows: &'a mut dyn meta::Transaction,
        touches: &'a mut Touches,
        (has_volumes, shard): (Option<bool>, Option<u32>),
        body: impl FnOnce(&mut Transaction) -> Result<T, FsError>,
    ) -> Result<T, FsError> {
        let books = Books::default();
        let mut transaction = Self {
            rows,
            touches,
            books,
            changed_rows: 0,
            has_volumes,
            has_snapshots: None,
            recent: Cell::default(),
            shard,
            is_seen: None,
            outcome: Ok(()),
        };
        let value = body(&mut transaction);
        let value = transaction.outcome.clone().and(value)?;
        transaction.close_books()?;
        if transaction.is_seen != Some(true) {
            transaction.rows.mark_unseen();
        }
        Ok(value)
    }

    /// Says that the transaction changes only inodes that no mount can reach.
    pub fn mark_unseen(&mut self) {
        self.is_seen = Some(false);
    }

    /// The epoch under which this mount keeps a shard, if it does.
    pub(super) fn shard(&self) -> Option<u32> {
        self.shard
    }

    /// For tests that damage the rows on purpose.
    #[cfg(test)]
    pub fn stop_keeping_books(&mut self) {
        (self.has_snapshots, self.has_volumes) = (Some(false), Some(false));
    }

    /// Makes the transaction fail if it takes a volume or a user further beyond a limit.
    pub fn enforce_quotas(&mut self) {
        self.books.enforces_quotas = true;
    }

    /// Lets the transaction change frozen volumes, as it belongs to the work that froze them.
    pub fn pass_freeze(&mut self) {
        self.books.passes_freeze = true;
    }

    /// The flags of an inode that this transaction must obey. Work that rewrites a volume has dealt with them beforehand.
    pub(super) fn heeded_flags(&self, inode: &Inode) -> Flags {
        if self.books.passes_freeze { Flags::default() } else { inode.flags }
    }

    /// Whether the pool has been upgraded to have volumes, and so records names and usage.
    pub fn has_volumes(&mut self) -> Result<bool, FsError> {
        if self.has_volumes.is_none() {
            self.has_volumes = Some(schema::tallies().get(self, &ROOT_VOLUME)?.is_some());
        }
        Ok(self.has_volumes == Some(true))
    }

    /// Whether long work should go on in another transaction.
    pub fn is_large(&self) -> bool {
        self.changed_rows >= MANY_ROWS
    }

    /// Whether work should go on in another transaction, even if it must then store its data again.
    pub fn is_huge(&self) -> bool {
        self.changed_rows >= 32 * MANY_ROWS
    }

    fn close_books(&mut self) -> Result<(), FsError> {
        self.books.take().post(self)
    }

    /// Puts a row, or with `None` deletes it. Code outside the namespace goes through a `Table`.
    pub fn set(&mut self, key: Key, value: Option<Vec<u8>>) {
        if let Some(id) = schema::inode_of_key(&key).filter(|_| self.outcome.is_ok()) {
            debug_assert!(id.in_a_snapshot().is_none(), "inode {} is in a snapshot, and has no rows", id.0);
            self.outcome = self.prepare(id, &key, value.as_deref());
        }
        if schema::is_of_a_tally(&key) {
            self.books.forget_tallies();
        }
        self.changed_rows += 1;
        self.is_seen = self.is_seen.or((!schema::is_bookkeeping(&key)).then_some(true));
        schema::pack_of_key(&key).inspect(|pack| self.touches.note(*pack));
        match value {
            Some(value) => self.rows.put(key, value),
            None => self.rows.delete(key),
        }
    }

    /// Does what must come before a row of an inode gets `value`.
    fn prepare(&mut self, id: InodeId, key: &[u8], value: Option<&[u8]>) -> Result<(), FsError> {
        if id.is_read_only() {
            return Ok(());
        }
        let volume = if self.has_volumes()? {
            // The other rows of a new inode may come before its attributes, and no snapshot has those.
            let Some(volume) = self.charge(id, key, value)? else { return Ok(()) };
            Some(volume)
        } else {
            None
        };
        if self.has_snapshots.is_none() {
            self.has_snapshots = Some(Counters::load(self)?.snapshots > 0);
        }
        match self.has_snapshots {
            Some(true) => versions::save_version(self, (id, volume), key, value),
            _ => Ok(()),
        }
    }

    /// Returns the volume that the inode is in before the change, or else after it.
    fn charge(&mut self, id: InodeId, key: &[u8], value: Option<&[u8]>) -> Result<Option<VolumeId>, FsError> {
        let old = match self.recent.get().into_iter().flatten().find(|(recent, _)| *recent == id) {
            Some((_, charge)) => Some(charge),
            None => schema::inode(id).get(self.rows, &())?.map(|inode| Charge::of(id, &inode)),
        };
        let new = match Part::of_key(key) {
            Part::Attributes => value.map(decode).transpose()?.map(|inode| Charge::of(id, &inode)),
            _ => old,
        };
        self.remember(id, new);
        self.books.note_change(self.rows, id, old, new)?;
        match [old, new].map(|charge| charge.is_some_and(|charge| charge.is_protected)) {
            [false, true] => schema::protected().put(self, &id.0, &()),
            [true, false] => schema::protected().delete(self, &id.0),
            _ => {}
        }
        Ok(old.or(new).map(|charge| charge.volume))
    }

    fn remember(&self, id: InodeId, charge: Option<Charge>) {
        let other = self.recent.get().into_iter().flatten().find(|(recent, _)| *recent != id);
        self.recent.set([charge.map(|charge| (id, charge)), other]);
    }

    pub(super) fn tally(&mut self, volume: VolumeId) -> Result<Tally, FsError> {
        self.books.tally(self.rows, volume)
    }

    /// Charges an inode that is in no account yet.
    pub(super) fn count_in(&mut self, charge: Charge) {
        self.books.add(charge, 1);
    }

    pub(super) fn count_held(&mut self, holder: Option<VolumeId>, bytes: i64) {
        holder.inspect(|volume| self.books.add_held(*volume, bytes));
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
        let id = match shards::add_inode(self)? {
            Some(leased) => leased,
            None => self.change_counters(|counters| {
                (counters.next_inode, counters.inodes) = (counters.next_inode + 1, counters.inodes + 1);
                Ok(counters.next_inode - 1)
            })?,
        };
        if id >= InodeId::LIMIT.0 { Err(FsError::OutOfNumbers) } else { Ok(InodeId(id)) }
    }

    fn count_inodes(&mut self, change: i64) -> Result<(), FsError> {
        if shards::count_inodes(self, change)? {
            return Ok(());
        }
        self.change_counters(|counters| {
            counters.inodes = counters.inodes.saturating_add_signed(change);
            Ok(())
        })
    }

    /// Counts again an inode that had been deleted, and that comes back under its number.
    pub fn revive_inode(&mut self) -> Result<(), FsError> {
        self.count_inodes(1)
    }

    /// Deletes an inode's own row, once its other rows have gone.
    pub fn remove_inode(&mut self, id: InodeId) -> Result<(), FsError> {
        schema::inode(id).delete(self, &());
        self.count_inodes(-1)
    }

    /// Counts one more snapshot, and gives it a number whose slot is free.
    pub fn add_snapshot(&mut self) -> Result<SnapshotId, FsError> {
        let before = Counters::load(self)?;
        let mut id = before.next_snapshot;
        if id > LAST_SLOT && (before.snapshots >= LAST_SLOT || !self.has_volumes()?) {
            return Err(FsError::OutOfNumbers);
        }
        while id > LAST_SLOT && snapshot::in_slot(self, snapshot::slot_of(id))?.is_some() {
            id += 1;
        }
        self.has_snapshots = None;
        self.change_counters(|counters| {
            (counters.next_snapshot, counters.snapshots) = (id + 1, counters.snapshots + 1);
            Ok(id)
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
        let pack = match shards::add_pack(self)? {
            Some(leased) => leased,
            None => self.change_counters(|counters| {
                counters.next_pack += 1;
                Ok(counters.next_pack - 1)
            })?,
        };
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
        for list in [schema::guests(pack), schema::small_files(pack)] {
            list.all(self)?.iter().for_each(|(number, ())| list.delete(self, number));
        }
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
        let value = self.rows.get(key)?;
        if let (Some(id), Part::Attributes, Some(true)) =
            (schema::inode_of_key(key), Part::of_key(key), self.has_volumes)
            && !id.is_read_only()
        {
            self.remember(
                id,
                value.as_deref().and_then(|value| decode(value).ok()).map(|inode| Charge::of(id, &inode)),
            );
        }
        Ok(value)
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
