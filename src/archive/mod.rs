//! The bytes and the name of an archive. Pure: no I/O, no clock.
//!
//! An archive is one fragment of each segment in turn, cut into blocks that each end in a
//! checksum, and then a footer that describes the object.

mod block;
mod name;

use serde::{Deserialize, Serialize};

use crate::codec::{CodeType, Scheme};
use crate::format::{Format, FormatError};
use crate::ids::{ObjectId, PolicyId, PoolId};

pub use block::{BLOCK_BYTES, BlockSeed, Blocks, FRAMED_BLOCK_BYTES, framed_length};
pub use name::{ArchiveName, Mark, parse_policy_directory, partition_directory};

/// The same in every format version, so that any release can find the version.
pub const FOOTER_BYTES: usize = 128;

const FOOTER: Format = Format { name: "archive", magic: *b"ECFSARCH", version: 1 };

/// How an object is cut up and encoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    pub code: CodeType,
    pub scheme: Scheme,
    pub segment_size: SegmentSize,
}

/// From 4 KiB to 16 MiB, also when it was read from a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u64", into = "u64")]
pub struct SegmentSize(u32);

/// All that is needed to find, read and verify an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ObjectInfo {
    pub id: ObjectId,
    pub policy: PolicyId,
    pub layout: Layout,
    pub length: u32,
    /// A hash over the checksums of all the data blocks.
    pub checksum: [u8; 16],
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Footer {
    pub pool: PoolId,
    pub index: u8,
    pub object: ObjectInfo,
}

impl SegmentSize {
    pub const DEFAULT: Self = Self(1 << 20);

    pub fn bytes(self) -> usize {
        self.0 as usize
    }
}

impl TryFrom<u64> for SegmentSize {
    type Error = &'static str;

    fn try_from(bytes: u64) -> Result<Self, Self::Error> {
        match bytes {
            0x1000..=0x100_0000 => Ok(Self(bytes as u32)),
            _ => Err("a segment is from 4 KiB to 16 MiB"),
        }
    }
}

impl From<SegmentSize> for u64 {
    fn from(size: SegmentSize) -> u64 {
        size.0.into()
    }
}

impl Layout {
    /// Fragments are equal in length; the segment is padded with zeros to make them so.
    pub fn fragment_length(&self, segment_length: usize) -> usize {
        segment_length.div_ceil(self.scheme.data())
    }

    /// Where a segment's fragment starts in each archive.
    pub fn fragment_position(&self, segment: usize) -> u64 {
        segment as u64 * framed_length(self.fragment_length(self.segment_size.bytes())) as u64
    }
}

impl ObjectInfo {
    pub fn segments(&self) -> usize {
        (self.length as usize).div_ceil(self.layout.segment_size.bytes())
    }

    pub fn segment_length(&self, segment: usize) -> usize {
        let size = self.layout.segment_size.bytes();
        (self.length as usize).saturating_sub(segment * size).min(size)
    }

    pub fn fragment_length(&self, segment: usize) -> usize {
        self.layout.fragment_length(self.segment_length(segment))
    }

    /// The data and its parity, without checksums.
    pub fn stored_bytes(&self) -> u64 {
        u64::from(self.length) * self.layout.scheme.width() as u64 / self.layout.scheme.data() as u64
    }

    pub fn footer_position(&self) -> u64 {
        let last = self.segments().saturating_sub(1);
        self.layout.fragment_position(last) + framed_length(self.fragment_length(last)) as u64
    }
}

impl Footer {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = FOOTER.seal(self);
        debug_assert!(bytes.len() <= FOOTER_BYTES);
        bytes.resize(FOOTER_BYTES, 0);
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        FOOTER.open(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_largest_footer_fits() {
        let scheme = Scheme::new(20, 20).unwrap();
        let object = ObjectInfo {
            id: ObjectId { epoch: u32::MAX, microseconds: u64::MAX },
            policy: PolicyId(u16::MAX),
            layout: Layout { code: CodeType::RsVand, scheme, segment_size: SegmentSize(1 << 24) },
            length: u32::MAX,
            checksum: [0xff; 16],
        };
        let footer = Footer { pool: PoolId([0xff; 16]), index: 39, object };
        assert_eq!(Footer::decode(&footer.encode()), Ok(footer));
    }
}
