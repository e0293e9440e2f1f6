//! The sizes of packs and of the write buffer, which shrink on small devices to fit their reserve.

use crate::object::{ObjectStore, Policy};

const MAX_PACK_BYTES: u64 = 64 << 20;
const MAX_DIVERTED_BYTES: u64 = 16 << 20;
const MAX_STAGED_BYTES: u64 = 2 << 20;

#[derive(Clone, Copy)]
pub struct Limits {
    reserve_bytes: u64,
    /// A commit journals up to this much of an open pack. With more, it stores the pack.
    pub staged_bytes: usize,
    /// Commits journal up to this much in all of packs whose devices are slow, rather than wait for those.
    /// A pack that is nearly all journaled already may go beyond it.
    pub diverted_bytes: usize,
    pub buffer_bytes: usize,
}

impl Limits {
    pub fn of(objects: &ObjectStore) -> Self {
        let reserve = objects.smallest_reserve();
        let staged_bytes = (reserve / 32).min(MAX_STAGED_BYTES) as usize;
        let diverted_bytes = (reserve / 16).min(MAX_DIVERTED_BYTES) as usize;
        let limits = Self { reserve_bytes: reserve, staged_bytes, diverted_bytes, buffer_bytes: 0 };
        Self { buffer_bytes: 2 * limits.pack_bytes(&objects.topology().default_policy), ..limits }
    }

    /// Whether a pack of this length is worth merging with others.
    pub fn is_tiny(&self, policy: &Policy, length: u64) -> bool {
        length < self.pack_bytes(policy) as u64 / 16
    }

    pub fn pack_bytes(&self, policy: &Policy) -> usize {
        (self.reserve_bytes * policy.layout.scheme.data() as u64 / 4).clamp(16 << 10, MAX_PACK_BYTES) as usize
    }
}
