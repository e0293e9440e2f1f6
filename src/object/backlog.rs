//! The partitions that each device has yet to have listed.
//!
//! Listing a large device takes minutes of seeks, so it serves meanwhile. A partition is *unlisted* from a
//! device's arrival until its first listing, and what the inventory says of the partition on that device may be
//! wrong.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::AtomicBool;

use crate::archive::Partition;
use crate::ids::DeviceId;
use crate::locks::Mutex;

/// How much a partition's listing is wanted, the most first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    /// Its last listing failed. The device stays out of service until one succeeds.
    Failed,
    Unlisted,
    /// Something has been removed from the device, or a command has asked.
    Suspected,
    /// The device cannot tell whether it has lost anything.
    Routine,
}

#[derive(Default)]
pub(super) struct Backlog {
    devices: Mutex<BTreeMap<DeviceId, Outstanding>>,
    /// A device has been away with archives on it, and may have come back without some that this mount wrote.
    pub has_had_a_return: AtomicBool,
}

/// One device's backlog. It is never empty.
#[derive(Default)]
struct Outstanding {
    partitions: BTreeMap<Partition, Need>,
    /// The names that a listing finds have to be made durable before they count.
    must_sync: bool,
}

impl Backlog {
    pub fn add(&self, device: DeviceId, partitions: BTreeSet<Partition>, need: Need, must_sync: bool) {
        let mut all = self.devices.lock();
        for partition in partitions {
            let outstanding = all.entry(device).or_default();
            outstanding.must_sync |= must_sync;
            let known = outstanding.partitions.entry(partition).or_insert(need);
            *known = need.min(*known);
        }
    }

    pub fn remove(&self, device: DeviceId, partition: Partition) {
        let mut all = self.devices.lock();
        all.get_mut(&device).map(|outstanding| outstanding.partitions.remove(&partition));
        all.retain(|_, outstanding| !outstanding.partitions.is_empty());
    }

    pub fn clear(&self, device: DeviceId) {
        self.devices.lock().remove(&device);
    }

    pub fn must_sync(&self, device: DeviceId) -> bool {
        self.devices.lock().get(&device).is_some_and(|outstanding| outstanding.must_sync)
    }

    /// A device's partitions, the most wanted first.
    pub fn of(&self, device: DeviceId) -> BTreeSet<(Need, Partition)> {
        let all = self.devices.lock();
        let partitions = all.get(&device).into_iter().flat_map(|outstanding| &outstanding.partitions);
        partitions.map(|(partition, need)| (*need, *partition)).collect()
    }

    /// The partition that is most wanted of a device.
    pub fn next(&self, device: DeviceId) -> Option<(Need, Partition)> {
        self.devices.lock().get(&device)?.partitions.iter().map(|(partition, need)| (*need, *partition)).min()
    }

    /// The devices on which a partition is unlisted.
    pub fn lacking(&self, partition: Partition) -> Vec<DeviceId> {
        let is_unlisted = |outstanding: &Outstanding| {
            outstanding.partitions.get(&partition).is_some_and(|need| *need <= Need::Unlisted)
        };
        let all = self.devices.lock();
        all.iter().filter(|(_, outstanding)| is_unlisted(outstanding)).map(|(device, _)| *device).collect()
    }
}
