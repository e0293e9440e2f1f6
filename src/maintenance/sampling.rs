//! Draws the stripes for an audit, so that every stored byte, of parity too, has the same chance.

use crate::archive::ObjectInfo;

/// Random points along all stored bytes, which are handed out as the objects go by.
pub struct Sample {
    /// The highest first.
    points: Vec<u64>,
    passed_bytes: u64,
}

impl Sample {
    pub fn new(count: u64, stored_bytes: u64, random: &mut fastrand::Rng) -> Self {
        let mut points: Vec<u64> = (0..count).map(|_| random.u64(..stored_bytes.max(1))).collect();
        points.sort_unstable_by(|a, b| b.cmp(a));
        Self { points, passed_bytes: 0 }
    }

    pub fn offsets_in(&mut self, object: &ObjectInfo) -> Vec<usize> {
        let (start, stored_bytes) = (self.passed_bytes, object.stored_bytes());
        self.passed_bytes += stored_bytes;
        let within = std::iter::from_fn(|| self.points.pop_if(|point| *point < start + stored_bytes));
        within
            .map(|point| {
                (u128::from(point - start) * u128::from(object.length) / u128::from(stored_bytes)) as usize
            })
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::archive::{Layout, SegmentSize};
    use crate::codec::{CodeType, Scheme};
    use crate::ids::{ObjectId, PolicyId};

    #[test]
    fn every_stored_byte_has_the_same_chance() {
        let object = |length, data| {
            let layout = Layout {
                code: CodeType::RsVand,
                scheme: Scheme::new(data, 2).unwrap(),
                segment_size: SegmentSize::DEFAULT,
            };
            ObjectInfo {
                id: ObjectId { epoch: 0, microseconds: 0 },
                policy: PolicyId(0),
                layout,
                length,
                checksum: [0; 16],
            }
        };
        // These objects store 1.5, 6 and 2.5 MB.
        let objects = [object(1_000_000, 4), object(4_000_000, 4), object(1_250_000, 2)];
        let mut cursor = Sample::new(100_000, 10_000_000, &mut fastrand::Rng::with_seed(6));
        for (object, expected) in objects.iter().zip([15_000, 60_000, 25_000]) {
            let offsets = cursor.offsets_in(object);
            let in_first_half = offsets.iter().filter(|&&offset| offset < object.length as usize / 2).count();
            assert!(offsets.len().abs_diff(expected) < 600 && in_first_half.abs_diff(expected / 2) < 600);
            assert!(offsets.iter().all(|&offset| offset < object.length as usize));
        }
    }
}
