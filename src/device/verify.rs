//! Verifies one archive by itself, where it is stored.

use super::{Device, DeviceError};
use crate::archive::{ArchiveHasher, ArchiveHashes, BlockSeed, FOOTER_BYTES, Footer, framed_length};

/// Whether the file is exactly the archive that `footer` describes, down to the object's checksum.
pub fn verify(device: &(impl Device + ?Sized), path: &str, footer: &Footer) -> Result<bool, DeviceError> {
    let Footer { pool, index, object } = footer;
    let hash_bytes = ArchiveHashes::length_for(object.layout.scheme);
    // One byte more shows a file that is too long.
    let end = device.read(path, object.hashes_position(), hash_bytes + FOOTER_BYTES + 1)?;
    let hashes = ArchiveHashes::verified(object, &end).filter(|hashes| footer.after(hashes) == end);
    let Some(hashes) = hashes else { return Ok(false) };
    let (seed, mut hasher) = (BlockSeed::new(*pool, object.id, *index), ArchiveHasher::default());
    for segment in 0..object.segments() {
        let (position, length) = (object.layout.fragment_position(segment), object.fragment_length(segment));
        let framed = device.read_uncached(path, position, framed_length(length))?;
        let blocks = seed.unframe(position, framed, length);
        if !blocks.all_valid() {
            return Ok(false);
        }
        seed.frame(position, &blocks.bytes, |_, checksum| hasher.add(checksum));
    }
    Ok(hashes.matches(*index, &hasher))
}
