//! Carries a few bytes in the transaction that refers to them, and stores them later together with others.
//!
//! They go into a *staged* pack, whose bytes are rows. Only a mount whose shard lists the pack as open adds to it. Any
//! mount may close it and store it, under the same number, so no extent or slice changes then.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use twox_hash::XxHash3_64;

use crate::cipher::{Cipher, Purpose};
use crate::fs::FsError;
use crate::fs::data::pack::{Pack, Upload};
use crate::fs::data::staged::DAMAGED;
use crate::fs::data::{Base, Limits};
use crate::fs::namespace::schema::{self, OpenPack, Origin, PackId, Shard, Staged};
use crate::fs::namespace::table::MAX_NUMBER;
use crate::fs::namespace::{Namespace, PackRecord, Transaction, shards};
use crate::ids::PolicyId;
use crate::locks::{Mutex, rank};
use crate::meta::View;
use crate::object::ObjectStore;

/// A larger pack is not staged, as the devices take it as quickly as the database does.
const MAX_BYTES_AT_ONCE: usize = 128 << 10;
const OPEN_FOR: Duration = Duration::from_secs(5);
const ROWS_AT_ONCE: usize = 256;

pub struct Stager {
    objects: Arc<ObjectStore>,
    namespace: Arc<Namespace>,
    cipher: Cipher,
    limits: Limits,
    is_writable: bool,
    /// The packs that this mount has added to, and has not seen stored.
    own: Mutex<BTreeMap<PackId, Unstored>>,
    storing: Mutex<(), rank::Wave>,
}

struct Unstored {
    policy: PolicyId,
    bytes: u64,
    /// When to store the pack, or to try again.
    due: Duration,
    /// The rows that this mount has staged, by offset, which spare reading the pack back. A row whose commit was in
    /// doubt is missing.
    rows: BTreeMap<u64, Staged>,
}

impl Stager {
    pub fn new(base: &Base) -> Self {
        Self {
            objects: base.objects.clone(),
            namespace: base.namespace.clone(),
            cipher: base.cipher.clone(),
            limits: base.limits,
            is_writable: base.is_writable,
            own: Mutex::default(),
            storing: Mutex::default(),
        }
    }

    /// What is staged may end up in a checkpoint, so it is bounded as the bytes in a journal are.
    pub fn has_room_for(&self, bytes: usize) -> bool {
        let staged: u64 = self.own.lock().values().map(|pack| pack.bytes).sum();
        self.namespace.has_shard()
            && bytes <= MAX_BYTES_AT_ONCE.min(self.limits.staged_bytes)
            && staged as usize + bytes <= self.limits.diverted_bytes
    }

    /// What this mount's staged packs will take on the devices.
    pub fn raw_bytes(&self) -> u64 {
        let topology = self.objects.topology();
        self.own
            .lock()
            .values()
            .map(|pack| topology.policy_or_strongest(pack.policy).layout.raw_bytes(pack.bytes))
            .sum()
    }

    /// Encodes all of a pending pack as one staged row.
    pub fn encode(&self, source: &Pack) -> Staged {
        let mut bytes = Vec::new();
        let fill = |bytes: &mut Vec<u8>| {
            source.read(0..source.length(), bytes).expect("a pending pack has its bytes")
        };
        self.cipher.encrypt(Purpose::Staged, &[], &mut bytes, fill);
        Staged { checksum: Some(XxHash3_64::oneshot(&bytes)), bytes: bytes.into() }
    }

    /// Adds a row of `length` plain bytes to this mount's open pack. `note_staged` must follow the commit.
    pub fn stage(
        &self,
        transaction: &mut Transaction,
        policy: PolicyId,
        (row, length): (&Staged, u64),
    ) -> Result<Origin, FsError> {
        let has_policy = |open: &OpenPack| open.policy == u64::from(policy.0);
        let open = shards::edit_own(transaction, |_, shard| {
            Ok(shard.open_packs.extract_if(.., |open| has_policy(open)).last())
        })?;
        let open =
            match open.flatten().filter(|open| open.length + length <= self.limits.diverted_bytes as u64 / 4)
            {
                Some(open) => open,
                None => OpenPack { policy: policy.0.into(), pack: transaction.add_pack(policy)?, length: 0 },
            };
        shards::edit_own(transaction, |_, shard| {
            shard.open_packs.push(OpenPack { length: open.length + length, ..open });
            Ok(())
        })?;
        schema::staged_in(open.pack).put(transaction, &open.length, row);
        Ok(Origin { pack: open.pack, offset: open.length })
    }

    pub fn note_staged(&self, policy: PolicyId, origin: Origin, (row, length): (Staged, u64)) {
        let (now, own) = (self.namespace.clock().elapsed(), &mut *self.own.lock());
        if origin.offset == 0 {
            own.values_mut().filter(|closed| closed.policy == policy).for_each(|closed| closed.due = now);
        }
        let new = Unstored { policy, bytes: 0, due: now + OPEN_FOR, rows: BTreeMap::new() };
        let unstored = own.entry(origin.pack).or_insert(new);
        unstored.bytes += length;
        unstored.rows.insert(origin.offset, row);
    }

    /// The length of each staged pack.
    pub fn lengths(&self, view: &dyn View) -> Result<BTreeMap<PackId, u64>, FsError> {
        let length = |pack| {
            let last = schema::staged_in(pack).last_up_to(view, MAX_NUMBER)?;
            Ok((
                pack,
                last.map_or(0, |(offset, row)| offset + self.cipher.plain_length(row.bytes.len()) as u64),
            ))
        };
        schema::staged_packs(view)?.into_iter().map(length).collect()
    }

    pub fn store_what_is_due(&self) -> Result<(), FsError> {
        let (now, mut due) = (self.namespace.clock().elapsed(), Vec::new());
        for (pack, unstored) in self.own.lock().iter_mut().filter(|(_, unstored)| unstored.due <= now) {
            unstored.due = now + OPEN_FOR;
            due.push(*pack);
        }
        due.into_iter().map(|pack| self.store(pack)).fold(Ok(()), Result::and)
    }

    /// Stores the staged packs of every mount, including mounts that have gone. A failure is only logged: the pack
    /// is durable as it is, and must not hold up the commands that would help.
    pub fn store_all(&self, closes_others: bool) {
        let list = |view: &dyn View| {
            let (mut packs, open) = (schema::staged_packs(view)?, open_packs(view)?);
            packs.retain(|pack| {
                closes_others || !open.contains_key(pack) || self.own.lock().contains_key(pack)
            });
            Ok::<_, FsError>(packs)
        };
        if self.is_writable && self.namespace.has_shard() {
            let outcome = self
                .namespace
                .view(list)
                .and_then(|packs| packs.into_iter().map(|pack| self.store(pack)).fold(Ok(()), Result::and));
            outcome
                .unwrap_or_else(|error| log::warn!("some small files stay in the database for now: {error}"));
        }
    }

    fn store(&self, id: PackId) -> Result<(), FsError> {
        let _one_at_a_time = self.storing.lock();
        self.close(id)?;
        if let Some((pack, offsets)) = self.load(id)? {
            let object = (pack.length() > 0)
                .then(|| pack.store(&mut Upload::Waiting, &self.objects, &self.cipher))
                .transpose()?;
            self.namespace.change(|transaction| {
                if !is_staged(transaction, id)? {
                    return Ok(());
                }
                offsets.iter().for_each(|offset| schema::staged_in(id).delete(transaction, offset));
                let Some(object) = &object else { return transaction.remove_pack(id) };
                let mut record = PackRecord::default();
                object.add_to(&mut record, id);
                transaction.record_pack(&record);
                Ok(())
            })?;
        }
        self.own.lock().remove(&id);
        Ok(())
    }

    /// Reads a closed pack, and the offsets of its rows. A pack without live bytes can gain none, so it is returned
    /// empty. `None` if another mount has stored it.
    fn load(&self, id: PackId) -> Result<Option<(Pack, Vec<u64>)>, FsError> {
        let mut kept =
            self.own.lock().get_mut(&id).map(|own| std::mem::take(&mut own.rows)).unwrap_or_default();
        self.namespace.view(|view| {
            let Some(usage) = schema::usage().get(view, &id)? else { return Ok(None) };
            if schema::objects().get(view, &id)?.is_some() {
                return Ok(None);
            }
            let pack = Pack::new(id, self.objects.topology().policy_or_strongest(usage.policy));
            let (mut offsets, mut page, mut is_last) = (Vec::new(), self.first_rows(&mut kept), false);
            loop {
                for (offset, row) in page {
                    offsets.push(offset);
                    if usage.live_bytes > 0 {
                        let bytes = row.for_storing(view, &self.cipher, Origin { pack: id, offset })?;
                        pack.append(&bytes.filter(|_| offset == pack.length() as u64).ok_or(DAMAGED)?);
                    }
                }
                if is_last {
                    return Ok((!offsets.is_empty()).then_some((pack, offsets)));
                }
                page = schema::staged_in(id).page(
                    view,
                    &offsets.last().map_or(0, |last| last + 1),
                    ROWS_AT_ONCE,
                )?;
                is_last = page.len() < ROWS_AT_ONCE;
            }
        })
    }

    /// Empties `kept`, and returns its rows up to the first gap.
    fn first_rows(&self, kept: &mut BTreeMap<u64, Staged>) -> Vec<(u64, Staged)> {
        let mut end = 0;
        let is_next = |(offset, row): &(u64, Staged)| {
            *offset == std::mem::replace(&mut end, offset + self.cipher.plain_length(row.bytes.len()) as u64)
        };
        std::mem::take(kept).into_iter().take_while(is_next).collect()
    }

    /// Takes a pack out of the shard that has it open. The transaction reads only that shard, as the others change
    /// all the time.
    fn close(&self, pack: PackId) -> Result<(), FsError> {
        let Some(epoch) = self.namespace.view(open_packs)?.remove(&pack) else { return Ok(()) };
        self.namespace.change(|transaction| {
            let Some(mut shard) = schema::shards().get(transaction, &epoch)? else { return Ok(()) };
            shard.open_packs.retain(|open| open.pack != pack);
            schema::shards().put(transaction, &epoch, &shard);
            Ok(())
        })
    }
}

fn is_staged(view: &dyn View, pack: PackId) -> Result<bool, FsError> {
    Ok(schema::usage().get(view, &pack)?.is_some() && schema::objects().get(view, &pack)?.is_none())
}

/// The staged packs that are open, each with the epoch of its mount.
fn open_packs(view: &dyn View) -> Result<BTreeMap<PackId, u64>, FsError> {
    let of_shard =
        |(epoch, shard): (u64, Shard)| shard.open_packs.into_iter().map(move |open| (open.pack, epoch));
    Ok(schema::shards().all(view)?.into_iter().flat_map(of_shard).collect())
}
