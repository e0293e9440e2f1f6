//! Writes checkpoints one at a time, and rewrites them to shrink, widen or mend them.

use std::sync::Arc;

use super::{Garbage, Headroom, Urgency};
use crate::archive::ObjectInfo;
use crate::fs::FsError;
use crate::fs::data::{Base, WritePath};
use crate::locks::{Mutex, rank};
use crate::meta::{Durability, Pressure, RootStore};
use crate::object::{Floor, ObjectStore};

const MAX_IDLE_JOURNAL_BYTES: usize = 512 << 10;

pub struct Checkpointer {
    objects: Arc<ObjectStore>,
    durability: Arc<dyn Durability>,
    root: Arc<dyn RootStore>,
    write_path: Arc<dyn WritePath>,
    headroom: Arc<Headroom>,
    garbage: Arc<Garbage>,
    checkpointing: Mutex<(), rank::Checkpointing>,
}

impl Checkpointer {
    pub fn new(
        base: &Base,
        write_path: Arc<dyn WritePath>,
        headroom: Arc<Headroom>,
        garbage: Arc<Garbage>,
    ) -> Self {
        Self {
            objects: base.objects.clone(),
            durability: base.durability.clone(),
            root: base.root.clone(),
            write_path,
            headroom,
            garbage,
            checkpointing: Mutex::default(),
        }
    }

    pub fn pressure(&self) -> Pressure {
        self.durability.checkpoint_pressure()
    }

    /// Whether the journal takes room that a quiet pool should give back. It keeps slow writers' data on several
    /// devices, even after that data has been stored or overwritten. A journal on the tier is left alone, as a
    /// checkpoint wakes every disk.
    pub fn has_long_journal(&self) -> bool {
        self.durability.journal_bytes() > MAX_IDLE_JOURNAL_BYTES
            && self.headroom.fits_a_change()
            && self.objects.whole_tier(&self.objects.topology()).is_none()
    }

    /// Waits for any running checkpoint, and writes another if the need is then still at least `pressure`.
    pub fn checkpoint(&self, pressure: Pressure) -> Result<(), FsError> {
        let _one_at_a_time = self.checkpointing.lock();
        if self.pressure() >= pressure {
            self.write_path.checkpoint()?;
            self.headroom.measure();
            if self.objects.metadata_room(Floor::Deletions).is_none() {
                self.headroom.rewrite(Urgency::Now)?;
            }
            drop(self.objects.allocate_reserves());
        }
        Ok(())
    }

    pub(super) fn checkpoint_what_fits(&self) -> Result<(), FsError> {
        let fits = self.headroom.unsaved_bytes() > 0 && self.objects.metadata_room(Floor::Rewrite).is_some();
        if fits { self.checkpoint(Pressure::None) } else { Ok(()) }
    }

    /// Saves the unsaved changes if they are in the way, and rewrites the checkpoints if that is worthwhile.
    pub fn shrink_metadata(&self, urgency: Urgency) -> Result<(), FsError> {
        if !self.headroom.fits_a_change() {
            self.checkpoint_what_fits()?;
        }
        let checkpointing = self.checkpointing.lock();
        let is_rewritten = self.headroom.rewrite(urgency)?;
        drop(checkpointing);
        if is_rewritten { self.garbage.collect() } else { Ok(()) }
    }

    /// Checkpoints before the unsaved changes outgrow the room that a rewrite needs.
    pub fn keep_room_for_deletions(&self) -> Result<(), FsError> {
        self.headroom.await_rewrite();
        if self.headroom.fits_a_deletion() {
            return Ok(());
        }
        self.garbage.collect_unless_a_device_fails()?;
        // The free space is measured under the lock, as it is misleading during another thread's checkpoint or
        // rewrite.
        let checkpointing = self.checkpointing.lock();
        self.headroom.measure();
        drop(checkpointing);
        if self.headroom.fits_a_deletion() { Ok(()) } else { self.checkpoint(Pressure::None) }
    }

    /// Makes room for the versions that deleting from a snapshot's inode saves, without freeing or compacting.
    pub(super) fn make_room_for_versions(&self) -> Result<(), FsError> {
        if !self.headroom.fits_a_change() {
            self.headroom.measure();
            self.shrink_metadata(Urgency::LastResort)?;
        }
        if self.headroom.fits_a_change() { Ok(()) } else { Err(FsError::NoSpace) }
    }

    /// Gives the checkpoints the metadata's policy and its whole scheme, if there is room.
    pub fn widen_checkpoints(&self) -> Result<(), FsError> {
        let topology = self.objects.topology();
        let policy = topology.metadata_policy();
        let is_outdated = |object: &ObjectInfo| self.objects.is_checkpoint_outdated(object);
        if self.objects.has_room_to_compact(policy) && self.root.root().objects().iter().any(is_outdated) {
            self.shrink_metadata(Urgency::Now)?;
        }
        Ok(())
    }

    /// Writes the checkpoints again from the index or the database, as no repair can bring back a lost part.
    pub fn replace_lost_checkpoints(&self) -> Result<(), FsError> {
        log::warn!("part of the metadata cannot be read from the devices, and is written again");
        self.write_path.flush()?;
        Ok(self.durability.rewrite_checkpoints()?)
    }
}
