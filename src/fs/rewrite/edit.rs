//! Changes for a volume that is being rewritten. They leave each mtime as it is, and apply no default ACL.

use super::Fates;
use crate::clock::Timestamp;
use crate::fs::FsError;
use crate::fs::namespace::directory::{Directory, find};
use crate::fs::namespace::{Inode, InodeId, Transaction, names, remove, schema};

/// The attributes of an inode that has no name, no data and no xattrs yet, and is otherwise `like` another.
pub fn blank(like: &Inode, directory: &Inode) -> Inode {
    let links = if like.is_directory() { 2 } else { 0 };
    let empty = Inode::new(like.kind, like.permissions, like.owner, like.created);
    let Inode { accessed, modified, device_number, .. } = *like;
    Inode {
        links,
        accessed,
        modified,
        device_number,
        policy: directory.policy,
        volume: directory.volume,
        ..empty
    }
}

pub fn set_target(transaction: &mut Transaction, id: InodeId, inode: &mut Inode, target: &[u8]) {
    inode.size = target.len() as u64;
    schema::symlink_target(id).put(transaction, &(), &target.to_vec().into());
}

/// Gives an inode a name, and saves it. A directory must have none.
pub fn attach(
    transaction: &mut Transaction,
    (id, mut inode): (InodeId, Inode),
    directory: Directory,
    name: &[u8],
    now: Timestamp,
) -> Result<(), FsError> {
    let place = directory.keeping_mtime().add(transaction, name, (id, inode.kind), now)?;
    if !inode.is_directory() {
        inode.links = inode.links.checked_add(1).ok_or(FsError::TooManyLinks)?;
    }
    names::add(transaction, id, &mut inode, place)?;
    Inode { changed: now, ..inode }.save(transaction, id);
    Ok(())
}

/// Takes a name from an inode, which is no orphan even if that was its last. A directory keeps its entries.
pub fn detach(
    transaction: &mut Transaction,
    directory: Directory,
    name: &[u8],
    now: Timestamp,
) -> Result<(), FsError> {
    let id = find(transaction, directory.id, name)?.ok_or(FsError::NotFound)?.inode;
    let place = directory.keeping_mtime().set_entry(transaction, name, None, now)?;
    let mut inode = Inode::load(transaction, id)?;
    names::remove(transaction, id, &mut inode, place)?;
    match inode.is_directory() {
        true => inode.parent = InodeId(0),
        false => inode.links = inode.links.saturating_sub(1),
    }
    Inode { changed: now, ..inode }.save(transaction, id);
    Ok(())
}

/// Whether `detach` has taken an inode's last name.
pub fn is_detached(inode: &Inode) -> bool {
    if inode.is_directory() { inode.parent == InodeId(0) } else { inode.links == 0 }
}

/// Makes an orphan of an inode that no directory is to list, and that lists nothing itself.
pub fn orphan(
    transaction: &mut Transaction,
    id: InodeId,
    inode: Inode,
    fates: &mut Fates,
) -> Result<(), FsError> {
    if schema::orphans().get(transaction, &id.0)?.is_some() {
        return Ok(());
    }
    let further = schema::further_names(id);
    further.all(transaction)?.iter().for_each(|(place, ())| further.delete(transaction, place));
    let (size, parent) = if inode.is_directory() { (0, inode.parent) } else { (inode.size, InodeId(0)) };
    Inode { links: 0, size, parent, position: 0, ..inode }.save(transaction, id);
    fates.note_orphaned(id);
    remove::list_as_orphan(transaction, id)
}

/// Prepares to name an inode that has lost its last name. Returns its attributes, or `None` if it has been deleted.
pub fn revive(
    transaction: &mut Transaction,
    id: InodeId,
    fates: &mut Fates,
) -> Result<Option<Inode>, FsError> {
    let left = schema::inode(id).get(transaction, &())?;
    if left.is_none() {
        transaction.revive_inode()?;
    } else if schema::orphans().get(transaction, &id.0)?.is_some() {
        // The orphan's row goes first, as it would keep newer snapshots from getting versions.
        schema::orphans().delete(transaction, &id.0);
        let releases = schema::releases_of(id);
        releases.all(transaction)?.iter().for_each(|(epoch, ())| releases.delete(transaction, epoch));
    }
    fates.note_revived(id);
    Ok(left)
}
