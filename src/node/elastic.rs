//! What repair by nodes does differently for an elastic policy, whose archives have no homes.
//!
//! Digests cannot tell a narrow object from a wide one that has lost its last archives. So a partition that has
//! either is examined, and then remembered for as long as its holdings stay as they were seen to be whole.

use std::collections::{BTreeMap, BTreeSet};

use super::listing::digest_of;
use crate::archive::ObjectInfo;
use crate::heal::RepairPlan;
use crate::ids::DeviceId;
use crate::object::{ObjectStore, Place};
use crate::ring::RingDevice;

/// How many of a partition's holders go over it. The second stands in for a first whose repairer is stuck.
const REPAIRERS_OF_A_PARTITION: usize = 2;

/// The digests of one partition, by fragment index and device.
#[derive(Debug, Default, Hash)]
pub struct Holdings(BTreeMap<(u8, DeviceId), u64>);

impl Holdings {
    pub fn add(&mut self, index: u8, device: DeviceId, digest: u64) {
        let sum = self.0.entry((index, device)).or_default();
        *sum = sum.wrapping_add(digest);
    }

    /// Counts `places` as their devices' summaries do.
    pub fn add_places(&mut self, places: &[Place]) {
        for Place { device, name, .. } in places.iter().filter(|place| place.name.is_durable()) {
            self.add(name.index, *device, digest_of(name.object));
        }
    }

    /// Whether there are at least `width` indexes, and each has the same objects. All are then whole.
    pub fn is_even(&self, width: usize) -> bool {
        let held = self.0.keys().next_back().map_or(0, |(index, _)| usize::from(*index) + 1);
        let mut sums = vec![0_u64; width.max(held)];
        for (&(index, _), &digest) in &self.0 {
            sums[usize::from(index)] = sums[usize::from(index)].wrapping_add(digest);
        }
        sums.windows(2).all(|pair| pair[0] == pair[1])
    }

    pub fn has(&self, device: DeviceId) -> bool {
        self.0.keys().any(|(_, holder)| *holder == device)
    }

    /// Whether `device` is to go over the partition. That falls to the holders of the lowest indexes, which
    /// spreads the work.
    pub fn is_repaired_by(&self, device: DeviceId) -> bool {
        let mut seen = BTreeSet::new();
        let holders = self.0.keys().map(|(_, holder)| *holder).filter(|holder| seen.insert(*holder));
        holders.take(REPAIRERS_OF_A_PARTITION).any(|holder| holder == device)
    }
}

/// Whether each of `width` indexes has one durable archive, each on another device, and there are no more.
pub fn is_whole(places: &[Place], width: usize) -> bool {
    let durable = || places.iter().filter(|place| place.name.is_durable());
    let indexes: BTreeSet<_> = durable().map(|place| usize::from(place.name.index)).collect();
    let devices: BTreeSet<_> = durable().map(|place| place.device).collect();
    indexes.into_iter().eq(0..width) && devices.len() == width && durable().count() == width
}

/// Whether all that `object` lacks may be on devices that do not answer. An elastic object has no homes that
/// would tell. A node cannot know how long a device has been away, and never reaches a mount's own directories
/// and buckets.
fn may_be_away(store: &ObjectStore, object: &ObjectInfo, places: &[Place]) -> bool {
    let topology = store.topology();
    let policy = topology.policy_or_strongest(object.policy);
    let is_away =
        |device: &&RingDevice| policy.allows(device.id) && store.devices.online_slot_of(device.id).is_none();
    let found: BTreeSet<_> = places.iter().map(|place| place.name.index).collect();
    let lacking = object.layout.scheme.width().saturating_sub(found.len());
    lacking <= topology.devices.iter().filter(is_away).count()
}

/// Leaves to a mount the rebuilds that may prove needless, and those that would exceed the caps as a last resort.
pub fn restrain(store: &ObjectStore, plan: &mut RepairPlan) {
    let (topology, object) = (store.topology(), plan.object);
    let (policy, places) =
        (topology.policy_or_strongest(object.policy), store.devices.online_places(object.id));
    // A checkpoint has more parity than the caps were made for.
    let has_caps = object.layout.tolerance() <= policy.layout.tolerance();
    let (caps, must_wait) = (topology.caps_of(policy), may_be_away(store, &object, &places));
    let sound = places.iter().filter(|place| place.is_sound()).map(|place| place.device);
    let mut holders: BTreeSet<_> = sound.chain(plan.reverts.iter().map(|(_, (target, _))| *target)).collect();
    holders.retain(|device| topology.devices_of(policy).any(|own| own.id == *device));
    let path = |device: &DeviceId| topology.device(*device).map(RingDevice::domain_path);
    plan.rebuilds.retain(|(index, (target, _))| {
        let mut own = places.iter().filter(|place| place.name.index == *index).peekable();
        let is_needless = must_wait && own.peek().is_none();
        let fits = !has_caps
            || own.any(|place| place.device == *target)
            || path(target).is_some_and(|new| caps.admit(holders.iter().filter_map(path), new));
        holders.extend((fits && !is_needless).then_some(*target));
        fits && !is_needless
    });
}
