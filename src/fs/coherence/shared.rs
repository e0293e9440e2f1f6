//! Coherence among mounts that share a pool.
//!
//! A file that is opened shows all that any mount had published by then.

use std::sync::Arc;
use std::time::Duration;

use super::orphans::{Orphans, Reach, withdraw_releases};
use super::{Coherence, Deleter, FileLocks, Holds, KernelCaching};
use crate::clock::{self, awake};
use crate::fs::FsError;
use crate::fs::data::{Base, PlanCache, WritePath};
use crate::fs::namespace::{InodeId, Namespace, Transaction};
use crate::locks::{Mutex, RwLockReadGuard};
use crate::meta::Mounts;

/// Long enough for each mount to notice an orphan.
const RELEASES_WAIT: Duration = Duration::from_secs(3);
/// A deletion whose commit was in doubt may have left an orphan that no mount knows of.
const SEARCH_INTERVAL: Duration = Duration::from_secs(600);

const MAX_BURST: Duration = Duration::from_secs(2);

pub struct Shared {
    namespace: Arc<Namespace>,
    mounts: Arc<dyn Mounts>,
    plans: Arc<dyn PlanCache>,
    locks: FileLocks,
    orphans: Orphans,
    /// What the last `step` that did all its work saw.
    seen: Mutex<Option<Seen>>,
}

#[derive(Clone, Copy)]
struct Seen {
    turnover: u64,
    version: u64,
    commits_elsewhere: u64,
    /// How many orphans this mount had, and when it last had time for them.
    orphans: (usize, Duration),
    /// When all orphans were last looked at.
    searched: Duration,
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
            orphans: Orphans::new(base, holds),
            seen: Mutex::default(),
        }
    }
}

impl Coherence for Shared {
    /// Names are cached only while no other mount may rename one, or `>` could empty the wrong file. Listings never
    /// are, as another mount could put a directory's mtime back.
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
        let was_open = self.orphans.begin_opening(id);
        let is_reachable = |links| if links > 0 || was_open { Ok(()) } else { Err(FsError::Stale) };
        self.namespace
            .inode(id)
            .and_then(|inode| is_reachable(inode.links))
            .map(|()| self.orphans.end_opening(id))
            .inspect_err(|_| self.close_file(id))
    }

    fn note_opened(&self, id: InodeId) {
        self.orphans.begin_opening(id);
        self.orphans.end_opening(id);
    }

    fn close_file(&self, id: InodeId) {
        self.orphans.note_closed(id);
    }

    fn has_open_files(&self) -> bool {
        self.orphans.is_any_open()
    }

    fn delay_releases(&self) -> Option<RwLockReadGuard<'_, ()>> {
        Some(self.orphans.delay_releases())
    }

    fn relink_orphan(&self, transaction: &mut Transaction, id: InodeId) -> Result<(), FsError> {
        if self.orphans.has_been_opened(id) {
            withdraw_releases(transaction, id)
        } else {
            Err(FsError::Stale)
        }
    }

    fn forget_orphan(&self, transaction: &mut Transaction, id: InodeId) -> Result<(), FsError> {
        withdraw_releases(transaction, id)
    }

    fn delete_orphans(&self, deleter: &dyn Deleter) -> Result<(), FsError> {
        self.orphans.release(Reach::All, deleter).map(drop)
    }

    fn await_releases(&self, deleter: &dyn Deleter) -> Result<(), FsError> {
        let started = awake();
        while self.orphans.release(Reach::All, deleter)? && awake() - started < RELEASES_WAIT {
            clock::sleep(Duration::from_millis(100));
        }
        Ok(())
    }

    fn forget_departed_mounts(&self) -> Result<(), FsError> {
        super::drop_rows_of_departed(&self.namespace, &*self.mounts)
    }

    fn step(&self, deleter: &dyn Deleter) -> Result<(), FsError> {
        if self.mounts.check_lease().is_err() {
            return Ok(());
        }
        let (turnover, version, commits_elsewhere) =
            (self.mounts.turnover(), self.namespace.version(), self.mounts.commits_elsewhere());
        let (seen, now) = (self.seen.lock().take().filter(|seen| seen.turnover == turnover), awake());
        let mut outcome = self.locks.retry_unlocking();
        if seen.is_none() {
            outcome = outcome.and(self.forget_departed_mounts());
            if deleter.check_may_delete().is_ok() {
                outcome = outcome.and(deleter.resume());
            }
        }
        // Deleting orphans costs the database a third as much as removing their names did, so it waits while a
        // burst of removals lasts.
        let count = self.orphans.count_new();
        if let Some(seen) = seen.filter(|seen| count > seen.orphans.0 && now < seen.orphans.1 + MAX_BURST) {
            return outcome
                .map(|()| *self.seen.lock() = Some(Seen { orphans: (count, seen.orphans.1), ..seen }));
        }
        let has_changed = self.orphans.may_have_let_go() || seen.is_none_or(|seen| seen.version != version);
        let recent = seen.filter(|seen| !has_changed || now < seen.searched + SEARCH_INTERVAL);
        let reach = recent.map_or(Reach::All, |seen| {
            if seen.commits_elsewhere == commits_elsewhere { Reach::Own } else { Reach::Offered }
        });
        if has_changed || reach != Reach::Own {
            outcome = outcome.and(self.orphans.release(reach, deleter).map(drop));
        }
        let searched = recent.map_or(now, |seen| seen.searched);
        outcome.map(|()| {
            *self.seen.lock() =
                Some(Seen { turnover, version, commits_elsewhere, orphans: (0, now), searched })
        })
    }
}
