//! Lets a draining device leave the pool, once all that it holds has full margin without it.
//! Blocks that are lost have no margin to wait for.

use crate::device::{Label, erase};
use crate::heal::rated_places;
use crate::ids::DeviceId;
use crate::object::{Topology, margin_of};
use crate::pool::locations::connect_with_retries;
use crate::pool::{Pool, PoolError, PoolFile};

impl Pool {
    /// The caller has the healer's lock.
    pub(in crate::pool) fn retire_drained_devices(&self) -> Result<(), PoolError> {
        for &device in &self.parts.objects.topology().draining {
            if !self.is_needed(device)? {
                self.retire(device)?;
            }
        }
        Ok(())
    }

    fn is_needed(&self, device: DeviceId) -> Result<bool, PoolError> {
        let store = &self.parts.objects;
        // Puts that began before it was draining may be writing to it, and are in no catalog yet.
        let last_begun = store.last_id();
        self.parts.write_path.flush()?;
        let mut is_needed = !(0..100).any(|_| {
            store.is_settled_up_to(last_begun) || {
                std::thread::sleep(std::time::Duration::from_millis(20));
                false
            }
        });
        is_needed |= !self.parts.mounts.is_topology_known_to_all()?;
        self.parts.mounts.see_new_objects();
        self.parts.catalog.each_object(|object| {
            let mut places = rated_places(store, object);
            // What an absent device holds is not known.
            let may_hold = store.devices.online_slot_of(device).is_none()
                || store.devices.inventory.places(object.id).iter().any(|place| place.device == device);
            places.retain(|place| place.device != device);
            is_needed |= may_hold && margin_of(object.layout, &places) < object.layout.tolerance() as isize;
        })?;
        // Until the state that was walked is durable, a crash could bring back objects that were not in it.
        self.parts.write_path.sync_to_devices()?;
        Ok(is_needed)
    }

    pub(super) fn retire(&self, device: DeviceId) -> Result<(), PoolError> {
        let (store, present) = (&self.parts.objects, self.parts.objects.topology());
        let held = store.devices.slot_of(device).map(|slot| slot.location.clone());
        let was_online = store.devices.online_slot_of(device).is_some();
        let next = Topology::clone(&present).without(device);
        // A line of the pool file that another device has taken over, or may come back to, stays.
        let is_vacated = |location: &String| {
            let is_taken = |slot: &std::sync::Arc<crate::object::Slot>| {
                slot.location == *location && slot.device().is_some()
            };
            !next.locations.values().any(|other| other == location) && !store.devices.slots().any(is_taken)
        };
        self.parts.root.set_topology(next.clone())?;
        log::info!("device {device} has left the pool");

        let Some(location) = held.or(present.locations.get(&device).cloned()).filter(is_vacated) else {
            return Ok(());
        };
        store
            .devices
            .slots()
            .filter(|slot| slot.location == location)
            .for_each(|slot| store.devices.close_slot(slot));
        if was_online && let Err(error) = self.erase(device, &location) {
            log::warn!("cannot tidy {location:?}, which the pool no longer uses: {error}");
        }
        self.local.as_ref().map_or(Ok(()), |local| PoolFile::edit_devices(&local.file, None, Some(&location)))
    }

    /// Takes the pool's own files off a device that has left, so that it can be used again.
    fn erase(&self, id: DeviceId, location: &str) -> Result<(), crate::object::Trouble> {
        let device = connect_with_retries(self.parts.objects.devices.connector(), location)?;
        let label = Label::read(&*device)?;
        if (label.pool, label.device) != (self.parts.objects.devices.pool, id) {
            return Ok(());
        }
        Ok(erase(&*device)?)
    }
}
