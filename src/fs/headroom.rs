//! Keeps room for the metadata, so that a full pool can always be emptied.
//!
//! A deletion adds to the checkpoints before it takes from them, and they shrink only by being written
//! once more beside the old ones. So the devices keep room for that rewrite, and for the changes that no
//! checkpoint has yet. As they fill, data stops first and then changes that free nothing. Deletions never
//! stop: they have the checkpoints rewritten while that still fits.

use std::cell::RefCell;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, ReentrantMutex, RwLock};

use super::compact::Effort;
use super::{Filesystem, FsError};
use crate::ids::PolicyId;
use crate::meta::{MetaStore, Pressure};
use crate::object::{Floor, ObjectStore};

/// Checkpoints up to this size are rewritten for any gain, rather than refuse a change. Larger ones must
/// have grown by a sixteenth, or a pool at its limit would rewrite them for every few changes.
const MAX_CHEAP_REWRITE_BYTES: u64 = 256 << 10;

#[derive(Default)]
pub struct Headroom {
    /// How large the unsaved changes may grow before a change that frees nothing has to make room.
    change_limit: AtomicU64,
    /// How large they may grow before a deletion has to.
    deletion_limit: AtomicU64,
    last_rewrite: Mutex<Rewrite>,
    /// Taken alone for a rewrite that has no room for changes made meanwhile, which would go into its checkpoints.
    rewriting: RwLock<()>,
    /// One caller makes room, and the others wait for it. It is borrowed meanwhile, as compaction
    /// may ask for room itself.
    making_room: ReentrantMutex<RefCell<()>>,
}

#[derive(Clone, Copy, Default)]
struct Rewrite {
    /// The size of the checkpoints after it, or any smaller one since.
    bytes: u64,
    version: Option<u64>,
}

/// When a rewrite of the checkpoints is worth its cost.
#[derive(Clone, Copy)]
pub enum Urgency {
    /// Once they have grown by half.
    Thrift,
    /// Before a change is refused.
    LastResort,
    /// Whatever it gains.
    Now,
}

impl Headroom {
    /// Works from the free space as it was last measured.
    pub fn update(&self, objects: &ObjectStore, meta: &dyn MetaStore) {
        objects.set_rewrite_bytes(meta.checkpoint_size().rewrite_bytes);
        self.change_limit.store(objects.metadata_room(Floor::Changes).unwrap_or(0), Ordering::Relaxed);
        // Where no rewrite fits, an early checkpoint would only use up the room that is left.
        let deletion_limit = objects
            .metadata_room(Floor::Rewrite)
            .map_or(u64::MAX, |last| objects.metadata_room(Floor::Deletions).unwrap_or(0).max(last / 4));
        self.deletion_limit.store(deletion_limit, Ordering::Relaxed);
        let bytes = meta.checkpoint_size().bytes;
        let mut last_rewrite = self.last_rewrite.lock();
        last_rewrite.bytes = last_rewrite.bytes.min(bytes);
    }

    /// Asks the devices for their free space first.
    pub fn measure(&self, objects: &ObjectStore, meta: &dyn MetaStore) {
        objects.devices.refresh();
        self.update(objects, meta);
    }

    pub fn fits_a_change(&self, meta: &dyn MetaStore) -> bool {
        meta.unsaved_bytes().unwrap_or(0) < self.change_limit.load(Ordering::Relaxed)
    }

    fn fits_a_deletion(&self, meta: &dyn MetaStore) -> bool {
        meta.unsaved_bytes().unwrap_or(0) <= self.deletion_limit.load(Ordering::Relaxed)
    }

    fn is_rewrite_worthwhile(&self, meta: &dyn MetaStore, urgency: Urgency) -> bool {
        let (last, bytes) = (*self.last_rewrite.lock(), meta.checkpoint_size().bytes);
        let has_changed = last.version != Some(meta.version());
        match urgency {
            Urgency::Thrift => has_changed && bytes > last.bytes + last.bytes / 2,
            Urgency::LastResort => {
                has_changed && (bytes <= MAX_CHEAP_REWRITE_BYTES || bytes > last.bytes + last.bytes / 16)
            }
            Urgency::Now => true,
        }
    }

    /// Returns false if it is not worthwhile, or would use up the room that deletions need.
    pub fn rewrite(
        &self,
        objects: &ObjectStore,
        meta: &dyn MetaStore,
        urgency: Urgency,
    ) -> Result<bool, FsError> {
        if !self.is_rewrite_worthwhile(meta, urgency) {
            return Ok(false);
        }
        self.measure(objects, meta);
        if objects.metadata_room(Floor::Rewrite).is_none() {
            return Ok(false);
        }
        let is_tight = objects.metadata_room(Floor::Deletions) < Some(meta.checkpoint_size().rewrite_bytes);
        let _no_changes = is_tight.then(|| self.rewriting.write());
        let version = Some(meta.version());
        meta.rewrite_checkpoints()?;
        *self.last_rewrite.lock() = Rewrite { bytes: meta.checkpoint_size().bytes, version };
        self.measure(objects, meta);
        Ok(true)
    }
}

impl Filesystem {
    pub(super) fn measure_room(&self) {
        self.headroom.measure(&self.objects, &*self.meta);
    }

    pub(super) fn fits_a_change(&self) -> bool {
        self.headroom.fits_a_change(&*self.meta)
    }

    /// Frees and compacts until the metadata can take a change, and `data_bytes` fit under `policy`.
    pub(super) fn make_room(&self, policy: PolicyId, data_bytes: u64) -> Result<(), FsError> {
        let making_room = self.headroom.making_room.lock();
        let fits = |bytes| {
            self.measure_room();
            self.fits_a_change() && self.usable_space(policy).free_bytes >= bytes
        };
        if fits(data_bytes) {
            return Ok(());
        }
        let _only_once = making_room.try_borrow_mut().map_err(|_| FsError::NoSpace)?;
        let _leading = self.meta.lead()?;
        // More than is needed now, as each round ends the open packs early.
        let pack_bytes = self.limits.pack_bytes(self.objects.topology().policy_or_strongest(policy)) as u64;
        let has_plenty = || fits(if data_bytes == 0 { 0 } else { data_bytes + 2 * pack_bytes });
        self.free_unused()?;
        if !has_plenty() {
            self.shrink_metadata(Urgency::Thrift)?;
        }
        // A pass leaves dead bytes behind it while others go on writing, so it is repeated while it gains.
        let mut free_bytes = None;
        while !has_plenty() && free_bytes < Some(self.usable_space(policy).free_bytes) {
            free_bytes = Some(self.usable_space(policy).free_bytes);
            self.compact_until(Effort::Thorough, policy, |_| has_plenty())?;
        }
        if !fits(data_bytes) {
            self.flush()?;
            self.checkpoint_what_fits()?;
            self.shrink_metadata(Urgency::LastResort)?;
        }
        if fits(data_bytes) { Ok(()) } else { Err(FsError::NoSpace) }
    }

    /// Like `make_room`, for work that `make_room` itself may be waiting for.
    pub(super) fn make_room_for_versions(&self) -> Result<(), FsError> {
        if !self.fits_a_change() {
            self.measure_room();
            self.shrink_metadata(Urgency::LastResort)?;
        }
        if self.fits_a_change() { Ok(()) } else { Err(FsError::NoSpace) }
    }

    /// Checkpoints before the unsaved changes outgrow the room that a rewrite needs.
    pub(super) fn keep_room_for_deletions(&self) -> Result<(), FsError> {
        drop(self.headroom.rewriting.read());
        if self.headroom.fits_a_deletion(&*self.meta) {
            return Ok(());
        }
        self.collect_unless_a_device_fails()?;
        // In the middle of another thread's checkpoint or rewrite, the free space says too little.
        let checkpointing = self.checkpointing.lock();
        self.measure_room();
        drop(checkpointing);
        if self.headroom.fits_a_deletion(&*self.meta) { Ok(()) } else { self.checkpoint(Pressure::None) }
    }

    /// Saves the unsaved changes if they are in the way, and rewrites the checkpoints if that is worthwhile.
    pub(super) fn shrink_metadata(&self, urgency: Urgency) -> Result<(), FsError> {
        if !self.fits_a_change() {
            self.checkpoint_what_fits()?;
        }
        let checkpointing = self.checkpointing.lock();
        let is_rewritten = self.headroom.rewrite(&self.objects, &*self.meta, urgency)?;
        drop(checkpointing);
        if is_rewritten { self.collect() } else { Ok(()) }
    }

    fn checkpoint_what_fits(&self) -> Result<(), FsError> {
        let fits = self.meta.unsaved_bytes().unwrap_or(0) > 0
            && self.objects.metadata_room(Floor::Rewrite).is_some();
        if fits { self.checkpoint(Pressure::None) } else { Ok(()) }
    }
}
