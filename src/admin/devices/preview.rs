//! What a change of devices would move, and what room it would leave.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::ChangeError;
use crate::admin::capacity::Addressee;
use crate::admin::{AdminError, Capacity};
use crate::config::Host;
use crate::device::Space;
use crate::fs::InodeId;
use crate::fs::data::Catalog;
use crate::fs::namespace::Namespace;
use crate::ids::{DeviceId, PolicyId};
use crate::meta::RootStore;
use crate::object::{Models, ObjectStore, Policy, Topology, spread_among};
use crate::pool::Pool;

#[derive(Debug, Serialize, Deserialize)]
pub struct Preview {
    /// The device that leaves, or the first that joins. Any others have the ids after it.
    pub device: u16,
    /// The bytes of the archives that get another home, and of all archives.
    pub moving_bytes: u64,
    pub raw_bytes: u64,
    /// The data in all objects, and how much of it the online devices can hold: under the root
    /// directory's policy, or under one that would be left too little room.
    pub stored_bytes: u64,
    pub usable_bytes_before: u64,
    pub usable_bytes_after: u64,
    /// The new devices that would be on the filesystem of `/`, where none of the pool's is.
    pub on_root_filesystem: Vec<u16>,
    /// What limits the usable size afterwards.
    #[serde(default)]
    pub capacity: Option<Capacity>,
}

impl Preview {
    pub fn check_room(&self) -> Result<(), ChangeError> {
        // A pool that is into its reserve already may still get a device that is no smaller.
        if self.stored_bytes.min(self.usable_bytes_before) <= self.usable_bytes_after {
            return Ok(());
        }
        Err(self.lack_of_room())
    }

    /// Like `check_room`, but stricter for a device that is away, whose room `usable_bytes_before` does not
    /// count.
    pub(super) fn check_room_to_remove(&self, is_away: bool) -> Result<(), ChangeError> {
        if is_away && self.stored_bytes > self.usable_bytes_after {
            Err(self.lack_of_room())
        } else {
            self.check_room()
        }
    }

    fn lack_of_room(&self) -> ChangeError {
        let [room, stored] = [self.usable_bytes_after, self.stored_bytes].map(bytesize::ByteSize);
        ChangeError::TooLittleRoom { room, stored }
    }
}

pub struct Previewer<'a> {
    objects: &'a Arc<ObjectStore>,
    catalog: &'a Catalog,
    namespace: &'a Namespace,
    root: &'a dyn RootStore,
    host: Option<&'a Host>,
}

impl<'a> Previewer<'a> {
    pub fn of(pool: &'a Pool) -> Self {
        Self {
            objects: &pool.parts().objects,
            catalog: &pool.parts().catalog,
            namespace: &pool.parts().namespace,
            root: &*pool.parts().root,
            host: pool.host(),
        }
    }

    pub fn preview(
        &self,
        device: DeviceId,
        next: &Topology,
        new_spaces: &[(DeviceId, Space)],
    ) -> Result<Preview, AdminError> {
        let (store, present) = (self.objects, self.objects.topology());
        let (mut moving_bytes, mut raw_bytes, mut by_policy) = (0, 0, BTreeMap::<PolicyId, u64>::new());
        let mut held_bytes = BTreeMap::<DeviceId, u64>::new();
        self.catalog.each_object(|object| {
            let (Ok(before), Ok(after)) = (present.policy(object.policy), next.policy(object.policy)) else {
                return;
            };
            let (partition, width) = (before.ring.partition_of(object.id), object.layout.scheme.width());
            let homes =
                before.ring.primaries(partition).iter().zip(after.ring.primaries(partition)).take(width);
            let places = store.devices.online_places(object.id);
            // An elastic archive moves only if its device leaves.
            let moving = match after.is_elastic() {
                true => width.saturating_sub(
                    places.iter().filter(|place| !next.draining.contains(&place.device)).count(),
                ),
                false => homes.filter(|(before, after)| before != after).count(),
            };
            moving_bytes += moving as u64 * object.archive_bytes();
            raw_bytes += width as u64 * object.archive_bytes();
            *by_policy.entry(object.policy).or_default() += u64::from(object.length);
            for place in places {
                *held_bytes.entry(place.device).or_default() += object.archive_bytes();
            }
        })?;
        let models = |topology: &Topology, policy: PolicyId| {
            let space_of = |id| {
                store
                    .devices
                    .online_slot_of(id)
                    .map(|slot| slot.space())
                    .or(new_spaces.iter().find(|(new, _)| *new == id).map(|(_, space)| *space))
            };
            let held = |id| held_bytes.get(&id).copied().unwrap_or(0);
            let policy = topology.policy_or_strongest(policy);
            let devices: Vec<_> = topology
                .devices_of(policy)
                .filter_map(|member| Some((member, space_of(member.id)?, held(member.id))))
                .collect();
            let spread =
                spread_among(topology, policy, &Vec::from_iter(devices.iter().map(|(member, ..)| *member)));
            Models::of_spaces(spread, &devices)
        };
        let preview_for = |policy: &Policy| {
            // What other policies have on its devices counts as the data that would take as much room.
            let rivals = present.policies().filter(|other| other.lies_within(policy));
            let stored = rivals.map(|other| {
                let bytes = by_policy.get(&other.id).copied().unwrap_or(0);
                if other.id == policy.id {
                    bytes
                } else {
                    policy.layout.data_bytes(other.layout.raw_bytes(bytes))
                }
            });
            Preview {
                on_root_filesystem: Vec::new(),
                device: device.0,
                moving_bytes,
                raw_bytes,
                stored_bytes: stored.sum(),
                usable_bytes_before: models(&present, policy.id).free.usable_bytes(),
                usable_bytes_after: models(next, policy.id).free.usable_bytes(),
                capacity: self.host.map(|host| {
                    let addressee = Addressee::of(host, self.root);
                    Capacity::of(
                        next,
                        next.policy_or_strongest(policy.id),
                        &models(next, policy.id).total,
                        addressee,
                    )
                }),
            }
        };
        let in_use = present.policies().filter(|policy| by_policy.contains_key(&policy.id));
        let main = present.policy_or_strongest(self.namespace.inode(InodeId::ROOT)?.policy);
        Ok(in_use
            .map(preview_for)
            .find(|preview| preview.check_room().is_err())
            .unwrap_or_else(|| preview_for(main)))
    }
}
