//! Frees garbage in the background, at most once for each change, and all at once for `ecfs gc`.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::scheduler::StartedBy;
use super::tidier::Moment;
use super::{JobError, JobKind, Maintenance, OnProgress, Pauses, Scheduler};
use crate::fs::data::WritePath;
use crate::fs::space::{
    Admission, Checkpointer, Compaction, Effort, Garbage, Headroom, Reclaimer, Urgency, WriteGate,
};
use crate::fs::{FsError, Parts};
use crate::ids::PolicyId;
use crate::meta::Mounts;
use crate::object::{Devices, ObjectStore};

/// A collection walks the catalog, so the collector rests this many times as long as one took.
const REST_FACTOR: u32 = 20;

pub struct Collector {
    devices: Arc<Devices>,
    garbage: Arc<Garbage>,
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
        let outcome = self.garbage.collect();
        self.next_collection = now + self.interval.max(REST_FACTOR * (self.devices.clock().elapsed() - now));
        self.collected = outcome.is_ok().then_some(state);
        outcome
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
        self.objects.devices.rescan();
        self.garbage.check_listings()?;
        let (before, mut went_on) = (self.objects.settled_objects(), Ok(()));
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
        self.checkpointer.shrink_metadata(Urgency::Now)?;
        self.garbage.collect()?;
        self.headroom.measure();
        let freed_objects = before.difference(&self.objects.settled_objects()).count() as u64;
        Ok(Collected { freed_objects, compacted_objects })
    }
}
