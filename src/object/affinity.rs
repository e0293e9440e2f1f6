//! The order in which a read turns to an object's archives.
//!
//! Archives on devices that answer come first, then archives in the reader's region, and then those on
//! quick devices. Among equals, an archive that spares a decoding comes first.

use std::sync::Arc;
use std::time::Duration;

use super::locator::Locator;
use super::{Place, Slot, Sources};
use crate::archive::Layout;
use crate::codec::Indexes;

/// However slow the devices usually are, a read asks others after this long, unless the pool file says more.
const MAX_HEDGE_DELAY: Duration = Duration::from_secs(5);
/// A node or bucket is read around when a read takes this much longer than `SLOWER_BY` times the usual.
const NOTICEABLE_DELAY: Duration = Duration::from_millis(50);
const SLOWER_BY: u32 = 4;
/// To a repair, a byte from another region costs as much as this many from its own.
const COST_OF_CROSSING: usize = 8;

pub type Source = (Place, Arc<Slot>);

#[derive(Clone, Copy, PartialEq)]
enum Preference {
    /// Archives in the reader's region, even if the wanted fragments must then be decoded.
    Nearest,
    /// A duplicate of a wanted fragment, even from another region.
    Copy,
}

/// Sorts `sources` best first, and returns how long to wait before hedging. A repair also weighs how much it reads.
pub fn rank(
    locator: &Locator,
    sources: &mut [Source],
    layout: Layout,
    wanted: Indexes,
    allowed: Sources,
) -> Duration {
    let far = locator.far_devices.read();
    let is_far = |place: &Place| far.contains(&place.device);
    let usual = usual_read_time(sources.iter().filter(|(place, _)| !is_far(place)));
    let distinct = layout.scheme.distinct();
    let sort = |sources: &mut [Source], preference: Preference| {
        sources.sort_by_cached_key(|(place, slot)| {
            let index = usize::from(place.name.index);
            let is_copy = wanted.iter().any(|other| other % distinct == index % distinct);
            let is_sluggish =
                slot.recent_read_time().is_some_and(|time| time > NOTICEABLE_DELAY + SLOWER_BY * usual);
            let fitness =
                (!slot.answers_promptly(), !place.is_sound(), preference == Preference::Copy && !is_copy);
            (fitness, is_far(place), is_sluggish, !wanted.contains(index), !is_copy, index)
        });
    };
    let cost = |sources: &[Source]| -> usize {
        let index_of = |(place, _): &Source| usize::from(place.name.index);
        let chosen = layout.codec().choose(Indexes::default(), sources.iter().map(index_of), wanted);
        let read = chosen.iter().filter_map(|index| sources.iter().find(|source| index_of(source) == index));
        read.map(|(place, _)| if is_far(place) { COST_OF_CROSSING } else { 1 }).sum()
    };
    sort(sources, Preference::Nearest);
    if matches!(allowed, Sources::Cheapest) && layout.scheme.duplication() > 1 {
        let of_rebuilding = cost(sources);
        sort(sources, Preference::Copy);
        if cost(sources) > of_rebuilding {
            sort(sources, Preference::Nearest);
        }
    }
    (SLOWER_BY * usual).min(MAX_HEDGE_DELAY).max(locator.devices.deadlines().hedge)
}

/// The median read time. Local devices count as zero, as do devices that have not been read yet.
fn usual_read_time<'a>(sources: impl Iterator<Item = &'a Source>) -> Duration {
    let mut times: smallvec::SmallVec<[Duration; 16]> = sources.map(|(_, slot)| slot.read_time()).collect();
    times.sort_unstable();
    times.get(times.len().saturating_sub(1) / 2).copied().unwrap_or_default()
}
