//! Devices that their owner has taken out of service. Nothing at their locations is opened.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use super::round::{RECHECK_INTERVAL, STRAGGLER_GRACE};
use super::{DeviceState, Devices, Slot, Trouble};
use crate::ids::DeviceId;

/// Each with its location, unless that is unknown or has been given to another device.
pub type OfflineDevices = BTreeMap<DeviceId, Option<String>>;

impl Devices {
    pub fn offline(&self) -> OfflineDevices {
        self.offline.lock().clone()
    }

    /// Returns false if requests that hang still have something open on one of them.
    pub fn set_offline(self: &Arc<Self>, offline: OfflineDevices) -> bool {
        let no_attaching = self.members.lock();
        let before = std::mem::replace(&mut *self.offline.lock(), offline.clone());
        drop(no_attaching);
        let mut closing = Vec::new();
        for slot in self.slots() {
            let held = slot.device().filter(|device| offline.contains_key(device));
            let Some(device) = held.or_else(|| self.offline_at(slot)) else { continue };
            if held.is_some() || !before.contains_key(&device) {
                let connection = slot.connection();
                slot.set_state(DeviceState::Missing, None);
                slot.set_state(DeviceState::Missing, Some(Trouble::Offline(device)));
                // A queue that is full does not drain in time either, which is reported below.
                let _ = slot
                    .queue
                    .submit(move || connection.iter().for_each(|connection| connection.device.let_go()));
                closing.push(slot);
            }
        }
        let (started, is_closed) = (Instant::now(), || closing.iter().all(|slot| slot.queue.is_idle()));
        while !is_closed() && started.elapsed() < STRAGGLER_GRACE {
            std::thread::sleep(RECHECK_INTERVAL);
        }
        is_closed()
    }

    pub(super) fn offline_at(&self, slot: &Slot) -> Option<DeviceId> {
        let offline = self.offline.lock();
        offline
            .iter()
            .find(|(_, location)| location.as_ref() == Some(&slot.location))
            .map(|(device, _)| *device)
    }

    /// Refuses a device that is offline. If it has turned up at another location, that one is left alone from now on.
    pub(super) fn check_not_offline(&self, device: DeviceId, slot: &Slot) -> Result<(), Trouble> {
        let mut offline = self.offline.lock();
        let Some(location) = offline.get_mut(&device) else { return Ok(()) };
        *location = Some(slot.location.clone());
        Err(Trouble::Offline(device))
    }
}
