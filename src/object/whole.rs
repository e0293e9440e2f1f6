//! Reads an object from end to end, past the cache, for repair, audit and recovery.

use std::collections::VecDeque;

use super::fetch::{Fetch, Sources};
use super::{Encoder, ObjectError, ObjectStore};
use crate::archive::ObjectInfo;

const SEGMENTS_AHEAD: usize = 4;

impl ObjectStore {
    /// Each segment in turn, with the next few on their way.
    pub fn segments<'a>(
        &'a self,
        info: &'a ObjectInfo,
        sources: Sources<'a>,
    ) -> impl Iterator<Item = Result<Vec<u8>, ObjectError>> + 'a {
        let mut ahead = VecDeque::new();
        let mut unasked = 0..info.segments();
        (0..info.segments()).map_while(move |segment| {
            let wanted = SEGMENTS_AHEAD - ahead.len();
            ahead.extend(
                unasked.by_ref().take(wanted).map(|next| Fetch::of_segment(self, info, next, sources)),
            );
            Some(ahead.pop_front()?.finish_segment(self, info.segment_length(segment)))
        })
    }

    pub fn read_segment(
        &self,
        info: &ObjectInfo,
        segment: usize,
        sources: Sources,
    ) -> Result<Vec<u8>, ObjectError> {
        Fetch::of_segment(self, info, segment, sources).finish_segment(self, info.segment_length(segment))
    }

    /// Shows each segment, and then fails unless they had the object's own checksum, which wrong
    /// bytes under valid block checksums do not.
    pub fn check_whole(
        &self,
        info: &ObjectInfo,
        sources: Sources,
        mut each: impl FnMut(Vec<u8>),
    ) -> Result<(), ObjectError> {
        let mut encoder = Encoder::new(self, info.id, info.layout);
        for segment in self.segments(info, sources) {
            each(segment.inspect(|segment| drop(encoder.encode(segment)))?);
        }
        if encoder.checksum() == info.checksum { Ok(()) } else { Err(ObjectError::WrongChecksum(info.id)) }
    }

    /// For when a device turns out to have given wrong bytes.
    pub fn forget_cached(&self, info: &ObjectInfo) {
        (0..info.segments()).for_each(|segment| self.cache.forget((info.id, segment)));
    }
}
