//! Runs changes of a directory's policy: for a command that waits, or else in the background.

mod forecast;
mod policy_change;
mod reencode;
mod rehearsal;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

pub use forecast::{Forecast, Forecaster};
pub use policy_change::PolicyChanged;
use policy_change::PolicyChanges;

use super::scheduler::StartedBy;
use super::{Interrupt, JobError, JobKind, OnProgress, Progress, Scheduler};
use crate::backoff::Backoff;
use crate::config::JobSettings;
use crate::fs::space::WriteGate;
use crate::fs::{FsError, InodeId, Parts, PolicyChange};
use crate::locks::{Mutex, rank};
use crate::meta::Mounts;
use crate::object::Devices;

const RETRIES: Backoff = Backoff::new(Duration::from_secs(10), Duration::from_secs(3600));

/// While this guard exists, the worker runs no change of policy.
pub struct Foreground<'a>(&'a Migrator);

impl Drop for Foreground<'_> {
    fn drop(&mut self) {
        self.0.commands.fetch_sub(1, Ordering::AcqRel);
    }
}

pub struct Migrator {
    devices: Arc<Devices>,
    mounts: Arc<dyn Mounts>,
    gate: Arc<WriteGate>,
    scheduler: Arc<Scheduler>,
    settings: JobSettings,
    changes: PolicyChanges,
    commands: AtomicUsize,
    /// Held while the background works. It says when to try again after a failure.
    background: Mutex<Backoff, rank::Worker>,
    /// Held by a command that moves data, as two could pull shared slices to and fro.
    moving: Mutex<(), rank::Migration>,
}

impl Migrator {
    pub fn new(parts: &Parts, scheduler: Arc<Scheduler>, settings: JobSettings) -> Self {
        Self {
            devices: parts.objects.devices.clone(),
            mounts: parts.mounts.clone(),
            gate: parts.gate.clone(),
            scheduler,
            settings,
            changes: PolicyChanges::new(parts),
            commands: AtomicUsize::new(0),
            background: Mutex::new(RETRIES),
            moving: Mutex::default(),
        }
    }

    /// The rows of the changes, to begin or list them.
    pub fn changes(&self) -> &PolicyChanges {
        &self.changes
    }

    /// Stops the background's change of policy, and returns once it has stopped, which is within one pack.
    pub fn take_over(&self) -> Foreground<'_> {
        self.commands.fetch_add(1, Ordering::AcqRel);
        self.background.lock().reset();
        Foreground(self)
    }

    /// Carries out, for a command, a change that it has begun.
    pub fn finish_now(
        &self,
        _: &Foreground,
        top: InodeId,
        change: PolicyChange,
        watch: &mut OnProgress,
    ) -> Result<PolicyChanged, JobError> {
        let _moving = change.migrates.then(|| self.moving.lock());
        self.finish(top, change, (StartedBy::Command, 0), watch)
    }

    fn finish(
        &self,
        top: InodeId,
        change: PolicyChange,
        (started_by, rate): (StartedBy, u64),
        watch: &mut OnProgress,
    ) -> Result<PolicyChanged, JobError> {
        if !change.migrates {
            // This change moves no data, so it is no job and waits for none.
            let progress = Progress { stage: "migrating".into(), done: 0, total: 0 };
            return Ok(self.changes.finish(top, change, &mut |_, _| watch(&progress))?);
        }
        let (mut job, mut went_on) = (self.scheduler.job(JobKind::Migrate, started_by, rate), Ok(()));
        job.show(0, 0);
        job.wait(None, watch)?;
        let changed = self.changes.finish(top, change, &mut |done, bytes| {
            job.set_total(done.file_bytes);
            job.advance(bytes);
            went_on = if job.pace(bytes, watch) { Ok(()) } else { job.wait(None, watch) };
            went_on.is_ok()
        });
        // A cancellation also changes the row, which the work may have noticed first.
        if changed.is_err() && job.is_cancelled() {
            return Err(Interrupt::Cancelled(JobKind::Migrate).into());
        }
        Ok(went_on.map(|()| changed)??)
    }

    /// Ends every migration. Each directory keeps its new policy, and data that has not moved stays as it is.
    /// Returns whether any was under way.
    pub fn cancel(&self) -> Result<bool, FsError> {
        let was_running = self.scheduler.cancel(JobKind::Migrate);
        Ok(self.changes.drop_migrations()? || was_running)
    }

    /// Finishes changes that were interrupted. To be called about once a second.
    pub fn step(&self) -> Result<(), JobError> {
        let (mut retry, clock) = (self.background.lock(), self.devices.clock());
        let Some(_leading) = self.mounts.lead_if_leader() else { return Ok(()) };
        let may_work = || {
            self.commands.load(Ordering::Acquire) == 0
                && self.mounts.lead_if_leader().is_some()
                && !self.scheduler.is_stopping()
        };
        if !may_work() || self.gate.check_accepting().is_err() || retry.is_waiting(clock.elapsed()) {
            return Ok(());
        }
        let (mut unfinished, mut outcome) = (self.changes.unfinished()?, Ok(()));
        // A migration may wait days for a rebuild, and new files need their directory's policy before that.
        unfinished.sort_by_key(|(_, change)| change.migrates);
        for (top, change) in unfinished {
            match self
                .finish(top, change, (StartedBy::Background, self.settings.repair_rate), &mut |_| may_work())
            {
                Ok(_) if change.migrates => log::info!("finished migrating inode {}", top.0),
                Ok(_) => log::info!("finished changing the policy of inode {}, moving no data", top.0),
                Err(JobError::Fs(FsError::Stopped) | JobError::Interrupted(Interrupt::Stopped)) => {
                    return Ok(());
                }
                Err(JobError::Fs(FsError::Superseded) | JobError::Interrupted(_)) => {}
                Err(error) => {
                    if change.migrates && matches!(&error, JobError::Fs(cause) if cause.is_lack_of_space()) {
                        log::warn!(
                            "the migration of inode {} waits for room; free some, or end it with `ecfs job cancel`",
                            top.0
                        );
                    }
                    outcome = Err(error);
                }
            }
        }
        if outcome.is_err() {
            retry.fail(clock.elapsed())
        } else {
            retry.reset()
        }
        outcome
    }
}
