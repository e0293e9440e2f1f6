//! One pass of repair over every object that needs something: those that lack margin first, the lowest
//! first, and then those that only have to move.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::scheduler::{Job, Priority};
use super::{JobError, OnProgress, Report, TopologyLock};
use crate::fs::Parts;
use crate::fs::data::Catalog;
use crate::fs::space::Compaction;
use crate::heal::{Deferral, RepairPlan, clear_staging, repair};
use crate::object::ObjectStore;

#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    Complete,
    /// Devices or the topology have changed, so objects that are not in the queue may now come first.
    Outdated,
}

fn priority_of(plan: &RepairPlan) -> Priority {
    let lacks_margin = !plan.rebuilds.is_empty() || plan.margin < plan.object.layout.tolerance() as isize;
    if lacks_margin { Priority::RestoreMargin } else { Priority::Move }
}

pub struct RepairPass {
    objects: Arc<ObjectStore>,
    catalog: Arc<Catalog>,
    compaction: Arc<Compaction>,
    topology: Arc<TopologyLock>,
    repaired: AtomicU64,
}

impl RepairPass {
    pub fn new(parts: &Parts, topology: Arc<TopologyLock>) -> Self {
        Self {
            objects: parts.objects.clone(),
            catalog: parts.catalog.clone(),
            compaction: parts.compaction.clone(),
            topology,
            repaired: AtomicU64::new(0),
        }
    }

    /// How many objects all passes together have repaired or moved.
    pub fn repaired(&self) -> u64 {
        self.repaired.load(Ordering::Relaxed)
    }

    /// While this stays the same, no object has lost a device or been given another home.
    fn layout(&self) -> (usize, u64) {
        (self.objects.devices.online().count(), self.topology.generation())
    }

    pub fn run(
        &self,
        job: &mut Job,
        deferral: &Deferral,
        report: &mut Report,
        watch: &mut OnProgress,
    ) -> Result<Outcome, JobError> {
        let (store, layout, repaired_before) = (&self.objects, self.layout(), report.repaired_objects);
        let (mut queue, mut total_bytes) = (Vec::new(), 0);
        self.catalog.each_object(|object| {
            if let Some(plan) = RepairPlan::of(store, object, deferral) {
                total_bytes += plan.bytes();
                queue.push((priority_of(&plan), plan.margin, plan.partition, *object));
            }
        })?;
        queue.sort_by_key(|&(priority, margin, partition, _)| {
            (std::cmp::Reverse(priority), margin, partition)
        });

        report.unrepaired_objects = 0;
        report.problem = report.problem.take().filter(|_| queue.is_empty());
        if !queue.is_empty() {
            job.show(0, total_bytes);
        }
        for (position, (priority, queued_margin, _, object)) in queue.into_iter().enumerate() {
            job.set_draining(priority == Priority::Move && !store.topology().draining.is_empty());
            job.wait(Some(priority), watch)?;
            if position == 0 {
                clear_staging(&store.devices);
            }
            // The pass may be long, so each object is planned afresh. One that has been freed has no places.
            let plan = || {
                let is_there = !store.devices.inventory.places(object.id).is_empty();
                RepairPlan::of(store, &object, deferral).filter(|_| is_there)
            };
            let Some(margin) = plan().map(|plan| plan.margin) else { continue };
            let is_outdated = margin < queued_margin && margin <= 0
                || priority == Priority::Move && self.layout() != layout;
            // Each pass repairs something, however often devices come and go.
            if is_outdated && report.repaired_objects > repaired_before {
                return Ok(Outcome::Outdated);
            }
            match job.on_object(priority, watch, |pace| {
                plan().map(|plan| repair(store, &plan, pace)).transpose()
            })? {
                Ok(None) => {}
                Ok(Some(())) => {
                    report.repaired_objects += 1;
                    self.repaired.fetch_add(1, Ordering::Relaxed);
                }
                Err(error) => {
                    report.unrepaired_objects += 1;
                    report.note_problem(format!("object {}: {error}", object.id));
                }
            }
        }
        if total_bytes == 0 && job.take_turn_if_free() {
            // A crash may have left a staged archive that no object needs any more.
            clear_staging(&store.devices);
        }
        job.release_turn();
        if store.devices.inventory.unreadable_count() > 0 {
            // Only compaction can protect the bytes that share a stripe with lost ones.
            self.compaction.reconsider();
        }
        Ok(Outcome::Complete)
    }
}
