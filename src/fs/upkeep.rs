//! The filesystem's background work, as steps that a thread or a simulation calls.
//!
//! Only a change starts work that writes, so an idle filesystem writes nothing.

use std::time::Duration;

use super::compact::Effort;
use super::{Filesystem, FsError};
use crate::ids::PolicyId;
use crate::meta::Pressure;

/// With the time that a commit takes, this keeps unsynced work under a second old.
const COMMIT_DELAY: Duration = Duration::from_millis(500);
const COLLECT_INTERVAL: Duration = Duration::from_secs(2);
/// Each takes a listing of the devices, and a checkpoint.
const SHARED_COLLECT_INTERVAL: Duration = Duration::from_secs(20);
/// Compaction waits for a pause this long, or else for `COMPACT_INTERVAL`.
const QUIET_TIME: Duration = Duration::from_secs(10);
const COMPACT_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Upkeep {
    uncommitted_since: Option<Duration>,
    /// The counts of foreground work and of device arrivals, and when they were first seen.
    seen: ((u64, u64), Duration),
    /// The metadata's version and the count of arrivals at the last collection, and at the last compaction.
    collected: Option<(u64, u64)>,
    compacted: Option<(u64, u64)>,
    next_collection: Duration,
    last_compaction: Option<Duration>,
}

impl Filesystem {
    /// Stores sealed packs, and commits when that is due. To be called many times a second.
    pub fn commit_step(&self) -> Result<(), FsError> {
        // A read-only pool keeps in memory the packs that it has recovered.
        if !self.is_writable {
            return Ok(());
        }
        if self.is_shared() {
            return self.publish_due();
        }
        let now = self.objects.devices.clock().elapsed();
        if self.has_uncommitted_changes() {
            let since = *self.upkeep.lock().uncommitted_since.get_or_insert(now);
            if now >= since + COMMIT_DELAY || self.meta.persist_pressure() >= Pressure::Due {
                self.upkeep.lock().uncommitted_since = Some(now);
                return self.commit(&mut self.committer.lock());
            }
        } else {
            self.upkeep.lock().uncommitted_since = None;
        }
        let oldest = self.buffer.lock().sealed().into_iter().next();
        oldest.filter(|_| !self.admission.is_stalled()).map_or(Ok(()), |pack| self.store(&pack).map(drop))
    }

    /// Notices devices that have come or gone. To be called about once a second.
    pub fn watch_step(&self) -> Result<(), FsError> {
        self.objects.devices.poll();
        self.admission.withdraw_credit();
        self.headroom.update(&self.objects, &*self.meta);
        // Mounts that share a pool would each size the reserves by their own view.
        if self.is_writable && self.meta.lead_if_leader().is_some() {
            drop(self.objects.allocate_reserves());
        }
        Ok(self.meta.heal()?)
    }

    /// For a change of policies, which may leave objects narrower than theirs.
    pub fn reconsider_compaction(&self) {
        self.upkeep.lock().compacted = None;
    }

    /// Checkpoints, frees and compacts as needed. To be called a few times a second.
    pub fn tidy_step(&self) -> Result<(), FsError> {
        let Some(_leading) = self.meta.lead_if_leader().filter(|_| self.check_freeing().is_ok()) else {
            return Ok(());
        };
        // None of these failures keeps space from being freed, which may be the cure.
        let reclaimed = if self.is_shared() { Ok(()) } else { self.reclaim_orphans() };
        let mut outcome_so_far = reclaimed.and(self.follow_schedule()).and(self.sweep_history());
        if self.meta.checkpoint_pressure() >= Pressure::Due {
            outcome_so_far = outcome_so_far.and(self.checkpoint(Pressure::Due));
            self.upkeep.lock().collected = None;
        }
        let clock = self.objects.devices.clock();
        let (now, arrivals) = (clock.elapsed(), self.objects.devices.arrivals());
        let (state, foreground) =
            ((self.meta.version(), arrivals), (self.admission.growths() + self.changes(), arrivals));
        let mut upkeep = self.upkeep.lock();
        if upkeep.seen.0 != foreground {
            upkeep.seen = (foreground, now);
        }
        let is_quiet = now >= upkeep.seen.1 + QUIET_TIME;
        let is_overdue = now >= *upkeep.last_compaction.get_or_insert(now) + COMPACT_INTERVAL;
        let collects = upkeep.collected != Some(state) && now >= upkeep.next_collection;
        let compacts = upkeep.compacted != Some(state) && (is_quiet || is_overdue);
        drop(upkeep);

        if collects {
            let outcome = self.collect();
            let mut upkeep = self.upkeep.lock();
            // The walk grows with the pool, so it is kept to a small share of the time.
            let interval = if self.is_shared() { SHARED_COLLECT_INTERVAL } else { COLLECT_INTERVAL };
            upkeep.next_collection = now + interval.max(20 * (clock.elapsed() - now));
            upkeep.collected = outcome.is_ok().then_some(state);
            outcome?;
        }
        if compacts {
            let outcome = self.compact_routinely(is_quiet);
            if !matches!(outcome, Ok(true)) {
                let mut upkeep = self.upkeep.lock();
                // More is done in a quiet time, so only a pass in one counts as the last.
                (upkeep.compacted, upkeep.last_compaction) = (is_quiet.then_some(state), Some(now));
            }
            outcome?;
        }
        outcome_so_far
    }

    /// Returns whether there may be more to do.
    fn compact_routinely(&self, is_quiet: bool) -> Result<bool, FsError> {
        if is_quiet && self.buffer.lock().has_users_bytes() {
            self.flush()?;
        }
        // First, as it leaves the packs that it takes from with little to compact.
        let defragmented = if is_quiet { self.defragment_step() } else { Ok(false) };
        if let Ok(true) = defragmented {
            return defragmented;
        }
        if is_quiet && self.buffer.lock().bytes() > 0 {
            self.flush()?;
        }
        self.widen_checkpoints()?;
        let effort = if is_quiet { Effort::Leisurely } else { Effort::Routine };
        // Packs that cannot be read do not hold up the others.
        let emptied = self.compact_until(effort, PolicyId::DEFAULT, |emptied| emptied > 0)?;
        if emptied > 0 { Ok(true) } else { defragmented }
    }
}
