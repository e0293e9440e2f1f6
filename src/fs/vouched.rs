//! Reads scattered parts of packs for copying, without reading each pack again for each part.
//!
//! A copy would make a device's lie permanent. So an object is first read and checked from end
//! to end, which leaves a hash of each of its blocks, and later reads must have those.

use std::collections::BTreeMap;
use std::ops::Range;

use twox_hash::XxHash3_64;

use super::read::Part;
use super::{Filesystem, FsError};
use crate::archive::{BLOCK_BYTES, ObjectInfo};
use crate::heal::read_verified;
use crate::ids::ObjectId;
use crate::object::{ObjectError, ObjectStore};

/// 64 MiB of them, for 32 GiB of objects.
const MAX_HASHES: usize = 8 << 20;

#[derive(Default)]
pub struct Vouched {
    /// Empty for an object that failed its check.
    hashes: BTreeMap<ObjectId, Vec<u64>>,
    count: usize,
}

/// A segment need not end at a block's edge.
fn hash_blocks(segments: Vec<Vec<u8>>) -> Vec<u64> {
    let (mut hashes, mut rest) = (Vec::new(), Vec::new());
    for segment in segments {
        rest.extend(segment);
        hashes.extend(rest.chunks_exact(BLOCK_BYTES).map(XxHash3_64::oneshot));
        rest.drain(..rest.len() / BLOCK_BYTES * BLOCK_BYTES);
    }
    hashes.push(XxHash3_64::oneshot(&rest));
    hashes
}

impl Vouched {
    pub fn knows(&self, object: &ObjectInfo) -> bool {
        self.hashes.contains_key(&object.id)
    }

    pub fn is_full(&self) -> bool {
        self.count >= MAX_HASHES
    }

    /// Reads the object whole.
    pub fn check(&mut self, objects: &ObjectStore, object: &ObjectInfo) {
        let hashes = match read_verified(objects, object) {
            Ok((segments, _)) => hash_blocks(segments),
            Err(error) => {
                if let ObjectError::WrongChecksum(_) = error {
                    objects.note_wrong_bytes(object);
                }
                Vec::new()
            }
        };
        self.count += hashes.len() + 1;
        self.hashes.insert(object.id, hashes);
    }

    pub fn vouches_for(&self, object: &ObjectInfo) -> bool {
        self.hashes.get(&object.id).is_some_and(|hashes| !hashes.is_empty())
    }

    /// The bytes of these stored parts, one after the other.
    pub fn read(&self, fs: &Filesystem, parts: &[Part]) -> Result<Vec<u8>, FsError> {
        let stored = parts.iter().filter_map(|part| {
            let pieces = part.pieces.as_deref()?;
            let Range { start, end } = pieces.stored_range(&part.range);
            let blocks_end = end.next_multiple_of(BLOCK_BYTES).min(pieces.stored.object.length as usize);
            Some((part, pieces, start..end, start / BLOCK_BYTES * BLOCK_BYTES..blocks_end))
        });
        let readings = fs
            .objects
            .read_each(stored.clone().map(|(_, pieces, _, blocks)| (&pieces.stored.object, blocks)));
        let (mut plain, mut bytes) = (Vec::new(), Vec::new());
        for ((part, pieces, wanted, blocks), reading) in stored.zip(readings) {
            let object = pieces.stored.object.id;
            bytes.clear();
            reading?.finish(&fs.objects, &mut bytes)?;
            let expected = self
                .hashes
                .get(&object)
                .and_then(|all| all.get(blocks.start / BLOCK_BYTES..blocks.end.div_ceil(BLOCK_BYTES)));
            let is_right = expected.is_some_and(|expected| {
                bytes.chunks(BLOCK_BYTES).map(XxHash3_64::oneshot).eq(expected.iter().copied())
            });
            let wanted =
                bytes.get_mut(wanted.start - blocks.start..wanted.end - blocks.start).filter(|_| is_right);
            let decoded =
                wanted.and_then(|wanted| pieces.decode(&fs.cipher, &part.range, wanted, &mut plain));
            decoded
                .ok_or(ObjectError::WrongChecksum(object))
                .inspect_err(|_| fs.objects.note_wrong_bytes(&pieces.stored.object))?;
        }
        Ok(plain)
    }
}
