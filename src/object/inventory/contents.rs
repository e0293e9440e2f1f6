//! What the inventory's lock guards, and the one way in which an object's archives change.

use std::collections::{BTreeMap, BTreeSet};

use smallvec::SmallVec;

use super::digests::{Digests, digest_of};
use super::place::{Condition, Held};
use super::table::Table;
use crate::archive::{ArchiveName, Partition};
use crate::ids::{DeviceId, ObjectId};

/// The object, the device and the index of an archive.
pub(super) type FlawKey = (ObjectId, DeviceId, u8);

#[derive(Default)]
pub(super) struct Contents {
    pub table: Table,
    pub digests: Digests,
    /// Counts archives that were found missing, and changes of condition that a read or an audit found.
    pub losses: u64,
    /// Counts damaged archives that have been written again in their place.
    pub mends: u64,
    /// Objects of which a read failed, since they last gained an archive or a device came online.
    pub unreadable: BTreeSet<ObjectId>,
    /// The flaws from the health record, for archives that no listing has reached yet.
    pub awaited_flaws: BTreeMap<FlawKey, Condition>,
    /// For each listing that is under way, what has changed since it began. The listing must not undo that.
    pub overtaken: BTreeMap<u64, BTreeSet<(ObjectId, DeviceId)>>,
}

impl Contents {
    pub fn held(&self, object: ObjectId) -> &[Held] {
        self.table.get(object).map_or(&[], |(shape, _)| &shape.places)
    }

    pub fn edit(&mut self, object: ObjectId, edit: impl FnOnce(&mut SmallVec<[Held; 6]>)) {
        let (old, row) = self.table.get(object).map(|(shape, row)| (shape.clone(), row)).unwrap_or_default();
        let mut new = old.clone();
        edit(&mut new.places);
        for (these, those) in [(&old.places, &new.places), (&new.places, &old.places)] {
            for held in these.iter().filter(|held| !those.contains(held)) {
                self.digests.toggle(held.device, held.place(object).name);
            }
        }
        if new.places.is_empty() {
            self.unreadable.remove(&object);
        }
        self.table.set(object, new, row);
    }

    /// Like `edit`, for what this process has done to an object's archives on one device.
    pub fn change(
        &mut self,
        object: ObjectId,
        device: DeviceId,
        edit: impl FnOnce(&mut SmallVec<[Held; 6]>),
    ) {
        self.overtaken.values_mut().for_each(|changed| _ = changed.insert((object, device)));
        self.edit(object, edit);
    }

    /// Adds the archives that a listing has found. Returns the objects that have gained one.
    pub fn add_listed(&mut self, listing: u64, device: DeviceId, listed: &[ArchiveName]) -> Vec<ObjectId> {
        let mut gained = Vec::new();
        for &name in listed {
            let is_known = self.held(name.object).iter().any(|held| held.is(device, name));
            if !is_known && !self.is_overtaken(listing, name.object, device) {
                let flaw = self.awaited_flaws.remove(&(name.object, device, name.index));
                let held = Held { condition: flaw.unwrap_or(Condition::Intact), ..Held::new(device, name) };
                self.edit(name.object, |places| places.push(held));
                gained.push(name.object);
            }
        }
        gained
    }

    /// Takes in the whole listing of one partition of a device.
    pub fn replace_listed(
        &mut self,
        listing: u64,
        device: DeviceId,
        partition: Partition,
        listed: &[ArchiveName],
    ) {
        // Usually the digests agree, and no object has to be looked up.
        let digest = digest_of(listed);
        if digest == self.digests.of(device, partition) {
            return;
        }
        self.add_listed(listing, device, listed);
        if digest == self.digests.of(device, partition) {
            return;
        }
        let listed: BTreeSet<_> = listed.iter().collect();
        let is_here = |held: &Held| (held.device, held.partition) == (device, partition);
        let believed = self.table.select(|shape| shape.places.iter().any(is_here).then_some(()));
        for object in Vec::from_iter(believed.map(|((), object, _)| object)) {
            let is_gone = |held: &Held| is_here(held) && !listed.contains(&held.place(object).name);
            let gone = self.held(object).iter().filter(|held| is_gone(held)).count();
            if gone > 0 && !self.is_overtaken(listing, object, device) {
                self.edit(object, |places| places.retain(|held| !is_gone(held)));
                self.losses += gone as u64;
            }
        }
    }

    pub fn is_overtaken(&self, listing: u64, object: ObjectId, device: DeviceId) -> bool {
        self.overtaken.get(&listing).is_some_and(|changed| changed.contains(&(object, device)))
    }
}
