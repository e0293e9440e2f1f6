//! The embedded engine: changes in memory over the index, made durable by the journal.
//!
//! A change moves down through four sets: pending, cut, journaled, frozen, and then into the index.
//! Locks are taken in the order `indexing`, `log`, `state`.

mod durable;
mod indexing;
mod records;
mod spill;

use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::changes::Changes;
use super::index::{Index, IndexReader};
use super::index_file::IndexFile;
use super::layers::Layers;
use super::roots::Roots;
use super::{
    CheckpointSize, Direction, Durability, KeyStore, MetaError, Pressure, Root, RootStore, Transaction, View,
    Visitor, checkpoint, journal,
};
use crate::cipher::{Cipher, Secret};
use crate::ids::{DeviceId, ObjectId};
use crate::object::{ObjectStore, Topology};
use durable::Log;
use indexing::Indexing;
use records::RecordWatch;
use spill::SpillingFile;

const MAX_JOURNAL_BYTES: u64 = 32 << 20;

pub struct Embedded {
    objects: Arc<ObjectStore>,
    cipher: Cipher,
    index_file: Arc<SpillingFile>,
    indexing: Mutex<Indexing>,
    record_watch: RecordWatch,
    log: Mutex<Log>,
    state: RwLock<State>,
    /// A checkpoint is due once the journal, or its changes in memory, are this large.
    journal_limit_bytes: usize,
    journal_is_complete: bool,
}

#[derive(Default)]
struct State {
    pending: Changes,
    cut: Changes,
    journaled: Changes,
    frozen: Arc<Changes>,
    index: IndexReader,
    version: u64,
    journal_bytes: usize,
    checkpoint_size: CheckpointSize,
}

impl State {
    fn layers(&self) -> Layers<'_> {
        let below = [&self.pending, &self.cut, &self.journaled, &self.frozen];
        Layers { top: Changes::default(), below, index: &self.index }
    }
}

impl View for State {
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

fn pressure(bytes: usize, limit: usize) -> Pressure {
    match bytes / limit {
        0 => Pressure::None,
        1 => Pressure::Due,
        _ => Pressure::Overdue,
    }
}

impl Embedded {
    /// Recovers the state that the root describes. Writes to no device.
    pub fn open(
        objects: Arc<ObjectStore>,
        roots: &Roots,
        file: Arc<dyn IndexFile>,
        is_reader: bool,
    ) -> Result<Self, MetaError> {
        let root = &roots.newest;
        root.check_unlocked()?;
        let replay = journal::replay(&objects.devices, root)?;
        let index_file = Arc::new(SpillingFile::new(file));
        let has_journal = replay.is_complete && roots.is_certain() && !root.journal_devices.is_empty();
        let (indexing, reader) = Indexing::open(&objects, root, &index_file, has_journal, is_reader)?;
        Ok(Self {
            cipher: root.cipher.clone(),
            index_file,
            indexing: Mutex::new(indexing),
            record_watch: RecordWatch::default(),
            log: Mutex::new(Log::new(roots, replay.whole_copies, &replay.damaged_copies)),
            state: RwLock::new(State {
                journaled: replay.changes,
                index: reader,
                checkpoint_size: checkpoint::size(root),
                ..State::default()
            }),
            journal_limit_bytes: (objects.smallest_reserve() / 8).clamp(32 << 10, MAX_JOURNAL_BYTES) as usize,
            journal_is_complete: replay.is_complete || roots.accepts_lost_journal,
            objects,
        })
    }

    /// Claims an epoch, and starts a journal of its own with all that was recovered, which makes that as
    /// safe as anything acknowledged. `roots` are those that it was opened with.
    pub fn start_writing(&self, roots: Roots) -> Result<(), MetaError> {
        self.check_complete()?;
        let (mut log, devices) = (self.log.lock(), &self.objects.devices);
        let was_interrupted = !log.root.journal_devices.is_empty();
        log.claim(roots, devices)?;
        devices.allow_writes(log.root.topology.majority());
        if was_interrupted {
            devices.sync_directories();
        }
        self.persist_cut(&mut log).inspect_err(|_| log.is_writer = false)?;
        log.confirm(devices);
        Ok(())
    }

    pub fn check_complete(&self) -> Result<(), MetaError> {
        if self.journal_is_complete { Ok(()) } else { Err(MetaError::JournalLost) }
    }

    /// `attempt` returns whether it met a damaged index.
    fn retrying_on_a_new_index(&self, mut attempt: impl FnMut() -> bool) {
        if attempt() && self.rebuild_doubted_index().is_ok() {
            attempt();
        }
    }

    fn indexing(&self, work: impl Fn(&mut Indexing) -> Result<(), MetaError>) -> Result<(), MetaError> {
        let mut outcome = Ok(());
        self.retrying_on_a_new_index(|| {
            outcome = work(&mut self.indexing.lock());
            outcome.is_err() && self.state.read().index.has_just_failed()
        });
        outcome
    }

    fn rebuild_doubted_index(&self) -> Result<(), MetaError> {
        if !self.state.read().index.is_doubted() {
            return Ok(());
        }
        let mut indexing = self.indexing.lock();
        if !self.state.read().index.is_doubted() {
            return Ok(());
        }
        let (root, mut state) = (self.log.lock().root.clone(), None);
        // Readers wait for the new index rather than fail.
        let stop_reading = || state.insert(self.state.write()).index = IndexReader::default();
        let reader = indexing.rebuild(&self.objects, &root, stop_reading)?;
        state.into_iter().for_each(|mut state| state.index = reader.clone());
        Ok(())
    }
}

impl Embedded {
    /// The present state, which can be read at length without holding up a change.
    pub fn pin(&self) -> Box<dyn View> {
        let state = self.state.read();
        Box::new(State {
            pending: state.pending.clone(),
            cut: state.cut.clone(),
            journaled: state.journaled.clone(),
            frozen: state.frozen.clone(),
            index: state.index.clone(),
            ..State::default()
        })
    }

    /// Sets the transactions so far apart for `persist`, and returns their version.
    /// The caller lets no two of `cut` and `persist` overlap.
    pub fn cut(&self) -> u64 {
        let state = &mut *self.state.write();
        state.cut.absorb(std::mem::take(&mut state.pending));
        state.version
    }

    /// Makes what was cut durable, in one step with `also`. Later transactions override `also`.
    pub fn persist(&self, also: Changes) -> Result<(), MetaError> {
        let mut log = self.log.lock();
        self.state.write().cut.absorb(also);
        self.persist_cut(&mut log)
    }

    /// How urgently the transactions in memory want to be journaled.
    pub fn persist_pressure(&self) -> Pressure {
        pressure(self.state.read().pending.memory_bytes(), self.journal_limit_bytes / 4)
    }
}

impl KeyStore for Embedded {
    fn read(&self, body: &mut dyn FnMut(&dyn View)) {
        self.retrying_on_a_new_index(|| {
            let state = self.state.read();
            body(&state.layers());
            state.index.has_just_failed()
        });
    }

    fn transact(&self, body: &mut dyn FnMut(&mut dyn Transaction) -> bool) -> Result<(), MetaError> {
        self.retrying_on_a_new_index(|| {
            let mut state = self.state.write();
            let mut layers = state.layers();
            if !body(&mut layers) {
                return layers.index.has_just_failed();
            }
            let changes = layers.top;
            state.version += u64::from(!changes.is_empty());
            state.pending.absorb(changes);
            false
        });
        Ok(())
    }

    fn version(&self) -> u64 {
        self.state.read().version
    }

    fn lacks_local_space(&self) -> bool {
        self.index_file.has_spilled()
    }
}

impl Durability for Embedded {
    fn checkpoint(&self) -> Result<(), MetaError> {
        self.indexing(|indexing| {
            let state = self.state.read();
            let has_work = !state.journaled.is_empty() || !state.frozen.is_empty();
            drop(state);
            if has_work { self.write_checkpoint(indexing) } else { Ok(()) }
        })
    }

    fn rewrite_checkpoints(&self) -> Result<(), MetaError> {
        self.indexing(|indexing| {
            let Some(newest_old) = indexing.stamp.checkpoint else { return self.write_checkpoint(indexing) };
            while self.root().objects().contains(&newest_old) {
                self.write_checkpoint(indexing)?;
            }
            Ok(())
        })
    }

    fn checkpoint_pressure(&self) -> Pressure {
        let state = self.state.read();
        let unfinished = if state.frozen.is_empty() { Pressure::None } else { Pressure::Due };
        pressure(state.journal_bytes.max(state.journaled.memory_bytes()), self.journal_limit_bytes)
            .max(unfinished)
    }

    fn checkpoint_size(&self) -> CheckpointSize {
        self.state.read().checkpoint_size
    }

    fn unsaved_bytes(&self) -> Option<u64> {
        Some(self.state.read().layers().below.iter().map(|changes| changes.encoded_bytes() as u64).sum())
    }

    fn needed_objects(&self) -> Vec<ObjectId> {
        self.log.lock().needed_objects()
    }

    fn close(&self) -> Result<(), MetaError> {
        // Else the next mount would trust it.
        self.rebuild_doubted_index().unwrap_or_else(|error| log::warn!("{error}"));
        let indexing = self.indexing.lock();
        self.close_log(&mut self.log.lock())?;
        if let Ok(Err(error)) = indexing.index().map(Index::close) {
            log::warn!("the next mount has to check the index: {error}");
        }
        Ok(())
    }
}

impl RootStore for Embedded {
    fn root(&self) -> Root {
        self.log.lock().root.clone()
    }

    fn set_topology(&self, topology: Topology) -> Result<(), MetaError> {
        self.publish_topology(&mut self.log.lock(), topology)
    }

    fn set_secret(&self, secret: &Secret) -> Result<(), MetaError> {
        let wrapped =
            self.cipher.wrapped(secret, self.objects.devices.pool).ok_or(MetaError::NotEncrypted)?;
        self.publish_key(&mut self.log.lock(), &wrapped)
    }

    fn upgrade(&self) -> Result<(), MetaError> {
        self.publish_upgrade(&mut self.log.lock())
    }

    fn margin(&self) -> isize {
        self.log.lock().margin(&self.objects.devices)
    }

    fn verify_records(&self) {
        let expected = self.log.lock().expected();
        let missing = self.record_watch.find_missing(&self.objects.devices, &expected);
        self.log.lock().note_missing(expected.version, &missing);
    }

    fn heal(&self) -> Result<(), MetaError> {
        let caught_up = self.index_file.catch_up().map_err(|error| MetaError::Index(error.to_string()));
        let rebuilt = self.rebuild_doubted_index().and(caught_up);
        self.heal_log(&mut self.log.lock()).and(rebuilt)
    }

    fn scrub(&self) -> Result<Vec<(DeviceId, &'static str)>, MetaError> {
        self.scrub_log(&mut self.log.lock())
    }
}
