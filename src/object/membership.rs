//! Which devices may be put into a slot: the pool's members, unless their owner has taken them offline.
//!
//! One device id is never in two slots, and nothing at an offline device's location is opened.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::round::{RECHECK_INTERVAL, SHORT_WAIT};
use super::{Connection, Devices, Slot, Trouble};
use crate::clock;
use crate::device::Lane;
use crate::ids::DeviceId;
use crate::locks::{Mutex, MutexGuard, rank};

/// Each offline device with its location, unless that is unknown or has been given to another device.
pub type OfflineDevices = BTreeMap<DeviceId, Option<String>>;

/// `None` until a root record has been read.
type Members = Option<BTreeSet<DeviceId>>;

pub struct Membership {
    /// Locked while a device is put into a slot.
    members: Mutex<Members, rank::Members>,
    offline: Mutex<OfflineDevices>,
}

impl Membership {
    pub fn new(offline: OfflineDevices) -> Self {
        Self { members: Mutex::default(), offline: Mutex::new(offline) }
    }

    pub fn set_members(&self, devices: &Devices, members: BTreeSet<DeviceId>) {
        let mut known = self.members.lock();
        for slot in devices.slots() {
            if let Some(retired) = slot.device().filter(|device| !members.contains(device)) {
                slot.vacate(Trouble::Retired(retired));
            }
        }
        devices.inventory.forget_devices(|device| !members.contains(&device));
        *known = Some(members);
    }

    pub fn offline(&self) -> OfflineDevices {
        self.offline.lock().clone()
    }

    /// The offline device whose location `slot` has.
    pub fn offline_at(&self, slot: &Slot) -> Option<DeviceId> {
        let offline = self.offline.lock();
        offline
            .iter()
            .find(|(_, location)| location.as_ref() == Some(&slot.location))
            .map(|(device, _)| *device)
    }

    pub fn set_offline(&self, devices: &Devices, offline: OfflineDevices) -> bool {
        let no_attaching = self.members.lock();
        let before = std::mem::replace(&mut *self.offline.lock(), offline.clone());
        drop(no_attaching);
        let mut closing = Vec::new();
        for slot in devices.slots() {
            let held = slot.device().filter(|device| offline.contains_key(device));
            let Some(device) = held.or_else(|| self.offline_at(slot)) else { continue };
            if held.is_some() || !before.contains_key(&device) {
                let connection = slot.connection();
                slot.vacate(Trouble::Offline(device));
                // A queue that is full does not drain in time either, which is reported below.
                let _ = slot.queue.submit(Lane::Prompt, move || {
                    connection.iter().for_each(|connection| connection.device.let_go())
                });
                closing.push(slot);
            }
        }
        let (started, is_closed) = (clock::awake(), || closing.iter().all(|slot| slot.queue.is_idle()));
        while !is_closed() && clock::awake() - started < SHORT_WAIT {
            clock::sleep(RECHECK_INTERVAL);
        }
        is_closed()
    }

    /// Puts a device of this pool into `slot`, if it may be there.
    pub fn attach(&self, devices: &Devices, slot: &Slot, connection: Connection) -> Result<(), Trouble> {
        // Holding a device can take I/O, so the lock is given up meanwhile and the check is made again.
        drop(self.check_vacancy(devices, slot, connection.label.device)?);
        connection.device.hold()?;
        let _members = self.check_vacancy(devices, slot, connection.label.device)?;
        slot.status.lock().connection = Some(Arc::new(connection));
        Ok(())
    }

    /// Fails unless `device` may be put into `slot`. That stays true for as long as the guard is kept.
    fn check_vacancy(
        &self,
        devices: &Devices,
        slot: &Slot,
        device: DeviceId,
    ) -> Result<MutexGuard<'_, Members>, Trouble> {
        let members = self.members.lock();
        if members.as_ref().is_some_and(|members| !members.contains(&device)) {
            return Err(Trouble::Retired(device));
        }
        if let Some(location) = self.offline.lock().get_mut(&device) {
            // An offline device may turn up at another location, which is then left alone in its turn.
            *location = Some(slot.location.clone());
            return Err(Trouble::Offline(device));
        }
        match devices.slot_of(device) {
            Some(other) => Err(Trouble::Duplicate { device, other: other.location.clone() }),
            None => Ok(members),
        }
    }
}
