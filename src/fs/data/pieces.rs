//! Compresses and encrypts a pack on its way into an object, in pieces that can each be read alone.
//!
//! Slices know nothing of this: they go on counting the pack's plain bytes.

use std::cell::RefCell;
use std::ops::Range;

use serde_bytes::ByteBuf;
use zstd::bulk::{Compressor, Decompressor};

use crate::archive::ObjectInfo;
use crate::cipher::{Cipher, Purpose, Salt, Subkey, TAG_BYTES};
use crate::fs::FsError;
use crate::fs::namespace::schema::{self, PackId, StoredPack};
use crate::meta::View;
use crate::object::{Compression, Policy, Ranges, split};

/// Larger pieces compress better, and make a small read dearer.
const MAX_PIECE_BYTES: usize = 32 << 10;
const ZSTD_LEVEL: i32 = 1;

/// Encodes the pieces of one pack in turn, for one attempt at a put.
pub struct Packer {
    pub piece_bytes: usize,
    key: Option<(Salt, Subkey)>,
    compressor: Option<(Compressor<'static>, Vec<u8>)>,
    /// The encoded length of each piece, without its tag. A piece that is shorter than its plain bytes is
    /// compressed.
    lengths: Vec<u16>,
    pub plain_bytes: usize,
}

/// All that is needed to read a stored pack.
#[derive(PartialEq)]
pub struct Pieces {
    pub stored: StoredPack,
    /// Two bytes for each piece; empty if none is compressed.
    lengths: ByteBuf,
}

/// Whether a sample has each byte value about as often as random bytes would. That takes a
/// microsecond, and spares zstd most media and archives.
fn looks_random(piece: &[u8]) -> bool {
    const RUNS: usize = 32;
    if piece.len() < RUNS * RUNS {
        return false;
    }
    let mut counts = [0_u32; 256];
    let sample = piece.chunks_exact(piece.len() / RUNS).take(RUNS).flat_map(|stretch| &stretch[..RUNS]);
    sample.for_each(|&byte| counts[usize::from(byte)] += 1);
    // For 1,024 random bytes the sum of the squared counts is 5,116 on average, give or take 90.
    (4700..5600).contains(&counts.iter().map(|count| count * count).sum::<u32>())
}

impl Packer {
    pub fn new(policy: &Policy, cipher: &Cipher) -> Self {
        let compressor = (policy.compression == Compression::Zstd).then(|| Compressor::new(ZSTD_LEVEL).ok());
        Self {
            piece_bytes: policy.layout.segment_size.bytes().min(MAX_PIECE_BYTES),
            key: cipher.fresh_subkey(Purpose::Pack),
            compressor: compressor.flatten().map(|compressor| (compressor, vec![0; MAX_PIECE_BYTES])),
            lengths: Vec::new(),
            plain_bytes: 0,
        }
    }

    pub fn changes_nothing(&self) -> bool {
        self.key.is_none() && self.compressor.is_none()
    }

    /// Encodes the next piece, which is the buffer from `start` on. Only the last may be short.
    pub fn encode(&mut self, buffer: &mut Vec<u8>, start: usize) {
        let plain = &buffer[start..];
        self.plain_bytes += plain.len();
        // The output buffer is short, so compression fails unless it saves a thirty-second. A smaller gain would
        // not pay for reading whole pieces.
        if let Some((compressor, scratch)) = &mut self.compressor
            && !looks_random(plain)
            && let Ok(length) = compressor.compress_to_buffer(plain, &mut scratch[..plain.len() * 31 / 32])
        {
            buffer.truncate(start);
            buffer.extend_from_slice(&scratch[..length]);
        }
        self.lengths.push((buffer.len() - start) as u16);
        if let Some((_, key)) = &self.key {
            key.encrypt(self.lengths.len() - 1, &[], buffer, start);
        }
    }

    /// The pack's row in the catalog, and its row of lengths if it is compressed.
    pub fn finish(self, object: ObjectInfo) -> (StoredPack, Option<ByteBuf>) {
        self.rows(object, &self.lengths, self.plain_bytes)
    }

    /// Like `finish`, for the pieces that lie wholly within a prefix of the object.
    pub fn prefix(&self, object: ObjectInfo) -> (StoredPack, Option<ByteBuf>) {
        let (tag_bytes, mut end) = (if self.key.is_some() { TAG_BYTES } else { 0 }, 0);
        let is_within = |length: &&u16| {
            end += usize::from(**length) + tag_bytes;
            end <= object.length as usize
        };
        let pieces = self.lengths.iter().take_while(is_within).count();
        let plain_bytes =
            if self.changes_nothing() { object.length as usize } else { pieces * self.piece_bytes };
        let (row, lengths) = self.rows(object, &self.lengths[..pieces], plain_bytes.min(self.plain_bytes));
        (StoredPack { is_prefix: true, ..row }, lengths)
    }

    fn rows(&self, object: ObjectInfo, lengths: &[u16], plain_bytes: usize) -> (StoredPack, Option<ByteBuf>) {
        let encoded_bytes: usize = lengths.iter().map(|&length| usize::from(length)).sum();
        let is_compressed = self.compressor.is_some() && encoded_bytes < plain_bytes;
        let (length, piece_bytes) = (plain_bytes as u32, self.piece_bytes as u16);
        let lengths = || lengths.iter().flat_map(|length| length.to_le_bytes()).collect::<Vec<_>>().into();
        let salt = self.key.as_ref().map(|(salt, _)| *salt);
        (
            StoredPack {
                object,
                length,
                piece_bytes,
                is_compressed,
                salt,
                is_prefix: false,
                is_resident: false,
            },
            is_compressed.then(lengths),
        )
    }
}

fn decompress(compressed: &[u8], plain: &mut [u8]) -> Option<()> {
    thread_local!(static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default());
    let length = DECOMPRESSOR.with_borrow_mut(|zstd| zstd.decompress_to_buffer(compressed, plain)).ok()?;
    (length == plain.len()).then_some(())
}

impl Pieces {
    /// `None` until the pack has been stored.
    pub fn load(view: &dyn View, pack: PackId) -> Result<Option<Self>, FsError> {
        schema::objects().get(view, &pack)?.map(|stored| Self::of(view, pack, stored)).transpose()
    }

    /// `stored` is the pack's row in the catalog, or its prefix.
    pub fn of(view: &dyn View, pack: PackId, stored: StoredPack) -> Result<Self, FsError> {
        let mut lengths = ByteBuf::new();
        if stored.is_compressed {
            let count = stored.length.div_ceil(stored.piece_bytes.into()) as usize;
            let row = schema::piece_lengths().get(view, &pack)?.filter(|row| row.len() == 2 * count);
            lengths =
                row.ok_or(FsError::Inconsistent("a compressed pack lacks the lengths of its pieces"))?;
        }
        Ok(Self { stored, lengths })
    }

    /// Whether the object holds the pack's bytes as they are.
    pub fn is_plain(&self) -> bool {
        !self.stored.is_compressed && self.stored.salt.is_none()
    }

    pub fn piece_bytes(&self) -> usize {
        self.stored.piece_bytes.into()
    }

    /// The bytes of the object from which `range` of the pack is decoded.
    pub fn stored_range(&self, range: &Range<usize>) -> Range<usize> {
        if self.is_plain() {
            return range.clone();
        }
        let (first, end) = (range.start / self.piece_bytes(), range.end.div_ceil(self.piece_bytes()));
        let start = self.stored_bytes(0..first);
        start..start + self.stored_bytes(first..end)
    }

    /// The bytes of the pack that cannot be decoded without these bytes of the object.
    pub fn depending_on(&self, stored: &Ranges) -> Ranges {
        if self.is_plain() {
            return stored.clone();
        }
        let (size, length, mut end) = (self.piece_bytes().max(1), self.stored.length as usize, 0);
        let is_touched = |piece: &usize| {
            let start = end;
            end += self.stored_bytes(*piece..piece + 1);
            stored.overlaps(start..end)
        };
        (0..length.div_ceil(size))
            .filter(is_touched)
            .map(|piece| piece * size..length.min((piece + 1) * size))
            .collect()
    }

    /// Appends `range` of the pack to `out`, given the bytes of its `stored_range`. `None` if they do not decrypt
    /// or decompress.
    pub fn decode(
        &self,
        cipher: &Cipher,
        range: &Range<usize>,
        mut stored: &mut [u8],
        out: &mut Vec<u8>,
    ) -> Option<()> {
        if self.is_plain() {
            out.extend_from_slice(stored);
            return Some(());
        }
        let key =
            self.stored.salt.map_or(Some(None), |salt| cipher.subkey(Purpose::Pack, &salt).map(Some))?;
        let mut scratch = Vec::new();
        for (piece, part) in split(range.clone(), self.piece_bytes()) {
            let encoded = stored.split_off_mut(..self.stored_bytes(piece..piece + 1))?;
            let mut bytes = match &key {
                Some(key) => key.decrypt(piece, &[], encoded)?,
                None => encoded,
            };
            let plain_bytes = self.plain_bytes(piece..piece + 1);
            if bytes.len() < plain_bytes {
                scratch.resize(plain_bytes, 0);
                decompress(bytes, &mut scratch)?;
                bytes = &scratch;
            }
            out.extend_from_slice(bytes.get(part)?);
        }
        Some(())
    }

    fn plain_bytes(&self, pieces: Range<usize>) -> usize {
        let position = |piece: usize| (piece * self.piece_bytes()).min(self.stored.length as usize);
        position(pieces.end) - position(pieces.start)
    }

    fn stored_bytes(&self, pieces: Range<usize>) -> usize {
        let tag_bytes = if self.stored.salt.is_some() { pieces.len() * TAG_BYTES } else { 0 };
        if !self.stored.is_compressed {
            return tag_bytes + self.plain_bytes(pieces);
        }
        let lengths = self.lengths.as_chunks().0.get(pieces).unwrap_or_default();
        tag_bytes + lengths.iter().map(|length| usize::from(u16::from_le_bytes(*length))).sum::<usize>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn random_bytes_are_skipped_and_patterns_are_not() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut noise = || std::iter::repeat_with(|| random.u8(..)).take(MAX_PIECE_BYTES).collect::<Vec<_>>();
        assert!((0..1000).all(|_| looks_random(&noise())));

        let mut half_zeros = noise();
        half_zeros[MAX_PIECE_BYTES / 2..].fill(0);
        let ramp = (0..MAX_PIECE_BYTES).map(|at| (at % 251) as u8).collect();
        for pattern in [half_zeros, ramp, noise()[..4096].repeat(8), include_bytes!("pieces.rs").to_vec()] {
            assert!(!looks_random(&pattern));
        }
    }
}
