//! Where archives really are: built from device listings, and kept current by every put and removal.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::RwLock;
use smallvec::SmallVec;

use crate::archive::{ArchiveName, Mark};
use crate::codec::Scheme;
use crate::ids::{DeviceId, ObjectId, PolicyId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub device: DeviceId,
    pub name: ArchiveName,
    /// A read met a bad block in it. Its other blocks may still be needed.
    pub damaged: bool,
}

#[derive(Default)]
pub struct Inventory(RwLock<Contents>);

#[derive(Default)]
struct Contents {
    objects: BTreeMap<ObjectId, Entry>,
    /// Counts changes, so that a listing does not undo one that it was too early to see.
    tick: u64,
    /// Counts archives that were found missing or damaged.
    losses: u64,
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
    damaged: bool,
}

impl Held {
    fn new(device: DeviceId, name: ArchiveName) -> Self {
        let ArchiveName { policy, partition, index, mark, .. } = name;
        Self { partition, policy, device, index, mark, damaged: false }
    }

    fn place(self, object: ObjectId) -> Place {
        let Self { partition, policy, device, index, mark, damaged } = self;
        Place { device, name: ArchiveName { policy, partition, object, index, mark }, damaged }
    }

    fn is(&self, device: DeviceId, name: ArchiveName) -> bool {
        Self { damaged: false, ..*self } == Self::new(device, name)
    }
}

impl Place {
    /// Whether this archive counts towards its object's margin.
    pub fn is_sound(&self) -> bool {
        self.name.is_durable() && !self.damaged
    }
}

/// How many more of these places' devices an object can lose; negative when too few are left.
/// A device counts once, however many archives it holds.
pub fn margin_of(scheme: Scheme, places: &[Place]) -> isize {
    let (mut devices, mut indexes) = (BTreeSet::new(), BTreeSet::new());
    for place in places.iter().filter(|place| place.is_sound()) {
        let index = usize::from(place.name.index);
        if index < scheme.width() && !indexes.contains(&index) && devices.insert(place.device) {
            indexes.insert(index);
        }
    }
    indexes.len() as isize - scheme.data() as isize
}

impl Inventory {
    /// Includes devices that have gone since they were listed.
    pub fn places(&self, object: ObjectId) -> Vec<Place> {
        let contents = self.0.read();
        let held = contents.objects.get(&object).map_or(&[][..], |entry| &entry.places);
        held.iter().map(|held| held.place(object)).collect()
    }

    pub fn add(&self, device: DeviceId, name: ArchiveName) {
        self.change(name.object, |places| {
            places.retain(|held| !held.is(device, name));
            places.push(Held::new(device, name));
        });
        self.0.write().unreadable.remove(&name.object);
    }

    pub fn remove(&self, device: DeviceId, name: ArchiveName) {
        self.change(name.object, |places| places.retain(|held| !held.is(device, name)));
    }

    /// Returns whether this is news.
    pub fn mark_damaged(&self, device: DeviceId, name: ArchiveName) -> bool {
        let mut news = false;
        self.change(name.object, |places| {
            for held in places.iter_mut().filter(|held| held.is(device, name)) {
                news |= !std::mem::replace(&mut held.damaged, true);
            }
        });
        self.0.write().losses += u64::from(news);
        news
    }

    pub(super) fn mark_unreadable(&self, object: ObjectId) {
        let contents = &mut *self.0.write();
        contents.unreadable.extend(contents.objects.contains_key(&object).then_some(object));
    }

    pub(super) fn clear_unreadable(&self) {
        self.0.write().unreadable.clear();
    }

    pub fn is_unreadable(&self, object: ObjectId) -> bool {
        self.0.read().unreadable.contains(&object)
    }

    pub fn losses(&self) -> u64 {
        self.0.read().losses
    }

    pub(super) fn note_loss(&self) {
        self.0.write().losses += 1;
    }

    pub(super) fn objects(&self) -> BTreeSet<ObjectId> {
        self.0.read().objects.keys().copied().collect()
    }

    pub(super) fn tick(&self) -> u64 {
        self.0.read().tick
    }

    /// Takes in a listing that began at tick `started`. Only a complete one shows what is absent.
    pub(super) fn replace_listing(
        &self,
        device: DeviceId,
        mut listed: Vec<ArchiveName>,
        started: u64,
        complete: bool,
    ) {
        listed.sort_unstable();
        let contents = &mut *self.0.write();
        contents.objects.retain(|&object, entry| {
            let before = entry.places.len();
            if complete && entry.changed <= started {
                let is_listed = |held: &Held| listed.binary_search(&held.place(object).name).is_ok();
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
            }
        }
    }

    fn change(&self, object: ObjectId, edit: impl FnOnce(&mut SmallVec<[Held; 6]>)) {
        let contents = &mut *self.0.write();
        contents.tick += 1;
        let entry = contents.objects.entry(object).or_default();
        entry.changed = contents.tick;
        edit(&mut entry.places);
        if entry.places.is_empty() {
            contents.objects.remove(&object);
            contents.unreadable.remove(&object);
        }
    }
}
