//! Checkpoints that are wider than their ring.
//!
//! An index beyond the ring's width has no home, so no neighbour's digest shows that its archive is missing.
//! The root record names every live checkpoint, and so tells a node which of those archives there should be.

use std::collections::BTreeMap;

use super::listing::digest_of;
use crate::archive::ObjectInfo;
use crate::device::node::wire::Assignment;
use crate::meta::Root;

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

/// Whether `object` is wider than its ring, which only a checkpoint can be, and `root` does not name it.
pub fn is_replaced_checkpoint(root: &Root, object: &ObjectInfo) -> bool {
    !homeless_assignments(root, object).is_empty() && checkpoints(root).all(|live| live.id != object.id)
}
