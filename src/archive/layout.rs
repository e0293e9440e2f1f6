//! How an object is cut up and encoded.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{BLOCK_BYTES, framed_length};
use crate::codec::{CodeError, CodeType, Codec, Scheme};

/// How an object is encoded. The code always supports the scheme: decoding a stored layout checks that too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "(CodeType, Scheme, SegmentSize)")]
pub struct Layout {
    pub code: CodeType,
    pub scheme: Scheme,
    pub segment_size: SegmentSize,
}

/// The bytes in a segment, from 4 KiB to 16 MiB. Decoding a stored size checks the range too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "u64", into = "u64")]
pub struct SegmentSize(u32);

impl SegmentSize {
    pub const DEFAULT: Self = Self(1 << 20);

    pub fn nearest_to(bytes: u64) -> Self {
        Self(bytes.clamp(4 << 10, 16 << 20) as u32)
    }

    pub fn bytes(self) -> usize {
        self.0 as usize
    }
}

impl TryFrom<u64> for SegmentSize {
    type Error = &'static str;

    fn try_from(bytes: u64) -> Result<Self, Self::Error> {
        Some(Self::nearest_to(bytes))
            .filter(|size| u64::from(*size) == bytes)
            .ok_or("a segment is from 4 KiB to 16 MiB")
    }
}

impl From<SegmentSize> for u64 {
    fn from(size: SegmentSize) -> u64 {
        size.0.into()
    }
}

impl TryFrom<(CodeType, Scheme, SegmentSize)> for Layout {
    type Error = CodeError;

    fn try_from((code, scheme, segment_size): (CodeType, Scheme, SegmentSize)) -> Result<Self, CodeError> {
        code.check(scheme).map(|()| Self { code, scheme, segment_size })
    }
}

impl Layout {
    pub fn codec(&self) -> Arc<Codec> {
        Codec::of(self.code, self.scheme)
    }

    /// The margin of an object that has all its archives.
    pub fn tolerance(&self) -> usize {
        self.code.tolerance(self.scheme)
    }

    /// Whether the two differ in no more than the size of their segments.
    pub fn has_code_of(&self, other: Self) -> bool {
        (self.code, self.scheme) == (other.code, other.scheme)
    }

    /// The layout to write when only `devices` are online: `self` if any `devices` of its archives still have
    /// a margin of one, or else a narrower one.
    pub fn fitted_to(self, devices: usize) -> Option<Self> {
        if devices + self.tolerance() > self.scheme.width() { Some(self) } else { self.narrowed_to(devices) }
    }

    /// Whether any `archives` of a duplicated layout have at least the margin of one whole copy. Those archives
    /// are then better than one copy, as they lie in several regions.
    pub fn duplicates_make_up_for(self, archives: usize) -> bool {
        let of_one_copy = self.scheme.duplicated(1).map_or(0, |scheme| self.code.tolerance(scheme));
        self.scheme.duplication() > 1 && archives + self.tolerance() >= self.scheme.width() + of_one_copy
    }

    /// The nearest layout that has at most `devices` archives.
    pub fn narrowed_to(self, devices: usize) -> Option<Self> {
        if devices >= self.scheme.distinct() {
            return Some(Self { scheme: self.scheme.narrowed_to(devices)?, ..self });
        }
        // The narrower layout uses Reed-Solomon, since only that code supports every scheme.
        let parity = self.code.tolerance(self.scheme.duplicated(1).ok()?);
        let scheme = Scheme::new(self.scheme.data(), parity).ok()?.narrowed_to(devices)?;
        Some(Self { code: CodeType::RsVand, scheme, ..self })
    }

    /// Fragments are equal in length; the segment is padded with zeros to make them so.
    pub fn fragment_length(&self, segment_length: usize) -> usize {
        segment_length.div_ceil(self.scheme.data())
    }

    /// The blocks in each fragment of a full segment. An archive's blocks are numbered on from one fragment
    /// to the next.
    pub fn blocks_in_fragment(&self) -> usize {
        self.fragment_length(self.segment_size.bytes()).div_ceil(BLOCK_BYTES)
    }

    /// The blocks in each archive of an object of this length.
    pub fn blocks_in_archive(&self, object_length: u32) -> usize {
        let (length, size) = (object_length as usize, self.segment_size.bytes());
        length / size * self.blocks_in_fragment() + self.fragment_length(length % size).div_ceil(BLOCK_BYTES)
    }

    /// Where a segment's fragment starts in each archive.
    pub fn fragment_position(&self, segment: usize) -> u64 {
        segment as u64 * framed_length(self.fragment_length(self.segment_size.bytes())) as u64
    }

    /// What this much data takes with its parity, without checksums.
    pub fn raw_bytes(&self, data_bytes: u64) -> u64 {
        data_bytes * self.scheme.width() as u64 / self.scheme.data() as u64
    }

    /// Undoes `raw_bytes`.
    pub fn data_bytes(&self, raw_bytes: u64) -> u64 {
        raw_bytes * self.scheme.data() as u64 / self.scheme.width() as u64
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} {}", self.code, self.scheme)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_narrower_layout_always_has_a_margin() {
        let fitted = |code, scheme: &str, devices| {
            let layout = Layout { code, scheme: scheme.parse().unwrap(), segment_size: SegmentSize::DEFAULT };
            layout.fitted_to(devices).map_or("none".into(), |layout| layout.to_string())
        };
        assert_eq!(fitted(CodeType::RsVand, "4+2", 5), "rs_vand 4+2");
        assert_eq!(fitted(CodeType::RsVand, "4+2", 4), "rs_vand 2+2");
        assert_eq!(fitted(CodeType::RsVand, "2+1", 2), "rs_vand 1+1");
        assert_eq!(fitted(CodeType::RsVand, "1+1", 1), "none");
        assert_eq!(fitted(CodeType::RsVand, "4+2", 0), "none");
        assert_eq!(fitted(CodeType::RsCauchy, "4+2x2", 8), "rs_cauchy 4+2x2");
        assert_eq!(fitted(CodeType::RsCauchy, "4+2x2", 7), "rs_cauchy 4+2");
        assert_eq!(fitted(CodeType::FlatXor3, "6+4", 9), "flat_xor_hd_3 6+4");
        assert_eq!(fitted(CodeType::FlatXor3, "6+4", 8), "rs_vand 6+2");
        assert_eq!(fitted(CodeType::FlatXor4, "4+4", 5), "rs_vand 2+3");
    }
}
