//! Removes archives. Deciding that an object is garbage is the caller's job.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Devices, Place, Round};
use crate::archive::Mark;
use crate::ids::ObjectId;

/// Keeps a mass removal from filling the device queues.
const REMOVALS_AT_ONCE: usize = 64;

/// Returns how many of the objects had archives, and have none left.
pub fn remove_objects(devices: &Arc<Devices>, objects: &BTreeSet<ObjectId>) -> u64 {
    let (inventory, mut removed) = (&devices.inventory, 0);
    for some in Vec::from_iter(objects).chunks(REMOVALS_AT_ONCE) {
        let places: Vec<_> = some.iter().flat_map(|object| inventory.places(**object)).collect();
        remove_archives(devices, &places);
        let each_object = places.chunk_by(|a, b| a.name.object == b.name.object);
        removed += each_object.filter(|places| inventory.places(places[0].name.object).is_empty()).count();
    }
    removed as u64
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
