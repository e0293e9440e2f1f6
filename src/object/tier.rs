//! The tier: a policy on fast devices that takes the journal and new data first.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::placement::takers_for;
use super::{Devices, Policy, Topology};
use crate::ids::PolicyId;
use crate::ring::DISK_LEVEL;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tier {
    pub policy: PolicyId,
    /// How long data stays before it goes to its own policy.
    pub keep: Duration,
    /// Files up to this size stay while there is room.
    pub small_bytes: u64,
    /// The tier also takes the data of policies that outlast more than it does.
    pub allows_weaker: bool,
}

/// Whether `policy` outlasts fewer devices than `other` does, or a host, zone or region less.
pub fn is_weaker(topology: &Topology, policy: &Policy, other: &Policy) -> bool {
    let [own, others] = [policy, other].map(|policy| topology.caps_of(policy));
    policy.layout.tolerance() < other.layout.tolerance()
        || (0..DISK_LEVEL).any(|level| others.at(level).is_some() && own.at(level).is_none())
}

/// The tier's policy, if an object that is written now can have that policy's full margin.
pub(super) fn if_whole<'a>(devices: &Devices, topology: &'a Topology) -> Option<&'a Policy> {
    let policy = topology.tier_policy()?;
    (takers_for(devices, topology, policy).len() >= policy.narrowest().scheme.width()).then_some(policy)
}

/// The policy whose devices have the journal, unless that would weaken it unasked.
pub(super) fn for_the_journal<'a>(devices: &Devices, topology: &'a Topology) -> Option<&'a Policy> {
    let (policy, tier) = if_whole(devices, topology).zip(topology.tier)?;
    (tier.allows_weaker || !is_weaker(topology, policy, topology.metadata_policy())).then_some(policy)
}
