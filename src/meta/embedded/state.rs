//! The embedded engine's state in memory, which readers see as immutable snapshots.
//!
//! A change moves down through four sets: pending, cut, journaled, frozen, and then into the index. Each
//! move is one step for a reader, and alters no key's value. Large sets are merged before the lock on the
//! state is taken, and freed after it is released.

use std::sync::Arc;

use crate::locks::{Mutex, MutexGuard, RwLock, RwLockWriteGuard, rank};
use crate::meta::index::IndexReader;
use crate::meta::layers::Layers;
use crate::meta::{Changes, CheckpointSize, Direction, MetaError, Transaction, View, Visitor};

/// A transaction up to this size is merged while readers wait, which spares copying the tree's nodes.
const MAX_KEYS_MERGED_IN_PLACE: usize = 64;

#[derive(Clone, Default)]
pub struct State {
    /// The transactions since the last cut.
    pub pending: Changes,
    /// The batch that is on its way to the journal.
    pub cut: Changes,
    pub journaled: Changes,
    /// The journaled changes that are on their way to a checkpoint.
    pub frozen: Changes,
    pub index: IndexReader,
    pub version: u64,
    pub journal_bytes: usize,
    pub checkpoint_size: CheckpointSize,
}

impl State {
    pub fn layers(&self) -> Layers<'_> {
        let below = [&self.pending, &self.cut, &self.journaled, &self.frozen];
        Layers { top: Changes::default(), below, index: &self.index }
    }

    /// Whether the journal has changes that no checkpoint has.
    pub fn needs_journal(&self) -> bool {
        !self.journaled.is_empty() || !self.frozen.is_empty()
    }
}

impl View for Arc<State> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, MetaError> {
        self.layers().get(key)
    }

    fn scan(
        &self,
        start: &[u8],
        end: &[u8],
        direction: Direction,
        visit: &mut Visitor,
    ) -> Result<(), MetaError> {
        self.layers().scan(start, end, direction, visit)
    }
}

/// How one run of a reader's or a transaction's body has ended.
#[derive(Clone, Copy, PartialEq)]
pub enum Attempt {
    Finished,
    /// The body changed nothing, and may have met a damaged index.
    IndexFailed,
}

impl Attempt {
    pub fn on(index: &IndexReader) -> Self {
        if index.has_just_failed() { Self::IndexFailed } else { Self::Finished }
    }
}

/// The newest `State`. The caller serialises the changes to `journaled` and `frozen`, with the log's lock.
pub struct SharedState {
    /// Held by whoever changes a key's value or `pending`, and so over a transaction's reads of the index.
    writer: Mutex<(), rank::Transaction>,
    /// Held only to clone or change the `Arc`, except by an `IndexOutage`.
    current: RwLock<Arc<State>, rank::State>,
}

/// Makes readers and transactions wait while there is no index.
pub struct IndexOutage<'a> {
    current: RwLockWriteGuard<'a, Arc<State>>,
    _writer: MutexGuard<'a, ()>,
}

impl IndexOutage<'_> {
    /// Ends the outage with a new index. If the outage is dropped instead, each read of the index fails.
    pub fn end(mut self, index: IndexReader) {
        Arc::make_mut(&mut self.current).index = index;
    }
}

impl SharedState {
    pub fn new(state: State) -> Self {
        Self { writer: Mutex::default(), current: RwLock::new(Arc::new(state)) }
    }

    pub fn snapshot(&self) -> Arc<State> {
        self.current.read().clone()
    }

    /// Runs `look` under the lock, which is cheaper than a snapshot. `look` must be quick and do no I/O.
    pub fn peek<T>(&self, look: impl FnOnce(&State) -> T) -> T {
        look(&self.current.read())
    }

    fn update(&self, edit: impl FnOnce(&mut State)) {
        let mut current = self.current.write();
        // Keeps the sets that `edit` replaces from being freed under the lock.
        let before = current.clone();
        edit(Arc::make_mut(&mut current));
        drop(current);
        drop(before);
    }

    pub fn read(&self, body: &mut dyn FnMut(&dyn View)) -> Attempt {
        let state = self.snapshot();
        body(&state.layers());
        Attempt::on(&state.index)
    }

    pub fn transact(&self, body: &mut dyn FnMut(&mut dyn Transaction) -> bool) -> Attempt {
        let _writer = self.writer.lock();
        let state = self.snapshot();
        let mut layers = state.layers();
        if !body(&mut layers) {
            return Attempt::on(&state.index);
        }
        let (changes, version) = (layers.top, state.version);
        if changes.len() > MAX_KEYS_MERGED_IN_PLACE {
            let pending = state.pending.followed_by(&changes);
            self.update(|state| (state.pending, state.version) = (pending, version + 1));
        } else if !changes.is_empty() {
            // While this snapshot lives, `make_mut` would have to copy.
            drop(state);
            let mut current = self.current.write();
            let state = Arc::make_mut(&mut current);
            debug_assert_eq!(state.version, version, "transactions overlapped");
            state.pending.absorb(changes);
            state.version += 1;
        }
        Attempt::Finished
    }

    /// Moves `pending` into `cut`, and returns the version of the last transaction in it.
    pub fn cut(&self) -> u64 {
        let _writer = self.writer.lock();
        let before = self.snapshot();
        let cut = before.cut.followed_by(&before.pending);
        self.update(|state| (state.cut, state.pending) = (cut, Changes::default()));
        before.version
    }

    /// Adds changes to `cut`. They alter what a transaction reads, so they wait until none is running.
    pub fn add_to_cut(&self, changes: &Changes) {
        if !changes.is_empty() {
            let _writer = self.writer.lock();
            let cut = self.snapshot().cut.followed_by(changes);
            self.update(|state| state.cut = cut);
        }
    }

    /// Moves `cut` into `journaled`, now that the journal has it as `batch`.
    pub fn note_journaled(&self, batch: &Changes, journal_bytes: usize) {
        let journaled = self.snapshot().journaled.followed_by(batch);
        self.update(|state| {
            debug_assert!(state.cut.is_clone_of(batch), "a cut overlapped with a write to the journal");
            (state.journaled, state.cut, state.journal_bytes) =
                (journaled, Changes::default(), journal_bytes);
        });
    }

    pub fn set_journal_bytes(&self, bytes: usize) {
        self.update(|state| state.journal_bytes = bytes);
    }

    /// Moves `journaled` into `frozen`, and returns all that is frozen.
    pub fn freeze(&self) -> Changes {
        let before = self.snapshot();
        let frozen = before.frozen.followed_by(&before.journaled);
        self.update(|state| {
            debug_assert!(state.journaled.is_clone_of(&before.journaled), "frozen without the log's lock");
            (state.frozen, state.journaled) = (frozen.clone(), Changes::default());
        });
        frozen
    }

    /// Drops `frozen`, now that a checkpoint and `index` have it as `saved`.
    pub fn note_checkpointed(&self, saved: &Changes, index: IndexReader, size: CheckpointSize) {
        self.update(|state| {
            debug_assert!(state.frozen.is_clone_of(saved), "checkpoints overlapped");
            (state.frozen, state.index, state.checkpoint_size) = (Changes::default(), index, size);
        });
    }

    /// Waits for the running transaction, and takes the index out of the state. Earlier snapshots keep it.
    pub fn begin_index_outage(&self) -> IndexOutage<'_> {
        let mut outage = IndexOutage { _writer: self.writer.lock(), current: self.current.write() };
        Arc::make_mut(&mut outage.current).index = IndexReader::default();
        outage
    }
}
