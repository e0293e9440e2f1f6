//! How fast a scheduled scrub goes, so that it gets through any pool within its interval.

use std::time::Duration;

use super::scheduler::Rate;
use crate::config::JobSettings;

/// Unless the pool file sets a rate, a scrub goes no slower than this.
const MIN_BYTES_A_SECOND: u64 = 32 << 20;
/// A scrub is to end with one part in so many of its interval to spare.
const SPARE_SHARE: u32 = 30;

/// The rate of an audit that has no deadline.
pub fn usual(settings: &JobSettings) -> Rate {
    Rate::of(settings.audit_rate.unwrap_or(MIN_BYTES_A_SECOND))
}

/// The rate of a scrub that was due `since_due` ago. It aims to take half the interval, and rests for users
/// unless resting has left it too little time.
pub fn of_scrub(settings: &JobSettings, since_due: Duration, done_bytes: u64, total_bytes: u64) -> Rate {
    if settings.audit_rate.is_some() {
        return usual(settings);
    }
    let interval = settings.audit_interval;
    let within = |bytes: u64, time: Duration| bytes.div_ceil(time.as_secs().max(1));
    let planned = within(total_bytes, interval / 2).max(MIN_BYTES_A_SECOND);
    let Some(time_left) = (interval - interval / SPARE_SHARE).checked_sub(since_due) else {
        // The pool has not been mounted for long enough, which is no reason to take all that its disks can give.
        return Rate { bytes_a_second: planned, rests_for_users: planned == MIN_BYTES_A_SECOND };
    };
    let needed = within(total_bytes.saturating_sub(done_bytes), time_left);
    Rate { bytes_a_second: planned.max(needed), rests_for_users: needed <= planned }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);
    const TB: u64 = 1_000_000_000_000;

    /// The days that a scrub takes, if resting for users leaves it `busy_bytes_a_second`.
    fn days(settings: &JobSettings, total_bytes: u64, busy_bytes_a_second: u64) -> u32 {
        let (mut hours, mut done) = (0, 0);
        while done < total_bytes {
            let rate = of_scrub(settings, hours * HOUR, done, total_bytes);
            let limit = if rate.rests_for_users { busy_bytes_a_second } else { u64::MAX };
            (hours, done) = (hours + 1, done + rate.bytes_a_second.min(limit) * HOUR.as_secs());
        }
        hours.div_ceil(24)
    }

    #[test]
    fn the_default_scrub_ends_within_its_interval_in_any_pool_however_busy() {
        let settings = JobSettings::default();
        for total_bytes in [TB, 100 * TB, 1000 * TB] {
            assert!(days(&settings, total_bytes, u64::MAX) <= 15);
            assert!(days(&settings, total_bytes, 1 << 20) <= 30);
        }
        assert_eq!(of_scrub(&settings, Duration::ZERO, 0, TB).bytes_a_second, MIN_BYTES_A_SECOND);
    }

    #[test]
    fn a_rate_from_the_pool_file_is_kept() {
        let settings = JobSettings { audit_rate: Some(10 << 20), ..JobSettings::default() };
        assert_eq!(days(&settings, 100 * TB, u64::MAX), 111);
    }
}
