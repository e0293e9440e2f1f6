//! What is known of how well each device keeps data. Being away does not count against it.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::ids::DeviceId;
use crate::locks::Mutex;

/// Five bad archives in a row, or one lie, take a device below this.
const POOR_BELOW: f64 = 0.6;
/// A poor device recovers above this. The gap to `POOR_BELOW` is wide, so that data does not move back and forth.
const RECOVERED_ABOVE: f64 = 0.95;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Audit {
    Passed,
    /// A block failed its checksum, or could not be read.
    Damaged,
    /// Wrong bytes under a valid checksum.
    Lied,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reputation {
    /// From 0 to 1. Recent audits count most.
    pub score: f64,
    /// A poor device gets new data only when no other device can take it, and is drained.
    pub is_poor: bool,
    pub audits_passed: u64,
    pub audits_failed: u64,
    pub online_seconds: f64,
    pub offline_seconds: f64,
    /// A moving average over all requests.
    pub latency_seconds: f64,
}

#[derive(Default)]
pub struct Reputations(Mutex<BTreeMap<DeviceId, Reputation>>);

impl Default for Reputation {
    fn default() -> Self {
        Self {
            score: 1.0,
            is_poor: false,
            audits_passed: 0,
            audits_failed: 0,
            online_seconds: 0.0,
            offline_seconds: 0.0,
            latency_seconds: 0.0,
        }
    }
}

impl Reputations {
    pub fn of(&self, device: DeviceId) -> Reputation {
        self.0.lock().get(&device).cloned().unwrap_or_default()
    }

    pub fn is_poor(&self, device: DeviceId) -> bool {
        self.of(device).is_poor
    }

    /// Whether the device has failed an audit that passes have not made up for yet.
    pub fn is_suspect(&self, device: DeviceId) -> bool {
        self.of(device).score < RECOVERED_ABOVE
    }

    pub fn note_audit(&self, device: DeviceId, audit: Audit) {
        let mut all = self.0.lock();
        let reputation = all.entry(device).or_default();
        let (weight, outcome, count) = match audit {
            Audit::Passed => (0.01, 1.0, &mut reputation.audits_passed),
            Audit::Damaged => (0.1, 0.0, &mut reputation.audits_failed),
            Audit::Lied => (0.5, 0.0, &mut reputation.audits_failed),
        };
        *count = count.saturating_add(1);
        reputation.score += weight * (outcome - reputation.score);
        let was_poor = reputation.is_poor;
        reputation.is_poor = reputation.score < if was_poor { RECOVERED_ABOVE } else { POOR_BELOW };
        if reputation.is_poor && !was_poor {
            log::warn!("device {device} has failed too many audits, and should be replaced");
        }
    }

    /// `latency` is `None` while the device is not online.
    pub fn note_time(&self, device: DeviceId, time: Duration, latency: Option<Duration>) {
        let mut all = self.0.lock();
        let reputation = all.entry(device).or_default();
        *if latency.is_some() { &mut reputation.online_seconds } else { &mut reputation.offline_seconds } +=
            time.as_secs_f64();
        reputation.latency_seconds =
            latency.map_or(reputation.latency_seconds, |latency| latency.as_secs_f64());
    }

    pub fn all(&self) -> BTreeMap<DeviceId, Reputation> {
        self.0.lock().clone()
    }

    pub fn restore(&self, saved: BTreeMap<DeviceId, Reputation>) {
        *self.0.lock() = saved;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DEVICE: DeviceId = DeviceId(0);

    #[test]
    fn failed_audits_make_a_device_poor_and_many_passes_redeem_it() {
        let reputations = Reputations::default();
        let after = |audit, times| {
            (0..times).for_each(|_| reputations.note_audit(DEVICE, audit));
            (reputations.is_suspect(DEVICE), reputations.is_poor(DEVICE))
        };
        assert_eq!(after(Audit::Damaged, 4), (true, false));
        assert_eq!(after(Audit::Damaged, 1), (true, true));
        assert_eq!(after(Audit::Passed, 100), (true, true));
        assert_eq!(after(Audit::Passed, 200), (false, false));
        assert_eq!(after(Audit::Lied, 1), (true, true));
    }

    #[test]
    fn being_away_is_not_failing() {
        let reputations = Reputations::default();
        reputations.note_time(DEVICE, Duration::from_secs(1_000_000), None);
        assert_eq!(reputations.of(DEVICE), Reputation { offline_seconds: 1e6, ..Reputation::default() });
    }
}
