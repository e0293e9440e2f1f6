//! Lists, pauses, resumes and cancels the jobs of this host.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{AdminError, DeviceAdmin};
use crate::maintenance::{
    HealthRecord, JobError, JobKind, JobListing, JobState, JobStatus, Migrator, Pauses, Repairer, Scheduler,
    Scrubber,
};
use crate::object::ObjectStore;
use crate::pool::Pool;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum JobAction {
    Pause,
    Resume,
    Cancel,
}

pub struct JobAdmin<'a> {
    objects: &'a Arc<ObjectStore>,
    scheduler: &'a Scheduler,
    pauses: &'a Pauses,
    repairer: &'a Repairer,
    scrubber: &'a Scrubber,
    migrator: &'a Migrator,
    health_record: &'a HealthRecord,
    devices: DeviceAdmin<'a>,
}

impl<'a> JobAdmin<'a> {
    pub fn of(pool: &'a Pool) -> Self {
        Self {
            objects: &pool.parts().objects,
            scheduler: &pool.maintenance().scheduler,
            pauses: &pool.maintenance().pauses,
            repairer: &pool.maintenance().repairer,
            scrubber: &pool.maintenance().scrubber,
            migrator: &pool.maintenance().migrator,
            health_record: &pool.maintenance().health_record,
            devices: DeviceAdmin::of(pool),
        }
    }

    /// The jobs that are running, then those that are on record but not running, then other paused kinds.
    pub fn list(&self) -> Result<Vec<JobListing>, AdminError> {
        let (mut jobs, paused) = (self.scheduler.list(), self.scheduler.paused());
        let is_draining = !self.objects.topology().draining.is_empty();
        // A drain's work is a repair job's, but its pause must not read as if rebuilding had stopped.
        for job in jobs.iter_mut().filter(|_| !paused.contains(&JobKind::Repair)) {
            if (job.status.kind, job.state) == (JobKind::Repair, JobState::Paused) {
                job.status.kind = JobKind::Drain;
            }
        }
        let repair = jobs.iter().find(|job| job.status.kind == JobKind::Repair).copied();
        if let Some(JobListing { state, status }) =
            repair.filter(|_| is_draining && !paused.contains(&JobKind::Drain))
        {
            jobs.push(JobListing { state, status: JobStatus { kind: JobKind::Drain, ..status } });
        }
        let is_migrating = self.migrator.changes().unfinished()?.iter().any(|(_, change)| change.migrates);
        let is_on_record = |kind| match kind {
            JobKind::Drain => is_draining,
            JobKind::Migrate => is_migrating,
            JobKind::Scrub => self.scrubber.schedule().cursor.is_some(),
            JobKind::Repair | JobKind::Audit | JobKind::Gc | JobKind::Tier | JobKind::Reshape => false,
        };
        for kind in JobKind::ALL {
            let state = if paused.contains(&kind) { JobState::Paused } else { JobState::Waiting };
            if (paused.contains(&kind) || is_on_record(kind))
                && jobs.iter().all(|job| job.status.kind != kind)
            {
                jobs.push(JobListing { state, status: JobStatus { kind, done: 0, total: 0, per_second: 0 } });
            }
        }
        Ok(jobs)
    }

    pub fn act(&self, action: JobAction, kind: JobKind) -> Result<(), AdminError> {
        if action != JobAction::Cancel {
            return self.pauses.set(kind, action == JobAction::Pause).map_err(AdminError::PausesNotSaved);
        }
        let was_under_way = match kind {
            JobKind::Drain => self.devices.call_off_drain().map(|()| true)?,
            JobKind::Migrate => self.migrator.cancel()?,
            JobKind::Scrub => self.scrubber.cancel(),
            JobKind::Repair => self.repairer.cancel(),
            JobKind::Audit | JobKind::Gc | JobKind::Tier | JobKind::Reshape => self.scheduler.cancel(kind),
        };
        if !was_under_way {
            return Err(JobError::NotRunning(kind).into());
        }
        self.health_record.save();
        // A pause that outlived its job would silently hold up the next one.
        self.pauses.lift(kind);
        Ok(())
    }
}
