//! The hashes of an object's archives, of which each archive has the whole list.
//!
//! The catalog has the checksum of that list. So one archive can be verified without reading the
//! others, even if its device lies.

use std::hash::Hasher;

use twox_hash::{XxHash3_64, XxHash3_128};

use super::ObjectInfo;
use crate::codec::Scheme;

const HASH_BYTES: usize = 8;

/// Hashes one archive, from the checksum of each of its blocks in turn.
#[derive(Default)]
pub struct ArchiveHasher(XxHash3_64);

/// The hash of each of an object's archives, by fragment index.
pub struct ArchiveHashes(Vec<u8>);

impl ArchiveHasher {
    pub fn add(&mut self, block_checksum: &[u8]) {
        self.0.write(block_checksum);
    }

    fn hash(&self) -> [u8; HASH_BYTES] {
        self.0.finish().to_le_bytes()
    }
}

impl ArchiveHashes {
    pub fn of(archives: &[ArchiveHasher]) -> Self {
        Self(archives.iter().flat_map(ArchiveHasher::hash).collect())
    }

    /// `None` unless `bytes` start with this object's list.
    pub fn verified(object: &ObjectInfo, bytes: &[u8]) -> Option<Self> {
        let hashes = Self(bytes.get(..Self::length_for(object.layout.scheme))?.to_vec());
        (hashes.checksum() == object.checksum).then_some(hashes)
    }

    pub fn length_for(scheme: Scheme) -> usize {
        scheme.width() * HASH_BYTES
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// The object's checksum.
    pub fn checksum(&self) -> [u8; 16] {
        XxHash3_128::oneshot(&self.0).to_le_bytes()
    }

    pub fn matches(&self, index: u8, archive: &ArchiveHasher) -> bool {
        self.0.chunks(HASH_BYTES).nth(index.into()) == Some(&archive.hash())
    }
}
