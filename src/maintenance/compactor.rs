//! Decides when to compact and defragment in the background, and how hard.

use std::sync::Arc;
use std::time::Duration;

use super::defragmenter::Defragmenter;
use super::paid;
use super::tidier::Moment;
use crate::backoff::Backoff;
use crate::fs::data::WritePath;
use crate::fs::space::{Activity, Admission, Checkpointer, Compaction, Effort};
use crate::fs::{FsError, Parts};
use crate::ids::PolicyId;
use crate::object::{Devices, ObjectStore};

/// Compaction waits for a pause this long, or else for `COMPACT_INTERVAL`.
const QUIET_TIME: Duration = Duration::from_secs(10);
/// A pause ends the open packs, and in buckets each object costs a dozen requests before it is merged.
const QUIET_TIME_WITH_BUCKETS: Duration = Duration::from_secs(300);
const COMPACT_INTERVAL: Duration = Duration::from_secs(60);
const RETRIES: Backoff = Backoff::new(COMPACT_INTERVAL, Duration::from_secs(24 * 3600));

pub struct Compactor {
    objects: Arc<ObjectStore>,
    devices: Arc<Devices>,
    write_path: Arc<dyn WritePath>,
    admission: Arc<Admission>,
    activity: Arc<Activity>,
    checkpointer: Arc<Checkpointer>,
    compaction: Arc<Compaction>,
    defragmenter: Defragmenter,
    /// The counts of foreground work and of device arrivals, and when they were first seen.
    seen: ((u64, u64), Duration),
    /// The state of the pool when a pass in a quiet time last found nothing to do.
    compacted: Option<(u64, u64)>,
    last_pass: Option<Duration>,
    /// How many policies had enough devices with room. Packs that were written narrow can be widened when that rises.
    policies_in_full: usize,
    /// When to repeat a pass that has failed, although no row has changed.
    retry: Backoff,
}

impl Compactor {
    pub fn new(parts: &Parts) -> Self {
        Self {
            objects: parts.objects.clone(),
            devices: parts.objects.devices.clone(),
            write_path: parts.write_path.clone(),
            admission: parts.admission.clone(),
            activity: parts.activity.clone(),
            checkpointer: parts.checkpointer.clone(),
            compaction: parts.compaction.clone(),
            defragmenter: Defragmenter::new(parts),
            seen: Default::default(),
            compacted: None,
            last_pass: None,
            policies_in_full: 0,
            retry: RETRIES,
        }
    }

    /// The effort that is due now, if any is.
    pub fn due(&mut self, Moment { now, state }: Moment) -> Option<Effort> {
        let foreground = (self.activity.changes_and_migrations(), state.1);
        if self.seen.0 != foreground {
            self.seen = (foreground, now);
        }
        let in_full = self
            .objects
            .topology()
            .policies()
            .filter(|policy| self.objects.can_write_in_full(policy))
            .count();
        let has_more_room = std::mem::replace(&mut self.policies_in_full, in_full) < in_full;
        if self.compaction.take_news() || has_more_room || self.retry.is_retry_due(now) {
            self.compacted = None;
        }
        let is_overdue = now >= *self.last_pass.get_or_insert(now) + COMPACT_INTERVAL;
        let quiet_time = if paid::has_bucket(&self.devices) { QUIET_TIME_WITH_BUCKETS } else { QUIET_TIME };
        let effort = if now >= self.seen.1 + quiet_time {
            Some(Effort::Leisurely)
        } else {
            is_overdue.then_some(Effort::Routine)
        };
        effort.filter(|_| self.compacted != Some(state))
    }

    pub fn compact(&mut self, effort: Effort, Moment { now, state }: Moment) -> Result<(), FsError> {
        let outcome = self.compact_one_batch(effort);
        if !matches!(outcome, Ok(true)) {
            // More is done in a quiet time, so only a quiet pass shows that nothing is left to do.
            (self.compacted, self.last_pass) = ((effort == Effort::Leisurely).then_some(state), Some(now));
        }
        if outcome.is_ok() {
            self.retry.reset();
        } else {
            self.retry.fail(now);
        }
        outcome.map(drop)
    }

    /// Returns whether there may be more to do.
    fn compact_one_batch(&mut self, effort: Effort) -> Result<bool, FsError> {
        let is_quiet = effort == Effort::Leisurely;
        if is_quiet && self.write_path.backlog().has_users_bytes {
            self.write_path.flush()?;
        }
        // Defragmenting comes first, as it leaves the packs that it takes from with little to compact.
        let defragmented = if is_quiet { self.defragmenter.step() } else { Ok(false) };
        if let Ok(true) = defragmented {
            return defragmented;
        }
        if is_quiet && self.write_path.backlog().awaits_flush {
            self.write_path.flush()?;
        }
        self.checkpointer.widen_checkpoints()?;
        let admit_growth = |policy, bytes| self.admission.admit_growth(policy, bytes);
        // Packs that cannot be read do not hold up the others.
        let emptied =
            self.compaction.compact_until(effort, PolicyId::DEFAULT, |emptied| emptied > 0, &admit_growth)?;
        if emptied > 0 { Ok(true) } else { defragmented }
    }
}
