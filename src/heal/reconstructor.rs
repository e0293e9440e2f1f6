//! Carries out a repair plan: a sync rebuilds an archive, and a revert moves one undecoded.
//!
//! What is rebuilt or moved must have a hash that matches the catalog's checksum, so a device's wrong
//! bytes do not spread. An old archive is removed only after another of its index has been read
//! back with that hash. An object that turns out to have broken stripes is surveyed, and salvaged
//! by its next repair.

use std::sync::Arc;

use super::remains::survey;
use super::salvage::Salvage;
use super::staged::{StagedArchive, quarantine};
use super::{Damage, HealError, Pace, Rebuilder, RepairPlan, audit_object, keep_pace};
use crate::archive::{ArchiveHasher, ArchiveHashes, BlockSeed};
use crate::device::DeviceError;
use crate::ids::DeviceId;
use crate::object::{
    Audit, Choice, Condition, ObjectError, ObjectStore, Place, Round, Slot, remove_archives,
};

struct Repair<'a> {
    store: &'a ObjectStore,
    plan: &'a RepairPlan,
    hashes: ArchiveHashes,
}

/// Does as much of the plan as it can, and returns the first failure.
pub fn repair(store: &ObjectStore, plan: &RepairPlan, pace: &mut Pace) -> Result<(), HealError> {
    if let Some(damage) = Damage::surveyed(store, &plan.object) {
        return Salvage { store, plan, damage }.run(pace);
    }
    let hashes = store.whole(&plan.object).archive_hashes().map_err(HealError::Source);
    let outcome = hashes.and_then(|hashes| Repair { store, plan, hashes }.run(pace));
    diagnose(store, plan, outcome, pace)
}

/// Finds out what has kept a plan from being carried out, for the next attempt, and returns `outcome`.
pub fn diagnose(
    store: &ObjectStore,
    plan: &RepairPlan,
    outcome: Result<(), HealError>,
    pace: &mut Pace,
) -> Result<(), HealError> {
    let has_false = || {
        store.devices.online_places(plan.object.id).iter().any(|place| place.condition == Condition::False)
    };
    if matches!(outcome, Err(HealError::Source(ObjectError::WrongChecksum(_))))
        || matches!(outcome, Err(HealError::Source(_))) && has_false()
    {
        // An audit names the liar, or clears the innocent, for the next attempt.
        audit_object(store, &plan.object, pace)?;
    }
    let may_have_holes = || plan.reverts.iter().any(|(source, _)| !source.name.is_durable());
    if matches!(outcome, Err(HealError::Source(ObjectError::Unreadable { .. })))
        || matches!(outcome, Err(HealError::Damaged(_))) && may_have_holes()
    {
        survey(store, &plan.object, pace)?;
    }
    outcome
}

impl Repair<'_> {
    fn run(&self, pace: &mut Pace) -> Result<(), HealError> {
        let mut outcome = self.rebuild(pace);
        for (source, target) in &self.plan.reverts {
            outcome = outcome.and(self.revert(source, target, pace));
        }
        for place in &self.plan.surplus {
            outcome = outcome.and(self.remove_surplus(place));
        }
        outcome
    }

    fn rebuild(&self, pace: &mut Pace) -> Result<(), HealError> {
        let Self { store, plan, .. } = *self;
        if plan.rebuilds.is_empty() {
            return Ok(());
        }
        let mut rebuilder = Rebuilder::new(store);
        let written = rebuilder.write(plan, None, pace);
        written.and(rebuilder.commit().into_values().next().map_or(Ok(()), Err))
    }

    fn revert(&self, source: &Place, target: &Choice, pace: &mut Pace) -> Result<(), HealError> {
        let mut staged = StagedArchive::new(self.store, self.plan, source.name.index, target);
        self.read_archive(source, |segment, fragment| {
            staged.write(segment, fragment)?;
            keep_pace(pace, fragment.len())
        })?;
        let committed = staged.commit(Some(&self.hashes));
        if let Err(HealError::Source(ObjectError::WrongChecksum(_))) = committed {
            // The source is marked here, since an audit passes over an archive that lacks its durable mark.
            self.store.devices.inventory.set_condition(source.device, source.name, Condition::False);
        }
        committed.and_then(|()| self.remove_surplus(source))
    }

    fn remove_surplus(&self, surplus: &Place) -> Result<(), HealError> {
        let Self { store, plan, .. } = *self;
        let mut places = store.devices.online_places(plan.object.id);
        // An archive that was mended in its place is no longer the one that the plan meant.
        if !places.contains(surplus) {
            return Ok(());
        }
        places.retain(|place| {
            let is_another_file = (place.device, place.name.path()) != (surplus.device, surplus.name.path());
            place.name.index == surplus.name.index && place.is_sound() && is_another_file
        });
        let Some(kept) = places.iter().min_by_key(|place| plan.surplus.contains(place)) else {
            return Ok(());
        };
        let (seed, mut hasher) =
            (BlockSeed::new(store.devices.pool, plan.object.id, kept.name.index), ArchiveHasher::default());
        self.read_archive(kept, |segment, fragment| {
            seed.frame(plan.object.layout.fragment_position(segment), fragment, |_, checksum| {
                hasher.add(checksum)
            });
            Ok(())
        })?;
        if !self.hashes.matches(kept.name.index, &hasher) {
            return Err(ObjectError::WrongChecksum(plan.object.id).into());
        }
        // Whoever named the kept archive may have died before syncing its directory.
        let directory = kept.name.directory();
        Round::write_one(&store.devices, self.online_slot(kept.device)?, move |connection| {
            connection.sync_partition(&directory)
        })
        .map_err(|error| HealError::Device(kept.device, error))?;
        debug_assert!(
            (kept.device, kept.name.path()) != (surplus.device, surplus.name.path()),
            "the verified copy is the one to be removed"
        );
        quarantine(store, surplus);
        remove_archives(&store.devices, &[*surplus]);
        Ok(())
    }

    fn online_slot(&self, device: DeviceId) -> Result<&Arc<Slot>, HealError> {
        self.store.devices.online_slot_of(device).ok_or(HealError::Device(device, DeviceError::Gone))
    }

    /// Passes each fragment of one archive to `each`, with its segment's number. Fails at the first bad block.
    fn read_archive(
        &self,
        place: &Place,
        mut each: impl FnMut(usize, &[u8]) -> Result<(), HealError>,
    ) -> Result<(), HealError> {
        let (Place { device, name, .. }, devices, object) = (*place, &self.store.devices, &self.plan.object);
        let slot = self.online_slot(device)?;
        for segment in 0..object.segments() {
            let (position, length) =
                (object.layout.fragment_position(segment), object.fragment_length(segment));
            let mut round = Round::new(devices);
            round.read(0, slot, move |connection| connection.read_blocks(name, position, length));
            match round.finish_one() {
                Ok(Ok(blocks)) if blocks.all_valid() => each(segment, &blocks.bytes)?,
                Ok(Err(refusal)) => return Err(ObjectError::Format(refusal).into()),
                bad @ (Ok(Ok(_)) | Err(DeviceError::NotFound | DeviceError::Io(_))) => {
                    if devices.inventory.mark_damaged(device, name) && bad.is_ok() && name.is_durable() {
                        devices.reputations.note_audit(device, Audit::Damaged);
                    }
                    return Err(HealError::Damaged(device));
                }
                Err(error) => return Err(HealError::Device(device, error)),
            }
        }
        Ok(())
    }
}
