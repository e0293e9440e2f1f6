//! How checkpoints are encoded. Every file depends on them, so they outlast more than any file does.
//!
//! They have the metadata's policy, for its ring, but a layout of their own.

use super::Topology;
use super::space::Capacity;
use crate::archive::{Layout, ObjectInfo};
use crate::codec::{CodeType, MAX_FRAGMENTS_OF_A_KIND, Scheme};

/// How many more devices a checkpoint can lose than the strongest policy.
const EXTRA_TOLERANCE: usize = 2;

#[derive(Clone, Copy)]
pub struct CheckpointScheme {
    pub layout: Layout,
    /// Where there are too few devices for the extra tolerance, a second copy outlasts a bad sector.
    pub copies: usize,
}

impl CheckpointScheme {
    /// The encoding of checkpoints under `policy`. It trades data fragments for parity, and is wider than
    /// `policy` only if that is not enough.
    fn of(policy: Layout, devices: usize) -> Self {
        let (scheme, wanted) = (policy.scheme, policy.tolerance() + EXTRA_TOLERANCE);
        let (distinct, parity) = match scheme.duplication() {
            1 => (scheme.width().max(devices.min(wanted + 1)), wanted),
            // Each region keeps a whole copy.
            copies => (scheme.distinct(), (wanted + 1).div_ceil(copies) - 1),
        };
        let parity = parity.min(distinct - 1).min(MAX_FRAGMENTS_OF_A_KIND);
        let sturdier = Scheme::new((distinct - parity).min(MAX_FRAGMENTS_OF_A_KIND), parity)
            .and_then(|sturdier| sturdier.duplicated(scheme.duplication()))
            .map(|scheme| Layout { code: CodeType::RsVand, scheme, ..policy });
        let layout = sturdier.ok().filter(|layout| layout.tolerance() > policy.tolerance()).unwrap_or(policy);
        Self { layout, copies: if layout.tolerance() < wanted { 2 } else { 1 } }
    }
}

/// Narrows `layout` to the number of `devices` that have room. It gives up extra parity first, as fewer data fragments
/// would make each archive larger.
pub(super) fn narrowed(layout: Layout, policy: Layout, devices: usize) -> Option<Layout> {
    let parity = devices.saturating_sub(layout.scheme.data()).min(layout.scheme.parity());
    if layout != policy && layout.scheme.duplication() == 1 && parity >= policy.tolerance() {
        return Some(Layout { scheme: Scheme::new(layout.scheme.data(), parity).ok()?, ..layout });
    }
    layout.narrowed_to(devices)
}

impl Topology {
    pub fn checkpoint_scheme(&self) -> CheckpointScheme {
        let policy = self.metadata_policy();
        CheckpointScheme::of(policy.layout, self.devices_of(policy).count())
    }

    /// What `bytes` of checkpoints take on all devices together.
    pub fn checkpoint_raw_bytes(&self, bytes: u64) -> u64 {
        let CheckpointScheme { layout, copies } = self.checkpoint_scheme();
        layout.raw_bytes(bytes) * copies as u64
    }
}

/// Whether a checkpoint that is written now would be sturdier than `object`, or would fit the devices better.
pub(super) fn is_outdated(object: &ObjectInfo, topology: &Topology, capacity: &Capacity) -> bool {
    let (policy, wanted) = (topology.metadata_policy(), topology.checkpoint_scheme().layout);
    let is_too_wide = object.layout.scheme.width() > wanted.scheme.width();
    let can_improve = object.layout != wanted && capacity.roomy_takers(policy) >= wanted.scheme.width();
    object.policy != policy.id || is_too_wide || can_improve
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::archive::SegmentSize;

    #[test]
    fn checkpoints_outlast_two_more_devices_or_have_a_second_copy() {
        for (code, policy, devices, expected) in [
            (CodeType::RsVand, "4+2", 6, ("2+4", 1)),
            (CodeType::RsCauchy, "10+4", 20, ("8+6", 1)),
            (CodeType::RsVand, "3+1", 4, ("1+3", 1)),
            (CodeType::RsVand, "2+1", 8, ("1+3", 1)),
            (CodeType::RsVand, "2+1", 3, ("1+2", 2)),
            (CodeType::RsVand, "1+1", 2, ("1+1", 2)),
            (CodeType::RsVand, "4+2x2", 12, ("3+3x2", 1)),
            (CodeType::RsVand, "1+1x2", 4, ("1+1x2", 2)),
            (CodeType::RsVand, "20+20", 40, ("20+20", 2)),
            (CodeType::FlatXor3, "6+4", 10, ("6+4", 1)),
        ] {
            let layout = Layout { code, scheme: policy.parse().unwrap(), segment_size: SegmentSize::DEFAULT };
            let found = CheckpointScheme::of(layout, devices);
            assert_eq!((&*found.layout.scheme.to_string(), found.copies), expected, "{policy}");
            assert!(found.copies == 2 || found.layout.tolerance() >= layout.tolerance() + 2, "{policy}");
        }
    }
}
