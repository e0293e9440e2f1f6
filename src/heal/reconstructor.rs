//! Runs sync jobs, which rebuild an archive, and revert jobs, which move one undecoded.
//!
//! What is rebuilt must have the object's own checksum, so a device's wrong bytes do not spread.
//! An old archive is removed only after another of its index has been read back intact.

use std::sync::Arc;

use super::draft::{Draft, quarantine};
use super::{HealError, Job, Pace, audit_object, keep_pace};
use crate::archive::{BlockSeed, ObjectInfo};
use crate::device::DeviceError;
use crate::ids::DeviceId;
use crate::object::{
    Audit, Bay, Choice, Condition, Encoder, ObjectError, ObjectStore, Place, Round, Sources,
};

/// Does as much of the job as it can, and returns the first failure.
pub fn repair(store: &ObjectStore, job: &Job, pace: &mut Pace) -> Result<(), HealError> {
    // A copy is checked by its blocks alone, which does not do for a device that may be lying,
    // nor for choosing between two archives that both look sound.
    let is_doubtful =
        job.reverts.iter().any(|(source, _)| store.devices.reputations.is_suspect(source.device))
            || job.surplus.iter().any(Place::is_sound);
    if is_doubtful {
        let before = store.devices.online_places(job.object.id);
        audit_object(store, &job.object, pace)?;
        if before != store.devices.online_places(job.object.id) {
            return Err(HealError::Outdated);
        }
    }
    let mut outcome = rebuild(store, job, pace);
    let has_false =
        || store.devices.online_places(job.object.id).iter().any(|place| place.condition == Condition::False);
    if matches!(outcome, Err(HealError::Source(ObjectError::WrongChecksum(_))))
        || matches!(outcome, Err(HealError::Source(_))) && has_false()
    {
        // That names the liar, or clears the innocent, for the next attempt.
        audit_object(store, &job.object, pace)?;
        return outcome;
    }
    for (source, target) in &job.reverts {
        outcome = outcome.and(revert(store, job, source, target, pace));
    }
    for place in &job.surplus {
        outcome = outcome.and(remove_surplus(store, job, place));
    }
    outcome
}

fn rebuild(store: &ObjectStore, job: &Job, pace: &mut Pace) -> Result<(), HealError> {
    if job.rebuilds.is_empty() {
        return Ok(());
    }
    let mut drafts: Vec<_> =
        job.rebuilds.iter().map(|(index, target)| Draft::new(store, job, *index, target)).collect();
    let mut outcome = Ok(());
    let mut encoder = Encoder::new(store, job.object.id, job.object.layout);
    for segment in store.segments(&job.object, Sources::Trusted) {
        let segment = segment?;
        let (position, mut fragments) = encoder.encode(&segment);
        // One device that fails does not hold up the others.
        drafts.retain_mut(|draft| {
            let framed = std::mem::take(&mut fragments[usize::from(draft.name.index)]);
            draft.write(position, framed).map_err(|error| outcome = Err(error)).is_ok()
        });
        if drafts.is_empty() {
            return outcome;
        }
        keep_pace(pace, segment.len())?;
    }
    if encoder.checksum() != job.object.checksum {
        return Err(ObjectError::WrongChecksum(job.object.id).into());
    }
    for draft in drafts {
        outcome = outcome.and(draft.commit());
    }
    outcome
}

fn revert(
    store: &ObjectStore,
    job: &Job,
    source: &Place,
    target: &Choice,
    pace: &mut Pace,
) -> Result<(), HealError> {
    let mut draft = Draft::new(store, job, source.name.index, target);
    let seed = BlockSeed::new(store.devices.pool, job.object.id, source.name.index);
    read_archive(store, &job.object, source, |position, fragment| {
        draft.write(position, seed.frame(position, fragment, |_| ()))?;
        keep_pace(pace, fragment.len())
    })?;
    draft.commit()?;
    remove_surplus(store, job, source)
}

fn remove_surplus(store: &ObjectStore, job: &Job, surplus: &Place) -> Result<(), HealError> {
    let mut places = store.devices.online_places(job.object.id);
    // One that was mended in its place is no longer the archive that the plan meant.
    if !places.contains(surplus) {
        return Ok(());
    }
    places.retain(|place| {
        let is_another_file = (place.device, place.name.path()) != (surplus.device, surplus.name.path());
        place.name.index == surplus.name.index && place.is_sound() && is_another_file
    });
    let Some(kept) = places.iter().min_by_key(|place| job.surplus.contains(place)) else { return Ok(()) };
    read_archive(store, &job.object, kept, |_, _| Ok(()))?;
    // Whoever gave it its name may not have lived to sync that.
    let directory = kept.name.directory();
    Round::write_one(&store.devices, online_bay(store, kept.device)?, move |link| {
        link.sync_partition(&directory)
    })
    .map_err(|error| HealError::Device(kept.device, error))?;
    quarantine(store, surplus);
    store.remove_archives(&[*surplus]);
    Ok(())
}

fn online_bay(store: &ObjectStore, device: DeviceId) -> Result<&Arc<Bay>, HealError> {
    store.devices.online_bay_of(device).ok_or(HealError::Device(device, DeviceError::Gone))
}

/// Shows each fragment of one archive, with its position, if it is intact.
fn read_archive(
    store: &ObjectStore,
    object: &ObjectInfo,
    place: &Place,
    mut each: impl FnMut(u64, &[u8]) -> Result<(), HealError>,
) -> Result<(), HealError> {
    let Place { device, name, .. } = *place;
    let bay = online_bay(store, device)?;
    for segment in 0..object.segments() {
        let (position, length) = (object.layout.fragment_position(segment), object.fragment_length(segment));
        let mut round = Round::new(&store.devices);
        round.read(0, bay, move |link| link.read_blocks(name, position, length));
        match round.finish_one() {
            Ok(Ok(blocks)) if blocks.all_valid() => each(position, &blocks.bytes)?,
            Ok(Err(refusal)) => return Err(ObjectError::Format(refusal).into()),
            bad @ (Ok(Ok(_)) | Err(DeviceError::NotFound | DeviceError::Io(_))) => {
                if store.devices.inventory.mark_damaged(device, name) && bad.is_ok() {
                    store.devices.reputations.note_audit(device, Audit::Damaged);
                }
                return Err(HealError::Damaged(device));
            }
            Err(error) => return Err(HealError::Device(device, error)),
        }
    }
    Ok(())
}
