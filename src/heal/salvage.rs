//! Runs the plan of an object that has broken stripes: its archives are rebuilt with holes there.
//!
//! A hole is a block with a wrong checksum, so no release ever takes it for data. An archive with
//! holes gets no durable mark. It therefore never takes the place of the original, and a listing
//! shows that the object needs a look. An archive goes only when another has all its valid blocks.

use super::auditor::read_all;
use super::loss::{Damage, rated_places};
use super::remains::Remains;
use super::staged::{StagedArchive, quarantine};
use super::{HealError, Pace, RepairPlan, keep_pace};
use crate::archive::Blocks;
use crate::device::DeviceError;
use crate::object::{
    Choice, Condition, ObjectError, ObjectStore, Place, Retried, Retry, Round, remove_archives,
    retry_bad_sectors,
};

pub(super) struct Salvage<'a> {
    pub store: &'a ObjectStore,
    pub plan: &'a RepairPlan,
    pub damage: Damage,
}

impl Salvage<'_> {
    /// Does as much of the plan as it can, and returns the first failure.
    pub fn run(&self, pace: &mut Pace) -> Result<(), HealError> {
        let moves = self.plan.reverts.iter().map(|(source, target)| (source.name.index, target.clone()));
        let targets: Vec<_> = self.plan.rebuilds.iter().cloned().chain(moves).collect();
        let mut outcome = if targets.is_empty() { Ok(()) } else { self.rebuild(&targets, pace) };
        for place in self.leaving() {
            if !matches!(outcome, Err(HealError::Stopped)) {
                outcome = outcome.and(self.remove_if_covered(place, pace));
            }
        }
        outcome
    }

    fn leaving(&self) -> impl Iterator<Item = &Place> {
        self.plan.reverts.iter().map(|(source, _)| source).chain(&self.plan.surplus)
    }

    fn rebuild(&self, targets: &[(u8, Choice)], pace: &mut Pace) -> Result<(), HealError> {
        let Self { store, plan, damage } = self;
        let object = &plan.object;
        let stage = |(index, target): &(u8, Choice)| {
            StagedArchive::with_holes(store, plan, *index, target, damage.holes_of(*index))
        };
        let mut archives: Vec<_> = targets.iter().map(stage).collect();
        let (mut remains, mut outcome) = (Remains::new(store, object), Ok(()));
        for segment in 0..object.segments() {
            let fragments = remains.read(segment)?;
            let first = segment * object.layout.blocks_in_fragment();
            // One device that fails does not hold up the others.
            archives.retain_mut(|staged| {
                let Blocks { bytes, valid } = &fragments[usize::from(staged.name.index)];
                let written = match staged.holes.matches_invalid(first, valid) {
                    true => staged.write(segment, bytes),
                    false => Err(ObjectError::Unreadable { object: object.id, segment }.into()),
                };
                written.map_err(|error| outcome = Err(error)).is_ok()
            });
            keep_pace(pace, object.segment_length(segment))?;
        }
        remains.finish().1?;
        // An online archive that did not answer may have what a staged archive lacks, and be the one that it replaces.
        if Damage::surveyed(store, object).is_none() {
            return Err(ObjectError::Unreadable { object: object.id, segment: 0 }.into());
        }
        let hashes = store.whole(object).stored_hashes()?;
        for staged in archives {
            outcome = outcome.and(staged.commit(hashes.as_ref()));
        }
        outcome
    }

    fn remove_if_covered(&self, surplus: &Place, pace: &mut Pace) -> Result<(), HealError> {
        let Self { store, plan, damage } = self;
        let is_same = |a: &Place, b: &Place| (a.device, a.name) == (b.device, b.name);
        let holes = damage.holes_of(surplus.name.index);
        let mut places = rated_places(store, &plan.object);
        let Some(surplus) = places.iter().find(|place| is_same(place, surplus)).copied() else {
            return Ok(());
        };
        // An original stays beside its copy with holes, since its bad blocks may yet be read.
        places.retain(|place| {
            let is_apart = place.device != surplus.device
                || holes.is_empty() && place.name.path() != surplus.name.path();
            place.name.index == surplus.name.index && place.is_sound() && is_apart
        });
        places.retain(|place| !self.leaving().any(|leaving| is_same(leaving, place)));
        let Some(kept) = places.first().copied() else { return Ok(()) };

        let (object, pair) = (&plan.object, [kept, surplus]);
        for segment in 0..object.segments() {
            let (position, length) =
                (object.layout.fragment_position(segment), object.fragment_length(segment));
            let mut answers = read_all(store, &pair, position, length).map_err(ObjectError::Format)?;
            let old = match answers.remove(1) {
                Err(DeviceError::NotFound) => Blocks::invalid(length),
                old => old.map_err(|error| HealError::Device(surplus.device, error))?,
            };
            let new = answers.remove(0).map_err(|error| HealError::Device(kept.device, error))?;
            let has_more = old.valid.iter().zip(&new.valid).any(|(old, new)| *old && !new);
            if !holes.matches_invalid(segment * object.layout.blocks_in_fragment(), &new.valid)
                || surplus.condition != Condition::False && (has_more || old.differs_from(&new.bytes))
            {
                return Err(self.reconsider(&kept));
            }
            keep_pace(pace, 0)?;
        }
        let retried = retry_bad_sectors(&store.devices, &[surplus], Retry::Due);
        if retried.iter().any(|(_, outcome)| *outcome != Retried::StillBad) {
            return Err(self.reconsider(&surplus));
        }
        // Whoever named the kept archive may have died before syncing its directory.
        let (slot, directory) = (store.devices.online_slot_of(kept.device), kept.name.directory());
        slot.ok_or(DeviceError::Gone)
            .and_then(|slot| {
                Round::write_one(&store.devices, slot, move |connection| {
                    connection.sync_partition(&directory)
                })
            })
            .map_err(|error| HealError::Device(kept.device, error))?;
        debug_assert!(!is_same(&kept, &surplus), "the verified copy is the one to be removed");
        quarantine(store, &surplus);
        remove_archives(&store.devices, &[surplus]);
        Ok(())
    }

    /// Drops the object's survey, because `place` is not as the survey has it.
    fn reconsider(&self, place: &Place) -> HealError {
        self.store.devices.inventory.set_survey(self.plan.object.id, None);
        HealError::Damaged(place.device)
    }
}
