//! Finds how much of an object that is still being written can be made durable.
//!
//! A torn write may harm the whole sector that it touches. So a prefix ends with a segment whose fragments lie
//! wholly before the sector in which the archives go on.

use std::collections::VecDeque;

use crate::archive::{Layout, ObjectInfo, SegmentSize, framed_length};
use crate::device::ALIGNMENT;

/// The shortest fragment that is worth a request of its own. Tiny in the simulation, whose packs are small.
const MIN_FRAGMENT_BYTES: usize = if cfg!(test) { ALIGNMENT } else { 16 << 10 };
/// What is not in a whole segment has to be journaled, so a sync should find several of them.
const SEGMENTS_IN_A_SYNC: usize = 4;

/// The object as it was after each of its last few segments, the oldest first.
#[derive(Default)]
pub(super) struct Prefixes(VecDeque<ObjectInfo>);

fn archive_bytes(prefix: &ObjectInfo) -> u64 {
    prefix.layout.fragment_position(prefix.segments())
}

impl Prefixes {
    /// Takes in the object after one more full segment.
    pub fn note(&mut self, object: ObjectInfo) {
        self.0.push_back(object);
        while self.0.get(1).is_some_and(|next| self.is_clear_of_the_end(next)) {
            self.0.pop_front();
        }
    }

    fn is_clear_of_the_end(&self, prefix: &ObjectInfo) -> bool {
        let end = self.0.back().map_or(0, archive_bytes);
        archive_bytes(prefix) <= end - end % ALIGNMENT as u64
    }

    pub fn longest(&self) -> Option<ObjectInfo> {
        self.0.front().copied().filter(|prefix| self.is_clear_of_the_end(prefix))
    }
}

/// The segments for an object that is to be synced each time that it has gained about so many bytes. Their
/// fragments fill whole sectors, checksums and all, so that each is durable as soon as it is full.
pub fn segment_size_for(usual: Layout, bytes_in_a_sync: usize) -> SegmentSize {
    let (data, largest) = (usual.scheme.data(), usual.fragment_length(usual.segment_size.bytes()));
    if largest < MIN_FRAGMENT_BYTES {
        return usual.segment_size;
    }
    let wanted = (bytes_in_a_sync / SEGMENTS_IN_A_SYNC / data).clamp(MIN_FRAGMENT_BYTES, largest);
    // Only a few sizes are used, since objects of each size are counted apart.
    let sectors = if wanted == largest { largest / ALIGNMENT * ALIGNMENT } else { 1 << wanted.ilog2() };
    let checksums = framed_length(sectors) - sectors;
    SegmentSize::nearest_to((data * (sectors - checksums)) as u64)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::CodeType;
    use crate::ids::{ObjectId, PolicyId};

    /// The number of segments in the longest prefix, after each of three segments.
    fn prefixes(scheme: &str, bytes_in_a_sync: Option<usize>) -> [usize; 3] {
        let usual = Layout {
            code: CodeType::RsVand,
            scheme: scheme.parse().unwrap(),
            segment_size: SegmentSize::DEFAULT,
        };
        let segment_size = bytes_in_a_sync.map_or(usual.segment_size, |bytes| segment_size_for(usual, bytes));
        assert!(segment_size <= usual.segment_size);
        let (id, layout) = (ObjectId { epoch: 1, microseconds: 1 }, Layout { segment_size, ..usual });
        let mut prefixes = Prefixes::default();
        [1, 2, 3].map(|segments| {
            let length = segments * segment_size.bytes() as u32;
            prefixes.note(ObjectInfo { id, policy: PolicyId(0), layout, length, checksum: [0; 16] });
            prefixes.longest().map_or(0, |prefix| prefix.segments())
        })
    }

    #[test]
    fn a_segment_that_shares_a_sector_with_the_next_is_left_out_and_a_streams_segments_share_none() {
        assert_eq!(prefixes("4+2", None), [0, 1, 2]);
        for scheme in ["2+1", "3+2", "4+2", "10+4"] {
            for bytes_in_a_sync in [1, 300_000, 1 << 20, 50 << 20] {
                assert_eq!(prefixes(scheme, Some(bytes_in_a_sync)), [1, 2, 3], "{scheme}, {bytes_in_a_sync}");
            }
        }
    }
}
