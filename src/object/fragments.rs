//! Reads some fragments of each of an object's segments in turn, with the next few on their way.

use std::collections::VecDeque;
use std::ops::Range;

use super::fetch::{Fetch, Sources};
use super::locator::Locator;
use super::whole::WholeObject;
use super::{ObjectError, Round};
use crate::archive::{ArchiveHashes, ObjectInfo};
use crate::codec::Indexes;
use crate::device::Lane;
use crate::ids::ObjectId;

const USUAL_AHEAD_BYTES: usize = 8 << 20;
/// A segment counts as at least this much, so that small ones do not flood the devices' queues.
pub(super) const MIN_SEGMENT_COST: usize = 128 << 10;

/// Only the archives that the code needs for the wanted fragments are read.
pub struct Fragments<'a> {
    locator: &'a Locator,
    info: ObjectInfo,
    wanted: Indexes,
    sources: Sources<'a>,
    ahead: VecDeque<Fetch>,
    unasked: Range<usize>,
    /// The request for the list of hashes, if that is wanted. It is sent after the last segment's, while a
    /// disk's head is there.
    hashes: Option<Round<Option<ArchiveHashes>>>,
}

impl<'a> Fragments<'a> {
    pub(super) fn new(locator: &'a Locator, info: ObjectInfo, wanted: Indexes, sources: Sources<'a>) -> Self {
        Self {
            locator,
            info,
            wanted,
            sources,
            ahead: VecDeque::new(),
            unasked: 0..info.segments(),
            hashes: None,
        }
    }

    /// For a caller that will want the `archive_hashes`. Nothing is asked for yet.
    pub fn with_hashes(
        locator: &'a Locator,
        info: ObjectInfo,
        wanted: Indexes,
        sources: Sources<'a>,
    ) -> Self {
        Self {
            hashes: Some(Round::in_lane(&locator.devices, Lane::Bulk)),
            ..Self::new(locator, info, wanted, sources)
        }
    }

    pub fn is_of(&self, object: ObjectId, wanted: Indexes) -> bool {
        (self.info.id, self.wanted) == (object, wanted)
    }

    /// Requests up to `bytes` of the object ahead. Returns how many of `bytes` lie beyond the object's end.
    pub fn ask_ahead(&mut self, bytes: usize) -> usize {
        let (info, cost) = (&self.info, self.info.layout.segment_size.bytes().max(MIN_SEGMENT_COST));
        while self.ahead.len() * cost < bytes
            && let Some(segment) = self.unasked.next()
        {
            let whole = 0..info.fragment_length(segment);
            self.ahead.push_back(Fetch::start(
                self.locator,
                info,
                segment,
                self.wanted,
                whole,
                (self.sources, Lane::Bulk),
            ));
            if let Some(round) = self.hashes.as_mut().filter(|_| self.unasked.is_empty()) {
                let source = self.ahead.back().and_then(Fetch::first_asked);
                source.inspect(|place| WholeObject::new(self.locator, info).ask_for_hashes(round, place));
            }
        }
        bytes.saturating_sub(self.ahead.len() * cost)
    }

    /// See [`WholeObject::archive_hashes`].
    pub fn archive_hashes(self) -> Result<ArchiveHashes, ObjectError> {
        let answered = self.hashes.and_then(|round| round.finish_soon().pop()?.1.ok()?);
        answered.map_or_else(|| WholeObject::new(self.locator, &self.info).archive_hashes(), Ok)
    }
}

impl Iterator for Fragments<'_> {
    type Item = Result<Vec<Vec<u8>>, ObjectError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.ask_ahead(USUAL_AHEAD_BYTES.max(2 * self.info.layout.segment_size.bytes()));
        Some(self.ahead.pop_front()?.finish(self.locator))
    }
}
