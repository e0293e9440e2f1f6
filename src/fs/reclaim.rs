//! Deletes orphans once nothing holds them, and trims truncated files, in bounded steps.
//!
//! Both are listed in the metadata, so the next mount finishes what a crash interrupts.

use std::collections::{BTreeSet, HashMap};

use super::admission::Need;
use super::extents::{self, EXTENTS_AT_ONCE};
use super::schema::{self, Counters};
use super::shared::forget_releases;
use super::{Filesystem, FsError, Inode, InodeId, Kind};
use crate::meta::Transaction;

#[derive(Default)]
pub struct Holds {
    /// How many references to each inode the kernel has. An open file has at least one.
    counts: HashMap<InodeId, u64>,
    held_orphans: BTreeSet<InodeId>,
    released_orphans: BTreeSet<InodeId>,
}

impl Holds {
    pub fn note_linked(&mut self, id: InodeId) {
        self.held_orphans.remove(&id);
        self.released_orphans.remove(&id);
    }

    /// Whether it lost its last name on this mount, while the kernel still knows of it.
    pub fn is_held_orphan(&self, id: InodeId) -> bool {
        self.held_orphans.contains(&id)
    }

    /// For a shared pool, whose orphans are found in the metadata. Returns whether there were any.
    pub fn forget_released(&mut self) -> bool {
        !std::mem::take(&mut self.released_orphans).is_empty()
    }

    /// A temporary file is about to be held.
    pub fn note_temporary(&mut self, id: InodeId) {
        self.held_orphans.insert(id);
    }
}

impl Filesystem {
    /// Keeps an inode usable after its last name has gone.
    pub fn hold(&self, id: InodeId) {
        *self.holds.lock().counts.entry(id).or_default() += 1;
    }

    pub fn release(&self, id: InodeId, count: u64) {
        let holds = &mut *self.holds.lock();
        let Some(held) = holds.counts.get_mut(&id) else { return };
        *held = held.saturating_sub(count);
        if *held == 0 {
            holds.counts.remove(&id);
            holds.released_orphans.extend(holds.held_orphans.take(&id));
        }
    }

    /// For when the kernel has gone without releasing what it held.
    pub fn release_all(&self) {
        let holds = &mut *self.holds.lock();
        holds.counts.clear();
        holds.released_orphans.append(&mut holds.held_orphans);
    }

    pub(super) fn note_orphan(&self, orphan: Option<InodeId>) {
        let Some(id) = orphan else { return };
        let holds = &mut *self.holds.lock();
        if holds.counts.contains_key(&id) { &mut holds.held_orphans } else { &mut holds.released_orphans }
            .insert(id);
    }

    pub(super) fn find_unfinished_work(&self) -> Result<(), FsError> {
        let orphans = self.meta.view(|view| schema::orphans().all(view))?;
        self.holds.lock().released_orphans.extend(orphans.into_iter().map(|(id, _)| InodeId(id)));
        for (id, ()) in self.meta.view(|view| schema::untrimmed().all(view))? {
            // An untrimmed file reads right, so this need not keep the pool from mounting.
            if let Err(error) = self.trim(InodeId(id)) {
                log::warn!("cannot finish truncating inode {id}: {error}");
            }
        }
        Ok(())
    }

    /// What a snapshot has is not freed but saved as versions, which take more room than the rows did.
    fn admit_reclaiming(&self, id: InodeId) -> Result<(), FsError> {
        self.admit_freeing()?;
        match self.need_to_delete(|_| Ok(id))? {
            Need::NoSpace if !self.is_shared() => self.make_room_for_versions(),
            _ => Ok(()),
        }
    }

    /// Drops the extents beyond a file's size.
    pub(super) fn trim(&self, id: InodeId) -> Result<Inode, FsError> {
        // Resuming below what was just dropped is right only while the size is unchanged.
        let mut resume = None;
        loop {
            self.admit_reclaiming(id)?;
            let (inode, end) = self.change(|transaction| {
                let mut inode = Inode::load(transaction, id)?;
                let end =
                    resume.filter(|(changed, _)| *changed == inode.changed).map_or(u64::MAX, |(_, end)| end);
                let end = extents::trim_step(transaction, id, &mut inode, end, EXTENTS_AT_ONCE)?;
                inode.save(transaction, id);
                Ok((inode, end))
            })?;
            if !inode.is_untrimmed {
                return Ok(inode);
            }
            resume = Some((inode.changed, end));
        }
    }

    /// Deletes every orphan that nothing holds. One that fails stays listed for another try.
    pub(super) fn reclaim_orphans(&self) -> Result<(), FsError> {
        if self.is_shared() {
            return self.release_orphans().map(drop);
        }
        let mut outcome = Ok(());
        let mut after = InodeId(0);
        loop {
            let Some(&id) = self.holds.lock().released_orphans.range(after..).next() else { return outcome };
            self.check_freeing()?;
            match self.reclaim(id) {
                Ok(()) => drop(self.holds.lock().released_orphans.remove(&id)),
                // It waits for room, or for the end of the snapshots that have it.
                Err(FsError::NoSpace) => {}
                Err(error) => outcome = Err(error),
            }
            after = InodeId(id.0 + 1);
        }
    }

    pub(super) fn reclaim(&self, id: InodeId) -> Result<(), FsError> {
        loop {
            self.admit_reclaiming(id)?;
            let delete = |transaction: &mut dyn Transaction| {
                let is_done = delete_if_trimmed(transaction, id)?;
                if is_done && self.is_shared() {
                    forget_releases(transaction, id)?;
                }
                Ok(is_done)
            };
            if self.change(delete)? {
                return Ok(());
            }
            match self.trim(id) {
                // Another thread finished it.
                Err(FsError::Stale) => return Ok(()),
                other => other?,
            };
        }
    }
}

/// Empties an orphan and, unless that leaves it untrimmed, deletes it. Returns whether it is done.
fn delete_if_trimmed(transaction: &mut dyn Transaction, id: InodeId) -> Result<bool, FsError> {
    let Some(mut inode) = schema::inode(id).get(transaction, &())?.filter(|inode| inode.links == 0) else {
        return Ok(true);
    };
    if inode.kind == Kind::File {
        extents::resize(transaction, id, &mut inode, 0)?;
    }
    if inode.is_untrimmed {
        inode.save(transaction, id);
        return Ok(false);
    }
    if inode.xattr_name_bytes > 0 {
        let xattrs = schema::xattrs(id);
        xattrs.all(transaction)?.iter().for_each(|(name, _)| xattrs.delete(transaction, name));
    }
    if inode.seams > 0 {
        schema::scattered().delete(transaction, &id.0);
    }
    if inode.kind == Kind::Symlink {
        schema::symlink_target(id).delete(transaction, &());
    }
    schema::inode(id).delete(transaction, &());
    schema::orphans().delete(transaction, &id.0);
    let counters = Counters::load(transaction)?;
    schema::counters().put(
        transaction,
        &(),
        &Counters { inodes: counters.inodes.saturating_sub(1), ..counters },
    );
    Ok(true)
}
