//! One pass of repair over every object that needs something: those that lack margin first, the lowest
//! first, and then those that only have to move.

use std::iter::Peekable;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::repair_queue::{RepairQueue, Urgency};
use super::scheduler::{Job, Priority};
use super::{JobError, OnProgress, Report};
use crate::archive::ObjectInfo;
use crate::fs::data::Catalog;
use crate::fs::space::Compaction;
use crate::fs::{FsError, Parts};
use crate::heal::{Deferral, HealError, Pace, Rebuilder, RepairPlan, clear_staging, diagnose, repair};
use crate::ids::ObjectId;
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

/// A new queue takes time to make, and retries the objects that failed. So before a pass looks for changes in
/// the pool, it works this many times as long as its queue and its failures took.
const WORK_FOR_A_PLAN: u32 = 4;

/// Rebuilt archives are made durable together, after objects of this size in all, or this long a time.
const MAX_RUN_BYTES: u64 = 512 << 20;
const MAX_RUN_TIME: Duration = Duration::from_secs(2);
/// Runs are short in the simulation, whose objects are small and take no time.
const MAX_OBJECTS_IN_A_RUN: u64 = if cfg!(test) { 3 } else { 64 };

/// Objects of one urgency that are repaired within one turn.
struct Run<'a, Q: Iterator> {
    current: Option<ObjectInfo>,
    urgency: Urgency,
    queue: &'a mut Peekable<Q>,
    deferral: &'a Deferral,
}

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
        let (mut queue, mut rebuilder, mut is_first) =
            (queue.into_order(&self.catalog).peekable(), Rebuilder::new(store), true);
        while let Some(next) = queue.next() {
            let (urgency @ Urgency { priority, margin: queued_margin }, object) = next?;
            job.set_draining(priority == Priority::Move && !store.topology().draining.is_empty());
            job.wait(Some(priority), watch)?;
            if std::mem::take(&mut is_first) {
                clear_staging(&store.devices);
            }
            let Some(margin) = self.plan(&object, deferral).map(|plan| plan.margin) else { continue };
            // Each pass repairs something, however often devices come and go.
            if report.repaired_objects > repaired_before
                && (margin < queued_margin && margin <= 0 || clock.elapsed() >= news_from && has_news())
            {
                return Ok(Outcome::Outdated);
            }
            let (attempt_started, failures_before) = (clock.elapsed(), report.unrepaired_objects);
            let mut run = Run { current: Some(object), urgency, queue: &mut queue, deferral };
            let (mut outcomes, rebuilder) = (Vec::new(), &mut rebuilder);
            let ended = job
                .on_object(priority, watch, |pace| self.repair_run(&mut run, rebuilder, &mut outcomes, pace));
            outcomes.into_iter().for_each(|(object, outcome)| self.note(object, outcome, report));
            debug_assert!(!matches!(ended, Ok(Err(_))), "a run has failed as a whole");
            drop(ended?);
            if report.unrepaired_objects > failures_before {
                news_from += (1 + WORK_FOR_A_PLAN) * (clock.elapsed() - attempt_started);
            }
        }
        if total_bytes == 0 && job.take_turn_if_free() {
            // A crash may have left a staged archive that no object needs any more.
            clear_staging(&store.devices);
        }
        job.release_turn();
        Ok(Outcome::Complete)
    }

    /// The pass may be long, so each object is planned afresh. One that has been freed has no places.
    fn plan(&self, object: &ObjectInfo, deferral: &Deferral) -> Option<RepairPlan> {
        let store = &self.objects;
        let is_known = !store.devices.inventory.places(object.id).is_empty() && store.is_listed(object);
        RepairPlan::of(store, object, deferral).filter(|_| is_known)
    }

    fn note(&self, object: ObjectId, outcome: Result<(), HealError>, report: &mut Report) {
        match outcome {
            Ok(()) => {
                report.repaired_objects += 1;
                self.repaired.fetch_add(1, Ordering::Relaxed);
            }
            Err(error) => {
                report.unrepaired_objects += 1;
                report.note_problem(format!("object {object}: {error}"));
            }
        }
    }

    /// Repairs the current object, and for a while those after it that need the same and no more than a rebuild.
    /// Nothing stays in staging when it returns. It fails only with `Stopped`, and can then be called again.
    fn repair_run(
        &self,
        run: &mut Run<impl Iterator<Item = Result<(Urgency, ObjectInfo), FsError>>>,
        rebuilder: &mut Rebuilder,
        outcomes: &mut Vec<(ObjectId, Result<(), HealError>)>,
        pace: &mut Pace,
    ) -> Result<(), HealError> {
        let (store, clock, first) = (&self.objects, self.objects.devices.clock(), outcomes.len());
        let (deadline, mut bytes, mut ended) = (clock.elapsed() + MAX_RUN_TIME, 0, Ok(()));
        while let Some(object) = run.current {
            let Some(plan) = self.plan(&object, run.deferral) else { break };
            let upcoming =
                run.queue.peek().and_then(|next| next.as_ref().ok()).filter(|next| next.0 == run.urgency);
            let next = upcoming.and_then(|(_, next)| self.plan(next, run.deferral));
            let next = next.filter(|next| {
                rebuilder.can_take(next) && rebuilder.can_take(&plan) && next.margin == plan.margin
            });
            let outcome = match rebuilder.can_take(&plan) {
                true => diagnose(store, &plan, rebuilder.write(&plan, next.as_ref(), pace), pace),
                false => repair(store, &plan, pace),
            };
            if let Err(HealError::Stopped) = outcome {
                ended = outcome;
                break;
            }
            bytes += u64::from(object.length).max(MAX_RUN_BYTES / MAX_OBJECTS_IN_A_RUN);
            let goes_on =
                outcome.is_ok() && next.is_some() && bytes < MAX_RUN_BYTES && clock.elapsed() < deadline;
            outcomes.push((object.id, outcome));
            run.current = run.queue.next_if(|_| goes_on).and_then(Result::ok).map(|(_, next)| next);
        }
        let mut failures = rebuilder.commit();
        for (object, outcome) in &mut outcomes[first..] {
            if let Some(failure) = failures.remove(object).filter(|_| outcome.is_ok()) {
                *outcome = Err(failure);
            }
        }
        ended
    }
}
