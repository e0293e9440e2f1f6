//! Fetches the same run of blocks from some fragments of one segment.
//!
//! A healthy fetch reads only those fragments and decodes nothing. After an error or a delay it
//! reads others too, and decodes block by block: it fails only where the code cannot help.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::affinity::{self, Source};
use super::round::DEADLINE;
use super::{Audit, Condition, Link, ObjectError, ObjectStore, Place, Round};
use crate::archive::{
    ArchiveName, BLOCK_BYTES, BlockSeed, Blocks, FOOTER_BYTES, FRAMED_BLOCK_BYTES, Footer, ObjectInfo,
    framed_length,
};
use crate::codec::{Codec, Indexes};
use crate::device::DeviceError;
use crate::format::FormatError;
use crate::ids::DeviceId;

/// A read this large is part of a stream. Smaller ones are faster through the kernel's cache.
const STREAMED_BYTES: usize = 32 << 10;

/// What one archive gave: its blocks, unless it is in a format that this release cannot judge.
pub type ArchiveRead = Result<Blocks, FormatError>;

/// Which archives a read may use.
#[derive(Clone, Copy)]
pub enum Sources<'a> {
    /// All that are not known to be false.
    Trusted,
    /// The same, but chosen to move the least, even if that means another region.
    Cheapest,
    /// For trying out who is lying. A failure says nothing of the object.
    AllBut(&'a [DeviceId]),
}

pub struct Fetch {
    info: ObjectInfo,
    segment: usize,
    /// Within each fragment; starts at a block's edge.
    bytes: Range<usize>,
    wanted: Indexes,
    /// Best first.
    untried: Vec<Source>,
    /// How long to wait for a device before others are asked too.
    hedge_delay: Duration,
    asked: Vec<Place>,
    /// What has been asked for, and is not overdue. A late answer is still welcome.
    expected: Indexes,
    has_hedged: bool,
    codec: Arc<Codec>,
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
        let read = match length >= STREAMED_BYTES {
            true => self.device.read_uncached(&path, position, framed_length(length)),
            false => self.device.read(&path, position, framed_length(length)).map(|bytes| (bytes, 0)),
        };
        let framed = match read {
            Err(DeviceError::Io(_)) if length > BLOCK_BYTES => {
                (self.read_around_bad_sectors(&path, position, framed_length(length))?, 0)
            }
            read => read?,
        };
        self.meter.note_read(length);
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
                Err(error @ DeviceError::Io(_)) => self.meter.note_error(&error),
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
        wanted: Indexes,
        bytes: Range<usize>,
        sources: Sources,
    ) -> Self {
        store.look_for(info);
        let width = info.layout.scheme.width();
        let places = store.devices.inventory.places(info.id).into_iter();
        let mut untried: Vec<_> = places
            .filter(|place| usize::from(place.name.index) < width)
            .filter(|place| match sources {
                Sources::Trusted | Sources::Cheapest => place.condition != Condition::False,
                Sources::AllBut(suspects) => !suspects.contains(&place.device),
            })
            .filter_map(|place| Some((place, store.devices.bay_of(place.device)?.clone())))
            .collect();
        let hedge_delay =
            affinity::rank(store, &mut untried, info.layout, wanted, matches!(sources, Sources::Cheapest));
        let mut fetch = Self {
            info: *info,
            segment,
            bytes,
            wanted,
            untried,
            hedge_delay,
            asked: Vec::new(),
            expected: Indexes::default(),
            has_hedged: false,
            codec: info.layout.codec(),
            round: Round::new(&store.devices),
            received: (0..width).map(|_| None).collect(),
            refusal: None,
            is_trial: matches!(sources, Sources::AllBut(_)),
        };
        let best = fetch.untried.iter().take(wanted.len()).map(|(place, _)| usize::from(place.name.index));
        if best.collect::<Indexes>() == wanted {
            fetch.ask(wanted);
        } else {
            fetch.ask_enough();
        }
        fetch
    }

    pub fn of_segment(store: &ObjectStore, info: &ObjectInfo, segment: usize, sources: Sources) -> Self {
        let data = Indexes::below(info.layout.scheme.data());
        Self::start(store, info, segment, data, 0..info.fragment_length(segment), sources)
    }

    /// Returns the bytes of each wanted fragment.
    pub fn finish(mut self, store: &ObjectStore) -> Result<Vec<Vec<u8>>, ObjectError> {
        let started = Instant::now();
        self.go_around_laggards(store);
        while !self.shortfalls().is_empty() {
            if self.round.waiting().len() == 0 || started.elapsed() > DEADLINE {
                if self.round.waiting().len() == 0 && !self.is_trial {
                    store.devices.inventory.mark_unreadable(self.info.id);
                }
                self.round.waiting().for_each(|bay| bay.report(&DeviceError::TimedOut));
                let unreadable = ObjectError::Unreadable { object: self.info.id, segment: self.segment };
                return Err(self.refusal.map_or(unreadable, ObjectError::Format));
            }
            let went_well = match self.round.next(self.hedge_delay) {
                Some(((tag, answer), _)) => self.receive(store, self.asked[tag], answer),
                None => {
                    (self.expected, self.has_hedged) = (Indexes::default(), true);
                    false
                }
            };
            if !went_well || self.round.waiting().len() == 0 {
                self.ask_enough();
            }
        }
        if self.has_hedged {
            self.round.waiting().for_each(|bay| bay.note_lag());
        }
        self.decode();
        Ok(self.wanted.iter().filter_map(|index| Some(self.received[index].take()?.bytes)).collect())
    }

    /// Else each of the fetches that are on their way to a hung device would wait its own delay.
    fn go_around_laggards(&mut self, store: &ObjectStore) {
        if self.round.is_answered() || self.round.waiting().all(|bay| bay.answers_promptly()) {
            return;
        }
        for place in &self.asked {
            if store.devices.bay_of(place.device).is_none_or(|bay| !bay.answers_promptly()) {
                self.expected = self.expected.without(place.name.index.into());
            }
        }
        self.ask_enough();
    }

    /// Asks the best untried archive of each index.
    fn ask(&mut self, indexes: Indexes) {
        let skipped = self.bytes.start / BLOCK_BYTES * FRAMED_BLOCK_BYTES;
        let position = self.info.layout.fragment_position(self.segment) + skipped as u64;
        let length = self.bytes.len();
        for index in indexes.iter() {
            let best = self.untried.iter().position(|(place, _)| usize::from(place.name.index) == index);
            let Some((place, bay)) = best.map(|best| self.untried.remove(best)) else { continue };
            let timed = bay.clone();
            self.round.read(self.asked.len(), &bay, move |link| {
                let started = Instant::now();
                link.read_blocks(place.name, position, length).inspect(|_| timed.note_read(started.elapsed()))
            });
            self.asked.push(place);
            self.expected = self.expected.with(index);
        }
    }

    fn ask_enough(&mut self) {
        for intact in self.shortfalls() {
            let untried = self.untried.iter().map(|(place, _)| usize::from(place.name.index));
            self.ask(self.codec.choose(intact.union(self.expected), untried, self.wanted));
        }
    }

    /// Returns whether the whole answer was good.
    fn receive(
        &mut self,
        store: &ObjectStore,
        place: Place,
        answer: Result<ArchiveRead, DeviceError>,
    ) -> bool {
        self.expected = self.expected.without(place.name.index.into());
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
            Err(DeviceError::NotFound) if store.devices.connector().is_shared() => {
                store.note_absent(place);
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

    /// The blocks in which something that is wanted is lacking, each with the indexes that have it.
    fn gaps(&self) -> Vec<(usize, Indexes)> {
        let is_whole = |index: usize| self.received[index].as_ref().is_some_and(Blocks::all_valid);
        if self.wanted.iter().all(is_whole) {
            return Vec::new();
        }
        let intact = |block: usize| -> Indexes {
            let has =
                |index: &usize| self.received[*index].as_ref().is_some_and(|blocks| blocks.valid[block]);
            (0..self.received.len()).filter(has).collect()
        };
        let blocks = (0..self.bytes.len().div_ceil(BLOCK_BYTES)).map(|block| (block, intact(block)));
        blocks.filter(|(_, intact)| !self.wanted.minus(*intact).is_empty()).collect()
    }

    /// The sets of intact indexes that are not enough to decode their block.
    fn shortfalls(&self) -> BTreeSet<Indexes> {
        let mut sets = BTreeSet::new();
        sets.extend(self.gaps().into_iter().map(|(_, intact)| intact));
        sets.retain(|intact| !self.codec.can_make(*intact, self.wanted));
        sets
    }

    fn decode(&mut self) {
        let length = self.bytes.len();
        for run in self.gaps().chunk_by(|a, b| a.0 + 1 == b.0 && a.1 == b.1) {
            let (first, intact) = run[0];
            let span = first * BLOCK_BYTES..((first + run.len()) * BLOCK_BYTES).min(length);
            let lacking = self.wanted.minus(intact);
            let recipe = self.codec.recipe(intact, lacking).expect("no block has a shortfall");
            let (mut sources, mut targets) = (Vec::new(), Vec::new());
            for (index, blocks) in self.received.iter_mut().enumerate() {
                if lacking.contains(index) {
                    let blocks =
                        blocks.get_or_insert_with(|| Blocks { bytes: vec![0; length], valid: Vec::new() });
                    targets.push(&mut blocks.bytes[span.clone()]);
                } else if let Some(blocks) = blocks.as_ref().filter(|_| recipe.sources.contains(&index)) {
                    sources.push(&blocks.bytes[span.clone()]);
                }
            }
            recipe.apply(&sources, &mut targets);
        }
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
