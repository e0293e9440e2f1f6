//! Takes a snapshot each hour and each day, and keeps the newest few of each.
//!
//! None is taken while nothing has changed since the last, so an idle pool stays idle and keeps its
//! older snapshots. One that a user took is never deleted here.

use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::fs::{Filesystem, FsError, schema};

const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(60);

/// How many to keep. With zero none is taken, and those that there are stay.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Schedule {
    pub hourly: u32,
    pub daily: u32,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Period {
    Hour,
    Day,
}

#[derive(Default)]
pub struct Scheduler {
    /// For each period, the last name that was due, and the count of changes then.
    done: [Option<(String, u64)>; 2],
    resting_until: Duration,
}

impl Period {
    /// In UTC, as `hourly-2031-05-17T09` or `daily-2031-05-17`.
    fn name_at(self, seconds: i64) -> String {
        let time = UNIX_EPOCH + Duration::from_secs(seconds.clamp(0, 1 << 36) as u64);
        let text = humantime::format_rfc3339_seconds(time).to_string();
        match self {
            Self::Hour => format!("hourly-{}", &text[..13]),
            Self::Day => format!("daily-{}", &text[..10]),
        }
    }
}

impl Filesystem {
    pub fn schedule(&self) -> Result<Schedule, FsError> {
        Ok(self.meta.view(|view| schema::schedule().get(view, &()))?.unwrap_or_default())
    }

    /// Takes effect at once.
    pub fn set_schedule(&self, schedule: Schedule) -> Result<(), FsError> {
        self.admit_upkeep()?;
        self.meta.change(|transaction| {
            schema::schedule().delete(transaction, &());
            if schedule != Schedule::default() {
                schema::schedule().put(transaction, &(), &schedule);
            }
            Ok::<_, FsError>(())
        })?;
        let _leading = self.meta.lead()?;
        *self.scheduler.lock() = Scheduler::default();
        self.follow_schedule()
    }

    pub(in crate::fs) fn follow_schedule(&self) -> Result<(), FsError> {
        let (scheduler, now) = (&mut *self.scheduler.lock(), self.objects.devices.clock().elapsed());
        if now < scheduler.resting_until {
            return Ok(());
        }
        let Schedule { hourly, daily } = self.schedule()?;
        for ((period, kept), done) in
            [(Period::Hour, hourly), (Period::Day, daily)].into_iter().zip(&mut scheduler.done)
        {
            let (name, changes) = (period.name_at(self.now().seconds), self.changes());
            match done {
                Some((last, _)) if *last == name => {}
                Some((last, changes_then)) if *changes_then == changes => *last = name,
                _ if kept == 0 => {}
                _ => {
                    let rotated = self.rotate(period, &name, kept as usize);
                    let is_new =
                        rotated.inspect_err(|_| scheduler.resting_until = now + PAUSE_AFTER_FAILURE)?;
                    // One that was there already may lack some of the changes so far.
                    *done = Some((name, if is_new { changes } else { u64::MAX }));
                }
            }
        }
        Ok(())
    }

    /// Returns false if there was a snapshot of that name already.
    fn rotate(&self, period: Period, name: &str, kept: usize) -> Result<bool, FsError> {
        let is_new = match self.take_snapshot_for(name, Some(period)) {
            Err(FsError::Exists) => Ok(false),
            taken => taken.map(|_| true),
        };
        // Even if that failed, as this may be what makes room.
        let all = self.meta.view(|view| schema::snapshots().all(view))?;
        let mut expired = all.iter().rev().filter(|(_, snapshot)| snapshot.period == Some(period)).skip(kept);
        expired.try_for_each(|(_, snapshot)| self.delete_snapshot(&snapshot.name)).and(is_new)
    }
}
