//! Bytes that may be written under each policy before the free space has to be looked at again.

use std::collections::BTreeMap;

use crate::ids::PolicyId;
use crate::locks::Mutex;

/// Which space a write may take.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Claim {
    /// Only space that no file has reserved.
    Unreserved,
    /// Reserved space too, as the write goes where its file has a reservation.
    Reserved,
}

#[derive(Default)]
pub struct Credit(Mutex<BTreeMap<(PolicyId, Claim), u64>>);

impl Credit {
    pub fn grant(&self, policy: PolicyId, claim: Claim, bytes: u64) {
        self.0.lock().insert((policy, claim), bytes);
    }

    /// Returns false, and takes nothing, if there is too little.
    pub fn take(&self, policy: PolicyId, claim: Claim, bytes: u64) -> bool {
        let mut credits = self.0.lock();
        let credit = credits.get_mut(&(policy, claim)).filter(|credit| **credit >= bytes);
        credit.map(|credit| *credit -= bytes).is_some()
    }

    /// Makes the next change look at the free space again.
    pub fn withdraw(&self) {
        self.0.lock().clear();
    }
}
