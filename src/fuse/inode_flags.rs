//! The ioctls with which the kernel reads and sets the flags of chattr(1), in their two forms.

use rustix::ioctl::opcode;

use crate::fs::{Flags, FsError};

/// `struct fsxattr`: the flags, and then an extent size, a count, a project, another extent size and padding.
type Extended = [u32; 7];

const GET: u32 = opcode::read::<libc::c_long>(b'f', 1) as _;
const SET: u32 = opcode::write::<libc::c_long>(b'f', 2) as _;
const GET_EXTENDED: u32 = opcode::read::<Extended>(b'X', 31) as _;
const SET_EXTENDED: u32 = opcode::write::<Extended>(b'X', 32) as _;
/// Each flag with its `FS_XFLAG_*`.
const EXTENDED_BITS: [(Flags, u32); 4] = [
    (Flags::IMMUTABLE, 0x08),
    (Flags::APPEND_ONLY, 0x10),
    (Flags::NO_ACCESS_TIME, 0x40),
    (Flags::NO_DUMP, 0x80),
];

#[derive(Clone, Copy)]
pub enum Form {
    Plain,
    Extended,
}

#[derive(Clone, Copy)]
pub enum Command {
    Get(Form),
    Set(Form),
}

impl Command {
    /// The kernel checks the caller's rights for exactly these numbers, and passes any other on unchecked.
    pub fn of(number: u32) -> Option<Self> {
        match number {
            GET => Some(Self::Get(Form::Plain)),
            SET => Some(Self::Set(Form::Plain)),
            GET_EXTENDED => Some(Self::Get(Form::Extended)),
            SET_EXTENDED => Some(Self::Set(Form::Extended)),
            _ => None,
        }
    }
}

impl Form {
    pub fn encode(self, flags: Flags) -> Vec<u8> {
        let Self::Extended = self else { return flags.bits().to_ne_bytes().into() };
        let bits: u32 = EXTENDED_BITS.iter().filter(|(flag, _)| flags.has(*flag)).map(|(_, bit)| bit).sum();
        let mut bytes = Vec::from(bits.to_ne_bytes());
        bytes.resize(size_of::<Extended>(), 0);
        bytes
    }

    pub fn decode(self, bytes: &[u8]) -> Result<Flags, FsError> {
        let (bits, rest) = bytes.split_first_chunk().ok_or(FsError::Invalid)?;
        let bits = u32::from_ne_bytes(*bits);
        let Self::Extended = self else { return Flags::from_bits(bits).ok_or(FsError::Unsupported) };
        let known = EXTENDED_BITS.iter().filter(|(_, bit)| bits & bit != 0);
        let asks_no_more =
            known.clone().map(|(_, bit)| bit).sum::<u32>() == bits && rest.iter().all(|byte| *byte == 0);
        Flags::from_bits(known.map(|(flag, _)| flag.bits()).sum())
            .filter(|_| asks_no_more)
            .ok_or(FsError::Unsupported)
    }
}
