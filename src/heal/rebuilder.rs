//! Rebuilds the lost archives of one object after another, keeping hard disks streaming.
//!
//! The next object is being read before this one has ended, and several archives are made durable together.

use std::collections::BTreeMap;

use super::staged::{StagedArchive, commit_together};
use super::{Damage, HealError, Pace, RepairPlan, keep_pace};
use crate::archive::ArchiveHashes;
use crate::codec::Indexes;
use crate::ids::ObjectId;
use crate::object::{Fragments, ObjectStore, Sources};

/// How many bytes are read ahead: enough to keep the source devices busy while the new archives are synced.
const AHEAD_BYTES: usize = 48 << 20;

pub struct Rebuilder<'a> {
    store: &'a ObjectStore,
    /// The reading that has been begun for the next object.
    next: Option<Fragments<'a>>,
    written: Vec<(ObjectId, StagedArchive<'a>)>,
}

fn wanted_by(plan: &RepairPlan) -> Indexes {
    plan.rebuilds.iter().map(|(index, _)| usize::from(*index)).collect()
}

impl<'a> Rebuilder<'a> {
    pub fn new(store: &'a ObjectStore) -> Self {
        Self { store, next: None, written: Vec::new() }
    }

    /// Whether a plan only rebuilds, and its object is not known to be unreadable anywhere.
    pub fn can_take(&self, plan: &RepairPlan) -> bool {
        plan.reverts.is_empty()
            && plan.surplus.is_empty()
            && !self.store.devices.inventory.is_unreadable(plan.object.id)
            && Damage::surveyed(self.store, &plan.object).is_none()
    }

    fn begin(&self, plan: &RepairPlan) -> Fragments<'a> {
        Fragments::with_hashes(self.store.locator(), plan.object, wanted_by(plan), Sources::Cheapest)
    }

    /// Writes the plan's archives into staging. `next` is the plan that is likely to follow. After a failure of
    /// one device the other archives are kept all the same.
    pub fn write(
        &mut self,
        plan: &RepairPlan,
        next: Option<&RepairPlan>,
        pace: &mut Pace,
    ) -> Result<(), HealError> {
        let (store, wanted) = (self.store, wanted_by(plan));
        let begun = self.next.take().filter(|begun| begun.is_of(plan.object.id, wanted));
        let mut reading = begun.unwrap_or_else(|| self.begin(plan));
        self.next = next.map(|next| self.begin(next));
        let mut archives: Vec<_> = plan
            .rebuilds
            .iter()
            .map(|(index, target)| StagedArchive::new(store, plan, *index, target))
            .collect();
        let mut outcome = Ok(());
        for segment in 0..plan.object.segments() {
            let room = reading.ask_ahead(AHEAD_BYTES);
            self.next.iter_mut().for_each(|next| _ = next.ask_ahead(room));
            let fragments = reading.next().expect("an object has each of its segments")?;
            archives.retain_mut(|staged| {
                let fragment =
                    &fragments[wanted.iter().take_while(|&index| index < staged.name.index.into()).count()];
                staged.write(segment, fragment).map_err(|error| outcome = Err(error)).is_ok()
            });
            if archives.is_empty() {
                return outcome;
            }
            keep_pace(pace, plan.object.segment_length(segment))?;
        }
        let hashes: ArchiveHashes = reading.archive_hashes()?;
        for mut staged in archives {
            outcome = outcome
                .and(staged.close(Some(&hashes)).map(|()| self.written.push((plan.object.id, staged))));
        }
        outcome
    }

    /// Puts all that has been written in its place. Returns the objects for which that has failed.
    pub fn commit(&mut self) -> BTreeMap<ObjectId, HealError> {
        let (objects, archives): (Vec<_>, Vec<_>) = std::mem::take(&mut self.written).into_iter().unzip();
        let outcomes = objects.into_iter().zip(commit_together(archives));
        outcomes.filter_map(|(object, outcome)| Some((object, outcome.err()?))).collect()
    }
}
