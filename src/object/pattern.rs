//! Judges from the last few reads how much a read should fetch beyond what it asks for.

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::ops::Range;

use lru::LruCache;

use crate::ids::ObjectId;

const TRACKED_OBJECTS: NonZeroUsize = NonZeroUsize::new(64).unwrap();
const TRACKED_READS: usize = 16;
/// How many earlier reads it takes to make a stream, or a cluster.
const STREAK: usize = 2;
/// The kernel's parallel reads of one stream arrive out of order by up to this many.
const REORDERED_READS: usize = 4;
/// An object is no longer being read once this many reads have gone to others.
const RECENT_READS: u64 = 256;
const CLUSTER_BYTES: usize = 128 << 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pattern {
    Scattered,
    /// Recent reads were close to this one, as when the small files of a directory are read.
    Clustered,
    /// Each read was near the one before, over this many bytes. `rivals` counts the other objects that are
    /// being streamed.
    Stream {
        bytes: usize,
        rivals: usize,
    },
}

pub struct Patterns {
    /// The last read of an object, how many in a row led up to it, and its number among all reads.
    streaks: LruCache<ObjectId, (Range<usize>, usize, u64)>,
    reads: u64,
    last_starts: VecDeque<(ObjectId, usize)>,
}

impl Default for Patterns {
    fn default() -> Self {
        Self { streaks: LruCache::new(TRACKED_OBJECTS), reads: 0, last_starts: VecDeque::new() }
    }
}

impl Patterns {
    pub fn note(&mut self, object: ObjectId, read: &Range<usize>) -> Pattern {
        let reach = REORDERED_READS * read.len();
        let is_near = |last: &Range<usize>| read.start <= last.end + reach && last.start <= read.end + reach;
        let streak = self
            .streaks
            .peek(&object)
            .filter(|(last, ..)| is_near(last))
            .map_or(0, |(_, streak, _)| streak + 1);
        self.reads += 1;
        self.streaks.put(object, (read.clone(), streak, self.reads));

        let neighbours = self
            .last_starts
            .iter()
            .filter(|last| last.0 == object && last.1.abs_diff(read.start) < CLUSTER_BYTES)
            .count();
        self.last_starts.truncate(TRACKED_READS - 1);
        self.last_starts.push_front((object, read.start));
        match streak.checked_sub(STREAK) {
            Some(reads) => {
                let recent =
                    self.streaks.iter().skip(1).take_while(|(_, last)| last.2 + RECENT_READS > self.reads);
                Pattern::Stream {
                    bytes: reads * read.len(),
                    rivals: recent.filter(|(_, last)| last.1 >= STREAK).count(),
                }
            }
            None if neighbours >= STREAK => Pattern::Clustered,
            None => Pattern::Scattered,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use Pattern::{Clustered, Scattered, Stream};

    #[test]
    fn a_jump_ends_a_stream_and_small_reads_must_be_close_to_make_one() {
        let (mut patterns, object) = (Patterns::default(), ObjectId { epoch: 1, microseconds: 1 });
        let mut read = |kib: usize| patterns.note(object, &(kib << 10..(kib + 4) << 10));
        assert_eq!(
            [0, 4, 8, 12, 30_000].map(&mut read),
            [
                Scattered,
                Scattered,
                Stream { bytes: 0, rivals: 0 },
                Stream { bytes: 4096, rivals: 0 },
                Scattered
            ]
        );
        assert_eq!([5200, 5400, 5600, 5800].map(&mut read), [Scattered; 4]);
        assert_eq!([9300, 9400, 9350].map(&mut read), [Scattered, Scattered, Clustered]);
    }
}
