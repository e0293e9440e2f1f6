//! Ranged reads of an object.
//!
//! A stream is read in whole segments, which are cached and read ahead. A lone small read fetches
//! only its own blocks.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::cache::{Key, Load, Segment, SegmentCache};
use super::fetch::{Fetch, Sources};
use super::fragments::MIN_SEGMENT_COST;
use super::locator::Locator;
use super::pattern::{Pattern, Patterns};
use super::tier_cache::{CacheRead, TierCache};
use super::{ObjectError, ObjectStore};
use crate::archive::{BLOCK_BYTES, ObjectInfo};
use crate::codec::Indexes;
use crate::device::Lane;
use crate::locks::Mutex;

const READAHEAD_BYTES: usize = 8 << 20;
/// The most segments in flight for a read, and again for its readahead, so that small segments do not flood
/// the device queues.
const SEGMENTS_AT_ONCE: usize = 16;
const HOT_SEGMENTS_AT_ONCE: usize = 16;

pub struct Reader {
    locator: Arc<Locator>,
    cache: Arc<SegmentCache>,
    tier_cache: TierCache,
    patterns: Mutex<Patterns>,
}

/// How much more than was asked for a read may fetch.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Hint {
    /// As much as the last few reads suggest.
    #[default]
    None,
    /// The rest of its segments, but no further ones: the caller reads ahead.
    NoFurther,
    /// Nothing, as it would be evicted before its turn.
    OnlyThis,
}

/// A segment that has been asked for ahead of its use. It stays in the cache for as long as this lives.
pub struct Ahead {
    cache: Arc<SegmentCache>,
    key: Key,
    segment: Arc<Segment>,
    cost_bytes: usize,
    /// The segment is there only for this stream.
    is_own: bool,
}

impl Ahead {
    pub fn cost_bytes(&self) -> u64 {
        self.cost_bytes as u64
    }
}

impl Drop for Ahead {
    /// The kernel caches what a stream has read, and the memory is best used again at once.
    fn drop(&mut self) {
        let is_unshared =
            |cached: &Arc<Segment>| Arc::ptr_eq(cached, &self.segment) && Arc::strong_count(cached) == 2;
        if self.is_own {
            self.cache.forget_if(self.key, is_unshared);
        }
    }
}

/// A read whose requests are on their way.
pub struct Reading {
    info: ObjectInfo,
    parts: Vec<Part>,
    unasked: Range<usize>,
    hint: Hint,
}

enum Part {
    Segment { entry: Arc<Segment>, number: usize, within: Range<usize> },
    Blocks { fetch: Box<Fetch>, within: Range<usize> },
    Tier { read: CacheRead, number: usize, within: Range<usize> },
}

impl Reading {
    /// Appends the bytes to `out`.
    pub fn finish(mut self, store: &ObjectStore, out: &mut Vec<u8>) -> Result<(), ObjectError> {
        loop {
            self.parts.into_iter().try_for_each(|part| part.finish(&store.reader, &self.info, out))?;
            if self.unasked.is_empty() {
                return Ok(());
            }
            self = store.reader.start(&self.info, self.unasked, self.hint)?;
        }
    }
}

impl Part {
    fn finish(self, reader: &Reader, info: &ObjectInfo, out: &mut Vec<u8>) -> Result<(), ObjectError> {
        match self {
            Self::Blocks { fetch, within } => {
                out.extend_from_slice(&fetch.finish(&reader.locator)?[0][within])
            }
            Self::Tier { read, number, within } => match reader.tier_cache.finish(read) {
                Some(bytes) => out.extend(bytes),
                None => reader
                    .start_blocks(info, number, within)
                    .try_for_each(|part| part.finish(reader, info, out))?,
            },
            Self::Segment { entry, number, within } => match reader.finish_loading(info, number, &entry) {
                Some(fragments) => split(within, info.fragment_length(number))
                    .for_each(|(index, part)| out.extend_from_slice(&fragments[index][part])),
                // The segment has failed as a whole, but this part of it may be intact.
                None => reader
                    .start_blocks(info, number, within)
                    .try_for_each(|part| part.finish(reader, info, out))?,
            },
        }
        Ok(())
    }
}

impl Reader {
    pub fn new(locator: Arc<Locator>, cache_bytes: usize, tier_cache: TierCache) -> Self {
        Self { locator, cache: SegmentCache::new(cache_bytes).into(), tier_cache, patterns: Mutex::default() }
    }

    pub fn tier_cache(&self) -> &TierCache {
        &self.tier_cache
    }

    /// Reads a few of the segments that wait to be copied to the tier. Those that fail are left out.
    pub fn read_hot_segments(&self) -> Vec<(Key, Vec<u8>)> {
        let inventory = &self.locator.devices.inventory;
        let mut hot = self.tier_cache.take_waiting(HOT_SEGMENTS_AT_ONCE);
        // Reading an object that has been freed would look like a loss.
        hot.retain(|(info, _)| {
            !inventory.places(info.id).is_empty() || !self.locator.devices.is_all_listed()
        });
        let started: Vec<_> =
            hot.iter().map(|(info, number)| self.start_loading(info, *number, Lane::Bulk)).collect();
        let finish = |((info, number), (entry, is_new)): (&(ObjectInfo, usize), (Arc<Segment>, bool))| {
            let bytes = self.finish_loading(info, *number, &entry).map(|fragments| fragments.concat());
            if is_new {
                self.cache.forget((info.id, *number));
            }
            let mut bytes = bytes?;
            bytes.truncate(info.segment_length(*number));
            Some(((info.id, *number), bytes))
        };
        hot.iter().zip(started).filter_map(finish).collect()
    }

    pub fn cache(&self) -> &SegmentCache {
        &self.cache
    }

    pub fn forget(&self, info: &ObjectInfo) {
        (0..info.segments()).for_each(|segment| self.cache.forget((info.id, segment)));
        self.tier_cache.forget(info);
    }

    pub fn start_each<'a>(
        &'a self,
        mut ranges: impl Iterator<Item = (&'a ObjectInfo, Range<usize>)>,
        hint: Hint,
    ) -> impl Iterator<Item = Result<Reading, ObjectError>> {
        let mut ahead = VecDeque::<Result<Reading, _>>::new();
        std::iter::from_fn(move || {
            while ahead
                .iter()
                .map(|read| read.as_ref().map_or(1, |read| read.parts.len().max(1)))
                .sum::<usize>()
                < SEGMENTS_AT_ONCE
                && let Some((info, range)) = ranges.next()
            {
                ahead.push_back(self.start(info, range, hint));
            }
            ahead.pop_front()
        })
    }

    /// Sends the first requests for `range`, and does not wait.
    pub fn start(&self, info: &ObjectInfo, range: Range<usize>, hint: Hint) -> Result<Reading, ObjectError> {
        if range.end > info.length as usize {
            return Err(ObjectError::Unreadable { object: info.id, segment: info.segments() });
        }
        let segment_bytes = info.layout.segment_size.bytes();
        let reach = range.end.min((range.start / segment_bytes + SEGMENTS_AT_ONCE) * segment_bytes);
        let (range, unasked) = (range.start..reach, reach..range.end);
        let pattern = self.patterns.lock().note(info.id, &range);
        // Half the cache is for those that read ahead for themselves, and a stream's last segments take room too.
        let (window, has_room) = match pattern {
            Pattern::Stream { bytes, rivals } => {
                let share = self.cache.capacity_bytes() / 8 / (1 + rivals);
                (READAHEAD_BYTES.min(share).min(bytes), rivals == 0 || 4 * share >= segment_bytes)
            }
            Pattern::Scattered | Pattern::Clustered => (0, true),
        };
        let may_load = hint != Hint::OnlyThis && has_room && !self.is_in_pieces(info);
        let mut parts = Vec::new();
        for (number, within) in split(range.clone(), segment_bytes) {
            self.tier_cache.note_read(info, number, &within);
            let is_worth_loading =
                may_load && (pattern != Pattern::Scattered || within.len() >= segment_bytes / 2);
            let cached = self.cache.get((info.id, number));
            match cached
                .or_else(|| is_worth_loading.then(|| self.start_loading(info, number, Lane::Prompt).0))
            {
                Some(entry) => parts.push(Part::Segment { entry, number, within }),
                None => match self.tier_cache.start(info, number, within.clone()) {
                    Some(read) => parts.push(Part::Tier { read, number, within }),
                    None => parts.extend(self.start_blocks(info, number, within)),
                },
            }
        }
        if window > 0 && may_load && hint == Hint::None {
            let last = (range.end + window).div_ceil(segment_bytes).min(info.segments());
            let ahead = (range.end.div_ceil(segment_bytes)..last).take(SEGMENTS_AT_ONCE);
            ahead.for_each(|number| drop(self.start_loading(info, number, Lane::Bulk)));
        }
        Ok(Reading { info: *info, parts, unasked, hint })
    }

    /// An object with too few archives has no segment that can be decoded, though some fragments can be read.
    fn is_in_pieces(&self, info: &ObjectInfo) -> bool {
        let inventory = &self.locator.devices.inventory;
        inventory.is_unreadable(info.id) && self.locator.lack(info.layout, inventory.places(info.id))
    }

    /// Asks for a segment, unless it would cost more than `room_bytes`.
    pub fn ask_ahead(&self, info: &ObjectInfo, number: usize, room_bytes: u64) -> Option<Ahead> {
        let cost_bytes =
            (number < info.segments()).then(|| info.segment_length(number).max(MIN_SEGMENT_COST))?;
        (cost_bytes as u64 <= room_bytes && !self.is_in_pieces(info)).then(|| {
            let (segment, is_own) = self.start_loading(info, number, Lane::Bulk);
            Ahead { cache: self.cache.clone(), key: (info.id, number), segment, cost_bytes, is_own }
        })
    }

    /// Starts fetching a segment unless it is cached. Returns its entry, and whether that is new.
    fn start_loading(&self, info: &ObjectInfo, segment: usize, lane: Lane) -> (Arc<Segment>, bool) {
        let (entry, is_new) = self.cache.reserve((info.id, segment), info.segment_length(segment));
        if is_new
            && let Some(mut fetch) = entry.fetch.try_lock()
            && entry.fragments.get().is_none()
        {
            *fetch = Some(self.start_load(info, segment, lane));
        }
        (entry, is_new)
    }

    fn start_load(&self, info: &ObjectInfo, segment: usize, lane: Lane) -> Load {
        match self.tier_cache.start(info, segment, 0..info.segment_length(segment)) {
            Some(read) => Load::Tier(read),
            None => Load::Archives(self.fetch_segment(info, segment, lane).into()),
        }
    }

    fn fetch_segment(&self, info: &ObjectInfo, segment: usize, lane: Lane) -> Fetch {
        Fetch::of_segment(&self.locator, info, segment, (Sources::Trusted, lane))
    }

    fn finish_loading<'a>(
        &self,
        info: &ObjectInfo,
        segment: usize,
        entry: &'a Segment,
    ) -> Option<&'a Vec<Vec<u8>>> {
        let mut fetch = entry.fetch.lock();
        if entry.fragments.get().is_none() {
            let loaded = match fetch.take().unwrap_or_else(|| self.start_load(info, segment, Lane::Prompt)) {
                Load::Archives(fetch) => fetch.finish(&self.locator),
                Load::Tier(read) => match self.tier_cache.finish(read) {
                    Some(bytes) => {
                        Ok(bytes.chunks(info.fragment_length(segment)).map(<[u8]>::to_vec).collect())
                    }
                    None => self.fetch_segment(info, segment, Lane::Prompt).finish(&self.locator),
                },
            };
            match loaded {
                Ok(fragments) => drop(entry.fragments.set(fragments)),
                Err(_) => self.cache.forget((info.id, segment)),
            }
        }
        entry.fragments.get()
    }

    fn start_blocks(
        &self,
        info: &ObjectInfo,
        segment: usize,
        within: Range<usize>,
    ) -> impl Iterator<Item = Part> {
        let fragment_length = info.fragment_length(segment);
        split(within, fragment_length).map(move |(index, part)| {
            let start = part.start / BLOCK_BYTES * BLOCK_BYTES;
            let end = part.end.next_multiple_of(BLOCK_BYTES).min(fragment_length);
            let fetch = Fetch::start(
                &self.locator,
                info,
                segment,
                Indexes::default().with(index),
                start..end,
                (Sources::Trusted, Lane::Prompt),
            );
            Part::Blocks { fetch: fetch.into(), within: part.start - start..part.end - start }
        })
    }
}

/// Cuts `range` at multiples of `unit`. Yields each unit's number and the part within it.
pub fn split(range: Range<usize>, unit: usize) -> impl Iterator<Item = (usize, Range<usize>)> {
    let units = if range.is_empty() { 0..0 } else { range.start / unit..range.end.div_ceil(unit) };
    units.map(move |number| {
        let base = number * unit;
        (number, range.start.max(base) - base..range.end.min(base + unit) - base)
    })
}
