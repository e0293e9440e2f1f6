//! The records of a stream, in which `send` carries a snapshot to `receive`.
//!
//! A released record is never edited. New ones go at the end of their enum, under a new `VERSION`.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::v1::rows::{Kind, Time};

pub const MAGIC: [u8; 8] = *b"ECFSSEND";
pub const VERSION: u16 = 1;

/// What a stream starts with.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Heading {
    pub name: String,
    pub identity: u128,
    pub taken: Time,
    /// The name and the identity of the snapshot that the stream is the difference from.
    pub base: Option<(String, u128)>,
    /// The records before this position are left out, as the receiver has them.
    pub start: Position,
}

/// A place in a stream, between two records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Position {
    pub records: u64,
    /// The hash of the records before this position, without their data.
    pub shape: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Attributes {
    pub permissions: u16,
    pub user: u32,
    pub group: u32,
    /// Zero for anything but a regular file.
    pub size: u64,
    pub accessed: Time,
    pub modified: Time,
    /// With the values of Linux's `FS_*_FL`.
    pub flags: u32,
}

/// Something that the receiver has already.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Source {
    /// By its path in the base.
    Base(ByteBuf),
    /// By its path in what has been built so far.
    New(ByteBuf),
}

/// Paths are from the volume's top. `Xattr`, `Data`, `Hole` and `Share` are about the last `Make` or `Edit`.
#[derive(Serialize, Deserialize)]
pub enum Record {
    /// Removes a name of the base. Later records can still use its inode as a `Source`.
    Unlink {
        path: ByteBuf,
    },
    Link {
        path: ByteBuf,
        source: Source,
    },
    Make {
        path: ByteBuf,
        kind: Kind,
        attributes: Attributes,
        created: Time,
        device_number: u32,
        target: ByteBuf,
    },
    Edit {
        path: ByteBuf,
        attributes: Attributes,
    },
    Xattr {
        name: ByteBuf,
        value: Option<ByteBuf>,
    },
    /// The only record that is followed by data.
    Data {
        offset: u64,
        length: u32,
    },
    Hole {
        offset: u64,
        length: u64,
    },
    Share {
        offset: u64,
        length: u64,
        source: Source,
        source_offset: u64,
    },
    End,
}
