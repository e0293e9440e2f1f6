//! The write buffer: every pack that rows point into and that is not yet stored.
//!
//! Bytes enter a pack under `lanes`, before the transaction that refers to them is visible. So a commit
//! that holds `lanes` sees every byte that its transactions need, and a reader finds them without that lock.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::timings::Timings;
use crate::cipher::{Cipher, Purpose};
use crate::fs::FsError;
use crate::fs::data::pack::{Pack, Upload};
use crate::fs::data::write_path::Backlog;
use crate::fs::data::{Base, Credit, Limits};
use crate::fs::namespace::schema::{self, Origin, PackId};
use crate::fs::namespace::{Namespace, PackRecord, Transaction};
use crate::ids::PolicyId;
use crate::locks::{Mutex, RwLock, rank};
use crate::meta::View;
use crate::object::ObjectStore;

const MAX_OPEN_PACKS: usize = 6;

/// Whose bytes share an open pack.
#[derive(Clone, Copy, PartialEq)]
pub enum Lane {
    Small,
    Stream(u32),
    Compaction,
}

/// Which closed packs a commit stores even if their devices are slow. It may journal the others.
#[derive(Clone, Copy)]
pub enum MustStore {
    Nothing,
    /// This pack and all older ones.
    UpTo(PackId),
    All,
}

impl MustStore {
    fn includes(self, pack: PackId) -> bool {
        match self {
            Self::Nothing => false,
            Self::UpTo(newest) => pack <= newest,
            Self::All => true,
        }
    }
}

pub struct Cut {
    /// The rows' version at the cut.
    pub version: u64,
    /// The packs that must be stored before the cut is journaled.
    pub to_store: Vec<Arc<Pack>>,
    /// How much file data has just been put into the cut.
    pub staged_bytes: usize,
}

pub struct WriteBuffer {
    objects: Arc<ObjectStore>,
    namespace: Arc<Namespace>,
    cipher: Cipher,
    limits: Limits,
    credit: Arc<Credit>,
    /// Held over transactions, so only writers take it. `packs` changes only under it.
    lanes: Mutex<StagedRows, rank::Lanes>,
    packs: RwLock<Packs, rank::BufferedPacks>,
    /// The sum of the packs' lengths.
    bytes: AtomicUsize,
    pub timings: Timings,
}

#[derive(Default)]
struct Packs {
    all: BTreeMap<PackId, Arc<Pack>>,
    /// The packs that take more bytes, least recently used first. The others are closed.
    open: Vec<(Lane, Arc<Pack>)>,
}

type StagedRows = BTreeMap<PackId, Staged>;

/// The start of a pack that is in the metadata as staged rows.
#[derive(Default)]
struct Staged {
    /// Where each row starts.
    offsets: Vec<u64>,
    length: usize,
}

impl Packs {
    /// With every lane taken, a writer shares the least recently used pack rather than end it early.
    fn open_for(&self, lane: Lane, policy: PolicyId) -> Option<Arc<Pack>> {
        let mut open = self.open.iter().filter(|(_, pack)| pack.policy.id == policy);
        let own = open.clone().find(|(other, _)| *other == lane);
        own.or_else(|| open.next().filter(|_| self.open.len() >= MAX_OPEN_PACKS))
            .map(|(_, pack)| pack.clone())
    }

    /// Oldest first.
    fn closed(&self) -> impl Iterator<Item = &Arc<Pack>> {
        self.all.values().filter(|pack| self.open.iter().all(|(_, open)| open.id != pack.id))
    }

    fn close(&mut self, id: PackId) {
        self.open.retain(|(_, open)| open.id != id);
    }
}

/// Loads the packs that were only in the journal, as closed ones.
fn recover(view: &dyn View, base: &Base) -> Result<(Packs, StagedRows), FsError> {
    let (mut packs, mut rows, topology) = (Packs::default(), StagedRows::new(), base.objects.topology());
    for ((id, offset), mut encrypted) in schema::staged().all(view)? {
        let bytes = base.cipher.decrypt(Purpose::Staged, &[], &mut encrypted);
        let bytes = bytes.ok_or(FsError::Inconsistent("staged bytes are not authentic"))?;
        let usage =
            schema::usage().get(view, &id)?.ok_or(FsError::Inconsistent("staged bytes are of no pack"))?;
        let staged = rows.entry(id).or_default();
        if offset != staged.length as u64 {
            return Err(FsError::Inconsistent("a staged pack has a gap"));
        }
        let new_pack = || Arc::new(Pack::new(id, topology.policy_or_strongest(usage.policy)));
        packs.all.entry(id).or_insert_with(new_pack).append(bytes);
        staged.offsets.push(offset);
        staged.length += bytes.len();
    }
    Ok((packs, rows))
}

impl WriteBuffer {
    pub fn open(base: &Base) -> Result<Self, FsError> {
        let (packs, staged) = base.namespace.view(|view| recover(view, base))?;
        Ok(Self {
            objects: base.objects.clone(),
            namespace: base.namespace.clone(),
            cipher: base.cipher.clone(),
            limits: base.limits,
            credit: base.credit.clone(),
            bytes: AtomicUsize::new(staged.values().map(|staged| staged.length).sum()),
            lanes: Mutex::new(staged),
            packs: RwLock::new(packs),
            timings: Timings::default(),
        })
    }

    pub fn pack(&self, id: PackId) -> Option<Arc<Pack>> {
        self.packs.read().all.get(&id).cloned()
    }

    pub fn oldest_closed(&self) -> Option<Arc<Pack>> {
        self.packs.read().closed().next().cloned()
    }

    pub fn backlog(&self) -> Backlog {
        let packs = self.packs.read();
        let of_compaction = packs.open.iter().filter(|(lane, _)| *lane == Lane::Compaction).count();
        Backlog {
            raw_bytes: packs.all.values().map(|pack| pack.raw_bytes()).sum(),
            awaits_flush: !packs.all.is_empty(),
            has_users_bytes: packs.all.len() > of_compaction,
        }
    }

    /// Runs `pin` while no bytes are added, and returns each pack's length at that instant too.
    pub fn lengths_at<T>(&self, pin: impl FnOnce() -> T) -> (T, BTreeMap<PackId, u64>) {
        let _lanes = self.lanes.lock();
        let lengths = self.packs.read().all.iter().map(|(id, pack)| (*id, pack.length() as u64)).collect();
        (pin(), lengths)
    }

    /// Returns the newest pack.
    pub fn close_all(&self) -> Option<PackId> {
        let _lanes = self.lanes.lock();
        let mut packs = self.packs.write();
        packs.open.clear();
        packs.all.keys().next_back().copied()
    }

    /// Adds bytes to a lane's pack, if the transaction that refers to them succeeds.
    pub fn append<T>(
        &self,
        lane: Lane,
        policy: PolicyId,
        bytes: &[u8],
        mut refer: impl FnMut(&mut Transaction, Origin) -> Result<T, FsError>,
    ) -> Result<T, FsError> {
        let lanes = self.lanes.lock();
        let known = self.packs.read().open_for(lane, policy);
        let mut filled_a_segment = None;
        let (_, outcome) = self.namespace.change_then(
            |transaction| {
                let origin = match &known {
                    Some(pack) => Origin { pack: pack.id, offset: pack.length() as u64 },
                    None => Origin { pack: transaction.add_pack(policy)?, offset: 0 },
                };
                Ok((origin, refer(transaction, origin)?))
            },
            |(origin, _)| {
                let pack = known.clone().unwrap_or_else(|| self.new_pack(origin.pack, policy));
                debug_assert_eq!(origin.offset, pack.length() as u64, "the rows point at other bytes");
                filled_a_segment = self.add_to(&pack, lane, bytes).then_some(pack);
            },
        )?;
        drop(lanes);
        filled_a_segment.inspect(|pack| pack.stream(&self.objects, &self.cipher));
        Ok(outcome)
    }

    fn new_pack(&self, id: PackId, policy: PolicyId) -> Arc<Pack> {
        // A new object takes inodes on the devices, of which credit in bytes says nothing.
        self.credit.withdraw();
        Arc::new(Pack::new(id, self.objects.topology().policy_or_strongest(policy)))
    }

    /// Returns whether a segment became full.
    fn add_to(&self, pack: &Arc<Pack>, lane: Lane, bytes: &[u8]) -> bool {
        let filled_a_segment = pack.append(bytes);
        self.bytes.fetch_add(bytes.len(), Ordering::Relaxed);
        let has_room = pack.length() < self.limits.pack_bytes(&pack.policy);
        let mut packs = self.packs.write();
        // In one step, as a pack that is listed but not open may be stored at once.
        packs.all.entry(pack.id).or_insert_with(|| pack.clone());
        packs.close(pack.id);
        packs.open.extend(has_room.then(|| (lane, pack.clone())));
        filled_a_segment
    }

    /// Runs `cut` at an instant at which each pack is either staged in full or among those to store. An open
    /// pack with much to stage is closed. A closed pack on slow devices is staged too, unless it must be stored.
    pub fn stage_and_cut(&self, must_store: MustStore, cut: impl FnOnce() -> u64) -> Cut {
        let mut rows = self.lanes.lock();
        let staged_bytes = |rows: &StagedRows| rows.values().map(|staged| staged.length).sum::<usize>();
        let (staged_before, open) = (staged_bytes(&rows), self.packs.read().open.clone());
        for (_, pack) in open {
            let staged = rows.entry(pack.id).or_default();
            if pack.length() - staged.length > self.limits.staged_bytes || self.stage(&pack, staged).is_err()
            {
                self.packs.write().close(pack.id);
            }
        }
        let mut to_store: Vec<_> = self.packs.read().closed().cloned().collect();
        let mut room = self.limits.diverted_bytes;
        to_store.retain(|pack| {
            let (staged, length) = (rows.entry(pack.id).or_default(), pack.length());
            let unstaged = length - staged.length;
            // Earlier fsyncs may have journaled most of a long pack. Its rest costs no more than an open pack's.
            let fits = length <= room || staged.length > 0 && unstaged <= self.limits.staged_bytes;
            let is_diverted = fits
                && !must_store.includes(pack.id)
                && self.timings.favour_journal(&pack.policy, unstaged)
                && self.stage(pack, staged).is_ok();
            room = room.saturating_sub(if is_diverted { length } else { 0 });
            !is_diverted
        });
        if cfg!(debug_assertions) {
            self.assert_all_is_covered(&rows, &to_store);
        }
        Cut { version: cut(), to_store, staged_bytes: staged_bytes(&rows) - staged_before }
    }

    /// Stores the closed packs whose devices are slow. A failure is left for the next commit to report.
    pub fn store_slow_packs(&self) {
        let closed: Vec<_> = self.packs.read().closed().cloned().collect();
        let mut slow = closed.iter().filter(|pack| self.timings.favour_journal(&pack.policy, 0));
        let _ = slow.try_for_each(|pack| self.store(pack).map(drop));
    }

    fn assert_all_is_covered(&self, rows: &StagedRows, to_store: &[Arc<Pack>]) {
        let packs = self.packs.read();
        for pack in packs.all.values().filter(|pack| to_store.iter().all(|other| other.id != pack.id)) {
            let staged = rows.get(&pack.id).map(|staged| staged.length);
            assert_eq!(staged, Some(pack.length()), "a cut would refer to bytes that are only in memory");
        }
        let bytes: usize = packs.all.values().map(|pack| pack.length()).sum();
        assert_eq!(bytes, self.bytes.load(Ordering::Relaxed), "the write buffer has lost count of its bytes");
    }

    /// Puts the bytes of a pack that are not staged yet into rows of bounded size.
    fn stage(&self, pack: &Pack, staged: &mut Staged) -> Result<(), FsError> {
        while staged.length < pack.length() {
            let unstaged = staged.length..pack.length().min(staged.length + self.limits.staged_bytes);
            // The row is encrypted by itself, as a checkpoint may take it into the index.
            let mut bytes = Vec::new();
            self.cipher.encrypt(Purpose::Staged, &[], &mut bytes, |bytes| {
                pack.read(unstaged.clone(), bytes).expect("a pack never shrinks")
            });
            let (offset, bytes) = (unstaged.start as u64, bytes.into());
            self.namespace.change(|transaction| {
                schema::staged().put(transaction, &(pack.id, offset), &bytes);
                Ok(())
            })?;
            staged.offsets.push(offset);
            staged.length = unstaged.end;
        }
        Ok(())
    }

    /// Stores a closed pack, or waits for whoever is storing it. Returns the rows that record it.
    pub fn store(&self, pack: &Pack) -> Result<PackRecord, FsError> {
        let mut upload = pack.upload.lock();
        if let Upload::Stored(record) = &*upload {
            return Ok(record.clone());
        }
        let clock = self.namespace.clock();
        let (started, object) = (clock.elapsed(), pack.store(&mut upload, &self.objects, &self.cipher));
        self.timings.note_store(pack.policy.id, object.is_ok().then(|| clock.elapsed() - started));
        let object = object?;

        let mut rows = self.lanes.lock();
        let record = object.record_as(pack.id, rows.get(&pack.id).map_or(&[], |staged| &staged.offsets));
        // The catalog gets the pack before the buffer loses it, so that a reader finds it in one of them.
        self.namespace.change(|transaction| {
            transaction.record_pack(&record);
            Ok(())
        })?;
        self.remove(pack, &mut rows);
        *upload = Upload::Stored(record.clone());
        drop(rows);
        // Another program may be filling the disks, and writers must learn of that before the reserve is gone.
        self.objects.devices.poll();
        Ok(record)
    }

    fn remove(&self, pack: &Pack, rows: &mut StagedRows) {
        rows.remove(&pack.id);
        self.packs.write().all.remove(&pack.id);
        self.bytes.fetch_sub(pack.length(), Ordering::Relaxed);
    }

    /// Gives up each pack whose bytes have all been deleted, so that a commit needs no room for it.
    /// The caller is the committer and cuts next, so no batch that needs such a pack is journaled alone.
    pub fn discard_dead_packs(&self) -> Result<(), FsError> {
        self.close_all();
        let closed: Vec<_> = self.packs.read().closed().cloned().collect();
        for pack in closed {
            let (mut upload, mut rows) = (pack.upload.lock(), self.lanes.lock());
            if self.pack(pack.id).is_none() {
                continue;
            }
            let is_dead = self.namespace.change(|transaction| {
                if schema::usage().get(transaction, &pack.id)?.is_none_or(|usage| usage.live_bytes > 0) {
                    return Ok(false);
                }
                for offset in rows.get(&pack.id).into_iter().flat_map(|staged| &staged.offsets) {
                    schema::staged().delete(transaction, &(pack.id, *offset));
                }
                transaction.remove_pack(pack.id).map(|()| true)
            })?;
            if is_dead {
                self.remove(&pack, &mut rows);
                drop(rows);
                if let Upload::Streaming(put) =
                    std::mem::replace(&mut *upload, Upload::Stored(PackRecord::default()))
                {
                    put.0.abandon();
                }
            }
        }
        Ok(())
    }

    /// Stores packs until the buffer is within its limit.
    pub fn drain(&self) -> Result<(), FsError> {
        while self.bytes.load(Ordering::Relaxed) >= self.limits.buffer_bytes {
            match self.oldest_closed() {
                Some(oldest) => drop(self.store(&oldest)?),
                None => self.close_largest_if_full(),
            }
        }
        Ok(())
    }

    fn close_largest_if_full(&self) {
        let _lanes = self.lanes.lock();
        let mut packs = self.packs.write();
        let is_full = self.bytes.load(Ordering::Relaxed) >= self.limits.buffer_bytes;
        let largest = packs.open.iter().max_by_key(|(_, pack)| pack.length()).map(|(_, pack)| pack.id);
        if let Some(largest) = largest.filter(|_| is_full && packs.closed().next().is_none()) {
            packs.close(largest);
        }
    }
}
