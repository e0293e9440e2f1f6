//! Decoded segments, bounded in bytes.

use std::sync::{Arc, OnceLock};

use lru::LruCache;

use super::fetch::Fetch;
use crate::ids::ObjectId;
use crate::locks::{Mutex, rank};

/// Charged for each entry, so that a flood of tiny segments is bounded too.
const BOOKKEEPING_BYTES: usize = 1024;

type Key = (ObjectId, usize);

/// A segment that has been fetched, or is on its way.
#[derive(Default)]
pub struct Segment {
    /// Whoever needs the segment first finishes the fetch, and the others wait on this lock.
    pub fetch: Mutex<Option<Fetch>, rank::SegmentFetch>,
    /// The data fragments.
    pub fragments: OnceLock<Vec<Vec<u8>>>,
}

pub struct SegmentCache {
    capacity_bytes: usize,
    contents: Mutex<Contents>,
}

struct Contents {
    segments: LruCache<Key, (Arc<Segment>, usize)>,
    bytes: usize,
}

impl SegmentCache {
    pub fn new(capacity_bytes: usize) -> Self {
        let contents = Contents { segments: LruCache::unbounded(), bytes: 0 };
        Self { capacity_bytes, contents: Mutex::new(contents) }
    }

    pub fn capacity_bytes(&self) -> usize {
        self.capacity_bytes
    }

    pub fn get(&self, key: Key) -> Option<Arc<Segment>> {
        self.contents.lock().segments.get(&key).map(|(segment, _)| segment.clone())
    }

    /// Returns the entry, and whether it is new.
    pub fn reserve(&self, key: Key, length: usize) -> (Arc<Segment>, bool) {
        let mut evicted = Vec::new();
        let mut contents = self.contents.lock();
        if let Some((segment, _)) = contents.segments.get(&key) {
            return (segment.clone(), false);
        }
        let segment = Arc::<Segment>::default();
        contents.segments.put(key, (segment.clone(), length + BOOKKEEPING_BYTES));
        contents.bytes += length + BOOKKEEPING_BYTES;
        while contents.bytes > self.capacity_bytes
            && let Some((_, (oldest, bytes))) = contents.segments.pop_lru()
        {
            contents.bytes -= bytes;
            evicted.push(oldest);
        }
        debug_assert!(contents.bytes <= self.capacity_bytes, "the cache counts bytes that no entry has");
        (segment, true)
    }

    pub fn forget(&self, key: Key) {
        let mut contents = self.contents.lock();
        if let Some((_, bytes)) = contents.segments.pop(&key) {
            contents.bytes -= bytes;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OBJECT: ObjectId = ObjectId { epoch: 1, microseconds: 1 };

    #[test]
    fn the_least_recently_used_segments_go_once_the_bytes_are_spent() {
        let cache = SegmentCache::new(10 << 20);
        for segment in 0..100 {
            cache.reserve((OBJECT, segment), 1 << 20);
            cache.get((OBJECT, 0));
            assert!(cache.contents.lock().bytes <= 10 << 20);
        }
        let kept: Vec<_> = (0..100).filter(|&segment| cache.get((OBJECT, segment)).is_some()).collect();
        assert_eq!(kept, [0, 92, 93, 94, 95, 96, 97, 98, 99]);
    }
}
