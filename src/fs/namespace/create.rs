//! Makes inodes, and gives them names.
//!
//! An inode that is made without a name is listed as an orphan, so that a crash cannot leak it.

use super::directory::Directory;
use super::inode::SET_GROUP_ID;
use super::{Inode, InodeId, Kind, Owner, Transaction, acl, names, schema};
use crate::clock::Timestamp;
use crate::fs::FsError;

pub struct NewInode<'a> {
    pub kind: Kind,
    pub permissions: u16,
    /// Applies unless the directory has a default ACL.
    pub umask: u16,
    pub owner: Owner,
    pub device_number: u32,
    /// A symlink's target; empty for any other kind.
    pub target: &'a [u8],
    /// The file is opened too, as by `Filesystem::open_file`.
    pub is_opened: bool,
}

impl NewInode<'_> {
    pub fn new(kind: Kind, permissions: u16, owner: Owner) -> Self {
        Self { kind, permissions, umask: 0, owner, device_number: 0, target: b"", is_opened: false }
    }
}

pub fn create(
    transaction: &mut Transaction,
    parent: InodeId,
    name: Option<&[u8]>,
    new: &NewInode,
    now: Timestamp,
) -> Result<(InodeId, Inode), FsError> {
    let directory = Directory::load(transaction, parent)?;
    if name.is_none() {
        directory.inode.flags.check_addition()?;
    }
    let id = transaction.add_inode()?;
    let mut inode = Inode::new(new.kind, new.permissions, new.owner, now);
    inode.device_number = new.device_number;
    (inode.policy, inode.volume) = (directory.inode.policy, directory.inode.volume);
    inode.flags = directory.inode.flags.inherited();
    inode.links = name.is_some().into();
    let passes_on_group = directory.inode.permissions & SET_GROUP_ID;
    if passes_on_group != 0 {
        inode.owner.group = directory.inode.owner.group;
    }
    if new.kind == Kind::Directory {
        inode.permissions |= passes_on_group;
        inode.links += 1;
        inode.parent = parent;
    }
    if new.kind == Kind::Symlink {
        inode.size = new.target.len() as u64;
        schema::symlink_target(id).put(transaction, &(), &new.target.to_vec().into());
    } else if !acl::inherit(transaction, &directory, id, &mut inode)? {
        inode.permissions &= !(new.umask & 0o777);
    }
    match name {
        Some(name) => {
            let place = directory.add(transaction, name, (id, new.kind), now)?;
            names::add(transaction, id, &mut inode, place)?;
        }
        None => schema::orphans().put(transaction, &id.0, &0),
    }
    inode.save(transaction, id);
    Ok((id, inode))
}
