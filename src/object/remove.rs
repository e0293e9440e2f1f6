//! Removes archives. Deciding that an object is garbage is the caller's job.

use std::collections::BTreeSet;

use super::{ObjectStore, Place, Round};
use crate::archive::Mark;
use crate::ids::ObjectId;

/// Keeps a mass removal from filling the device queues.
const REMOVALS_AT_ONCE: usize = 64;

impl ObjectStore {
    /// The objects on the devices that this process is not still working on.
    pub fn settled_objects(&self) -> BTreeSet<ObjectId> {
        // In this order: an object is pinned before it enters the inventory.
        let mut objects = self.devices.inventory.objects();
        let writing = self.writing.lock();
        // A later epoch is a later writer's, and not ours to judge. Mounts that share a pool tell each other.
        let last_epoch = if self.devices.connector().is_shared() { u32::MAX } else { writing.last_id.epoch };
        objects.retain(|object| !writing.pinned.contains(object) && object.epoch <= last_epoch);
        objects
    }

    /// Archives on devices that are away stay in the inventory, for a later removal.
    pub fn remove_objects(&self, objects: &BTreeSet<ObjectId>) {
        let places: Vec<_> =
            objects.iter().flat_map(|&object| self.devices.inventory.places(object)).collect();
        self.remove_archives(&places);
    }

    pub fn remove_archives(&self, places: &[Place]) {
        // Another mount would not notice that a directory which it has made durable was made anew.
        let is_shared = self.devices.connector().is_shared();
        for batch in places.chunks(REMOVALS_AT_ONCE) {
            let mut round = Round::new(&self.devices);
            for (tag, &Place { device, name, .. }) in batch.iter().enumerate() {
                let Some(slot) = self.devices.online_slot_of(device) else { continue };
                // One mark stands for all of an object's archives on a device.
                let mut others = self.devices.inventory.places(name.object).into_iter();
                let shares_mark = |other: Place| {
                    other.device == device && other.name.mark == Mark::Beside && !batch.contains(&other)
                };
                let takes_mark =
                    (name.mark == Mark::Beside || slot.mark() == Mark::Beside) && !others.any(shares_mark);
                round.write(tag, slot, move |connection| {
                    // First, since nothing would ever find a mark that was left alone.
                    if takes_mark {
                        connection.device.remove_if_present(&name.mark_path())?;
                    }
                    connection.device.remove_if_present(&name.path())?;
                    if !is_shared {
                        connection.remove_directory_if_empty(&name.directory());
                    }
                    Ok(())
                });
            }
            for (tag, _) in round.finish().iter().filter(|(_, outcome)| outcome.is_ok()) {
                self.devices.inventory.remove(batch[*tag].device, batch[*tag].name);
            }
        }
    }
}
