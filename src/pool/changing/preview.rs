//! What a change of devices would move, and what room it would leave.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::ChangeError;
use crate::device::Space;
use crate::ids::DeviceId;
use crate::object::Topology;
use crate::pool::{Pool, PoolError};

#[derive(Debug, Serialize, Deserialize)]
pub struct Preview {
    /// The device that joins or leaves.
    pub device: u16,
    /// The bytes of the archives that get another home, and of all archives.
    pub moving_bytes: u64,
    pub raw_bytes: u64,
    /// The data in all objects, and how much of it the online devices can hold.
    pub stored_bytes: u64,
    pub usable_bytes_before: u64,
    pub usable_bytes_after: u64,
}

impl Preview {
    pub(super) fn check_room(&self) -> Result<(), ChangeError> {
        // A pool that is into its reserve already may still get a device that is no smaller.
        if self.stored_bytes.min(self.usable_bytes_before) <= self.usable_bytes_after {
            return Ok(());
        }
        let [room, stored] = [self.usable_bytes_after, self.stored_bytes].map(bytesize::ByteSize);
        Err(ChangeError::TooLittleRoom { room, stored })
    }
}

impl Pool {
    pub(super) fn preview(
        &self,
        device: DeviceId,
        next: &Topology,
        new_space: Option<Space>,
    ) -> Result<Preview, PoolError> {
        let (store, present) = (&self.fs.objects, self.fs.objects.topology());
        let (mut moving_bytes, mut raw_bytes, mut stored_bytes) = (0, 0, 0);
        let mut held_bytes = BTreeMap::<DeviceId, u64>::new();
        self.fs.each_object(|object| {
            let (Ok(before), Ok(after)) = (present.policy(object.policy), next.policy(object.policy)) else {
                return;
            };
            let (partition, width) = (before.ring.partition_of(object.id), object.layout.scheme.width());
            let homes =
                before.ring.primaries(partition).iter().zip(after.ring.primaries(partition)).take(width);
            moving_bytes +=
                homes.filter(|(before, after)| before != after).count() as u64 * object.footer_position();
            raw_bytes += width as u64 * object.footer_position();
            stored_bytes += u64::from(object.length);
            for place in store.devices.online_places(object.id) {
                *held_bytes.entry(place.device).or_default() += object.footer_position();
            }
        })?;
        let capacity = |topology: &Topology| {
            let space_of = |id| {
                store.devices.online_bay_of(id).map(|bay| bay.space()).or(new_space.filter(|_| id == device))
            };
            let held = |id| held_bytes.get(&id).copied().unwrap_or(0);
            let devices: Vec<_> = topology
                .staying()
                .filter_map(|member| Some((space_of(member.id)?, held(member.id))))
                .collect();
            store.capacity_of(&devices)
        };
        Ok(Preview {
            device: device.0,
            moving_bytes,
            raw_bytes,
            stored_bytes,
            usable_bytes_before: capacity(&present),
            usable_bytes_after: capacity(next),
        })
    }
}
