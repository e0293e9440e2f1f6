//! Knows where an object's archives can be read, and which devices are far from this process.
//!
//! It also finds archives of which the inventory has not heard: those in an unlisted partition, and in a shared
//! pool those that other mounts have written or moved.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use super::{Condition, Devices, Place, Round, Topology, margin_of};
use crate::archive::{ArchiveName, Layout, Mark, ObjectInfo, Partition, partition_directory};
use crate::device::DeviceError;
use crate::ids::{DeviceId, ObjectId};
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
        self.reachable_among(info.layout, self.devices.inventory.places(info.id))
    }

    pub fn reachable_among(&self, layout: Layout, mut places: Vec<Place>) -> Vec<Place> {
        places.retain(|place| {
            usize::from(place.name.index) < layout.scheme.width()
                && self.devices.slot_of(place.device).is_some_and(|slot| slot.is_readable())
        });
        places
    }

    /// Whether too few of these archives are left to decode any segment.
    pub fn lack(&self, layout: Layout, places: Vec<Place>) -> bool {
        let mut usable = self.reachable_among(layout, places);
        usable.retain(|place| place.condition != Condition::False);
        !layout.codec().can_decode(usable.iter().map(|place| usize::from(place.name.index)).collect())
    }

    /// Has the inventory know a catalogued object's archives: lists its partition if that is unlisted, and in a
    /// shared pool asks for the archives that other mounts have written. Returns false if some are still
    /// lacking, as when another mount has freed the object.
    pub(super) fn look_for(&self, object: &ObjectInfo) -> bool {
        let partition = self.topology.read().partition_of(object);
        self.devices.list_if_unlisted(partition);
        self.look_among_writers(object)
    }

    pub(super) fn look_among_writers(&self, object: &ObjectInfo) -> bool {
        self.devices.writers.look_for(self, object)
    }

    /// Where a read should look for an object. While its partition is unlisted, this is a guess: each archive
    /// that is not known is taken to be at its home. Also returns whether it is a guess.
    pub(super) fn places_to_read(&self, object: &ObjectInfo) -> (Vec<Place>, bool) {
        self.look_among_writers(object);
        let (topology, inventory) = (self.topology.read().clone(), &self.devices.inventory);
        let (policy, partition) = topology.partition_of(object);
        let (unlisted, mut places) =
            (self.devices.backlog.lacking((policy, partition)), inventory.places(object.id));
        let homes = topology.policy(policy).map_or(&[][..], |policy| policy.ring.primaries(partition));
        for (index, &device) in (0..).zip(homes).filter(|(_, device)| unlisted.contains(device)) {
            if !places.iter().any(|place| (place.device, place.name.index) == (device, index)) {
                let name = ArchiveName { policy, partition, object: object.id, index, mark: Mark::InName };
                places.push(Place { device, name, condition: inventory.awaited_condition(device, name) });
            }
        }
        (places, !unlisted.is_empty())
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

    fn ask_about(&self, object: ObjectId, partition: Partition, is_asked: impl Fn(DeviceId) -> bool) {
        let (begun, mut round) =
            (self.devices.inventory.begin_listing(), Round::new(&self.devices).unjudged());
        for (device, slot) in self.devices.online().filter(|(device, _)| is_asked(*device)) {
            round.read(device.0.into(), slot, move |connection| {
                match connection.device.list(&partition_directory(partition)) {
                    Err(DeviceError::NotFound) => Ok(Vec::new()),
                    names => Ok(ArchiveName::parse_listing(partition, &names?)),
                }
            });
        }
        for (device, names) in round.finish_soon() {
            let Ok(mut names) = names else { continue };
            names.retain(|name| name.object == object);
            begun.found_of(object, DeviceId(device as u16), &names);
        }
    }
}
