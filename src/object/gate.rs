//! Keeps out of the pool any device that has its label but is from another history of it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::{Connection, DeviceState, Devices, Round, Slot, Trouble};
use crate::device::DeviceError;
use crate::ids::DeviceId;

/// Whether a device is from the pool's own history.
pub type Gate = Box<dyn Fn(&Connection) -> Result<bool, DeviceError> + Send + Sync>;

impl Devices {
    /// From now on a device is used only if `gate` lets it in. `known` has the answer for some that are here.
    pub fn set_gate(
        self: &Arc<Self>,
        known: BTreeMap<DeviceId, bool>,
        gate: impl Fn(&Connection) -> Result<bool, DeviceError> + Send + Sync + 'static,
    ) {
        self.gate.get_or_init(|| Box::new(gate));
        let mut round = Round::new(self);
        for (device, slot) in self.slots().filter_map(|slot| Some((slot.device()?, slot))) {
            match known.get(&device) {
                Some(true) => {}
                Some(false) => self.set_aside(slot, device),
                None => {
                    let (devices, asked) = (self.clone(), slot.clone());
                    // One whose history cannot be read must not be written to either.
                    round.write(device.0.into(), slot, move |_| devices.passes_gate(&asked));
                }
            }
        }
        round.finish();
    }

    pub(super) fn passes_gate(&self, slot: &Slot) -> Result<bool, DeviceError> {
        let Some((gate, connection)) = self.gate.get().zip(slot.connection()) else { return Ok(true) };
        let passes = gate(&connection)?;
        if !passes {
            self.set_aside(slot, connection.label.device);
        }
        Ok(passes)
    }

    fn set_aside(&self, slot: &Slot, device: DeviceId) {
        let trouble = Trouble::OtherHistory(device);
        if !matches!(slot.trouble(), Some(Trouble::OtherHistory(_))) {
            log::warn!("{:?} is set aside: {trouble}", slot.location);
            // Its root may be a successor's. The writer finds that out by publishing, as after any arrival.
            self.arrivals.fetch_add(1, Ordering::AcqRel);
        }
        slot.set_state(DeviceState::Missing, None);
        slot.set_state(DeviceState::Missing, Some(trouble));
        self.inventory.replace_listing(device, Vec::new(), self.inventory.tick(), true);
    }
}
