//! Makes everything so far durable, for all waiting callers at once.
//!
//! A commit cuts the transactions at one instant, waits until the bytes that they refer to are in
//! objects or in the cut itself, and only then has it journaled.

use super::headroom::Urgency;
use super::{Filesystem, FsError, InodeId};
use crate::meta::{Changes, Pressure};
use crate::object::Floor;

#[derive(Default)]
pub struct Committer {
    /// The metadata's version at the last cut that became durable.
    durable_version: u64,
}

impl Filesystem {
    /// Returns once every change that was made before the call is durable.
    pub fn sync(&self) -> Result<(), FsError> {
        if !self.is_writable {
            return Ok(());
        }
        if self.is_shared() {
            return self.publish_all();
        }
        let wanted = self.meta.version();
        let mut committer = self.committer.lock();
        if committer.durable_version >= wanted {
            return Ok(());
        }
        self.commit(&mut committer)
    }

    /// Returns once the metadata as it is now would be recovered, even if a database is lost.
    pub fn sync_to_devices(&self) -> Result<(), FsError> {
        if self.is_shared() { Ok(self.meta.checkpoint()?) } else { self.sync() }
    }

    /// Like `sync`, but may leave out the writes to other files.
    pub fn sync_inode(&self, id: InodeId) -> Result<(), FsError> {
        if self.is_shared() { self.publish(id) } else { self.sync() }
    }

    /// Like `sync`, but leaves no file data in the journal or in memory.
    pub fn flush(&self) -> Result<(), FsError> {
        if !self.is_writable {
            return Ok(());
        }
        if self.is_shared() {
            return self.publish_all();
        }
        let mut committer = self.committer.lock();
        self.buffer.lock().seal_all();
        self.commit(&mut committer)
    }

    /// Leaves the pool so that the next mount has nothing to recover.
    pub fn close(&self) -> Result<(), FsError> {
        if self.is_shared() {
            return self.leave();
        }
        if !self.is_writable {
            return Ok(());
        }
        // After a signal, files may still be open.
        self.admission.close();
        self.sync()?;
        // Everything is durable by now, so a failure from here on loses nothing.
        let tidy = || {
            self.reclaim_orphans()?;
            self.flush()?;
            // Before the checkpoint, since it changes rows; and after it, for the checkpoints that it replaced.
            self.collect_unless_a_device_fails()?;
            self.checkpoint(Pressure::None)?;
            self.collect_unless_a_device_fails()?;
            self.objects.allocate_reserves().finish();
            Ok(())
        };
        if let Err(error) = tidy().and(self.meta.close().map_err(FsError::from)) {
            log::warn!("all changes are durable, but the next mount has to replay them: {error}");
        }
        Ok(())
    }

    pub(super) fn has_uncommitted_changes(&self) -> bool {
        let version = self.meta.version();
        self.admission.is_stalled()
            || self.committer.try_lock().is_some_and(|committer| committer.durable_version < version)
    }

    /// Checkpoints, if the need is still at least `pressure` when its turn comes.
    pub(super) fn checkpoint(&self, pressure: Pressure) -> Result<(), FsError> {
        let _one_at_a_time = self.checkpointing.lock();
        if self.meta.checkpoint_pressure() >= pressure {
            if !self.is_shared() {
                self.flush()?;
            }
            self.meta.checkpoint()?;
            self.measure_room();
            if !self.is_shared() && self.objects.metadata_room(Floor::Deletions).is_none() {
                self.headroom.rewrite(&self.objects, &*self.meta, Urgency::Now)?;
            }
            drop(self.objects.allocate_reserves());
        }
        Ok(())
    }

    pub(super) fn commit(&self, committer: &mut Committer) -> Result<(), FsError> {
        if self.admission.is_stalled_for_space() {
            self.discard_dead_packs()?;
        }
        let (version, sealed) = {
            let mut buffer = self.buffer.lock();
            self.stage_open_packs(&mut buffer);
            (self.meta.cut(), buffer.sealed())
        };
        let persist = || {
            let mut records = Changes::default();
            for pack in sealed {
                records.absorb(self.store(&pack)?);
            }
            Ok(self.meta.persist(records)?)
        };
        let outcome = persist();
        self.admission.note_commit(&outcome);
        outcome.map(|()| committer.durable_version = version)
    }
}
