//! Tries a change again where programs expect it to wait, and not to fail.

use std::time::{Duration, Instant};

use crate::fs::{Filesystem, FsError};

/// How long a change waits for a rollback, or for a volume to be made.
const MAX_WAIT: Duration = Duration::from_secs(600);
const PAUSE: Duration = Duration::from_millis(10);
/// The kernel lets go of a deleted file a moment after `unlink` has returned.
const QUOTA_RETRIES: u32 = 2;

/// `change` must have done nothing that it cannot do again, if it fails.
pub fn retry_change<T>(
    fs: &Filesystem,
    change: &impl Fn(&Filesystem) -> Result<T, FsError>,
) -> Result<T, FsError> {
    let (mut waiting_since, mut quota_retries) = (None, 0);
    loop {
        match change(fs) {
            Err(FsError::Busy) if waiting_since.get_or_insert_with(Instant::now).elapsed() < MAX_WAIT => {
                std::thread::sleep(PAUSE)
            }
            Err(FsError::QuotaExceeded) if quota_retries < QUOTA_RETRIES => {
                std::thread::sleep(PAUSE * quota_retries);
                quota_retries += 1;
                fs.reclaim_orphans().map_err(|_| FsError::QuotaExceeded)?;
            }
            outcome => return outcome,
        }
    }
}
