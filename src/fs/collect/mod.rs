//! Frees objects that nothing uses.
//!
//! An object is removed only when a complete walk of the catalog did not find it, and the state
//! that was walked has since become durable. Any error on the way removes nothing.

use serde::{Deserialize, Serialize};

use super::compact::Effort;
use super::headroom::Urgency;
use super::schema::{self, PackId};
use super::{Filesystem, FsError};
use crate::ids::{ObjectId, PolicyId};
use crate::meta::{Mount, Transaction};
use crate::object::DeviceState;

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Collected {
    pub freed_objects: u64,
    pub compacted_objects: u64,
}

impl Filesystem {
    /// Frees and compacts all that it safely can.
    pub fn gc(&self) -> Result<Collected, FsError> {
        self.check_freeing()?;
        let _leading = self.meta.lead()?;
        self.await_releases()?;
        self.objects.devices.rescan();
        self.check_listings()?;
        let before = self.objects.settled_objects();
        self.free_unused()?;
        let compacted_objects = self.compact_until(Effort::Thorough, PolicyId::DEFAULT, |_| false)?;
        self.flush()?;
        self.shrink_metadata(Urgency::Now)?;
        self.collect()?;
        self.measure_room();
        let freed_objects = before.difference(&self.objects.settled_objects()).count() as u64;
        Ok(Collected { freed_objects, compacted_objects })
    }

    /// Frees every object that no file and no snapshot uses, without compacting.
    pub fn free_unused(&self) -> Result<(), FsError> {
        self.reclaim_orphans()?;
        self.sweep_history()?;
        match self.flush() {
            Err(error) if !self.is_shared() => Err(error),
            flushed => self.collect().and(flushed),
        }
    }

    /// Freeing can wait for the next mount, so it does not go on while a device is in doubt.
    pub(super) fn collect_unless_a_device_fails(&self) -> Result<(), FsError> {
        self.check_listings().map_or(Ok(()), |()| self.collect())
    }

    fn check_listings(&self) -> Result<(), FsError> {
        let failed = self.objects.devices.slots().find(|slot| slot.state() == DeviceState::Failed);
        failed.map_or(Ok(()), |slot| Err(FsError::Unlisted(slot.location.clone())))
    }

    pub(super) fn collect(&self) -> Result<(), FsError> {
        self.collect_after(|spare| self.walk_catalog(spare))
    }

    fn walk_catalog(&self, visit: &mut dyn FnMut(ObjectId)) -> Result<(), FsError> {
        self.walk(schema::objects(), |_, stored| {
            visit(stored.object.id);
            Ok(())
        })
    }

    /// `walk_catalog` shows each object that is to be spared. Packs are stored and recorded meanwhile.
    fn collect_after(
        &self,
        walk_catalog: impl FnOnce(&mut dyn FnMut(ObjectId)) -> Result<(), FsError>,
    ) -> Result<(), FsError> {
        let (_leading, _one_at_a_time) = (self.meta.lead()?, self.collecting.lock());
        self.forget_dead_packs()?;
        if self.is_shared() {
            self.objects.devices.rescan();
        }
        // Settled first: an object that is recorded later was pinned at this moment.
        let mut garbage = self.objects.settled_objects();
        let mounts = self.mounts_for_freeing()?;
        garbage.retain(|object| !mounts.iter().any(|mount| mount.may_need(*object)));
        walk_catalog(&mut |object| _ = garbage.remove(&object))?;
        for object in self.meta.needed_objects() {
            garbage.remove(&object);
        }
        if !garbage.is_empty() {
            self.sync_to_devices()?;
            self.objects.remove_objects(&garbage);
        }
        Ok(())
    }

    fn mounts_for_freeing(&self) -> Result<Vec<Mount>, FsError> {
        Ok(self.meta.mounts().map_or(Ok(Vec::new()), |mounts| mounts.list_for_freeing())?)
    }

    fn forget_dead_packs(&self) -> Result<(), FsError> {
        // A pack that has left its writer's memory gains no slices, so at zero it stays at zero.
        let mut dead = Vec::new();
        self.walk(schema::usage(), |pack, usage| {
            dead.extend((usage.live_bytes == 0 && self.buffer.lock().pack(pack).is_none()).then_some(pack));
            Ok(())
        })?;
        let mounts = if dead.is_empty() { Vec::new() } else { self.mounts_for_freeing()? };
        dead.into_iter().try_for_each(|pack| {
            self.meta.change(|transaction| {
                let stored = schema::objects().get(transaction, &pack)?;
                let may_fill =
                    stored.is_some_and(|stored| mounts.iter().any(|mount| mount.may_need(stored.object.id)));
                if !may_fill
                    && schema::usage().get(transaction, &pack)?.is_some_and(|usage| usage.live_bytes == 0)
                {
                    forget_pack(transaction, pack)?;
                }
                Ok(())
            })
        })
    }
}

/// Deletes the rows of a pack that has no live bytes.
pub(super) fn forget_pack(transaction: &mut dyn Transaction, pack: PackId) -> Result<(), FsError> {
    schema::usage().delete(transaction, &pack);
    schema::objects().delete(transaction, &pack);
    schema::piece_lengths().delete(transaction, &pack);
    let guests = schema::guests(pack);
    guests.all(transaction)?.iter().for_each(|(origin, ())| guests.delete(transaction, origin));
    Ok(())
}

#[cfg(test)]
mod tests;
