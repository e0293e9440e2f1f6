//! Operations on names: looking up, listing, making, linking, removing and renaming.

use super::Filesystem;
use crate::fs::FsError;
use crate::fs::data::Need;
use crate::fs::namespace::create::create;
use crate::fs::namespace::directory::{Directory, entries_of, find};
use crate::fs::namespace::remove::remove;
use crate::fs::namespace::rename::{Name, rename};
use crate::fs::namespace::{
    DirectoryEntry, Inode, InodeId, Kind, NewInode, RenameMode, names, schema, volume,
};
use crate::meta::Freshness;

impl Filesystem {
    /// Finds a name in a directory. `.` and `..` work too, which NFS file handles need.
    pub fn lookup(&self, directory: InodeId, name: &[u8]) -> Result<(InodeId, Inode), FsError> {
        let may_be_written = self.write_path.has_unpublished();
        let (id, inode) = self
            .namespace
            .view_as(Freshness::AsUsersSee, |view| self.namespace.shown().lookup(view, directory, name))?;
        Ok((id, if may_be_written && inode.kind == Kind::File { self.inode(id)? } else { inode }))
    }

    /// Up to `limit` entries with positions above `after`. Positions start at 1.
    pub fn list(&self, directory: InodeId, after: u64, limit: usize) -> Result<Vec<DirectoryEntry>, FsError> {
        self.namespace.list(directory, after, limit)
    }

    /// Up to `limit` entries with positions below `before`, the highest first.
    pub fn list_newest_first(
        &self,
        directory: InodeId,
        before: u64,
        limit: usize,
    ) -> Result<Vec<DirectoryEntry>, FsError> {
        if directory.is_by_time() {
            let all = self.namespace.list(directory, 0, usize::MAX)?.into_iter().rev();
            return Ok(all.filter(|entry| entry.position < before).take(limit).collect());
        }
        let rows = self
            .namespace
            .view_of(directory, |view, id| schema::listing(id).page_down(view, &before, limit))?;
        Ok(entries_of(directory, rows))
    }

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
        self.admission.admit(parent, Need::Space(new.target.len()))?;
        let _no_release = self.coherence.delay_releases();
        let (id, inode) = self.namespace.change(|transaction| {
            transaction.enforce_quotas();
            create(transaction, parent, name, new, self.namespace.now())
        })?;
        if name.is_none() {
            self.holds.note_temporary(id);
        }
        if new.is_opened {
            self.coherence.note_opened(id);
        }
        Ok((id, inode))
    }

    pub fn link(&self, id: InodeId, parent: InodeId, name: &[u8]) -> Result<Inode, FsError> {
        self.admission.admit(parent, Need::Space(0))?;
        if id.is_read_only() {
            return Err(FsError::Apart);
        }
        self.write_path.publish(Some(id))?;
        let inode = self.namespace.change(|transaction| {
            let (now, mut inode) = (self.namespace.now(), Inode::load(transaction, id)?);
            if inode.is_directory() {
                return Err(FsError::NotPermitted);
            }
            inode.flags.check_change()?;
            let directory = Directory::load(transaction, parent)?;
            if transaction.has_volumes()? {
                volume::check_link(transaction, &inode, &directory.inode)?;
            }
            if inode.links == 0 {
                self.coherence.relink_orphan(transaction, id)?;
                schema::orphans().delete(transaction, &id.0);
            }
            inode.links = inode.links.checked_add(1).ok_or(FsError::TooManyLinks)?;
            inode.changed = now;
            let place = directory.add(transaction, name, (id, inode.kind), now)?;
            names::add(transaction, id, &mut inode, place)?;
            inode.save(transaction, id);
            Ok(inode)
        })?;
        self.holds.forget_orphan(id);
        Ok(inode)
    }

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
            self.gate.need_to_delete(|view| Ok(find(view, parent, name)?.ok_or(FsError::NotFound)?.inode))?;
        self.admission.admit(parent, need)?;
        let _no_release = self.coherence.delay_releases();
        let orphan = self.namespace.change(|transaction| {
            let directory = Directory::load(transaction, parent)?;
            remove(transaction, directory, name, expects_directory, self.namespace.now())
        })?;
        orphan.inspect(|id| self.holds.note_orphan(*id));
        Ok(())
    }

    pub fn rename(&self, from: Name, to: Name, mode: RenameMode) -> Result<(), FsError> {
        let makes_inode = matches!(mode, RenameMode::Move { whiteout: Some(_), .. });
        if from.0.is_read_only() {
            // EXDEV makes mv copy, and then say that it cannot remove the source.
            return Err(if to.0.is_read_only() { FsError::InSnapshot } else { FsError::Apart });
        }
        self.admission.admit(to.0, if makes_inode { Need::Space(0) } else { Need::NoSpace })?;
        // The source is published first, so that after a crash a replaced file is old or new, and never empty.
        if self.write_path.has_unpublished()
            && let Some(entry) =
                self.namespace.view_as(Freshness::AsUsersSee, |view| find(view, from.0, from.1))?
        {
            self.write_path.publish(Some(entry.inode))?;
        }
        let _no_release = self.coherence.delay_releases();
        let orphan =
            self.namespace.change(|transaction| rename(transaction, from, to, mode, self.namespace.now()))?;
        orphan.inspect(|id| self.holds.note_orphan(*id));
        Ok(())
    }
}
