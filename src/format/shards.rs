//! The rows that the feature `mount_shards` adds.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::volumes::VolumeId;

/// One mount's part of the counters and the accounts of a shared pool.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Shard {
    /// The number of the next snapshot when the two ranges were leased. They lapse when that snapshot is taken.
    pub leased_before: u64,
    pub free_inodes: Range<u64>,
    pub free_packs: Range<u64>,
    /// To be added to the count of inodes.
    pub inodes: i64,
    pub balances: Vec<Balance>,
    /// The staged packs that the mount may add to.
    pub open_packs: Vec<OpenPack>,
}

/// What is to be added to an account.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Balance {
    pub volume: VolumeId,
    /// `None` for the volume's own account.
    pub user: Option<u32>,
    pub bytes: i64,
    pub files: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct OpenPack {
    pub policy: u64,
    pub pack: u64,
    pub length: u64,
}
