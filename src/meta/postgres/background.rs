//! The threads of a mount. Each ends with the lease, and keeps the engine alive only while it is at work.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::lease::BEAT_INTERVAL;
use super::{DatabaseError, Postgres};

const TICK: Duration = Duration::from_millis(100);
const LOOK_INTERVAL: Duration = Duration::from_secs(1);

pub fn spawn(name: &str, store: &Arc<Postgres>, work: fn(&Weak<Postgres>)) -> Result<(), DatabaseError> {
    let weak = Arc::downgrade(store);
    let spawned = std::thread::Builder::new().name(name.into()).spawn(move || work(&weak));
    spawned.map(drop).map_err(|error| DatabaseError::Settings(error.to_string()))
}

/// The thread that renews the lease.
pub fn keep_beating(store: &Weak<Postgres>) {
    loop {
        std::thread::sleep(BEAT_INTERVAL);
        let Some(store) = store.upgrade().filter(|store| store.session.check_lease().is_ok()) else { return };
        store.lease.beat();
    }
}

/// The thread of a writing mount that answers newcomers, and that watches the devices for a rival.
pub fn keep_watch(store: &Weak<Postgres>) {
    let (mut seen_commits, mut last_look, mut turn) = (0, Instant::now(), 0);
    loop {
        std::thread::sleep(TICK);
        let Some(store) = store.upgrade().filter(|store| store.session.check_lease().is_ok()) else { return };
        let mut outcome = store.publisher.answer_newcomers();
        // An idle mount has nothing to lose, and lets the disks sleep.
        let commits = store.committer.commits();
        if commits != seen_commits && last_look.elapsed() >= LOOK_INTERVAL {
            outcome = outcome.and(store.binder.look_for_rival(turn));
            (seen_commits, last_look, turn) = (commits, Instant::now(), turn + 1);
        }
        if let Err(error) = outcome {
            // The leader's other work reports the same trouble.
            log::debug!("watching the devices: {error}");
            drop(store);
            std::thread::sleep(LOOK_INTERVAL);
        }
    }
}
