//! Frees objects that nothing uses.
//!
//! An object is removed only when a complete walk of the catalog did not find it, and the state
//! that was walked has since become durable. Any error on the way removes nothing.

use std::sync::Arc;

use crate::fs::FsError;
use crate::fs::data::{Base, WritePath};
use crate::fs::namespace::{Namespace, schema};
use crate::ids::ObjectId;
use crate::locks::{Mutex, rank};
use crate::meta::{Durability, Mounts};
use crate::object::{DeviceState, ObjectStore};

pub struct Garbage {
    objects: Arc<ObjectStore>,
    namespace: Arc<Namespace>,
    durability: Arc<dyn Durability>,
    mounts: Arc<dyn Mounts>,
    write_path: Arc<dyn WritePath>,
    collecting: Mutex<(), rank::Collecting>,
}

impl Garbage {
    pub fn new(base: &Base, write_path: Arc<dyn WritePath>) -> Self {
        Self {
            objects: base.objects.clone(),
            namespace: base.namespace.clone(),
            durability: base.durability.clone(),
            mounts: base.mounts.clone(),
            write_path,
            collecting: Mutex::default(),
        }
    }

    pub fn collect(&self) -> Result<(), FsError> {
        self.collect_after(|spare| self.walk_catalog(spare))
    }

    /// Collects garbage, unless a device is in doubt. Freeing can wait for the next mount.
    pub fn collect_unless_a_device_fails(&self) -> Result<(), FsError> {
        self.check_listings().map_or(Ok(()), |()| self.collect())
    }

    /// Fails while a device is failing, as its listing may be incomplete.
    pub fn check_listings(&self) -> Result<(), FsError> {
        let failed = self.objects.devices.slots().find(|slot| slot.state() == DeviceState::Failed);
        failed.map_or(Ok(()), |slot| Err(FsError::Unlisted(slot.location.clone())))
    }

    fn walk_catalog(&self, visit: &mut dyn FnMut(ObjectId)) -> Result<(), FsError> {
        self.namespace.walk(schema::objects(), |_, stored| {
            visit(stored.object.id);
            Ok(())
        })
    }

    /// Frees the settled objects that `walk_catalog` does not report. Packs may be stored and recorded
    /// meanwhile.
    fn collect_after(
        &self,
        walk_catalog: impl FnOnce(&mut dyn FnMut(ObjectId)) -> Result<(), FsError>,
    ) -> Result<(), FsError> {
        let (_leading, _one_at_a_time) = (self.mounts.lead()?, self.collecting.lock());
        self.forget_dead_packs()?;
        self.mounts.see_new_objects();
        // The settled objects are listed before the walk: an object that is recorded later was pinned at this moment.
        let mut garbage = self.objects.settled_objects();
        let mounts = self.mounts.list_for_freeing()?;
        garbage.retain(|object| !mounts.iter().any(|mount| mount.may_need(*object)));
        walk_catalog(&mut |object| _ = garbage.remove(&object))?;
        for object in self.durability.needed_objects() {
            garbage.remove(&object);
        }
        if !garbage.is_empty() {
            self.write_path.sync_to_devices()?;
            debug_assert!(
                self.durability.needed_objects().iter().all(|object| !garbage.contains(object)),
                "a checkpoint that recovery needs is about to be freed"
            );
            self.objects.remove_objects(&garbage);
        }
        Ok(())
    }

    fn forget_dead_packs(&self) -> Result<(), FsError> {
        // A pack that has left its writer's memory gains no slices, so at zero it stays at zero.
        let mut dead = Vec::new();
        self.namespace.walk(schema::usage(), |pack, usage| {
            dead.extend(
                (usage.live_bytes == 0 && self.write_path.buffered_pack(pack).is_none()).then_some(pack),
            );
            Ok(())
        })?;
        let mounts = if dead.is_empty() { Vec::new() } else { self.mounts.list_for_freeing()? };
        dead.into_iter().try_for_each(|pack| {
            self.namespace.change(|transaction| {
                let stored = schema::objects().get(transaction, &pack)?;
                let may_fill =
                    stored.is_some_and(|stored| mounts.iter().any(|mount| mount.may_need(stored.object.id)));
                if !may_fill
                    && schema::usage().get(transaction, &pack)?.is_some_and(|usage| usage.live_bytes == 0)
                {
                    transaction.remove_pack(pack)?;
                }
                Ok(())
            })
        })
    }
}

#[cfg(test)]
mod tests;
