//! Keeps out of the pool any device that has its label but is from another history of it.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use super::{Connection, Devices, Round, Slot, Trouble};
use crate::device::DeviceError;
use crate::fence;
use crate::ids::DeviceId;

/// Which history of the pool a device is from.
#[derive(Clone, Copy, PartialEq)]
pub enum History {
    Own,
    Other,
    /// Another, with a later epoch than this writer's: a successor's, or that of a copy.
    Later,
}

pub type HistoryCheck = Box<dyn Fn(&Connection) -> Result<History, DeviceError> + Send + Sync>;

/// Every device passes until a check has been installed.
#[derive(Default)]
pub struct Gate(OnceLock<HistoryCheck>);

impl Gate {
    /// Installs `check`, and applies it to the devices that are here, except those whose answer is `known`.
    pub fn install(&self, devices: &Arc<Devices>, known: BTreeMap<DeviceId, bool>, check: HistoryCheck) {
        self.0.get_or_init(|| check);
        let mut round = Round::new(devices);
        for (device, slot) in devices.slots().filter_map(|slot| Some((slot.device()?, slot))) {
            match known.get(&device) {
                Some(true) => {}
                Some(false) => set_aside(devices, slot, device),
                None => {
                    let (devices, asked) = (devices.clone(), slot.clone());
                    // Sent as a write, so that a device whose history cannot be read goes out of service.
                    round.write(device.0.into(), slot, move |_| devices.gate.admits(&devices, &asked));
                }
            }
        }
        round.finish();
    }

    /// Whether the process that holds the device at `slot` is a later writer, as far as a look shows.
    pub fn sees_successor(&self, devices: &Devices, slot: &Slot) -> bool {
        let look = || {
            let (check, device) = (self.0.get()?, devices.connector().look_at(&slot.location).ok()?);
            let connection = Connection::new(device, slot.meter.clone()).ok()?;
            (connection.label.pool == devices.pool).then(|| check(&connection))
        };
        matches!(look(), Some(Ok(History::Later) | Err(DeviceError::Superseded)))
    }

    /// Whether the device in `slot` passes. A device that does not is set aside.
    pub fn admits(&self, devices: &Devices, slot: &Slot) -> Result<bool, DeviceError> {
        let Some((check, connection)) = self.0.get().zip(slot.connection()) else { return Ok(true) };
        let history = check(&connection)?;
        if history == History::Later {
            slot.note_later_epoch(&mut slot.status.lock().absence);
        }
        let passes = history == History::Own || !fence::stands("history");
        if !passes {
            set_aside(devices, slot, connection.label.device);
        }
        Ok(passes)
    }
}

fn set_aside(devices: &Devices, slot: &Slot, device: DeviceId) {
    let trouble = Trouble::OtherHistory(device);
    if !matches!(slot.trouble(), Some(Trouble::OtherHistory(_))) {
        let doubt = if slot.is_superseded() { ". A later writer has had it" } else { "" };
        log::warn!("{:?} is set aside: {trouble}{doubt}", slot.location);
        // The device's root may be a successor's. The writer finds that out by publishing, as after any arrival.
        devices.note_arrival();
    }
    slot.vacate(trouble);
    if devices.inventory.forget_devices(|other| other == device) {
        devices.inventory.note_loss();
    }
}
