//! The flags of chattr(1), and what they forbid.
//!
//! The kernel does not know a FUSE inode's flags, so each change by a user asks here, in its own transaction.

use serde::{Deserialize, Serialize};

use crate::fs::FsError;

/// With the values of Linux's `FS_*_FL`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flags(u32);

impl Flags {
    pub const IMMUTABLE: Self = Self(0x10);
    pub const APPEND_ONLY: Self = Self(0x20);
    /// Only a hint to backup programs.
    pub const NO_DUMP: Self = Self(0x40);
    pub const NO_ACCESS_TIME: Self = Self(0x80);
    const ALL: u32 = Self::IMMUTABLE.0 | Self::APPEND_ONLY.0 | Self::NO_DUMP.0 | Self::NO_ACCESS_TIME.0;

    /// `None` if any other flag is among the bits.
    pub fn from_bits(bits: u32) -> Option<Self> {
        (bits & !Self::ALL == 0).then_some(Self(bits))
    }

    /// Leaves out the bits that only a later release would know.
    pub fn among(bits: u64) -> Self {
        Self(bits as u32 & Self::ALL)
    }

    pub fn bits(self) -> u32 {
        self.0
    }

    pub fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }

    /// Whether the inode is immutable or append-only.
    pub fn protects(self) -> bool {
        self.has(Self::IMMUTABLE) || self.has(Self::APPEND_ONLY)
    }

    /// The flags that a new inode takes from a directory with these.
    pub fn inherited(self) -> Self {
        Self(self.0 & (Self::NO_DUMP.0 | Self::NO_ACCESS_TIME.0))
    }

    /// Fails unless what the inode has may be changed or taken away.
    pub fn check_change(self) -> Result<(), FsError> {
        if self.protects() { Err(FsError::NotPermitted) } else { Ok(()) }
    }

    /// Fails unless a file may get more bytes at its end, or a directory more names.
    pub fn check_addition(self) -> Result<(), FsError> {
        if self.has(Self::IMMUTABLE) { Err(FsError::NotPermitted) } else { Ok(()) }
    }

    /// Fails unless a file of this size may be written at `offset`.
    pub fn check_write(self, offset: u64, size: u64) -> Result<(), FsError> {
        if offset < size { self.check_change() } else { self.check_addition() }
    }
}
