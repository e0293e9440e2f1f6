//! Verifies every block of every archive of an object, parity and footers included.
//!
//! An audit encodes the object again, and compares. A device is blamed for wrong bytes under valid
//! checksums only once some decoding has matched the object's own checksum, so never wrongly.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::remains::survey;
use super::{HealError, Pace, is_unreadable, keep_pace};
use crate::archive::{ArchiveHasher, ArchiveHashes, BlockSeed, Blocks, FOOTER_BYTES, Footer, ObjectInfo};
use crate::codec::Verdict;
use crate::device::{DeviceError, Medium};
use crate::format::FormatError;
use crate::ids::DeviceId;
use crate::object::{
    Audit, Condition, Encoder, ObjectError, ObjectStore, Place, Retry, Round, Sources, retry_bad_sectors,
};

/// Something on a device that was not as it should be.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Finding {
    pub device: DeviceId,
    /// A path on the device, or the name of a record.
    pub what: String,
    /// The device had wrong bytes under valid checksums.
    pub is_lie: bool,
}

/// The outcome of comparing some bytes with their hash.
#[derive(Clone, Copy, Default, PartialEq)]
enum HashCheck {
    Matches,
    Differs,
    /// Damage keeps some of the bytes from being read.
    #[default]
    Unknown,
}

impl HashCheck {
    fn of(matches: bool) -> Self {
        if matches { Self::Matches } else { Self::Differs }
    }
}

/// What one reading of all archives showed, by position in the list of places.
#[derive(Default)]
struct Comparison {
    damaged: BTreeSet<usize>,
    /// Archives that are gone or gave no answer, which says nothing of how the device keeps data.
    unheard: BTreeSet<usize>,
    differing: BTreeSet<usize>,
    /// The devices that Berlekamp-Welch names.
    suspects: BTreeSet<DeviceId>,
    /// Whether the decoded object matches its checksum.
    checksum: HashCheck,
}

fn audited_places(store: &ObjectStore, object: &ObjectInfo) -> Vec<Place> {
    let mut places = store.devices.online_places(object.id);
    places.retain(|place| {
        place.name.is_durable() && usize::from(place.name.index) < object.layout.scheme.width()
    });
    places
}

/// Like `audit_object`, but takes nodes' word for their archives while all is well, so that no
/// bytes cross the network. Stripe audits are what catches a node that lies.
pub fn scrub_object(
    store: &ObjectStore,
    object: &ObjectInfo,
    pace: &mut Pace,
) -> Result<Vec<Finding>, HealError> {
    let (devices, places) = (&store.devices, audited_places(store, object));
    retry_bad_sectors(devices, &devices.online_places(object.id), Retry::All);
    let slots: Vec<_> = places.iter().filter_map(|place| devices.online_slot_of(place.device)).collect();
    let is_plain_case = slots.len() == places.len()
        && slots.iter().any(|slot| slot.medium == Medium::Node)
        && places.iter().all(Place::is_sound)
        && !is_unreadable(store, object);
    if !is_plain_case {
        return audit_object(store, object, pace);
    }
    let mut round = Round::new(devices);
    for (tag, (place, slot)) in places.iter().zip(slots).enumerate() {
        let (path, footer) =
            (place.name.path(), Footer { pool: devices.pool, index: place.name.index, object: *object });
        round.read(tag, slot, move |connection| connection.device.verify(&path, &footer));
    }
    if !round.finish().iter().all(|(_, is_intact)| matches!(is_intact, Ok(true))) {
        return audit_object(store, object, pace);
    }
    places.iter().for_each(|place| devices.reputations.note_audit(place.device, Audit::Passed));
    keep_pace(pace, object.length as usize).map(|()| Vec::new())
}

/// Records each archive's condition and each device's audit, and returns what is wrong.
pub fn audit_object(
    store: &ObjectStore,
    object: &ObjectInfo,
    pace: &mut Pace,
) -> Result<Vec<Finding>, HealError> {
    let places = audited_places(store, object);
    let mut found = compare(store, object, &places, &[], pace)?;
    if found.checksum == HashCheck::Differs
        && let Some(liars) = find_liars(store, object, &places, &found.suspects, pace)?
    {
        found = compare(store, object, &places, &liars, pace)?;
    }
    check_footers(store, object, &places, &mut found)?;

    let inventory = &store.devices.inventory;
    let mut findings = Vec::new();
    for (position, place) in
        places.iter().enumerate().filter(|(position, _)| !found.unheard.contains(position))
    {
        let is_damaged = found.damaged.contains(&position);
        let (condition, audit) = match found.checksum {
            HashCheck::Matches if found.differing.contains(&position) => {
                (Condition::False, Some(Audit::Lied))
            }
            // Someone lies, and it could be anyone: errors are better than wrong bytes.
            HashCheck::Differs => (Condition::False, is_damaged.then_some(Audit::Damaged)),
            HashCheck::Unknown if place.condition == Condition::False => (Condition::False, None),
            _ if is_damaged => (Condition::Damaged, Some(Audit::Damaged)),
            _ => (Condition::Intact, Some(Audit::Passed)),
        };
        let is_news = inventory.set_condition(place.device, place.name, condition);
        // A read that met the damage first has counted it.
        let counted = audit.filter(|audit| is_news || *audit != Audit::Damaged);
        counted.inspect(|audit| store.devices.reputations.note_audit(place.device, *audit));
        if let Some(failed @ (Audit::Damaged | Audit::Lied)) = audit {
            log::warn!("device {} failed the audit of {}: {failed:?}", place.device, place.name.path());
            findings.push(Finding {
                device: place.device,
                what: place.name.path(),
                is_lie: failed == Audit::Lied,
            });
        }
    }
    if found.checksum != HashCheck::Matches || !found.differing.is_empty() {
        store.forget_cached(object);
    }
    if found.checksum == HashCheck::Matches {
        inventory.mark_readable(object.id);
        inventory.set_survey(object.id, None);
    } else {
        inventory.mark_unreadable(object.id);
    }
    // Only a survey checks the archives that were written with holes.
    if found.checksum == HashCheck::Unknown && inventory.surveys.of(object.id).is_some() {
        survey(store, object, pace)?;
    }
    Ok(findings)
}

/// Reads the same bytes of each archive.
pub(super) fn read_all(
    store: &ObjectStore,
    places: &[Place],
    position: u64,
    length: usize,
) -> Result<Vec<Result<Blocks, DeviceError>>, FormatError> {
    let mut round = Round::new(&store.devices);
    for (tag, &Place { device, name, .. }) in places.iter().enumerate() {
        if let Some(slot) = store.devices.slot_of(device) {
            round.read(tag, slot, move |connection| connection.read_blocks(name, position, length));
        }
    }
    let mut answers: Vec<_> = places.iter().map(|_| Err(DeviceError::Gone)).collect();
    for (tag, answer) in round.finish() {
        if let Err(DeviceError::NotFound) = answer {
            store.devices.inventory.mark_damaged(places[tag].device, places[tag].name);
        }
        answers[tag] = answer.map_or_else(|error| Ok(Err(error)), |read| read.map(Ok))?;
    }
    Ok(answers)
}

/// The whole, intact answers by fragment index, one for each.
pub(super) fn intact<'a>(
    places: &[Place],
    answers: &'a [Result<Blocks, DeviceError>],
) -> Vec<(u8, &'a [u8])> {
    let whole = places.iter().zip(answers).filter_map(|(place, answer)| {
        answer
            .as_ref()
            .ok()
            .filter(|blocks| blocks.all_valid())
            .map(|blocks| (place.name.index, &blocks.bytes[..]))
    });
    whole.collect::<std::collections::BTreeMap<_, _>>().into_iter().collect()
}

fn compare(
    store: &ObjectStore,
    object: &ObjectInfo,
    places: &[Place],
    left_out: &[DeviceId],
    pace: &mut Pace,
) -> Result<Comparison, HealError> {
    let data_fragments = object.layout.scheme.data();
    let mut encoder = Some(Encoder::new(store.devices.pool, object.id, object.layout));
    let mut found = Comparison::default();
    for segment in 0..object.segments() {
        let (position, length) = (object.layout.fragment_position(segment), object.fragment_length(segment));
        let answers = read_all(store, places, position, length).map_err(ObjectError::Format)?;
        for (place, answer) in answers.iter().enumerate() {
            match answer {
                Ok(blocks) if blocks.all_valid() => false,
                Ok(_) | Err(DeviceError::Io(_)) => found.damaged.insert(place),
                Err(_) => found.unheard.insert(place),
            };
        }
        let whole = intact(places, &answers);
        let data = match whole.get(..data_fragments) {
            Some(data) if left_out.is_empty() && usize::from(data[data_fragments - 1].0) < data_fragments => {
                Ok(data.iter().map(|(_, bytes)| *bytes).collect::<Vec<_>>().concat())
            }
            _ => store.whole(object).segment(segment, Sources::AllBut(left_out)),
        };
        encoder = encoder.filter(|_| data.is_ok());
        if let (Some(encoder), Ok(data)) = (&mut encoder, data) {
            let mut expected = vec![Vec::new(); object.layout.scheme.width()];
            encoder.encode(&data[..object.segment_length(segment)], |index, block, _| {
                expected[index].extend_from_slice(block)
            });
            let differs = |position: &usize| {
                answers[*position].as_ref().is_ok_and(|blocks| {
                    blocks.differs_from(&expected[usize::from(places[*position].name.index)])
                })
            };
            let differing: Vec<_> = (0..places.len()).filter(differs).collect();
            if !differing.is_empty()
                && let Verdict::Wrong(indexes) = object.layout.codec().locate_errors(&whole)
            {
                found.suspects.extend(
                    places
                        .iter()
                        .filter(|place| indexes.contains(&place.name.index))
                        .map(|place| place.device),
                );
            }
            found.differing.extend(differing);
        }
        keep_pace(pace, object.segment_length(segment))?;
    }
    found.checksum = encoder
        .map_or(HashCheck::Unknown, |encoder| HashCheck::of(encoder.hashes().checksum() == object.checksum));
    Ok(found)
}

/// Finds devices such that the object matches its checksum when it is decoded without them.
fn find_liars(
    store: &ObjectStore,
    object: &ObjectInfo,
    places: &[Place],
    suspects: &BTreeSet<DeviceId>,
    pace: &mut Pace,
) -> Result<Option<Vec<DeviceId>>, HealError> {
    let verdicts = check_hashes(store, object, places, pace)?;
    let devices_with = |wanted: HashCheck| -> Vec<DeviceId> {
        let found = places.iter().zip(&verdicts).filter(|(_, verdict)| **verdict == wanted);
        found.map(|(place, _)| place.device).collect()
    };
    let (liars, unproven) = (devices_with(HashCheck::Differs), devices_with(HashCheck::Unknown));
    // The good blocks of a damaged archive may be false, or may be needed.
    let further = unproven.chunks(1).chain([&unproven[..]]).map(|more| [&liars, more].concat());
    let guesses = [liars.clone(), suspects.iter().copied().collect()].into_iter().chain(further);
    for guess in guesses.filter(|guess| !guess.is_empty()) {
        if store.whole(object).verify(Sources::AllBut(&guess), drop).is_ok() {
            return Ok(Some(guess));
        }
        keep_pace(pace, 0)?;
    }
    Ok(None)
}

/// Compares each archive with its hash, from a list that matches the catalog's checksum.
fn check_hashes(
    store: &ObjectStore,
    object: &ObjectInfo,
    places: &[Place],
    pace: &mut Pace,
) -> Result<Vec<HashCheck>, HealError> {
    let Ok(hashes) = store.whole(object).archive_hashes() else {
        return Ok(vec![HashCheck::Unknown; places.len()]);
    };
    let mut hashers: Vec<_> = places.iter().map(|_| Some(ArchiveHasher::default())).collect();
    for segment in 0..object.segments() {
        let (position, length) = (object.layout.fragment_position(segment), object.fragment_length(segment));
        let answers = read_all(store, places, position, length).map_err(ObjectError::Format)?;
        for ((place, answer), state) in places.iter().zip(answers).zip(&mut hashers) {
            let seed = BlockSeed::new(store.devices.pool, object.id, place.name.index);
            *state = state.take().zip(answer.ok().filter(Blocks::all_valid)).map(|(mut hasher, blocks)| {
                seed.frame(position, &blocks.bytes, |_, checksum| hasher.add(checksum));
                hasher
            });
        }
        keep_pace(pace, 0)?;
    }
    Ok(places
        .iter()
        .zip(hashers)
        .map(|(place, hasher)| {
            hasher
                .map_or(HashCheck::Unknown, |hasher| HashCheck::of(hashes.matches(place.name.index, &hasher)))
        })
        .collect())
}

fn check_footers(
    store: &ObjectStore,
    object: &ObjectInfo,
    places: &[Place],
    found: &mut Comparison,
) -> Result<(), ObjectError> {
    let mut round = Round::new(&store.devices);
    let (position, hash_bytes) = (object.hashes_position(), ArchiveHashes::length_for(object.layout.scheme));
    for (tag, place) in places.iter().enumerate() {
        let (Some(slot), path) = (store.devices.online_slot_of(place.device), place.name.path()) else {
            continue;
        };
        // One byte more shows a file that is too long.
        round.read(tag, slot, move |connection| {
            let (mut end, skipped) =
                connection.read_archive(&path, position, hash_bytes + FOOTER_BYTES + 1)?;
            Ok(end.split_off(skipped))
        });
    }
    for (tag, answer) in round.finish() {
        let expected =
            Footer { pool: store.devices.pool, index: places[tag].name.index, object: *object }.encode();
        match answer {
            Ok(end) if ArchiveHashes::verified(object, &end).is_some() && end[hash_bytes..] == expected => {
                false
            }
            Ok(end) => match Footer::decode(end.get(hash_bytes..).unwrap_or_default()) {
                Err(unknown @ FormatError::UnknownVersion { .. }) => return Err(unknown.into()),
                _ => found.damaged.insert(tag),
            },
            Err(DeviceError::Io(_)) => found.damaged.insert(tag),
            Err(_) => found.unheard.insert(tag),
        };
    }
    Ok(())
}
