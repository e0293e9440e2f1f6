//! The fields that rows have gained since version 1.
//!
//! There is an inode and a slice for each file, so their fields go by one letter.

use serde::{Deserialize, Serialize};

use super::volumes::VolumeId;

pub(super) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct StoredPackTail {
    pub is_prefix: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub is_resident: bool,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct InodeTail {
    /// `None` for the root volume.
    #[serde(rename = "v", skip_serializing_if = "is_default")]
    pub volume: Option<VolumeId>,
    #[serde(rename = "p", skip_serializing_if = "is_default")]
    pub position: u64,
    #[serde(rename = "x", skip_serializing_if = "is_default")]
    pub xattr_value_bytes: u64,
    /// With the values of Linux's `FS_*_FL`.
    #[serde(rename = "f", skip_serializing_if = "is_default")]
    pub flags: u64,
    #[serde(rename = "r", skip_serializing_if = "is_default")]
    pub reserved: u64,
}

impl InodeTail {
    /// Reads the tail as this release writes it, several times faster than serde does. `None` for any other CBOR.
    pub fn read_usual(bytes: &[u8]) -> Option<Self> {
        const MAP: u8 = 0xa0;
        const ONE_LETTER: u8 = 0x61;
        let (mut tail, (map, mut rest), mut letters) =
            (Self::default(), bytes.split_first()?, b"vpxfr".iter());
        for _ in 0..map.checked_sub(MAP)? {
            let [ONE_LETTER, letter, first, after @ ..] = rest else { return None };
            let (digits, number);
            (digits, rest) = after.split_at_checked(if *first < 24 {
                0
            } else {
                *[1, 2, 4, 8].get(usize::from(first - 24))?
            })?;
            number = if *first < 24 {
                u64::from(*first)
            } else {
                digits.iter().fold(0, |high, low| high << 8 | u64::from(*low))
            };
            match letters.find(|known| *known == letter)? {
                b'v' => tail.volume = Some(number),
                b'p' => tail.position = number,
                b'x' => tail.xattr_value_bytes = number,
                b'f' => tail.flags = number,
                _ => tail.reserved = number,
            }
        }
        rest.is_empty().then_some(tail)
    }
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SliceTail {
    #[serde(rename = "k")]
    pub keepers: Vec<(VolumeId, u64)>,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct VersionTail {
    #[serde(rename = "v")]
    pub volume: Option<VolumeId>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum LongPeriod {
    Week,
    Month,
    Year,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SnapshotTail {
    /// `None` for the whole pool.
    pub volume: Option<VolumeId>,
    pub long_period: Option<LongPeriod>,
    pub holds: Vec<String>,
    pub next_pack: Option<u64>,
    pub received: Option<u128>,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ScheduleTail {
    pub weekly: u32,
    pub monthly: u32,
    pub yearly: u32,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct StagedTail {
    /// XXH3-64 of the row's bytes. A journal has checksums of its own, and a database may have none.
    #[serde(rename = "c")]
    pub checksum: Option<u64>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_quick_reading_of_an_inodes_tail_agrees_with_serde() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let mut number = || random.u64(..).checked_shr(random.u32(..70)).unwrap_or(0);
            let tail = InodeTail {
                volume: Some(number()).filter(|one| *one > 0),
                position: number(),
                xattr_value_bytes: number(),
                flags: number(),
                reserved: number(),
            };
            let mut bytes = Vec::new();
            ciborium::into_writer(&tail, &mut bytes).unwrap();
            assert!(InodeTail::read_usual(&bytes) == Some(tail));
            let at = random.usize(..bytes.len());
            bytes[at] = random.u8(..);
            let quick = InodeTail::read_usual(&bytes);
            assert!(quick.is_none() || quick == ciborium::from_reader(&bytes[..]).ok(), "{bytes:x?}");
        }
    }
}
