//! Removes archives. Deciding that an object is garbage is the caller's job.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Devices, Place, Round};
use crate::archive::Mark;
use crate::ids::ObjectId;

/// Keeps a mass removal from filling the device queues.
const REMOVALS_AT_ONCE: usize = 64;

pub fn remove_objects(devices: &Arc<Devices>, objects: &BTreeSet<ObjectId>) {
    let places: Vec<_> = objects.iter().flat_map(|&object| devices.inventory.places(object)).collect();
    remove_archives(devices, &places);
}

/// Archives on devices that are away stay in the inventory, for a later removal.
pub fn remove_archives(devices: &Arc<Devices>, places: &[Place]) {
    for batch in places.chunks(REMOVALS_AT_ONCE) {
        let mut round = Round::new(devices);
        for (tag, &Place { device, name, .. }) in batch.iter().enumerate() {
            let Some(slot) = devices.online_slot_of(device) else { continue };
            // One mark stands for all of an object's archives on a device.
            let mut others = devices.inventory.places(name.object).into_iter();
            let shares_mark = |other: Place| {
                other.device == device && other.name.mark == Mark::Beside && !batch.contains(&other)
            };
            let takes_mark =
                (name.mark == Mark::Beside || slot.mark() == Mark::Beside) && !others.any(shares_mark);
            let writers = devices.writers.clone();
            round.write(tag, slot, move |connection| {
                // The mark goes first, since nothing would ever find a mark that was left without its archive.
                if takes_mark {
                    connection.device.remove_if_present(&name.mark_path())?;
                }
                connection.device.remove_if_present(&name.path())?;
                writers.tidy(connection, &name.directory());
                Ok(())
            });
        }
        for (tag, _) in round.finish().iter().filter(|(_, outcome)| outcome.is_ok()) {
            devices.inventory.remove(batch[*tag].device, batch[*tag].name);
        }
    }
}
