//! Reads an object from end to end, past the cache, for repair, audit and recovery.

use std::ops::Range;

use super::fetch::{Fetch, Sources};
use super::fragments::Fragments;
use super::locator::Locator;
use super::{Connection, Encoder, ObjectError, Place, Round, split};
use crate::archive::{ArchiveHashes, ObjectInfo};
use crate::codec::Indexes;
use crate::device::{DeviceError, Lane};

#[derive(Clone, Copy)]
pub struct WholeObject<'a> {
    locator: &'a Locator,
    info: &'a ObjectInfo,
}

impl<'a> WholeObject<'a> {
    pub(super) fn new(locator: &'a Locator, info: &'a ObjectInfo) -> Self {
        Self { locator, info }
    }

    pub fn segments(self, sources: Sources<'a>) -> impl Iterator<Item = Result<Vec<u8>, ObjectError>> + 'a {
        let data =
            Fragments::new(self.locator, *self.info, Indexes::below(self.info.layout.scheme.data()), sources);
        data.enumerate().map(move |(segment, data)| Ok(self.join(segment, data?)))
    }

    pub fn segment(self, segment: usize, sources: Sources) -> Result<Vec<u8>, ObjectError> {
        let data = Fetch::of_segment(self.locator, self.info, segment, (sources, Lane::Prompt))
            .finish(self.locator)?;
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
        self.stored_hashes().ok().flatten().map_or_else(|| self.verify(Sources::Trusted, drop), Ok)
    }

    /// The list of hashes in the first archive whose list matches the object's checksum. It is `None` only if
    /// each online archive is known to lack it.
    pub fn stored_hashes(self) -> Result<Option<ArchiveHashes>, ObjectError> {
        let mut have_all_answered = true;
        for place in self.locator.devices.online_places(self.info.id) {
            let mut round = Round::new(&self.locator.devices);
            self.ask_for_hashes(&mut round, &place);
            match round.finish_one() {
                Ok(Some(hashes)) => return Ok(Some(hashes)),
                Ok(None) | Err(DeviceError::Io(_) | DeviceError::NotFound) => {}
                Err(_) => have_all_answered = false,
            }
        }
        have_all_answered.then_some(None).ok_or(ObjectError::Unreadable { object: self.info.id, segment: 0 })
    }

    /// The answer is `None` unless the archive's list matches the object's checksum.
    pub(super) fn ask_for_hashes(self, round: &mut Round<Option<ArchiveHashes>>, place: &Place) {
        let (info, path) = (*self.info, place.name.path());
        let read = move |connection: &Connection| {
            let length = ArchiveHashes::length_for(info.layout.scheme);
            let (bytes, skipped) = connection.read_archive(&path, info.hashes_position(), length)?;
            Ok(bytes.get(skipped..).and_then(|bytes| ArchiveHashes::verified(&info, bytes)))
        };
        self.locator.devices.online_slot_of(place.device).inspect(|slot| round.read(0, slot, read));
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
