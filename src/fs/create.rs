//! Makes inodes, and gives them names.

use super::admission::Need;
use super::directory::Directory;
use super::inode::SET_GROUP_ID;
use super::schema::{self, Counters};
use super::{Filesystem, FsError, Inode, InodeId, Kind, Owner, acl};
use crate::clock::Timestamp;
use crate::meta::Transaction;

pub struct NewInode<'a> {
    pub kind: Kind,
    pub permissions: u16,
    /// Applies unless the directory has a default ACL.
    pub umask: u16,
    pub owner: Owner,
    pub device_number: u32,
    /// Of a symlink only.
    pub target: &'a [u8],
    /// As by `Filesystem::open_file`.
    pub is_opened: bool,
}

impl NewInode<'_> {
    pub fn new(kind: Kind, permissions: u16, owner: Owner) -> Self {
        Self { kind, permissions, umask: 0, owner, device_number: 0, target: b"", is_opened: false }
    }
}

pub(super) fn create(
    transaction: &mut dyn Transaction,
    parent: InodeId,
    name: Option<&[u8]>,
    new: &NewInode,
    now: Timestamp,
) -> Result<(InodeId, Inode), FsError> {
    let directory = Directory::load(transaction, parent)?;
    let mut counters = Counters::load(transaction)?;
    let id =
        Some(InodeId(counters.next_inode)).filter(|id| !id.is_read_only()).ok_or(FsError::OutOfNumbers)?;
    counters.next_inode += 1;
    counters.inodes += 1;
    schema::counters().put(transaction, &(), &counters);

    let mut inode = Inode::new(new.kind, new.permissions, new.owner, now);
    inode.device_number = new.device_number;
    inode.policy = directory.inode.policy;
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
    inode.save(transaction, id);
    match name {
        Some(name) => directory.add(transaction, name, (id, new.kind), now)?,
        None => schema::orphans().put(transaction, &id.0, &0),
    }
    Ok((id, inode))
}

impl Filesystem {
    /// Without a name the file is temporary: it goes when it is released, unless it is linked first.
    pub fn create(
        &self,
        parent: InodeId,
        name: Option<&[u8]>,
        new: &NewInode,
    ) -> Result<(InodeId, Inode), FsError> {
        if name.is_none() && new.kind != Kind::File {
            return Err(FsError::Invalid);
        }
        self.admit(parent, Need::Space(new.target.len()))?;
        let _no_release = self.delay_releases();
        let (id, inode) = self.change(|transaction| create(transaction, parent, name, new, self.now()))?;
        if name.is_none() {
            self.holds.lock().note_temporary(id);
        }
        if new.is_opened {
            self.note_opened(id);
        }
        Ok((id, inode))
    }

    pub fn link(&self, id: InodeId, parent: InodeId, name: &[u8]) -> Result<Inode, FsError> {
        self.admit(parent, Need::Space(0))?;
        if id.is_read_only() {
            return Err(FsError::Apart);
        }
        self.publish(id)?;
        let inode = self.change(|transaction| {
            let (now, mut inode) = (self.now(), Inode::load(transaction, id)?);
            if inode.is_directory() {
                return Err(FsError::NotPermitted);
            }
            if inode.links == 0 {
                self.reclaim_no_longer(transaction, id)?;
                schema::orphans().delete(transaction, &id.0);
            }
            inode.links = inode.links.checked_add(1).ok_or(FsError::TooManyLinks)?;
            inode.changed = now;
            inode.save(transaction, id);
            Directory::load(transaction, parent)?.add(transaction, name, (id, inode.kind), now)?;
            Ok(inode)
        })?;
        self.holds.lock().note_linked(id);
        Ok(inode)
    }
}
