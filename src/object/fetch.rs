//! Fetches the same run of blocks from some fragments of one segment.
//!
//! A healthy fetch reads only those fragments and decodes nothing. After an error or a delay it
//! reads others too, and decodes block by block: it fails only where the code cannot help.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::affinity::{self, Source};
use super::locator::Locator;
use super::{Audit, Condition, Connection, ObjectError, Place, Retried, Retry, Round, retry_bad_sectors};
use crate::allocator;
use crate::archive::{
    ArchiveName, BLOCK_BYTES, BlockSeed, Blocks, FOOTER_BYTES, FRAMED_BLOCK_BYTES, Footer, Mark, ObjectInfo,
    framed_length,
};
use crate::clock::{awake, since_boot};
use crate::codec::{Codec, Indexes};
use crate::device::{DeviceError, Lane};
use crate::format::FormatError;
use crate::ids::DeviceId;

/// How many times the usual delay a read for a stream may wait in a queue that moves.
const BULK_HEDGE_FACTOR: u32 = 4;

/// What one archive gave: its blocks, unless it is in a format that this release cannot judge.
pub type ArchiveRead = Result<Blocks, FormatError>;

/// Which archives a read may use.
#[derive(Clone, Copy)]
pub enum Sources<'a> {
    /// Every archive that is not known to have wrong bytes.
    Trusted,
    /// Trusted archives, chosen to move the fewest bytes, even if that means another region.
    Cheapest,
    /// Every archive but those on these devices, to find out who is lying. A failure says nothing of the object.
    AllBut(&'a [DeviceId]),
}

pub struct Fetch {
    info: ObjectInfo,
    segment: usize,
    /// The range to read within each fragment. It starts at a block's edge.
    bytes: Range<usize>,
    wanted: Indexes,
    /// The archives that have not been asked for, best first.
    untried: Vec<Source>,
    /// How long to wait for a device before others are asked too.
    hedge_delay: Duration,
    asked: Vec<Place>,
    /// The indexes that have been asked for, and are not overdue. A late answer is still welcome.
    expected: Indexes,
    has_hedged: bool,
    has_retried_sectors: bool,
    codec: Arc<Codec>,
    round: Round<ArchiveRead>,
    /// The blocks that have arrived, by fragment index.
    received: Vec<Option<Blocks>>,
    refusal: Option<FormatError>,
    filter: SourceFilter,
    /// The archives were guessed, so a listing may find others.
    is_guess: bool,
}

/// Which archives a fetch may use.
struct SourceFilter {
    left_out: Vec<DeviceId>,
    /// A trial uses archives that are known to be false too, and its failure says nothing of the object.
    is_trial: bool,
}

impl SourceFilter {
    fn sources_among(&self, locator: &Locator, info: &ObjectInfo, places: Vec<Place>) -> Vec<Source> {
        let usable = places.into_iter().filter(|place| {
            usize::from(place.name.index) < info.layout.scheme.width()
                && (self.is_trial || place.condition != Condition::False)
                && !self.left_out.contains(&place.device)
        });
        usable.filter_map(|place| Some((place, locator.devices.slot_of(place.device)?.clone()))).collect()
    }
}

impl Connection {
    /// Reads and verifies `length` bytes of a fragment, from `position` in its archive.
    pub fn read_blocks(
        &self,
        name: ArchiveName,
        position: u64,
        length: usize,
    ) -> Result<ArchiveRead, DeviceError> {
        let path = name.path();
        let framed = self.read_archive(&path, position, framed_length(length))?;
        self.meter.note_read(length);
        allocator::note_allocation(length);
        let blocks =
            BlockSeed::new(self.label.pool, name.object, name.index).unframe(position, framed, length);
        if !blocks.all_valid() {
            let footer_position = self.device.size(&path)?.saturating_sub(FOOTER_BYTES as u64);
            let (end, skipped) = self.read_archive(&path, footer_position, FOOTER_BYTES)?;
            let footer = Footer::decode(end.get(skipped..).unwrap_or_default());
            if let Err(refusal @ FormatError::UnknownVersion { .. }) = footer {
                return Ok(Err(refusal));
            }
        }
        Ok(Ok(blocks))
    }
}

impl Fetch {
    /// Sends the first requests, and does not wait.
    pub fn start(
        locator: &Locator,
        info: &ObjectInfo,
        segment: usize,
        wanted: Indexes,
        bytes: Range<usize>,
        (sources, lane): (Sources, Lane),
    ) -> Self {
        let (places, is_guess) = locator.places_to_read(info);
        let (left_out, is_trial) = match sources {
            Sources::AllBut(suspects) => (suspects.to_vec(), true),
            Sources::Trusted | Sources::Cheapest => (Vec::new(), false),
        };
        let filter = SourceFilter { left_out, is_trial };
        let mut untried = filter.sources_among(locator, info, places);
        let hedge_delay = affinity::rank(locator, &mut untried, info.layout, wanted, sources);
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
            has_retried_sectors: false,
            codec: info.layout.codec(),
            round: Round::in_lane(&locator.devices, lane),
            received: (0..info.layout.scheme.width()).map(|_| None).collect(),
            refusal: None,
            filter,
            is_guess,
        };
        let indexes = fetch.untried.iter().map(|(place, _)| usize::from(place.name.index));
        if indexes.clone().take(wanted.len()).collect::<Indexes>() == wanted {
            fetch.ask(wanted);
        } else if fetch.codec.can_make(indexes.collect(), wanted) {
            fetch.ask_enough();
        }
        fetch
    }

    pub fn of_segment(locator: &Locator, info: &ObjectInfo, segment: usize, how: (Sources, Lane)) -> Self {
        let data = Indexes::below(info.layout.scheme.data());
        Self::start(locator, info, segment, data, 0..info.fragment_length(segment), how)
    }

    pub fn first_asked(&self) -> Option<Place> {
        self.asked.first().copied()
    }

    /// Returns the bytes of each wanted fragment.
    pub fn finish(mut self, locator: &Locator) -> Result<Vec<Vec<u8>>, ObjectError> {
        let started = awake();
        self.go_around_laggards(locator);
        while !self.shortfalls().is_empty() {
            if self.round.waiting().len() == 0 {
                self.stop_guessing(locator);
            }
            if self.round.waiting().len() == 0 {
                self.retry_bad_sectors(locator);
            }
            if self.round.waiting().len() == 0
                || self.round.is_past(locator.devices.deadlines().longest(), started)
            {
                if self.round.waiting().len() == 0 && !self.filter.is_trial {
                    locator.devices.inventory.mark_unreadable(self.info.id);
                }
                self.round.waiting().for_each(|slot| slot.report(&DeviceError::TimedOut));
                let unreadable = ObjectError::Unreadable { object: self.info.id, segment: self.segment };
                return Err(self.refusal.map_or(unreadable, ObjectError::Format));
            }
            let went_well = match self.round.next(self.hedge_delay) {
                Some(((tag, answer), _)) => self.receive(locator, self.asked[tag], answer),
                None if self.is_only_queued(started) => continue,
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
            self.round.waiting().for_each(|slot| slot.note_lag());
        }
        self.decode();
        Ok(self.wanted.iter().filter_map(|index| Some(self.received[index].take()?.bytes)).collect())
    }

    /// Whether the requests are only queued behind other streams, on devices that are getting on. Asking others
    /// would then only add to the work.
    fn is_only_queued(&self, started: Duration) -> bool {
        self.round.lane() == Lane::Bulk
            && awake() - started < BULK_HEDGE_FACTOR * self.hedge_delay
            && self.round.waiting().all(|slot| slot.stalled_for() < self.hedge_delay)
    }

    /// Lists the object's partition, and asks for the archives that the guess has missed. It first tries the names
    /// that the archives of a prefix have.
    fn stop_guessing(&mut self, locator: &Locator) {
        if self.is_guess && self.asked.iter().all(|place| place.name.is_durable()) && !self.asked.is_empty() {
            let unmarked =
                self.asked.iter().map(|place| Place { name: place.name.with_mark(Mark::None), ..*place });
            self.untried = self.filter.sources_among(locator, &self.info, unmarked.collect());
            self.ask_enough();
        }
        if self.round.waiting().len() > 0 {
            return;
        }
        if std::mem::take(&mut self.is_guess) {
            locator.look_for(&self.info);
            let mut places = locator.devices.inventory.places(self.info.id);
            places.retain(|place| {
                !self.asked.iter().any(|asked| (asked.device, asked.name) == (place.device, place.name))
            });
            self.untried = self.filter.sources_among(locator, &self.info, places);
            self.ask_enough();
        }
    }

    /// The last resort. Asks again for each archive of which a bad sector can be read now.
    fn retry_bad_sectors(&mut self, locator: &Locator) {
        if std::mem::replace(&mut self.has_retried_sectors, true) || self.asked.is_empty() {
            return;
        }
        for (tag, retried) in retry_bad_sectors(&locator.devices, &self.asked, Retry::Due) {
            let place = self.asked[tag];
            let slot = locator.devices.slot_of(place.device).filter(|_| retried == Retried::Recovered);
            self.untried.extend(slot.map(|slot| (place, slot.clone())));
        }
        self.ask_enough();
    }

    /// Stops expecting devices that another read has found late. Otherwise each fetch from a hung device
    /// would wait out its own delay.
    fn go_around_laggards(&mut self, locator: &Locator) {
        if self.round.is_answered() || self.round.waiting().all(|slot| slot.answers_promptly()) {
            return;
        }
        for place in &self.asked {
            if locator.devices.slot_of(place.device).is_none_or(|slot| !slot.answers_promptly()) {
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
            let Some((place, slot)) = best.map(|best| self.untried.remove(best)) else { continue };
            let timed = slot.clone();
            self.round.read(self.asked.len(), &slot, move |connection| {
                let started = since_boot();
                connection
                    .read_blocks(place.name, position, length)
                    .inspect(|_| timed.note_read(since_boot() - started))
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
    fn receive(&mut self, locator: &Locator, place: Place, answer: Result<ArchiveRead, DeviceError>) -> bool {
        self.expected = self.expected.without(place.name.index.into());
        let has_bad_block = matches!(&answer, Ok(Ok(blocks)) if !blocks.all_valid());
        let (intact, damaged) = match answer {
            Ok(Ok(blocks)) => {
                let intact = blocks.all_valid();
                if !intact || place.condition != Condition::Intact {
                    let first =
                        self.segment * self.info.layout.blocks_in_fragment() + self.bytes.start / BLOCK_BYTES;
                    locator.devices.inventory.check_survey(&place, first, &blocks.valid);
                }
                match &mut self.received[usize::from(place.name.index)] {
                    Some(earlier) => earlier.fill_gaps(&blocks),
                    none => *none = Some(blocks),
                }
                (intact, !intact)
            }
            Ok(Err(refusal)) => {
                self.refusal = Some(refusal);
                (false, false)
            }
            Err(DeviceError::NotFound) => (false, locator.devices.writers.note_absent(locator, place)),
            Err(error) => (false, matches!(error, DeviceError::Io(_))),
        };
        if has_bad_block && self.is_guess && !locator.devices.inventory.has(place.device, &place.name.path())
        {
            locator.devices.inventory.await_damaged(place.device, place.name);
        }
        // An archive with no durable mark may have been written with holes, which are not its device's fault.
        if damaged
            && locator.devices.inventory.mark_damaged(place.device, place.name)
            && place.name.is_durable()
        {
            log::warn!("device {} has lost or damaged {}", place.device, place.name.path());
            if has_bad_block {
                locator.devices.reputations.note_audit(place.device, Audit::Damaged);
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
