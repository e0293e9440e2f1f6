//! Reads an object from end to end, past the cache, for repair, audit and recovery.

use std::collections::VecDeque;

use super::fetch::{Fetch, Sources};
use super::{Condition, Connection, Encoder, ObjectError, ObjectStore, Place, Round};
use crate::archive::{ArchiveHashes, ObjectInfo};
use crate::codec::Indexes;

const SEGMENTS_AHEAD: usize = 4;

fn join(info: &ObjectInfo, segment: usize, data: Vec<Vec<u8>>) -> Vec<u8> {
    let mut bytes = data.concat();
    bytes.truncate(info.segment_length(segment));
    bytes
}

impl ObjectStore {
    /// The object's archives on devices that a read would try, if only as a last resort.
    pub fn reachable_places(&self, info: &ObjectInfo) -> Vec<Place> {
        let mut places = self.devices.inventory.places(info.id);
        places.retain(|place| {
            usize::from(place.name.index) < info.layout.scheme.width()
                && self.devices.slot_of(place.device).is_some_and(|slot| slot.is_readable())
        });
        places
    }

    /// Whether too few archives are left to decode any segment. Reads no device.
    pub fn lacks_archives(&self, info: &ObjectInfo) -> bool {
        let usable =
            self.reachable_places(info).into_iter().filter(|place| place.condition != Condition::False);
        !info.layout.codec().can_decode(usable.map(|place| usize::from(place.name.index)).collect())
    }

    /// The wanted fragments of each segment in turn, with the next few on their way. It reads only
    /// the archives that the code needs for them.
    pub fn fragments<'a>(
        &'a self,
        info: &'a ObjectInfo,
        wanted: Indexes,
        sources: Sources<'a>,
    ) -> impl Iterator<Item = Result<Vec<Vec<u8>>, ObjectError>> + 'a {
        let mut ahead = VecDeque::new();
        let mut unasked = 0..info.segments();
        std::iter::from_fn(move || {
            let start = |segment| {
                Fetch::start(self, info, segment, wanted, 0..info.fragment_length(segment), sources)
            };
            let room = SEGMENTS_AHEAD - ahead.len();
            ahead.extend(unasked.by_ref().take(room).map(start));
            Some(ahead.pop_front()?.finish(self))
        })
    }

    pub fn segments<'a>(
        &'a self,
        info: &'a ObjectInfo,
        sources: Sources<'a>,
    ) -> impl Iterator<Item = Result<Vec<u8>, ObjectError>> + 'a {
        let data = self.fragments(info, Indexes::below(info.layout.scheme.data()), sources);
        data.enumerate().map(|(segment, data)| Ok(join(info, segment, data?)))
    }

    pub fn read_segment(
        &self,
        info: &ObjectInfo,
        segment: usize,
        sources: Sources,
    ) -> Result<Vec<u8>, ObjectError> {
        Ok(join(info, segment, Fetch::of_segment(self, info, segment, sources).finish(self)?))
    }

    /// Shows each segment, and then fails unless they had the object's own checksum, which wrong
    /// bytes under valid block checksums do not.
    pub fn check_whole(
        &self,
        info: &ObjectInfo,
        sources: Sources,
        mut each: impl FnMut(Vec<u8>),
    ) -> Result<ArchiveHashes, ObjectError> {
        let mut encoder = Encoder::new(self, info.id, info.layout);
        for segment in self.segments(info, sources) {
            each(segment.inspect(|segment| encoder.encode(segment, |_, _, _| ()))?);
        }
        let hashes = encoder.hashes();
        if hashes.checksum() == info.checksum { Ok(hashes) } else { Err(ObjectError::WrongChecksum(info.id)) }
    }

    /// From the first archive that has them right, or else from the data.
    pub fn archive_hashes(&self, info: &ObjectInfo) -> Result<ArchiveHashes, ObjectError> {
        self.stored_hashes(info).map_or_else(|| self.check_whole(info, Sources::Trusted, drop), Ok)
    }

    /// From the first archive that has them right.
    pub fn stored_hashes(&self, info: &ObjectInfo) -> Option<ArchiveHashes> {
        let (position, length) = (info.hashes_position(), ArchiveHashes::length_for(info.layout.scheme));
        self.devices.online_places(info.id).into_iter().find_map(|place| {
            let mut round = Round::new(&self.devices);
            let read =
                move |connection: &Connection| connection.read_archive(&place.name.path(), position, length);
            round.read(0, self.devices.online_slot_of(place.device)?, read);
            let (bytes, skipped) = round.finish_one().ok()?;
            ArchiveHashes::verified(info, bytes.get(skipped..)?)
        })
    }

    /// For bytes that have failed a check of the caller's own, so that one device may be lying.
    /// Reads them with each holder left out in turn, until `accept` takes them.
    pub fn read_around_a_liar<T>(
        &self,
        info: &ObjectInfo,
        range: std::ops::Range<usize>,
        mut accept: impl FnMut(Vec<u8>) -> Option<T>,
    ) -> Option<T> {
        self.note_wrong_bytes(info);
        self.devices.inventory.places(info.id).into_iter().find_map(|holder| {
            let mut bytes = Vec::new();
            for (segment, part) in super::split(range.clone(), info.layout.segment_size.bytes()) {
                bytes.extend(
                    self.read_segment(info, segment, Sources::AllBut(&[holder.device])).ok()?.get(part)?,
                );
            }
            accept(bytes)
        })
    }

    /// For when it is not known yet which device gave them.
    pub fn note_wrong_bytes(&self, info: &ObjectInfo) {
        log::warn!("a device gave wrong bytes for object {}; `ecfs scrub` will name it", info.id);
        self.forget_cached(info);
    }

    /// For when a device turns out to have given wrong bytes.
    pub fn forget_cached(&self, info: &ObjectInfo) {
        (0..info.segments()).for_each(|segment| self.cache.forget((info.id, segment)));
    }
}
