//! Exponential back-off: after each failure in a row, the next attempt waits twice as long.

use std::time::Duration;

/// Times are those of one monotonic clock, such as `Clock::elapsed`.
#[derive(Clone, Copy, Debug)]
pub struct Backoff {
    first_delay: Duration,
    max_delay: Duration,
    /// Zero unless the last attempt failed.
    delay: Duration,
    retry_at: Duration,
}

impl Backoff {
    pub const fn new(first_delay: Duration, max_delay: Duration) -> Self {
        Self { first_delay, max_delay, delay: Duration::ZERO, retry_at: Duration::ZERO }
    }

    /// Counts a failure and returns how long to wait, for a caller that sleeps by itself.
    pub fn next_delay(&mut self) -> Duration {
        self.delay = self.delay.saturating_mul(2).clamp(self.first_delay, self.max_delay);
        self.delay
    }

    /// Counts a failure at `now`, for a caller that polls `is_waiting`.
    pub fn fail(&mut self, now: Duration) {
        self.retry_at = now + self.next_delay();
    }

    /// Puts the next attempt off until `time`, unless it is later already.
    pub fn defer_until(&mut self, time: Duration) {
        self.delay = self.delay.max(self.first_delay);
        self.retry_at = self.retry_at.max(time);
    }

    pub fn reset(&mut self) {
        *self = Self::new(self.first_delay, self.max_delay);
    }

    pub fn is_waiting(&self, now: Duration) -> bool {
        now < self.retry_at
    }

    /// Whether the last attempt failed, and its delay is over.
    pub fn is_retry_due(&self, now: Duration) -> bool {
        !self.delay.is_zero() && !self.is_waiting(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_delay_doubles_up_to_its_limit_and_starts_over_after_a_success() {
        let seconds = Duration::from_secs;
        let mut backoff = Backoff::new(seconds(5), seconds(30));
        assert!(!backoff.is_waiting(seconds(0)) && !backoff.is_retry_due(seconds(0)));
        assert_eq!([(); 5].map(|()| backoff.next_delay().as_secs()), [5, 10, 20, 30, 30]);
        backoff.reset();
        backoff.fail(seconds(100));
        assert!(backoff.is_waiting(seconds(104)) && backoff.is_retry_due(seconds(105)));
        backoff.defer_until(seconds(200));
        assert!(backoff.is_waiting(seconds(199)) && backoff.is_retry_due(seconds(200)));
    }
}
