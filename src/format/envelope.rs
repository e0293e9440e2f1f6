//! The envelope around every stored record: magic, version, length, payload, checksum.
//!
//! The envelope itself never changes. A record whose checksum holds but whose version is unknown
//! was therefore written by another release, and is not damage.

use serde::Serialize;
use serde::de::DeserializeOwned;
use twox_hash::XxHash3_64;

const HEAD_BYTES: usize = 8 + 2 + 4;
const CHECKSUM_BYTES: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    #[error("the {0} is damaged")]
    Damaged(&'static str),
    #[error(
        "the {name} has format version {found}, but this ecfs reads version {known}\n  \
         Use the release of ecfs that wrote it, or a later one."
    )]
    UnknownVersion { name: &'static str, found: u16, known: u16 },
    #[error("the pool uses the feature {0:?}, which this ecfs lacks\n  Use a later release of ecfs.")]
    UnknownFeature(String),
}

impl FormatError {
    /// Whether a later release wrote the record. It must then be neither repaired nor replaced.
    pub fn is_of_later_release(&self) -> bool {
        !matches!(self, Self::Damaged(_))
    }
}

/// One kind of stored record.
pub struct Format {
    pub name: &'static str,
    pub magic: [u8; 8],
    pub version: u16,
}

impl Format {
    /// Wraps what `fill` appends to the buffer.
    pub fn frame_with(&self, fill: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
        let mut record = self.magic.to_vec();
        record.extend(self.version.to_le_bytes());
        record.extend([0; 4]);
        fill(&mut record);
        let payload_bytes = u32::try_from(record.len() - HEAD_BYTES).expect("records are far below 4 GiB");
        record[10..HEAD_BYTES].copy_from_slice(&payload_bytes.to_le_bytes());
        record.extend(XxHash3_64::oneshot(&record).to_le_bytes());
        record
    }

    pub fn frame(&self, value: &impl Serialize) -> Vec<u8> {
        self.frame_with(|record| encode_into(record, value))
    }

    /// Verifies the record at the start of `bytes`. Returns its payload and its whole length.
    pub fn payload<'a>(&self, bytes: &'a [u8]) -> Result<(&'a [u8], usize), FormatError> {
        let (version, payload, length) = self.verify(bytes).ok_or(FormatError::Damaged(self.name))?;
        if version != self.version {
            return Err(FormatError::UnknownVersion { name: self.name, found: version, known: self.version });
        }
        Ok((payload, length))
    }

    /// Like `payload`, for a record of this version or any earlier one. Returns the version first.
    pub fn payload_up_to<'a>(&self, bytes: &'a [u8]) -> Result<(u16, &'a [u8], usize), FormatError> {
        match self.verify(bytes).ok_or(FormatError::Damaged(self.name))? {
            record @ (version, ..) if (1..=self.version).contains(&version) => Ok(record),
            (found, ..) => Err(FormatError::UnknownVersion { name: self.name, found, known: self.version }),
        }
    }

    pub fn open<T: DeserializeOwned>(&self, bytes: &[u8]) -> Result<T, FormatError> {
        postcard::from_bytes(self.payload(bytes)?.0).map_err(|_| FormatError::Damaged(self.name))
    }

    fn verify<'a>(&self, bytes: &'a [u8]) -> Option<(u16, &'a [u8], usize)> {
        let (version, rest) = bytes.strip_prefix(&self.magic)?.split_first_chunk()?;
        let (payload_bytes, rest) = rest.split_first_chunk()?;
        let (payload, rest) = rest.split_at_checked(u32::from_le_bytes(*payload_bytes) as usize)?;
        let covered = HEAD_BYTES + payload.len();
        (u64::from_le_bytes(*rest.first_chunk()?) == XxHash3_64::oneshot(&bytes[..covered])).then_some((
            u16::from_le_bytes(*version),
            payload,
            covered + CHECKSUM_BYTES,
        ))
    }
}

/// Appends the postcard encoding of `value`.
pub fn encode_into(buffer: &mut Vec<u8>, value: &impl Serialize) {
    postcard::to_io(value, buffer).expect("plain data encodes into memory without fail");
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOTE: Format = Format { name: "note", magic: *b"ECFSNOTE", version: 1 };

    #[test]
    fn every_flipped_bit_and_every_truncation_is_damage() {
        let record = NOTE.frame(&(7_u64, "text"));
        assert_eq!(NOTE.open(&record), Ok((7_u64, "text".to_string())));
        for bit in 0..record.len() * 8 {
            let mut flipped = record.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(NOTE.payload(&flipped), Err(FormatError::Damaged("note")));
            assert_eq!(NOTE.payload(&record[..bit / 8]), Err(FormatError::Damaged("note")));
        }
    }

    #[test]
    fn a_later_version_is_named_and_is_not_damage() {
        let later = Format { version: 9, ..NOTE }.frame(&1_u8);
        assert_eq!(
            NOTE.payload(&later),
            Err(FormatError::UnknownVersion { name: "note", found: 9, known: 1 })
        );
    }
}
