//! Decides when the checker looks over the catalog, and runs its jobs, lowest margin first.

use std::time::Duration;

use super::Pool;
use crate::fs::FsError;
use crate::heal::{Job, clear_staging, repair};

/// A device that is away for less than this is not rebuilt elsewhere, while there is margin.
const GRACE: Duration = Duration::from_secs(60);
const FIRST_RETRY: Duration = Duration::from_secs(5);
const LONGEST_RETRY: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct Healer {
    /// How many devices are online, and since when.
    online: (usize, Duration),
    last_pass: Option<Circumstances>,
    /// When to go over the failed jobs again, and how long the wait was.
    retry: Option<(Duration, Duration)>,
}

/// While these stay the same, a pass would find nothing new.
#[derive(Clone, Copy, PartialEq)]
struct Circumstances {
    online: usize,
    with_room: usize,
    arrivals: u64,
    losses: u64,
    uses_handoffs: bool,
}

impl Healer {
    /// Makes a pass if anything has changed. Ends early once `should_stop` says so.
    pub fn step(&mut self, pool: &Pool, should_stop: impl Fn() -> bool) -> Result<(), FsError> {
        let (store, devices) = (&pool.fs.objects, &pool.fs.objects.devices);
        if !pool.fs.is_writable() || devices.check_write_quorum().is_err() {
            return Ok(());
        }
        let (now, online) = (devices.clock().elapsed(), devices.online().count());
        if self.online.0 != online {
            self.online = (online, now);
        }
        let uses_handoffs = now >= self.online.1 + GRACE;
        let circumstances = Circumstances {
            online,
            with_room: devices.online().filter(|(_, bay)| store.spare_bytes(bay) > 0).count(),
            arrivals: devices.arrivals(),
            losses: devices.inventory.losses(),
            uses_handoffs,
        };
        if self.last_pass == Some(circumstances) && self.retry.is_none_or(|(due, _)| now < due) {
            return Ok(());
        }

        if self.last_pass.is_none_or(|last| last.arrivals != circumstances.arrivals) {
            clear_staging(devices);
        }
        let mut queue = Vec::new();
        pool.fs.each_object(|object| {
            queue.extend(Job::plan(store, object, uses_handoffs).map(|job| (job.margin, *object)))
        })?;
        queue.sort_by_key(|(margin, _)| *margin);
        let (mut repaired, mut failed) = (0, 0);
        for (_, object) in queue.iter().take_while(|_| !should_stop()) {
            // Planned afresh, since the pass may be long.
            let Some(job) = Job::plan(store, object, uses_handoffs) else { continue };
            match repair(store, &job) {
                Ok(()) => repaired += 1,
                Err(error) if failed == 0 => {
                    log::warn!("cannot repair object {}: {error}", object.id);
                    failed += 1;
                }
                Err(_) => failed += 1,
            }
        }
        if repaired + failed > 0 {
            log::info!("repaired {repaired} objects, and could not repair {failed}");
        }
        let wait = self.retry.map_or(FIRST_RETRY, |(_, wait)| (2 * wait).min(LONGEST_RETRY));
        self.retry = (failed > 0).then(|| (devices.clock().elapsed() + wait, wait));
        // One move can free the home of another.
        self.last_pass = (repaired == 0 || failed > 0).then_some(circumstances);
        Ok(())
    }
}
