//! Two-phase put of one object, streamed segment by segment.
//!
//! No archive is marked durable until a quorum has been fsynced: enough to decode without any one
//! of them. So one durable archive proves that the object could be decoded. An id is used for one attempt only.
//!
//! A put can be synced before it ends. Its full segments are then a *prefix*, which reads as an object of that length.

use std::collections::VecDeque;
use std::sync::Arc;

use super::pins::Pin;
use super::prefixes::{Prefixes, segment_size_for};
use super::wave::sync_together;
use super::{
    Appender, Devices, Encoder, ObjectError, ObjectStore, Pledge, Policy, QueuedFile, Round, Topology, tier,
};
use crate::archive::{ArchiveName, Footer, Layout, Mark, ObjectInfo};
use crate::device::{DeviceError, Lane, Medium};
use crate::ids::{DeviceId, ObjectId, PolicyId};

const WRITES_IN_FLIGHT: usize = 4;
/// Each failed attempt rules a device out, so the next one goes elsewhere.
const ATTEMPTS: usize = 4;

pub struct Put {
    store: Arc<ObjectStore>,
    pin: Pin,
    content: Content,
    info: ObjectInfo,
    encoder: Encoder,
    /// Bytes that do not fill a segment yet.
    partial: Vec<u8>,
    /// The archives being written, by fragment index; `None` once a device has failed.
    targets: Vec<Option<Target>>,
    /// Every archive that was started, including those whose device has failed since.
    begun: Vec<(DeviceId, ArchiveName)>,
    in_flight: VecDeque<Round<()>>,
    last_error: DeviceError,
    /// The devices that had no room, in this attempt or an earlier one.
    full: Vec<DeviceId>,
    stage: Stage,
    /// The room that the archives will take, until all their bytes have been sent.
    pledges: Vec<Pledge>,
    prefixes: Prefixes,
    /// The archives' names are durable, and the inventory has them.
    is_named: bool,
    /// Rows name a prefix, so the archives must outlast a failure of the put.
    has_prefix: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Open,
    /// All that was written, up to the last sector's edge, is durable.
    OpenAndSynced,
    Closed,
    Synced,
    Marked,
    Ended,
}

/// What a caller says of an object of file data.
#[derive(Clone, Copy)]
pub struct Order {
    pub policy: PolicyId,
    /// The object goes to the tier instead, unless that lacks a device or room.
    pub prefers_tier: bool,
    /// About how long the object will be.
    pub bytes: usize,
}

impl From<PolicyId> for Order {
    fn from(policy: PolicyId) -> Self {
        Self { policy, prefers_tier: false, bytes: 0 }
    }
}

/// What an object holds, which decides its policy and its layout.
#[derive(Clone, Copy)]
pub(super) enum Content {
    Data(Order),
    Checkpoint,
}

/// The policy, layout and devices that a put can have now.
struct Fit<'a> {
    policy: &'a Policy,
    layout: Layout,
    usable: Vec<DeviceId>,
}

impl Content {
    fn fit<'a>(
        self,
        store: &ObjectStore,
        topology: &'a Topology,
        object: ObjectId,
        full: &[DeviceId],
    ) -> Result<Fit<'a>, ObjectError> {
        let (policy, placer) = (self.policy_in(store, topology, full)?, store.placer());
        let (layout, usable) = match self {
            Self::Checkpoint => placer.fit(policy, topology.checkpoint_scheme().layout, full)?,
            Self::Data(Order { bytes, .. }) if policy.is_elastic() => {
                placer.fit_elastic(policy, (policy.ring.partition_of(object), bytes as u64), full)?
            }
            Self::Data(_) => placer.fit(policy, policy.layout, full)?,
        };
        Ok(Fit { policy, layout, usable })
    }

    fn policy_in<'a>(
        self,
        store: &ObjectStore,
        topology: &'a Topology,
        full: &[DeviceId],
    ) -> Result<&'a Policy, ObjectError> {
        let Self::Data(order) = self else { return Ok(topology.metadata_policy()) };
        let tier = tier::if_whole(&store.devices, topology).filter(|_| order.prefers_tier && full.is_empty());
        tier.map_or_else(|| topology.policy(order.policy), Ok)
    }
}

/// What an attempt must achieve to count as a success.
#[derive(Clone, Copy, PartialEq)]
enum Goal {
    /// A quorum, and as much margin as a new attempt could give.
    BestMargin,
    /// A quorum is enough, as no attempt is left.
    Quorum,
}

struct Target {
    device: DeviceId,
    name: ArchiveName,
    archive: Appender,
}

/// A durable object. It counts as garbage once this is dropped, unless it has been recorded.
pub struct Stored {
    pub info: ObjectInfo,
    incomplete_on: Option<Arc<Devices>>,
    _pin: Pin,
}

/// Stores what `fill` writes. After a failed attempt it starts over under a new id, without the devices that were full.
pub(super) fn put_with_retries(
    store: &Arc<ObjectStore>,
    content: Content,
    mut started: Option<Put>,
    mut fill: impl FnMut(&mut Put),
) -> Result<Stored, ObjectError> {
    let mut full = Vec::new();
    let mut attempts_left = ATTEMPTS;
    loop {
        let mut put = started.take().map_or_else(|| Put::start(store, content, full, None), Ok)?;
        fill(&mut put);
        attempts_left -= 1;
        let goal = if attempts_left > 0 { Goal::BestMargin } else { Goal::Quorum };
        let error = match put.commit(goal) {
            Ok(()) => return Ok(put.into_stored()),
            Err(error) => error,
        };
        // Retries must not fill the devices.
        put.remove_unless_named_by_rows();
        if attempts_left == 0 {
            return Err(error);
        }
        log::debug!("trying a write again: {error}");
        full = put.full;
    }
}

impl Target {
    fn committed_name(&self) -> ArchiveName {
        self.name.with_mark(self.archive.file.slot.mark())
    }
}

impl Drop for Stored {
    fn drop(&mut self) {
        // Repair is told only now, because only now can the checker find the object in the catalog.
        if let Some(devices) = &self.incomplete_on {
            devices.inventory.note_loss();
        }
    }
}

impl Put {
    /// Chooses a layout and devices, leaving out the `full` ones. Nothing is written yet. `bytes_in_a_sync` is
    /// given for a put that is to be synced as it grows.
    pub(super) fn start(
        store: &Arc<ObjectStore>,
        content: Content,
        full: Vec<DeviceId>,
        bytes_in_a_sync: Option<usize>,
    ) -> Result<Self, ObjectError> {
        store.devices.check_write_quorum()?;
        // The id is pinned before the topology is read, so that a drain can wait for each put that still uses
        // its device.
        let (pin, topology) = (store.pins.pin_new_id(store.devices.clock().now()), store.topology());
        let Fit { policy, mut layout, usable } = content.fit(store, &topology, pin.object, &full)?;
        let placer = store.placer();
        layout.segment_size =
            bytes_in_a_sync.map_or(layout.segment_size, |bytes| segment_size_for(layout, bytes));
        let (object, partition) = (pin.object, policy.ring.partition_of(pin.object));
        let archive_bytes = match content {
            Content::Data(order) => (order.bytes / layout.scheme.data()) as i64,
            Content::Checkpoint => 0,
        };
        let targets = (0..)
            .zip(placer.place(policy, partition, (layout.scheme, archive_bytes), &usable))
            .map(|(index, choice)| {
                let (device, slot) = choice?;
                let name = ArchiveName { policy: policy.id, partition, object, index, mark: Mark::None };
                Some(Target {
                    device,
                    name,
                    archive: Appender::new(QueuedFile::of_archive(&slot, name.path())),
                })
            });
        let targets: Vec<_> = targets.collect();
        let pledge = |target: &Target| Pledge::new(&target.archive.file.slot, -archive_bytes);
        Ok(Self {
            pledges: targets.iter().flatten().map(pledge).collect(),
            begun: targets.iter().flatten().map(|target| (target.device, target.name)).collect(),
            targets,
            store: store.clone(),
            pin,
            content,
            info: ObjectInfo { id: object, policy: policy.id, layout, length: 0, checksum: [0; 16] },
            encoder: Encoder::new(store.devices.pool, object, layout),
            in_flight: VecDeque::new(),
            last_error: DeviceError::Gone,
            partial: Vec::new(),
            full,
            stage: Stage::Open,
            prefixes: Prefixes::default(),
            is_named: false,
            has_prefix: false,
        })
    }

    /// Gives the put up.
    pub fn abandon(mut self) {
        self.await_answers();
        self.enter_in_inventory();
        self.remove_unless_named_by_rows();
    }

    /// An object with a prefix is left to the collector, which frees it once the rows that name it have durably
    /// gone.
    fn remove_unless_named_by_rows(&self) {
        if !self.has_prefix {
            self.store.remove_objects(&[self.info.id].into());
        }
    }

    pub fn id(&self) -> ObjectId {
        self.info.id
    }

    pub fn written_bytes(&self) -> usize {
        self.info.length as usize + self.partial.len()
    }

    /// Whether more could be written only after a wait for the devices.
    pub fn is_backed_up(&self) -> bool {
        self.in_flight.len() >= WRITES_IN_FLIGHT && !self.in_flight[0].is_answered()
    }

    /// Says that the object will have at least this length.
    pub fn preallocate(&mut self, length: usize) {
        let bytes = ObjectInfo { length: length as u32, ..self.info }.archive_bytes();
        self.send_to_all(Lane::Bulk, |round, tag, target| target.archive.preallocate(round, tag, bytes));
    }

    /// Appends to the object. A device's failure shows only when the put is committed.
    pub fn write(&mut self, bytes: &[u8]) {
        let segment_bytes = self.info.layout.segment_size.bytes();
        for chunk in bytes.chunks(segment_bytes) {
            if self.partial.is_empty() && chunk.len() == segment_bytes {
                self.send(chunk);
            } else {
                self.write_with(|partial| partial.extend_from_slice(chunk));
            }
        }
    }

    /// Writes what `append` adds to the vector, which spares a copy.
    pub fn write_with(&mut self, append: impl FnOnce(&mut Vec<u8>)) {
        let (mut partial, segment_bytes) =
            (std::mem::take(&mut self.partial), self.info.layout.segment_size.bytes());
        append(&mut partial);
        partial.chunks_exact(segment_bytes).for_each(|segment| self.send(segment));
        partial.drain(..partial.len() / segment_bytes * segment_bytes);
        self.partial = partial;
    }

    /// Only the last segment may be short.
    fn send(&mut self, segment: &[u8]) {
        debug_assert!(
            (self.info.length as usize).is_multiple_of(self.info.layout.segment_size.bytes()),
            "a segment follows a short one"
        );
        debug_assert!(matches!(self.stage, Stage::Open | Stage::OpenAndSynced), "a closed put is written to");
        (self.info.length, self.stage) = (self.info.length + segment.len() as u32, Stage::Open);
        self.encoder.encode(segment, |index, block, checksum| {
            if let Some(target) = &mut self.targets[index] {
                target.archive.push(block);
                target.archive.push(checksum);
            }
        });
        if segment.len() == self.info.layout.segment_size.bytes() {
            self.prefixes.note(ObjectInfo { checksum: self.encoder.hashes().checksum(), ..self.info });
        }
        let (mut round, mut has_sent) = (Round::in_lane(&self.store.devices, Lane::Bulk), false);
        for target in self.targets.iter_mut().flatten() {
            has_sent |= target.archive.send_if_due(&mut round, target.name.index.into());
        }
        self.in_flight.extend(has_sent.then_some(round));
        self.drain_to(WRITES_IN_FLIGHT);
    }

    fn archives(&self) -> usize {
        self.targets.iter().flatten().count()
    }

    fn into_stored(self) -> Stored {
        debug_assert!(
            self.in_flight.is_empty() && self.partial.is_empty(),
            "a put ends with bytes unwritten"
        );
        debug_assert!(self.has_quorum(), "a put is acknowledged without a quorum");
        let is_incomplete = self.archives() < self.targets.len();
        Stored {
            info: self.info,
            incomplete_on: is_incomplete.then(|| self.store.devices.clone()),
            _pin: self.pin,
        }
    }

    fn commit(&mut self, goal: Goal) -> Result<(), ObjectError> {
        self.close();
        sync_together(&mut [self]);
        if self.has_quorum() && (goal == Goal::Quorum || self.has_best_margin()?) {
            Ok(())
        } else {
            Err(self.too_few())
        }
    }

    /// Whether a new attempt could give no more margin.
    fn has_best_margin(&self) -> Result<bool, ObjectError> {
        let topology = self.store.topology();
        let policy = self.content.policy_in(&self.store, &topology, &self.full)?;
        let fit = self.content.fit(&self.store, &topology, self.info.id, &self.full).ok();
        let attainable = fit.as_ref().map_or(0, |fit| fit.layout.scheme.width().min(fit.usable.len()));
        if policy.id != self.info.policy || policy.is_elastic() && matches!(self.content, Content::Data(_)) {
            // Another attempt may have another layout, so the archives that each could lose are compared.
            let could_lose = |layout: Layout, archives: usize| {
                (archives + layout.tolerance()).saturating_sub(layout.scheme.width())
            };
            let best = fit.map_or(0, |fit| could_lose(fit.layout, attainable));
            return Ok(could_lose(self.info.layout, self.archives()) >= best);
        }
        let may_lack = self.full.is_empty() || self.info.layout.duplicates_make_up_for(attainable);
        Ok(self.archives() >= if may_lack { attainable } else { attainable.max(self.targets.len()) })
    }

    fn too_few(&self) -> ObjectError {
        ObjectError::NoQuorum { stored: self.archives(), cause: self.last_error.clone() }
    }

    /// Sends a request for each archive, and does not wait.
    fn send_to_all(&mut self, lane: Lane, request: impl Fn(&mut Round<()>, usize, &mut Target)) {
        let mut round = Round::in_lane(&self.store.devices, lane);
        self.targets
            .iter_mut()
            .flatten()
            .for_each(|target| request(&mut round, target.name.index.into(), target));
        self.in_flight.push_back(round);
    }

    /// Failed archives enter the inventory too, so that what they leave is found and freed.
    fn enter_in_inventory(&mut self) {
        if !std::mem::replace(&mut self.is_named, true) {
            self.begun.iter().for_each(|(device, name)| self.store.devices.inventory.add(*device, *name));
        }
    }

    /// Whether the archives that have not failed could be decoded without any one of them.
    fn has_quorum(&self) -> bool {
        let stored = self.targets.iter().flatten().map(|target| usize::from(target.name.index));
        self.info.layout.codec().margin(stored.collect()) >= 1
    }

    fn drain_to(&mut self, rounds_left: usize) {
        while self.in_flight.len() > rounds_left
            && let Some(round) = self.in_flight.pop_front()
        {
            for (index, outcome) in round.finish() {
                if let Err(error) = outcome
                    && let Some(target) = self.targets[index].take()
                {
                    self.full.extend(matches!(error, DeviceError::Full).then_some(target.device));
                    self.last_error = error;
                }
            }
        }
    }
}

/// Ending a put, or making a prefix of it durable.
impl Put {
    /// Sends the end of the object. Nothing more can be written.
    pub fn close(&mut self) {
        if !matches!(self.stage, Stage::Open | Stage::OpenAndSynced) {
            return;
        }
        let last = std::mem::take(&mut self.partial);
        if !last.is_empty() {
            self.send(&last);
        }
        let hashes = self.encoder.hashes();
        (self.info.checksum, self.stage) = (hashes.checksum(), Stage::Closed);
        let (pool, object) = (self.store.devices.pool, self.info);
        self.send_to_all(Lane::Bulk, |round, tag, target| {
            target.archive.push(&Footer { pool, index: target.name.index, object }.after(&hashes));
            target.archive.send_rest(round, tag);
        });
        self.pledges.clear();
    }

    /// What a sync would make durable now. A bucket takes an archive only as a whole.
    pub fn prefix_in_reach(&self) -> Option<ObjectInfo> {
        let is_on_a_bucket = |target: &Target| target.archive.file.slot.medium == Medium::Bucket;
        self.prefixes.longest().filter(|_| !self.targets.iter().flatten().any(is_on_a_bucket))
    }

    /// The prefix that the last sync has made durable, if that has all the margin that a new put could have. The
    /// caller may name it in rows.
    pub fn keep_prefix(&mut self) -> Option<ObjectInfo> {
        let is_sound = self.stage == Stage::OpenAndSynced
            && self.archives() == self.begun.len()
            && self.has_quorum()
            && self.has_best_margin().unwrap_or(false);
        self.prefix_in_reach().filter(|_| is_sound).inspect(|_| self.has_prefix = true)
    }

    pub(super) fn await_answers(&mut self) {
        self.drain_to(0);
    }

    pub(super) fn send_waiting(&mut self) {
        if self.stage == Stage::Open {
            self.send_to_all(Lane::Bulk, |round, tag, target| target.archive.send_whole_sectors(round, tag));
        }
    }

    pub(super) fn sync_archives(&mut self) {
        self.stage = match self.stage {
            Stage::Open => Stage::OpenAndSynced,
            Stage::Closed => Stage::Synced,
            _ => return,
        };
        let is_named = self.is_named;
        self.send_to_all(Lane::Prompt, |round, tag, target| {
            let name = target.name;
            target.archive.file.run(round, tag, move |connection, file| {
                file.sync()?;
                if is_named { Ok(()) } else { connection.sync_name_of(name) }
            });
        });
    }

    pub(super) fn mark_archives(&mut self) {
        self.enter_in_inventory();
        if self.stage != Stage::Synced {
            return;
        }
        self.stage = if self.has_quorum() { Stage::Marked } else { Stage::Ended };
        if self.stage == Stage::Marked {
            self.send_to_all(Lane::Prompt, |round, tag, target| {
                let (path, name) = (target.name.path(), target.committed_name());
                target.archive.file.run(round, tag, move |connection, _| connection.mark(&path, name));
            });
        }
    }

    pub(super) fn sync_marks(&mut self) {
        if self.stage == Stage::Marked {
            self.send_to_all(Lane::Prompt, |round, tag, target| {
                let name = target.committed_name();
                target.archive.file.run(round, tag, move |connection, _| connection.sync_mark(name));
            });
        }
    }

    pub(super) fn note_marks(&mut self) {
        if self.stage == Stage::Marked {
            self.stage = Stage::Ended;
            let inventory = &self.store.devices.inventory;
            for target in self.targets.iter().flatten() {
                inventory.add(target.device, target.committed_name());
                inventory.remove(target.device, target.name);
            }
        }
    }
}
