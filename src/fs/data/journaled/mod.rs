//! The write path of a pool that one mount has to itself: rows point at bytes in memory at once, and a
//! commit makes both durable, for all waiting callers together.
//!
//! A commit cuts the transactions at one instant, waits until the bytes that they refer to are in
//! objects or in the cut itself, and only then has the cut journaled.

mod buffer;
mod cover;
mod opener;
mod packs;
mod recovery;
mod storer;
mod timings;
mod treatment;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::pack::Pack;
use super::stall::Stall;
use super::write_path::{
    Backlog, Destination, Inspector, Need, Refer, Repoint, Unpublished, Unstored, WritePath, Writer,
    take_first_choice,
};
use super::{Base, through_outages};
use crate::fs::FsError;
use crate::fs::namespace::schema::{Origin, PackId};
use crate::fs::namespace::{Inode, InodeId, Namespace, Transaction, extents};
use crate::ids::PolicyId;
use crate::locks::{Mutex, MutexGuard, rank};
use crate::meta::{Durability, Embedded, Pressure};
use crate::object::Devices;
use buffer::{Cut, MustStore, WriteBuffer};
use packs::Lane;
use storer::{Haste, Load, Storer};
use treatment::Occasion;

/// A write this large is taken for part of a stream, and kept apart from other writers' data.
const STREAMED_WRITE_BYTES: usize = 64 << 10;
/// The lane of `WritePath::load`. No process has this number, so loads have a pack to themselves.
const LOADS: Lane = Lane::Stream(u32::MAX);
/// How old a change is when the background commits it. With the commit's own time, that is under a second.
const COMMIT_DELAY: Duration = Duration::from_millis(500);
const MAX_WAVES_IN_A_STEP: usize = 16;
/// Bounds the memory that deletions take while they cannot be committed.
const MAX_STALLED_BYTES: u64 = 64 << 20;

pub struct Journaled {
    engine: Arc<Embedded>,
    devices: Arc<Devices>,
    namespace: Arc<Namespace>,
    buffer: Arc<WriteBuffer>,
    storer: Storer,
    /// A read-only pool keeps in memory the packs that it has recovered.
    is_writable: bool,
    /// Held through a commit. Its value is when the background first saw a change that is not yet committed.
    committer: Mutex<Option<Duration>, rank::Committer>,
    /// The rows' version at the last cut that became durable.
    durable_version: AtomicU64,
    stall: Stall,
}

impl Journaled {
    pub fn open(base: &Base, engine: Arc<Embedded>) -> Result<Self, FsError> {
        let buffer = Arc::new(WriteBuffer::open(base)?);
        Ok(Self {
            engine,
            devices: base.objects.devices.clone(),
            namespace: base.namespace.clone(),
            storer: Storer::new(base, buffer.clone()),
            buffer,
            is_writable: base.is_writable,
            committer: Mutex::default(),
            durable_version: AtomicU64::new(0),
            stall: Stall::default(),
        })
    }

    fn is_durable(&self, version: u64) -> bool {
        self.durable_version.load(Ordering::Acquire) >= version
    }

    /// The caller holds the committer's lock.
    fn commit(
        &self,
        _committer: &MutexGuard<Option<Duration>>,
        occasion: Occasion,
        must_store: MustStore,
        haste: Haste,
    ) -> Result<(), FsError> {
        // After a failure, only storing the packs shows that their devices work again.
        let must_store = if self.stall.is_on() { MustStore::All } else { must_store };
        if self.stall.is_for_space() {
            self.storer.discard_dead_packs()?;
        }
        let Cut { version, to_store, to_grow, staged_bytes } =
            self.buffer.stage_and_cut(occasion, must_store, || self.engine.cut());
        let persist = |records| {
            let clock = self.namespace.clock();
            let started = clock.elapsed();
            self.engine.persist(records)?;
            self.buffer.timings.note_append(staged_bytes, clock.elapsed() - started);
            Ok(())
        };
        let load = Load { closed: to_store, growing: to_grow, haste };
        let outcome = self.storer.store_then(&load, persist);
        self.stall.note_commit(&outcome);
        outcome.map(|()| {
            let before = self.durable_version.swap(version, Ordering::AcqRel);
            debug_assert!(before <= version, "commits became durable out of order");
        })
    }

    /// Commits, and restarts the background's delay. The background would otherwise commit again at once, and stage
    /// the first bytes of the next stream.
    fn commit_for_caller(
        &self,
        mut since: MutexGuard<Option<Duration>>,
        occasion: Occasion,
        must_store: MustStore,
    ) -> Result<(), FsError> {
        *since = None;
        self.commit(&since, occasion, must_store, Haste::Awaited)
    }

    fn sync_for(&self, occasion: Occasion) -> Result<(), FsError> {
        let wanted = self.namespace.version();
        if !self.is_writable || self.is_durable(wanted) {
            return Ok(());
        }
        let committer = self.committer.lock();
        if self.is_durable(wanted) {
            return Ok(());
        }
        self.commit_for_caller(committer, occasion, MustStore::Nothing)
    }

    /// `close` closes packs, and returns the newest.
    fn flush_after(&self, close: fn(&WriteBuffer) -> Option<PackId>) -> Result<(), FsError> {
        if !self.is_writable {
            return Ok(());
        }
        let must_store = close(&self.buffer).map_or(MustStore::Nothing, MustStore::UpTo);
        // Packs on slow devices are stored before the committer's lock is taken, so that no fsync waits for them.
        let mut slow = self.buffer.closed();
        slow.retain(|pack| self.buffer.timings.favour_journal(&pack.policy, 0));
        // A failure is left for the commit to report.
        let _ = slow.iter().try_for_each(|pack| self.storer.store_closed(pack.policy.id));
        self.commit_for_caller(self.committer.lock(), Occasion::Background, must_store)
    }

    fn append<T>(
        &self,
        author: (Lane, Option<(InodeId, u64)>),
        policy: PolicyId,
        bytes: &[u8],
        refer: impl FnMut(&mut Transaction, Origin) -> Result<T, FsError>,
    ) -> Result<T, FsError> {
        let (outcome, filled) = self.buffer.append(author, policy, bytes, refer)?;
        filled.inspect(|pack| self.storer.stream(pack));
        Ok(outcome)
    }
}

impl WritePath for Journaled {
    fn write(
        &self,
        (id, mut policy): (InodeId, PolicyId),
        offset: u64,
        bytes: &[u8],
        writer: Writer,
    ) -> Result<bool, FsError> {
        let range = offset..offset + bytes.len() as u64;
        let lane =
            if bytes.len() >= STREAMED_WRITE_BYTES { Lane::Stream(writer.stream) } else { Lane::Small };
        loop {
            let written = self.append((lane, Some((id, range.end))), policy, bytes, |transaction, origin| {
                transaction.enforce_quotas();
                let mut inode = Inode::load_file(transaction, id)?;
                inode.flags.check_write(offset, inode.size)?;
                // A migration may have passed this file since the write was admitted.
                if inode.policy != policy {
                    return Err(FsError::Superseded);
                }
                extents::point_at(transaction, id, &mut inode, &range, origin)?;
                let mode_changed = writer.drops_privileges && inode.drop_privileges();
                inode.touch(self.namespace.now());
                inode.save(transaction, id);
                Ok(mode_changed)
            });
            match written {
                Err(FsError::Superseded) => policy = self.namespace.inode(id)?.policy,
                written => return written,
            }
        }
    }

    fn copy(&self, to: Destination, bytes: &[u8], choices: Vec<Repoint>) -> Result<(), FsError> {
        let lane = if to.is_resident { Lane::Resident } else { Lane::Compaction };
        take_first_choice(&choices, |repoint| self.append((lane, None), to.policy, bytes, repoint))
    }

    fn load(&self, policy: PolicyId, bytes: &[u8], refer: Refer) -> Result<(), FsError> {
        self.append((LOADS, None), policy, bytes, refer)
    }

    /// A load is about as large as one write from the kernel. Tiny in the simulation, whose packs are small.
    fn load_bytes(&self, _: PolicyId) -> usize {
        if cfg!(test) { 16 << 10 } else { 1 << 20 }
    }

    /// The rows show each write as soon as it has been made.
    fn publish(&self, _: Option<InodeId>) -> Result<(), FsError> {
        Ok(())
    }

    fn sync(&self, _: Option<InodeId>) -> Result<(), FsError> {
        through_outages(&self.devices, || self.sync_for(Occasion::Fsync))
    }

    fn flush(&self) -> Result<(), FsError> {
        self.flush_after(WriteBuffer::close_all)
    }

    fn flush_around_streams(&self) -> Result<(), FsError> {
        self.flush_after(WriteBuffer::close_all_but_streams)
    }

    fn sync_to_devices(&self) -> Result<(), FsError> {
        self.sync_for(Occasion::Background)
    }

    fn checkpoint(&self) -> Result<(), FsError> {
        self.flush_around_streams()?;
        Ok(self.engine.checkpoint()?)
    }

    /// A deletion is let through after a commit has failed for lack of space, since it may be the cure.
    fn check_stall(&self, need: Need) -> Result<(), FsError> {
        let may_cure = matches!(need, Need::Freeing)
            && self.stall.is_for_space()
            && self.engine.unsaved_bytes() < MAX_STALLED_BYTES;
        if may_cure { Ok(()) } else { self.stall.check() }
    }

    fn catch_up(&self, need: Need) -> Result<(), FsError> {
        // A deletion adds to no pack, and over a slow link the buffer takes minutes to drain.
        if !matches!(need, Need::Freeing) {
            self.storer.drain()?;
        }
        if self.engine.persist_pressure() == Pressure::Overdue { self.sync_to_devices() } else { Ok(()) }
    }

    fn commit_if_due(&self) -> Result<(), FsError> {
        let Some(mut since) = self.committer.try_lock().filter(|_| self.is_writable) else { return Ok(()) };
        if !self.stall.is_on() && self.is_durable(self.namespace.version()) {
            *since = None;
            return Ok(());
        }
        let now = self.namespace.clock().elapsed();
        if now < *since.get_or_insert(now) + COMMIT_DELAY && self.engine.persist_pressure() < Pressure::Due {
            return Ok(());
        }
        *since = Some(now);
        self.commit(&since, Occasion::Background, MustStore::Nothing, Haste::Leisurely)
    }

    fn store_closed_packs(&self) -> Result<(), FsError> {
        self.buffer.close_stale_prefixes();
        // Several waves run in one step, as the devices would idle during the worker's pause.
        for _ in 0..MAX_WAVES_IN_A_STEP {
            match self.buffer.closed().first().filter(|_| self.is_writable && !self.stall.is_on()) {
                Some(oldest) => self.storer.store_closed(oldest.policy.id)?,
                None => break,
            }
        }
        Ok(())
    }
}

impl Unstored for Journaled {
    fn buffered_pack(&self, id: PackId) -> Option<Arc<Pack>> {
        self.buffer.pack(id)
    }

    fn unpublished(&self, _: InodeId) -> Option<Unpublished> {
        None
    }

    fn has_unpublished(&self) -> bool {
        false
    }

    fn backlog(&self) -> Backlog {
        self.buffer.backlog()
    }

    fn inspect(&self, body: &mut Inspector) {
        let (state, lengths) = self.buffer.lengths_at(|| self.engine.pin());
        body(&*state, &lengths);
    }
}
