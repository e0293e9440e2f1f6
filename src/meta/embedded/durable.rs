//! Moves changes into the journal and into checkpoints, and publishes the roots that say so.
//!
//! A root names one journal, which opens with every change that its checkpoints lack. After a
//! root that reached no majority, recovery may pick it or the one before: so nothing more is
//! acknowledged, and nothing that either needs is freed, until a later root succeeds.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::records::{Expected, Missing};
use super::{Embedded, Indexing, State};
use crate::cipher::WrappedKey;
use crate::format::Features;
use crate::ids::{DeviceId, ObjectId};
use crate::locks::RwLock;
use crate::meta::checkpoint::Written;
use crate::meta::journal::{self, Journal, encode_batch};
use crate::meta::root::{Root, Version};
use crate::meta::roots::Roots;
use crate::meta::{MetaError, checkpoint};
use crate::object::{Devices, JournalPlaces, Topology};

/// How often a write to the journal is tried. Each failure takes a device out of service, so the next attempt
/// goes elsewhere.
const ATTEMPTS: usize = 3;
/// Shorter checkpoints would lose much to their disks' blocks. The simulation has no blocks, and wants many laps.
const MIN_STRETCH_BYTES: usize = if cfg!(test) { 4 << 10 } else { 128 << 10 };
/// Keys that fit into the journal's limit divided by this are copied in one stretch, and so are stored only
/// once.
const SMALL_LAP_DIVISOR: usize = if cfg!(test) { 4 } else { 2 };
/// On the tier a journal may take this part of the room, as the checkpoint that ends it wakes every disk.
const TIER_SHARE: u64 = 8;
const MAX_JOURNAL_BYTES_ON_TIER: u64 = 128 << 20;

pub struct Log {
    /// The last root that a majority accepted.
    pub root: Root,
    pub is_writer: bool,
    root_holders: Vec<DeviceId>,
    journal_holders: Vec<DeviceId>,
    /// `None` when a new journal must be started before anything is acknowledged.
    journal: Option<Journal>,
    last_sequence: u64,
    /// This writer's id, and the devices that missed its claim, for the lineage of its roots.
    writer: u64,
    missed_claim: Vec<DeviceId>,
    /// Checkpoints named by roots that failed since the last one that succeeded.
    in_doubt: Vec<ObjectId>,
    last_publication_failed: bool,
    arrivals_seen: u64,
    /// The damaged records that recovery came across, for the next scrub to report.
    damage_seen: Vec<(DeviceId, &'static str)>,
    published: Arc<Published>,
}

/// A copy of the log's root and its holders, for callers that must not wait for a write to the journal.
pub struct Published(RwLock<Arc<Records>>);

struct Records {
    root: Root,
    root_holders: Vec<DeviceId>,
    journal_holders: Vec<DeviceId>,
}

impl Published {
    fn records(&self) -> Arc<Records> {
        self.0.read().clone()
    }

    pub fn root(&self) -> Root {
        self.records().root.clone()
    }

    pub fn features(&self) -> Features {
        self.records().root.features.clone()
    }

    pub fn margin(&self, devices: &Devices) -> isize {
        let Records { root, root_holders, journal_holders } = &*self.records();
        let spare = |holders: &[DeviceId]| {
            holders.iter().filter(|&&device| devices.online_slot_of(device).is_some()).count() as isize - 1
        };
        let journal = if root.journal_devices.is_empty() { isize::MAX } else { spare(journal_holders) };
        spare(root_holders).min(journal)
    }
}

/// What a new root changes besides its journal.
#[derive(Clone, Copy)]
enum News<'a> {
    Nothing,
    /// A checkpoint that holds the frozen changes.
    Checkpoint(&'a Written),
    Topology(&'a Topology),
    Key(&'a WrappedKey),
    Upgrade,
}

fn name_damage(roots: &[DeviceId], journals: &[DeviceId]) -> Vec<(DeviceId, &'static str)> {
    roots
        .iter()
        .map(|device| (*device, "root record"))
        .chain(journals.iter().map(|device| (*device, "journal")))
        .collect()
}

impl Log {
    pub fn new(roots: &Roots, journal_holders: Vec<DeviceId>, damaged_journals: &[DeviceId]) -> Self {
        let records = Records {
            root: roots.newest.clone(),
            root_holders: roots.holders.clone(),
            journal_holders: journal_holders.clone(),
        };
        Self {
            published: Arc::new(Published(RwLock::new(records.into()))),
            damage_seen: name_damage(&roots.damaged, damaged_journals),
            root: roots.newest.clone(),
            is_writer: false,
            root_holders: roots.holders.clone(),
            journal_holders,
            journal: None,
            last_sequence: 0,
            writer: roots.writer,
            missed_claim: Vec::new(),
            in_doubt: Vec::new(),
            last_publication_failed: false,
            arrivals_seen: 0,
        }
    }

    pub fn published(&self) -> Arc<Published> {
        self.published.clone()
    }

    /// Must follow each change to the root or to the holders.
    fn update_published(&self) {
        let records = Arc::new(Records {
            root: self.root.clone(),
            root_holders: self.root_holders.clone(),
            journal_holders: self.journal_holders.clone(),
        });
        *self.published.0.write() = records;
    }

    /// Makes this process the writer.
    pub fn claim(&mut self, mut roots: Roots, devices: &Arc<Devices>) -> Result<(), MetaError> {
        roots.claim(devices)?;
        let members = roots.newest.topology.devices.iter().map(|device| device.id);
        self.missed_claim = members.filter(|device| !roots.holders.contains(device)).collect();
        (self.root, self.root_holders, self.is_writer) = (roots.newest, roots.holders, true);
        self.update_published();
        Ok(())
    }

    /// Notes in the writer's first root that a majority has accepted it. Otherwise another history of the
    /// same descent would take that root for a failed attempt, and claim its devices.
    pub fn confirm(&mut self, devices: &Arc<Devices>) {
        self.root.lineage.parent = Some(self.root.point());
        self.update_published();
        if let Err(error) = self.root.publish(devices, &self.root.topology) {
            log::warn!("{error}");
            // Dropping the journal forces a new root before anything is acknowledged, with this root as its
            // parent.
            self.journal = None;
        }
    }

    pub fn needed_objects(&self) -> Vec<ObjectId> {
        self.root.objects().iter().map(|object| object.id).chain(self.in_doubt.iter().copied()).collect()
    }

    pub fn expected(&self) -> Expected {
        Expected {
            version: self.root.version,
            root_holders: self.root_holders.clone(),
            journal_holders: self.journal_holders.clone(),
            journal_bytes: self.journal.as_ref().map_or(0, Journal::length),
        }
    }

    /// Notes the records that devices have lost. Ignores findings from before the present root, as this
    /// writer has removed that root's journal itself.
    pub fn note_missing(&mut self, version: Version, missing: &Missing) {
        let damage = name_damage(&missing.roots, &missing.journals);
        if version != self.root.version || damage.is_empty() {
            return;
        }
        damage.iter().for_each(|(device, what)| log::warn!("device {device} has lost its {what}"));
        self.damage_seen.retain(|seen| !damage.contains(seen));
        self.damage_seen.extend(damage);
        self.root_holders.retain(|device| !missing.roots.contains(device));
        self.journal_holders.retain(|device| !missing.journals.contains(device));
        self.update_published();
        // A new journal comes with a new root, and so mends both.
        self.journal = None;
    }

    fn check_writer(&self) -> Result<(), MetaError> {
        if self.is_writer { Ok(()) } else { Err(MetaError::ReadOnly) }
    }

    fn next_root(&mut self) -> Root {
        self.last_sequence += 1;
        // A former database is dropped from the root only here: a claim must match other records of its version.
        let mut root = Root { database: None, binding: None, ..self.root.clone() };
        root.advance_to(self.last_sequence);
        (root.lineage.writer, root.lineage.missed_claim) = (self.writer, self.missed_claim.clone());
        root
    }

    fn publish(
        &mut self,
        devices: &Arc<Devices>,
        root: Root,
        journal: Option<Journal>,
    ) -> Result<(), MetaError> {
        let root =
            Root { journal_devices: journal.as_ref().map(Journal::devices).unwrap_or_default(), ..root };
        // The root that was recovered may say anything, so only this writer's own are compared.
        debug_assert!(
            self.root.lineage.writer != self.writer || root.version > self.root.version,
            "the root's version did not grow"
        );
        self.journal = None;
        self.in_doubt.extend(root.objects().iter().map(|object| object.id));
        self.in_doubt.sort_unstable();
        self.in_doubt.dedup();
        self.arrivals_seen = devices.arrivals();
        let published = root.publish(devices, &self.root.topology);
        self.last_publication_failed = published.is_err();
        self.root_holders = published?;
        self.in_doubt.clear();
        self.journal_holders = root.journal_devices.clone();
        self.journal = journal;
        self.root = root;
        self.update_published();
        journal::remove(devices, Version::default()..self.root.version);
        Ok(())
    }
}

fn with_retries(mut attempt: impl FnMut() -> Result<(), MetaError>) -> Result<(), MetaError> {
    for _ in 1..ATTEMPTS {
        match attempt() {
            Err(error @ MetaError::JournalWrite(_)) => log::warn!("moving the journal: {error}"),
            outcome => return outcome,
        }
    }
    attempt()
}

impl Embedded {
    pub(super) fn persist_cut(&self, log: &mut Log) -> Result<(), MetaError> {
        log.check_writer()?;
        let cut = self.state.peek(|state| state.cut.clone());
        let batch = encode_batch(&[&cut]);
        with_retries(|| {
            self.objects.devices.check_write_quorum()?;
            // A device that has come back has no current root, or that of a later writer.
            if log.journal.is_none() || log.arrivals_seen != self.objects.devices.arrivals() {
                self.restart_journal(log, News::Nothing)?;
            }
            if !batch.is_empty()
                && let Some(journal) = log.journal.take()
            {
                log.journal = Some(journal.append(&self.objects.devices, &batch)?);
            }
            Ok(())
        })?;
        debug_assert!(
            log.journal.as_ref().is_some_and(|journal| journal.devices() == log.root.journal_devices),
            "a batch was acknowledged without the journal that the root names"
        );
        debug_assert!(log.in_doubt.is_empty(), "a batch was acknowledged after a root that failed");
        self.state.note_journaled(&cut, log.journal.as_ref().map_or(0, Journal::weight));
        Ok(())
    }

    pub(super) fn heal_log(&self, log: &mut Log) -> Result<(), MetaError> {
        let devices = &self.objects.devices;
        let is_whole = log.journal.is_some()
            && log.arrivals_seen == devices.arrivals()
            && log.journal_holders.iter().all(|&device| devices.online_slot_of(device).is_some());
        if !log.is_writer || is_whole {
            return Ok(());
        }
        with_retries(|| self.restart_journal(log, News::Nothing))
    }

    pub(super) fn scrub_log(&self, log: &mut Log) -> Result<Vec<(DeviceId, &'static str)>, MetaError> {
        let devices = &self.objects.devices;
        let mut damage = std::mem::take(&mut log.damage_seen);
        if log.is_writer {
            let whole = journal::replay(devices, &log.root)?.whole_copies;
            let mut journals = log.journal.as_ref().map(Journal::devices).unwrap_or_default();
            journals.retain(|device| !whole.contains(device) && devices.online_slot_of(*device).is_some());
            let roots = Roots::read(devices).and_then(|roots| roots.written_with(&self.cipher));
            damage.extend(name_damage(
                &roots.map_or(log.root_holders.clone(), |roots| roots.damaged),
                &journals,
            ));
            with_retries(|| self.restart_journal(log, News::Nothing))?;
        }
        Ok(damage)
    }

    pub(super) fn publish_topology(&self, log: &mut Log, topology: Topology) -> Result<(), MetaError> {
        log.check_writer()?;
        if topology.devices.len() > log.root.topology.devices.len() {
            // The newcomer gets the present root first, so that it has a vote as soon as any root counts it.
            log.root.publish(&self.objects.devices, &topology)?;
        }
        with_retries(|| self.restart_journal(log, News::Topology(&topology)))?;
        self.objects.set_topology(topology);
        Ok(())
    }

    pub(super) fn publish_key(&self, log: &mut Log, wrapped: &WrappedKey) -> Result<(), MetaError> {
        log.check_writer()?;
        with_retries(|| self.restart_journal(log, News::Key(wrapped)))
    }

    pub(super) fn publish_upgrade(&self, log: &mut Log) -> Result<(), MetaError> {
        log.check_writer()?;
        with_retries(|| self.restart_journal(log, News::Upgrade))
    }

    pub(super) fn close_log(&self, log: &mut Log) -> Result<(), MetaError> {
        if std::mem::take(&mut log.is_writer) && !self.state.peek(State::needs_journal) {
            let root = log.next_root();
            log.publish(&self.objects.devices, root, None)?;
        }
        log.journal = None;
        Ok(())
    }

    pub(super) fn write_checkpoint(&self, indexing: &mut Indexing) -> Result<(), MetaError> {
        let index = indexing.index()?;
        let frozen = {
            let log = self.log.lock();
            log.check_writer()?;
            self.state.freeze()
        };
        let stretch_bytes = self.shortest_stretch_bytes();
        let written =
            checkpoint::write(&self.objects, &self.cipher, index, &frozen, &indexing.stamp, stretch_bytes)?;
        let reader = index.reader()?;

        let mut log = self.log.lock();
        let mut replaced = BTreeSet::from_iter(log.needed_objects());
        with_retries(|| self.restart_journal(&mut log, News::Checkpoint(&written)))?;
        indexing.stamp = written.stamp;
        debug_assert!(indexing.stamp.checkpoint.as_ref() == log.root.checkpoints.last());
        self.state.note_checkpointed(&frozen, reader, checkpoint::size(&log.root));
        log.needed_objects().iter().for_each(|object| _ = replaced.remove(object));
        drop((log, frozen));
        // The replaced checkpoints go at once, as the next lap may need their room.
        self.objects.remove_objects(&replaced);
        Ok(())
    }

    /// A long stretch that does not end its lap would only take room, which a full pool must then rewrite.
    fn shortest_stretch_bytes(&self) -> usize {
        let (limit, size) = (self.journal_limit_bytes, self.state.peek(|state| state.checkpoint_size));
        let small_lap = limit / SMALL_LAP_DIVISOR;
        let bytes = if size.rewrite_bytes <= small_lap as u64 { small_lap } else { limit / 8 };
        bytes.max(limit.min(MIN_STRETCH_BYTES))
    }

    /// Publishes a root with a new journal.
    fn restart_journal(&self, log: &mut Log, news: News) -> Result<(), MetaError> {
        let devices = &self.objects.devices;
        devices.check_write_quorum()?;
        let mut root = log.next_root();
        if log.last_publication_failed {
            // The journal of a failed root has to be kept, so retries would pile them up.
            root.rehearse(devices)?;
        }
        let state = self.state.snapshot();
        let opening_batch = match news {
            News::Nothing | News::Topology(_) | News::Key(_) | News::Upgrade => {
                encode_batch(&[&state.frozen, &state.journaled])
            }
            News::Checkpoint(written) => {
                written.add_to(&mut root);
                encode_batch(&[&state.journaled])
            }
        };
        drop(state);
        match news {
            News::Topology(topology) => root.topology = topology.clone(),
            News::Key(wrapped) => root.wrapped_key = Some(wrapped.clone()),
            News::Upgrade => root.upgrade(),
            News::Nothing | News::Checkpoint(_) => {}
        }
        let JournalPlaces { copies, wanted, room_on_tier } = self.objects.journal_places(&root.topology);
        if copies.len() < wanted.min(root.topology.majority()) {
            let needed = root.topology.majority();
            return Err(crate::object::ObjectError::TooFewDevices { online: copies.len(), needed }.into());
        }
        let journal = Journal::new(&root, &copies).append(devices, &opening_batch);
        // No root names a journal that failed here, and retries must not fill the devices.
        let this_one = root.version..Version { sequence: root.version.sequence + 1, ..root.version };
        let journal = journal.inspect_err(|_| journal::remove(devices, this_one))?;
        let weight = journal.weight();
        log.publish(devices, root, Some(journal))?;
        self.state.set_journal_bytes(weight);
        let limit = room_on_tier.map_or(0, |room| (room / TIER_SHARE).clamp(1, MAX_JOURNAL_BYTES_ON_TIER));
        self.limit_on_tier_bytes.store(limit as usize, Ordering::Relaxed);
        Ok(())
    }
}
