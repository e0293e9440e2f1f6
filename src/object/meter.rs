//! Counts what one slot's device has done since the pool was opened.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::device::DeviceError;

#[derive(Default)]
pub struct Meter {
    read_bytes: AtomicU64,
    written_bytes: AtomicU64,
    errors: AtomicU64,
}

impl Meter {
    pub fn read_bytes(&self) -> u64 {
        self.read_bytes.load(Ordering::Relaxed)
    }

    pub fn written_bytes(&self) -> u64 {
        self.written_bytes.load(Ordering::Relaxed)
    }

    pub fn errors(&self) -> u64 {
        self.errors.load(Ordering::Relaxed)
    }

    pub(super) fn note_read(&self, bytes: usize) {
        self.read_bytes.fetch_add(bytes as u64, Ordering::Relaxed);
    }

    pub(super) fn note_written(&self, bytes: usize) {
        self.written_bytes.fetch_add(bytes as u64, Ordering::Relaxed);
    }

    /// A file that is not there, or a lack of room, is no fault of the device.
    pub(super) fn note_error(&self, error: &DeviceError) {
        if matches!(
            error,
            DeviceError::Io(_) | DeviceError::Remote(_) | DeviceError::Evicted | DeviceError::TimedOut
        ) {
            self.errors.fetch_add(1, Ordering::Relaxed);
        }
    }
}
