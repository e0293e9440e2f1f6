//! Finds archives that other mounts have written or moved, of which the inventory has not heard.

use std::collections::HashSet;

use parking_lot::Mutex;

use super::{ObjectStore, Place, Round, margin_of};
use crate::archive::{ArchiveName, ObjectInfo, partition_directory};
use crate::device::DeviceError;
use crate::ids::{DeviceId, ObjectId, PolicyId};

const FIRST_PRUNING: usize = 1 << 16;

/// Objects that are not worth another look, though they may lack archives. With a device away that is
/// all of them, so it is bounded by the inventory: at the size beside it, those with no archive go.
#[derive(Default)]
pub struct LookedFor(Mutex<(HashSet<ObjectId>, usize)>);

impl ObjectStore {
    /// For an object that is in the catalog. Asks its homes, and then the other devices, unless all of it is known.
    /// Returns false if it lacks archives, and another mount may have freed it.
    pub fn look_for(&self, object: &ObjectInfo) -> bool {
        let lacks_some = || {
            margin_of(object.layout, &self.devices.inventory.places(object.id))
                < object.layout.tolerance() as isize
        };
        if !self.devices.connector().is_shared() || !lacks_some() {
            return true;
        }
        let topology = self.topology();
        let is_worth_a_look = !self.looked_for.0.lock().0.contains(&object.id);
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
            let (known, prune_at) = &mut *self.looked_for.0.lock();
            if known.len() >= FIRST_PRUNING.max(*prune_at) {
                known.retain(|known| !self.devices.inventory.places(*known).is_empty());
                *prune_at = 2 * known.len();
            }
            known.insert(object.id);
        }
        is_whole
    }

    /// For an archive that is not where it was, which another mount may have moved or freed.
    pub(super) fn note_absent(&self, place: Place) {
        self.devices.inventory.remove(place.device, place.name);
        self.devices.inventory.note_loss();
        self.look_again_for(place.name.object);
    }

    pub fn look_again_for(&self, object: ObjectId) {
        self.looked_for.0.lock().0.remove(&object);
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
