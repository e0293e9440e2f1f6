//! Decides whether a commit journals a pack's bytes rather than wait for the pack's devices.
//!
//! A commit must make every earlier write durable, under any policy. So a policy on slow devices would slow every
//! fsync in the pool. Either choice is equally safe.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::ids::PolicyId;
use crate::locks::Mutex;
use crate::object::Policy;

/// What the journal's devices are taken to write in a second: about what one hard disk does.
const JOURNAL_BYTES_A_SECOND: f64 = (100 << 20) as f64;
/// Journaled bytes are written again later, so storing a pack must take this many times as long as journaling it.
const MIN_GAIN: u32 = 2;

#[derive(Default)]
pub struct Timings(Mutex<Samples>);

#[derive(Default)]
struct Samples {
    /// How long each policy's last wave took to sync. The bytes were sent before the sync, so the time hardly
    /// depends on the wave's size.
    stores: BTreeMap<PolicyId, Duration>,
    /// How long the last batch took to journal, beyond the time for its bytes.
    append_overhead: Duration,
}

fn time_to_write(bytes: usize) -> Duration {
    Duration::from_secs_f64(bytes as f64 / JOURNAL_BYTES_A_SECOND)
}

impl Timings {
    /// `took` is `None` after a failure. Commits then wait for the policy again, and so report what is wrong.
    pub fn note_store(&self, policy: PolicyId, took: Option<Duration>) {
        self.0.lock().stores.insert(policy, took.unwrap_or_default());
    }

    pub fn note_append(&self, staged_bytes: usize, took: Duration) {
        self.0.lock().append_overhead = took.saturating_sub(time_to_write(staged_bytes));
    }

    /// Whether journaling `unstaged_bytes` is much quicker than storing their pack.
    pub fn favour_journal(&self, policy: &Policy, unstaged_bytes: usize) -> bool {
        // A policy that uses every device uses the journal's too, and is taken to be no slower.
        if policy.devices.is_none() && policy.avoided.is_empty() {
            return false;
        }
        let samples = self.0.lock();
        // A policy's first pack is timed in the background, and holds up no fsync.
        samples.stores.get(&policy.id).is_none_or(|&to_store| {
            to_store > MIN_GAIN * (samples.append_overhead + time_to_write(unstaged_bytes))
        })
    }
}
