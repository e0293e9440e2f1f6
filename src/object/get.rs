//! Ranged reads of an object.
//!
//! A stream is read in whole segments, which are cached and read ahead. A lone small read fetches
//! only its own blocks.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::cache::{Segment, SegmentCache};
use super::fetch::{Fetch, Sources};
use super::locator::Locator;
use super::pattern::{Pattern, Patterns};
use super::{ObjectError, ObjectStore};
use crate::archive::{BLOCK_BYTES, ObjectInfo};
use crate::codec::Indexes;
use crate::locks::Mutex;

const READAHEAD_BYTES: usize = 8 << 20;
/// The most segments in flight for a read, and again for its readahead, so that small segments do not flood
/// the device queues.
const SEGMENTS_AT_ONCE: usize = 16;

pub struct Reader {
    locator: Arc<Locator>,
    cache: SegmentCache,
    patterns: Mutex<Patterns>,
}

/// A read whose requests are on their way.
pub struct Reading {
    info: ObjectInfo,
    parts: Vec<Part>,
    unasked: Range<usize>,
}

enum Part {
    Segment { entry: Arc<Segment>, number: usize, within: Range<usize> },
    Blocks { fetch: Box<Fetch>, within: Range<usize> },
}

impl Reading {
    /// Appends the bytes to `out`.
    pub fn finish(mut self, store: &ObjectStore, out: &mut Vec<u8>) -> Result<(), ObjectError> {
        loop {
            self.parts.into_iter().try_for_each(|part| part.finish(&store.reader, &self.info, out))?;
            if self.unasked.is_empty() {
                return Ok(());
            }
            self = store.reader.start(&self.info, self.unasked)?;
        }
    }
}

impl Part {
    fn finish(self, reader: &Reader, info: &ObjectInfo, out: &mut Vec<u8>) -> Result<(), ObjectError> {
        match self {
            Self::Blocks { fetch, within } => {
                out.extend_from_slice(&fetch.finish(&reader.locator)?[0][within])
            }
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
    pub fn new(locator: Arc<Locator>, cache_bytes: usize) -> Self {
        Self { locator, cache: SegmentCache::new(cache_bytes), patterns: Mutex::default() }
    }

    pub fn forget(&self, info: &ObjectInfo) {
        (0..info.segments()).for_each(|segment| self.cache.forget((info.id, segment)));
    }

    pub fn start_each<'a>(
        &'a self,
        mut ranges: impl Iterator<Item = (&'a ObjectInfo, Range<usize>)>,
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
                ahead.push_back(self.start(info, range));
            }
            ahead.pop_front()
        })
    }

    /// Sends the first requests for `range`, and does not wait.
    pub fn start(&self, info: &ObjectInfo, range: Range<usize>) -> Result<Reading, ObjectError> {
        if range.end > info.length as usize {
            return Err(ObjectError::Unreadable { object: info.id, segment: info.segments() });
        }
        let segment_bytes = info.layout.segment_size.bytes();
        let reach = range.end.min((range.start / segment_bytes + SEGMENTS_AT_ONCE) * segment_bytes);
        let (range, unasked) = (range.start..reach, reach..range.end);
        let pattern = self.patterns.lock().note(info.id, &range);
        // An object with too few archives has no segment that can be decoded, though some fragments can be
        // read.
        let is_in_pieces = self.locator.devices.inventory.is_unreadable(info.id)
            && self.locator.lack(info.layout, self.locator.devices.inventory.places(info.id));
        let mut parts = Vec::new();
        for (number, within) in split(range.clone(), segment_bytes) {
            let is_worth_loading =
                !is_in_pieces && (pattern != Pattern::Scattered || within.len() >= segment_bytes / 2);
            let cached = self.cache.get((info.id, number));
            match cached.or_else(|| is_worth_loading.then(|| self.start_loading(info, number))) {
                Some(entry) => parts.push(Part::Segment { entry, number, within }),
                None => parts.extend(self.start_blocks(info, number, within)),
            }
        }
        if let Pattern::Stream { bytes } = pattern
            && !is_in_pieces
        {
            let window = READAHEAD_BYTES.min(self.cache.capacity_bytes() / 8).min(bytes);
            let last = (range.end + window).div_ceil(segment_bytes).min(info.segments());
            let ahead = (range.end.div_ceil(segment_bytes)..last).take(SEGMENTS_AT_ONCE);
            ahead.for_each(|number| drop(self.start_loading(info, number)));
        }
        Ok(Reading { info: *info, parts, unasked })
    }

    fn start_loading(&self, info: &ObjectInfo, segment: usize) -> Arc<Segment> {
        let (entry, is_new) = self.cache.reserve((info.id, segment), info.segment_length(segment));
        if is_new
            && let Some(mut fetch) = entry.fetch.try_lock()
            && entry.fragments.get().is_none()
        {
            *fetch = Some(Fetch::of_segment(&self.locator, info, segment, Sources::Trusted));
        }
        entry
    }

    fn finish_loading<'a>(
        &self,
        info: &ObjectInfo,
        segment: usize,
        entry: &'a Segment,
    ) -> Option<&'a Vec<Vec<u8>>> {
        let mut fetch = entry.fetch.lock();
        if entry.fragments.get().is_none() {
            match fetch
                .take()
                .unwrap_or_else(|| Fetch::of_segment(&self.locator, info, segment, Sources::Trusted))
                .finish(&self.locator)
            {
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
                Sources::Trusted,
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
