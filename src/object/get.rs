//! Ranged reads of an object.
//!
//! A stream is read in whole segments, which are cached and read ahead. A lone small read fetches
//! only its own blocks.

use std::ops::Range;
use std::sync::Arc;

use super::cache::Segment;
use super::fetch::{Fetch, Sources};
use super::{ObjectError, ObjectStore};
use crate::archive::{BLOCK_BYTES, ObjectInfo};
use crate::codec::Indexes;

/// Nearby reads in a row that make a stream.
const STREAM_STREAK: usize = 2;
const READAHEAD_BYTES: usize = 8 << 20;
/// Keeps small segments from flooding the device queues.
const MOST_SEGMENTS_AHEAD: usize = 16;

impl ObjectStore {
    /// Appends `range` of the object to `out`.
    pub fn read(&self, info: &ObjectInfo, range: Range<usize>, out: &mut Vec<u8>) -> Result<(), ObjectError> {
        if range.end > info.length as usize {
            return Err(ObjectError::Unreadable { object: info.id, segment: info.segments() });
        }
        let segment_bytes = info.layout.segment_size.bytes();
        let streak = self.cache.note_read(info.id, &range);
        let is_stream = streak >= STREAM_STREAK;
        if is_stream {
            let window = READAHEAD_BYTES
                .min(self.cache.capacity_bytes() / 8)
                .min((streak - STREAM_STREAK) * range.len());
            let last = (range.end + window).div_ceil(segment_bytes).min(info.segments());
            (range.start / segment_bytes..last)
                .take(MOST_SEGMENTS_AHEAD)
                .for_each(|segment| drop(self.start_loading(info, segment)));
        }
        for (segment, within) in split(range, segment_bytes) {
            let entry = match self.cache.get((info.id, segment)) {
                None if within.len() >= segment_bytes / 2 => Some(self.start_loading(info, segment)),
                cached => cached,
            };
            match entry.as_ref().and_then(|entry| self.finish_loading(info, segment, entry)) {
                Some(fragments) => split(within, info.fragment_length(segment))
                    .for_each(|(index, part)| out.extend_from_slice(&fragments[index][part])),
                // Also when the segment has failed as a whole: this part of it may be intact.
                None => self.read_blocks(info, segment, within, out)?,
            }
        }
        Ok(())
    }

    fn start_loading(&self, info: &ObjectInfo, segment: usize) -> Arc<Segment> {
        let (entry, is_new) = self.cache.reserve((info.id, segment), info.segment_length(segment));
        if is_new
            && let Some(mut fetch) = entry.fetch.try_lock()
            && entry.fragments.get().is_none()
        {
            *fetch = Some(Fetch::of_segment(self, info, segment, Sources::Trusted));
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
                .unwrap_or_else(|| Fetch::of_segment(self, info, segment, Sources::Trusted))
                .finish(self)
            {
                Ok(fragments) => drop(entry.fragments.set(fragments)),
                Err(_) => self.cache.forget((info.id, segment)),
            }
        }
        entry.fragments.get()
    }

    fn read_blocks(
        &self,
        info: &ObjectInfo,
        segment: usize,
        within: Range<usize>,
        out: &mut Vec<u8>,
    ) -> Result<(), ObjectError> {
        let fragment_length = info.fragment_length(segment);
        let fetches: Vec<_> = split(within, fragment_length)
            .map(|(index, part)| {
                let start = part.start / BLOCK_BYTES * BLOCK_BYTES;
                let end = part.end.next_multiple_of(BLOCK_BYTES).min(fragment_length);
                (
                    Fetch::start(
                        self,
                        info,
                        segment,
                        Indexes::default().with(index),
                        start..end,
                        Sources::Trusted,
                    ),
                    part.start - start..part.end - start,
                )
            })
            .collect();
        for (fetch, part) in fetches {
            out.extend_from_slice(&fetch.finish(self)?[0][part]);
        }
        Ok(())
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
