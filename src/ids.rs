//! A type for each kind of id that more than one layer uses.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PoolId(pub [u8; 16]);

/// A device's number, which is never reused within a pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct DeviceId(pub u16);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PolicyId(pub u16);

impl PolicyId {
    /// The policy that a pool is made with.
    pub const DEFAULT: Self = Self(0);
}

/// An object's id: a time and its writer's epoch. No two writers share an epoch, so ids stay unique when the
/// clock goes back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ObjectId {
    pub epoch: u32,
    pub microseconds: u64,
}

impl From<ObjectId> for (u32, u64) {
    fn from(id: ObjectId) -> Self {
        (id.epoch, id.microseconds)
    }
}

impl From<(u32, u64)> for ObjectId {
    fn from((epoch, microseconds): (u32, u64)) -> Self {
        Self { epoch, microseconds }
    }
}

impl fmt::Display for PoolId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

impl FromStr for PoolId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match u128::from_str_radix(text, 16) {
            Ok(number) if text.len() == 32 => Ok(Self(number.to_be_bytes())),
            _ => Err("a pool id is 32 hexadecimal digits"),
        }
    }
}

impl fmt::Display for DeviceId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The timestamp in an archive's name: seconds, microseconds and the writer's epoch.
impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}.{:06}_{}", self.microseconds / 1_000_000, self.microseconds % 1_000_000, self.epoch)
    }
}

impl ObjectId {
    /// Accepts only the spelling that `Display` gives, so that one object has one name.
    pub fn parse(text: &str) -> Option<Self> {
        let (time, epoch) = text.split_once('_')?;
        let (seconds, fraction) = time.split_once('.')?;
        let is_padded = fraction.len() == 6 && !fraction.starts_with('+');
        let fraction = fraction.parse().ok().filter(|_| is_padded)?;
        let microseconds = parse_number::<u64>(seconds)?.checked_mul(1_000_000)?.checked_add(fraction)?;
        Some(Self { epoch: parse_number(epoch)?, microseconds })
    }
}

/// Accepts only the shortest spelling of an unsigned number, so that one number has one name.
pub fn parse_number<T: FromStr>(text: &str) -> Option<T> {
    text.parse().ok().filter(|_| text == "0" || !text.starts_with(['0', '+']))
}
