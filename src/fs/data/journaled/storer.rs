//! Takes the write buffer's packs to the devices in *waves*: long runs of writes, and then one round of syncs.
//!
//! A hard disk that is written to while it syncs seeks back and forth for each step of the sync, and loses half its
//! speed. So a policy has one wave at a time, and sends nothing while that wave syncs. The slower the devices are,
//! the more packs a wave finds waiting.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use super::buffer::{Growth, WriteBuffer};
use super::packs::Circumstances;
use crate::cipher::Cipher;
use crate::fs::FsError;
use crate::fs::data::pack::{Course, Pack, Reach, Upload};
use crate::fs::data::{Base, Limits};
use crate::ids::PolicyId;
use crate::locks::{Mutex, RwLock, rank};
use crate::meta::Changes;
use crate::object::{Compression, ObjectStore, sync_together};

/// Beyond the usual buffer, writers may be ahead by as much as the devices store in this time.
const MAX_LEAD: Duration = Duration::from_millis(900);
/// A hard disk takes longer than this over the syncs of a wave.
const QUICK_SYNC: Duration = Duration::from_millis(30);
/// How often a writer that waits for another thread's wave looks whether there is room.
const RECHECK_INTERVAL: Duration = Duration::from_millis(2);

pub struct Storer {
    objects: Arc<ObjectStore>,
    cipher: Cipher,
    limits: Limits,
    buffer: Arc<WriteBuffer>,
    turns: Mutex<BTreeMap<PolicyId, Arc<Turns>>>,
    /// What the devices store in `MAX_LEAD`, as measured by the last wave of at least half a pack. Unbounded until
    /// there has been one.
    lead_bytes: AtomicUsize,
}

#[derive(Default)]
struct Turns {
    /// Held through a wave, and by any other thread that changes the upload of a closed pack.
    wave: Mutex<(), rank::Wave>,
    /// Shared by writers that send segments ahead. A wave has it alone while it syncs.
    sending: RwLock<(), rank::Sending>,
    /// The last wave synced in under `QUICK_SYNC`, so the devices are not hard disks.
    syncs_quickly: AtomicBool,
}

/// A pack in a wave.
struct Member<'a> {
    pack: Arc<Pack>,
    /// `None` for a pack that is closed.
    growth: Option<&'a Growth>,
    upload: Upload,
}

/// What a commit needs stored: closed packs, and open ones up to a length.
#[derive(Default)]
pub struct Load {
    pub closed: Vec<Arc<Pack>>,
    pub growing: Vec<Growth>,
    pub haste: Haste,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Haste {
    #[default]
    Awaited,
    /// No caller waits for the load, so its waves may take other packs along.
    Leisurely,
}

impl Storer {
    pub fn new(base: &Base, buffer: Arc<WriteBuffer>) -> Self {
        let (objects, cipher, limits) = (base.objects.clone(), base.cipher.clone(), base.limits);
        Self { objects, cipher, limits, buffer, turns: Mutex::default(), lead_bytes: usize::MAX.into() }
    }

    fn turns_of(&self, policy: PolicyId) -> Arc<Turns> {
        self.turns.lock().entry(policy).or_default().clone()
    }

    /// Sends a pack's full segments ahead, unless the devices are syncing. Hard disks would seek between the packs,
    /// so they are sent nothing ahead unless the policy compresses: each writer then compresses on its own thread.
    pub fn stream(&self, pack: &Pack) {
        let turns = self.turns_of(pack.policy.id);
        if !turns.syncs_quickly.load(Ordering::Relaxed) && pack.policy.compression == Compression::None {
            return;
        }
        // A pack that may grow waits until it is a quarter full. A slow stream is synced before then, and gets
        // segments of a size to suit it.
        let is_early = pack.length() < pack.limit_bytes / 4 && self.buffer.may_grow(&pack.policy);
        if let Some(_sending) = turns.sending.try_read().filter(|_| !is_early) {
            pack.stream(&self.objects, &self.cipher);
        }
    }

    /// Stores `load`, and then runs `journal` with the rows that record it, while the devices are still quiet.
    pub fn store_then<T>(
        &self,
        load: &Load,
        journal: impl FnOnce(Changes) -> Result<T, FsError>,
    ) -> Result<T, FsError> {
        let mut by_policy = BTreeMap::<PolicyId, Load>::new();
        load.closed
            .iter()
            .for_each(|pack| by_policy.entry(pack.policy.id).or_default().closed.push(pack.clone()));
        for growth in &load.growing {
            by_policy.entry(growth.pack.policy.id).or_default().growing.push(growth.clone());
        }
        by_policy.values_mut().for_each(|part| part.haste = load.haste);
        let (last, mut records) = (by_policy.pop_last(), Changes::default());
        for (policy, load) in by_policy {
            let turns = self.turns_of(policy);
            records.absorb(self.wave(&turns, &turns.wave.lock(), &load, Ok)?);
        }
        let Some((policy, load)) = last else { return journal(records) };
        let turns = self.turns_of(policy);
        self.wave(&turns, &turns.wave.lock(), &load, |more| {
            records.absorb(more);
            journal(records)
        })
    }

    /// Stores the closed packs of a policy in one wave.
    pub fn store_closed(&self, policy: PolicyId) -> Result<(), FsError> {
        let turns = self.turns_of(policy);
        let turn = turns.wave.lock();
        let closed = self.buffer.closed().into_iter().filter(|pack| pack.policy.id == policy).collect();
        self.wave(&turns, &turn, &Load { closed, haste: Haste::Leisurely, ..Load::default() }, |_| Ok(()))
    }

    /// Returns once the buffer has room. A writer stores no more itself than it must, as it could be filling the
    /// next wave meanwhile.
    pub fn drain(&self) -> Result<(), FsError> {
        if self.buffer.bytes() > self.limits.buffer_bytes / 2 {
            self.borrow_from_cache();
        }
        while self.buffer.bytes() >= self.limits.buffer_bytes {
            let (closed, lead_bytes) = (self.buffer.closed(), self.lead_bytes.load(Ordering::Relaxed));
            let waiting_bytes: usize = closed.iter().map(|pack| pack.length()).sum();
            if self.buffer.bytes() < self.limits.max_buffer_bytes
                && waiting_bytes < self.limits.buffer_bytes.max(lead_bytes)
            {
                break;
            }
            let Some(oldest) = closed.into_iter().next() else {
                self.buffer.close_largest_if_full();
                continue;
            };
            let turns = self.turns_of(oldest.policy.id);
            if let Some(turn) = turns.wave.try_lock_for(RECHECK_INTERVAL) {
                self.wave(&turns, &turn, &Load { closed: vec![oldest], ..Load::default() }, |_| Ok(()))?;
            }
        }
        Ok(())
    }

    /// Shrinks the segment cache by what the buffer holds beyond one pack, so that the two together stay small.
    fn borrow_from_cache(&self) {
        self.objects.lend_from_cache(self.buffer.bytes().saturating_sub(self.limits.buffer_bytes / 2));
    }

    /// Gives up each pack whose bytes have all been deleted, so that a commit needs no room for it.
    /// The caller is the committer and cuts next, so no batch that needs such a pack is journaled alone.
    pub fn discard_dead_packs(&self) -> Result<(), FsError> {
        self.buffer.close_all();
        for pack in self.buffer.closed() {
            let turns = self.turns_of(pack.policy.id);
            let _turn = turns.wave.lock();
            if self.buffer.discard_if_dead(&pack)?
                && let Upload::Streaming(sending) = pack.replace_upload(Upload::Stored(Default::default()))
            {
                sending.0.abandon();
            }
        }
        Ok(())
    }

    /// Stores as much of `load` as it can. If all of it is stored, `then` is given the rows that record it.
    fn wave<T>(
        &self,
        turns: &Turns,
        _turn: &(),
        load: &Load,
        then: impl FnOnce(Changes) -> Result<T, FsError>,
    ) -> Result<T, FsError> {
        let clock = self.objects.devices.clock();
        let (started, mut members) = (Circumstances::of(&self.objects.devices), Vec::new());
        members.extend(load.closed.iter().map(|pack| self.send(pack, None)));
        members.extend(load.growing.iter().map(|growth| self.send(&growth.pack, Some(growth))));
        let asked_for = members.len();
        while load.haste == Haste::Leisurely
            && let Some(latecomer) = self.latecomer_to(&members, turns)
        {
            members.push(self.send(&latecomer, None));
        }
        let is_new =
            |member: &&Member| member.growth.is_none() && !matches!(member.upload, Upload::Stored(_));
        let new_packs: Vec<_> = members.iter().filter(is_new).map(|member| member.pack.clone()).collect();

        let (_quiet, sent) = (turns.sending.write(), clock.elapsed());
        let wants_sync = |member: &&mut Member| {
            member.growth.is_none_or(|growth| member.upload.prefix_in_reach() > growth.covered)
        };
        sync_together(&mut Vec::from_iter(
            members.iter_mut().filter(wants_sync).filter_map(|member| member.upload.put()),
        ));
        let (mut records, mut outcome) = (Changes::default(), Ok(()));
        for (number, mut member) in members.into_iter().enumerate() {
            let recorded = self.record(&mut member, started);
            member.pack.replace_upload(member.upload);
            // A latecomer's rows belong to a later commit, which also reports its failure.
            if number < asked_for {
                outcome = outcome.and(recorded.map(|record| records.absorb(record)));
            }
        }
        if let Some(pack) = new_packs.first() {
            self.buffer.timings.note_store(pack.policy.id, outcome.is_ok().then(|| clock.elapsed() - sent));
            turns.syncs_quickly.store(clock.elapsed() - sent < QUICK_SYNC, Ordering::Relaxed);
            let bytes: usize = new_packs.iter().map(|pack| pack.length()).sum();
            if bytes >= self.limits.pack_bytes(&pack.policy) / 2 {
                let lead_bytes = bytes as f64 * MAX_LEAD.div_duration_f64(clock.elapsed() - started.time);
                self.lead_bytes.store(lead_bytes as usize, Ordering::Relaxed);
            }
            self.borrow_from_cache();
            // Another program may be filling the disks, and writers must learn of that before the reserve is gone.
            self.objects.devices.poll();
        }
        outcome.and_then(|()| then(records))
    }

    /// A pack that has closed while a wave was sending, and can share its syncs. One pack's room is left, so that
    /// the next wave has something to begin with.
    fn latecomer_to(&self, members: &[Member], turns: &Turns) -> Option<Arc<Pack>> {
        let policy = &members.first()?.pack.policy;
        let unstored = members.iter().filter(|member| !matches!(member.upload, Upload::Stored(_)));
        let bytes: usize = unstored.map(|member| member.pack.length()).sum();
        let room = self.limits.max_buffer_bytes.checked_sub(bytes + self.limits.pack_bytes(policy))?;
        let is_worthwhile = bytes > 0 && !turns.syncs_quickly.load(Ordering::Relaxed);
        // An fsync may come to wait behind the wave.
        let room = room.min(self.lead_bytes.load(Ordering::Relaxed).saturating_sub(bytes));
        self.buffer.closed().into_iter().filter(|_| is_worthwhile).find(|pack| {
            pack.policy.id == policy.id
                && pack.length() <= room
                && members.iter().all(|member| member.pack.id != pack.id)
        })
    }

    /// Takes a pack's upload, and sends all that there is of it.
    fn send<'a>(&self, pack: &Arc<Pack>, growth: Option<&'a Growth>) -> Member<'a> {
        let mut upload = pack.replace_upload(Upload::InAWave);
        let is_open = || self.buffer.is_open(pack.id);
        let course =
            growth.filter(|_| is_open()).map(|growth| Course::Synced(growth.length - growth.covered));
        pack.begin(&mut upload, &self.objects, &self.cipher, course.unwrap_or(Course::Closed));
        pack.send(&mut upload, Reach::AllThatIsWhole);
        let growth = growth.filter(|_| is_open());
        if growth.is_none() {
            pack.send(&mut upload, Reach::End);
        }
        Member { pack: pack.clone(), growth, upload }
    }

    fn record(
        &self,
        Member { pack, growth, upload }: &mut Member,
        started: Circumstances,
    ) -> Result<Changes, FsError> {
        if let Upload::Stored(record) = upload {
            return Ok(record.changes().clone());
        }
        if let Some(growth) = growth {
            let has_gained = upload.prefix_in_reach() > growth.covered;
            let prefix = has_gained.then(|| upload.durable_prefix()).flatten();
            let covered = prefix.as_ref().map_or(growth.covered, |prefix| prefix.row.length as usize);
            if has_gained == prefix.is_some()
                && growth.length.saturating_sub(covered) <= 2 * self.limits.staged_bytes
            {
                return Ok(self.buffer.record_growth(growth, prefix.as_ref(), started)?.changes().clone());
            }
            // A device has failed, or the bytes compress too well to fill a segment.
            self.buffer.close(pack.id);
        }
        let object = pack.store(upload, &self.objects, &self.cipher)?;
        let record = self.buffer.record_stored(pack, &object)?;
        *upload = Upload::Stored(record.clone());
        Ok(record.changes().clone())
    }
}
