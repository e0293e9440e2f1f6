//! The objects that need repair, in the order in which to do it. It is made from the inventory's cohorts, so a pool
//! that needs nothing is judged at the same cost whatever its size.

use std::cmp::Reverse;

use super::repair_pass::Scope;
use super::scheduler::Priority;
use crate::archive::ObjectInfo;
use crate::fs::FsError;
use crate::fs::data::Catalog;
use crate::fs::namespace::schema::PackId;
use crate::heal::{Deferral, RepairPlan};
use crate::object::ObjectStore;

/// Up to so many objects are looked up at once, for their lengths. More are taken to have the mean length.
const MAX_MEASURED: usize = 4096;

#[derive(Clone, Copy, PartialEq)]
pub struct Urgency {
    pub priority: Priority,
    pub margin: isize,
}

#[derive(Default)]
pub struct RepairQueue {
    /// Each has one object, or the packs of a cohort.
    entries: Vec<(Urgency, Option<ObjectInfo>, Vec<PackId>)>,
    pub total_bytes: u64,
}

impl Urgency {
    fn of(plan: &RepairPlan) -> Self {
        let priority = if plan.raises_margin { Priority::RestoreMargin } else { Priority::Move };
        Self { priority, margin: plan.margin }
    }
}

impl RepairQueue {
    /// Leaves out the partitions that are unlisted.
    pub fn new(
        store: &ObjectStore,
        catalog: &Catalog,
        scope: Scope,
        deferral: &Deferral,
    ) -> Result<Self, FsError> {
        let is_in_scope = |plan: &RepairPlan| plan.raises_margin || scope == Scope::Everything;
        let (cohorts, mut singles) = (catalog.listed_cohorts()?, catalog.listed_checkpoints());
        let (mut queue, mut needy, mean_length) = (Self::default(), Vec::new(), catalog.mean_length() as u32);
        for cohort in &cohorts {
            match cohort.only_row {
                Some(pack) => singles.extend(catalog.object_of(pack)?),
                None => {
                    let plan =
                        RepairPlan::of_cohort(store, cohort, mean_length, deferral).filter(is_in_scope);
                    needy.extend(plan.map(|plan| (cohort, plan)));
                }
            }
        }
        let rows = store.devices.inventory.rows_of(&Vec::from_iter(needy.iter().map(|(cohort, _)| *cohort)));
        let is_short = rows.iter().map(Vec::len).sum::<usize>() <= MAX_MEASURED;
        for ((_, plan), packs) in needy.iter().zip(rows) {
            if is_short {
                packs
                    .into_iter()
                    .try_for_each(|pack| catalog.object_of(pack).map(|found| singles.extend(found)))?;
            } else {
                queue.total_bytes += plan.bytes() * packs.len() as u64;
                queue.entries.push((Urgency::of(plan), None, packs));
            }
        }
        for plan in
            singles.iter().filter_map(|object| RepairPlan::of(store, object, deferral)).filter(is_in_scope)
        {
            queue.total_bytes += plan.bytes();
            queue.entries.push((Urgency::of(&plan), Some(plan.object), Vec::new()));
        }
        // Objects that were written one after the other lie close together on each disk.
        queue.entries.sort_by_key(|(urgency, object, _)| {
            (Reverse(urgency.priority), urgency.margin, object.map(|object| object.id))
        });
        queue.entries.dedup_by(|(urgency, object, packs), (earlier, other, all)| {
            let is_merged = urgency == earlier && object.is_none() && other.is_none();
            all.extend(packs.iter().filter(|_| is_merged));
            is_merged
        });
        queue.entries.iter_mut().for_each(|(.., packs)| packs.sort_unstable());
        Ok(queue)
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The objects, the most urgent first. One that has been freed before its turn is left out.
    pub fn into_order(
        self,
        catalog: &Catalog,
    ) -> impl Iterator<Item = Result<(Urgency, ObjectInfo), FsError>> {
        self.entries.into_iter().flat_map(move |(urgency, object, packs)| {
            let of_packs = packs.into_iter().filter_map(|pack| catalog.object_of(pack).transpose());
            object.map(Ok).into_iter().chain(of_packs).map(move |object| Ok((urgency, object?)))
        })
    }
}
