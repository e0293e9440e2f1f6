//! The devices and policies of a pool, as its root record lists them.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::ObjectError;
use crate::archive::Layout;
use crate::ids::{DeviceId, PolicyId};
use crate::ring::{Ring, RingDevice};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Policy {
    pub id: PolicyId,
    pub name: String,
    pub layout: Layout,
    /// Archives are rebuilt unasked once an object's margin is down to this.
    pub repair_threshold: u8,
    pub ring: Ring,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Topology {
    pub devices: Vec<RingDevice>,
    /// Devices that are in no ring, and leave the pool once nothing needs them.
    pub draining: BTreeSet<DeviceId>,
    /// Where each device was when it joined. Only for telling people which one is missing.
    pub locations: BTreeMap<DeviceId, String>,
    pub next_device: DeviceId,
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

    pub fn has(&self, id: DeviceId) -> bool {
        self.devices.iter().any(|device| device.id == id)
    }

    /// The devices that may be given archives.
    pub fn staying(&self) -> impl Iterator<Item = &RingDevice> {
        self.devices.iter().filter(|device| !self.draining.contains(&device.id))
    }

    /// Gives every policy a new ring. `None` if one of them cannot have one.
    pub fn with_rings(mut self, change: impl Fn(&Ring, &[RingDevice]) -> Option<Ring>) -> Option<Self> {
        let staying: Vec<_> = self.staying().cloned().collect();
        for policy in std::iter::once(&mut self.default_policy).chain(&mut self.other_policies) {
            policy.ring = change(&policy.ring, &staying)?;
        }
        Some(self)
    }

    pub fn without(mut self, id: DeviceId) -> Self {
        self.devices.retain(|device| device.id != id);
        self.draining.remove(&id);
        self.locations.remove(&id);
        self
    }

    /// Any two majorities share a device, which is how a writer learns of the one before it.
    pub fn majority(&self) -> usize {
        self.devices.len() / 2 + 1
    }

    pub fn is_well_formed(&self) -> bool {
        self.policies().all(|policy| policy.ring.has_width(policy.layout.scheme.width()))
    }
}
