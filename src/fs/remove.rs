//! Removes names. An inode that loses its last becomes an orphan, and is reclaimed later.

use super::directory::{Directory, find};
use super::{Filesystem, FsError, Inode, InodeId, schema};
use crate::clock::Timestamp;
use crate::meta::Transaction;

/// Accounts for a name of `id` going away. Returns whether it was the last.
pub(super) fn drop_link(
    transaction: &mut dyn Transaction,
    id: InodeId,
    expects_directory: bool,
    now: Timestamp,
) -> Result<bool, FsError> {
    let mut inode = Inode::load(transaction, id)?;
    inode.links = match (inode.is_directory(), expects_directory) {
        (true, false) => return Err(FsError::IsDirectory),
        (false, true) => return Err(FsError::NotDirectory),
        (true, true) if inode.size > 0 => return Err(FsError::NotEmpty),
        (true, true) => 0,
        (false, false) => inode.links.saturating_sub(1),
    };
    inode.changed = now;
    inode.save(transaction, id);
    if inode.links == 0 {
        let last_snapshot = schema::Counters::load(transaction)?.next_snapshot.saturating_sub(1);
        schema::orphans().put(transaction, &id.0, &last_snapshot);
    }
    Ok(inode.links == 0)
}

impl Filesystem {
    pub fn unlink(&self, parent: InodeId, name: &[u8]) -> Result<(), FsError> {
        self.remove(parent, name, false)
    }

    pub fn remove_directory(&self, parent: InodeId, name: &[u8]) -> Result<(), FsError> {
        self.remove(parent, name, true)
    }

    fn remove(&self, parent: InodeId, name: &[u8], expects_directory: bool) -> Result<(), FsError> {
        if parent.is_read_only() {
            return Err(FsError::InSnapshot);
        }
        let need =
            self.need_to_delete(|view| Ok(find(view, parent, name)?.ok_or(FsError::NotFound)?.inode))?;
        self.admit(parent, need)?;
        let _no_release = self.delay_releases();
        let orphan = self.change(|transaction| {
            let (now, entry) = (self.now(), find(transaction, parent, name)?.ok_or(FsError::NotFound)?);
            Directory::set_entry(transaction, parent, name, None, now)?;
            Ok(drop_link(transaction, entry.inode, expects_directory, now)?.then_some(entry.inode))
        })?;
        self.note_orphan(orphan);
        Ok(())
    }
}
