//! Tells cheaply whether a partition's listing is what the inventory expects.

use std::collections::{BTreeMap, BTreeSet};

use twox_hash::XxHash3_64;

use crate::archive::{ArchiveName, Partition};
use crate::ids::DeviceId;

/// For each device and partition, a hash of the names of the archives there, in any order.
#[derive(Default)]
pub struct Digests(BTreeMap<(DeviceId, Partition), u64>);

pub fn digest_of(names: &[ArchiveName]) -> u64 {
    let hash = |&ArchiveName { object, index, mark, .. }: &ArchiveName| {
        let words = [object.microseconds, object.epoch.into(), index.into(), mark as u64];
        XxHash3_64::oneshot(words.map(u64::to_le_bytes).as_flattened())
    };
    names.iter().map(hash).fold(0, |digest, hash| digest ^ hash)
}

impl Digests {
    /// Adds an archive, or takes it away if it is there.
    pub fn toggle(&mut self, device: DeviceId, name: ArchiveName) {
        let key = (device, (name.policy, name.partition));
        let digest = self.0.entry(key).or_default();
        *digest ^= digest_of(&[name]);
        if *digest == 0 {
            self.0.remove(&key);
        }
    }

    pub fn of(&self, device: DeviceId, partition: Partition) -> u64 {
        self.0.get(&(device, partition)).copied().unwrap_or(0)
    }

    pub fn partitions_on(&self, device: DeviceId) -> BTreeSet<Partition> {
        self.0.keys().filter(|(holder, _)| *holder == device).map(|(_, partition)| *partition).collect()
    }
}
