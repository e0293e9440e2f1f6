//! Reads scattered parts of packs for copying, without reading each pack again for each part.
//!
//! A copy would make a device's lie permanent. So an object is first read and checked from end to end, which leaves
//! a hash of each of its blocks. Later reads must match those hashes.

use std::collections::BTreeMap;
use std::ops::Range;

use twox_hash::XxHash3_64;

use super::plan::Part;
use crate::archive::{BLOCK_BYTES, ObjectInfo};
use crate::cipher::Cipher;
use crate::fs::FsError;
use crate::heal::read_verified;
use crate::ids::ObjectId;
use crate::object::{Hint, ObjectError, ObjectStore};

/// 64 MiB of hashes, which cover 32 GiB of objects.
const MAX_HASHES: usize = 8 << 20;

#[derive(Default)]
pub struct Verified {
    /// The hashes of each object's blocks. An object that failed its check has none.
    hashes: BTreeMap<ObjectId, Vec<u64>>,
    count: usize,
}

/// Hashes an object block by block. A block may span two segments.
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

impl Verified {
    pub fn knows(&self, object: &ObjectInfo) -> bool {
        self.hashes.contains_key(&object.id)
    }

    pub fn is_full(&self) -> bool {
        self.count >= MAX_HASHES
    }

    /// Reads the object whole, and keeps the hashes of its blocks if it is intact.
    pub fn check(&mut self, objects: &ObjectStore, object: &ObjectInfo) {
        objects.look_for(object);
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

    pub fn is_intact(&self, object: &ObjectInfo) -> bool {
        self.hashes.get(&object.id).is_some_and(|hashes| !hashes.is_empty())
    }

    /// The bytes of these stored parts, one after the other.
    pub fn read(&self, objects: &ObjectStore, cipher: &Cipher, parts: &[Part]) -> Result<Vec<u8>, FsError> {
        let stored = parts.iter().filter_map(|part| {
            let pieces = part.pieces.as_deref()?;
            let Range { start, end } = pieces.stored_range(&part.range);
            let blocks_end = end.next_multiple_of(BLOCK_BYTES).min(pieces.stored.object.length as usize);
            Some((part, pieces, start..end, start / BLOCK_BYTES * BLOCK_BYTES..blocks_end))
        });
        let readings = objects.read_each(
            stored.clone().map(|(_, pieces, _, blocks)| (&pieces.stored.object, blocks)),
            Hint::None,
        );
        let (mut plain, mut bytes) = (Vec::new(), Vec::new());
        for ((part, pieces, wanted, blocks), reading) in stored.zip(readings) {
            let object = pieces.stored.object.id;
            bytes.clear();
            reading?.finish(objects, &mut bytes)?;
            let expected = self
                .hashes
                .get(&object)
                .and_then(|all| all.get(blocks.start / BLOCK_BYTES..blocks.end.div_ceil(BLOCK_BYTES)));
            let is_right = expected.is_some_and(|expected| {
                bytes.chunks(BLOCK_BYTES).map(XxHash3_64::oneshot).eq(expected.iter().copied())
            });
            let wanted =
                bytes.get_mut(wanted.start - blocks.start..wanted.end - blocks.start).filter(|_| is_right);
            let decoded = wanted.and_then(|wanted| pieces.decode(cipher, &part.range, wanted, &mut plain));
            decoded
                .ok_or(ObjectError::WrongChecksum(object))
                .inspect_err(|_| objects.note_wrong_bytes(&pieces.stored.object))?;
        }
        Ok(plain)
    }
}
