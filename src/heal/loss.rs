//! Says which bytes of an object are beyond the code's reach, and which archives have all the rest.
//!
//! A stripe is the same block of every archive. It is broken when too few of those blocks are left
//! to make the others. An archive's holes are the blocks that it lacks.

use std::collections::BTreeSet;
use std::ops::Range;

use super::remains::survey;
use crate::archive::{BLOCK_BYTES, Layout, ObjectInfo};
use crate::codec::Indexes;
use crate::object::{Condition, ObjectStore, Place, Ranges, split};

/// The state of one object, block by block.
pub struct Damage {
    object: ObjectInfo,
    /// Each archive that can be read, with its holes.
    archives: Vec<(Place, Ranges)>,
    /// Runs of broken stripes, each with the indexes that cannot be made there.
    broken: Vec<(Range<usize>, Indexes)>,
}

/// An archive that is damaged somewhere, or on a failing device, may still give what is needed.
pub(super) fn usable_places(store: &ObjectStore, object: &ObjectInfo) -> Vec<Place> {
    let mut places = store.locator().reachable_places(object);
    places.retain(|place| place.condition != Condition::False);
    places
}

/// Whether some of the object is known to be unreadable. Reads no device.
pub fn is_unreadable(store: &ObjectStore, object: &ObjectInfo) -> bool {
    store.lacks_archives(object)
        || store.devices.inventory.is_unreadable(object.id)
        || Damage::surveyed(store, object).is_some()
}

/// The object's online archives. Those whose only holes are in broken stripes are `Partial`.
pub fn rated_places(store: &ObjectStore, object: &ObjectInfo) -> Vec<Place> {
    let mut places = store.devices.online_places(object.id);
    if let Some(damage) = Damage::surveyed(store, object) {
        let partial = places.iter_mut().filter(|place| !place.is_sound() && damage.is_partial(place));
        partial.for_each(|place| place.condition = Condition::Partial);
    }
    places
}

/// Whether any block of the archive with this index might be made. Reads no device.
pub(super) fn may_rebuild(store: &ObjectStore, object: &ObjectInfo, index: u8) -> bool {
    if let Some(damage) = Damage::surveyed(store, object) {
        return !damage.holes_of(index).covers(0..object.layout.blocks_in_archive(object.length));
    }
    can_make(store, object.layout, store.devices.inventory.places(object.id), index)
}

/// Whether the archive with this index can be made from those of `places` that can be reached.
pub(super) fn can_make(store: &ObjectStore, layout: Layout, places: Vec<Place>, index: u8) -> bool {
    // An attempt with a false archive leads to an audit, which may clear it.
    let reachable = store.locator().reachable_among(layout, places);
    let indexes = reachable.into_iter().map(|place| usize::from(place.name.index));
    layout.codec().can_make(indexes.collect(), Indexes::default().with(index.into()))
}

impl Damage {
    pub(super) fn new(object: &ObjectInfo, archives: Vec<(Place, Ranges)>) -> Self {
        let (codec, blocks) = (object.layout.codec(), object.layout.blocks_in_archive(object.length));
        let holes = archives.iter().flat_map(|(_, holes)| holes.within(0..blocks));
        let edges: BTreeSet<_> = holes.flat_map(|hole| [hole.start, hole.end]).chain([0, blocks]).collect();
        let lacking_in = |run: Range<usize>| {
            let present = archives.iter().filter(|(_, holes)| !holes.overlaps(run.clone()));
            let present: Indexes = present.map(|(place, _)| usize::from(place.name.index)).collect();
            let is_lacking = |index: &usize| !codec.can_make(present, Indexes::default().with(*index));
            (!codec.can_decode(present))
                .then(|| (run, (0..object.layout.scheme.width()).filter(is_lacking).collect()))
        };
        let runs = edges.iter().zip(edges.iter().skip(1)).map(|(start, end)| *start..*end);
        Self { object: *object, broken: runs.filter_map(lacking_in).collect(), archives }
    }

    /// The damage that is known, or else what a reading of all the archives shows.
    pub fn of(store: &ObjectStore, object: &ObjectInfo) -> Self {
        Self::known(store, object).unwrap_or_else(|| Self::read(store, object))
    }

    /// Surveys the object. All of it counts as lost if it is in a format that this release cannot judge.
    pub fn read(store: &ObjectStore, object: &ObjectInfo) -> Self {
        survey(store, object, &mut |_| true).unwrap_or_else(|_| Self::new(object, Vec::new()))
    }

    /// The damage as far as it is known without reading. `None` if it takes a reading to tell, or the object is whole.
    pub fn known(store: &ObjectStore, object: &ObjectInfo) -> Option<Self> {
        Self::surveyed(store, object).or_else(|| {
            let places = usable_places(store, object);
            (store.lacks_archives(object) && places.iter().all(Place::is_sound)).then(|| {
                Self::new(object, places.into_iter().map(|place| (place, Ranges::default())).collect())
            })
        })
    }

    /// `None` unless a survey covers every online archive, and shows a broken stripe.
    pub(super) fn surveyed(store: &ObjectStore, object: &ObjectInfo) -> Option<Self> {
        let survey = store.devices.inventory.surveys.of(object.id)?;
        let with_holes = |place: Place| match survey.holes_in(&place) {
            Some(holes) => Some((place, holes.clone())),
            None if store.devices.online_slot_of(place.device).is_some() => None,
            None => Some((
                place,
                Ranges::from_iter(std::iter::once(0..object.layout.blocks_in_archive(object.length))),
            )),
        };
        let archives = usable_places(store, object).into_iter().map(with_holes).collect::<Option<_>>()?;
        Some(Self::new(object, archives)).filter(Self::has_broken_stripes)
    }

    pub fn has_broken_stripes(&self) -> bool {
        !self.broken.is_empty()
    }

    /// The object's bytes that cannot be read.
    pub fn lost(&self) -> Ranges {
        self.bytes_in_broken_stripes(|lacking, index| lacking.contains(index))
    }

    /// The object's bytes that are lost, or that no parity protects any more.
    pub fn unprotected(&self) -> Ranges {
        self.bytes_in_broken_stripes(|_, _| true)
    }

    /// The blocks that no archive of this index can have.
    pub(super) fn holes_of(&self, index: u8) -> Ranges {
        let runs = self.broken.iter().filter(|(_, lacking)| lacking.contains(index.into()));
        runs.map(|(run, _)| run.clone()).collect()
    }

    /// An archive with no hole and no durable mark was left by a put that failed, and may not be on its disk.
    fn is_partial(&self, place: &Place) -> bool {
        let is_it = |other: &Place| (other.device, other.name) == (place.device, place.name);
        self.archives.iter().find(|(other, _)| is_it(other)).is_some_and(|(_, holes)| {
            *holes == self.holes_of(place.name.index) && (place.name.is_durable() || !holes.is_empty())
        })
    }

    fn bytes_in_broken_stripes(&self, is_counted: impl Fn(Indexes, usize) -> bool) -> Ranges {
        let (object, mut bytes) = (&self.object, Ranges::default());
        for (run, lacking) in &self.broken {
            for (segment, blocks) in split(run.clone(), object.layout.blocks_in_fragment()) {
                let (base, length) =
                    (segment * object.layout.segment_size.bytes(), object.fragment_length(segment));
                for index in (0..object.layout.scheme.data()).filter(|index| is_counted(*lacking, *index)) {
                    let offset_of = |block: usize| {
                        base + (index * length + length.min(block * BLOCK_BYTES))
                            .min(object.segment_length(segment))
                    };
                    bytes.insert(offset_of(blocks.start)..offset_of(blocks.end));
                }
            }
        }
        bytes
    }
}
