//! Locks on ranges of files, as rows that all mounts see.
//!
//! As in close-to-open consistency, taking a lock shows what other mounts have published, and giving one up
//! publishes this mount's writes.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Lock, Locker};
use crate::fs::FsError;
use crate::fs::data::{Base, PlanCache, WritePath};
use crate::fs::namespace::{InodeId, Namespace, Transaction, schema};
use crate::locks::Mutex;
use crate::meta::Mounts;

const MAX_LOCKS_ON_A_FILE: usize = 10_000;

/// Who may hold a shared lock together.
#[derive(Clone, Copy, PartialEq)]
pub enum Sharers {
    AnyMount,
    /// The lock stands for memory that its holders share, which only processes of one host can do.
    OneMount,
}

/// This mount's record of its locks, so that a close with no lock to give up does without the database.
#[derive(Default)]
struct Held {
    may_have_one: BTreeSet<(InodeId, Locker)>,
    /// Lockers that have closed the file, but whose locks could not be given up yet.
    gone: BTreeSet<(InodeId, Locker)>,
    /// Lockers that have asked for a lock for `Sharers::OneMount`.
    share_memory: BTreeSet<(InodeId, Locker)>,
}

type Locks = Vec<(u32, Lock)>;

fn edit<T>(
    transaction: &mut Transaction,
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

    /// The first of `locks` that this lock, taken by mount `epoch`, cannot be held beside.
    fn conflict_in(&self, locks: &Locks, epoch: u32, sharers: Sharers) -> Option<Self> {
        let excludes =
            |holder: u32, lock: &Self| lock.is_exclusive || (sharers == Sharers::OneMount && holder != epoch);
        let (holder, lock) = locks.iter().find(|(holder, lock)| {
            (*holder, lock.locker.owner) != (epoch, self.locker.owner)
                && lock.overlaps(self)
                && (excludes(*holder, lock) || self.is_exclusive)
        })?;
        let pid = if *holder == epoch { lock.pid } else { 0 };
        Some(Self { pid, is_exclusive: excludes(*holder, lock), ..*lock })
    }

    /// Takes this lock's range out of its owner's locks.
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

/// Drops the locks of mounts that no longer have a lease.
pub fn drop_those_of_departed(namespace: &Namespace, mounts: &dyn Mounts) -> Result<(), FsError> {
    let mut locked = Vec::new();
    namespace.walk(schema::locks(), |inode, locks| {
        locked.extend(locks.into_iter().map(|(epoch, _)| (inode, epoch)));
        Ok(())
    })?;
    // The mounts are listed after the locks, so one that is missing has gone and is not just new.
    let mounts = if locked.is_empty() { Vec::new() } else { mounts.list()? };
    locked.retain(|(_, epoch)| mounts.iter().all(|mount| mount.epoch != *epoch));
    BTreeSet::from_iter(locked).into_iter().try_for_each(|(inode, departed)| {
        namespace.change(|transaction| {
            edit(transaction, inode, |locks| locks.retain(|(epoch, _)| *epoch != departed))
        })
    })
}

pub struct FileLocks {
    namespace: Arc<Namespace>,
    write_path: Arc<dyn WritePath>,
    plans: Arc<dyn PlanCache>,
    epoch: u32,
    held: Mutex<Held>,
}

impl FileLocks {
    pub(super) fn new(base: &Base, write_path: Arc<dyn WritePath>, plans: Arc<dyn PlanCache>) -> Self {
        Self {
            namespace: base.namespace.clone(),
            write_path,
            plans,
            epoch: base.mounts.own_epoch(),
            held: Mutex::default(),
        }
    }

    pub fn conflicting_lock(
        &self,
        id: InodeId,
        lock: Lock,
        sharers: Sharers,
    ) -> Result<Option<Lock>, FsError> {
        let locks = self.namespace.view(|view| schema::locks().get(view, &id.0))?.unwrap_or_default();
        Ok(lock.conflict_in(&locks, self.epoch, sharers))
    }

    /// Returns false, and does not wait, if another lock is in the way.
    pub fn lock(&self, id: InodeId, lock: Lock, sharers: Sharers) -> Result<bool, FsError> {
        // The lock may take the place of an exclusive one, which lets readers in.
        self.write_path.publish(Some(id))?;
        self.held.lock().may_have_one.insert((id, lock.locker));
        if sharers == Sharers::OneMount {
            self.held.lock().share_memory.insert((id, lock.locker));
        }
        let epoch = self.epoch;
        let take = |locks: &mut Locks| {
            let is_free = lock.conflict_in(locks, epoch, sharers).is_none();
            if is_free {
                lock.clear_in(locks, epoch);
                locks.push((epoch, lock));
            }
            is_free
        };
        let is_taken = self.namespace.change(|transaction| edit(transaction, id.0, take))?;
        self.plans.forget();
        Ok(is_taken)
    }

    pub fn unlock(&self, id: InodeId, range: Lock) -> Result<(), FsError> {
        self.write_path.publish(Some(id))?;
        self.namespace
            .change(|transaction| edit(transaction, id.0, |locks| range.clear_in(locks, self.epoch)))
    }

    /// Publishes a file that is being closed, and gives up the locks of those that close it.
    pub fn publish_and_unlock(
        &self,
        id: InodeId,
        is_closing: impl Fn(&Locker) -> bool,
    ) -> Result<(), FsError> {
        let (first, last) = (Locker { owner: 0, handle: 0 }, Locker { owner: u64::MAX, handle: u64::MAX });
        let closing: Vec<_> = self
            .held
            .lock()
            .may_have_one
            .extract_if((id, first)..=(id, last), |(_, locker)| is_closing(locker))
            .collect();
        let outcome = self
            .write_path
            .publish(Some(id))
            .and_then(|()| closing.iter().try_for_each(|&(_, locker)| self.unlock_all(id, locker)));
        outcome.inspect_err(|_| self.held.lock().gone.extend(closing))
    }

    pub(super) fn retry_unlocking(&self) -> Result<(), FsError> {
        while let Some((id, locker)) = { self.held.lock().gone.first().copied() } {
            // A locker that has taken another lock since then keeps its locks.
            if !self.held.lock().may_have_one.contains(&(id, locker)) {
                self.write_path.publish(Some(id)).and_then(|()| self.unlock_all(id, locker))?;
            }
            self.held.lock().gone.remove(&(id, locker));
        }
        Ok(())
    }

    fn unlock_all(&self, id: InodeId, locker: Locker) -> Result<(), FsError> {
        // The shared memory describes other files, so those are published before another host can take the lock.
        if self.held.lock().share_memory.contains(&(id, locker)) {
            self.write_path.publish(None)?;
        }
        let own = (self.epoch, locker);
        self.namespace.change(|transaction| {
            edit(transaction, id.0, |locks| locks.retain(|(epoch, lock)| (*epoch, lock.locker) != own))
        })?;
        self.held.lock().share_memory.remove(&(id, locker));
        Ok(())
    }
}
