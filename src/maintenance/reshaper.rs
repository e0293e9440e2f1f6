//! Decides when the objects of elastic policies are looked over, and written again where that is worth it.

use std::sync::Arc;
use std::time::Duration;

use super::error::unless_interrupted;
use super::scheduler::{Job, StartedBy};
use super::{Interrupt, JobError, JobKind, OnProgress, Scheduler, TopologyLock};
use crate::config::JobSettings;
use crate::fs::Parts;
use crate::fs::namespace::Namespace;
use crate::fs::space::{Admission, Aim, Reshaping, WriteGate};
use crate::locks::{Mutex, rank};
use crate::meta::Mounts;
use crate::object::ObjectStore;

/// Reshaping waits this long after a change of devices. An owner often adds several in a row, and each would
/// have everything written again.
const DELAY_AFTER_DEVICE_CHANGE: Duration = Duration::from_secs(5);
/// The time between runs. Writes and deletions change only slowly what is worth reshaping.
const INTERVAL: Duration = Duration::from_secs(600);
const DELAY_AFTER_CANCEL: Duration = Duration::from_secs(3600);

#[derive(Default)]
struct Background {
    /// The topology's generation, the count of arrivals, and whether all is listed, when they last changed.
    devices: Option<(u64, u64, bool)>,
    /// The rows' version after the last run that ended.
    finished_at: Option<u64>,
    next_run: Duration,
}

pub struct Reshaper {
    objects: Arc<ObjectStore>,
    namespace: Arc<Namespace>,
    mounts: Arc<dyn Mounts>,
    gate: Arc<WriteGate>,
    admission: Arc<Admission>,
    reshaping: Arc<Reshaping>,
    scheduler: Arc<Scheduler>,
    topology: Arc<TopologyLock>,
    rate: u64,
    background: Mutex<Background, rank::Worker>,
}

impl Reshaper {
    pub fn new(
        parts: &Parts,
        scheduler: Arc<Scheduler>,
        topology: Arc<TopologyLock>,
        settings: JobSettings,
    ) -> Self {
        Self {
            objects: parts.objects.clone(),
            namespace: parts.namespace.clone(),
            mounts: parts.mounts.clone(),
            gate: parts.gate.clone(),
            admission: parts.admission.clone(),
            reshaping: parts.reshaping.clone(),
            scheduler,
            topology,
            rate: settings.repair_rate,
            background: Mutex::default(),
        }
    }

    /// To be called a few times a second.
    pub fn step(&self) -> Result<(), JobError> {
        let (background, devices) = (&mut *self.background.lock(), &self.objects.devices);
        let device_state = || (self.topology.generation(), devices.arrivals(), devices.is_all_listed());
        let (now, began_with) = (devices.clock().elapsed(), device_state());
        if background.devices.replace(began_with) != Some(began_with) {
            (background.finished_at, background.next_run) = (None, now + DELAY_AFTER_DEVICE_CHANGE);
            self.reshaping.assess_after_a_change()?;
        }
        if now < background.next_run
            || background.finished_at == Some(self.namespace.version())
            || self.scheduler.is_paused(JobKind::Reshape)
            || self.gate.check_accepting().is_err()
        {
            return Ok(());
        }
        let Some(_leading) = self.mounts.lead_if_leader() else { return Ok(()) };
        let mut job = self.scheduler.job(JobKind::Reshape, StartedBy::Background, self.rate);
        let may_work = || self.mounts.lead_if_leader().is_some() && device_state() == began_with;
        let outcome = self.run(&mut job, Aim::Both, &mut |_| may_work());
        let delay = match outcome {
            Err(JobError::Interrupted(Interrupt::Cancelled(_))) => DELAY_AFTER_CANCEL,
            Err(JobError::Interrupted(_)) => Duration::ZERO,
            _ => INTERVAL,
        };
        background.finished_at = outcome.is_ok().then(|| self.namespace.version());
        background.next_run = devices.clock().elapsed() + delay;
        unless_interrupted(outcome)
    }

    /// Narrows what the devices can no longer hold in full, for a command that repairs or removes a device.
    pub(super) fn refit(&self, watch: &mut OnProgress) -> Result<(), JobError> {
        self.run(&mut self.scheduler.job(JobKind::Repair, StartedBy::Command, self.rate), Aim::Fit, watch)
    }

    fn run(&self, job: &mut Job, aim: Aim, watch: &mut OnProgress) -> Result<(), JobError> {
        let (mut went_on, mut is_shown) = (Ok(()), false);
        let mut on_batch = |bytes, left| {
            if !std::mem::replace(&mut is_shown, true) {
                job.show(0, left);
            }
            job.advance(bytes);
            job.set_total(job.progress().0 + left);
            job.pace(bytes, watch);
            went_on = job.wait(None, watch);
            went_on.is_ok()
        };
        self.reshaping
            .run(aim, &mut on_batch, &|policy, bytes| self.admission.admit_growth(policy, bytes))?;
        Ok(went_on?)
    }
}
