//! Two-phase put of one object, streamed segment by segment.
//!
//! No archive is marked durable until a quorum has been fsynced: enough to decode without any one
//! of them. So one durable archive proves that the object could be decoded. An id is used for one attempt only.

use std::collections::VecDeque;
use std::sync::Arc;

use super::{
    Appender, Devices, Encoder, ObjectError, ObjectStore, Pin, Policy, QueuedFile, Round, Topology, sturdy,
};
use crate::archive::{ArchiveName, Footer, Layout, Mark, ObjectInfo};
use crate::device::DeviceError;
use crate::ids::{DeviceId, ObjectId, PolicyId};

const WRITES_IN_FLIGHT: usize = 3;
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
    /// By fragment index; `None` once a device has failed.
    targets: Vec<Option<Target>>,
    /// Also those that have failed.
    begun: Vec<(DeviceId, ArchiveName)>,
    in_flight: VecDeque<Round<()>>,
    last_error: DeviceError,
    /// The devices that had no room, in this attempt or an earlier one.
    full: Vec<DeviceId>,
}

/// What an object holds, which decides its policy and its layout.
#[derive(Clone, Copy)]
enum Content {
    Data(PolicyId),
    Checkpoint,
}

impl Content {
    fn encoding_in(self, topology: &Topology) -> Result<(&Policy, Layout), ObjectError> {
        match self {
            Self::Data(policy) => topology.policy(policy).map(|policy| (policy, policy.layout)),
            Self::Checkpoint => Ok((topology.metadata_policy(), topology.checkpoint_scheme().layout)),
        }
    }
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

impl ObjectStore {
    /// Starts a new object, with a narrower scheme if too few devices are online for the policy's.
    pub fn start_put(self: &Arc<Self>, policy: PolicyId) -> Result<Put, ObjectError> {
        self.start_put_without(Content::Data(policy), Vec::new())
    }

    fn start_put_without(
        self: &Arc<Self>,
        content: Content,
        full: Vec<DeviceId>,
    ) -> Result<Put, ObjectError> {
        self.devices.check_write_quorum()?;
        // Pinned first: a put that still uses a draining device is then one that can be waited for.
        let (pin, topology) = (self.pin_new_id(), self.topology());
        let (policy, wanted) = content.encoding_in(&topology)?;
        let (layout, usable) = self.fit(policy, wanted, &full)?;
        let (object, partition) = (pin.object, policy.ring.partition_of(pin.object));
        let targets =
            (0..).zip(self.place(policy, partition, layout.scheme, &usable)).map(|(index, choice)| {
                let (device, slot) = choice?;
                let name = ArchiveName { policy: policy.id, partition, object, index, mark: Mark::None };
                Some(Target { device, name, archive: Appender::new(QueuedFile::new(&slot, name.path())) })
            });
        let targets: Vec<_> = targets.collect();
        Ok(Put {
            begun: targets.iter().flatten().map(|target| (target.device, target.name)).collect(),
            targets,
            store: self.clone(),
            pin,
            content,
            info: ObjectInfo { id: object, policy: policy.id, layout, length: 0, checksum: [0; 16] },
            encoder: Encoder::new(self, object, layout),
            in_flight: VecDeque::new(),
            last_error: DeviceError::Gone,
            partial: Vec::new(),
            full,
        })
    }

    /// The layout that a put could have now, and the devices that it could use.
    fn fit(
        &self,
        policy: &Policy,
        wanted: Layout,
        full: &[DeviceId],
    ) -> Result<(Layout, Vec<DeviceId>), ObjectError> {
        let mut usable: Vec<_> = self.takers().into_iter().map(|(device, _)| device).collect();
        usable.retain(|device| !full.contains(device));
        // Data that was accepted must be stored, even outside its policy's devices. Repair takes it home.
        if usable.iter().filter(|&&device| policy.allows(device)).count() >= 2 {
            usable.retain(|&device| policy.allows(device));
        }
        // A full device will not be given its archive later, so the parity must fit the others.
        let online = usable.len();
        let layout = match full.is_empty() || wanted.duplicates_make_up_for(online) {
            true => wanted.fitted_to(online).ok_or(ObjectError::TooFewDevices { online, needed: 2 }),
            false => sturdy::narrowed(wanted, policy.layout, online)
                .ok_or(ObjectError::NoQuorum { stored: 0, cause: DeviceError::Full }),
        };
        Ok((layout?, usable))
    }

    /// Stores what `fill` writes, which goes on from `started` if there is one. When too many
    /// devices fail it starts over on others, and calls `fill` again with an empty put.
    pub fn put(
        self: &Arc<Self>,
        policy: PolicyId,
        started: Option<Put>,
        fill: impl FnMut(&mut Put),
    ) -> Result<Stored, ObjectError> {
        self.put_content(Content::Data(policy), started, fill)
    }

    /// Like `put`, for one copy of a checkpoint.
    pub fn put_checkpoint(self: &Arc<Self>, fill: impl FnMut(&mut Put)) -> Result<Stored, ObjectError> {
        self.put_content(Content::Checkpoint, None, fill)
    }

    fn put_content(
        self: &Arc<Self>,
        content: Content,
        mut started: Option<Put>,
        mut fill: impl FnMut(&mut Put),
    ) -> Result<Stored, ObjectError> {
        let mut full = Vec::new();
        let mut attempts_left = ATTEMPTS;
        loop {
            let mut put = started.take().map_or_else(|| self.start_put_without(content, full), Ok)?;
            fill(&mut put);
            attempts_left -= 1;
            let error = match put.commit(attempts_left > 0) {
                Ok(()) => return Ok(put.into_stored()),
                Err(error) => error,
            };
            // Nothing has been told this id, and retries must not fill the devices.
            self.remove_objects(&[put.info.id].into());
            if attempts_left == 0 {
                return Err(error);
            }
            log::debug!("trying a write again: {error}");
            full = put.full;
        }
    }
}

impl Target {
    fn committed_name(&self) -> ArchiveName {
        self.name.with_mark(self.archive.file.slot.mark())
    }
}

impl Drop for Stored {
    fn drop(&mut self) {
        // Only now can the checker find it in the catalog.
        if let Some(devices) = &self.incomplete_on {
            devices.inventory.note_loss();
        }
    }
}

impl Put {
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

    /// Failures show when it is committed.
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
        self.info.length += segment.len() as u32;
        self.encoder.encode(segment, |index, block, checksum| {
            if let Some(target) = &mut self.targets[index] {
                target.archive.push(block);
                target.archive.push(checksum);
            }
        });
        let (mut round, mut has_sent) = (Round::new(&self.store.devices), false);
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
        let is_incomplete = self.archives() < self.targets.len();
        Stored {
            info: self.info,
            incomplete_on: is_incomplete.then(|| self.store.devices.clone()),
            _pin: self.pin,
        }
    }

    /// With `wants_the_best`, fails unless no new attempt could give the object more margin.
    fn commit(&mut self, wants_the_best: bool) -> Result<(), ObjectError> {
        let last = std::mem::take(&mut self.partial);
        if !last.is_empty() {
            self.send(&last);
        }
        let hashes = self.encoder.hashes();
        self.info.checksum = hashes.checksum();
        let (pool, object) = (self.store.devices.pool, self.info);
        self.send_to_all(|round, tag, target| {
            target.archive.push(&Footer { pool, index: target.name.index, object }.after(&hashes));
            target.archive.send_rest(round, tag);
        });
        let synced = self.run_phase(|round, tag, target| {
            let name = target.name;
            target.archive.file.run(round, tag, move |connection, file| {
                file.sync()?;
                connection.device.sync_directory(&name.directory())
            });
        });
        // Whatever became of them, so that what a failure leaves is found and freed.
        self.begun.iter().for_each(|(device, name)| self.store.devices.inventory.add(*device, *name));
        synced?;
        let committed = self.run_phase(|round, tag, target| {
            let (path, name) = (target.name.path(), target.committed_name());
            target.archive.file.run(round, tag, move |connection, _| connection.commit(&path, name));
        });
        let inventory = &self.store.devices.inventory;
        for target in self.targets.iter().flatten() {
            inventory.add(target.device, target.committed_name());
            inventory.remove(target.device, target.name);
        }
        committed?;
        let topology = self.store.topology();
        let (policy, wanted) = self.content.encoding_in(&topology)?;
        let attainable = self.store.fit(policy, wanted, &self.full);
        let attainable = attainable.map_or(0, |(layout, usable)| layout.scheme.width().min(usable.len()));
        let may_lack = self.full.is_empty() || self.info.layout.duplicates_make_up_for(attainable);
        let needed = if may_lack { attainable } else { attainable.max(self.targets.len()) };
        if wants_the_best && self.archives() < needed { Err(self.too_few()) } else { Ok(()) }
    }

    fn too_few(&self) -> ObjectError {
        ObjectError::NoQuorum { stored: self.archives(), cause: self.last_error.clone() }
    }

    /// Also waits for all earlier requests.
    fn send_to_all(&mut self, request: impl Fn(&mut Round<()>, usize, &mut Target)) {
        let mut round = Round::new(&self.store.devices);
        self.targets
            .iter_mut()
            .flatten()
            .for_each(|target| request(&mut round, target.name.index.into(), target));
        self.in_flight.push_back(round);
        self.drain_to(0);
    }

    /// Runs one phase on every device that is left, and requires that a quorum is left after it.
    fn run_phase(&mut self, request: impl Fn(&mut Round<()>, usize, &mut Target)) -> Result<(), ObjectError> {
        self.send_to_all(request);
        let stored = self.targets.iter().flatten().map(|target| usize::from(target.name.index));
        if self.info.layout.codec().margin(stored.collect()) < 1 { Err(self.too_few()) } else { Ok(()) }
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
