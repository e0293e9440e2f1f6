//! Keeps audit and repair within their rate, and out of the way of users.

use std::time::Duration;

use crate::fs::Filesystem;

/// While users are active, background work rests this many times as long as it ran.
const REST_FACTOR: u32 = 3;
/// A longer gap between two calls was idleness, not work.
const LONGEST_WORK: Duration = Duration::from_millis(100);

pub struct Throttle<'a> {
    fs: &'a Filesystem,
    /// Zero is no limit.
    bytes_a_second: u64,
    /// When the last pause was to end.
    resumed: Duration,
    activity: u64,
}

impl<'a> Throttle<'a> {
    pub fn new(fs: &'a Filesystem, bytes_a_second: u64) -> Self {
        Self { fs, bytes_a_second, resumed: fs.objects.devices.clock().elapsed(), activity: fs.activity() }
    }

    /// How long to rest, after this many more bytes.
    pub fn pause_after(&mut self, bytes: u64) -> Duration {
        let (now, activity) = (self.fs.objects.devices.clock().elapsed(), self.fs.activity());
        let worked = now.saturating_sub(self.resumed).min(LONGEST_WORK);
        let for_users = if std::mem::replace(&mut self.activity, activity) == activity {
            Duration::ZERO
        } else {
            REST_FACTOR * worked
        };
        let allowed =
            Duration::try_from_secs_f64(bytes as f64 / self.bytes_a_second as f64).unwrap_or_default();
        let pause = allowed.saturating_sub(worked).max(for_users);
        self.resumed = now + pause;
        pause
    }
}
