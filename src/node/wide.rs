//! Checkpoints that are wider than their ring.
//!
//! An index beyond the ring's width has no home, so no neighbour's digest shows that its archive is missing.
//! The root record names every live checkpoint, and so tells a node which of those archives there should be.

use std::collections::BTreeMap;

use super::listing::digest_of;
use crate::archive::ObjectInfo;
use crate::device::node::wire::Assignment;
use crate::ids::ObjectId;
use crate::meta::Root;
use crate::object::Policy;

fn checkpoints(root: &Root) -> impl Iterator<Item = &ObjectInfo> {
    root.checkpoints.iter().chain(root.checkpoint_copies.values())
}

/// The assignments of `object` that have no home.
fn homeless_assignments(root: &Root, object: &ObjectInfo) -> Vec<Assignment> {
    let Ok(policy) = root.topology.policy(object.policy) else { return Vec::new() };
    let partition = policy.ring.partition_of(object.id);
    let indexes = policy.ring.primaries(partition).len()..object.layout.scheme.width();
    indexes.map(|index| (policy.id, partition, index as u8)).collect()
}

/// For each homeless assignment of a live checkpoint, what the digests of all devices add up to when each
/// of its archives is stored once.
pub fn expected_digests(root: &Root) -> BTreeMap<Assignment, u64> {
    let mut digests = BTreeMap::<Assignment, u64>::new();
    for checkpoint in checkpoints(root) {
        for assignment in homeless_assignments(root, checkpoint) {
            let digest = digests.entry(assignment).or_default();
            *digest = digest.wrapping_add(digest_of(checkpoint.id));
        }
    }
    digests
}

pub fn is_live_checkpoint(root: &Root, object: ObjectId) -> bool {
    checkpoints(root).any(|live| live.id == object)
}

/// Whether `object` is a checkpoint that is wider than its ring, and `root` does not name it. Data can be that wide
/// too once an elastic policy has narrowed, but it has no more parity than its policy.
pub fn is_replaced_checkpoint(root: &Root, object: &ObjectInfo) -> bool {
    let may_be_data =
        |policy: &Policy| policy.is_elastic() && object.layout.tolerance() <= policy.layout.tolerance();
    !homeless_assignments(root, object).is_empty()
        && !root.topology.policy(object.policy).is_ok_and(may_be_data)
        && !is_live_checkpoint(root, object.id)
}
