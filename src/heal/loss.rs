//! Says which bytes of an object are beyond the code's reach.

use std::ops::Range;

use crate::archive::{BLOCK_BYTES, ObjectInfo};
use crate::codec::Indexes;
use crate::object::{Condition, ObjectStore, split};

/// An archive that is damaged somewhere, or on a failing device, may still give what is needed.
fn usable_indexes(store: &ObjectStore, object: &ObjectInfo) -> Indexes {
    let places = store.devices.inventory.places(object.id).into_iter();
    let usable = places
        .filter(|place| place.condition != Condition::False && store.devices.bay_of(place.device).is_some());
    usable.map(|place| usize::from(place.name.index)).collect()
}

/// Whether some of the object is known to be unreadable. Reads no device.
pub fn is_unreadable(store: &ObjectStore, object: &ObjectInfo) -> bool {
    !object.layout.codec().can_decode(usable_indexes(store, object))
        || store.devices.inventory.is_unreadable(object.id)
}

/// In order. With too few archives to decode, this is worked out without reading.
pub fn lost_ranges(store: &ObjectStore, object: &ObjectInfo) -> Vec<Range<usize>> {
    let usable = usable_indexes(store, object);
    let codec = object.layout.codec();
    let cannot_decode = !codec.can_decode(usable);
    let is_lost = |range: &Range<usize>| store.read(object, range.clone(), &mut Vec::new()).is_err();
    let mut lost: Vec<Range<usize>> = Vec::new();
    let mut add = |range: Range<usize>| match lost.last_mut() {
        Some(last) if last.end == range.start => last.end = range.end,
        _ => lost.push(range),
    };
    for segment in 0..object.segments() {
        let (base, fragment_length) =
            (segment * object.layout.segment_size.bytes(), object.fragment_length(segment));
        for (index, part) in split(0..object.segment_length(segment), fragment_length) {
            let fragment = base + index * fragment_length..base + index * fragment_length + part.end;
            if cannot_decode && !codec.can_make(usable, Indexes::default().with(index)) {
                add(fragment);
            } else if !cannot_decode && is_lost(&fragment) {
                let blocks = fragment
                    .clone()
                    .step_by(BLOCK_BYTES)
                    .map(|start| start..fragment.end.min(start + BLOCK_BYTES));
                blocks.filter(is_lost).for_each(&mut add);
            }
        }
    }
    lost
}
