//! The sizes of packs and of the write buffer, which shrink on small devices to fit their reserve.

use crate::archive::Layout;
use crate::object::{ObjectStore, Policy};

const MAX_PACK_BYTES: u64 = 64 << 20;
const MAX_DIVERTED_BYTES: u64 = 16 << 20;
const MAX_STAGED_BYTES: u64 = 2 << 20;
/// An elastic pack is compared with a full pack of at most this many data fragments. Otherwise a full but narrow
/// pack would count as tiny.
const MAX_DATA_FOR_TINY: usize = 8;

#[derive(Clone, Copy)]
pub struct Limits {
    reserve_bytes: u64,
    /// The smallest reserve outside the tier, whose devices may be far smaller than the rest.
    reserve_off_tier_bytes: u64,
    /// A commit journals up to this much of an open pack. With more, it grows or closes the pack.
    pub staged_bytes: usize,
    /// Commits journal up to this much in all of the packs on slow devices, rather than wait for those devices. A
    /// pack that is nearly all journaled already may go beyond it.
    pub diverted_bytes: usize,
    /// Writers wait once closed packs hold this much, unless the devices are quick enough for more.
    pub buffer_bytes: usize,
    /// All the packs in memory together never hold much more.
    pub max_buffer_bytes: usize,
}

impl Limits {
    pub fn of(objects: &ObjectStore) -> Self {
        let (reserve, topology) = (objects.smallest_reserve(None), objects.topology());
        let limits = Self {
            reserve_bytes: reserve,
            reserve_off_tier_bytes: objects.smallest_reserve(Some(topology.metadata_policy())),
            staged_bytes: (reserve / 32).min(MAX_STAGED_BYTES) as usize,
            diverted_bytes: (reserve / 16).min(MAX_DIVERTED_BYTES) as usize,
            buffer_bytes: 0,
            max_buffer_bytes: 0,
        };
        let policy = &topology.default_policy;
        let (pack_bytes, half_the_reserve) = (
            limits.pack_bytes(policy),
            limits.reserve_for(policy) as usize * policy.layout.scheme.data() / 2,
        );
        Self {
            buffer_bytes: 2 * pack_bytes,
            max_buffer_bytes: half_the_reserve.clamp(2 * pack_bytes, 4 * pack_bytes),
            ..limits
        }
    }

    fn reserve_for(&self, policy: &Policy) -> u64 {
        if policy.avoided.is_empty() { self.reserve_bytes } else { self.reserve_off_tier_bytes }
    }

    /// Whether a pack of this length is worth merging with others.
    pub fn is_tiny(&self, policy: &Policy, length: u64) -> bool {
        let max_data = if policy.is_elastic() { MAX_DATA_FOR_TINY } else { usize::MAX };
        length < self.bytes_for(policy, policy.layout.scheme.data().min(max_data)) as u64 / 16
    }

    /// For an elastic policy, the size of its widest packs.
    pub fn pack_bytes(&self, policy: &Policy) -> usize {
        self.pack_bytes_as(policy, policy.layout)
    }

    /// The size of a pack of `policy` that is to have `layout`.
    pub fn pack_bytes_as(&self, policy: &Policy, layout: Layout) -> usize {
        self.bytes_for(policy, layout.scheme.data())
    }

    fn bytes_for(&self, policy: &Policy, data: usize) -> usize {
        (self.reserve_for(policy) * data as u64 / 4).clamp(16 << 10, MAX_PACK_BYTES) as usize
    }
}
