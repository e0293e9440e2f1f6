//! The status of a mount whose pool another host has taken over. It can say nothing of the pool itself.

use super::advice::{Step, quoted};
use super::{Health, Status};
use crate::device::DeviceError;

const WARNING: &str = "this mount can no longer read or write, and the changes that it had not synced are lost. \
                       All that it had synced is in the pool";
const MOUNT_POINT: &str = "<MOUNT-POINT>";

impl Status {
    /// `self` has only the devices, all of which may seem to be away.
    pub(super) fn after_takeover(mut self) -> Self {
        for device in self.devices.iter_mut().filter(|device| !device.is_working()) {
            device.problem = Some(DeviceError::Superseded.to_string());
        }
        let warnings = vec![WARNING.into()];
        let next_steps = vec![unmount(MOUNT_POINT)];
        Self { health: Health::Degraded, taken_over: true, warnings, next_steps, ..self }
    }

    /// Adds where the pool is mounted, which only its daemon knows.
    pub fn mounted_at(self, mount_point: String) -> Self {
        let next_steps = if self.taken_over { vec![unmount(&quoted(&mount_point))] } else { self.next_steps };
        Self { mount_point: Some(mount_point), next_steps, ..self }
    }
}

fn unmount(quoted_mount_point: &str) -> Step {
    let advice = "The devices need nothing. The pool can be mounted here again once the other host has unmounted \
                  it. To give this mount up:";
    Step { advice: advice.into(), command: Some(format!("umount -i {quoted_mount_point}")) }
}
