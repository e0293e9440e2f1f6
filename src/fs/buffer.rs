//! The write buffer: every pack that is not yet stored.
//!
//! Bytes enter a pack under the same lock as the transaction that refers to them. So a commit that
//! holds this lock sees every byte that its transactions need.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::pack::{Pack, Upload};
use super::schema::{self, Counters, Origin, PackId};
use super::{Filesystem, FsError};
use crate::meta::{Changes, Transaction, View};
use crate::object::ObjectStore;

const MOST_OPEN_PACKS: usize = 6;
const LARGEST_PACK_BYTES: u64 = 64 << 20;
const LARGEST_STAGED_BYTES: u64 = 2 << 20;

/// Sizes that shrink on small devices, so that they always fit the reserve.
pub struct Limits {
    pub pack_bytes: usize,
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
        let data_fragments = objects.topology().default_policy.layout.scheme.data() as u64;
        let pack_bytes = (reserve * data_fragments / 4).clamp(16 << 10, LARGEST_PACK_BYTES) as usize;
        Self {
            pack_bytes,
            staged_bytes: (reserve / 32).min(LARGEST_STAGED_BYTES) as usize,
            buffer_bytes: 2 * pack_bytes,
        }
    }
}

impl Buffered {
    fn new(id: PackId, objects: &ObjectStore) -> Self {
        let pack = Arc::new(Pack::new(id, &objects.topology().default_policy));
        Self { pack, staged_offsets: Vec::new(), staged_length: 0 }
    }
}

impl WriteBuffer {
    /// Loads the packs that were only in the journal, as sealed ones.
    pub fn recover(view: &dyn View, objects: &ObjectStore) -> Result<Self, FsError> {
        let mut buffer = Self::default();
        for ((id, offset), bytes) in schema::staged().all(view)? {
            let buffered = buffer.packs.entry(id).or_insert_with(|| Buffered::new(id, objects));
            if offset != buffered.staged_length as u64 {
                return Err(FsError::Inconsistent("a staged pack has a gap"));
            }
            buffered.pack.append(&bytes);
            buffered.staged_offsets.push(offset);
            buffered.staged_length += bytes.len();
            buffer.bytes += bytes.len();
        }
        Ok(buffer)
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn pack(&self, id: PackId) -> Option<Arc<Pack>> {
        self.packs.get(&id).map(|buffered| buffered.pack.clone())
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
        bytes: &[u8],
        mut refer: impl FnMut(&mut dyn Transaction, Origin) -> Result<T, FsError>,
    ) -> Result<T, FsError> {
        let mut buffer = self.buffer.lock();
        // With every lane taken, a writer shares the least recently used pack rather than end it early.
        let open = buffer
            .open
            .iter()
            .position(|(open, _)| *open == lane)
            .or((buffer.open.len() >= MOST_OPEN_PACKS).then_some(0));
        let known = open.and_then(|position| buffer.pack(buffer.open[position].1));
        let (id, outcome) = self.meta.change(|transaction| {
            let origin = match &known {
                Some(pack) => Origin { pack: pack.id, offset: pack.length() as u64 },
                None => Origin { pack: new_pack(transaction)?, offset: 0 },
            };
            Ok::<_, FsError>((origin.pack, refer(transaction, origin)?))
        })?;
        let pack = buffer.packs.entry(id).or_insert_with(|| Buffered::new(id, &self.objects)).pack.clone();
        if known.is_none() {
            // A new object takes inodes on the devices, of which credit in bytes says nothing.
            self.admission.withdraw_credit();
        }
        let filled_segment = pack.append(bytes);
        buffer.bytes += bytes.len();
        buffer.open.retain(|(_, open)| *open != id);
        if pack.length() < self.limits.pack_bytes {
            buffer.open.push((lane, id));
        }
        drop(buffer);
        if filled_segment {
            pack.stream(&self.objects);
        }
        Ok(outcome)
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
            let mut bytes = Vec::new();
            if unstaged.len() > self.limits.staged_bytes
                || buffered.pack.read(unstaged.clone(), &mut bytes).is_none()
            {
                return false;
            }
            let (offset, bytes) = (unstaged.start as u64, bytes.into());
            self.meta.transact(&mut |transaction| {
                schema::staged().put(transaction, &(*id, offset), &bytes);
                true
            });
            buffered.staged_offsets.push(offset);
            buffered.staged_length = unstaged.end;
            true
        });
    }

    /// Stores a sealed pack, or waits for whoever is storing it. Returns the rows that record it.
    pub(super) fn store(&self, pack: &Pack) -> Result<Changes, FsError> {
        let mut upload = pack.upload.lock();
        let started = match std::mem::replace(&mut *upload, Upload::Waiting) {
            Upload::Waiting => None,
            Upload::Streaming(put) => Some(*put),
            Upload::Stored(record) => {
                *upload = Upload::Stored(record.clone());
                return Ok(record);
            }
        };
        let stored = self.objects.put(pack.policy, &pack.segments(), started)?;

        let mut buffer = self.buffer.lock();
        let mut record = Changes::default();
        schema::objects().set_in(&mut record, &pack.id, Some(&stored.info));
        for offset in buffer.packs.remove(&pack.id).into_iter().flat_map(|buffered| buffered.staged_offsets) {
            schema::staged().set_in(&mut record, &(pack.id, offset), None);
        }
        buffer.bytes -= pack.length();
        self.meta.transact(&mut |transaction| {
            for (key, value) in record.iter() {
                match value {
                    Some(value) => transaction.put(key.into(), value.to_vec()),
                    None => transaction.delete(key.into()),
                }
            }
            true
        });
        *upload = Upload::Stored(record.clone());
        Ok(record)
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

fn new_pack(transaction: &mut dyn Transaction) -> Result<PackId, FsError> {
    let counters = Counters::load(transaction)?;
    schema::counters().put(transaction, &(), &Counters { next_pack: counters.next_pack + 1, ..counters });
    schema::live_bytes().put(transaction, &counters.next_pack, &0);
    Ok(counters.next_pack)
}
