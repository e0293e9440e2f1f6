//! The write buffer: every pack that rows point into and that is not yet stored.
//!
//! Bytes enter a pack under `lanes`, before the transaction that refers to them is visible. So a commit
//! that holds `lanes` sees every byte that its transactions need, and a reader finds them without that lock.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::cover::Cover;
use super::opener::Opener;
use super::packs::{Circumstances, Lane, Open, Packs};
use super::recovery::recover;
use super::timings::Timings;
use super::treatment::{Occasion, Treatment, Triage};
use crate::cipher::Cipher;
use crate::fs::FsError;
use crate::fs::data::pack::{Pack, Prefix, Unrecorded};
use crate::fs::data::write_path::Backlog;
use crate::fs::data::{Base, Credit, Landing, Limits};
use crate::fs::namespace::schema::{self, Origin, PackId};
use crate::fs::namespace::{InodeId, Namespace, PackRecord, Transaction};
use crate::ids::PolicyId;
use crate::locks::{Mutex, RwLock, rank};
use crate::object::{ObjectStore, Policy};

/// Which closed packs a commit stores even if their devices are slow. It may stage the others.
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

/// An open pack that a commit makes durable in its unfinished object.
#[derive(Clone)]
pub struct Growth {
    pub pack: Arc<Pack>,
    /// How many of the pack's bytes are in its prefix or staged already.
    pub covered: usize,
    /// The pack's length at the cut.
    pub length: usize,
}

#[derive(Default)]
pub struct Cut {
    /// The rows' version at the cut.
    pub version: u64,
    /// The packs that must be stored before the cut is journaled.
    pub to_store: Vec<Arc<Pack>>,
    pub to_grow: Vec<Growth>,
    /// How much file data has just been put into the cut.
    pub staged_bytes: usize,
}

pub struct WriteBuffer {
    objects: Arc<ObjectStore>,
    namespace: Arc<Namespace>,
    cipher: Cipher,
    limits: Limits,
    credit: Arc<Credit>,
    landing: Arc<Landing>,
    opener: Opener,
    triage: Triage,
    /// The cover of each pack. The lock is held over transactions, so only writers take it. `packs` changes only
    /// under it.
    lanes: Mutex<Covers, rank::Lanes>,
    packs: RwLock<Packs, rank::BufferedPacks>,
    /// The sum of the packs' lengths.
    bytes: AtomicUsize,
    pub timings: Timings,
}

type Covers = BTreeMap<PackId, Cover>;

/// The packs, and adding to them.
impl WriteBuffer {
    /// Starts with the packs that a crash has left unstored, all of them closed.
    pub fn open(base: &Base) -> Result<Self, FsError> {
        let (mut packs, mut covers) = (Packs::default(), Covers::new());
        for (id, (pack, cover)) in recover(base)? {
            packs.all.insert(id, pack);
            covers.insert(id, cover);
        }
        Ok(Self {
            objects: base.objects.clone(),
            namespace: base.namespace.clone(),
            cipher: base.cipher.clone(),
            limits: base.limits,
            credit: base.credit.clone(),
            landing: base.landing.clone(),
            opener: Opener::new(base),
            triage: Triage::new(base),
            bytes: AtomicUsize::new(covers.values().map(Cover::length).sum()),
            lanes: Mutex::new(covers),
            packs: RwLock::new(packs),
            timings: Timings::default(),
        })
    }

    pub fn pack(&self, id: PackId) -> Option<Arc<Pack>> {
        self.packs.read().all.get(&id).cloned()
    }

    pub fn bytes(&self) -> usize {
        self.bytes.load(Ordering::Relaxed)
    }

    /// Oldest first.
    pub fn closed(&self) -> Vec<Arc<Pack>> {
        self.packs.read().closed().cloned().collect()
    }

    pub fn is_open(&self, id: PackId) -> bool {
        self.packs.read().open.iter().any(|open| open.pack.id == id)
    }

    pub fn may_grow(&self, policy: &Policy) -> bool {
        self.triage.may_grow(policy)
    }

    pub fn backlog(&self) -> Backlog {
        let packs = self.packs.read();
        let of_compaction = packs.open.iter().filter(|open| open.lane.is_for_copies()).count();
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

    /// Adds bytes to a lane's pack, if the transaction that refers to them succeeds. Also returns the pack if a
    /// segment of it has become full. `written` is a file, and where in it the bytes end.
    pub fn append<T>(
        &self,
        (lane, written): (Lane, Option<(InodeId, u64)>),
        policy: PolicyId,
        bytes: &[u8],
        mut refer: impl FnMut(&mut Transaction, Origin) -> Result<T, FsError>,
    ) -> Result<(T, Option<Arc<Pack>>), FsError> {
        let _lanes = self.lanes.lock();
        // A snapshot may have brought back a file whose policy has been removed.
        let policy = self.objects.topology().policy_or_strongest(policy).id;
        let known = self.packs.read().open_for(lane, policy);
        let inbound_bytes = || self.packs.read().bytes_bound_for_tier();
        let mut new = known.is_none().then(|| self.opener.open(lane, policy, inbound_bytes()));
        let tier = known.as_deref().or(new.as_ref()).filter(|pack| pack.is_bound_for_tier());
        let tier = tier.and_then(|_| self.objects.topology().tier);
        let small_file = written.zip(tier).filter(|((_, end), tier)| *end <= tier.small_bytes);
        let (file, mut filled_a_segment) = (written.map(|(file, _)| file), None);
        let (_, outcome) = self.namespace.change_then(
            |transaction| {
                let origin = match &known {
                    Some(pack) => Origin { pack: pack.id, offset: pack.length() as u64 },
                    None => Origin { pack: transaction.add_pack(policy)?, offset: 0 },
                };
                if let Some(((file, _), _)) = small_file {
                    schema::small_files(origin.pack).put(transaction, &file.0, &());
                }
                Ok((origin, refer(transaction, origin)?))
            },
            |(origin, _)| {
                let pack = new.take().map(|new| self.number(new, origin.pack)).or(known.clone());
                let pack = pack.expect("a pack is either open or new");
                debug_assert_eq!(origin.offset, pack.length() as u64, "the rows point at other bytes");
                filled_a_segment = pack.append(bytes).then(|| pack.clone());
                self.bytes.fetch_add(bytes.len(), Ordering::Relaxed);
                let (has_room, now) = (pack.has_room(), self.namespace.clock().elapsed());
                self.packs
                    .write()
                    .note_append(Open { lane, pack, file, last_append: now, grown_with: None }, has_room);
            },
        )?;
        Ok((outcome, filled_a_segment))
    }

    fn number(&self, mut pack: Pack, id: PackId) -> Arc<Pack> {
        // A new object takes inodes on the devices, which the credit does not count.
        self.credit.withdraw();
        pack.id = id;
        Arc::new(pack)
    }
}

/// Closing.
impl WriteBuffer {
    /// Closes the packs that `ends` chooses, and returns the newest pack.
    fn close_if(&self, ends: impl Fn(&Open) -> bool) -> Option<PackId> {
        let _lanes = self.lanes.lock();
        let mut packs = self.packs.write();
        packs.open.retain(|open| !ends(open));
        packs.all.keys().next_back().copied()
    }

    pub fn close(&self, id: PackId) {
        self.close_if(|open| open.pack.id == id);
    }

    /// Closes every open pack, and returns the newest pack.
    pub fn close_all(&self) -> Option<PackId> {
        self.close_if(|_| true)
    }

    /// Like `close_all`, but leaves open the packs that users' streams are growing.
    pub fn close_all_but_streams(&self) -> Option<PackId> {
        self.close_if(|open| open.grown_with.is_none() || open.lane.is_for_copies())
    }

    /// Closes a pack that has a prefix once its stream ends or the devices change, as no repair or audit looks
    /// after a prefix.
    pub fn close_stale_prefixes(&self) {
        let open = self.packs.read().open.clone();
        open.iter().filter(|open| self.triage.is_stale(open)).for_each(|open| self.close(open.pack.id));
    }

    pub fn close_largest_if_full(&self) {
        let _lanes = self.lanes.lock();
        let mut packs = self.packs.write();
        let largest =
            packs.open.iter().map(|open| &open.pack).max_by_key(|pack| pack.length()).map(|pack| pack.id);
        if self.bytes() >= self.limits.max_buffer_bytes && packs.closed().next().is_none() {
            packs.open.retain(|open| Some(open.pack.id) != largest);
        }
    }
}

/// The rows that hold packs.
impl WriteBuffer {
    /// Runs `cut` at an instant at which each pack is either held by rows in full, or among those to store or
    /// to grow. A closed pack on slow devices is staged too, unless it must be stored.
    pub fn stage_and_cut(&self, occasion: Occasion, must_store: MustStore, cut: impl FnOnce() -> u64) -> Cut {
        let (mut covers, mut made) = (self.lanes.lock(), Cut::default());
        let open = self.packs.read().open.clone();
        for open in open {
            let (pack, cover) = (&open.pack, covers.entry(open.pack.id).or_default());
            let (covered, length) = (cover.length(), pack.length());
            let is_slow = matches!(must_store, MustStore::All)
                || self.timings.favour_journal(&pack.policy, length - covered);
            match self.triage.treat(&open, cover, occasion, is_slow) {
                Treatment::Grow => made.to_grow.push(Growth { pack: pack.clone(), covered, length }),
                Treatment::Stage if self.stage(pack, cover).is_ok() => made.staged_bytes += length - covered,
                Treatment::Stage | Treatment::Close => {
                    self.packs.write().open.retain(|other| other.pack.id != pack.id)
                }
            }
        }
        let mut room = self.limits.diverted_bytes;
        for pack in self.closed() {
            let (cover, length) = (covers.entry(pack.id).or_default(), pack.length());
            let unstaged = length - cover.length();
            // Earlier fsyncs may have staged most of a long pack. Staging the rest then costs no more than for an
            // open pack.
            let fits = length <= room || cover.length() > 0 && unstaged <= self.limits.staged_bytes;
            if fits
                && !must_store.includes(pack.id)
                && self.timings.favour_journal(&pack.policy, unstaged)
                && self.stage(&pack, cover).is_ok()
            {
                (room, made.staged_bytes) = (room.saturating_sub(length), made.staged_bytes + unstaged);
            } else {
                made.to_store.push(pack);
            }
        }
        if cfg!(debug_assertions) {
            self.assert_all_is_covered(&covers, &made);
        }
        Cut { version: cut(), ..made }
    }

    fn assert_all_is_covered(&self, covers: &Covers, cut: &Cut) {
        let packs = self.packs.read();
        let to_come = || cut.to_store.iter().chain(cut.to_grow.iter().map(|growth| &growth.pack));
        for pack in packs.all.values().filter(|pack| to_come().all(|other| other.id != pack.id)) {
            let covered = covers.get(&pack.id).map(Cover::length);
            assert_eq!(covered, Some(pack.length()), "a cut would refer to bytes that are only in memory");
        }
        let bytes: usize = packs.all.values().map(|pack| pack.length()).sum();
        assert_eq!(bytes, self.bytes(), "the write buffer has lost count of its bytes");
    }

    fn stage(&self, pack: &Pack, cover: &mut Cover) -> Result<PackRecord, FsError> {
        self.extend_cover(pack, cover, None, pack.length())
    }

    /// Extends the pack's cover up to `end`: with `prefix` as far as that goes, and with staged bytes from there.
    fn extend_cover(
        &self,
        pack: &Pack,
        cover: &mut Cover,
        prefix: Option<&Prefix>,
        end: usize,
    ) -> Result<PackRecord, FsError> {
        let mut record = PackRecord::default();
        if prefix.is_none() && cover.length() >= end {
            return Ok(record);
        }
        let mut extended = cover.clone();
        prefix.inspect(|prefix| extended.lengthen(&mut record, pack, prefix));
        extended.stage(&mut record, pack, end, self.limits.staged_bytes, &self.cipher);
        self.apply(&record)?;
        *cover = extended;
        Ok(record)
    }

    fn apply(&self, record: &PackRecord) -> Result<(), FsError> {
        self.namespace.change(|transaction| {
            transaction.record_pack(record);
            Ok(())
        })
    }

    /// Returns the rows that hold what a cut needs of a growing pack.
    pub fn record_growth(
        &self,
        Growth { pack, length, .. }: &Growth,
        prefix: Option<&Prefix>,
        before_sync: Circumstances,
    ) -> Result<PackRecord, FsError> {
        let mut covers = self.lanes.lock();
        let record = self.extend_cover(pack, covers.entry(pack.id).or_default(), prefix, *length)?;
        let mut packs = self.packs.write();
        for open in packs.open.iter_mut().filter(|open| open.pack.id == pack.id && prefix.is_some()) {
            open.grown_with.get_or_insert(before_sync);
        }
        Ok(record)
    }

    /// Enters a pack's object in the catalog, and returns the rows that record it.
    pub fn record_stored(&self, pack: &Pack, object: &Unrecorded) -> Result<PackRecord, FsError> {
        let mut covers = self.lanes.lock();
        let mut record = covers.entry(pack.id).or_default().removal(pack);
        object.add_to(&mut record, pack.id);
        // The catalog gets the pack before the buffer loses it, so that a reader finds it in one of them.
        self.apply(&record)?;
        if pack.is_bound_for_tier() {
            self.landing.note_stored(pack.backing, &object.row);
        }
        self.remove(pack, &mut covers);
        Ok(record)
    }

    /// Gives up a closed pack if all its bytes have been deleted. Returns whether it has.
    pub fn discard_if_dead(&self, pack: &Pack) -> Result<bool, FsError> {
        let mut covers = self.lanes.lock();
        let removal = covers.get(&pack.id).map(|cover| cover.removal(pack)).unwrap_or_default();
        let is_dead = self.pack(pack.id).is_some()
            && self.namespace.change(|transaction| {
                if schema::usage().get(transaction, &pack.id)?.is_none_or(|usage| usage.live_bytes > 0) {
                    return Ok(false);
                }
                transaction.record_pack(&removal);
                transaction.remove_pack(pack.id).map(|()| true)
            })?;
        if is_dead {
            self.remove(pack, &mut covers);
        }
        Ok(is_dead)
    }

    fn remove(&self, pack: &Pack, covers: &mut Covers) {
        covers.remove(&pack.id);
        self.packs.write().all.remove(&pack.id);
        self.bytes.fetch_sub(pack.length(), Ordering::Relaxed);
    }
}
