//! The devices and policies of a pool, as its root record lists them.

use serde::{Deserialize, Serialize};

use super::ObjectError;
use crate::archive::Layout;
use crate::ids::PolicyId;
use crate::ring::{Ring, RingDevice};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Policy {
    pub id: PolicyId,
    pub name: String,
    pub layout: Layout,
    pub ring: Ring,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Topology {
    pub devices: Vec<RingDevice>,
    /// For the metadata, and for data that no other policy claims.
    pub default_policy: Policy,
    pub other_policies: Vec<Policy>,
}

impl Topology {
    fn policies(&self) -> impl Iterator<Item = &Policy> {
        std::iter::once(&self.default_policy).chain(&self.other_policies)
    }

    pub fn policy(&self, id: PolicyId) -> Result<&Policy, ObjectError> {
        self.policies().find(|policy| policy.id == id).ok_or(ObjectError::UnknownPolicy(id))
    }

    /// Any two majorities share a device, which is how a writer learns of the one before it.
    pub fn majority(&self) -> usize {
        self.devices.len() / 2 + 1
    }

    pub fn is_well_formed(&self) -> bool {
        self.policies().all(|policy| policy.ring.has_width(policy.layout.scheme.width()))
    }
}
