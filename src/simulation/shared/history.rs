//! What the users of all mounts were told, checked against the consistency that the manual promises.
//!
//! Each thing that is written is a *value*, which is used once. A *register* is a name whose file is replaced whole, a
//! *log* is a file that is appended to, and a *counter* is a file that is increased under a lock.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

pub const OUT_OF_ORDER: &str = "a register was read in an order that no single copy of it would give";
pub const LOG_LACKS: &str = "a log lacks a record that was acknowledged";
pub const LOG_REPEATS: &str = "a log has a record twice";
pub const LOG_CHANGED: &str = "a log does not start as it was read before";
pub const COUNTED_TWICE: &str = "two holders of a lock have read the same count";
const INVENTED: &str = "a value was read that had not been written there";

pub type Value = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    Register(u8),
    Log(u8),
    Counter,
}

#[derive(Clone, Debug)]
pub enum Deed {
    /// A write to a register or a log.
    Wrote(Value),
    /// A log's records, or a register's one value. A register that was never written has none.
    Read(Vec<Value>),
    /// The count that was found, and increased.
    Counted(u64),
}

#[derive(Clone, Debug)]
pub struct Call {
    pub mount: u32,
    pub subject: Subject,
    pub deed: Deed,
    pub started: Duration,
    /// `Duration::MAX` for a call that failed, and so may take effect at any time, or never.
    pub ended: Duration,
}

#[derive(Default)]
pub struct History {
    pub calls: Vec<Call>,
    /// When the database lost commits, or became two.
    pub broken_at: Option<Duration>,
}

impl History {
    /// Until the database loses something, all mounts see one history. After that each sees one of its own, in
    /// which it never goes back.
    pub fn check(&self) {
        let Some(broken_at) = self.broken_at else { return check(self.calls.clone()) };
        check(self.as_known(|call| call.ended < broken_at));
        for mount in BTreeSet::from_iter(self.calls.iter().map(|call| call.mount)) {
            check(self.as_known(|call| call.mount == mount));
        }
    }

    /// The calls for which `is_known` holds, and all other writes as if they had failed.
    fn as_known(&self, is_known: impl Fn(&Call) -> bool) -> Vec<Call> {
        let kept = self.calls.iter().filter(|call| is_known(call) || matches!(call.deed, Deed::Wrote(_)));
        kept.map(|call| Call {
            ended: if is_known(call) { call.ended } else { Duration::MAX },
            ..call.clone()
        })
        .collect()
    }
}

fn check(mut calls: Vec<Call>) {
    calls.sort_by_key(|call| (call.subject, call.started));
    for calls in calls.chunk_by(|one, next| one.subject == next.subject) {
        let writes = calls
            .iter()
            .filter_map(|call| if let Deed::Wrote(value) = call.deed { Some((value, call)) } else { None });
        let reads = calls.iter().filter_map(|call| {
            if let Deed::Read(values) = &call.deed { Some((&values[..], call)) } else { None }
        });
        let (writes, reads): (BTreeMap<_, _>, Vec<_>) = (writes.collect(), reads.collect());
        for (values, read) in &reads {
            let is_written = |value| writes.get(value).is_some_and(|write| write.started <= read.ended);
            assert!(values.iter().all(is_written), "{INVENTED}: {read:?}");
        }
        match calls[0].subject {
            Subject::Register(_) => check_register(&writes, &reads),
            Subject::Log(_) => check_log(&writes, &reads),
            Subject::Counter => check_counter(calls),
        }
    }
}

/// Each value must have been the register's from when the first of its calls ended until the last began. Two values
/// are in each other's way if each has a call that ended before one of the other's began.
fn check_register(writes: &BTreeMap<Value, &Call>, reads: &[(&[Value], &Call)]) {
    let mut spans: BTreeMap<_, _> =
        writes.iter().map(|(value, write)| (Some(*value), (write.ended, write.started))).collect();
    spans.insert(None, (Duration::ZERO, Duration::ZERO));
    for (values, read) in reads {
        let (first_end, last_start) = spans.get_mut(&values.first().copied()).unwrap();
        (*first_end, *last_start) = (read.ended.min(*first_end), read.started.max(*last_start));
    }
    for (position, one) in spans.iter().enumerate() {
        let rival = spans.iter().skip(position + 1).find(|other| one.1.0 < other.1.1 && other.1.0 < one.1.1);
        assert!(rival.is_none(), "{OUT_OF_ORDER}: {one:?} and {rival:?}");
    }
}

fn check_log(writes: &BTreeMap<Value, &Call>, reads: &[(&[Value], &Call)]) {
    for (values, read) in reads {
        let distinct = BTreeSet::from_iter(values.iter());
        assert!(distinct.len() == values.len(), "{LOG_REPEATS}: {read:?}");
        let lacking =
            writes.iter().find(|(value, write)| write.ended < read.started && !distinct.contains(value));
        assert!(lacking.is_none(), "{LOG_LACKS}: {lacking:?}, {read:?}");
        let other =
            reads.iter().find(|(earlier, call)| call.ended < read.started && !values.starts_with(earlier));
        assert!(other.is_none(), "{LOG_CHANGED}: {other:?}, {read:?}");
    }
}

fn check_counter(calls: &[Call]) {
    let counts: Vec<_> = calls
        .iter()
        .filter_map(|call| if let Deed::Counted(count) = call.deed { Some((count, call)) } else { None })
        .collect();
    for (position, (count, call)) in counts.iter().enumerate() {
        let rival = counts[..position]
            .iter()
            .find(|(other, earlier)| other == count || other > count && earlier.ended < call.started);
        assert!(rival.is_none(), "{COUNTED_TWICE}: {rival:?}, {call:?}");
    }
}
