//! An inode's attributes.

use serde::{Deserialize, Serialize};

use super::schema::{self, ROOT_VOLUME, VolumeId};
use super::{Flags, Transaction};
use crate::clock::Timestamp;
use crate::fs::FsError;
use crate::ids::PolicyId;
use crate::meta::View;

pub const SET_USER_ID: u16 = 0o4000;
pub const SET_GROUP_ID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;

/// An inode's number. It is given out again only if a crash or a restore has undone the inode's creation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct InodeId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharacterDevice,
    BlockDevice,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner {
    pub user: u32,
    pub group: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Inode {
    pub kind: Kind,
    pub permissions: u16,
    pub owner: Owner,
    pub links: u32,
    /// Of a directory, the number of its entries.
    pub size: u64,
    /// The bytes that its extents cover.
    pub allocated: u64,
    /// The bytes that its reservations cover.
    pub reserved: u64,
    pub flags: Flags,
    pub device_number: u32,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    pub created: Timestamp,
    /// The policy of new data. New inodes take their directory's.
    pub policy: PolicyId,
    /// The directory was given a policy of its own, and keeps it when a directory above gets another.
    pub has_own_policy: bool,
    /// The length of the list of its xattrs' names.
    pub xattr_name_bytes: u32,
    /// The file has been truncated, and still has extents or reservations beyond its size.
    pub is_untrimmed: bool,
    /// A directory's parent. For any other kind, the directory that `position` is in, or zero.
    pub parent: InodeId,
    /// Where `parent` lists a name of this inode. Zero if that is not recorded.
    pub position: u64,
    /// The length of the values of the xattrs that have been set since there were volumes.
    pub xattr_value_bytes: u64,
    pub volume: VolumeId,
    /// The last position that a directory gave to an entry.
    pub last_position: u64,
    /// How many small writes the file has had out of order since it was last defragmented.
    pub fragmentation_count: u32,
}

impl InodeId {
    pub const ROOT: Self = Self(1);
}

impl Inode {
    pub fn new(kind: Kind, permissions: u16, owner: Owner, now: Timestamp) -> Self {
        Self {
            kind,
            permissions,
            owner,
            links: 0,
            size: 0,
            allocated: 0,
            reserved: 0,
            flags: Flags::default(),
            device_number: 0,
            accessed: now,
            modified: now,
            changed: now,
            created: now,
            policy: PolicyId::DEFAULT,
            has_own_policy: false,
            xattr_name_bytes: 0,
            is_untrimmed: false,
            parent: InodeId(0),
            position: 0,
            xattr_value_bytes: 0,
            volume: ROOT_VOLUME,
            last_position: 0,
            fragmentation_count: 0,
        }
    }

    pub fn load(view: &dyn View, id: InodeId) -> Result<Self, FsError> {
        schema::inode(id).get(view, &())?.ok_or(FsError::Stale)
    }

    pub fn load_file(view: &dyn View, id: InodeId) -> Result<Self, FsError> {
        let inode = Self::load(view, id)?;
        match inode.kind {
            Kind::File => Ok(inode),
            Kind::Directory => Err(FsError::IsDirectory),
            _ => Err(FsError::Invalid),
        }
    }

    pub fn save(&self, transaction: &mut Transaction, id: InodeId) {
        schema::inode(id).put(transaction, &(), self);
    }

    pub fn is_directory(&self) -> bool {
        self.kind == Kind::Directory
    }

    /// The bytes that `du` and the quotas count for its contents.
    pub fn charged_bytes(&self) -> u64 {
        self.allocated.saturating_add(self.reserved)
    }

    pub fn touch(&mut self, now: Timestamp) {
        (self.modified, self.changed) = (now, now);
    }

    pub fn has_privileges(&self) -> bool {
        self.clone().drop_privileges()
    }

    /// Clears the set-ID bits, as a write by an unprivileged user does. Returns whether a bit was cleared.
    pub fn drop_privileges(&mut self) -> bool {
        let before = self.permissions;
        self.permissions &= !SET_USER_ID;
        if self.permissions & GROUP_EXECUTE != 0 {
            self.permissions &= !SET_GROUP_ID;
        }
        self.permissions != before
    }
}
