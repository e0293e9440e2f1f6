//! Checksummed blocks.
//!
//! A checksum is seeded with the pool, object, fragment index and position, so a block that is
//! intact but in the wrong place fails too.

use twox_hash::XxHash3_64;

use crate::ids::{ObjectId, PoolId};

pub const BLOCK_BYTES: usize = 4096;
const CHECKSUM_BYTES: usize = 8;
pub const FRAMED_BLOCK_BYTES: usize = BLOCK_BYTES + CHECKSUM_BYTES;

/// The stored length of `length` bytes of a fragment.
pub fn framed_length(length: usize) -> usize {
    length + length.div_ceil(BLOCK_BYTES) * CHECKSUM_BYTES
}

/// Identifies one archive to its block checksums.
#[derive(Clone, Copy)]
pub struct BlockSeed(u64);

/// A run of one fragment's blocks, of which only those marked valid may be used.
pub struct Blocks {
    pub bytes: Vec<u8>,
    pub valid: Vec<bool>,
}

impl BlockSeed {
    pub fn new(pool: PoolId, object: ObjectId, index: u8) -> Self {
        let parts: [&[u8]; 4] =
            [&pool.0, &object.epoch.to_le_bytes(), &object.microseconds.to_le_bytes(), &[index]];
        Self(XxHash3_64::oneshot(&parts.concat()))
    }

    fn checksum(self, position: u64, block: &[u8]) -> [u8; CHECKSUM_BYTES] {
        XxHash3_64::oneshot_with_seed(self.0.wrapping_add(position), block).to_le_bytes()
    }

    /// Cuts a fragment that starts at `position` in its archive into blocks, and passes each with its
    /// checksum.
    pub fn frame(self, position: u64, fragment: &[u8], mut each: impl FnMut(&[u8], &[u8])) {
        for (block, position) in fragment.chunks(BLOCK_BYTES).zip((position..).step_by(FRAMED_BLOCK_BYTES)) {
            each(block, &self.checksum(position, block));
        }
    }

    /// Verifies the blocks in `framed[skipped..]`, which were read at `position`, and strips their checksums,
    /// leaving `length` bytes. Blocks that a short read left out are invalid.
    pub fn unframe(self, position: u64, (mut framed, skipped): (Vec<u8>, usize), length: usize) -> Blocks {
        let read = framed.len();
        framed.resize(skipped + framed_length(length), 0);
        let valid = (0..length.div_ceil(BLOCK_BYTES))
            .map(|block| {
                let start = skipped + block * FRAMED_BLOCK_BYTES;
                let end = start + (length - block * BLOCK_BYTES).min(BLOCK_BYTES);
                let expected = self.checksum(position + (start - skipped) as u64, &framed[start..end]);
                let intact = end + CHECKSUM_BYTES <= read && framed[end..end + CHECKSUM_BYTES] == expected;
                framed.copy_within(start..end, block * BLOCK_BYTES);
                intact
            })
            .collect();
        framed.truncate(length);
        Blocks { bytes: framed, valid }
    }
}

impl Blocks {
    /// `length` zeros, of which no block is valid.
    pub fn invalid(length: usize) -> Self {
        Self { bytes: vec![0; length], valid: vec![false; length.div_ceil(BLOCK_BYTES)] }
    }

    /// Takes the blocks that are lacking from another reading of the same fragment.
    pub fn fill_gaps(&mut self, from: &Self) {
        let ours = self.bytes.chunks_mut(BLOCK_BYTES).zip(&mut self.valid);
        for ((bytes, valid), (other, &other_valid)) in
            ours.zip(from.bytes.chunks(BLOCK_BYTES).zip(&from.valid))
        {
            if other_valid && !*valid {
                bytes.copy_from_slice(other);
                *valid = true;
            }
        }
    }

    /// Whether a block that passed its checksum is not what `fragment` has.
    pub fn differs_from(&self, fragment: &[u8]) -> bool {
        let pairs = self.bytes.chunks(BLOCK_BYTES).zip(fragment.chunks(BLOCK_BYTES));
        pairs.zip(&self.valid).any(|((block, expected), &valid)| valid && block != expected)
    }

    pub fn all_valid(&self) -> bool {
        self.valid.iter().all(|&valid| valid)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LENGTH: usize = 2 * BLOCK_BYTES + 100;

    fn seed(microseconds: u64, index: u8) -> BlockSeed {
        BlockSeed::new(PoolId([1; 16]), ObjectId { epoch: 1, microseconds }, index)
    }

    fn framed(position: u64, fragment: &[u8]) -> Vec<u8> {
        let mut framed = Vec::new();
        seed(5, 0).frame(position, fragment, |block, checksum| framed.extend([block, checksum].concat()));
        framed
    }

    #[test]
    fn damage_fails_only_the_block_that_it_touches() {
        let fragment: Vec<u8> = (0..LENGTH).map(|at| (at % 251) as u8).collect();
        let framed = framed(64, &fragment);
        let whole = seed(5, 0).unframe(64, ([&[9; 70], &framed[..]].concat(), 70), LENGTH);
        assert!(whole.all_valid() && whole.bytes == fragment);

        let mut flipped = framed.clone();
        flipped[FRAMED_BLOCK_BYTES + 9] ^= 1;
        assert_eq!(seed(5, 0).unframe(64, (flipped, 0), LENGTH).valid, [true, false, true]);
        let cut = framed[..framed.len() - 1].to_vec();
        assert_eq!(seed(5, 0).unframe(64, (cut, 0), LENGTH).valid, [true, true, false]);
    }

    #[test]
    fn a_block_of_another_object_index_or_position_fails() {
        let framed = framed(0, &[0; LENGTH]);
        for (other, position) in [(seed(6, 0), 0), (seed(5, 1), 0), (seed(5, 0), FRAMED_BLOCK_BYTES as u64)] {
            assert_eq!(other.unframe(position, (framed.clone(), 0), LENGTH).valid, [false; 3]);
        }
    }
}
