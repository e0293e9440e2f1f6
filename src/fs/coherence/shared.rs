//! Coherence among mounts that share a pool. Above all it keeps a file that has lost its last name for as
//! long as any mount has it open.
//!
//! Opening writes no row. Instead each mount releases an orphan that it does not have open, and does not open
//! that orphan afterwards. The last mount to release it deletes it. A mount that has been given up has no
//! say.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use super::{Coherence, Deleter, FileLocks, Holds, KernelCaching, locks};
use crate::fs::FsError;
use crate::fs::data::{Base, PlanCache, WritePath};
use crate::fs::namespace::{InodeId, Kind, Namespace, Transaction, schema};
use crate::locks::{Mutex, RwLock, RwLockReadGuard, rank};
use crate::meta::Mounts;

/// Long enough for each mount to notice an orphan.
const RELEASES_WAIT: Duration = Duration::from_secs(3);

pub struct Shared {
    namespace: Arc<Namespace>,
    mounts: Arc<dyn Mounts>,
    plans: Arc<dyn PlanCache>,
    holds: Arc<Holds>,
    locks: FileLocks,
    open_counts: Mutex<HashMap<InodeId, u64>>,
    has_closed_a_file: AtomicBool,
    /// Held for reading from a change that may make an orphan until `Holds` knows of that orphan.
    releasing: RwLock<(), rank::Releasing>,
    /// The turnover of mounts, and the rows' version, when `step` last did its work.
    seen: Mutex<Option<(u64, u64)>>,
}

#[derive(PartialEq)]
enum Standing {
    /// This mount uses the inode, or it is no orphan any more.
    InUse,
    AwaitsOthers,
    Unused,
}

impl Shared {
    pub fn new(
        base: &Base,
        write_path: Arc<dyn WritePath>,
        plans: Arc<dyn PlanCache>,
        holds: Arc<Holds>,
    ) -> Self {
        Self {
            namespace: base.namespace.clone(),
            mounts: base.mounts.clone(),
            locks: FileLocks::new(base, write_path, plans.clone()),
            plans,
            holds,
            open_counts: Mutex::default(),
            has_closed_a_file: AtomicBool::new(false),
            releasing: RwLock::default(),
            seen: Mutex::default(),
        }
    }

    fn is_open(&self, id: InodeId) -> bool {
        self.open_counts.lock().contains_key(&id)
    }

    /// Whether this mount uses an orphan. A regular file counts only while it is open, as the kernel may hold
    /// it for good under a name that another mount has removed. The kernel reports no other kind's opening.
    fn is_in_use(&self, id: InodeId, kind: Kind) -> bool {
        if kind == Kind::File { self.is_open(id) } else { self.holds.is_held_orphan(id) }
    }

    /// Returns whether any orphan awaits another mount.
    fn release_orphans(&self, deleter: &dyn Deleter) -> Result<bool, FsError> {
        let (mut awaits_others, mut outcome) = (false, Ok(()));
        self.namespace.walk(schema::orphans(), |id, _| {
            match self.release_orphan(InodeId(id), deleter)? {
                Standing::Unused => match deleter.delete_orphan(InodeId(id)) {
                    Err(error) if !error.is_frozen() => outcome = Err(error),
                    _ => {}
                },
                standing => awaits_others |= standing == Standing::AwaitsOthers,
            }
            Ok(())
        })?;
        outcome.map(|()| awaits_others)
    }

    fn release_orphan(&self, id: InodeId, deleter: &dyn Deleter) -> Result<Standing, FsError> {
        if self.is_open(id) {
            return Ok(Standing::InUse);
        }
        // A mount that joins after this listing cannot open the orphan.
        let (all, own) = (self.mounts.list()?, self.mounts.own_epoch());
        let (releases, may_delete) = (schema::releases_of(id), deleter.check_may_delete().is_ok());
        let _alone = self.releasing.write();
        self.namespace.change(|transaction| {
            let orphan = schema::inode(id).get(transaction, &())?.filter(|inode| inode.links == 0);
            if orphan.is_none_or(|orphan| self.is_in_use(id, orphan.kind)) {
                return Ok(Standing::InUse);
            }
            let released = releases.all(transaction)?;
            let has_released = |epoch: u32| released.iter().any(|(by, ())| *by == u64::from(epoch));
            if may_delete && all.iter().all(|mount| mount.epoch == own || has_released(mount.epoch)) {
                return Ok(Standing::Unused);
            }
            if !has_released(own) {
                releases.put(transaction, &own.into(), &());
            }
            Ok(Standing::AwaitsOthers)
        })
    }
}

impl Coherence for Shared {
    /// Names are not cached: if another mount had renamed one, `>` would empty the wrong file. Nor are
    /// listings, as another mount could put a directory's mtime back.
    fn kernel_caching(&self) -> KernelCaching {
        KernelCaching {
            attribute_ttl: Duration::from_secs(1),
            name_ttl: Duration::ZERO,
            keeps_pages: false,
            keeps_listings: false,
        }
    }

    fn file_locks(&self) -> Option<&FileLocks> {
        Some(&self.locks)
    }

    fn open_file(&self, id: InodeId) -> Result<(), FsError> {
        self.plans.forget();
        // The file is counted first, so it is either seen to be an orphan here or seen to be open by a release.
        let was_open = self.is_open(id);
        self.note_opened(id);
        let is_reachable = |links| if links > 0 || was_open { Ok(()) } else { Err(FsError::Stale) };
        self.namespace
            .inode(id)
            .and_then(|inode| is_reachable(inode.links))
            .inspect_err(|_| self.close_file(id))
    }

    fn note_opened(&self, id: InodeId) {
        *self.open_counts.lock().entry(id).or_default() += 1;
    }

    fn close_file(&self, id: InodeId) {
        let mut counts = self.open_counts.lock();
        match counts.get_mut(&id) {
            Some(count) if *count > 1 => *count -= 1,
            _ => {
                counts.remove(&id);
                self.has_closed_a_file.store(true, Ordering::Release);
            }
        }
    }

    fn delay_releases(&self) -> Option<RwLockReadGuard<'_, ()>> {
        Some(self.releasing.read())
    }

    fn relink_orphan(&self, transaction: &mut Transaction, id: InodeId) -> Result<(), FsError> {
        if self.is_open(id) { self.forget_orphan(transaction, id) } else { Err(FsError::Stale) }
    }

    fn forget_orphan(&self, transaction: &mut Transaction, id: InodeId) -> Result<(), FsError> {
        let releases = schema::releases_of(id);
        releases.all(transaction)?.iter().for_each(|(epoch, ())| releases.delete(transaction, epoch));
        Ok(())
    }

    fn delete_orphans(&self, deleter: &dyn Deleter) -> Result<(), FsError> {
        self.release_orphans(deleter).map(drop)
    }

    fn await_releases(&self, deleter: &dyn Deleter) -> Result<(), FsError> {
        let started = Instant::now();
        while self.release_orphans(deleter)? && started.elapsed() < RELEASES_WAIT {
            std::thread::sleep(Duration::from_millis(100));
        }
        Ok(())
    }

    fn forget_departed_mounts(&self) -> Result<(), FsError> {
        locks::drop_those_of_departed(&self.namespace, &*self.mounts)
    }

    fn step(&self, deleter: &dyn Deleter) -> Result<(), FsError> {
        if self.mounts.check_lease().is_err() {
            return Ok(());
        }
        let now = (self.mounts.turnover(), self.namespace.version());
        let seen = self.seen.lock().take();
        let mut outcome = self.locks.retry_unlocking();
        if seen.is_none_or(|(turnover, _)| turnover != now.0) {
            outcome = outcome.and(self.forget_departed_mounts());
            if deleter.check_may_delete().is_ok() {
                outcome = outcome.and(deleter.resume());
            }
        }
        let has_closed_a_file = self.has_closed_a_file.swap(false, Ordering::AcqRel);
        if has_closed_a_file | self.holds.take_released() || seen != Some(now) {
            outcome = outcome.and(self.delete_orphans(deleter));
        }
        outcome.map(|()| *self.seen.lock() = Some(now))
    }
}
