//! An inode's attributes.

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::{Filesystem, FsError, schema};
use crate::clock::Timestamp;
use crate::ids::PolicyId;
use crate::meta::{Transaction, View};

pub const SET_USER_ID: u16 = 0o4000;
pub const SET_GROUP_ID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;

/// Given out again only if a crash or a restore has undone the inode's creation.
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

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Inode {
    pub kind: Kind,
    pub permissions: u16,
    pub owner: Owner,
    pub links: u32,
    /// Of a directory, the number of its entries.
    pub size: u64,
    /// The bytes that its extents cover.
    pub allocated: u64,
    pub device_number: u32,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    pub created: Timestamp,
    /// For new data. New inodes take their directory's.
    pub policy: PolicyId,
    /// Of a directory only: it was given its policy, and keeps it when one above gets another.
    pub has_own_policy: bool,
    /// The length of the list of its xattrs' names.
    pub xattr_name_bytes: u32,
    /// It has extents beyond its size, which are not part of it.
    pub is_untrimmed: bool,
    /// Of a directory only.
    pub parent: InodeId,
    /// Of a directory only: the last position that it gave to an entry.
    pub last_position: u64,
    /// How many small writes it has had out of order since it was last defragmented.
    pub seams: u32,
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
            last_position: 0,
            seams: 0,
        }
    }

    pub(super) fn load(view: &dyn View, id: InodeId) -> Result<Self, FsError> {
        schema::inode(id).get(view, &())?.ok_or(FsError::Stale)
    }

    /// For showing as `shown`, which may be in a snapshot.
    pub(super) fn load_as(view: &dyn View, id: InodeId, shown: InodeId) -> Result<Self, FsError> {
        let inode = Self::load(view, id)?;
        let is_top_of_snapshot = id == InodeId::ROOT && shown != id;
        Ok(Self {
            parent: if is_top_of_snapshot { InodeId::SNAPSHOTS } else { inode.parent.beside(shown) },
            ..inode
        })
    }

    pub(super) fn load_file(view: &dyn View, id: InodeId) -> Result<Self, FsError> {
        let inode = Self::load(view, id)?;
        match inode.kind {
            Kind::File => Ok(inode),
            Kind::Directory => Err(FsError::IsDirectory),
            _ => Err(FsError::Invalid),
        }
    }

    pub(super) fn save(&self, transaction: &mut dyn Transaction, id: InodeId) {
        schema::inode(id).put(transaction, &(), self);
    }

    pub fn is_directory(&self) -> bool {
        self.kind == Kind::Directory
    }

    pub(super) fn touch(&mut self, now: Timestamp) {
        (self.modified, self.changed) = (now, now);
    }

    pub fn has_privileges(&self) -> bool {
        self.clone().drop_privileges()
    }

    /// As a write by an unprivileged user does. Returns whether a bit was cleared.
    pub(super) fn drop_privileges(&mut self) -> bool {
        let before = self.permissions;
        self.permissions &= !SET_USER_ID;
        if self.permissions & GROUP_EXECUTE != 0 {
            self.permissions &= !SET_GROUP_ID;
        }
        self.permissions != before
    }
}

impl Filesystem {
    pub fn inode(&self, id: InodeId) -> Result<Inode, FsError> {
        // First, so that what is published meanwhile is not missed.
        let unpublished = self.unpublished(id);
        let inode = self.view_of(id, |view, own_id| Inode::load_as(view, own_id, id))?;
        Ok(unpublished.into_iter().fold(inode, |inode, writes| writes.shown_in(inode)))
    }

    /// Tells an inode from any other that has had its number, for file handles. It comes from the times at
    /// which the inode and its snapshot were made, and must stay the same in every release.
    pub fn generation(&self, id: InodeId, inode: &Inode) -> Result<u32, FsError> {
        let mix = |seed, time: Timestamp| {
            let bytes = [time.seconds, time.nanoseconds.into()].map(i64::to_le_bytes);
            XxHash3_64::oneshot_with_seed(seed, bytes.as_flattened())
        };
        let seed = match id.in_a_snapshot() {
            // The kernel gives the root this generation without asking.
            None if id == InodeId::ROOT => return Ok(0),
            None => 0,
            Some((snapshot, _)) => {
                let snapshot = self.meta.view(|view| schema::snapshots().get(view, &snapshot))?;
                mix(0, snapshot.ok_or(FsError::Stale)?.taken)
            }
        };
        Ok(mix(seed, inode.created) as u32)
    }

    pub fn inode_count(&self) -> Result<u64, FsError> {
        Ok(self.meta.view(schema::Counters::load)?.inodes)
    }

    pub fn symlink_target(&self, id: InodeId) -> Result<Vec<u8>, FsError> {
        Ok(self
            .view_of(id, |view, id| schema::symlink_target(id).get(view, &()))?
            .ok_or(FsError::Invalid)?
            .into_vec())
    }
}
