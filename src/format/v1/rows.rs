//! The values of the metadata's rows. Others are nothing, a `u64` or plain bytes.

use serde::{Deserialize, Serialize};
use serde_bytes::Bytes;

use super::{Object, PolicyId};

/// Seconds since 1970, and nanoseconds.
pub type Time = (i64, u32);

#[derive(Serialize, Deserialize)]
pub struct Counters {
    pub next_inode: u64,
    pub next_pack: u64,
    pub inodes: u64,
    pub next_snapshot: u64,
    pub snapshots: u64,
    pub swept_snapshots: u64,
}

#[derive(Serialize, Deserialize)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharacterDevice,
    BlockDevice,
}

#[derive(Serialize, Deserialize)]
pub struct Inode {
    pub kind: Kind,
    pub permissions: u16,
    pub user: u32,
    pub group: u32,
    pub links: u32,
    pub size: u64,
    pub allocated: u64,
    pub device_number: u32,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    pub created: Time,
    pub policy: PolicyId,
    pub has_own_policy: bool,
    pub xattr_name_bytes: u32,
    pub is_untrimmed: bool,
    pub parent: u64,
    pub last_position: u64,
    pub seams: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Entry {
    pub inode: u64,
    pub position: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Listed<'a> {
    #[serde(borrow)]
    pub name: &'a Bytes,
    pub inode: u64,
    pub kind: Kind,
}

#[derive(Serialize, Deserialize)]
pub struct Extent {
    pub length: u64,
    pub origin_pack: u64,
    pub origin_offset: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Slice {
    pub length: u64,
    pub references: u64,
    pub pack: u64,
    pub offset: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Usage {
    pub policy: PolicyId,
    pub live_bytes: u64,
}

#[derive(Serialize, Deserialize)]
pub struct StoredPack {
    pub object: Object,
    pub length: u32,
    pub piece_bytes: u16,
    pub is_compressed: bool,
    pub salt: Option<[u8; 32]>,
}

#[derive(Serialize, Deserialize)]
pub struct Version<'a> {
    pub after: u64,
    /// Another row's whole value, with its version byte and its tail.
    #[serde(borrow)]
    pub value: Option<&'a Bytes>,
}

#[derive(Serialize, Deserialize)]
pub struct Snapshot<'a> {
    pub name: &'a str,
    pub taken: Time,
    pub next_inode: u64,
    pub period: Option<Period>,
}

#[derive(Serialize, Deserialize)]
pub enum Period {
    Hour,
    Day,
}

#[derive(Serialize, Deserialize)]
pub struct Schedule {
    pub hourly: u32,
    pub daily: u32,
}

#[derive(Serialize, Deserialize)]
pub struct PolicyChange {
    pub policy: PolicyId,
    pub migrates: bool,
    pub overrides: bool,
}

/// A row has a list of these.
#[derive(Serialize, Deserialize)]
pub struct Lock {
    pub epoch: u32,
    pub owner: u64,
    pub handle: u64,
    pub pid: u32,
    pub first: u64,
    pub last: u64,
    pub is_exclusive: bool,
}
