//! Has a user's call wait for devices that are connecting again, where it would otherwise fail for lack of them.
//!
//! Only a call that has failed waits, so a device that the pool can do without holds nobody up.

use std::sync::Arc;
use std::time::Duration;

use crate::clock::{self, awake};
use crate::fs::FsError;
use crate::object::{Devices, ObjectError, Takeover};

const RETRY_INTERVAL: Duration = Duration::from_millis(200);

/// Repeats `attempt` while an outage lasts, so a failed attempt must be safe to repeat.
pub fn through_outages<T>(
    devices: &Arc<Devices>,
    mut attempt: impl FnMut() -> Result<T, FsError>,
) -> Result<T, FsError> {
    let mut waiting_since = None;
    loop {
        let error = match attempt() {
            Err(error) if error.is_lack_of_devices() => error,
            outcome => return outcome,
        };
        // Devices that keep coming and going must not hold a call for ever.
        let waited = awake().saturating_sub(*waiting_since.get_or_insert_with(awake));
        if !devices.is_in_outage() || waited > devices.deadlines().longest() {
            let is_taken_over = devices.takeover() == Some(Takeover::Certain);
            return Err(if is_taken_over { ObjectError::TakenOver.into() } else { error });
        }
        devices.poll();
        clock::sleep(RETRY_INTERVAL);
    }
}
