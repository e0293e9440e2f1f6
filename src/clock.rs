//! Time, injected so that the real code can run under a simulated clock.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use rustix::time::ClockId;
use serde::{Deserialize, Serialize};

use crate::locks::{Mutex, rank};

/// The most that one gap between two readings adds to `awake`.
const MAX_GAP: Duration = Duration::from_secs(2);

/// A point in time as the kernel counts it: nanoseconds run forward, also before 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timestamp {
    pub seconds: i64,
    pub nanoseconds: u32,
}

pub trait Clock: Send + Sync {
    fn now(&self) -> Timestamp;
    /// Time since some fixed start. Never goes back.
    fn elapsed(&self) -> Duration;
}

pub struct SystemClock(Instant);

impl SystemClock {
    pub fn start() -> Self {
        Self(Instant::now())
    }
}

impl Clock for SystemClock {
    fn now(&self) -> Timestamp {
        SystemTime::now().into()
    }

    fn elapsed(&self) -> Duration {
        self.0.elapsed()
    }
}

/// The time for which this process has been running, for deadlines. A device is not late for having answered
/// while the process was stopped or its machine was paused.
///
/// Whoever waits on a deadline reads this often, so a long gap between two readings is time that it missed.
pub fn awake() -> Duration {
    #[cfg(test)]
    if let Some((uptime, paused)) = crate::stage::uptime() {
        return uptime - paused;
    }
    static LAST: Mutex<Option<(Duration, Duration)>, rank::Clock> = Mutex::new(None);
    let mut last = LAST.lock();
    // The coarse clock is good to a few milliseconds, and costs far less where the fine one is emulated.
    let now = read_clock(ClockId::MonotonicCoarse);
    let awake = last.map_or(Duration::ZERO, |(then, awake)| awake + now.saturating_sub(then).min(MAX_GAP));
    last.insert((now, awake)).1
}

/// The time since boot, for leases. Unlike `Instant`, it also runs while the machine sleeps.
pub fn since_boot() -> Duration {
    #[cfg(test)]
    if let Some((uptime, _)) = crate::stage::uptime() {
        return uptime;
    }
    read_clock(ClockId::Boottime)
}

/// Sleeps by the clock of `since_boot`, which a simulation may have replaced.
pub fn sleep(length: Duration) {
    #[cfg(test)]
    if crate::stage::sleep(length).is_some() {
        return;
    }
    std::thread::sleep(length);
}

/// Starts a thread that goes by the caller's clock.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
    #[cfg(test)]
    if let Some(process) = crate::stage::Process::current() {
        process.spawn(name, work);
        return Ok(());
    }
    std::thread::Builder::new().name(name.into()).spawn(work).map(drop)
}

fn read_clock(clock: ClockId) -> Duration {
    rustix::time::clock_gettime(clock).try_into().unwrap_or_default()
}

const BILLION: i128 = 1_000_000_000;

/// Formats a time like 2026-12-01T03:12:40Z.
pub fn date_and_time(seconds_since_1970: i64) -> String {
    let time = UNIX_EPOCH + Duration::from_secs(seconds_since_1970.clamp(0, 1 << 36) as u64);
    humantime::format_rfc3339_seconds(time).to_string()
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let total = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self { seconds: total.div_euclid(BILLION) as i64, nanoseconds: total.rem_euclid(BILLION) as u32 }
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        let whole = Duration::from_secs(time.seconds.unsigned_abs());
        if time.seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) }
            .and_then(|second| second.checked_add(Duration::from_nanos(time.nanoseconds.into())))
            .unwrap_or(UNIX_EPOCH)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_far_from_1970_keep_their_nanoseconds() {
        for seconds in [i64::MIN, -1, 0, 1 << 33, i64::MAX] {
            let time = Timestamp { seconds, nanoseconds: 123_456_789 };
            assert_eq!(Timestamp::from(SystemTime::from(time)), time);
        }
    }
}
