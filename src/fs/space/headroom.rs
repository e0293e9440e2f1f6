//! Keeps room for the metadata, so that a full pool can always be emptied.
//!
//! A deletion adds to the checkpoints before it takes from them, and they shrink only by being written
//! once more beside the old ones. So the devices keep room for that rewrite, and for the changes that no
//! checkpoint has yet. As they fill, data stops first and then changes that free nothing. Deletions never
//! stop: they have the checkpoints rewritten while that still fits.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::fs::FsError;
use crate::fs::data::Base;
use crate::fs::namespace::Namespace;
use crate::locks::{Mutex, RwLock, rank};
use crate::meta::Durability;
use crate::object::{Floor, ObjectStore};

/// Checkpoints up to this size are rewritten for any gain, rather than refuse a change. Larger ones must
/// have grown by a sixteenth, or a pool at its limit would rewrite them for every few changes.
const MAX_CHEAP_REWRITE_BYTES: u64 = 256 << 10;

#[derive(Clone, Copy, Default)]
struct Rewrite {
    /// The size of the checkpoints after the rewrite, or the smallest that they have been since.
    bytes: u64,
    version: Option<u64>,
}

/// When a rewrite of the checkpoints is worth its cost.
#[derive(Clone, Copy)]
pub enum Urgency {
    /// Rewrite once the checkpoints have grown by half.
    Thrift,
    /// Rewrite rather than refuse a change.
    LastResort,
    /// Rewrite, however little that gains.
    Now,
}

pub struct Headroom {
    objects: Arc<ObjectStore>,
    namespace: Arc<Namespace>,
    durability: Arc<dyn Durability>,
    /// How large the unsaved changes may grow before a change that frees nothing has to make room.
    change_limit: AtomicU64,
    /// How large the unsaved changes may grow before a deletion has to make room.
    deletion_limit: AtomicU64,
    last_rewrite: Mutex<Rewrite>,
    /// Held exclusively by a rewrite that has no room for changes made meanwhile.
    rewriting: RwLock<(), rank::Rewriting>,
}

impl Headroom {
    pub fn new(base: &Base) -> Self {
        Self {
            objects: base.objects.clone(),
            namespace: base.namespace.clone(),
            durability: base.durability.clone(),
            change_limit: AtomicU64::new(0),
            deletion_limit: AtomicU64::new(0),
            last_rewrite: Mutex::default(),
            rewriting: RwLock::default(),
        }
    }

    /// Works out the limits from the free space as it was last measured.
    pub fn update(&self) {
        self.objects.set_rewrite_bytes(self.durability.checkpoint_size().rewrite_bytes);
        self.change_limit.store(self.objects.metadata_room(Floor::Changes).unwrap_or(0), Ordering::Relaxed);
        // Where no rewrite fits, an early checkpoint would only use up the room that is left.
        let deletion_limit = self
            .objects
            .metadata_room(Floor::Rewrite)
            .map_or(u64::MAX, |last| self.objects.metadata_room(Floor::Deletions).unwrap_or(0).max(last / 4));
        self.deletion_limit.store(deletion_limit, Ordering::Relaxed);
        let bytes = self.durability.checkpoint_size().bytes;
        let mut last_rewrite = self.last_rewrite.lock();
        last_rewrite.bytes = last_rewrite.bytes.min(bytes);
    }

    /// Like `update`, but asks the devices for their free space first.
    pub fn measure(&self) {
        self.objects.devices.refresh();
        self.update();
    }

    pub fn fits_a_change(&self) -> bool {
        self.unsaved_bytes() < self.change_limit.load(Ordering::Relaxed)
    }

    /// Whether `bytes` more of rows leave the room that deletions need.
    pub(super) fn fits_rows(&self, bytes: u64) -> bool {
        // The room is reckoned for changes that are all unsaved at once. These rows are saved as they come, and
        // take under half as much.
        self.objects
            .metadata_room(Floor::Deletions)
            .is_some_and(|room| self.unsaved_bytes() + bytes / 2 < room)
    }

    pub(super) fn fits_a_deletion(&self) -> bool {
        self.unsaved_bytes() <= self.deletion_limit.load(Ordering::Relaxed)
    }

    fn is_rewrite_worthwhile(&self, urgency: Urgency) -> bool {
        let (bytes, last) = (self.durability.checkpoint_size().bytes, *self.last_rewrite.lock());
        let has_changed = last.version != Some(self.namespace.version());
        match urgency {
            Urgency::Thrift => has_changed && bytes > last.bytes + last.bytes / 2,
            Urgency::LastResort => {
                has_changed && (bytes <= MAX_CHEAP_REWRITE_BYTES || bytes > last.bytes + last.bytes / 16)
            }
            Urgency::Now => true,
        }
    }

    /// Rewrites the checkpoints. Returns false if that is not worthwhile, or would use up the room that deletions need.
    pub(super) fn rewrite(&self, urgency: Urgency) -> Result<bool, FsError> {
        if !self.is_rewrite_worthwhile(urgency) {
            return Ok(false);
        }
        self.measure();
        if self.objects.metadata_room(Floor::Rewrite).is_none() {
            return Ok(false);
        }
        let is_tight = self.objects.metadata_room(Floor::Deletions)
            < Some(self.durability.checkpoint_size().rewrite_bytes);
        let _no_changes = is_tight.then(|| self.rewriting.write());
        let version = Some(self.namespace.version());
        self.durability.rewrite_checkpoints()?;
        *self.last_rewrite.lock() = Rewrite { bytes: self.durability.checkpoint_size().bytes, version };
        self.measure();
        Ok(true)
    }

    pub(super) fn unsaved_bytes(&self) -> u64 {
        self.durability.unsaved_bytes()
    }

    /// Returns once no rewrite needs changes to wait.
    pub(super) fn await_rewrite(&self) {
        drop(self.rewriting.read());
    }
}
