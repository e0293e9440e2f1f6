//! Directory entries: finding, listing, adding and removing them.
//!
//! An entry is two rows, one by name and one by position. Positions only grow, so a listing that
//! is resumed neither skips nor repeats a name that stayed.

use super::schema::{self, Entry, Listed};
use super::{Inode, InodeId, Kind, Transaction, snapshot, volume};
use crate::clock::Timestamp;
use crate::fs::FsError;
use crate::meta::View;

pub const MAX_NAME_BYTES: usize = 255;

#[derive(serde::Serialize, serde::Deserialize)]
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
    keeps_mtime: bool,
}

/// Where a name is listed.
#[derive(Clone, Copy, PartialEq)]
pub struct Place {
    pub directory: InodeId,
    pub position: u64,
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
    if name == snapshot::DIRECTORY_NAME && volume::is_top(view, directory)? {
        return Err(FsError::InSnapshot);
    }
    schema::entries(directory).get(view, name)
}

impl Directory {
    pub fn load(view: &dyn View, id: InodeId) -> Result<Self, FsError> {
        match Inode::load(view, id)? {
            inode if !inode.is_directory() => Err(FsError::NotDirectory),
            inode if inode.links == 0 => Err(FsError::NotFound),
            inode => Ok(Self { id, inode, keeps_mtime: false }),
        }
    }

    /// Has changes of names leave the mtime alone, as rollbacks and receives set it themselves.
    pub fn keeping_mtime(self) -> Self {
        Self { keeps_mtime: true, ..self }
    }

    /// Changes one name, and saves the directory. `None` removes the name.
    pub fn set_entry(
        mut self,
        transaction: &mut Transaction,
        name: &[u8],
        child: Option<(InodeId, Kind)>,
        now: Timestamp,
    ) -> Result<Place, FsError> {
        let (old, flags) = (find(transaction, self.id, name)?, transaction.heeded_flags(&self.inode));
        flags.check_addition()?;
        if let Some(old) = old {
            flags.check_change()?;
            let listed = schema::listing(self.id).get(transaction, &old.position)?;
            let was_directory = listed.is_some_and(|listed| listed.kind == Kind::Directory);
            self.inode.links = self.inode.links.saturating_sub(was_directory.into());
            self.inode.size = self.inode.size.saturating_sub(1);
        }
        let position = match (child, old) {
            (Some(child), old) => self.insert(transaction, name, child, old.map(|old| old.position))?,
            (None, Some(old)) => {
                schema::entries(self.id).delete(transaction, name);
                schema::listing(self.id).delete(transaction, &old.position);
                old.position
            }
            (None, None) => return Err(FsError::NotFound),
        };
        Ok(self.save(transaction, position, now))
    }

    /// Adds a name that must not exist yet, and saves the directory.
    pub fn add(
        mut self,
        transaction: &mut Transaction,
        name: &[u8],
        child: (InodeId, Kind),
        now: Timestamp,
    ) -> Result<Place, FsError> {
        if find(transaction, self.id, name)?.is_some() {
            return Err(FsError::Exists);
        }
        transaction.heeded_flags(&self.inode).check_addition()?;
        let position = self.insert(transaction, name, child, None)?;
        Ok(self.save(transaction, position, now))
    }

    fn insert(
        &mut self,
        transaction: &mut Transaction,
        name: &[u8],
        (inode, kind): (InodeId, Kind),
        position: Option<u64>,
    ) -> Result<u64, FsError> {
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
        Ok(position)
    }

    fn save(mut self, transaction: &mut Transaction, position: u64, now: Timestamp) -> Place {
        self.inode.changed = now;
        if !self.keeps_mtime {
            self.inode.modified = now;
        }
        self.inode.save(transaction, self.id);
        Place { directory: self.id, position }
    }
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
