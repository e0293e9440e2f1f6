//! Takes the snapshots that each volume's schedule asks for, and keeps the newest few of each period.
//!
//! None is taken while nothing has changed since the last, so an idle pool stays idle and keeps its
//! older snapshots. One that a user took, or that is held, is never deleted here.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::fs::namespace::Namespace;
use crate::fs::namespace::snapshot::{Period, time_text};
use crate::fs::space::Activity;
use crate::fs::{FsError, Parts, Snapshots, VolumeError, VolumeId};
use crate::locks::{Mutex, rank};

const DAY_SECONDS: i64 = 24 * 3600;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(60);

#[derive(Default)]
struct State {
    /// For each volume and period, the last name that was due, and the count of changes then.
    done: BTreeMap<(VolumeId, Period), (String, u64)>,
    resting_until: Duration,
}

impl Period {
    /// A snapshot's name, in UTC: as `hourly-2031-05-17T09` or `monthly-2031-05`. A week goes by its Monday.
    fn name_at(self, seconds: i64) -> String {
        // The first day of 1970 was a Thursday.
        let monday = seconds - (seconds + 3 * DAY_SECONDS).rem_euclid(7 * DAY_SECONDS);
        let (seconds, length) = match self {
            Self::Hour => (seconds, 13),
            Self::Day => (seconds, 10),
            Self::Week => (monday, 10),
            Self::Month => (seconds, 7),
            Self::Year => (seconds, 4),
        };
        format!("{}-{}", self.adjective(), &time_text(seconds)[..length])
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
        let mut outcome = Ok(());
        for (volume, mut schedule) in self.snapshots.schedules()? {
            for period in Period::ALL {
                let (name, changes) = (period.name_at(self.namespace.now().seconds), self.activity.changes());
                match (state.done.get_mut(&(volume, period)), *schedule.kept(period)) {
                    (Some((last, _)), _) if *last == name => {}
                    (Some((last, changes_then)), _) if *changes_then == changes => *last = name,
                    (_, 0) => {}
                    (_, kept) => match self.rotate((volume, period), &name, kept as usize) {
                        // A snapshot that was there already may lack some of the changes so far.
                        Ok(is_new) => drop(
                            state
                                .done
                                .insert((volume, period), (name, if is_new { changes } else { u64::MAX })),
                        ),
                        // The snapshot is taken once the volume is no longer frozen.
                        Err(error) if error.is_frozen() => {}
                        Err(error) => {
                            (outcome, state.resting_until) = (Err(error), now + PAUSE_AFTER_FAILURE)
                        }
                    },
                }
            }
        }
        outcome
    }

    /// Returns false if there was a snapshot of that name already.
    fn rotate(&self, (volume, period): (VolumeId, Period), name: &str, kept: usize) -> Result<bool, FsError> {
        let is_new = match self.snapshots.take(volume, name, Some(period)) {
            Err(FsError::Volume(VolumeError::SnapshotExists(_))) => Ok(false),
            Err(error) if error.is_frozen() => return Err(error),
            taken => taken.map(|_| true),
        };
        // Old snapshots are deleted even if the new one could not be taken, as deleting may be what makes
        // room.
        let all = self.snapshots.all(volume)?.into_iter().rev().map(|(_, snapshot)| snapshot);
        let mut old =
            all.filter(|one| one.period == Some(period)).skip(kept).filter(|one| one.holds.is_empty());
        old.try_for_each(|one| self.snapshots.delete(volume, &one.name, &one.name).map(drop)).and(is_new)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_period_has_one_name_from_its_first_second_to_its_last() {
        let names = |time| {
            let seconds =
                humantime::parse_rfc3339(time).unwrap().duration_since(std::time::UNIX_EPOCH).unwrap();
            Period::ALL.map(|period| period.name_at(seconds.as_secs() as i64)).join(" ")
        };
        assert_eq!(
            names("2031-01-05T23:59:59Z"),
            "hourly-2031-01-05T23 daily-2031-01-05 weekly-2030-12-30 monthly-2031-01 yearly-2031"
        );
        assert_eq!(
            names("2031-01-06T00:00:00Z"),
            "hourly-2031-01-06T00 daily-2031-01-06 weekly-2031-01-06 monthly-2031-01 yearly-2031"
        );
    }
}
