//! The rows that the feature `volumes` adds.

use serde::{Deserialize, Serialize};

/// A volume's number, which is that of its top directory's inode.
pub type VolumeId = u64;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Volume {
    /// The volume whose directory lists this volume's top. The root volume is within itself.
    pub within: VolumeId,
    /// In seconds since 1970.
    pub created: i64,
    /// The number of the first snapshot after the directory became a volume.
    pub since: u64,
    /// The number of the first snapshot after the volume was last made, renamed or deleted.
    pub placed: u64,
    /// The row outlasts the volume, for as long as snapshots or orphans refer to it.
    pub is_deleted: bool,
    pub wants_pool_snapshots: bool,
    /// Oldest first.
    pub eras: Vec<Era>,
}

/// Says which of the snapshots from one number on have a volume's files.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Era {
    pub from: u64,
    /// The volume that the files belonged to then.
    pub volume: VolumeId,
    pub is_in_pool_snapshots: bool,
}

/// What a volume, or one user in it, has and may have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Account {
    pub bytes: u64,
    pub files: u64,
    pub max_bytes: Option<u64>,
    pub max_files: Option<u64>,
}

/// The part of a volume's state that each change to its files looks at.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tally {
    pub account: Account,
    /// The file data that only snapshots refer to.
    pub held_bytes: u64,
    /// Inodes from this number on are in no account yet, in a pool that has just been upgraded.
    pub counted_below: u64,
    pub freeze: Option<Freeze>,
    /// A directory of this volume is becoming a volume, or this is the volume that it is becoming.
    pub is_dividing: bool,
}

/// Why a volume takes no changes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Freeze {
    /// For work that ends by itself.
    Brief,
    /// Until a stream has come in whole, or is given up.
    Receiving,
}

/// Work on a volume that takes many transactions, and that a crash must not leave half done.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Transition {
    /// A directory is becoming a volume. After the survey, that can no longer be refused.
    Dividing { is_surveyed: bool },
    /// The `frozen` volumes are being rewritten, and readers see snapshot `shown` in their place.
    Rewriting { frozen: Vec<VolumeId>, shown: u64, work: Work },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Work {
    /// The rows are going back to the snapshot that is shown. After a crash the work goes on.
    Reverting,
    /// Files are being brought in from a snapshot. After a crash that is reverted.
    Restoring,
    Receiving(Receipt),
}

/// How much of a stream has been applied.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Receipt {
    /// Grows each time that a receiver takes the stream up, which shuts out the receiver before.
    pub attempt: u64,
    pub name: String,
    pub identity: u128,
    pub base: Option<u128>,
    pub records: u64,
    /// The hash of the records that have been applied, without their data.
    pub shape: u64,
    /// The inode that the next records are about, or zero.
    pub node: u64,
}
