//! The write buffer: every pack that is not yet stored.
//!
//! Bytes enter a pack under the same lock as the transaction that refers to them. So a commit that
//! holds this lock sees every byte that its transactions need.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::collect::forget_pack;
use super::pack::{Pack, Upload};
use super::schema::{self, Counters, Origin, PackId, Usage};
use super::{Filesystem, FsError};
use crate::cipher::{Cipher, Purpose};
use crate::ids::PolicyId;
use crate::meta::{Changes, Transaction, View};
use crate::object::{ObjectStore, Policy};

const MAX_OPEN_PACKS: usize = 6;
const MAX_PACK_BYTES: u64 = 64 << 20;
const MAX_STAGED_BYTES: u64 = 2 << 20;

/// Sizes that shrink on small devices, so that they always fit the reserve.
pub struct Limits {
    reserve_bytes: u64,
    /// A commit journals up to this much of an open pack. With more, it stores the pack.
    pub staged_bytes: usize,
    pub buffer_bytes: usize,
}

/// Whose bytes share an open pack.
#[derive(Clone, Copy, PartialEq)]
pub enum Lane {
    Small,
    Stream(u32),
    Compaction,
}

/// Makes rows point at a copy of their bytes.
pub type Way = Box<dyn Fn(&mut dyn Transaction, Origin) -> Result<(), FsError> + Send + Sync>;

pub fn take_first_way(ways: &[Way], take: impl FnMut(&Way) -> Result<(), FsError>) -> Result<(), FsError> {
    match ways.iter().map(take).find(|outcome| !matches!(outcome, Err(FsError::Apart))) {
        None | Some(Err(FsError::Superseded | FsError::Stale)) => Ok(()),
        Some(outcome) => outcome,
    }
}

#[derive(Default)]
pub struct WriteBuffer {
    packs: BTreeMap<PackId, Buffered>,
    /// The packs that take more bytes, least recently used first. The others are sealed.
    open: Vec<(Lane, PackId)>,
    bytes: usize,
}

struct Buffered {
    pack: Arc<Pack>,
    /// Where each of its staged rows starts.
    staged_offsets: Vec<u64>,
    staged_length: usize,
}

impl Limits {
    pub fn of(objects: &ObjectStore) -> Self {
        let reserve = objects.smallest_reserve();
        let staged_bytes = (reserve / 32).min(MAX_STAGED_BYTES) as usize;
        let limits = Self { reserve_bytes: reserve, staged_bytes, buffer_bytes: 0 };
        Self { buffer_bytes: 2 * limits.pack_bytes(&objects.topology().default_policy), ..limits }
    }

    pub fn pack_bytes(&self, policy: &Policy) -> usize {
        (self.reserve_bytes * policy.layout.scheme.data() as u64 / 4).clamp(16 << 10, MAX_PACK_BYTES) as usize
    }
}

impl Buffered {
    fn new(id: PackId, policy: PolicyId, objects: &ObjectStore) -> Self {
        let pack = Arc::new(Pack::new(id, objects.topology().policy_or_strongest(policy)));
        Self { pack, staged_offsets: Vec::new(), staged_length: 0 }
    }
}

impl WriteBuffer {
    /// Loads the packs that were only in the journal, as sealed ones.
    pub fn recover(view: &dyn View, objects: &ObjectStore, cipher: &Cipher) -> Result<Self, FsError> {
        let mut buffer = Self::default();
        for ((id, offset), mut sealed) in schema::staged().all(view)? {
            let bytes = cipher
                .decrypt(Purpose::Staged, &[], &mut sealed)
                .ok_or(FsError::Inconsistent("staged bytes are not authentic"))?;
            let usage = schema::usage()
                .get(view, &id)?
                .ok_or(FsError::Inconsistent("staged bytes are of no pack"))?;
            let buffered = buffer.packs.entry(id).or_insert_with(|| Buffered::new(id, usage.policy, objects));
            if offset != buffered.staged_length as u64 {
                return Err(FsError::Inconsistent("a staged pack has a gap"));
            }
            buffered.pack.append(bytes);
            buffered.staged_offsets.push(offset);
            buffered.staged_length += bytes.len();
            buffer.bytes += bytes.len();
        }
        Ok(buffer)
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether it has more than compaction's open pack.
    pub fn has_users_bytes(&self) -> bool {
        self.packs.len() > self.open.iter().filter(|(lane, _)| *lane == Lane::Compaction).count()
    }

    /// What it will take on the devices, if nothing compresses.
    pub fn raw_bytes(&self) -> u64 {
        self.packs
            .values()
            .map(|Buffered { pack, .. }| pack.policy.layout.raw_bytes(pack.length() as u64))
            .sum()
    }

    /// With every lane taken, a writer shares the least recently used pack rather than end it early.
    fn open_pack(&self, lane: Lane, policy: PolicyId) -> Option<Arc<Pack>> {
        let open = self.open.iter().filter_map(|(lane, id)| Some((*lane, &self.packs.get(id)?.pack)));
        let mut open = open.filter(|(_, pack)| pack.policy.id == policy);
        let own = open.clone().find(|(other, _)| *other == lane);
        own.or_else(|| open.next().filter(|_| self.open.len() >= MAX_OPEN_PACKS))
            .map(|(_, pack)| pack.clone())
    }

    pub fn pack(&self, id: PackId) -> Option<Arc<Pack>> {
        self.packs.get(&id).map(|buffered| buffered.pack.clone())
    }

    pub fn lengths(&self) -> BTreeMap<PackId, u64> {
        self.packs.iter().map(|(id, buffered)| (*id, buffered.pack.length() as u64)).collect()
    }

    /// Oldest first.
    pub fn sealed(&self) -> Vec<Arc<Pack>> {
        let is_sealed = |id: PackId| self.open.iter().all(|(_, open)| *open != id);
        self.packs
            .values()
            .filter(|buffered| is_sealed(buffered.pack.id))
            .map(|buffered| buffered.pack.clone())
            .collect()
    }

    pub fn seal_all(&mut self) {
        self.open.clear();
    }
}

impl Filesystem {
    /// Adds bytes to a lane's pack, if the transaction that refers to them succeeds.
    pub(super) fn append<T>(
        &self,
        lane: Lane,
        policy: PolicyId,
        bytes: &[u8],
        mut refer: impl FnMut(&mut dyn Transaction, Origin) -> Result<T, FsError>,
    ) -> Result<T, FsError> {
        let mut buffer = self.buffer.lock();
        let known = buffer.open_pack(lane, policy);
        let (id, outcome) = self.change(|transaction| {
            let origin = match &known {
                Some(pack) => Origin { pack: pack.id, offset: pack.length() as u64 },
                None => Origin { pack: new_pack(transaction, policy)?, offset: 0 },
            };
            Ok((origin.pack, refer(transaction, origin)?))
        })?;
        let pack =
            buffer.packs.entry(id).or_insert_with(|| Buffered::new(id, policy, &self.objects)).pack.clone();
        if known.is_none() {
            // A new object takes inodes on the devices, of which credit in bytes says nothing.
            self.admission.withdraw_credit();
        }
        let filled_segment = pack.append(bytes);
        buffer.bytes += bytes.len();
        buffer.open.retain(|(_, open)| *open != id);
        if pack.length() < self.limits.pack_bytes(&pack.policy) {
            buffer.open.push((lane, id));
        }
        drop(buffer);
        if filled_segment {
            pack.stream(&self.objects, &self.cipher);
        }
        Ok(outcome)
    }

    /// Appends a copy of stored bytes, and points at it with the first of `ways` that does not say `Apart`.
    /// If what was copied has changed meanwhile, nothing does. It has taken effect after the next `flush`.
    pub(super) fn append_copy(&self, policy: PolicyId, bytes: &[u8], ways: Vec<Way>) -> Result<(), FsError> {
        if self.is_shared() {
            return self.draft_copy(policy, bytes, ways);
        }
        take_first_way(&ways, |way| self.append(Lane::Compaction, policy, bytes, way))
    }

    /// Makes sure that each open pack will survive the next cut: its new bytes are put into the
    /// metadata, or if there are many it is sealed.
    pub(super) fn stage_open_packs(&self, buffer: &mut WriteBuffer) {
        buffer.open.retain(|(_, id)| {
            let Some(buffered) = buffer.packs.get_mut(id) else { return false };
            let unstaged = buffered.staged_length..buffered.pack.length();
            if unstaged.is_empty() {
                return true;
            }
            if unstaged.len() > self.limits.staged_bytes {
                return false;
            }
            // Sealed by itself, as a checkpoint may take it into the index.
            let mut bytes = Vec::new();
            self.cipher.encrypt(Purpose::Staged, &[], &mut bytes, |bytes| {
                buffered.pack.read(unstaged.clone(), bytes).expect("a pack never shrinks")
            });
            let (offset, bytes) = (unstaged.start as u64, bytes.into());
            let staged = self.meta.transact(&mut |transaction| {
                schema::staged().put(transaction, &(*id, offset), &bytes);
                true
            });
            if staged.is_err() {
                return false;
            }
            buffered.staged_offsets.push(offset);
            buffered.staged_length = unstaged.end;
            true
        });
    }

    /// Stores a sealed pack, or waits for whoever is storing it. Returns the rows that record it.
    pub(super) fn store(&self, pack: &Pack) -> Result<Changes, FsError> {
        let mut upload = pack.upload.lock();
        if let Upload::Stored(record) = &*upload {
            return Ok(record.clone());
        }
        let stored = pack.store(&mut upload, &self.objects, &self.cipher)?;

        let mut buffer = self.buffer.lock();
        let mut record = stored.rows_for(pack.id);
        for offset in buffer.packs.remove(&pack.id).into_iter().flat_map(|buffered| buffered.staged_offsets) {
            schema::staged().set_in(&mut record, &(pack.id, offset), None);
        }
        buffer.bytes -= pack.length();
        self.meta.transact(&mut |transaction| {
            record.apply_to(transaction);
            true
        })?;
        *upload = Upload::Stored(record.clone());
        drop(buffer);
        // Another program may be filling the disks, and writers must learn of that before the reserve is gone.
        self.objects.devices.poll();
        Ok(record)
    }

    /// Gives up each unstored pack whose bytes have all been deleted, so that a commit needs no room for it.
    /// The caller holds the committer and cuts next, so no batch that needs such a pack is journaled alone.
    pub(super) fn discard_dead_packs(&self) -> Result<(), FsError> {
        let mut buffer = self.buffer.lock();
        buffer.seal_all();
        let sealed = buffer.sealed();
        drop(buffer);
        let mut begun = BTreeSet::new();
        for pack in sealed {
            let (mut upload, mut buffer) = (pack.upload.lock(), self.buffer.lock());
            let Some(Buffered { staged_offsets, .. }) = buffer.packs.get(&pack.id) else { continue };
            let is_dead = self.meta.change(|transaction| {
                if schema::usage().get(transaction, &pack.id)?.is_none_or(|usage| usage.live_bytes > 0) {
                    return Ok(false);
                }
                staged_offsets
                    .iter()
                    .for_each(|offset| schema::staged().delete(transaction, &(pack.id, *offset)));
                forget_pack(transaction, pack.id).map(|()| true)
            })?;
            if is_dead {
                buffer.packs.remove(&pack.id);
                buffer.bytes -= pack.length();
                if let Upload::Streaming(put) =
                    std::mem::replace(&mut *upload, Upload::Stored(Changes::default()))
                {
                    begun.insert(put.0.id());
                }
            }
        }
        if !begun.is_empty() {
            // Only a listing finds the archives of a put that was never finished.
            self.objects.devices.rescan();
            self.objects.remove_objects(&begun);
        }
        Ok(())
    }

    /// Stores packs until the buffer is within its limit.
    pub(super) fn drain_buffer(&self) -> Result<(), FsError> {
        loop {
            let mut buffer = self.buffer.lock();
            if buffer.bytes < self.limits.buffer_bytes {
                return Ok(());
            }
            let Some(oldest) = buffer.sealed().into_iter().next() else {
                let length =
                    |(_, id): &(Lane, PackId)| buffer.packs.get(id).map(|buffered| buffered.pack.length());
                let largest = buffer.open.iter().copied().max_by_key(length);
                buffer.open.retain(|open| Some(*open) != largest);
                continue;
            };
            drop(buffer);
            self.store(&oldest)?;
        }
    }
}

pub fn new_pack(transaction: &mut dyn Transaction, policy: PolicyId) -> Result<PackId, FsError> {
    let counters = Counters::load(transaction)?;
    schema::counters().put(transaction, &(), &Counters { next_pack: counters.next_pack + 1, ..counters });
    schema::usage().put(transaction, &counters.next_pack, &Usage { policy, live_bytes: 0 });
    Ok(counters.next_pack)
}
