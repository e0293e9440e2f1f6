//! Keeps a job within its rate, and out of the way of users.

use std::sync::Arc;
use std::time::Duration;

use crate::fs::Parts;
use crate::fs::space::Activity;
use crate::object::Devices;

/// While users are active, background work rests this many times as long as it ran.
const REST_FACTOR: u32 = 3;
/// A longer gap between two calls was idleness, not work.
const MAX_WORK: Duration = Duration::from_millis(100);

/// The time, and how busy the users are.
#[derive(Clone)]
pub struct Gauge {
    devices: Arc<Devices>,
    activity: Arc<Activity>,
}

pub struct Throttle {
    gauge: Gauge,
    pacing: Pacing,
}

#[derive(Clone, Copy)]
pub struct Rate {
    /// Zero is no limit.
    pub bytes_a_second: u64,
    pub rests_for_users: bool,
}

impl Rate {
    pub fn of(bytes_a_second: u64) -> Self {
        Self { bytes_a_second, rests_for_users: true }
    }
}

struct Pacing {
    rate: Rate,
    /// When the last pause was to end.
    resumed: Duration,
    activity: u64,
}

impl Gauge {
    pub fn new(parts: &Parts) -> Self {
        Self { devices: parts.objects.devices.clone(), activity: parts.activity.clone() }
    }
}

impl Throttle {
    pub fn new(gauge: Gauge, bytes_a_second: u64) -> Self {
        let pacing = Pacing {
            rate: Rate::of(bytes_a_second),
            resumed: gauge.devices.clock().elapsed(),
            activity: gauge.activity.requests(),
        };
        Self { gauge, pacing }
    }

    pub fn set_rate(&mut self, rate: Rate) {
        self.pacing.rate = rate;
    }

    /// How long to rest, after this many more bytes.
    pub fn pause_after(&mut self, bytes: u64) -> Duration {
        self.pacing.pause_after(bytes, self.gauge.devices.clock().elapsed(), self.gauge.activity.requests())
    }
}

impl Pacing {
    fn pause_after(&mut self, bytes: u64, now: Duration, activity: u64) -> Duration {
        let worked = now.saturating_sub(self.resumed).min(MAX_WORK);
        let users_are_idle = std::mem::replace(&mut self.activity, activity) == activity;
        let for_users =
            if users_are_idle || !self.rate.rests_for_users { Duration::ZERO } else { REST_FACTOR * worked };
        let allowed =
            Duration::try_from_secs_f64(bytes as f64 / self.rate.bytes_a_second as f64).unwrap_or_default();
        let pause = allowed.saturating_sub(worked).max(for_users);
        self.resumed = now + pause;
        pause
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_keeps_to_its_rate_and_rests_while_users_are_active() {
        let pause = |bytes_a_second, activity| {
            let mut pacing = Pacing { rate: Rate::of(bytes_a_second), resumed: Duration::ZERO, activity: 0 };
            pacing.pause_after(1000, Duration::from_millis(10), activity).as_millis()
        };
        assert_eq!([pause(0, 0), pause(0, 1)], [0, 30]);
        assert_eq!([pause(4000, 0), pause(4000, 1)], [240, 240]);
    }
}
