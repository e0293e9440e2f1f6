//! Two-phase put of one object, streamed segment by segment.
//!
//! No archive is marked durable until a quorum has been fsynced, so one durable archive proves
//! that the object could be decoded. An id is used for one attempt only.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::Arc;

use xxhash_rust::xxh3::Xxh3;

use super::{Devices, ObjectError, ObjectStore, Pin, QueuedFile, Round};
use crate::archive::{ArchiveName, BlockSeed, Footer, Layout, Mark, ObjectInfo};
use crate::codec::Codec;
use crate::device::DeviceError;
use crate::ids::{DeviceId, ObjectId, PolicyId};

const SEGMENTS_IN_FLIGHT: usize = 4;
/// Each failed attempt rules a device out, so the next one goes elsewhere.
const ATTEMPTS: usize = 4;

/// Turns the segments of one object, in order, into the bytes of its archives.
pub struct Encoder {
    layout: Layout,
    codec: Arc<Codec>,
    seeds: Vec<BlockSeed>,
    parity: Vec<u8>,
    segments: usize,
    checksum: Box<Xxh3>,
}

pub struct Put {
    store: Arc<ObjectStore>,
    pin: Pin,
    info: ObjectInfo,
    encoder: Encoder,
    /// By fragment index; `None` once a device has failed.
    targets: Vec<Option<Target>>,
    /// Also those that have failed.
    begun: Vec<(DeviceId, ArchiveName)>,
    in_flight: VecDeque<Round<()>>,
    last_error: DeviceError,
    policy_width: usize,
    /// The devices that had no room, in this attempt or an earlier one.
    full: Vec<DeviceId>,
}

struct Target {
    device: DeviceId,
    name: ArchiveName,
    file: QueuedFile,
}

/// A durable object. It counts as garbage once this is dropped, unless it has been recorded.
pub struct Stored {
    pub info: ObjectInfo,
    incomplete_on: Option<Arc<Devices>>,
    _pin: Pin,
}

impl Encoder {
    pub fn new(store: &ObjectStore, object: ObjectId, layout: Layout) -> Self {
        let seed = |index| BlockSeed::new(store.devices.pool, object, index as u8);
        Self {
            layout,
            codec: store.codec(&layout),
            seeds: (0..layout.scheme.width()).map(seed).collect(),
            parity: Vec::new(),
            segments: 0,
            checksum: Box::default(),
        }
    }

    /// Returns the position of the next segment's fragments, and each of them framed.
    pub fn encode(&mut self, segment: &[u8]) -> (u64, Vec<Vec<u8>>) {
        let length = self.layout.fragment_length(segment.len());
        let mut chunks = segment.chunks(length);
        let padded: Vec<Cow<[u8]>> = (0..self.layout.scheme.data())
            .map(|_| match chunks.next().unwrap_or_default() {
                whole if whole.len() == length => whole.into(),
                short => [short, &vec![0; length - short.len()]].concat().into(),
            })
            .collect();
        let data: Vec<&[u8]> = padded.iter().map(|fragment| &**fragment).collect();
        self.parity.resize(length * self.layout.scheme.parity(), 0);
        self.codec.encode(&data, &mut self.parity.chunks_mut(length).collect::<Vec<_>>());

        let position = self.layout.fragment_position(self.segments);
        self.segments += 1;
        let fragments = data.iter().copied().chain(self.parity.chunks(length));
        let framed = fragments.zip(&self.seeds).enumerate().map(|(index, (fragment, seed))| {
            seed.frame(position, fragment, |checksum| {
                if index < data.len() {
                    self.checksum.update(checksum);
                }
            })
        });
        (position, framed.collect())
    }

    /// The object's checksum, once every segment has been encoded.
    pub fn checksum(&self) -> [u8; 16] {
        self.checksum.digest128().to_le_bytes()
    }
}

impl ObjectStore {
    /// Starts a new object, with a narrower scheme if too few devices are online for the policy's.
    pub fn start_put(self: &Arc<Self>, policy: PolicyId) -> Result<Put, ObjectError> {
        self.start_put_without(policy, Vec::new())
    }

    fn start_put_without(
        self: &Arc<Self>,
        policy: PolicyId,
        full: Vec<DeviceId>,
    ) -> Result<Put, ObjectError> {
        self.devices.check_write_quorum()?;
        // Pinned first: a put that still uses a draining device is then one that can be waited for.
        let (pin, topology) = (self.pin_new_id(), self.topology());
        let policy = topology.policy(policy)?;
        let (wanted, usable) = (policy.layout.scheme, self.usable_devices(&full));
        // A full device will not be given its archive later, so the parity must fit the others.
        let scheme = match full.is_empty() {
            true => wanted.fitted_to(usable).ok_or(ObjectError::TooFewDevices { online: usable, needed: 2 }),
            false => wanted.narrowed_to(usable).ok_or(ObjectError::NoQuorum {
                stored: 0,
                needed: 2,
                cause: DeviceError::Full,
            }),
        }?;
        let layout = Layout { scheme, ..policy.layout };
        let (object, partition) = (pin.object, policy.ring.partition_of(pin.object));
        let targets = (0..).zip(self.place(policy, partition, scheme, &full)).map(|(index, choice)| {
            let (device, bay) = choice?;
            let name = ArchiveName { policy: policy.id, partition, object, index, mark: Mark::None };
            Some(Target { device, name, file: QueuedFile::new(&bay, name.path()) })
        });
        let targets: Vec<_> = targets.collect();
        Ok(Put {
            begun: targets.iter().flatten().map(|target| (target.device, target.name)).collect(),
            targets,
            store: self.clone(),
            pin,
            info: ObjectInfo { id: object, policy: policy.id, layout, length: 0, checksum: [0; 16] },
            encoder: Encoder::new(self, object, layout),
            in_flight: VecDeque::new(),
            last_error: DeviceError::Gone,
            policy_width: wanted.width(),
            full,
        })
    }

    fn usable_devices(&self, full: &[DeviceId]) -> usize {
        self.takers().iter().filter(|(device, _)| !full.contains(device)).count()
    }

    /// Stores the segments that `segments` yields, going on from `started` if that has some of
    /// them already. Starts over on other devices when too many fail.
    pub fn put<S: AsRef<[u8]>>(
        self: &Arc<Self>,
        policy: PolicyId,
        segments: &[S],
        mut started: Option<Put>,
    ) -> Result<Stored, ObjectError> {
        let mut full = Vec::new();
        let mut attempts_left = ATTEMPTS;
        loop {
            let mut put = started.take().map_or_else(|| self.start_put_without(policy, full), Ok)?;
            segments.iter().skip(put.segments_sent()).for_each(|segment| put.send(segment.as_ref()));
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

impl Drop for Stored {
    fn drop(&mut self) {
        // Only now can the checker find it in the catalog.
        if let Some(devices) = &self.incomplete_on {
            devices.inventory.note_loss();
        }
    }
}

impl Put {
    pub fn segments_sent(&self) -> usize {
        self.encoder.segments
    }

    /// Sends the next segment. Only the last may be short. Failures show in `finish`.
    pub fn send(&mut self, segment: &[u8]) {
        self.info.length += segment.len() as u32;
        let (position, fragments) = self.encoder.encode(segment);
        let mut round = Round::new(&self.store.devices);
        for (index, (target, framed)) in self.targets.iter().zip(fragments).enumerate() {
            if let Some(target) = target {
                target.file.write(&mut round, index, position, framed);
            }
        }
        self.in_flight.push_back(round);
        self.drain_to(SEGMENTS_IN_FLIGHT);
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
        self.drain_to(0);
        self.info.checksum = self.encoder.checksum();
        let (pool, object) = (self.store.devices.pool, self.info);
        let synced = self.run_phase(|round, tag, target| {
            let name = target.name;
            target.file.run(round, tag, move |link, file| {
                file.write(object.footer_position(), &Footer { pool, index: name.index, object }.encode())?;
                file.sync()?;
                link.device.sync_directory(&name.directory())
            });
        });
        // Whatever became of them, so that what a failure leaves is found and freed.
        self.begun.iter().for_each(|(device, name)| self.store.devices.inventory.add(*device, *name));
        synced?;
        let committed = self.run_phase(|round, tag, target| {
            let name = target.name;
            target.file.run(round, tag, move |link, _| {
                link.device.rename(&name.path(), &name.with_mark(Mark::InName).path())?;
                link.device.sync_directory(&name.directory())
            });
        });
        let inventory = &self.store.devices.inventory;
        for target in self.targets.iter().flatten() {
            inventory.add(target.device, target.name.with_mark(Mark::InName));
            inventory.remove(target.device, target.name);
        }
        committed?;
        let (stored, scheme) = (self.archives(), self.info.layout.scheme);
        let needed = self.policy_width.min(self.store.usable_devices(&self.full));
        let needed = if self.full.is_empty() { needed } else { needed.max(scheme.width()) };
        if wants_the_best && stored < needed {
            return Err(ObjectError::NoQuorum { stored, needed, cause: self.last_error.clone() });
        }
        Ok(())
    }

    /// Runs one phase on every device that is left, and requires that a quorum is left after it.
    fn run_phase(&mut self, request: impl Fn(&mut Round<()>, usize, &Target)) -> Result<(), ObjectError> {
        let mut round = Round::new(&self.store.devices);
        for (index, target) in self.targets.iter().enumerate() {
            if let Some(target) = target {
                request(&mut round, index, target);
            }
        }
        self.in_flight.push_back(round);
        self.drain_to(0);
        let (stored, needed) = (self.archives(), self.info.layout.scheme.quorum());
        if stored < needed {
            return Err(ObjectError::NoQuorum { stored, needed, cause: self.last_error.clone() });
        }
        Ok(())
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
