//! One pass of repair over every object that needs something: those that lack margin first, the lowest
//! first, and then those that only have to move.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::repair_queue::{RepairQueue, Urgency};
use super::scheduler::{Job, Priority};
use super::{JobError, OnProgress, Report};
use crate::fs::Parts;
use crate::fs::data::Catalog;
use crate::fs::space::Compaction;
use crate::heal::{Deferral, RepairPlan, clear_staging, repair};
use crate::object::ObjectStore;

#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    Complete,
    /// Something has changed, so objects that are not in the queue may now come first.
    Outdated,
}

/// Which of the work that it finds a pass does.
#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    Everything,
    /// Only work that raises a margin, for a command that is not to wait for a paused drain.
    Margin,
}

/// What a pass does, and when it gives up its queue for a new one.
pub struct Terms<'a> {
    pub scope: Scope,
    pub deferral: &'a Deferral,
    pub has_news: &'a mut dyn FnMut() -> bool,
}

/// A new queue takes time to make, and has the objects that failed tried again. So a pass works for this many
/// times as long as both took before it looks for news.
const WORK_FOR_A_PLAN: u32 = 4;

pub struct RepairPass {
    objects: Arc<ObjectStore>,
    catalog: Arc<Catalog>,
    compaction: Arc<Compaction>,
    repaired: AtomicU64,
}

impl RepairPass {
    pub fn new(parts: &Parts) -> Self {
        Self {
            objects: parts.objects.clone(),
            catalog: parts.catalog.clone(),
            compaction: parts.compaction.clone(),
            repaired: AtomicU64::new(0),
        }
    }

    /// How many objects all passes together have repaired or moved.
    pub fn repaired(&self) -> u64 {
        self.repaired.load(Ordering::Relaxed)
    }

    pub fn run(
        &self,
        job: &mut Job,
        terms: Terms,
        report: &mut Report,
        watch: &mut OnProgress,
    ) -> Result<Outcome, JobError> {
        let outcome = self.work_off_the_queue(job, terms, report, watch);
        // Only compaction can protect the bytes that share a stripe with lost ones. It need not wait for a paused drain.
        if !matches!(outcome, Ok(Outcome::Outdated)) && self.objects.devices.inventory.unreadable_count() > 0
        {
            self.compaction.reconsider();
        }
        outcome
    }

    fn work_off_the_queue(
        &self,
        job: &mut Job,
        Terms { scope, deferral, has_news }: Terms,
        report: &mut Report,
        watch: &mut OnProgress,
    ) -> Result<Outcome, JobError> {
        let (store, clock) = (&self.objects, self.objects.devices.clock());
        let (started, repaired_before) = (clock.elapsed(), report.repaired_objects);
        let queue = RepairQueue::new(store, &self.catalog, scope, deferral)?;
        let total_bytes = queue.total_bytes;

        let mut news_from = clock.elapsed() + WORK_FOR_A_PLAN * (clock.elapsed() - started);
        report.unrepaired_objects = 0;
        report.problem = report.problem.take().filter(|_| queue.is_empty());
        if !queue.is_empty() {
            job.show(0, total_bytes);
        }
        for (position, (Urgency { priority, margin: queued_margin, .. }, queued)) in
            queue.into_order().enumerate()
        {
            job.set_draining(priority == Priority::Move && !store.topology().draining.is_empty());
            job.wait(Some(priority), watch)?;
            if position == 0 {
                clear_staging(&store.devices);
            }
            let Some(object) = queued.object_in(&self.catalog)? else { continue };
            // The pass may be long, so each object is planned afresh. One that has been freed has no places.
            let plan = || {
                let is_there =
                    !store.devices.inventory.places(object.id).is_empty() && store.is_listed(&object);
                RepairPlan::of(store, &object, deferral).filter(|_| is_there)
            };
            let Some(margin) = plan().map(|plan| plan.margin) else { continue };
            // Each pass repairs something, however often devices come and go.
            if report.repaired_objects > repaired_before
                && (margin < queued_margin && margin <= 0 || clock.elapsed() >= news_from && has_news())
            {
                return Ok(Outcome::Outdated);
            }
            let attempt_started = clock.elapsed();
            match job.on_object(priority, watch, |pace| {
                plan().map(|plan| repair(store, &plan, pace)).transpose()
            })? {
                Ok(None) => {}
                Ok(Some(())) => {
                    report.repaired_objects += 1;
                    self.repaired.fetch_add(1, Ordering::Relaxed);
                }
                Err(error) => {
                    news_from += (1 + WORK_FOR_A_PLAN) * (clock.elapsed() - attempt_started);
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
        Ok(Outcome::Complete)
    }
}
