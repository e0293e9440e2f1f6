//! The bytes and the name of an archive. Pure: no I/O, no clock.
//!
//! An archive is one fragment of each segment in turn, cut into blocks that each end in a
//! checksum; then the hashes of all the object's archives; and last a footer that describes it.

mod block;
mod hashes;
mod layout;
mod name;
mod stored;

use serde::{Deserialize, Serialize};

use crate::format::{Format, FormatError, v1};
use crate::ids::{ObjectId, PolicyId, PoolId};

pub use block::{BLOCK_BYTES, BlockSeed, Blocks, FRAMED_BLOCK_BYTES, framed_length};
pub use hashes::{ArchiveHasher, ArchiveHashes};
pub use layout::{Layout, SegmentSize};
pub use name::{ArchiveName, Mark, Partition, parse_policy_directory, partition_directory};

/// A footer has this length in every format version, so that any release can find the version.
pub const FOOTER_BYTES: usize = 128;

const FOOTER: Format = Format { name: "archive", magic: *b"ECFSARCH", version: 1 };

/// All that is needed to find, read and verify an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "v1::Object", into = "v1::Object")]
pub struct ObjectInfo {
    pub id: ObjectId,
    pub policy: PolicyId,
    pub layout: Layout,
    pub length: u32,
    /// A hash over the hashes of the object's archives.
    pub checksum: [u8; 16],
}

#[derive(Debug, PartialEq, Eq)]
pub struct Footer {
    pub pool: PoolId,
    pub index: u8,
    pub object: ObjectInfo,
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

    pub fn stored_bytes(&self) -> u64 {
        self.layout.raw_bytes(self.length.into())
    }

    /// The length of each archive.
    pub fn archive_bytes(&self) -> u64 {
        self.hashes_position() + (ArchiveHashes::length_for(self.layout.scheme) + FOOTER_BYTES) as u64
    }

    /// Where the fragments end.
    pub fn hashes_position(&self) -> u64 {
        let last = self.segments().saturating_sub(1);
        self.layout.fragment_position(last) + framed_length(self.fragment_length(last)) as u64
    }
}

impl Footer {
    /// The bytes that follow an archive's fragments: `hashes`, and then this footer.
    pub fn after(&self, hashes: &ArchiveHashes) -> Vec<u8> {
        [hashes.bytes(), &self.encode()].concat()
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = FOOTER.frame(&v1::Footer::from(self));
        debug_assert!(bytes.len() <= FOOTER_BYTES);
        bytes.resize(FOOTER_BYTES, 0);
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        FOOTER.open::<v1::Footer>(bytes)?.try_into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::CodeType;

    #[test]
    fn the_largest_footer_fits() {
        let scheme = "20+20x3".parse().unwrap();
        let object = ObjectInfo {
            id: ObjectId { epoch: u32::MAX, microseconds: u64::MAX },
            policy: PolicyId(u16::MAX),
            layout: Layout { code: CodeType::RsVand, scheme, segment_size: (1 << 24).try_into().unwrap() },
            length: u32::MAX,
            checksum: [0xff; 16],
        };
        let footer = Footer { pool: PoolId([0xff; 16]), index: 119, object };
        assert_eq!(Footer::decode(&footer.encode()), Ok(footer));
    }
}
