//! Locks on ranges of files, as rows that all mounts see.
//!
//! Taking one is like opening the file, and giving one up is like closing it.

use std::collections::BTreeSet;

use crate::fs::{Filesystem, FsError, InodeId, schema};
use crate::meta::Transaction;

const MAX_LOCKS_ON_A_FILE: usize = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Locker {
    /// Its own locks never conflict.
    pub owner: u64,
    /// The open file through which it came.
    pub handle: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Lock {
    pub locker: Locker,
    /// Shown as zero for a process on another mount.
    pub pid: u32,
    pub first: u64,
    pub last: u64,
    pub is_exclusive: bool,
}

/// Lets a close do without the database if it has no lock to give up.
#[derive(Default)]
pub struct Held {
    may_have_one: BTreeSet<(InodeId, Locker)>,
    /// Those that have closed, but whose locks could not be given up yet.
    gone: BTreeSet<(InodeId, Locker)>,
}

type Locks = Vec<(u32, Lock)>;

pub fn edit<T>(
    transaction: &mut dyn Transaction,
    inode: u64,
    change: impl FnOnce(&mut Locks) -> T,
) -> Result<T, FsError> {
    let before = schema::locks().get(transaction, &inode)?.unwrap_or_default();
    let mut locks = before.clone();
    let outcome = change(&mut locks);
    match locks.len() {
        _ if locks == before => {}
        0 => schema::locks().delete(transaction, &inode),
        count if count > MAX_LOCKS_ON_A_FILE => return Err(FsError::TooManyLocks),
        _ => schema::locks().put(transaction, &inode, &locks),
    }
    Ok(outcome)
}

impl Lock {
    fn overlaps(&self, other: &Self) -> bool {
        self.first <= other.last && other.first <= self.last
    }

    /// Of mount `epoch`. Returns the first of `locks` that it cannot be held beside.
    fn conflict_in(&self, locks: &Locks, epoch: u32) -> Option<Self> {
        let (holder, lock) = locks.iter().find(|(holder, lock)| {
            (*holder, lock.locker.owner) != (epoch, self.locker.owner)
                && lock.overlaps(self)
                && (lock.is_exclusive || self.is_exclusive)
        })?;
        Some(Self { pid: if *holder == epoch { lock.pid } else { 0 }, ..*lock })
    }

    /// Takes its range out of its owner's locks.
    fn clear_in(&self, locks: &mut Locks, epoch: u32) {
        let is_hit = |(holder, lock): &mut (u32, Self)| {
            (*holder, lock.locker.owner) == (epoch, self.locker.owner) && lock.overlaps(self)
        };
        for (_, lock) in locks.extract_if(.., is_hit).collect::<Vec<_>>() {
            locks.extend((lock.first < self.first).then(|| (epoch, Self { last: self.first - 1, ..lock })));
            locks.extend((lock.last > self.last).then(|| (epoch, Self { first: self.last + 1, ..lock })));
        }
    }
}

impl Filesystem {
    pub fn conflicting_lock(&self, id: InodeId, lock: Lock) -> Result<Option<Lock>, FsError> {
        let (_, mounts) = self.sharing().ok_or(FsError::Unsupported)?;
        let locks = self.meta.view(|view| schema::locks().get(view, &id.0))?.unwrap_or_default();
        Ok(lock.conflict_in(&locks, mounts.own_epoch()))
    }

    /// Returns false, and does not wait, if another lock is in the way.
    pub fn lock(&self, id: InodeId, lock: Lock) -> Result<bool, FsError> {
        let (sharing, mounts) = self.sharing().ok_or(FsError::Unsupported)?;
        // It may take the place of an exclusive one, which lets readers in.
        self.publish(id)?;
        sharing.locks.lock().may_have_one.insert((id, lock.locker));
        let epoch = mounts.own_epoch();
        let take = |locks: &mut Locks| {
            let is_free = lock.conflict_in(locks, epoch).is_none();
            if is_free {
                lock.clear_in(locks, epoch);
                locks.push((epoch, lock));
            }
            is_free
        };
        let is_taken = self.meta.change(|transaction| edit(transaction, id.0, take))?;
        self.forget_windows();
        Ok(is_taken)
    }

    pub fn unlock(&self, id: InodeId, range: Lock) -> Result<(), FsError> {
        let (_, mounts) = self.sharing().ok_or(FsError::Unsupported)?;
        self.publish(id)?;
        self.meta
            .change(|transaction| edit(transaction, id.0, |locks| range.clear_in(locks, mounts.own_epoch())))
    }

    /// Publishes a file that is being closed, and gives up the locks of those that close it.
    pub fn publish_and_unlock(
        &self,
        id: InodeId,
        is_closing: impl Fn(&Locker) -> bool,
    ) -> Result<(), FsError> {
        let Some(sharing) = &self.sharing else { return Ok(()) };
        let (first, last) = (Locker { owner: 0, handle: 0 }, Locker { owner: u64::MAX, handle: u64::MAX });
        let closing: Vec<_> = sharing
            .locks
            .lock()
            .may_have_one
            .extract_if((id, first)..=(id, last), |(_, locker)| is_closing(locker))
            .collect();
        let outcome = self
            .publish(id)
            .and_then(|()| closing.iter().try_for_each(|&(_, locker)| self.unlock_all(id, locker)));
        outcome.inspect_err(|_| sharing.locks.lock().gone.extend(closing))
    }

    pub(super) fn retry_unlocking(&self) -> Result<(), FsError> {
        while let Some(sharing) = &self.sharing
            && let Some((id, locker)) = { sharing.locks.lock().gone.first().copied() }
        {
            // Unless it has taken another since.
            if !sharing.locks.lock().may_have_one.contains(&(id, locker)) {
                self.publish(id).and_then(|()| self.unlock_all(id, locker))?;
            }
            sharing.locks.lock().gone.remove(&(id, locker));
        }
        Ok(())
    }

    fn unlock_all(&self, id: InodeId, locker: Locker) -> Result<(), FsError> {
        let (_, mounts) = self.sharing().ok_or(FsError::Unsupported)?;
        let own = (mounts.own_epoch(), locker);
        self.meta.change(|transaction| {
            edit(transaction, id.0, |locks| locks.retain(|(epoch, lock)| (*epoch, lock.locker) != own))
        })
    }
}
