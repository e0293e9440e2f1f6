//! The threads of a mount. Each ends with the lease, and keeps the engine alive only while it is at work.

use std::sync::{Arc, Weak};
use std::time::Duration;

use super::lease::BEAT_INTERVAL;
use super::{DatabaseError, Postgres};
use crate::clock::{self, awake};

const TICK: Duration = Duration::from_millis(100);
const LOOK_INTERVAL: Duration = Duration::from_secs(1);

pub fn spawn(name: &str, store: &Arc<Postgres>, work: fn(&Weak<Postgres>)) -> Result<(), DatabaseError> {
    let weak = Arc::downgrade(store);
    clock::spawn(name, move || work(&weak)).map_err(|error| DatabaseError::Settings(error.to_string()))
}

/// The thread that renews the lease.
pub fn keep_beating(store: &Weak<Postgres>) {
    loop {
        clock::sleep(BEAT_INTERVAL);
        let Some(store) = store.upgrade().filter(|store| store.session.check_lease().is_ok()) else { return };
        store.lease.beat();
    }
}

/// The thread of a writing mount that answers newcomers, and that watches the devices for a rival.
pub fn keep_watch(store: &Weak<Postgres>) {
    let (mut seen_commits, mut last_look, mut turn) = (0, awake(), 0);
    loop {
        clock::sleep(TICK);
        let Some(store) = store.upgrade().filter(|store| store.session.check_lease().is_ok()) else { return };
        let mut outcome = store.publisher.answer_newcomers();
        // An idle mount has nothing to lose, and lets the disks sleep.
        let commits = store.committer.commits();
        if commits != seen_commits && awake() - last_look >= LOOK_INTERVAL {
            outcome = outcome.and(store.binder.look_for_rival(turn));
            (seen_commits, last_look, turn) = (commits, awake(), turn + 1);
        }
        if let Err(error) = outcome {
            // The leader's other work reports the same trouble.
            log::debug!("watching the devices: {error}");
            drop(store);
            clock::sleep(LOOK_INTERVAL);
        }
    }
}
