//! Tells the segments that are read often from those that a copy or a backup passes over once.

use std::num::NonZeroUsize;
use std::ops::Range;

use lru::LruCache;

use crate::archive::BLOCK_BYTES;
use crate::object::cache::Key;

/// A scan of more segments than this is forgotten before it comes round again.
const REMEMBERED_SEGMENTS: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();
const PARTS: usize = 256;
/// A larger read is part of a stream, however the kernel has ordered it.
const MAX_SCATTERED_BYTES: usize = 32 << 10;
/// The score that makes a segment hot. A repeated read scores two, and a small scattered read one.
const HOT: u8 = 2;

#[derive(Default)]
struct Reads {
    /// A bit for each part of the segment that has been read.
    parts: [u64; PARTS / 64],
    /// Where the last read ended.
    end: usize,
    score: u8,
}

pub struct Heat(LruCache<Key, Reads>);

impl Default for Heat {
    fn default() -> Self {
        Self(LruCache::sparse(REMEMBERED_SEGMENTS))
    }
}

impl Heat {
    /// Notes a read within a segment of this length. Returns whether that has made it hot.
    pub fn note(&mut self, key: Key, length: usize, read: &Range<usize>) -> bool {
        let (reads, unit) =
            (self.0.get_or_insert_mut(key, Reads::default), length.div_ceil(PARTS).max(BLOCK_BYTES));
        let has = |part: usize| part < PARTS && reads.parts[part / 64] >> (part % 64) & 1 == 1;
        let (first, end) = (read.start / unit, read.end.div_ceil(unit));
        // Reads that follow each other share the parts at their edges.
        let whole = read.start.div_ceil(unit)..read.end / unit;
        let is_repeated =
            if whole.is_empty() { has(first) && read.start < reads.end } else { whole.clone().all(has) };
        let continues = read.start == 0 || (first.saturating_sub(1)..=end).any(has);
        reads.score +=
            if is_repeated { HOT } else { u8::from(!continues && read.len() <= MAX_SCATTERED_BYTES) };
        reads.end = read.end;
        (first..end).for_each(|part| reads.parts[part / 64] |= 1 << (part % 64));
        reads.score >= HOT && self.0.pop(&key).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::ObjectId;

    fn becomes_hot(reads: impl IntoIterator<Item = Range<usize>>) -> bool {
        let (mut heat, key) = (Heat::default(), (ObjectId { epoch: 1, microseconds: 1 }, 0));
        reads.into_iter().any(|read| heat.note(key, 1 << 20, &read))
    }

    #[test]
    fn one_pass_is_cold_and_a_second_or_scattered_reads_are_hot() {
        let pass = |step: usize| (0..(1 << 20) / step).map(move |number| number * step..(number + 1) * step);
        for step in [700, 4096, 5000, 128 << 10] {
            assert!(!becomes_hot(pass(step)), "{step}");
            assert!(becomes_hot(pass(step).chain(pass(step))), "{step}");
        }
        assert!(!becomes_hot(pass(128 << 10).rev()));
        assert!(!becomes_hot(std::iter::once(81_920..86_016)));
        assert!(becomes_hot([81_920..86_016, 409_600..413_696]));
    }
}
