//! `scrub`, `audit` and `repair`: the background's work, all at once and with nothing deferred.

use serde::{Deserialize, Serialize};

use super::metadata::mend_metadata;
use super::{Progress, Report, Throttle};
use crate::heal::Deferral;
use crate::pool::{JobKind, Pool, PoolError};

/// Each pass does something, so this only bounds a pool that keeps losing what was repaired.
const MAX_PASSES: usize = 32;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Task {
    Scrub,
    Audit { stripes: u64 },
    Repair,
}

/// Is shown the progress, and returns whether to go on.
pub type Watcher<'a> = dyn FnMut(&Progress) -> bool + 'a;

impl Progress {
    fn start(stage: &str, total: u64) -> Self {
        Self { stage: stage.into(), done: 0, total }
    }
}

impl Pool {
    /// Each task ends by repairing all that it can.
    pub fn heal_now(&self, task: Task, watch: &mut Watcher) -> Result<Report, PoolError> {
        let _healer = self.take_over_healing();
        let mut report = Report::default();
        self.parts.objects.devices.rescan();
        if self.parts.gate.check_accepting().is_ok() {
            self.record_node_locations();
            self.parts.write_path.flush()?;
        }
        let outcome = match task {
            Task::Scrub => self.scrub(&mut report, watch),
            Task::Audit { stripes } => {
                let mut progress = Progress::start("stripes", stripes);
                let mut goes_on = || {
                    progress.done += 1;
                    watch(&progress)
                };
                self.audit_stripes(stripes, &mut report, &mut |_| true, &mut goes_on)
            }
            Task::Repair => Ok(()),
        };
        let outcome = outcome.and_then(|()| self.repair_everything(&mut report, watch));
        self.save_record();
        outcome.map(|()| report)
    }

    fn scrub(&self, report: &mut Report, watch: &mut Watcher) -> Result<(), PoolError> {
        if let Err(error) = self.audit_records(report) {
            report.note_problem(error.to_string());
        }
        let mut progress = Progress::start("verifying", 0);
        self.parts.catalog.each_object(|object| progress.total += u64::from(object.length))?;
        let mut throttle = Throttle::new(&self.parts, 0);
        let running = self.jobs.start(JobKind::Scrub, 0, progress.total);
        let mut pace = |bytes| {
            running.advance(bytes);
            std::thread::sleep(throttle.pause_after(bytes));
            progress.done += bytes;
            watch(&progress)
        };
        let mut goes_on = true;
        let online = || self.parts.objects.devices.online().count();
        let mut was_online = online();
        self.parts.catalog.each_object(|object| {
            // A scrub can take days, which a device that dies meanwhile should not have to wait.
            if goes_on
                && std::mem::replace(&mut was_online, online()) != was_online
                && self.parts.gate.check_accepting().is_ok()
                && let Err(error) = self.repair_pass(&Deferral::default(), report, &mut |_, _| pace(0))
            {
                report.note_problem(error.to_string());
            }
            goes_on = goes_on && self.audit(object, report, &mut pace);
        })?;
        if !goes_on {
            return Err(PoolError::Stopped);
        }
        self.note_audit_finished();
        Ok(())
    }

    /// The caller has taken over from the background.
    pub(in crate::pool) fn repair_everything(
        &self,
        report: &mut Report,
        watch: &mut Watcher,
    ) -> Result<(), PoolError> {
        if !self.fs.is_writable() || self.parts.objects.devices.check_write_quorum().is_err() {
            report.note_problem("nothing is repaired while the pool is read-only or lacks a majority".into());
            return Ok(());
        }
        let mut throttle = Throttle::new(&self.parts, self.healing.settings.repair_rate);
        let inventory = &self.parts.objects.devices.inventory;
        let mend = |report: &mut Report| {
            mend_metadata(self).unwrap_or_else(|error| report.note_problem(error.to_string()))
        };
        mend(report);
        for _ in 0..MAX_PASSES {
            let before = (report.repaired_objects, inventory.losses());
            let (mut progress, mut goes_on) = (Progress::start("repairing", 0), true);
            self.repair_pass(&Deferral::default(), report, &mut |total_bytes, bytes| {
                std::thread::sleep(throttle.pause_after(bytes));
                (progress.total, progress.done) = (total_bytes, progress.done + bytes);
                goes_on = watch(&progress);
                goes_on
            })?;
            if !goes_on {
                return Err(PoolError::Stopped);
            }
            if before == (report.repaired_objects, inventory.losses()) {
                break;
            }
        }
        // A rebuild may have been the first to read a bad block of a checkpoint.
        mend(report);
        if self.parts.gate.check_accepting().is_ok() {
            self.parts.checkpointer.widen_checkpoints()?;
            let admit_growth = |policy, bytes| self.parts.admission.admit_growth(policy, bytes);
            self.parts.compaction.widen_all(|| watch(&Progress::start("widening", 0)), &admit_growth)?;
        }
        self.retire_drained_devices()
    }
}
