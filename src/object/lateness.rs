//! Tells a device that is slow over every request from one that has stopped once and gone on.

use std::ops::Range;
use std::time::Duration;

/// A disk that spins up or stalls is late in a round or two, and then prompt.
const ROUNDS_IN_A_STREAK: u32 = 8;

/// The rounds in which a device has been late since it was last prompt.
#[derive(Default)]
pub struct Lateness {
    rounds: u32,
    total: Duration,
    last_end: Duration,
}

impl Lateness {
    /// Takes in a wait for a late answer, or with `None` a prompt answer. Returns how long the device has kept
    /// the pool waiting, if that has become a streak. Rounds that waited side by side count once.
    pub fn note(&mut self, late_wait: Option<Range<Duration>>) -> Duration {
        match late_wait {
            None => *self = Self::default(),
            Some(Range { start, end }) => {
                self.rounds += u32::from(start >= self.last_end);
                self.total += end.saturating_sub(start.max(self.last_end));
                self.last_end = end.max(self.last_end);
            }
        }
        if self.rounds >= ROUNDS_IN_A_STREAK { self.total } else { Duration::ZERO }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(waits: impl Iterator<Item = Option<Range<u64>>>) -> u64 {
        let (mut lateness, seconds) = (Lateness::default(), Duration::from_secs);
        let totals = waits.map(|wait| lateness.note(wait.map(|wait| seconds(wait.start)..seconds(wait.end))));
        totals.max().unwrap().as_secs()
    }

    #[test]
    fn one_long_stall_is_no_streak_however_many_rounds_wait_through_it() {
        assert_eq!(after((0..20).map(|start| Some(start..60))), 0);
        assert_eq!(after((0..20).flat_map(|turn| [Some(turn * 15..turn * 15 + 12), None])), 0);
        assert_eq!(after((0..20).map(|turn| Some(turn * 3..turn * 3 + 2))), 40);
    }
}
