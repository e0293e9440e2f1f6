//! The commands `scrub`, `audit` and `repair`: the background's work, all at once and with nothing deferred.

use serde::{Deserialize, Serialize};

use super::{
    HealthRecord, JobError, JobKind, Maintenance, OnProgress, Pauses, Repairer, Report, Scheduler, Scrubber,
    TopologyLock,
};
use crate::fs::Parts;
use crate::fs::data::WritePath;
use crate::fs::space::WriteGate;
use crate::object::Devices;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Task {
    Scrub,
    Audit { stripes: u64 },
    Repair,
}

pub struct TaskRunner<'a> {
    devices: &'a std::sync::Arc<Devices>,
    gate: &'a WriteGate,
    write_path: &'a dyn WritePath,
    scheduler: &'a Scheduler,
    pauses: &'a Pauses,
    topology: &'a TopologyLock,
    scrubber: &'a Scrubber,
    repairer: &'a Repairer,
    health_record: &'a HealthRecord,
}

impl<'a> TaskRunner<'a> {
    pub fn new(parts: &'a Parts, maintenance: &'a Maintenance) -> Self {
        let Maintenance { scheduler, pauses, topology, scrubber, repairer, health_record, .. } = maintenance;
        Self {
            devices: &parts.objects.devices,
            gate: &parts.gate,
            write_path: &*parts.write_path,
            scheduler,
            pauses,
            topology,
            scrubber,
            repairer,
            health_record,
        }
    }

    /// Each task ends by repairing all that it can.
    pub fn run(&self, task: Task, watch: &mut OnProgress) -> Result<Report, JobError> {
        let _command = self.scheduler.begin_command()?;
        let (mut report, repaired_before) = (Report::default(), self.repairer.repaired());
        match task {
            Task::Scrub => self.pauses.lift(JobKind::Scrub),
            Task::Audit { .. } => self.pauses.lift(JobKind::Audit),
            Task::Repair => {
                [JobKind::Repair, JobKind::Drain].into_iter().for_each(|kind| self.pauses.lift(kind))
            }
        }
        self.devices.rescan();
        if self.gate.check_accepting().is_ok() {
            self.topology.lock().record_node_locations();
            self.write_path.flush()?;
        }
        let outcome = match task {
            Task::Scrub => self.scrub(&mut report, watch),
            Task::Audit { stripes } => self.scrubber.audit_now(stripes, &mut report, watch),
            Task::Repair => Ok(()),
        };
        let outcome = outcome.and_then(|()| {
            if !self.scheduler.is_paused(JobKind::Repair) {
                return self.repairer.repair_everything(&mut report, watch);
            }
            // A pool that is not mounted has no one to end the pause, so this does not wait.
            report.note_problem("nothing was repaired, as repair is paused; `ecfs repair` resumes it".into());
            Ok(())
        });
        self.health_record.save();
        // The background may have been the first to mend what this task found.
        outcome.map(|()| Report { repaired_objects: self.repairer.repaired() - repaired_before, ..report })
    }

    fn scrub(&self, report: &mut Report, watch: &mut OnProgress) -> Result<(), JobError> {
        let online = || self.devices.online().count();
        let mut was_online = online();
        self.scrubber.scrub_now(report, watch, &mut |scrub, report, watch| {
            // A scrub can take days, and a pool that is not mounted has no background to notice a dead device.
            let has_changed = std::mem::replace(&mut was_online, online()) != was_online;
            if has_changed
                && self.gate.check_accepting().is_ok()
                && !self.scheduler.is_paused(JobKind::Repair)
            {
                scrub.release_turn();
                if let Err(error) =
                    self.repairer.pass_now(false, self.repairer.scope_without_waiting(), report, watch)
                {
                    report.note_problem(error.to_string());
                }
            }
        })
    }
}
