//! Reads all the archives of a damaged object, and makes every block that can be made.
//!
//! The object's checksum cannot verify a part of it. So each whole archive must have its own
//! hash, and wherever a stripe has more blocks than decoding needs, they must agree.

use std::ops::Range;

use super::auditor::read_all;
use super::loss::{Damage, usable_places};
use super::{HealError, Pace, keep_pace};
use crate::archive::{ArchiveHasher, BLOCK_BYTES, BlockSeed, Blocks, ObjectInfo};
use crate::codec::{Codec, Indexes};
use crate::device::DeviceError;
use crate::object::{
    Audit, Condition, ObjectError, ObjectStore, Place, Ranges, Retried, Retry, Sources, Survey,
    retry_bad_sectors,
};

/// One reading of an object, segment by segment.
pub(super) struct Remains<'a> {
    store: &'a ObjectStore,
    object: &'a ObjectInfo,
    places: Vec<Place>,
    /// In the order of `places`.
    archives: Vec<Archive>,
    has_disagreement: bool,
}

#[derive(Default)]
struct Archive {
    holes: Ranges,
    /// A request failed, so its holes may be the device's passing trouble.
    has_failed: bool,
    hasher: ArchiveHasher,
}

/// Finds and records which blocks each archive lacks.
pub(super) fn survey(store: &ObjectStore, object: &ObjectInfo, pace: &mut Pace) -> Result<Damage, HealError> {
    let mut remains = Remains::new(store, object);
    for segment in 0..object.segments() {
        remains.read(segment)?;
        keep_pace(pace, 0)?;
    }
    Ok(remains.finish().0)
}

/// The segments of an object, for copying. If it has broken stripes, its damage comes with them,
/// and they have zeros for what is lost.
pub fn read_verified(
    store: &ObjectStore,
    object: &ObjectInfo,
) -> Result<(Vec<Vec<u8>>, Option<Damage>), ObjectError> {
    let mut segments = Vec::new();
    let failure = match store.whole(object).verify(Sources::Trusted, |segment| segments.push(segment)) {
        Err(failure @ ObjectError::Unreadable { .. }) => failure,
        checked => return checked.map(|_| (segments, None)),
    };
    segments.clear();
    let mut remains = Remains::new(store, object);
    for segment in 0..object.segments() {
        let data = remains.read(segment)?.into_iter().take(object.layout.scheme.data());
        let mut bytes = data.map(|fragment| fragment.bytes).collect::<Vec<_>>().concat();
        bytes.truncate(object.segment_length(segment));
        segments.push(bytes);
    }
    let (damage, verdict) = remains.finish();
    // An object that is whole after all must match its checksum, at the next attempt.
    verdict.and(if damage.has_broken_stripes() { Ok((segments, Some(damage))) } else { Err(failure) })
}

impl<'a> Remains<'a> {
    pub fn new(store: &'a ObjectStore, object: &'a ObjectInfo) -> Self {
        store.look_for(object);
        let places = usable_places(store, object);
        let archives = places.iter().map(|_| Archive::default()).collect();
        Self { store, object, places, archives, has_disagreement: false }
    }

    /// The next segment's fragment of each index. A block that cannot be made is invalid, and zeros.
    pub fn read(&mut self, segment: usize) -> Result<Vec<Blocks>, ObjectError> {
        let (layout, length) = (self.object.layout, self.object.fragment_length(segment));
        let (position, first) = (layout.fragment_position(segment), segment * layout.blocks_in_fragment());
        let mut answers = read_all(self.store, &self.places, position, length)?;
        let mut fragments = self.decode(&answers, length);
        if !fragments.iter().all(Blocks::all_valid) && self.is_worth_another_try(&answers) {
            answers = read_all(self.store, &self.places, position, length)?;
            fragments = self.decode(&answers, length);
            // A sector that is still due for a retry was found only by this second reading.
            for (tag, _) in retry_bad_sectors(&self.store.devices, &self.places, Retry::Due)
                .iter()
                .filter(|(_, outcome)| *outcome != Retried::StillBad)
            {
                self.archives[*tag].has_failed = true;
            }
        }
        for ((place, archive), answer) in self.places.iter().zip(&mut self.archives).zip(answers) {
            let Ok(blocks) = answer else {
                archive.holes.insert(first..first + length.div_ceil(BLOCK_BYTES));
                archive.has_failed |= !matches!(answer, Err(DeviceError::NotFound));
                continue;
            };
            let bad = (first..).zip(&blocks.valid).filter(|(_, valid)| !**valid);
            archive.holes.extend(bad.map(|(block, _)| block..block + 1));
            let seed = BlockSeed::new(self.store.devices.pool, self.object.id, place.name.index);
            seed.frame(position, &blocks.bytes, |_, checksum| archive.hasher.add(checksum));
            self.has_disagreement |= blocks.differs_from(&fragments[usize::from(place.name.index)].bytes);
        }
        Ok(fragments)
    }

    /// Records what was found. The second part is an error if a device has given wrong bytes.
    pub fn finish(self) -> (Damage, Result<(), ObjectError>) {
        let (devices, id) = (&self.store.devices, self.object.id);
        let hashes = self.store.whole(self.object).stored_hashes().ok().flatten();
        let (mut survey, mut archives, mut is_right) =
            (Survey::default(), Vec::new(), !self.has_disagreement);
        let mut is_certain = true;
        for (place, Archive { holes, has_failed, hasher }) in self.places.into_iter().zip(self.archives) {
            let Place { device, name, .. } = place;
            if holes.is_empty() && hashes.as_ref().is_some_and(|hashes| !hashes.matches(name.index, &hasher))
            {
                log::warn!("device {device} has wrong bytes in {}", name.path());
                devices.inventory.set_condition(device, name, Condition::False);
                devices.reputations.note_audit(device, Audit::Lied);
                self.store.forget_cached(self.object);
                is_right = false;
                continue;
            }
            if has_failed {
                is_certain &= devices.online_slot_of(device).is_none();
            } else {
                if !holes.is_empty() && devices.inventory.mark_damaged(device, name) && name.is_durable() {
                    devices.reputations.note_audit(device, Audit::Damaged);
                }
                survey.insert(device, name, holes.clone());
            }
            archives.push((place, holes));
        }
        let has_flaws = archives.iter().any(|(place, holes)| !place.is_sound() || !holes.is_empty());
        let damage = Damage::new(self.object, archives);
        if damage.has_broken_stripes() {
            devices.inventory.mark_unreadable(id);
        } else {
            devices.inventory.mark_readable(id);
        }
        // An object that only lacks archives needs no survey, as the listings say as much.
        let is_telling = is_certain && has_flaws && damage.has_broken_stripes();
        devices.inventory.set_survey(id, is_telling.then_some(survey));
        (damage, if is_right { Ok(()) } else { Err(ObjectError::WrongChecksum(id)) })
    }

    /// Whether a second reading may give more blocks, so that none is given up for a passing error.
    fn is_worth_another_try(&self, answers: &[Result<Blocks, DeviceError>]) -> bool {
        let retried = retry_bad_sectors(&self.store.devices, &self.places, Retry::Due);
        retried.iter().any(|(_, outcome)| *outcome != Retried::StillBad)
            || answers.iter().any(|answer| matches!(answer, Err(DeviceError::Io(_))))
    }

    fn decode(&self, answers: &[Result<Blocks, DeviceError>], length: usize) -> Vec<Blocks> {
        let (codec, width) = (self.object.layout.codec(), self.object.layout.scheme.width());
        let mut fragments: Vec<_> = (0..width).map(|_| Blocks::invalid(length)).collect();
        for (place, answer) in self.places.iter().zip(answers) {
            answer.iter().for_each(|blocks| fragments[usize::from(place.name.index)].fill_gaps(blocks));
        }
        let present = |block: usize| (0..width).filter(|&index| fragments[index].valid[block]).collect();
        let stripes: Vec<Indexes> = (0..length.div_ceil(BLOCK_BYTES)).map(present).collect();
        let mut first = 0;
        for run in stripes.chunk_by(|a, b| a == b) {
            make_blocks(&codec, &mut fragments, run[0], first..first + run.len());
            first += run.len();
        }
        fragments
    }
}

/// Makes every fragment that can be made, from as few of `present` as possible. The rest of `present` are made
/// anew too, so that they can be compared.
fn make_blocks(codec: &Codec, fragments: &mut [Blocks], present: Indexes, blocks: Range<usize>) {
    let all = Indexes::below(fragments.len());
    let basis = codec.choose(Indexes::default(), present.iter(), all);
    let can_make = |index: &usize| codec.can_make(basis, Indexes::default().with(*index));
    let wanted: Indexes = all.minus(basis).iter().filter(can_make).collect();
    let Some(recipe) = codec.recipe(basis, wanted).filter(|_| !wanted.is_empty()) else { return };
    let (mut sources, mut targets) = (Vec::new(), Vec::new());
    for (index, Blocks { bytes, valid }) in fragments.iter_mut().enumerate() {
        let span = blocks.start * BLOCK_BYTES..bytes.len().min(blocks.end * BLOCK_BYTES);
        if wanted.contains(index) {
            valid[blocks.clone()].fill(true);
            targets.push(&mut bytes[span]);
        } else if recipe.sources.contains(&index) {
            sources.push(&bytes[span]);
        }
    }
    recipe.apply(&sources, &mut targets);
}
