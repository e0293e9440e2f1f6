//! What the filesystem does besides when other mounts may have the pool too.
//!
//! In a pool that is not shared, each of these calls does nothing.

mod drafts;
mod locks;
mod opens;
mod publish;
mod windows;

use std::collections::BTreeSet;

use parking_lot::Mutex;

use super::{Filesystem, FsError, schema};
use crate::meta::{Mounts, Pressure};
pub use locks::{Lock, Locker};
pub(super) use opens::forget_releases;

#[derive(Default)]
pub struct Sharing {
    drafts: Mutex<drafts::Drafts>,
    opens: opens::Opens,
    locks: Mutex<locks::Held>,
    windows: Mutex<windows::Windows>,
    /// The turnover of mounts, and the store's version, when `share_step` last did its work.
    seen: Mutex<Option<(u64, u64)>>,
}

impl Filesystem {
    fn sharing(&self) -> Option<(&Sharing, &dyn Mounts)> {
        self.sharing.as_ref().zip(self.meta.mounts())
    }

    /// Lets go of what this mount no longer needs, and of what others have left behind. To be called
    /// a few times a second, also if it is read-only.
    pub fn share_step(&self) -> Result<(), FsError> {
        let Some((sharing, mounts)) = self.sharing().filter(|(_, mounts)| mounts.check_lease().is_ok())
        else {
            return Ok(());
        };
        let (now, seen) = ((mounts.turnover(), self.meta.version()), sharing.seen.lock().take());
        let mut outcome = self.retry_unlocking();
        if seen.is_none_or(|(turnover, _)| turnover != now.0) {
            outcome = outcome.and(self.forget_departed_mounts());
            if self.check_freeing().is_ok() {
                outcome = outcome.and(self.find_unfinished_work());
            }
        }
        if sharing.opens.take_news() | self.holds.lock().forget_released() || seen != Some(now) {
            outcome = outcome.and(self.release_orphans().map(drop));
        }
        outcome.map(|()| *sharing.seen.lock() = Some(now))
    }

    /// Drops their locks. Without a database, all mounts that ever shared the pool have departed.
    pub(super) fn forget_departed_mounts(&self) -> Result<(), FsError> {
        let mut locked = Vec::new();
        self.walk(schema::locks(), |inode, locks| {
            locked.extend(locks.into_iter().map(|(epoch, _)| (inode, epoch)));
            Ok(())
        })?;
        // Afterwards, so that a mount that is missing from the list has gone and is not just new.
        let mounts = self
            .meta
            .mounts()
            .filter(|_| !locked.is_empty())
            .map_or(Ok(Vec::new()), |mounts| mounts.list())?;
        locked.retain(|(_, epoch)| mounts.iter().all(|mount| mount.epoch != *epoch));
        for (inode, departed) in BTreeSet::from_iter(locked) {
            self.meta.change(|transaction| {
                locks::edit(transaction, inode, |locks| locks.retain(|(epoch, _)| *epoch != departed))
            })?;
        }
        if self.is_shared() {
            return Ok(());
        }
        self.meta.change(|transaction| {
            schema::releases()
                .all(transaction)?
                .iter()
                .for_each(|(key, ())| schema::releases().delete(transaction, key));
            Ok(())
        })
    }

    /// The last mount to go leaves a checkpoint with everything.
    pub(super) fn leave(&self) -> Result<(), FsError> {
        self.admission.close();
        let published = self.publish_all();
        let tidy = || {
            let Some((_, mounts)) = self.sharing().filter(|_| self.is_writable && published.is_ok()) else {
                return Ok(());
            };
            mounts.check_lease()?;
            if mounts.list()?.iter().any(|mount| mount.is_leader && mount.epoch != mounts.own_epoch()) {
                return Ok(());
            }
            let _leading = self.meta.lead()?;
            self.reclaim_orphans()?;
            self.checkpoint(Pressure::None)?;
            self.collect_unless_a_device_fails()?;
            // Another mount may have left meanwhile, and counted on this one.
            self.checkpoint(Pressure::None)
        };
        if let Err(error) = tidy().and(self.meta.close().map_err(FsError::from)) {
            log::warn!("the newest changes may be only in the database: {error}");
        }
        published
    }
}
