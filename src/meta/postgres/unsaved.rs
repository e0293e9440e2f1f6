//! Estimates how much the next checkpoint has to take, so that a pool that is filling keeps room for it.

use crate::ids::ObjectId;
use crate::locks::Mutex;

/// The size that is assumed for another mount's commit. It is about what making a file changes.
pub const BYTES_IN_A_COMMIT: u64 = 256;

/// The newest checkpoint that has been seen, and how many bytes had been committed when it was taken.
#[derive(Default)]
pub struct Unsaved(Mutex<(Option<ObjectId>, u64)>);

impl Unsaved {
    /// `committed` is the size of all commits so far. A checkpoint that is new is taken to have them.
    pub fn bytes(&self, newest: Option<ObjectId>, committed: u64) -> u64 {
        let saved = &mut *self.0.lock();
        if saved.0 != newest {
            *saved = (newest, committed);
        }
        committed.saturating_sub(saved.1)
    }

    pub fn note_checkpoint(&self, newest: Option<ObjectId>, committed: u64) {
        *self.0.lock() = (newest, committed);
    }
}
