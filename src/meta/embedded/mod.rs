//! The embedded engine: changes in memory over the index, made durable by the journal.
//!
//! Readers take only the locks `SharedState::current` and `SpillingFile::spill`.
//! Neither is held over I/O, except while the index is rebuilt.

mod durable;
mod indexing;
mod records;
mod spill;
mod state;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use super::changes::Changes;
use super::index_file::IndexFile;
use super::position::Position;
use super::roots::Roots;
use super::{
    CheckpointSize, Durability, KeyStore, MetaError, Pressure, Root, RootStore, Transaction, View,
    checkpoint, journal,
};
use crate::cipher::{Cipher, Secret};
use crate::format::Features;
use crate::ids::{DeviceId, ObjectId};
use crate::locks::{Mutex, rank};
use crate::object::{ObjectStore, Topology};
use durable::{Log, Published};
use indexing::Indexing;
use records::RecordWatch;
use spill::SpillingFile;
use state::{Attempt, SharedState, State};

const MAX_JOURNAL_BYTES: u64 = 32 << 20;
const MIN_JOURNAL_BYTES: u64 = 32 << 10;
const WAIT_FOR_THE_LOG: Duration = Duration::from_secs(5);

/// The engine of a pool that one process has to itself.
///
/// Transactions run one at a time, and readers wait for none. Beyond what `KeyStore` promises:
/// - A transaction's body that returns true is never run again, and its changes always take effect.
/// - Those changes become visible only after the body has returned.
pub struct Embedded {
    objects: Arc<ObjectStore>,
    cipher: Cipher,
    index_file: Arc<SpillingFile>,
    indexing: Mutex<Indexing, rank::Indexing>,
    /// The index has been through a crash, and has not been read through since.
    is_index_unverified: AtomicBool,
    /// The index failed verification after it had served reads, so what this process holds in memory may be
    /// wrong.
    has_served_stale_rows: AtomicBool,
    record_watch: RecordWatch,
    log: Mutex<Log, rank::Log>,
    published: Arc<Published>,
    state: SharedState,
    /// A checkpoint is due once the journal, or its changes in memory, are this large.
    journal_limit_bytes: usize,
    /// How long the journal may grow instead while it is on the tier, and else zero.
    limit_on_tier_bytes: AtomicUsize,
    journal_is_complete: bool,
    opened_at: Position,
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
        let log = Log::new(roots, replay.whole_copies, &replay.damaged_copies);
        let engine = Self {
            is_index_unverified: (!root.journal_devices.is_empty()).into(),
            has_served_stale_rows: false.into(),
            cipher: root.cipher.clone(),
            index_file,
            indexing: Mutex::new(indexing),
            record_watch: RecordWatch::default(),
            published: log.published(),
            log: Mutex::new(log),
            state: SharedState::new(State {
                journaled: replay.changes,
                index: reader,
                checkpoint_size: checkpoint::size(root),
                ..State::default()
            }),
            journal_limit_bytes: (objects.smallest_reserve(Some(root.topology.metadata_policy())) / 8)
                .clamp(MIN_JOURNAL_BYTES, MAX_JOURNAL_BYTES) as usize,
            limit_on_tier_bytes: AtomicUsize::new(0),
            journal_is_complete: replay.is_complete || roots.accepts_lost_journal,
            opened_at: replay.end,
            objects,
        };
        // A large pool verifies its index later, and serves reads meanwhile. A failure shows again at the
        // next change.
        if !engine.objects.devices.defers_listings() {
            engine.read_index_through(false).unwrap_or_else(|error| log::warn!("{error}"));
        }
        Ok(engine)
    }

    /// Claims an epoch, and writes all that was recovered to a new journal, which makes it as safe as
    /// anything acknowledged. `roots` are those that were given to `open`.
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

    fn retrying_on_a_new_index(&self, mut attempt: impl FnMut() -> Attempt) {
        if attempt() == Attempt::IndexFailed && self.rebuild_doubted_index().is_ok() {
            attempt();
        }
    }

    fn indexing(&self, work: impl Fn(&mut Indexing) -> Result<(), MetaError>) -> Result<(), MetaError> {
        let mut outcome = Ok(());
        self.verify_index()?;
        self.retrying_on_a_new_index(|| {
            outcome = work(&mut self.indexing.lock());
            if outcome.is_ok() {
                Attempt::Finished
            } else {
                self.state.peek(|state| Attempt::on(&state.index))
            }
        });
        outcome
    }

    /// Verifies the index if it has been through a crash, and rebuilds it if it fails.
    fn read_index_through(&self, has_served: bool) -> Result<(), MetaError> {
        let indexing = self.indexing.lock();
        let is_doubted = || self.state.peek(|state| state.index.is_doubted());
        if self.is_index_unverified.load(Ordering::Acquire) && !is_doubted() {
            let is_stale = indexing.index()?.verify();
            self.has_served_stale_rows.fetch_or(has_served && is_stale, Ordering::AcqRel);
            self.is_index_unverified.store(is_doubted(), Ordering::Release);
        }
        drop(indexing);
        self.rebuild_doubted_index().inspect(|()| self.is_index_unverified.store(false, Ordering::Release))
    }

    fn rebuild_doubted_index(&self) -> Result<(), MetaError> {
        let is_doubted = || self.state.peek(|state| state.index.is_doubted());
        if !is_doubted() {
            return Ok(());
        }
        let mut indexing = self.indexing.lock();
        if !is_doubted() {
            return Ok(());
        }
        let (root, mut outage) = (self.root(), None);
        // Readers wait for the new index rather than fail. A read that is under way fails, and runs again.
        let stop_reading = || outage = Some(self.state.begin_index_outage());
        let reader = indexing.rebuild(&self.objects, &root, stop_reading)?;
        if let Some(outage) = outage {
            outage.end(reader);
        }
        Ok(())
    }

    /// The present state, which can be read at length without holding up a change. If the index is
    /// rebuilt meanwhile, reads that reach it fail with `MetaError::Index`.
    pub fn pin(&self) -> Box<dyn View> {
        Box::new(self.state.snapshot())
    }

    /// Sets the transactions so far apart for `persist`, and returns their version.
    /// The caller lets no two of `cut` and `persist` overlap.
    pub fn cut(&self) -> u64 {
        self.state.cut()
    }

    /// Makes what was cut durable, in one step with `also`. Later transactions override `also`.
    pub fn persist(&self, also: Changes) -> Result<(), MetaError> {
        let mut log = self.log.lock();
        self.state.add_to_cut(&also);
        self.persist_cut(&mut log)
    }

    /// How urgently the transactions in memory want to be journaled.
    pub fn persist_pressure(&self) -> Pressure {
        pressure(self.state.peek(|state| state.pending.memory_bytes()), self.journal_limit_bytes / 4)
    }
}

impl KeyStore for Embedded {
    fn read(&self, body: &mut dyn FnMut(&dyn View)) {
        self.retrying_on_a_new_index(|| self.state.read(body));
    }

    fn transact(&self, body: &mut dyn FnMut(&mut dyn Transaction) -> bool) -> Result<(), MetaError> {
        self.verify_index()?;
        self.retrying_on_a_new_index(|| self.state.transact(body));
        Ok(())
    }

    fn version(&self) -> u64 {
        self.state.peek(|state| state.version)
    }

    fn lacks_local_space(&self) -> bool {
        self.index_file.has_spilled()
    }

    fn refusal(&self) -> Option<MetaError> {
        self.has_served_stale_rows.load(Ordering::Acquire).then_some(MetaError::StaleIndex)
    }
}

impl Durability for Embedded {
    fn checkpoint(&self) -> Result<(), MetaError> {
        self.indexing(|indexing| {
            if self.state.peek(State::needs_journal) { self.write_checkpoint(indexing) } else { Ok(()) }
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

    fn verify_index(&self) -> Result<(), MetaError> {
        if self.is_index_unverified.load(Ordering::Acquire) {
            self.read_index_through(true)?;
        }
        self.refusal().map_or(Ok(()), Err)
    }

    fn checkpoint_pressure(&self) -> Pressure {
        self.state.peek(|state| {
            let unfinished = if state.frozen.is_empty() { Pressure::None } else { Pressure::Due };
            let (on_devices, in_memory) = match self.limit_on_tier_bytes.load(Ordering::Relaxed) {
                0 => (self.journal_limit_bytes, self.journal_limit_bytes),
                on_tier => (on_tier.max(MIN_JOURNAL_BYTES as usize), MAX_JOURNAL_BYTES as usize),
            };
            let of_changes = pressure(state.journaled.memory_bytes(), in_memory);
            pressure(state.journal_bytes, on_devices).max(of_changes).max(unfinished)
        })
    }

    fn journal_bytes(&self) -> usize {
        self.state.peek(|state| state.journal_bytes)
    }

    fn checkpoint_size(&self) -> CheckpointSize {
        self.state.peek(|state| state.checkpoint_size)
    }

    fn unsaved_bytes(&self) -> u64 {
        self.state.peek(|state| state.layers().below.iter().map(|set| set.encoded_bytes() as u64).sum())
    }

    fn needed_objects(&self) -> Vec<ObjectId> {
        self.log.lock().needed_objects()
    }

    fn close(&self) -> Result<(), MetaError> {
        // The next mount would trust the index, so it is verified and, if in doubt, rebuilt first.
        if self.is_index_unverified.load(Ordering::Acquire) {
            self.read_index_through(true)?;
        }
        self.rebuild_doubted_index().unwrap_or_else(|error| log::warn!("{error}"));
        let _no_checkpoint = self.indexing.lock();
        self.close_log(&mut self.log.lock())
    }
}

impl RootStore for Embedded {
    fn opened_at(&self) -> Position {
        self.opened_at
    }

    fn root(&self) -> Root {
        self.published.root()
    }

    fn features(&self) -> Features {
        self.published.features()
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
        self.published.margin(&self.objects.devices)
    }

    fn verify_records(&self) {
        // A report does not wait behind an append to a device that has stalled.
        let is_stalled = self.objects.devices.online().any(|(_, slot)| slot.stalled_for() > WAIT_FOR_THE_LOG);
        let log = || self.log.try_lock_for(if is_stalled { Duration::ZERO } else { WAIT_FOR_THE_LOG });
        let Some(expected) = log().map(|log| log.expected()) else { return };
        let missing = self.record_watch.find_missing(&self.objects.devices, &expected);
        if let Some(mut log) = (!missing.roots.is_empty() || !missing.journals.is_empty()).then(log).flatten()
        {
            log.note_missing(expected.version, &missing);
        }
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
