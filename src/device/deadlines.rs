//! How long a device may keep the pool waiting.

use std::time::Duration;

/// Each deadline is on one request that makes no progress, and counts only time in which this process ran.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Deadlines {
    /// After this a read asks other devices too.
    pub hedge: Duration,
    /// After this the pool goes on without the device, if a majority is left.
    pub device: Duration,
    /// After this the request fails, although the pool cannot do without the device.
    pub needed_device: Duration,
}

impl Default for Deadlines {
    /// A disk spins up within half a minute, and a shingled one can stop for a whole minute.
    fn default() -> Self {
        Self {
            hedge: Duration::from_millis(250),
            device: Duration::from_secs(70),
            needed_device: Duration::from_secs(90),
        }
    }
}

impl Deadlines {
    pub fn longest(&self) -> Duration {
        self.device.max(self.needed_device)
    }
}
