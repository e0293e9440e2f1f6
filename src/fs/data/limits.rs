//! The sizes of packs and of the write buffer, which shrink on small devices to fit their reserve.

use crate::object::{ObjectStore, Policy};

const MAX_PACK_BYTES: u64 = 64 << 20;
const MAX_DIVERTED_BYTES: u64 = 16 << 20;
const MAX_STAGED_BYTES: u64 = 2 << 20;

#[derive(Clone, Copy)]
pub struct Limits {
    reserve_bytes: u64,
    /// A commit journals up to this much of an open pack. With more, it grows or closes the pack.
    pub staged_bytes: usize,
    /// Commits journal up to this much in all of packs whose devices are slow, rather than wait for those.
    /// A pack that is nearly all journaled already may go beyond it.
    pub diverted_bytes: usize,
    /// Writers wait once closed packs hold this much, unless the devices are quick enough for more.
    pub buffer_bytes: usize,
    /// All the packs in memory together never hold much more.
    pub max_buffer_bytes: usize,
}

impl Limits {
    pub fn of(objects: &ObjectStore) -> Self {
        let reserve = objects.smallest_reserve(None);
        let staged_bytes = (reserve / 32).min(MAX_STAGED_BYTES) as usize;
        let diverted_bytes = (reserve / 16).min(MAX_DIVERTED_BYTES) as usize;
        let limits = Self {
            reserve_bytes: reserve,
            staged_bytes,
            diverted_bytes,
            buffer_bytes: 0,
            max_buffer_bytes: 0,
        };
        let policy = &objects.topology().default_policy;
        let (pack_bytes, half_the_reserve) =
            (limits.pack_bytes(policy), reserve as usize * policy.layout.scheme.data() / 2);
        Self {
            buffer_bytes: 2 * pack_bytes,
            max_buffer_bytes: half_the_reserve.clamp(2 * pack_bytes, 4 * pack_bytes),
            ..limits
        }
    }

    /// Whether a pack of this length is worth merging with others.
    pub fn is_tiny(&self, policy: &Policy, length: u64) -> bool {
        length < self.pack_bytes(policy) as u64 / 16
    }

    pub fn pack_bytes(&self, policy: &Policy) -> usize {
        (self.reserve_bytes * policy.layout.scheme.data() as u64 / 4).clamp(16 << 10, MAX_PACK_BYTES) as usize
    }
}
