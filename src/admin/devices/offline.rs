//! Takes devices out of service on this host, and back in.

use std::sync::Arc;

use super::{ChangeError, find_device};
use crate::admin::AdminError;
use crate::config::{Host, OfflineList, PoolFile, find_named};
use crate::fs::data::Catalog;
use crate::fs::space::WriteGate;
use crate::ids::DeviceId;
use crate::maintenance::{TopologyEditor, TopologyLock};
use crate::meta::RootStore;
use crate::object::{ObjectStore, OfflineDevices, margin_of};
use crate::plural::counted;
use crate::pool::{DeviceStatus, Pool, device_statuses};

/// A put needs this many devices for the narrowest scheme.
const MIN_TAKERS: usize = 2;

#[derive(Debug, thiserror::Error)]
pub enum OfflineError {
    #[error(
        "without device {device} writes would stop: they need {needed} devices, and {left} would be online\n  \
         Bring back the devices that are away, or add one. Otherwise unmount the pool to work on the disk."
    )]
    WritesWouldStop { device: DeviceId, left: usize, needed: usize },
    #[error(
        "without device {device} some data could not be read: {what}\n  \
         Bring back the devices that are away and run `ecfs repair`. Otherwise unmount the pool to work on the disk."
    )]
    DataWouldBeUnreadable { device: DeviceId, what: String },
    #[error("device {0} is offline, but its disk stays busy until the requests that hang on it have ended")]
    StillBusy(DeviceId),
}

/// `name` is an id, or an absolute location.
fn find_offline(offline: &OfflineDevices, name: &str) -> Option<DeviceId> {
    let listed = offline.iter().map(|(id, location)| (*id, location.clone().unwrap_or_default()));
    find_named(&listed.collect::<Vec<_>>(), name)
}

/// Brings a device online in a pool that is not open, and may need the device to be opened at all.
pub fn strike_off_offline(file: &PoolFile, name: &str) -> Result<(), AdminError> {
    let list = OfflineList::of(file);
    let mut offline = list.read()?;
    Ok(find_offline(&offline, name)
        .and_then(|id| offline.remove(&id))
        .map_or(Ok(()), |_| list.write(&offline))?)
}

pub struct OfflineAdmin<'a> {
    objects: &'a Arc<ObjectStore>,
    catalog: &'a Catalog,
    root: &'a dyn RootStore,
    gate: &'a WriteGate,
    topology: &'a TopologyLock,
    host: Option<&'a Host>,
}

impl<'a> OfflineAdmin<'a> {
    pub fn of(pool: &'a Pool) -> Self {
        Self {
            objects: &pool.parts().objects,
            catalog: &pool.parts().catalog,
            root: &*pool.parts().root,
            gate: &pool.parts().gate,
            topology: &pool.maintenance().topology,
            host: pool.host(),
        }
    }

    /// Returns when nothing on the device is open any more.
    pub fn take_offline(&self, name: &str) -> Result<DeviceStatus, AdminError> {
        // The lock keeps two commands from each taking out a device, when only one can be spared.
        let _alone = self.topology.lock();
        let devices = &self.objects.devices;
        let device = find_device(self.objects, name)?;
        devices.inspect();
        self.check_can_spare(device)?;
        let mut offline = devices.offline();
        // A missing device is shown at any vacant location, which may be another's.
        let joined_at = self.objects.topology().locations.get(&device).cloned();
        let is_vacant = |location: &String| {
            devices.slots().any(|slot| slot.location == *location && slot.device().is_none())
        };
        let location =
            devices.slot_of(device).map(|slot| slot.location.clone()).or(joined_at.filter(is_vacant));
        offline.entry(device).or_insert(location);
        let is_closed = self.record(offline)?;
        // Healing moves the journal off the device.
        if devices.check_write_quorum().is_ok() {
            self.root.heal()?;
        }
        if is_closed { self.status_of(device) } else { Err(OfflineError::StillBusy(device).into()) }
    }

    /// Returns when the device has rejoined, or has been found not to be there.
    pub fn bring_online(&self, name: &str) -> Result<DeviceStatus, AdminError> {
        let _alone = self.topology.lock();
        let devices = &self.objects.devices;
        let mut offline = devices.offline();
        let device = find_offline(&offline, name).map_or_else(|| find_device(self.objects, name), Ok)?;
        if offline.remove(&device).is_some() {
            self.record(offline)?;
        }
        devices.inspect();
        devices.await_late_devices(self.objects.topology().devices.len());
        self.status_of(device)
    }

    /// Gives a location to a new device. An offline device that was there stays out, wherever it turns up.
    pub(super) fn vacate(&self, _: &TopologyEditor, location: &str) -> Result<(), AdminError> {
        let mut offline = self.objects.devices.offline();
        let Some(earlier) = find_offline(&offline, location) else { return Ok(()) };
        offline.insert(earlier, None);
        self.record(offline).map(drop)
    }

    /// Saves and applies the list of offline devices. Returns whether nothing is open on any of them.
    fn record(&self, mut offline: OfflineDevices) -> Result<bool, AdminError> {
        let (devices, topology) = (&self.objects.devices, self.objects.topology());
        offline.retain(|device, _| topology.has(*device));
        if let Some(host) = self.host {
            OfflineList::new(&host.pool_file, devices.pool).write(&offline)?;
        }
        Ok(devices.set_offline(offline))
    }

    fn status_of(&self, device: DeviceId) -> Result<DeviceStatus, AdminError> {
        let status = device_statuses(self.objects).into_iter().find(|status| status.id == device.0);
        Ok(status.ok_or_else(|| ChangeError::NoSuchDevice(device.to_string()))?)
    }

    fn check_can_spare(&self, device: DeviceId) -> Result<(), AdminError> {
        let (store, devices) = (self.objects, &self.objects.devices);
        let Some(slot) = devices.slot_of(device).filter(|slot| slot.is_readable()) else { return Ok(()) };
        let mut objects = 0;
        self.catalog.each_object(|object| {
            let mut elsewhere = devices.online_places(object.id);
            elsewhere.retain(|place| place.device != device);
            let is_here = || devices.inventory.places(object.id).iter().any(|place| place.device == device);
            objects += u64::from(margin_of(object.layout, &elsewhere) < 0 && is_here());
        })?;
        let unreadable = |what| Err(OfflineError::DataWouldBeUnreadable { device, what }.into());
        if objects > 0 {
            return unreadable(counted(objects, "object"));
        }
        if !slot.is_online() {
            return Ok(());
        }
        let online = devices.online().filter(|(other, _)| *other != device).count();
        let takers = store.takers().iter().filter(|(other, _)| *other != device).count();
        for (left, needed) in [(online, store.topology().majority()), (takers, MIN_TAKERS)] {
            if left < needed {
                return Err(OfflineError::WritesWouldStop { device, left, needed }.into());
            }
        }
        // Only a writer can make another copy of the journal.
        if !self.gate.is_writable() && self.root.margin() < 1 {
            return unreadable("the journal may have no other copy".into());
        }
        Ok(())
    }
}
