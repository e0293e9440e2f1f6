//! Where archives really are: built from device listings, and kept current by every put and removal.

mod cohorts;
mod contents;
mod digests;
mod place;
mod surveys;
mod table;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::archive::{ArchiveName, Partition};
use crate::ids::{DeviceId, ObjectId};
use crate::locks::RwLock;
pub use cohorts::Cohort;
use contents::Contents;
use place::Held;
pub use place::{Condition, Place, margin_of};
pub use surveys::Survey;
use surveys::Surveys;
pub use table::Class;

/// How many objects are changed under one hold of the lock, for which readers wait.
const OBJECTS_AT_ONCE: usize = 4096;

/// What reads and audits have found, which a listing cannot show.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Flaws {
    archives: Vec<(ObjectId, DeviceId, u8, Condition)>,
    unreadable: BTreeSet<ObjectId>,
}

#[derive(Default)]
pub struct Inventory {
    contents: RwLock<Contents>,
    pub surveys: Surveys,
}

/// A listing that is under way. What this process changes meanwhile counts for more than what it finds.
pub(super) struct Begun<'a> {
    inventory: &'a Inventory,
    number: u64,
}

impl Begun<'_> {
    /// Takes in all the archives that a device has in a partition.
    pub fn found(&self, device: DeviceId, partition: Partition, listed: &[ArchiveName]) {
        self.inventory.contents.write().replace_listed(self.number, device, partition, listed);
    }

    /// Takes in archives from a listing that was cut short, and so proves none absent.
    pub fn found_some(&self, device: DeviceId, listed: &[ArchiveName]) {
        self.inventory.contents.write().add_listed(self.number, device, listed);
    }

    /// Takes in all the archives that a device has of one object.
    pub fn found_of(&self, object: ObjectId, device: DeviceId, listed: &[ArchiveName]) {
        let contents = &mut *self.inventory.contents.write();
        if contents.is_overtaken(self.number, object, device) {
            return;
        }
        let is_gone = |held: &Held| held.device == device && !listed.contains(&held.place(object).name);
        contents.change(object, device, |places| places.retain(|held| !is_gone(held)));
        contents.overtaken.get_mut(&self.number).map(|changed| changed.remove(&(object, device)));
        if !contents.add_listed(self.number, device, listed).is_empty() {
            contents.unreadable.remove(&object);
        }
    }
}

impl Drop for Begun<'_> {
    fn drop(&mut self) {
        self.inventory.contents.write().overtaken.remove(&self.number);
    }
}

/// Archives.
impl Inventory {
    /// The object's archives, including those on devices that have gone since they were listed.
    pub fn places(&self, object: ObjectId) -> Vec<Place> {
        self.contents.read().held(object).iter().map(|held| held.place(object)).collect()
    }

    pub(super) fn has(&self, device: DeviceId, path: &str) -> bool {
        let places = ArchiveName::parse_path(path).map(|name| self.places(name.object)).unwrap_or_default();
        places.iter().any(|place| place.device == device && place.name.path() == path)
    }

    pub fn add(&self, device: DeviceId, name: ArchiveName) {
        self.surveys.forget_archive(device, name);
        let (contents, mut is_mended) = (&mut *self.contents.write(), false);
        contents.change(name.object, device, |places| {
            is_mended =
                places.iter().any(|held| held.is(device, name) && held.condition != Condition::Intact);
            places.retain(|held| !held.is(device, name));
            places.push(Held::new(device, name));
        });
        contents.mends += u64::from(is_mended);
        contents.awaited_flaws.remove(&(name.object, device, name.index));
        contents.unreadable.remove(&name.object);
    }

    pub fn remove(&self, device: DeviceId, name: ArchiveName) {
        self.contents
            .write()
            .change(name.object, device, |places| places.retain(|held| !held.is(device, name)));
    }

    /// Forgets the archives of each device that `is_gone`. Returns whether there were any.
    pub(super) fn forget_devices(&self, is_gone: impl Fn(DeviceId) -> bool) -> bool {
        let contents = self.contents.read();
        let holders =
            contents.table.select(|shape| shape.places.iter().any(|held| is_gone(held.device)).then_some(()));
        let objects: Vec<_> = holders.map(|((), object, _)| object).collect();
        drop(contents);
        for some in objects.chunks(OBJECTS_AT_ONCE) {
            let contents = &mut *self.contents.write();
            some.iter().for_each(|object| {
                contents.edit(*object, |places| places.retain(|held| !is_gone(held.device)))
            });
        }
        !objects.is_empty()
    }

    /// How many objects have an archive or a row.
    pub(super) fn len(&self) -> usize {
        self.contents.read().table.len()
    }

    /// Up to `limit` objects that are not known to be in the catalog, and have an archive on one of `devices`.
    pub(super) fn uncatalogued(&self, devices: &BTreeSet<DeviceId>, limit: usize) -> BTreeSet<ObjectId> {
        let contents = self.contents.read();
        let all = contents.table.uncatalogued();
        let reachable =
            all.filter(|(_, shape)| shape.places.iter().any(|held| devices.contains(&held.device)));
        reachable.map(|(object, _)| object).take(limit).collect()
    }

    pub fn last_epoch(&self) -> u32 {
        let contents = self.contents.read();
        contents.table.select(|_| Some(())).map(|((), object, _)| object.epoch).max().unwrap_or(0)
    }

    pub(super) fn partitions_on(&self, device: DeviceId) -> BTreeSet<Partition> {
        self.contents.read().digests.partitions_on(device)
    }

    pub(super) fn begin_listing(&self) -> Begun<'_> {
        let overtaken = &mut self.contents.write().overtaken;
        let number = overtaken.last_key_value().map_or(0, |(last, _)| last + 1);
        overtaken.insert(number, BTreeSet::new());
        Begun { inventory: self, number }
    }
}

/// Damage.
impl Inventory {
    /// Replaces an object's survey. A change is work for repair.
    pub fn set_survey(&self, object: ObjectId, survey: Option<Survey>) {
        if survey.map_or_else(|| self.surveys.forget(object), |survey| self.surveys.set(object, survey)) {
            self.note_loss();
        }
    }

    /// Takes in which of an archive's blocks a read has found valid, from `first` on.
    pub(super) fn check_survey(&self, place: &Place, first: usize, valid: &[bool]) {
        if self.surveys.check(place, first, valid) {
            self.note_loss();
        }
    }

    /// Returns whether the archive was thought intact until now.
    pub fn mark_damaged(&self, device: DeviceId, name: ArchiveName) -> bool {
        self.update_condition(device, name, |known| known.max(Condition::Damaged))
    }

    /// Records what an audit of the whole archive has found. Returns whether the condition has changed.
    pub fn set_condition(&self, device: DeviceId, name: ArchiveName, found: Condition) -> bool {
        self.update_condition(device, name, |_| found)
    }

    fn update_condition(
        &self,
        device: DeviceId,
        name: ArchiveName,
        update: impl Fn(Condition) -> Condition,
    ) -> bool {
        let (contents, mut has_changed) = (&mut *self.contents.write(), false);
        contents.edit(name.object, |places| {
            for held in places.iter_mut().filter(|held| held.is(device, name)) {
                let known = held.condition;
                held.condition = update(known);
                has_changed = held.condition != known;
            }
        });
        contents.losses += u64::from(has_changed);
        has_changed
    }

    /// The condition of an archive that no listing has reached yet.
    pub(super) fn awaited_condition(&self, device: DeviceId, name: ArchiveName) -> Condition {
        let flaw = self.contents.read().awaited_flaws.get(&(name.object, device, name.index)).copied();
        flaw.unwrap_or(Condition::Intact)
    }

    /// Notes damage in an archive that no listing has reached yet.
    pub(super) fn await_damaged(&self, device: DeviceId, name: ArchiveName) {
        self.contents
            .write()
            .awaited_flaws
            .entry((name.object, device, name.index))
            .or_insert(Condition::Damaged);
    }

    pub fn flaws(&self) -> Flaws {
        let contents = self.contents.read();
        let is_flawed = |held: &&Held| held.condition != Condition::Intact;
        let objects = contents.table.select(|shape| shape.places.iter().find(is_flawed).map(drop));
        let known = objects.flat_map(|((), object, _)| {
            let flawed = contents.held(object).iter().filter(is_flawed);
            flawed.map(move |held| (object, held.device, held.index, held.condition))
        });
        let awaited =
            contents.awaited_flaws.iter().map(|(&(id, device, index), &flaw)| (id, device, index, flaw));
        Flaws { archives: known.chain(awaited).collect(), unreadable: contents.unreadable.clone() }
    }

    /// Flaws of archives that are not known are kept for a later listing, until `forget_awaited_flaws`.
    pub fn restore(&self, flaws: Flaws) {
        for (object, device, index, condition) in flaws.archives {
            let mut flawed = self.places(object);
            flawed.retain(|place| (place.device, place.name.index) == (device, index));
            flawed.iter().for_each(|place| _ = self.set_condition(device, place.name, condition));
            if flawed.is_empty() {
                self.contents.write().awaited_flaws.insert((object, device, index), condition);
            }
        }
        self.contents.write().unreadable.extend(flaws.unreadable);
    }

    /// To be called once nothing is unlisted.
    pub(super) fn forget_awaited_flaws(&self) {
        let Contents { awaited_flaws, unreadable, table, .. } = &mut *self.contents.write();
        awaited_flaws.clear();
        unreadable.retain(|object| table.get(*object).is_some_and(|(shape, _)| !shape.places.is_empty()));
    }

    pub fn mark_readable(&self, object: ObjectId) {
        self.contents.write().unreadable.remove(&object);
    }

    pub fn mark_unreadable(&self, object: ObjectId) {
        let contents = &mut *self.contents.write();
        if !contents.held(object).is_empty() {
            contents.unreadable.insert(object);
        }
    }

    pub(super) fn clear_unreadable(&self) {
        self.contents.write().unreadable.clear();
    }

    pub fn is_unreadable(&self, object: ObjectId) -> bool {
        self.contents.read().unreadable.contains(&object)
    }

    pub fn unreadable_count(&self) -> usize {
        self.contents.read().unreadable.len()
    }

    /// Grows whenever there may be new work for repair.
    pub fn losses(&self) -> u64 {
        self.contents.read().losses
    }

    /// Grows with each loss, and each time that a damaged archive is mended.
    pub fn damage_version(&self) -> u64 {
        let contents = self.contents.read();
        contents.losses + contents.mends
    }

    pub(super) fn note_loss(&self) {
        self.contents.write().losses += 1;
    }
}
