//! Directory entries: finding, listing, adding and removing them.
//!
//! An entry is two rows, one by name and one by position. Positions only grow, so a listing that
//! is resumed neither skips nor repeats a name that stayed.

use super::schema::{self, Entry, Listed};
use super::versions::seen_from;
use super::{Inode, InodeId, Kind, Transaction, snapshot};
use crate::clock::Timestamp;
use crate::fs::FsError;
use crate::meta::View;

pub const MAX_NAME_BYTES: usize = 255;

pub struct DirectoryEntry {
    pub position: u64,
    pub name: Vec<u8>,
    pub id: InodeId,
    pub kind: Kind,
}

/// A directory that has not been removed.
pub struct Directory {
    pub id: InodeId,
    pub inode: Inode,
}

pub fn check_name(name: &[u8]) -> Result<(), FsError> {
    if name.len() > MAX_NAME_BYTES {
        return Err(FsError::NameTooLong);
    }
    if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
        return Err(FsError::Invalid);
    }
    Ok(())
}

pub fn find(view: &dyn View, directory: InodeId, name: &[u8]) -> Result<Option<Entry>, FsError> {
    check_name(name)?;
    if directory == InodeId::ROOT && name == snapshot::DIRECTORY_NAME {
        return Err(FsError::InSnapshot);
    }
    schema::entries(directory).get(view, name)
}

impl Directory {
    pub fn load(view: &dyn View, id: InodeId) -> Result<Self, FsError> {
        match Inode::load(view, id)? {
            inode if !inode.is_directory() => Err(FsError::NotDirectory),
            inode if inode.links == 0 => Err(FsError::NotFound),
            inode => Ok(Self { id, inode }),
        }
    }

    /// Changes one name in a directory and saves it. `None` removes the name.
    pub fn set_entry(
        transaction: &mut Transaction,
        directory: InodeId,
        name: &[u8],
        child: Option<(InodeId, Kind)>,
        now: Timestamp,
    ) -> Result<(), FsError> {
        let mut directory = Self::load(transaction, directory)?;
        let old = find(transaction, directory.id, name)?;
        if let Some(old) = old {
            let listed = schema::listing(directory.id).get(transaction, &old.position)?;
            let was_directory = listed.is_some_and(|listed| listed.kind == Kind::Directory);
            directory.inode.links = directory.inode.links.saturating_sub(was_directory.into());
            directory.inode.size = directory.inode.size.saturating_sub(1);
        }
        match (child, old) {
            (Some(child), old) => directory.insert(transaction, name, child, old.map(|old| old.position))?,
            (None, Some(old)) => {
                schema::entries(directory.id).delete(transaction, name);
                schema::listing(directory.id).delete(transaction, &old.position);
            }
            (None, None) => return Err(FsError::NotFound),
        }
        directory.save(transaction, now);
        Ok(())
    }

    /// Adds a name that must not exist yet, and saves the directory.
    pub fn add(
        mut self,
        transaction: &mut Transaction,
        name: &[u8],
        child: (InodeId, Kind),
        now: Timestamp,
    ) -> Result<(), FsError> {
        if find(transaction, self.id, name)?.is_some() {
            return Err(FsError::Exists);
        }
        self.insert(transaction, name, child, None)?;
        self.save(transaction, now);
        Ok(())
    }

    fn insert(
        &mut self,
        transaction: &mut Transaction,
        name: &[u8],
        (inode, kind): (InodeId, Kind),
        position: Option<u64>,
    ) -> Result<(), FsError> {
        self.inode.links =
            self.inode.links.checked_add((kind == Kind::Directory).into()).ok_or(FsError::TooManyLinks)?;
        self.inode.size += 1;
        self.inode.last_position += u64::from(position.is_none());
        let position = position.unwrap_or(self.inode.last_position);
        schema::entries(self.id).put(transaction, name, &Entry { inode, position });
        schema::listing(self.id).put(
            transaction,
            &position,
            &Listed { name: name.to_vec().into(), inode, kind },
        );
        Ok(())
    }

    fn save(mut self, transaction: &mut Transaction, now: Timestamp) {
        self.inode.touch(now);
        self.inode.save(transaction, self.id);
    }
}

/// Finds a name in a directory. `.` and `..` work too, which NFS file handles need.
pub fn lookup(view: &dyn View, directory: InodeId, name: &[u8]) -> Result<(InodeId, Inode), FsError> {
    let id = seen_from(view, directory, |view, own_id| match name {
        b"." => Ok(directory),
        b".." => Directory::load(view, own_id)
            .and_then(|_| Inode::load_as(view, own_id, directory))
            .map(|inode| inode.parent),
        snapshot::DIRECTORY_NAME if own_id == InodeId::ROOT => {
            (directory == own_id).then_some(InodeId::SNAPSHOTS).ok_or(FsError::NotFound)
        }
        _ => Ok(find(view, own_id, name)?.ok_or(FsError::NotFound)?.inode.beside(directory)),
    })?;
    let inode = seen_from(view, id, |view, own_id| Inode::load_as(view, own_id, id))?;
    if inode.links == 0 { Err(FsError::Stale) } else { Ok((id, inode)) }
}

pub fn entries_of(directory: InodeId, rows: Vec<(u64, Listed)>) -> Vec<DirectoryEntry> {
    let entry = |(position, Listed { name, inode, kind })| DirectoryEntry {
        position,
        name: name.into_vec(),
        id: inode.beside(directory),
        kind,
    };
    rows.into_iter().map(entry).collect()
}
