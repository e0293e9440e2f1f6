//! Room that a device is about to lose or to get back, which placement counts in advance.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::Slot;

/// A change to one device's room, which placement counts until this is dropped.
pub struct Pledge {
    slot: Arc<Slot>,
    bytes: i64,
}

impl Pledge {
    /// `bytes` is negative for room that will be taken.
    pub(super) fn new(slot: &Arc<Slot>, bytes: i64) -> Self {
        slot.pledged_bytes.fetch_add(bytes, Ordering::Relaxed);
        Self { slot: slot.clone(), bytes }
    }
}

impl Drop for Pledge {
    fn drop(&mut self) {
        self.slot.pledged_bytes.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}
