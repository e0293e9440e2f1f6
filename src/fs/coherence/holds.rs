//! Counts the kernel's references to inodes, so that an orphan lives for as long as it has one.

use std::collections::{BTreeSet, HashMap};

use crate::fs::namespace::InodeId;
use crate::locks::Mutex;

#[derive(Default)]
pub struct Holds(Mutex<State>);

#[derive(Default)]
struct State {
    /// How many references to each inode the kernel has. An open file has at least one.
    counts: HashMap<InodeId, u64>,
    held_orphans: BTreeSet<InodeId>,
    released_orphans: BTreeSet<InodeId>,
}

impl Holds {
    pub fn hold(&self, id: InodeId) {
        let holds = &mut *self.0.lock();
        *holds.counts.entry(id).or_default() += 1;
        // Readers of a volume that is being rewritten still find what has lost its name there.
        holds.held_orphans.extend(holds.released_orphans.take(&id));
    }

    pub fn is_held(&self, id: InodeId) -> bool {
        self.0.lock().counts.contains_key(&id)
    }

    pub fn release(&self, id: InodeId, count: u64) {
        let holds = &mut *self.0.lock();
        let Some(held) = holds.counts.get_mut(&id) else { return };
        *held = held.saturating_sub(count);
        if *held == 0 {
            holds.counts.remove(&id);
            holds.released_orphans.extend(holds.held_orphans.take(&id));
        }
    }

    /// Adds the references that were counted for an earlier opening of the pool.
    pub fn take_over(&self, earlier: &Self) {
        let counts = earlier.0.lock().counts.clone();
        let holds = &mut *self.0.lock();
        for (id, count) in counts {
            *holds.counts.entry(id).or_default() += count;
            holds.held_orphans.extend(holds.released_orphans.take(&id));
        }
    }

    /// Drops every reference, after the kernel has gone without doing so.
    pub fn release_all(&self) {
        let holds = &mut *self.0.lock();
        holds.counts.clear();
        holds.released_orphans.append(&mut holds.held_orphans);
    }

    /// Notes that an inode has lost its last name.
    pub fn note_orphan(&self, id: InodeId) {
        let holds = &mut *self.0.lock();
        if holds.counts.contains_key(&id) { &mut holds.held_orphans } else { &mut holds.released_orphans }
            .insert(id);
    }

    /// Notes a file without a name, which the kernel is about to hold.
    pub fn note_temporary(&self, id: InodeId) {
        self.0.lock().held_orphans.insert(id);
    }

    /// Notes orphans that an earlier mount has left.
    pub fn note_abandoned(&self, orphans: impl Iterator<Item = InodeId>) {
        self.0.lock().released_orphans.extend(orphans);
    }

    /// Notes that an orphan has got a name, or has been deleted.
    pub fn forget_orphan(&self, id: InodeId) {
        let holds = &mut *self.0.lock();
        holds.held_orphans.remove(&id);
        holds.released_orphans.remove(&id);
    }

    /// Whether the inode lost its last name on this mount, while the kernel still knows of it.
    pub(super) fn is_held_orphan(&self, id: InodeId) -> bool {
        self.0.lock().held_orphans.contains(&id)
    }

    /// The first orphan from `first` on that nothing holds.
    pub(super) fn next_released(&self, first: InodeId) -> Option<InodeId> {
        self.0.lock().released_orphans.range(first..).next().copied()
    }

    pub(super) fn orphans(&self) -> Vec<InodeId> {
        let holds = self.0.lock();
        holds.held_orphans.union(&holds.released_orphans).copied().collect()
    }
}
