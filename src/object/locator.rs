//! Knows where an object's archives can be read, and which devices are far from this process.
//!
//! In a shared pool it also finds archives that other mounts have written or moved, of which the inventory
//! has not heard.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use super::{Condition, Devices, Place, Round, Topology, margin_of};
use crate::archive::{ArchiveName, ObjectInfo, partition_directory};
use crate::device::DeviceError;
use crate::ids::{DeviceId, ObjectId, PolicyId};
use crate::locks::{Mutex, RwLock, rank};

const FIRST_PRUNING: usize = 1 << 16;

pub struct Locator {
    pub(super) devices: Arc<Devices>,
    /// The devices in other regions than this process.
    pub(super) far_devices: RwLock<BTreeSet<DeviceId>, rank::FarDevices>,
    topology: Arc<RwLock<Arc<Topology>>>,
    looked_for: Mutex<LookedFor>,
}

/// Objects that still lacked archives after a look, and are not worth another.
#[derive(Default)]
struct LookedFor {
    objects: HashSet<ObjectId>,
    /// At this size, objects that have left the inventory are dropped from the set. While a device is away,
    /// every object that is looked for ends up in it.
    prune_at: usize,
}

impl Locator {
    pub(super) fn new(devices: Arc<Devices>, topology: Arc<RwLock<Arc<Topology>>>) -> Self {
        let far_devices = RwLock::new(devices.far_among(&topology.read()));
        Self { devices, far_devices, topology, looked_for: Mutex::default() }
    }

    pub(super) fn note_regions(&self, topology: &Topology) {
        *self.far_devices.write() = self.devices.far_among(topology);
    }

    /// The object's archives on devices that a read would try, if only as a last resort.
    pub fn reachable_places(&self, info: &ObjectInfo) -> Vec<Place> {
        let mut places = self.devices.inventory.places(info.id);
        places.retain(|place| {
            usize::from(place.name.index) < info.layout.scheme.width()
                && self.devices.slot_of(place.device).is_some_and(|slot| slot.is_readable())
        });
        places
    }

    pub(super) fn lacks_archives(&self, info: &ObjectInfo) -> bool {
        let usable =
            self.reachable_places(info).into_iter().filter(|place| place.condition != Condition::False);
        !info.layout.codec().can_decode(usable.map(|place| usize::from(place.name.index)).collect())
    }

    /// In a shared pool, asks for the archives of a catalogued object that the inventory lacks. Returns false if
    /// some are still lacking, as when another mount has freed it.
    pub fn look_for(&self, object: &ObjectInfo) -> bool {
        self.devices.writers.look_for(self, object)
    }

    /// Asks the object's homes first, and then the other devices.
    pub(super) fn search(&self, object: &ObjectInfo) -> bool {
        let lacks_some = || {
            margin_of(object.layout, &self.devices.inventory.places(object.id))
                < object.layout.tolerance() as isize
        };
        if !lacks_some() {
            return true;
        }
        let topology = self.topology.read().clone();
        let is_worth_a_look = !self.looked_for.lock().objects.contains(&object.id);
        let Some(policy) = topology.policy(object.policy).ok().filter(|_| is_worth_a_look) else {
            return false;
        };
        let partition = policy.ring.partition_of(object.id);
        let homes = policy.ring.primaries(partition);
        self.ask_about(object.id, (policy.id, partition), |device| homes.contains(&device));
        if lacks_some() {
            self.ask_about(object.id, (policy.id, partition), |device| !homes.contains(&device));
        }
        let is_whole = !lacks_some();
        if !is_whole {
            let LookedFor { objects: known, prune_at } = &mut *self.looked_for.lock();
            if known.len() >= FIRST_PRUNING.max(*prune_at) {
                known.retain(|known| !self.devices.inventory.places(*known).is_empty());
                *prune_at = 2 * known.len();
            }
            known.insert(object.id);
        }
        is_whole
    }

    /// Forgets an archive that is not where it was. Another mount may have moved or freed it.
    pub(super) fn forget(&self, place: Place) {
        self.devices.inventory.remove(place.device, place.name);
        self.devices.inventory.note_loss();
        self.look_again_for(place.name.object);
    }

    pub(super) fn look_again_for(&self, object: ObjectId) {
        self.looked_for.lock().objects.remove(&object);
    }

    fn ask_about(
        &self,
        object: ObjectId,
        (policy, partition): (PolicyId, u32),
        is_asked: impl Fn(DeviceId) -> bool,
    ) {
        let (started, mut round) = (self.devices.inventory.tick(), Round::new(&self.devices));
        for (device, slot) in self.devices.online().filter(|(device, _)| is_asked(*device)) {
            round.read(device.0.into(), slot, move |connection| {
                match connection.device.list(&partition_directory(policy, partition)) {
                    Err(DeviceError::NotFound) => Ok(Vec::new()),
                    names => Ok(ArchiveName::parse_listing(policy, partition, &names?)),
                }
            });
        }
        let listings = round
            .finish()
            .into_iter()
            .filter_map(|(device, names)| Some((DeviceId(device as u16), names.ok()?)));
        self.devices.inventory.replace_places(object, listings.collect(), started);
    }
}
