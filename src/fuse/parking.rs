//! Leaves the requests to one thread while they come one at a time.
//!
//! The kernel wakes waiting threads in rotation, which costs each request one more switch and cold
//! caches. So the spare threads park, until one of them finds that requests overlap again.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

/// How many threads serve requests. Requests block on devices, and each hard disk should have a few to choose from.
pub const THREADS: usize = 32;
/// So many threads come back after `PARK_TIME`. The others, which only a crowd of readers needs, take longer.
const QUICK_THREADS: usize = 7;
const LONG_PARK_TIME: Duration = Duration::from_millis(200);
/// The longest that a request waits behind one that blocks.
const PARK_TIME: Duration = Duration::from_millis(10);
const CALM_REQUESTS: usize = 256;

#[derive(Default)]
pub struct IdleParking {
    working: AtomicUsize,
    parked: AtomicUsize,
    parked_briefly: AtomicUsize,
    /// One of those that are parked comes back whatever it finds, as only that can show that requests would overlap.
    has_scout: AtomicBool,
    requests_since_overlap: AtomicUsize,
}

impl IdleParking {
    pub fn work<T>(&self, request: impl FnOnce() -> T) -> T {
        if self.working.fetch_add(1, Relaxed) > 0 {
            self.requests_since_overlap.store(0, Relaxed);
        }
        let outcome = request();
        self.working.fetch_sub(1, Relaxed);
        self.requests_since_overlap.fetch_add(1, Relaxed);
        outcome
    }

    /// Parks a thread that has sent its reply, if others are enough.
    pub fn park_if_spare(&self) {
        if self.begin_parking() {
            let is_quick = self
                .parked_briefly
                .fetch_update(Relaxed, Relaxed, |n| (n < QUICK_THREADS).then_some(n + 1))
                .is_ok();
            loop {
                let is_scout = is_quick && !self.has_scout.swap(true, Relaxed);
                let before = self.requests_since_overlap.load(Relaxed);
                std::thread::sleep(if is_quick { PARK_TIME } else { LONG_PARK_TIME });
                self.has_scout.fetch_and(!is_scout, Relaxed);
                // The others stay away while one thread gets on by itself.
                let after = self.requests_since_overlap.load(Relaxed);
                if is_scout || after <= before || after < CALM_REQUESTS {
                    break;
                }
            }
            self.parked_briefly.fetch_sub(is_quick.into(), Relaxed);
            self.parked.fetch_sub(1, Relaxed);
        }
    }

    fn begin_parking(&self) -> bool {
        let one_more = |parked| (parked + 1 < THREADS).then_some(parked + 1);
        self.requests_since_overlap.load(Relaxed) >= CALM_REQUESTS
            && self.parked.fetch_update(Relaxed, Relaxed, one_more).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn threads_park_only_after_a_calm_spell_and_one_stays_awake() {
        let parking = IdleParking::default();
        let parkers = || (0..2 * THREADS).filter(|_| parking.begin_parking()).count();
        (0..CALM_REQUESTS).for_each(|_| parking.work(|| ()));
        parking.work(|| parking.work(|| ()));
        assert_eq!(parkers(), 0);
        (0..CALM_REQUESTS).for_each(|_| parking.work(|| ()));
        assert_eq!(parkers(), THREADS - 1);
    }
}
