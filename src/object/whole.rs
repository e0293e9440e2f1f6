//! Reads an object from end to end, past the cache, for repair, audit and recovery.

use std::collections::VecDeque;
use std::ops::Range;

use super::fetch::{Fetch, Sources};
use super::locator::Locator;
use super::{Connection, Encoder, ObjectError, Round, split};
use crate::archive::{ArchiveHashes, ObjectInfo};
use crate::codec::Indexes;

const SEGMENTS_AHEAD: usize = 4;

#[derive(Clone, Copy)]
pub struct WholeObject<'a> {
    locator: &'a Locator,
    info: &'a ObjectInfo,
}

impl<'a> WholeObject<'a> {
    pub(super) fn new(locator: &'a Locator, info: &'a ObjectInfo) -> Self {
        Self { locator, info }
    }

    /// The wanted fragments of each segment in turn, with the next few on their way. Only the archives
    /// that the code needs for them are read.
    pub fn fragments(
        self,
        wanted: Indexes,
        sources: Sources<'a>,
    ) -> impl Iterator<Item = Result<Vec<Vec<u8>>, ObjectError>> + 'a {
        let Self { locator, info } = self;
        let mut ahead = VecDeque::new();
        let mut unasked = 0..info.segments();
        std::iter::from_fn(move || {
            let start = |segment| {
                Fetch::start(locator, info, segment, wanted, 0..info.fragment_length(segment), sources)
            };
            let room = SEGMENTS_AHEAD - ahead.len();
            ahead.extend(unasked.by_ref().take(room).map(start));
            Some(ahead.pop_front()?.finish(locator))
        })
    }

    pub fn segments(self, sources: Sources<'a>) -> impl Iterator<Item = Result<Vec<u8>, ObjectError>> + 'a {
        let data = self.fragments(Indexes::below(self.info.layout.scheme.data()), sources);
        data.enumerate().map(move |(segment, data)| Ok(self.join(segment, data?)))
    }

    pub fn segment(self, segment: usize, sources: Sources) -> Result<Vec<u8>, ObjectError> {
        let data = Fetch::of_segment(self.locator, self.info, segment, sources).finish(self.locator)?;
        Ok(self.join(segment, data))
    }

    fn join(self, segment: usize, data: Vec<Vec<u8>>) -> Vec<u8> {
        let mut bytes = data.concat();
        bytes.truncate(self.info.segment_length(segment));
        bytes
    }

    /// Passes each segment to `each`, and then fails unless together they match the object's checksum.
    /// That catches wrong bytes under valid block checksums.
    pub fn verify(
        self,
        sources: Sources<'a>,
        mut each: impl FnMut(Vec<u8>),
    ) -> Result<ArchiveHashes, ObjectError> {
        let info = self.info;
        let mut encoder = Encoder::new(self.locator.devices.pool, info.id, info.layout);
        for segment in self.segments(sources) {
            each(segment.inspect(|segment| encoder.encode(segment, |_, _, _| ()))?);
        }
        let hashes = encoder.hashes();
        if hashes.checksum() == info.checksum { Ok(hashes) } else { Err(ObjectError::WrongChecksum(info.id)) }
    }

    /// The hashes of the object's archives: the stored list, or else one computed from the data.
    pub fn archive_hashes(self) -> Result<ArchiveHashes, ObjectError> {
        self.stored_hashes().map_or_else(|| self.verify(Sources::Trusted, drop), Ok)
    }

    /// The list of hashes in the first archive whose list matches the object's checksum.
    pub fn stored_hashes(self) -> Option<ArchiveHashes> {
        let (devices, info) = (&self.locator.devices, self.info);
        let (position, length) = (info.hashes_position(), ArchiveHashes::length_for(info.layout.scheme));
        devices.online_places(info.id).into_iter().find_map(|place| {
            let mut round = Round::new(devices);
            let read =
                move |connection: &Connection| connection.read_archive(&place.name.path(), position, length);
            round.read(0, devices.online_slot_of(place.device)?, read);
            let (bytes, skipped) = round.finish_one().ok()?;
            ArchiveHashes::verified(info, bytes.get(skipped..)?)
        })
    }

    /// Reads `range` with each holder of an archive left out in turn, until `accept` takes the bytes.
    pub(super) fn read_without_each_holder<T>(
        self,
        range: Range<usize>,
        mut accept: impl FnMut(Vec<u8>) -> Option<T>,
    ) -> Option<T> {
        self.locator.devices.inventory.places(self.info.id).into_iter().find_map(|holder| {
            let mut bytes = Vec::new();
            for (segment, part) in split(range.clone(), self.info.layout.segment_size.bytes()) {
                bytes.extend(self.segment(segment, Sources::AllBut(&[holder.device])).ok()?.get(part)?);
            }
            accept(bytes)
        })
    }
}
