//! An archive on a device, and the margin that some archives give.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::archive::{ArchiveName, Layout, Mark, Partition};
use crate::codec::Indexes;
use crate::ids::{DeviceId, ObjectId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub device: DeviceId,
    pub name: ArchiveName,
    pub condition: Condition,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Condition {
    Intact,
    /// The archive has a bad block. Its other blocks may still be needed.
    Damaged,
    /// The archive's checksums hold but its bytes are wrong, so none of it is read.
    False,
    /// The archive is damaged, but has every block that can still be made. Only `heal::rated_places` gives
    /// this condition; the inventory never holds it.
    #[serde(skip)]
    Partial,
}

/// A `Place` without its object's id, so that many objects can share it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Held {
    pub index: u8,
    pub device: DeviceId,
    pub partition: Partition,
    pub mark: Mark,
    pub condition: Condition,
}

impl Held {
    pub fn new(device: DeviceId, name: ArchiveName) -> Self {
        let ArchiveName { policy, partition, index, mark, .. } = name;
        Self { partition: (policy, partition), device, index, mark, condition: Condition::Intact }
    }

    pub fn place(self, object: ObjectId) -> Place {
        let Self { partition: (policy, partition), device, index, mark, condition } = self;
        Place { device, name: ArchiveName { policy, partition, object, index, mark }, condition }
    }

    pub fn is(&self, device: DeviceId, name: ArchiveName) -> bool {
        Self { condition: Condition::Intact, ..*self } == Self::new(device, name)
    }
}

impl Place {
    /// Whether this archive counts towards its object's margin.
    pub fn is_sound(&self) -> bool {
        self.name.is_durable() && self.condition == Condition::Intact || self.condition == Condition::Partial
    }
}

/// How many more of these places' devices an object can lose; negative when too few are left.
/// A device counts once, however many archives it holds.
pub fn margin_of(layout: Layout, places: &[Place]) -> isize {
    let (mut devices, mut indexes) = (BTreeSet::new(), Indexes::default());
    for place in places.iter().filter(|place| place.is_sound()) {
        let index = usize::from(place.name.index);
        if index < layout.scheme.width() && !indexes.contains(index) && devices.insert(place.device) {
            indexes = indexes.with(index);
        }
    }
    layout.codec().margin(indexes)
}
