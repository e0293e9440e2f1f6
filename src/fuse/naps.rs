//! Leaves the requests to one thread while they come one at a time.
//!
//! The kernel wakes waiting threads in rotation, which costs each request one more switch and cold
//! caches. So the spare threads nap, until one of them finds that requests overlap again.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

/// Requests block on devices, so there are more of these than most machines have cores.
pub const THREADS: usize = 8;
/// The longest that a request waits behind one that blocks.
const NAP: Duration = Duration::from_millis(10);
const CALM_REQUESTS: usize = 256;

#[derive(Default)]
pub struct Naps {
    working: AtomicUsize,
    napping: AtomicUsize,
    requests_since_overlap: AtomicUsize,
}

impl Naps {
    pub fn work<T>(&self, request: impl FnOnce() -> T) -> T {
        if self.working.fetch_add(1, Relaxed) > 0 {
            self.requests_since_overlap.store(0, Relaxed);
        }
        let outcome = request();
        self.working.fetch_sub(1, Relaxed);
        self.requests_since_overlap.fetch_add(1, Relaxed);
        outcome
    }

    /// For a thread that has sent its reply.
    pub fn nap_if_spare(&self) {
        if self.begin_nap() {
            std::thread::sleep(NAP);
            self.napping.fetch_sub(1, Relaxed);
        }
    }

    fn begin_nap(&self) -> bool {
        let one_more = |napping| (napping + 1 < THREADS).then_some(napping + 1);
        self.requests_since_overlap.load(Relaxed) >= CALM_REQUESTS
            && self.napping.fetch_update(Relaxed, Relaxed, one_more).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn threads_nap_only_after_a_calm_spell_and_one_stays_awake() {
        let naps = Naps::default();
        let nappers = || (0..2 * THREADS).filter(|_| naps.begin_nap()).count();
        (0..CALM_REQUESTS).for_each(|_| naps.work(|| ()));
        naps.work(|| naps.work(|| ()));
        assert_eq!(nappers(), 0);
        (0..CALM_REQUESTS).for_each(|_| naps.work(|| ()));
        assert_eq!(nappers(), THREADS - 1);
    }
}
