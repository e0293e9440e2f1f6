//! The fields that rows have gained since version 1.
//!
//! There is an inode and a slice for each file, so their fields go by one letter.

use serde::{Deserialize, Serialize};

use super::volumes::VolumeId;

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct StoredPackTail {
    pub is_prefix: bool,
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
