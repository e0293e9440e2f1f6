//! Keeps the metadata short and the devices free of dead bytes: scheduled snapshots, checkpoints, the
//! collector and the compactor, one after the other.
//!
//! Only a change starts work that writes, so an idle pool writes nothing.

use std::sync::Arc;
use std::time::Duration;

use super::collector::Collector;
use super::compactor::Compactor;
use super::snapshot_timer::SnapshotTimer;
use crate::fs::namespace::Namespace;
use crate::fs::space::{Checkpointer, Effort, Reclaimer, WriteGate};
use crate::fs::{FsError, Parts};
use crate::locks::{Mutex, rank};
use crate::meta::{Mounts, Pressure};
use crate::object::Devices;

/// What the tidier sees of the pool at the start of a step.
#[derive(Clone, Copy)]
pub struct Moment {
    pub now: Duration,
    /// The rows' version and the count of device arrivals. While both stay, no new work can have come.
    pub state: (u64, u64),
}

pub struct Tidier {
    devices: Arc<Devices>,
    namespace: Arc<Namespace>,
    mounts: Arc<dyn Mounts>,
    gate: Arc<WriteGate>,
    reclaimer: Arc<Reclaimer>,
    checkpointer: Arc<Checkpointer>,
    snapshot_timer: Arc<SnapshotTimer>,
    workers: Mutex<(Collector, Compactor), rank::Worker>,
}

impl Tidier {
    pub fn new(parts: &Parts, snapshot_timer: Arc<SnapshotTimer>) -> Self {
        Self {
            devices: parts.objects.devices.clone(),
            namespace: parts.namespace.clone(),
            mounts: parts.mounts.clone(),
            gate: parts.gate.clone(),
            reclaimer: parts.reclaimer.clone(),
            checkpointer: parts.checkpointer.clone(),
            snapshot_timer,
            workers: Mutex::new((Collector::new(parts), Compactor::new(parts))),
        }
    }

    pub fn step(&self) -> Result<(), FsError> {
        let (collector, compactor) = &mut *self.workers.lock();
        let Some(_leading) = self.mounts.lead_if_leader().filter(|_| self.gate.check_freeing().is_ok())
        else {
            return Ok(());
        };
        // None of these failures keeps space from being freed, which may be the cure.
        let mut outcome = self.snapshot_timer.step().and(self.reclaimer.sweep_versions());
        if self.checkpointer.pressure() >= Pressure::Due {
            outcome = outcome.and(self.checkpointer.checkpoint(Pressure::Due));
            collector.expect_garbage();
        }
        let moment = Moment {
            now: self.devices.clock().elapsed(),
            state: (self.namespace.version(), self.devices.arrivals()),
        };
        let effort = compactor.due(moment);
        if effort == Some(Effort::Leisurely) && self.checkpointer.has_long_journal() {
            outcome = outcome.and(self.checkpointer.checkpoint(Pressure::None));
            collector.expect_garbage();
        }
        collector.collect_if_due(moment)?;
        effort.map_or(Ok(()), |effort| compactor.compact(effort, moment)).and(outcome)
    }
}
