//! Keeps a file that has lost its last name for as long as any mount has it open.
//!
//! Opening writes no row. Instead each mount releases an orphan that it does not have open, and does not
//! open one afterwards. The last to do so deletes it. A mount that has been given up has no say.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use crate::fs::{Filesystem, FsError, InodeId, Kind, schema};
use crate::meta::Transaction;

/// Long enough for each mount to notice an orphan.
const RELEASES_WAIT: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Opens {
    counts: Mutex<HashMap<InodeId, u64>>,
    has_closed_one: AtomicBool,
    /// Shared from a change that may make an orphan until it is noted who holds that.
    releasing: RwLock<()>,
}

#[derive(PartialEq)]
enum Standing {
    /// Here, or it is no orphan any more.
    InUse,
    AwaitsOthers,
    Unused,
}

impl Opens {
    pub fn take_news(&self) -> bool {
        self.has_closed_one.swap(false, Ordering::AcqRel)
    }
}

pub fn forget_releases(transaction: &mut dyn Transaction, orphan: InodeId) -> Result<(), FsError> {
    let releases = schema::releases_of(orphan);
    releases.all(transaction)?.iter().for_each(|(epoch, ())| releases.delete(transaction, epoch));
    Ok(())
}

impl Filesystem {
    /// Reads that follow see all that other mounts have published. `close_file` must follow a success.
    pub fn open_file(&self, id: InodeId) -> Result<(), FsError> {
        if !self.is_shared() {
            return Ok(());
        }
        self.forget_windows();
        // Counted first, so that it is either seen to be an orphan here or seen to be open there.
        let was_open = self.is_open(id);
        self.note_opened(id);
        let is_reachable = |links| if links > 0 || was_open { Ok(()) } else { Err(FsError::Stale) };
        self.inode(id).and_then(|inode| is_reachable(inode.links)).inspect_err(|_| self.close_file(id))
    }

    pub fn close_file(&self, id: InodeId) {
        let Some(sharing) = &self.sharing else { return };
        let mut counts = sharing.opens.counts.lock();
        match counts.get_mut(&id) {
            Some(count) if *count > 1 => *count -= 1,
            _ => {
                counts.remove(&id);
                sharing.opens.has_closed_one.store(true, Ordering::Release);
            }
        }
    }

    pub(in crate::fs) fn note_opened(&self, id: InodeId) {
        self.sharing.as_ref().inspect(|sharing| *sharing.opens.counts.lock().entry(id).or_default() += 1);
    }

    pub(in crate::fs) fn delay_releases(&self) -> Option<RwLockReadGuard<'_, ()>> {
        self.sharing.as_ref().map(|sharing| sharing.opens.releasing.read())
    }

    fn is_open(&self, id: InodeId) -> bool {
        self.sharing.as_ref().is_some_and(|sharing| sharing.opens.counts.lock().contains_key(&id))
    }

    /// The kernel reports only a regular file's opening. It may know of one for good, by a name that
    /// another mount has removed.
    fn is_in_use(&self, id: InodeId, kind: Kind) -> bool {
        if kind == Kind::File { self.is_open(id) } else { self.holds.lock().is_held_orphan(id) }
    }

    /// For an orphan that is about to get a name.
    pub(in crate::fs) fn reclaim_no_longer(
        &self,
        transaction: &mut dyn Transaction,
        id: InodeId,
    ) -> Result<(), FsError> {
        match self.is_shared() {
            true if self.is_open(id) => forget_releases(transaction, id),
            true => Err(FsError::Stale),
            false => Ok(()),
        }
    }

    /// Gives the other mounts a moment to release what has just been deleted.
    pub(in crate::fs) fn await_releases(&self) -> Result<(), FsError> {
        let started = Instant::now();
        while self.release_orphans()? && started.elapsed() < RELEASES_WAIT {
            std::thread::sleep(Duration::from_millis(100));
        }
        Ok(())
    }

    /// Returns whether any awaits another mount. One that fails holds up no other.
    pub(in crate::fs) fn release_orphans(&self) -> Result<bool, FsError> {
        let (mut awaits_others, mut outcome) = (false, Ok(()));
        if self.is_shared() {
            self.walk(schema::orphans(), |id, _| {
                match self.release_orphan(InodeId(id))? {
                    Standing::Unused => outcome = self.reclaim(InodeId(id)).and(outcome.clone()),
                    standing => awaits_others |= standing == Standing::AwaitsOthers,
                }
                Ok(())
            })?;
        }
        outcome.map(|()| awaits_others)
    }

    fn release_orphan(&self, id: InodeId) -> Result<Standing, FsError> {
        let Some((sharing, mounts)) = self.sharing().filter(|_| !self.is_open(id)) else {
            return Ok(Standing::InUse);
        };
        // A mount that joins later cannot open it.
        let (all, own) = (mounts.list()?, mounts.own_epoch());
        let (releases, may_delete) = (schema::releases_of(id), self.check_freeing().is_ok());
        let _alone = sharing.opens.releasing.write();
        self.meta.change(|transaction| {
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
