//! Adds to a status that a mount of the pool has lost its daemon, which the devices cannot tell.

use std::path::Path;

use super::advice::step;
use super::{Health, Status};

impl Status {
    pub fn note_dead_mount(&mut self, pool_file: &Path, mount_point: &Path) {
        let (file, directory) = (pool_file.to_string_lossy(), mount_point.to_string_lossy());
        if self.health == Health::Healthy {
            self.health = Health::Degraded;
        }
        self.warnings.insert(
            0,
            format!("the daemon of {mount_point:?} has died, so nothing there can be read or written"),
        );
        let cure = match self.pid {
            None => step("Its daemon has died. To mount the pool again:", &["mount", &file, &directory]),
            Some(_) => step(
                "Another daemon has the pool now. To clear the dead mount away:",
                &["unmount", &directory],
            ),
        };
        self.next_steps.insert(0, cure);
    }
}
