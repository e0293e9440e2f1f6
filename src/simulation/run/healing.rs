//! Audits, repairs and changes of devices, amid the faults and crashes.

use super::Run;
use crate::admin::{
    AdminError, Change, DeviceAdmin, JobAction, JobAdmin, KeyChangeError, NewDevice, PolicyError,
};
use crate::fs::FsError;
use crate::maintenance::{JobKind, Task};
use crate::pool::Pool;
use crate::simulation::driver::Driver;

impl Run {
    pub(super) fn heal_or_change_devices(&mut self, pool: &Pool) {
        let members = &pool.parts().objects.topology().devices;
        let old = self.random.choice(members).unwrap().id.to_string();
        let location = self.random.usize(..self.world.machine().drives.len()).to_string();
        let new = NewDevice { location, ..NewDevice::default() };
        let choice = self.random.u8(..21);
        trace!(self, "  healing {choice}, with device {old} and drive {}", new.location);
        let heal = |task| {
            let report = pool.heal_now(task, &mut |_| true)?;
            assert!(report.findings.iter().all(|finding| !finding.is_lie), "no disk has lied: {report:#?}");
            Ok(false)
        };
        let change = |change| DeviceAdmin::of(pool).change(&change, false, &mut |_| true).map(|_| true);
        let outcome = match choice {
            0 => heal(Task::Scrub),
            1 => heal(Task::Audit { stripes: 20 }),
            2 => heal(Task::Repair),
            3..=5 => change(Change::Add(new)),
            6..=8 => change(Change::Replace { old, new }),
            9 => change(Change::Remove { old }),
            10 => crate::admin::upgrade(pool, false, &mut |_| true).map(|turned_on| {
                self.tally.upgrades += u64::from(!turned_on.is_empty());
                self.is_upgraded |= !turned_on.is_empty();
                false
            }),
            11..=13 => {
                let action =
                    self.random.choice([JobAction::Pause, JobAction::Resume, JobAction::Cancel]).unwrap();
                // Drains are the jobs that most often outlast a command.
                let kind =
                    if choice == 11 { JobKind::Drain } else { self.random.choice(JobKind::ALL).unwrap() };
                JobAdmin::of(pool).act(action, kind).map(|()| {
                    self.tally.cancelled_jobs += u64::from(action == JobAction::Cancel);
                    false
                })
            }
            14..=15 => self.call_off_a_removal(pool, old),
            _ => pool.heal_step().map(|()| false),
        };
        self.tally.device_changes += u64::from(matches!(outcome, Ok(true)));
        self.excuse_or_refused(outcome.map(drop));
    }

    /// The owner interrupts `device remove` part of the way, and then keeps the device.
    fn call_off_a_removal(&mut self, pool: &Pool, old: String) -> Result<bool, AdminError> {
        let mut reports = 0..self.random.u8(..4);
        match DeviceAdmin::of(pool).change(&Change::Remove { old }, false, &mut |_| reports.next().is_some())
        {
            Ok(_) => return Ok(true),
            Err(error) => self.excuse_or_refused(Err(error)),
        }
        JobAdmin::of(pool).act(JobAction::Cancel, JobKind::Drain)?;
        self.tally.cancelled_jobs += 1;
        Ok(false)
    }

    pub(super) fn excuse_or_refused(&mut self, outcome: Result<(), AdminError>) {
        match outcome {
            Ok(()) | Err(AdminError::Fs(FsError::Overridden)) => {}
            Err(AdminError::Fs(error) | AdminError::Policy(PolicyError::Unfinished(error))) => {
                self.excuse(&error)
            }
            Err(AdminError::Meta(error) | AdminError::Key(KeyChangeError::InDoubt(error))) => {
                self.excuse(&error.into())
            }
            Err(refusal) => trace!(self, "  refused: {refusal}"),
        }
    }
}
