//! Frees garbage in the background, at most once for each change, and all at once for `ecfs gc`.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::scheduler::StartedBy;
use super::tidier::Moment;
use super::{JobError, JobKind, Maintenance, OnProgress, Pauses, Scheduler};
use crate::fs::data::{Ledger, WritePath};
use crate::fs::space::{
    Admission, Checkpointer, Compaction, Effort, Garbage, Headroom, Reclaimer, Urgency, WriteGate,
};
use crate::fs::{FsError, Parts};
use crate::ids::PolicyId;
use crate::meta::{Durability, Mounts};
use crate::object::{Devices, ObjectStore};

/// A collection may have to walk the catalog, so the collector rests this many times as long as one took, up to
/// `MAX_REST`.
const REST_FACTOR: u32 = 20;
const MAX_REST: Duration = Duration::from_secs(60);
/// With this many times the checkpoints' size free, shrinking them gains nothing that matters.
const AMPLE_ROOM: u64 = 64;

pub struct Collector {
    devices: Arc<Devices>,
    garbage: Arc<Garbage>,
    ledger: Arc<Ledger>,
    interval: Duration,
    /// The state of the pool at the last collection that succeeded.
    collected: Option<(u64, u64)>,
    next_collection: Duration,
}

impl Collector {
    pub fn new(parts: &Parts) -> Self {
        Self {
            devices: parts.objects.devices.clone(),
            garbage: parts.garbage.clone(),
            ledger: parts.ledger.clone(),
            interval: parts.collect_interval,
            collected: None,
            next_collection: Duration::ZERO,
        }
    }

    /// Has the next step collect even if no row has changed, as after a checkpoint.
    pub fn expect_garbage(&mut self) {
        self.collected = None;
    }

    pub fn collect_if_due(&mut self, Moment { now, state }: Moment) -> Result<(), FsError> {
        if self.collected == Some(state) || now < self.next_collection {
            return Ok(());
        }
        let was_all_known =
            self.devices.is_all_listed() && (self.ledger.is_complete() || !self.devices.defers_listings());
        let outcome = self.garbage.collect_some();
        if !matches!(outcome, Ok(true)) {
            let rest = (REST_FACTOR * (self.devices.clock().elapsed() - now)).min(MAX_REST);
            self.next_collection = now + self.interval.max(rest);
        }
        // What is in an unlisted partition is freed later, with no row changed meanwhile.
        self.collected = (was_all_known && matches!(outcome, Ok(false))).then_some(state);
        outcome.map(drop)
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Collected {
    pub freed_objects: u64,
    pub compacted_objects: u64,
}

/// Frees and compacts all that it safely can.
pub struct FullCollector {
    objects: Arc<ObjectStore>,
    mounts: Arc<dyn Mounts>,
    durability: Arc<dyn Durability>,
    write_path: Arc<dyn WritePath>,
    gate: Arc<WriteGate>,
    admission: Arc<Admission>,
    garbage: Arc<Garbage>,
    reclaimer: Arc<Reclaimer>,
    compaction: Arc<Compaction>,
    checkpointer: Arc<Checkpointer>,
    headroom: Arc<Headroom>,
    scheduler: Arc<Scheduler>,
    pauses: Arc<Pauses>,
}

impl FullCollector {
    pub fn new(parts: &Parts, maintenance: &Maintenance) -> Self {
        Self {
            objects: parts.objects.clone(),
            mounts: parts.mounts.clone(),
            durability: parts.durability.clone(),
            write_path: parts.write_path.clone(),
            gate: parts.gate.clone(),
            admission: parts.admission.clone(),
            garbage: parts.garbage.clone(),
            reclaimer: parts.reclaimer.clone(),
            compaction: parts.compaction.clone(),
            checkpointer: parts.checkpointer.clone(),
            headroom: parts.headroom.clone(),
            scheduler: maintenance.scheduler.clone(),
            pauses: maintenance.pauses.clone(),
        }
    }

    /// The job can be paused and cancelled between batches of compaction.
    pub fn run(&self, watch: &mut OnProgress) -> Result<Collected, JobError> {
        let (_command, mut job) =
            (self.scheduler.begin_command()?, self.scheduler.job(JobKind::Gc, StartedBy::Command, 0));
        self.pauses.lift(JobKind::Gc);
        job.show(0, 0);
        self.gate.check_freeing()?;
        let _leading = self.mounts.lead()?;
        self.reclaimer.await_releases()?;
        self.objects.devices.inspect();
        self.objects.devices.finish_listing();
        self.garbage.check_listings()?;
        let (before, mut went_on) = (self.objects.removed_objects(), Ok(()));
        self.reclaimer.free_unused()?;
        let is_enough = |_| {
            went_on = job.wait(None, watch);
            went_on.is_err()
        };
        let admit_growth = |policy, bytes| self.admission.admit_growth(policy, bytes);
        let compacted_objects =
            self.compaction.compact_until(Effort::Thorough, PolicyId::DEFAULT, is_enough, &admit_growth)?;
        went_on?;
        self.write_path.flush()?;
        if self.is_rewrite_worthwhile() {
            self.checkpointer.shrink_metadata(Urgency::Now)?;
        }
        self.garbage.collect()?;
        self.headroom.measure();
        let freed_objects = self.objects.removed_objects() - before;
        Ok(Collected { freed_objects, compacted_objects })
    }

    /// Rewriting the checkpoints costs in proportion to the pool, so a large pool does it only when it is
    /// short of room.
    fn is_rewrite_worthwhile(&self) -> bool {
        let free_bytes = self.admission.usable_space(PolicyId::DEFAULT).free_bytes;
        !self.objects.devices.defers_listings()
            || free_bytes / AMPLE_ROOM < self.durability.checkpoint_size().bytes
    }
}
