//! Removes names. An inode that loses its last name becomes an orphan, and is reclaimed later.

use super::directory::{Directory, Place, find};
use super::{Inode, InodeId, Kind, Transaction, extents, names, schema, volume};
use crate::clock::Timestamp;
use crate::fs::FsError;

/// Removes a name. Returns the inode if that was its last.
pub fn remove(
    transaction: &mut Transaction,
    directory: Directory,
    name: &[u8],
    expects_directory: bool,
    now: Timestamp,
) -> Result<Option<InodeId>, FsError> {
    let id = find(transaction, directory.id, name)?.ok_or(FsError::NotFound)?.inode;
    let place = directory.set_entry(transaction, name, None, now)?;
    Ok(drop_link(transaction, (id, place), expects_directory, now)?.then_some(id))
}

/// Accounts for a name of `id` going away. Returns whether that was its last name.
pub fn drop_link(
    transaction: &mut Transaction,
    (id, place): (InodeId, Place),
    expects_directory: bool,
    now: Timestamp,
) -> Result<bool, FsError> {
    let mut inode = Inode::load(transaction, id)?;
    transaction.heeded_flags(&inode).check_change()?;
    inode.links = match (inode.is_directory(), expects_directory) {
        (true, false) => return Err(FsError::IsDirectory),
        (false, true) => return Err(FsError::NotDirectory),
        (true, true) if inode.size > 0 => return Err(FsError::NotEmpty),
        (true, true) => 0,
        (false, false) => inode.links.saturating_sub(1),
    };
    inode.changed = now;
    names::remove(transaction, id, &mut inode, place)?;
    inode.save(transaction, id);
    if inode.volume == id.0 {
        volume::retire(transaction, id.0)?;
    }
    if inode.links == 0 {
        list_as_orphan(transaction, id)?;
    }
    Ok(inode.links == 0)
}

/// Lists an inode to be deleted once nothing holds it. The caller has saved it with no links.
pub fn list_as_orphan(transaction: &mut Transaction, id: InodeId) -> Result<(), FsError> {
    let last_snapshot = schema::Counters::load(transaction)?.next_snapshot.saturating_sub(1);
    schema::orphans().put(transaction, &id.0, &last_snapshot);
    Ok(())
}

/// Empties an orphan and, unless that leaves it untrimmed, deletes it. Returns whether it is done.
pub fn delete_if_trimmed(transaction: &mut Transaction, id: InodeId) -> Result<bool, FsError> {
    let Some(mut inode) = schema::inode(id).get(transaction, &())?.filter(|inode| inode.links == 0) else {
        return Ok(true);
    };
    if inode.kind == Kind::File {
        extents::truncate(transaction, id, &mut inode, 0)?;
    }
    if inode.is_untrimmed {
        inode.save(transaction, id);
        return Ok(false);
    }
    if inode.xattr_name_bytes > 0 {
        let xattrs = schema::xattrs(id);
        xattrs.all(transaction)?.iter().for_each(|(name, _)| xattrs.delete(transaction, name));
    }
    if inode.fragmentation_count > 0 {
        schema::scattered().delete(transaction, &id.0);
    }
    if inode.kind == Kind::Symlink {
        schema::symlink_target(id).delete(transaction, &());
    }
    transaction.remove_inode(id)?;
    // The orphan's row goes last, as it says which snapshots have the inode, and so which versions are saved.
    schema::orphans().delete(transaction, &id.0);
    Ok(true)
}
