//! Frees objects that nothing uses.
//!
//! An object is removed only when its row has been seen to go, or a complete walk of the catalog did not find
//! it; and only once that state has become durable. Any error on the way removes nothing.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::archive::ObjectInfo;
use crate::fs::FsError;
use crate::fs::data::{Base, Ledger, WritePath};
use crate::fs::namespace::{Namespace, schema};
use crate::ids::ObjectId;
use crate::locks::{Mutex, rank};
use crate::meta::{Durability, Mounts};
use crate::object::{DeviceState, Floor, ObjectStore};

/// One round frees at most this many objects, so that a great deletion holds up no checkpoint for long.
const OBJECTS_AT_ONCE: usize = if cfg!(test) { 16 } else { 1024 };
/// Each round that has strays walks the catalog, so it takes more of them.
const STRAYS_AT_ONCE: usize = 1 << 16;

/// The devices are asked for their free space after this many removals.
const OBJECTS_IN_A_BATCH: usize = 64;

/// Whether a collection lists the partitions of what it frees, or leaves that for when they have been listed.
#[derive(Clone, Copy, PartialEq)]
enum Haste {
    Now,
    Background,
}

pub struct Garbage {
    objects: Arc<ObjectStore>,
    namespace: Arc<Namespace>,
    durability: Arc<dyn Durability>,
    mounts: Arc<dyn Mounts>,
    write_path: Arc<dyn WritePath>,
    ledger: Arc<Ledger>,
    collecting: Mutex<(), rank::Collecting>,
}

/// The released objects that one collection has taken from the ledger, which counts them until they are forgotten.
struct Taken<'a> {
    ledger: &'a Ledger,
    objects: Vec<ObjectInfo>,
}

impl Taken<'_> {
    fn forget(&mut self, is_done: impl Fn(&ObjectInfo) -> bool) {
        self.objects
            .extract_if(.., |object| is_done(object))
            .for_each(|object| self.ledger.forget_released(&object));
    }
}

impl Drop for Taken<'_> {
    fn drop(&mut self) {
        self.forget(|_| true);
    }
}

impl Garbage {
    pub fn new(base: &Base, write_path: Arc<dyn WritePath>, ledger: Arc<Ledger>) -> Self {
        Self {
            objects: base.objects.clone(),
            namespace: base.namespace.clone(),
            durability: base.durability.clone(),
            mounts: base.mounts.clone(),
            write_path,
            ledger,
            collecting: Mutex::default(),
        }
    }

    pub fn collect(&self) -> Result<(), FsError> {
        self.collect_all(Haste::Now)
    }

    /// One round, for the background. Returns whether there is more to free.
    pub fn collect_some(&self) -> Result<bool, FsError> {
        self.collect_after(Haste::Background, |spare| self.walk_catalog(spare))
    }

    /// Collects garbage, unless a device is in doubt. Freeing can wait for the next mount.
    pub fn collect_unless_a_device_fails(&self) -> Result<(), FsError> {
        self.check_listings().map_or(Ok(()), |()| self.collect_all(Haste::Background))
    }

    fn collect_all(&self, haste: Haste) -> Result<(), FsError> {
        while self.collect_after(haste, |spare| self.walk_catalog(spare))? {}
        Ok(())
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

    /// Frees objects whose rows have gone, and the settled strays that `walk_catalog` does not report. Packs may
    /// be stored and recorded meanwhile. Returns whether there is more to free.
    fn collect_after(
        &self,
        haste: Haste,
        walk_catalog: impl FnOnce(&mut dyn FnMut(ObjectId)) -> Result<(), FsError>,
    ) -> Result<bool, FsError> {
        self.durability.verify_index()?;
        let (_leading, _one_at_a_time) = (self.mounts.lead()?, self.collecting.lock());
        self.mounts.see_new_objects();
        if haste == Haste::Now {
            self.ledger.complete()?
        } else {
            self.ledger.refresh()?
        }
        let has_more_dead = self.forget_dead_packs()?;
        // The settled objects are listed before the ledger catches up, and before the walk: an object that is
        // recorded later was pinned at this moment.
        let mut garbage = self.objects.strays(if self.ledger.is_complete() { STRAYS_AT_ONCE } else { 0 });
        let has_many_strays = garbage.len() > STRAYS_AT_ONCE / 2;
        self.ledger.catch_up()?;
        let is_due = |object: &_| haste == Haste::Now || self.objects.is_listed(object);
        let mut taken = Taken { ledger: &self.ledger, objects: self.ledger.take_released(is_due) };
        let released = &taken.objects;
        let (mounts, needed) =
            (self.mounts.list_for_freeing()?, BTreeSet::from_iter(self.durability.needed_objects()));
        released.iter().for_each(|object| _ = garbage.remove(&object.id));
        // An object whose put has ended gains no prefix row, so one look at those is enough.
        let prefixes = self.namespace.view(|view| schema::prefixes().all(view))?;
        prefixes.iter().for_each(|(_, prefix)| _ = garbage.remove(&prefix.object.id));
        garbage.retain(|object| {
            !self.objects.devices.inventory.is_catalogued(*object)
                && !needed.contains(object)
                && !mounts.iter().any(|mount| mount.may_need(*object))
        });
        if !garbage.is_empty() {
            walk_catalog(&mut |object| _ = garbage.remove(&object))?;
        }
        released
            .iter()
            .filter(|object| !self.objects.is_listed(object))
            .for_each(|object| _ = self.objects.look_for(object));
        garbage.extend(released.iter().map(|object| object.id));
        if garbage.is_empty() {
            return Ok(has_more_dead);
        }
        self.write_path.sync_to_devices()?;
        self.outlast_the_tier(&garbage)?;
        released.iter().for_each(|object| self.objects.tier_cache().forget(object));
        debug_assert!(
            self.durability.needed_objects().iter().all(|object| !garbage.contains(object)),
            "a checkpoint that recovery needs is about to be freed"
        );
        let mut freed = 0;
        for some in Vec::from_iter(garbage).chunks(OBJECTS_IN_A_BATCH) {
            let some = BTreeSet::from_iter(some.iter().copied());
            freed += self.objects.remove_objects(&some);
            // `df` counts an object as free until the devices do.
            self.objects.devices.refresh();
            taken.forget(|object| some.contains(&object.id));
        }
        Ok(has_more_dead || has_many_strays && freed > 0)
    }

    /// If the tier is lost with the journal, the pool goes on from its checkpoints. So these must not name an
    /// object elsewhere that is freed. A full pool frees it all the same.
    fn outlast_the_tier(&self, garbage: &BTreeSet<ObjectId>) -> Result<(), FsError> {
        let Some(tier) = self.objects.topology().tier else { return Ok(()) };
        let mut places = garbage.iter().flat_map(|object| self.objects.devices.inventory.places(*object));
        if places.all(|place| place.name.policy == tier.policy)
            || self.durability.unsaved_bytes() == 0
            || self.objects.metadata_room(Floor::Deletions).is_none()
        {
            return Ok(());
        }
        self.write_path
            .checkpoint()
            .or_else(|error| if error.is_lack_of_space() { Ok(()) } else { Err(error) })
    }

    /// Returns whether there may be more.
    fn forget_dead_packs(&self) -> Result<bool, FsError> {
        // A pack that has left its writer's memory gains no slices, so at zero it stays at zero.
        let dead =
            self.ledger.dead_packs(OBJECTS_AT_ONCE, |pack| self.write_path.buffered_pack(pack).is_none());
        let mounts = if dead.is_empty() { Vec::new() } else { self.mounts.list_for_freeing()? };
        let mut forgotten = 0;
        for &pack in &dead {
            forgotten += self.namespace.change(|transaction| {
                let stored = schema::objects().get(transaction, &pack)?;
                let may_fill =
                    stored.is_some_and(|stored| mounts.iter().any(|mount| mount.may_need(stored.object.id)));
                // Whoever would store a staged pack drops it instead.
                if may_fill
                    || stored.is_none() && !schema::staged_in(pack).page(transaction, &0, 1)?.is_empty()
                    || schema::usage().get(transaction, &pack)?.is_none_or(|usage| usage.live_bytes > 0)
                {
                    return Ok(0);
                }
                transaction.remove_pack(pack).map(|()| 1)
            })?;
        }
        Ok(dead.len() == OBJECTS_AT_ONCE && forgotten > 0)
    }
}

#[cfg(test)]
mod tests;
