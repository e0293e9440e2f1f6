//! Tells cheaply whether a device's listing is what the inventory expects.

use std::collections::BTreeMap;
use std::collections::btree_map::Range;

use twox_hash::XxHash3_64;

use crate::archive::ArchiveName;
use crate::ids::{DeviceId, PolicyId};

/// For each device and partition, a hash of the names of the archives there, in any order.
#[derive(Default)]
pub struct Digests(pub BTreeMap<(DeviceId, PolicyId, u32), u64>);

impl Digests {
    /// Adds an archive, or takes it away if it is there.
    pub fn toggle(&mut self, device: DeviceId, name: ArchiveName) {
        let ArchiveName { policy, partition, object, index, mark } = name;
        let words = [object.microseconds, object.epoch.into(), index.into(), mark as u64];
        let digest = self.0.entry((device, policy, partition)).or_default();
        *digest ^= XxHash3_64::oneshot(words.map(u64::to_le_bytes).as_flattened());
        if *digest == 0 {
            self.0.remove(&(device, policy, partition));
        }
    }

    pub fn of(&self, device: DeviceId) -> Range<'_, (DeviceId, PolicyId, u32), u64> {
        self.0.range((device, PolicyId(0), 0)..=(device, PolicyId(u16::MAX), u32::MAX))
    }
}
