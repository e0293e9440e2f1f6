//! Changes to an inode's mode, owner, times and size.

use super::admission::Need;
use super::{Filesystem, FsError, Inode, InodeId, Kind, acl, extents};
use crate::clock::Timestamp;
use crate::meta::Transaction;

#[derive(Default)]
pub struct AttributeChanges {
    pub permissions: Option<u16>,
    pub user: Option<u32>,
    pub group: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Timestamp>,
    pub modified: Option<Timestamp>,
    pub drops_privileges: bool,
}

impl Filesystem {
    pub fn set_attributes(&self, id: InodeId, changes: &AttributeChanges) -> Result<Inode, FsError> {
        let shrinks = changes.size.map_or(Ok(false), |size| self.inode(id).map(|inode| size < inode.size))?;
        self.admit(id, if shrinks { self.need_to_delete(|_| Ok(id))? } else { Need::NoSpace })?;
        let inode = self.change_inode(id, |transaction, inode| {
            if let Some(size) = changes.size {
                match inode.kind {
                    Kind::File => extents::resize(transaction, id, inode, size)?,
                    Kind::Directory => return Err(FsError::IsDirectory),
                    _ => return Err(FsError::Invalid),
                }
                inode.modified = inode.changed;
            }
            if changes.drops_privileges && !inode.is_directory() {
                inode.drop_privileges();
            }
            if let Some(permissions) = changes.permissions {
                inode.permissions = permissions & 0o7777;
                acl::follow_mode(transaction, id, inode)?;
            }
            inode.owner.user = changes.user.unwrap_or(inode.owner.user);
            inode.owner.group = changes.group.unwrap_or(inode.owner.group);
            inode.accessed = changes.accessed.unwrap_or(inode.accessed);
            inode.modified = changes.modified.unwrap_or(inode.modified);
            Ok(())
        })?;
        // The size has changed whatever happens now, and the next mount would finish the trimming.
        Ok(if inode.is_untrimmed { self.trim(id).unwrap_or(inode) } else { inode })
    }

    /// Runs `edit` on an inode in a transaction, and saves it with a new ctime.
    pub(super) fn change_inode(
        &self,
        id: InodeId,
        mut edit: impl FnMut(&mut dyn Transaction, &mut Inode) -> Result<(), FsError>,
    ) -> Result<Inode, FsError> {
        self.publish(id)?;
        self.change(|transaction| {
            let mut inode = Inode::load(transaction, id)?;
            inode.changed = self.now();
            edit(transaction, &mut inode)?;
            inode.save(transaction, id);
            Ok(inode)
        })
    }
}
