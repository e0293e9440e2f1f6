//! Bytes that may be written under each policy before the free space has to be looked at again.

use std::collections::BTreeMap;

use crate::ids::PolicyId;
use crate::locks::Mutex;

#[derive(Default)]
pub struct Credit(Mutex<BTreeMap<PolicyId, u64>>);

impl Credit {
    pub fn grant(&self, policy: PolicyId, bytes: u64) {
        self.0.lock().insert(policy, bytes);
    }

    /// Returns false, and takes nothing, if there is too little.
    pub fn take(&self, policy: PolicyId, bytes: u64) -> bool {
        let mut credits = self.0.lock();
        credits.get_mut(&policy).filter(|credit| **credit >= bytes).map(|credit| *credit -= bytes).is_some()
    }

    /// Makes the next change look at the free space again.
    pub fn withdraw(&self) {
        self.0.lock().clear();
    }
}
