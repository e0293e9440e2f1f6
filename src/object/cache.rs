//! Decoded segments, bounded in bytes.
//!
//! A segment that a reader holds is never evicted for room, so the bound can be passed while it is held.

use std::sync::{Arc, OnceLock};

use lru::LruCache;

use super::fetch::Fetch;
use super::tier_cache::CacheRead;
use crate::ids::ObjectId;
use crate::locks::{Mutex, rank};

/// Charged for each entry, so that a flood of tiny segments is bounded too.
const BOOKKEEPING_BYTES: usize = 1024;

pub type Key = (ObjectId, usize);

/// Where a segment is coming from.
pub enum Load {
    Archives(Box<Fetch>),
    Tier(CacheRead),
}

/// A segment that has been fetched, or is on its way.
#[derive(Default)]
pub struct Segment {
    /// Whoever needs the segment first finishes the fetch, and the others wait on this lock.
    pub fetch: Mutex<Option<Load>, rank::SegmentFetch>,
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
    /// How much of the capacity the write buffer is using.
    lent_bytes: usize,
    /// The sum of the loans.
    borrowed_bytes: usize,
}

/// Memory that the cache leaves unused until this is dropped.
pub struct Loan<'a> {
    cache: &'a SegmentCache,
    bytes: usize,
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        self.cache.contents.lock().borrowed_bytes -= self.bytes;
    }
}

impl Contents {
    /// Passes over the segments that a read or a stream holds, which would stay in memory anyway. The caller
    /// drops the evicted segments, once it has let go of the lock.
    fn evict_to(&mut self, capacity_bytes: usize) -> Vec<Arc<Segment>> {
        let (mut evicted, mut unseen) = (Vec::new(), self.segments.len());
        let unused_bytes = self.lent_bytes.saturating_add(self.borrowed_bytes).min(capacity_bytes / 4 * 3);
        while self.bytes + unused_bytes > capacity_bytes
            && unseen > 0
            && let Some((key, (oldest, bytes))) = self.segments.pop_lru()
        {
            unseen -= 1;
            if Arc::strong_count(&oldest) > 1 {
                self.segments.put(key, (oldest, bytes));
            } else {
                self.bytes -= bytes;
                evicted.push(oldest);
            }
        }
        evicted
    }
}

impl SegmentCache {
    pub fn new(capacity_bytes: usize) -> Self {
        let contents =
            Contents { segments: LruCache::unbounded(), bytes: 0, lent_bytes: 0, borrowed_bytes: 0 };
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
        let mut contents = self.contents.lock();
        if let Some((segment, _)) = contents.segments.get(&key) {
            return (segment.clone(), false);
        }
        let segment = Arc::<Segment>::default();
        contents.segments.put(key, (segment.clone(), length + BOOKKEEPING_BYTES));
        contents.bytes += length + BOOKKEEPING_BYTES;
        let _evicted = contents.evict_to(self.capacity_bytes);
        drop(contents);
        (segment, true)
    }

    /// Keeps `bytes` of the capacity unused, in the place of what was lent before. Together with the loans, at
    /// most three quarters of the capacity stay unused.
    pub fn lend(&self, bytes: usize) {
        self.shrink_after(|contents| contents.lent_bytes = bytes);
    }

    pub fn borrow(&self, bytes: usize) -> Loan<'_> {
        self.shrink_after(|contents| contents.borrowed_bytes += bytes);
        Loan { cache: self, bytes }
    }

    fn shrink_after(&self, change: impl FnOnce(&mut Contents)) {
        let mut contents = self.contents.lock();
        change(&mut contents);
        let _evicted = contents.evict_to(self.capacity_bytes);
        drop(contents);
    }

    pub fn forget(&self, key: Key) {
        self.forget_if(key, |_| true);
    }

    pub fn forget_if(&self, key: Key, is_unwanted: impl Fn(&Arc<Segment>) -> bool) {
        let mut contents = self.contents.lock();
        let is_due = contents.segments.peek(&key).is_some_and(|(segment, _)| is_unwanted(segment));
        let forgotten = is_due.then(|| contents.segments.pop(&key)).flatten();
        contents.bytes -= forgotten.as_ref().map_or(0, |(_, bytes)| *bytes);
        drop(contents);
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

    #[test]
    fn a_segment_that_is_held_stays_and_lending_leaves_a_quarter() {
        let cache = SegmentCache::new(20 << 20);
        let _held = cache.reserve((OBJECT, 0), 1 << 20);
        (1..100).for_each(|segment| drop(cache.reserve((OBJECT, segment), 1 << 20)));
        cache.lend(usize::MAX);
        let kept: Vec<_> = (0..100).filter(|&segment| cache.get((OBJECT, segment)).is_some()).collect();
        assert_eq!(kept, [0, 97, 98, 99]);
    }

    #[test]
    fn loans_add_up_and_their_room_comes_back() {
        let cache = SegmentCache::new(20 << 20);
        let fill = || (0..100).for_each(|segment| drop(cache.reserve((OBJECT, segment), 1 << 20)));
        let kept = || cache.contents.lock().segments.len();
        fill();
        cache.lend(2 << 20);
        let loans = [cache.borrow(4 << 20), cache.borrow(4 << 20)];
        assert_eq!(kept(), 9);
        drop(loans);
        fill();
        assert_eq!(kept(), 17);
    }
}
