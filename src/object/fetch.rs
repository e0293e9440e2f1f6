//! Fetches the same run of blocks from some data fragments of one segment.
//!
//! A healthy fetch reads only those fragments and decodes nothing. After an error or a delay it
//! reads others too, and decodes block by block: it fails only where fewer than k are intact.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::round::DEADLINE;
use super::{Audit, Bay, Condition, Link, ObjectError, ObjectStore, Place, Round};
use crate::archive::{
    ArchiveName, BLOCK_BYTES, BlockSeed, Blocks, FOOTER_BYTES, FRAMED_BLOCK_BYTES, Footer, ObjectInfo,
    framed_length,
};
use crate::device::DeviceError;
use crate::format::FormatError;
use crate::ids::DeviceId;

/// How long a read waits for a device before it also asks others.
const HEDGE_DELAY: Duration = Duration::from_millis(250);

/// What one archive gave: its blocks, unless it is in a format that this release cannot judge.
pub type ArchiveRead = Result<Blocks, FormatError>;

/// Which archives a read may use.
#[derive(Clone, Copy)]
pub enum Sources<'a> {
    /// All that are not known to be false.
    Trusted,
    /// For trying out who is lying. A failure says nothing of the object.
    AllBut(&'a [DeviceId]),
}

pub struct Fetch {
    info: ObjectInfo,
    segment: usize,
    /// Within each fragment; starts at a block's edge.
    bytes: Range<usize>,
    wanted: Range<usize>,
    /// Best first.
    untried: Vec<(Place, Arc<Bay>)>,
    asked: Vec<Place>,
    /// Requests that are not counted on any more, though their answers are still welcome.
    overdue: usize,
    round: Round<ArchiveRead>,
    /// By fragment index.
    received: Vec<Option<Blocks>>,
    refusal: Option<FormatError>,
    is_trial: bool,
}

impl Link {
    /// Reads and verifies `length` bytes of a fragment, from `position` in its archive.
    pub fn read_blocks(
        &self,
        name: ArchiveName,
        position: u64,
        length: usize,
    ) -> Result<ArchiveRead, DeviceError> {
        let path = name.path();
        let framed = match self.device.read(&path, position, framed_length(length)) {
            Err(DeviceError::Io(_)) if length > BLOCK_BYTES => {
                self.read_around_bad_sectors(&path, position, framed_length(length))?
            }
            read => read?,
        };
        let blocks =
            BlockSeed::new(self.label.pool, name.object, name.index).unframe(position, framed, length);
        if !blocks.all_valid() {
            let footer_position = self.device.size(&path)?.saturating_sub(FOOTER_BYTES as u64);
            let footer = Footer::decode(&self.device.read(&path, footer_position, FOOTER_BYTES)?);
            if let Err(refusal @ FormatError::UnknownVersion { .. }) = footer {
                return Ok(Err(refusal));
            }
        }
        Ok(Ok(blocks))
    }

    /// Reads block by block. One that fails is left as zeros, which fail their checksum.
    fn read_around_bad_sectors(
        &self,
        path: &str,
        position: u64,
        length: usize,
    ) -> Result<Vec<u8>, DeviceError> {
        let mut framed = vec![0; length];
        for (block, start) in
            framed.chunks_mut(FRAMED_BLOCK_BYTES).zip((position..).step_by(FRAMED_BLOCK_BYTES))
        {
            match self.device.read(path, start, block.len()) {
                Ok(bytes) => block[..bytes.len()].copy_from_slice(&bytes),
                Err(DeviceError::Io(_)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(framed)
    }
}

impl Fetch {
    /// Sends the first requests, and does not wait.
    pub fn start(
        store: &ObjectStore,
        info: &ObjectInfo,
        segment: usize,
        wanted: Range<usize>,
        bytes: Range<usize>,
        sources: Sources,
    ) -> Self {
        let width = info.layout.scheme.width();
        let places = store.devices.inventory.places(info.id).into_iter();
        let mut untried: Vec<_> = places
            .filter(|place| usize::from(place.name.index) < width)
            .filter(|place| match sources {
                Sources::Trusted => place.condition != Condition::False,
                Sources::AllBut(suspects) => !suspects.contains(&place.device),
            })
            .filter_map(|place| Some((place, store.devices.bay_of(place.device)?.clone())))
            .collect();
        untried.sort_by_cached_key(|(place, bay)| {
            (!bay.answers_promptly(), !place.is_sound(), place.name.index)
        });
        let mut fetch = Self {
            info: *info,
            segment,
            bytes,
            wanted: wanted.clone(),
            untried,
            asked: Vec::new(),
            overdue: 0,
            round: Round::new(&store.devices),
            received: (0..width).map(|_| None).collect(),
            refusal: None,
            is_trial: matches!(sources, Sources::AllBut(_)),
        };
        for index in wanted.clone() {
            let direct = |(place, bay): &(Place, Arc<Bay>)| {
                usize::from(place.name.index) == index && place.is_sound() && bay.answers_promptly()
            };
            if let Some(position) = fetch.untried.iter().position(direct) {
                fetch.ask(position);
            }
        }
        if fetch.asked.len() < wanted.len() {
            fetch.ask_enough_to_decode();
        }
        fetch
    }

    pub fn of_segment(store: &ObjectStore, info: &ObjectInfo, segment: usize, sources: Sources) -> Self {
        Self::start(
            store,
            info,
            segment,
            0..info.layout.scheme.data(),
            0..info.fragment_length(segment),
            sources,
        )
    }

    pub fn finish_segment(self, store: &ObjectStore, length: usize) -> Result<Vec<u8>, ObjectError> {
        let mut bytes = self.finish(store)?.concat();
        bytes.truncate(length);
        Ok(bytes)
    }

    /// Returns the bytes of each wanted fragment.
    pub fn finish(mut self, store: &ObjectStore) -> Result<Vec<Vec<u8>>, ObjectError> {
        let started = Instant::now();
        while self.shortfall() > 0 {
            if self.round.waiting().len() == 0 || started.elapsed() > DEADLINE {
                if self.round.waiting().len() == 0 && !self.is_trial {
                    store.devices.inventory.mark_unreadable(self.info.id);
                }
                self.round.waiting().for_each(|bay| bay.report(&DeviceError::TimedOut));
                let unreadable = ObjectError::Unreadable { object: self.info.id, segment: self.segment };
                return Err(self.refusal.map_or(unreadable, ObjectError::Format));
            }
            let went_well = match self.round.next(HEDGE_DELAY) {
                Some(((tag, answer), _)) => self.receive(store, self.asked[tag], answer),
                None => {
                    self.overdue = self.round.waiting().len();
                    false
                }
            };
            if !went_well || self.round.waiting().len() == 0 {
                self.ask_enough_to_decode();
            }
        }
        if self.overdue > 0 {
            self.round.waiting().for_each(|bay| bay.note_lag());
        }
        self.decode(store)?;
        Ok(self.received.drain(self.wanted).flatten().map(|blocks| blocks.bytes).collect())
    }

    fn ask(&mut self, position_in_untried: usize) {
        let (place, bay) = self.untried.remove(position_in_untried);
        let skipped = self.bytes.start / BLOCK_BYTES * FRAMED_BLOCK_BYTES;
        let position = self.info.layout.fragment_position(self.segment) + skipped as u64;
        let length = self.bytes.len();
        self.round.read(self.asked.len(), &bay, move |link| link.read_blocks(place.name, position, length));
        self.asked.push(place);
    }

    fn ask_enough_to_decode(&mut self) {
        let expected = self.round.waiting().len().saturating_sub(self.overdue);
        for _ in expected..self.shortfall() {
            let is_new = |place: &Place| self.asked.iter().all(|asked| asked.name.index != place.name.index);
            match self.untried.iter().position(|(place, _)| is_new(place)) {
                Some(position) => self.ask(position),
                None if self.untried.is_empty() => return,
                None => self.ask(0),
            }
        }
    }

    /// Returns whether the whole answer was good.
    fn receive(
        &mut self,
        store: &ObjectStore,
        place: Place,
        answer: Result<ArchiveRead, DeviceError>,
    ) -> bool {
        let has_bad_block = matches!(&answer, Ok(Ok(blocks)) if !blocks.all_valid());
        let (intact, damaged) = match answer {
            Ok(Ok(blocks)) => {
                let intact = blocks.all_valid();
                match &mut self.received[usize::from(place.name.index)] {
                    Some(earlier) => fill_gaps(earlier, &blocks),
                    none => *none = Some(blocks),
                }
                (intact, !intact)
            }
            Ok(Err(refusal)) => {
                self.refusal = Some(refusal);
                (false, false)
            }
            Err(error) => (false, matches!(error, DeviceError::NotFound | DeviceError::Io(_))),
        };
        if damaged && store.devices.inventory.mark_damaged(place.device, place.name) {
            log::warn!("device {} has lost or damaged {}", place.device, place.name.path());
            if has_bad_block {
                store.devices.reputations.note_audit(place.device, Audit::Damaged);
            }
        }
        intact
    }

    fn blocks(&self) -> Range<usize> {
        0..self.bytes.len().div_ceil(BLOCK_BYTES)
    }

    fn has(&self, index: usize, block: usize) -> bool {
        self.received[index].as_ref().is_some_and(|blocks| blocks.valid[block])
    }

    fn needs_decoding(&self, block: usize) -> bool {
        self.wanted.clone().any(|index| !self.has(index, block))
    }

    /// How many more fragments the worst block needs before it can be decoded.
    fn shortfall(&self) -> usize {
        let intact = |block| (0..self.received.len()).filter(|&index| self.has(index, block)).count();
        let fewest = self.blocks().filter(|&block| self.needs_decoding(block)).map(intact).min();
        fewest.map_or(0, |fewest| self.info.layout.scheme.data().saturating_sub(fewest))
    }

    fn decode(&mut self, store: &ObjectStore) -> Result<(), ObjectError> {
        let pattern =
            |block| (0..self.received.len()).map(|index| self.has(index, block)).collect::<Vec<_>>();
        let lacking: Vec<_> = self
            .blocks()
            .filter(|&block| self.needs_decoding(block))
            .map(|block| (block, pattern(block)))
            .collect();
        if lacking.is_empty() {
            return Ok(());
        }
        let codec = store.codec(&self.info.layout);
        let length = self.bytes.len();
        for run in lacking.chunk_by(|a, b| a.0 + 1 == b.0 && a.1 == b.1) {
            let (first, present) = &run[0];
            let span = first * BLOCK_BYTES..((first + run.len()) * BLOCK_BYTES).min(length);
            let mut fragments: Vec<_> = (self.received.iter_mut().zip(present))
                .map(|(blocks, &present)| {
                    let blocks =
                        blocks.get_or_insert_with(|| Blocks { bytes: vec![0; length], valid: Vec::new() });
                    (&mut blocks.bytes[span.clone()], present)
                })
                .collect();
            let unreadable = ObjectError::Unreadable { object: self.info.id, segment: self.segment };
            codec.decode(&mut fragments).map_err(|_| unreadable)?;
        }
        Ok(())
    }
}

/// Takes from a second archive of the same index the blocks that the first lacks.
fn fill_gaps(into: &mut Blocks, from: &Blocks) {
    let ours = into.bytes.chunks_mut(BLOCK_BYTES).zip(&mut into.valid);
    for ((bytes, valid), (other, &other_valid)) in ours.zip(from.bytes.chunks(BLOCK_BYTES).zip(&from.valid)) {
        if other_valid && !*valid {
            bytes.copy_from_slice(other);
            *valid = true;
        }
    }
}
