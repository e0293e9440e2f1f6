//! Counts what happens in a run, to show that it is not idle, and that a seed repeats itself.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use crate::stage;

static IS_TRACED: LazyLock<bool> = LazyLock::new(|| std::env::var_os("ECFS_SIM_TRACE").is_some());

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Tally {
    /// Crashes, pauses, partitions and periods of a bad network. Faults of single messages count only as
    /// events.
    pub faults: u64,
    pub messages: u64,
    pub events: BTreeMap<&'static str, u64>,
    /// A hash of the time of each message.
    fingerprint: u64,
}

/// Prints a line if `ECFS_SIM_TRACE` is set.
pub fn trace(line: std::fmt::Arguments) {
    if *IS_TRACED {
        println!("{:9.4} {line}", stage::now().as_secs_f64());
    }
}

impl Tally {
    pub fn count(&mut self, event: &'static str) {
        *self.events.entry(event).or_default() += 1;
    }

    pub fn count_fault(&mut self, fault: &'static str, details: impl std::fmt::Debug) {
        trace(format_args!("{fault}: {details:?}"));
        self.faults += 1;
        self.count(fault);
    }

    pub fn count_message(&mut self) {
        self.messages += 1;
        self.fingerprint = self.fingerprint.rotate_left(7) ^ stage::now().as_nanos() as u64;
    }

    pub fn add(&mut self, other: &Self) {
        self.faults += other.faults;
        self.messages += other.messages;
        self.fingerprint ^= other.fingerprint;
        other.events.iter().for_each(|(event, count)| *self.events.entry(event).or_default() += count);
    }
}
