//! Lets a draining device leave the pool, once all that it holds has full margin without it.
//! Blocks that are lost have no margin to wait for.

use std::sync::Arc;

use super::scheduler::{Job, Priority};
use super::{JobError, OnProgress, TopologyEditor, TopologyLock};
use crate::config::{Host, PoolFile, connect_with_retries};
use crate::device::{Label, erase};
use crate::fs::Parts;
use crate::fs::data::{Catalog, WritePath};
use crate::heal::rated_places;
use crate::ids::DeviceId;
use crate::meta::Mounts;
use crate::object::{ObjectStore, Topology, margin_of};

pub struct Retirer {
    objects: Arc<ObjectStore>,
    catalog: Arc<Catalog>,
    write_path: Arc<dyn WritePath>,
    mounts: Arc<dyn Mounts>,
    topology: Arc<TopologyLock>,
    host: Option<Arc<Host>>,
}

impl Retirer {
    pub fn new(parts: &Parts, topology: Arc<TopologyLock>, host: Option<Arc<Host>>) -> Self {
        Self {
            objects: parts.objects.clone(),
            catalog: parts.catalog.clone(),
            write_path: parts.write_path.clone(),
            mounts: parts.mounts.clone(),
            topology,
            host,
        }
    }

    /// `job` takes the turn, so that no repair that was planned earlier is still moving an archive onto a device.
    pub(super) fn retire_drained(&self, job: &mut Job, watch: &mut OnProgress) -> Result<(), JobError> {
        for &device in &self.objects.topology().draining {
            job.set_draining(true);
            job.wait(Some(Priority::Move), watch)?;
            let generation = self.topology.generation();
            if !self.objects.topology().draining.contains(&device) || self.is_needed(device)? {
                continue;
            }
            // If the drain was called off meanwhile, even for a moment, the device may have new archives.
            let editor = self.topology.lock();
            if self.topology.generation() == generation {
                self.retire(&editor, device)?;
            }
        }
        Ok(())
    }

    fn is_needed(&self, device: DeviceId) -> Result<bool, JobError> {
        let store = &self.objects;
        // Puts that began before the device was draining may be writing to it, and are in no catalog yet.
        let last_begun = store.last_id();
        self.write_path.flush()?;
        let mut is_needed = !(0..100).any(|_| {
            store.is_settled_up_to(last_begun) || {
                std::thread::sleep(std::time::Duration::from_millis(20));
                false
            }
        });
        is_needed |= !self.mounts.is_topology_known_to_all()?;
        self.mounts.see_new_objects();
        self.catalog.each_object(|object| {
            let mut places = rated_places(store, object);
            // What an absent device holds is not known.
            let may_hold = store.devices.online_slot_of(device).is_none()
                || store.devices.inventory.places(object.id).iter().any(|place| place.device == device);
            places.retain(|place| place.device != device);
            is_needed |= may_hold && margin_of(object.layout, &places) < object.layout.tolerance() as isize;
        })?;
        // Until the state that was walked is durable, a crash could bring back objects that were not in it.
        self.write_path.sync_to_devices()?;
        Ok(is_needed)
    }

    /// Takes a device out of the pool at once, whatever it holds.
    pub fn retire(&self, editor: &TopologyEditor, device: DeviceId) -> Result<(), JobError> {
        let (store, present) = (&self.objects, self.objects.topology());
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
        editor.record(next.clone())?;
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
        Ok(self
            .host
            .as_ref()
            .map_or(Ok(()), |host| PoolFile::edit_devices(&host.pool_file, None, Some(&location)))?)
    }

    /// Takes the pool's own files off a device that has left, so that it can be used again.
    fn erase(&self, id: DeviceId, location: &str) -> Result<(), crate::object::Trouble> {
        let device = connect_with_retries(self.objects.devices.connector(), location)?;
        let label = Label::read(&*device)?;
        if (label.pool, label.device) != (self.objects.devices.pool, id) {
            return Ok(());
        }
        Ok(erase(&*device)?)
    }
}
