//! Where archives really are: built from device listings, and kept current by every put and removal.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::digests::Digests;
use super::surveys::{Survey, Surveys};
use crate::archive::{ArchiveName, Layout, Mark};
use crate::codec::Indexes;
use crate::ids::{DeviceId, ObjectId, PolicyId};
use crate::locks::RwLock;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub device: DeviceId,
    pub name: ArchiveName,
    pub condition: Condition,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Condition {
    Intact,
    /// The archive has a bad block. Its other blocks may still be needed.
    Damaged,
    /// The archive's checksums hold but its bytes are wrong, so none of it is read.
    False,
    /// The archive is damaged, but has every block that can still be made. Only `heal::rated_places` gives
    /// this condition; the inventory never holds it.
    #[serde(skip)]
    Partial,
}

/// What reads and audits have found, which a listing cannot show.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Flaws {
    archives: Vec<(ObjectId, DeviceId, u8, Condition)>,
    unreadable: BTreeSet<ObjectId>,
}

/// How much of a device a listing has seen.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Coverage {
    /// The whole device was listed, so an archive that the listing does not name is gone.
    Complete,
    /// Some directory could not be read, so the listing proves no archive absent.
    Partial,
}

#[derive(Default)]
pub struct Inventory {
    contents: RwLock<Contents>,
    pub surveys: Surveys,
}

#[derive(Default)]
struct Contents {
    objects: BTreeMap<ObjectId, Entry>,
    /// Counts changes, so that a listing does not undo one that it was too early to see.
    tick: u64,
    digests: Digests,
    /// Counts archives that were found missing, and changes of condition that a read or an audit found.
    losses: u64,
    /// Counts damaged archives that have been written again in their place.
    mends: u64,
    /// Objects of which a read failed, since they last gained an archive or a device came online.
    unreadable: BTreeSet<ObjectId>,
}

#[derive(Default)]
struct Entry {
    places: SmallVec<[Held; 6]>,
    changed: u64,
}

/// A `Place` without its object's id, as there are millions of these.
#[derive(Clone, Copy, PartialEq)]
struct Held {
    partition: u32,
    policy: PolicyId,
    device: DeviceId,
    index: u8,
    mark: Mark,
    condition: Condition,
}

impl Held {
    fn new(device: DeviceId, name: ArchiveName) -> Self {
        let ArchiveName { policy, partition, index, mark, .. } = name;
        Self { partition, policy, device, index, mark, condition: Condition::Intact }
    }

    fn place(self, object: ObjectId) -> Place {
        let Self { partition, policy, device, index, mark, condition } = self;
        Place { device, name: ArchiveName { policy, partition, object, index, mark }, condition }
    }

    fn is(&self, device: DeviceId, name: ArchiveName) -> bool {
        Self { condition: Condition::Intact, ..*self } == Self::new(device, name)
    }
}

impl Place {
    /// Whether this archive counts towards its object's margin.
    pub fn is_sound(&self) -> bool {
        self.name.is_durable() && self.condition == Condition::Intact || self.condition == Condition::Partial
    }
}

/// How many more of these places' devices an object can lose; negative when too few are left.
/// A device counts once, however many archives it holds.
pub fn margin_of(layout: Layout, places: &[Place]) -> isize {
    let (mut devices, mut indexes) = (BTreeSet::new(), Indexes::default());
    for place in places.iter().filter(|place| place.is_sound()) {
        let index = usize::from(place.name.index);
        if index < layout.scheme.width() && !indexes.contains(index) && devices.insert(place.device) {
            indexes = indexes.with(index);
        }
    }
    layout.codec().margin(indexes)
}

impl Inventory {
    /// The object's archives, including those on devices that have gone since they were listed.
    pub fn places(&self, object: ObjectId) -> Vec<Place> {
        let contents = self.contents.read();
        let held = contents.objects.get(&object).map_or(&[][..], |entry| &entry.places);
        held.iter().map(|held| held.place(object)).collect()
    }

    pub(super) fn has(&self, device: DeviceId, path: &str) -> bool {
        let places = ArchiveName::parse_path(path).map(|name| self.places(name.object)).unwrap_or_default();
        places.iter().any(|place| place.device == device && place.name.path() == path)
    }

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

    pub fn add(&self, device: DeviceId, name: ArchiveName) {
        self.surveys.forget_archive(device, name);
        let mut is_mended = false;
        self.change(name.object, |places| {
            is_mended =
                places.iter().any(|held| held.is(device, name) && held.condition != Condition::Intact);
            places.retain(|held| !held.is(device, name));
            places.push(Held::new(device, name));
        });
        if is_mended {
            self.contents.write().mends += 1;
        }
        self.mark_readable(name.object);
    }

    pub fn remove(&self, device: DeviceId, name: ArchiveName) {
        self.change(name.object, |places| places.retain(|held| !held.is(device, name)));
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
        let contents = &mut *self.contents.write();
        let places = contents.objects.get_mut(&name.object).map_or(&mut [][..], |entry| &mut entry.places);
        let Some(held) = places.iter_mut().find(|held| held.is(device, name)) else { return false };
        let known = held.condition;
        held.condition = update(known);
        contents.losses += u64::from(held.condition != known);
        held.condition != known
    }

    pub fn flaws(&self) -> Flaws {
        let contents = self.contents.read();
        let all = contents.objects.iter().flat_map(|(object, entry)| {
            entry.places.iter().map(move |held| (*object, held.device, held.index, held.condition))
        });
        Flaws {
            archives: all.filter(|flaw| flaw.3 != Condition::Intact).collect(),
            unreadable: contents.unreadable.clone(),
        }
    }

    pub fn restore(&self, flaws: Flaws) {
        for (object, device, index, condition) in flaws.archives {
            let flawed = self
                .places(object)
                .into_iter()
                .filter(|place| (place.device, place.name.index) == (device, index));
            flawed.for_each(|place| {
                self.set_condition(device, place.name, condition);
            });
        }
        flaws.unreadable.into_iter().for_each(|object| self.mark_unreadable(object));
    }

    pub fn mark_readable(&self, object: ObjectId) {
        self.contents.write().unreadable.remove(&object);
    }

    /// Forgets the archives of every device that is not among `members`.
    pub(super) fn keep_only(&self, members: &BTreeSet<DeviceId>) {
        let contents = &mut *self.contents.write();
        contents.digests.0.retain(|(device, ..), _| members.contains(device));
        contents.objects.retain(|_, entry| {
            entry.places.retain(|held| members.contains(&held.device));
            !entry.places.is_empty()
        });
    }

    pub fn mark_unreadable(&self, object: ObjectId) {
        let contents = &mut *self.contents.write();
        contents.unreadable.extend(contents.objects.contains_key(&object).then_some(object));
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

    pub(super) fn objects(&self) -> BTreeSet<ObjectId> {
        self.contents.read().objects.keys().copied().collect()
    }

    pub fn last_epoch(&self) -> u32 {
        self.contents.read().objects.last_key_value().map_or(0, |(object, _)| object.epoch)
    }

    pub(super) fn tick(&self) -> u64 {
        self.contents.read().tick
    }

    /// Takes in a listing that began at tick `started`.
    pub(super) fn replace_listing(
        &self,
        device: DeviceId,
        mut listed: Vec<ArchiveName>,
        started: u64,
        coverage: Coverage,
    ) {
        let mut digests = Digests::default();
        listed.iter().for_each(|name| digests.toggle(device, *name));
        // The usual case, which costs the inventory nothing for each object.
        if digests.of(device).eq(self.contents.read().digests.of(device)) {
            return;
        }
        listed.sort_unstable();
        let contents = &mut *self.contents.write();
        contents.objects.retain(|&object, entry| {
            let before = entry.places.len();
            if coverage == Coverage::Complete && entry.changed <= started {
                let is_listed = |held: &Held| listed.binary_search(&held.place(object).name).is_ok();
                for gone in entry.places.iter().filter(|held| held.device == device && !is_listed(held)) {
                    contents.digests.toggle(device, gone.place(object).name);
                }
                entry.places.retain(|held| held.device != device || is_listed(held));
            }
            contents.losses += (before - entry.places.len()) as u64;
            !entry.places.is_empty()
        });
        for name in listed {
            let entry = contents.objects.entry(name.object).or_default();
            // A change since the listing began is newer than the listing, unless it is of another device.
            let is_known = |held: &Held| {
                held.is(device, name)
                    || entry.changed > started && held.device == device && held.index == name.index
            };
            if !entry.places.iter().any(is_known) {
                entry.places.push(Held::new(device, name));
                contents.digests.toggle(device, name);
            }
        }
    }

    /// Takes in listings of an object's partition that began at tick `started`.
    pub(super) fn replace_places(
        &self,
        object: ObjectId,
        listings: Vec<(DeviceId, Vec<ArchiveName>)>,
        started: u64,
    ) {
        let is_overtaken =
            self.contents.read().objects.get(&object).is_some_and(|entry| entry.changed > started);
        let mut has_gained = false;
        self.change(object, |places| {
            for (device, names) in listings {
                places.retain(|held| {
                    is_overtaken || held.device != device || names.contains(&held.place(object).name)
                });
                for name in names.into_iter().filter(|name| name.object == object) {
                    if !places.iter().any(|held| held.is(device, name)) {
                        places.push(Held::new(device, name));
                        has_gained = true;
                    }
                }
            }
        });
        if has_gained {
            self.mark_readable(object);
        }
    }

    fn change(&self, object: ObjectId, edit: impl FnOnce(&mut SmallVec<[Held; 6]>)) {
        let contents = &mut *self.contents.write();
        contents.tick += 1;
        let entry = contents.objects.entry(object).or_default();
        entry.changed = contents.tick;
        let mut toggle_all = |places: &[Held]| {
            places.iter().for_each(|held| contents.digests.toggle(held.device, held.place(object).name))
        };
        toggle_all(&entry.places);
        edit(&mut entry.places);
        toggle_all(&entry.places);
        if entry.places.is_empty() {
            contents.objects.remove(&object);
            contents.unreadable.remove(&object);
        }
    }
}
