//! Audits the devices' labels.

use super::Finding;
use crate::device::LABEL_PATHS;
use crate::ids::DeviceId;
use crate::object::{ObjectStore, Round};

/// Checks every copy of each online device's label, and with `mends` writes the wrong ones again.
pub fn audit_labels(store: &ObjectStore, mends: bool) -> Vec<Finding> {
    let mut round = Round::new(&store.devices);
    for (device, slot) in store.devices.online() {
        round.read(device.0.into(), slot, move |connection| {
            connection.check()?;
            if mends {
                connection.label.write(&*connection.device)
            } else {
                Ok(!LABEL_PATHS.iter().all(|path| connection.label.is_at(&*connection.device, path)))
            }
        });
    }
    let wrong = round.finish().into_iter().filter(|(_, answer)| matches!(answer, Ok(true)));
    wrong
        .map(|(device, _)| Finding { device: DeviceId(device as u16), what: "label".into(), is_lie: false })
        .collect()
}
