//! The rows that the feature `reservations` adds.

use std::collections::BTreeMap;

use super::rows::are_small;
use crate::fs::namespace::table::{NoTail, Row, Span};
use crate::ids::PolicyId;

pub struct Reservation {
    pub length: u64,
}

/// The bytes that the files of each policy have reserved. No policy is listed with zero.
#[derive(Clone, Default)]
pub struct ReservedTotals(pub BTreeMap<PolicyId, u64>);

impl ReservedTotals {
    pub fn of(&self, policy: PolicyId) -> u64 {
        self.0.get(&policy).copied().unwrap_or(0)
    }
}

impl Span for Reservation {
    fn length(&self) -> u64 {
        self.length
    }
}

impl Row for Reservation {
    type Body<'a> = u64;
    type Tail = NoTail;

    fn to_stored(&self) -> (u64, NoTail) {
        (self.length, NoTail {})
    }

    fn from_stored(length: u64, _: NoTail) -> Option<Self> {
        (length > 0 && are_small(&[length])).then_some(Self { length })
    }
}

impl Row for ReservedTotals {
    type Body<'a> = Vec<(crate::format::v1::PolicyId, u64)>;
    type Tail = NoTail;

    fn to_stored(&self) -> (Self::Body<'_>, NoTail) {
        (self.0.iter().map(|(policy, bytes)| (policy.0, *bytes)).collect(), NoTail {})
    }

    fn from_stored(totals: Self::Body<'_>, _: NoTail) -> Option<Self> {
        let sound = |(policy, bytes)| are_small(&[bytes]).then_some((PolicyId(policy), bytes));
        totals.into_iter().map(sound).collect::<Option<_>>().map(Self)
    }
}
