//! The rows that only shared pools write.

use serde_bytes::{ByteBuf, Bytes};

use super::Shard;
use super::rows::are_small;
use crate::format::tails::StagedTail;
use crate::fs::namespace::table::{NoTail, Row};

/// A row of `staged`, with its checksum if it has one.
pub struct Staged {
    pub bytes: ByteBuf,
    pub checksum: Option<u64>,
}

impl Row for Staged {
    type Body<'a> = &'a Bytes;
    type Tail = StagedTail;

    fn to_stored(&self) -> (Self::Body<'_>, StagedTail) {
        (Bytes::new(&self.bytes), StagedTail { checksum: self.checksum })
    }

    fn from_stored(bytes: Self::Body<'_>, StagedTail { checksum }: StagedTail) -> Option<Self> {
        Some(Self { bytes: bytes.to_owned(), checksum })
    }
}

impl Row for Shard {
    type Body<'a> = Self;
    type Tail = NoTail;

    fn to_stored(&self) -> (Self, NoTail) {
        (self.clone(), NoTail {})
    }

    fn from_stored(shard: Self, _: NoTail) -> Option<Self> {
        let is_sound = are_small(&[shard.free_inodes.end, shard.free_packs.end])
            && shard.balances.iter().all(|balance| are_small(&[balance.volume]))
            && shard.open_packs.iter().all(|open| are_small(&[open.pack, open.length]));
        is_sound.then_some(shard)
    }
}
