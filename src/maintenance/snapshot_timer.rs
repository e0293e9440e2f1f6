//! Takes a snapshot each hour and each day, and keeps the newest few of each.
//!
//! None is taken while nothing has changed since the last, so an idle pool stays idle and keeps its
//! older snapshots. One that a user took is never deleted here.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use crate::fs::namespace::Namespace;
use crate::fs::namespace::snapshot::Period;
use crate::fs::space::Activity;
use crate::fs::{FsError, Parts, Schedule, Snapshots};
use crate::locks::{Mutex, rank};

const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(60);

#[derive(Default)]
struct State {
    /// For each period, the last name that was due, and the count of changes then.
    done: [Option<(String, u64)>; 2],
    resting_until: Duration,
}

impl Period {
    /// A snapshot's name, in UTC: as `hourly-2031-05-17T09` or `daily-2031-05-17`.
    fn name_at(self, seconds: i64) -> String {
        let time = UNIX_EPOCH + Duration::from_secs(seconds.clamp(0, 1 << 36) as u64);
        let text = humantime::format_rfc3339_seconds(time).to_string();
        match self {
            Self::Hour => format!("hourly-{}", &text[..13]),
            Self::Day => format!("daily-{}", &text[..10]),
        }
    }
}

pub struct SnapshotTimer {
    namespace: Arc<Namespace>,
    activity: Arc<Activity>,
    snapshots: Snapshots,
    state: Mutex<State, rank::SnapshotTimer>,
}

impl SnapshotTimer {
    pub fn new(parts: &Parts) -> Self {
        Self {
            namespace: parts.namespace.clone(),
            activity: parts.activity.clone(),
            snapshots: Snapshots::new(parts),
            state: Mutex::default(),
        }
    }

    /// Follows a schedule that has just been changed. The caller leads.
    pub fn restart(&self) -> Result<(), FsError> {
        *self.state.lock() = State::default();
        self.step()
    }

    pub fn step(&self) -> Result<(), FsError> {
        let (state, now) = (&mut *self.state.lock(), self.namespace.clock().elapsed());
        if now < state.resting_until {
            return Ok(());
        }
        let Schedule { hourly, daily } = self.snapshots.schedule()?;
        for ((period, kept), done) in
            [(Period::Hour, hourly), (Period::Day, daily)].into_iter().zip(&mut state.done)
        {
            let (name, changes) = (period.name_at(self.namespace.now().seconds), self.activity.changes());
            match done {
                Some((last, _)) if *last == name => {}
                Some((last, changes_then)) if *changes_then == changes => *last = name,
                _ if kept == 0 => {}
                _ => {
                    let rotated = self.rotate(period, &name, kept as usize);
                    let is_new = rotated.inspect_err(|_| state.resting_until = now + PAUSE_AFTER_FAILURE)?;
                    // A snapshot that was there already may lack some of the changes so far.
                    *done = Some((name, if is_new { changes } else { u64::MAX }));
                }
            }
        }
        Ok(())
    }

    /// Returns false if there was a snapshot of that name already.
    fn rotate(&self, period: Period, name: &str, kept: usize) -> Result<bool, FsError> {
        let is_new = match self.snapshots.take(name, Some(period)) {
            Err(FsError::Exists) => Ok(false),
            taken => taken.map(|_| true),
        };
        // Old ones go even if that failed, as this may be what makes room.
        self.snapshots
            .scheduled(period)?
            .iter()
            .skip(kept)
            .try_for_each(|name| self.snapshots.delete(name))
            .and(is_new)
    }
}
