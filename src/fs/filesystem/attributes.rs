//! Operations on an inode's mode, owner, times, size and extended attributes.

use std::time::{Duration, SystemTime};

use twox_hash::XxHash3_64;

use super::Filesystem;
use crate::clock::Timestamp;
use crate::fs::FsError;
use crate::fs::data::Need;
use crate::fs::namespace::{
    Inode, InodeId, Kind, Transaction, XattrMode, acl, extents, schema, snapshot, xattr,
};

/// The kernel's own filesystems tell times no finer than this.
const TICK: Duration = Duration::from_millis(4);

#[derive(Default, PartialEq)]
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
    pub fn inode(&self, id: InodeId) -> Result<Inode, FsError> {
        // The pending writes are read before the row, so that what is published in between is not missed.
        let unpublished = self.write_path.unpublished(id);
        let inode = self.namespace.inode(id)?;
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
            Some(_) => mix(0, self.snapshot_time(id)?),
        };
        Ok(mix(seed, inode.created) as u32)
    }

    /// When the snapshot that an inode is in was taken.
    pub fn snapshot_time(&self, id: InodeId) -> Result<Timestamp, FsError> {
        let (slot, _) = id.in_a_snapshot().ok_or(FsError::NoAttribute)?;
        Ok(self.namespace.view(|view| snapshot::in_slot(view, slot))?.ok_or(FsError::Stale)?.1.taken)
    }

    pub fn symlink_target(&self, id: InodeId) -> Result<Vec<u8>, FsError> {
        Ok(self
            .namespace
            .view_of(id, |view, id| schema::symlink_target(id).get(view, &()))?
            .ok_or(FsError::Invalid)?
            .into_vec())
    }

    pub fn set_attributes(&self, id: InodeId, changes: &AttributeChanges) -> Result<Inode, FsError> {
        let shrinks = changes.size.map_or(Ok(false), |size| self.inode(id).map(|inode| size < inode.size))?;
        self.admission
            .admit(id, if shrinks { self.gate.need_to_delete(|_| Ok(id))? } else { Need::NoSpace })?;
        if let Some(inode) = self.unchanged_by(id, changes)? {
            return Ok(inode);
        }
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
        // A failed trim is ignored: the size has changed already, and the next mount finishes the trimming.
        Ok(if inode.is_untrimmed { self.reclaimer.trim(id).unwrap_or(inode) } else { inode })
    }

    /// The inode, if `changes` only give it the mode that it has, within a tick of its last change. rsync does that to
    /// each file that it makes, and where each change is a commit of its own, that one is worth sparing.
    fn unchanged_by(&self, id: InodeId, changes: &AttributeChanges) -> Result<Option<Inode>, FsError> {
        let only_mode = AttributeChanges { permissions: changes.permissions, ..AttributeChanges::default() };
        if *changes != only_mode || !self.namespace.has_shard() || self.write_path.unpublished(id).is_some() {
            return Ok(None);
        }
        let (inode, now) = (self.namespace.inode(id)?, SystemTime::from(self.now()));
        let is_in_same_tick = now.duration_since(inode.changed.into()).is_ok_and(|age| age < TICK);
        Ok(Some(inode).filter(|inode| {
            is_in_same_tick && changes.permissions.map(|mode| mode & 0o7777) == Some(inode.permissions)
        }))
    }

    fn change_inode(
        &self,
        id: InodeId,
        mut edit: impl FnMut(&mut Transaction, &mut Inode) -> Result<(), FsError>,
    ) -> Result<Inode, FsError> {
        self.write_path.publish(Some(id))?;
        self.namespace.change_inode(id, |transaction, inode| {
            transaction.enforce_quotas();
            edit(transaction, inode)
        })
    }

    pub fn xattr(&self, id: InodeId, name: &[u8]) -> Result<Vec<u8>, FsError> {
        xattr::check_name(name)?;
        // New files get no SELinux label. Saying so spares `ls -l` a request for each file.
        let absent = if name == b"security.selinux" { FsError::Unsupported } else { FsError::NoAttribute };
        Ok(self
            .namespace
            .view_of(id, |view, id| schema::xattrs(id).get(view, name))?
            .ok_or(absent)?
            .into_vec())
    }

    pub fn xattr_names(&self, id: InodeId) -> Result<Vec<Vec<u8>>, FsError> {
        // The names are read in pages, since the values come along and may be large.
        let mut names: Vec<Vec<u8>> = Vec::new();
        loop {
            let first = names.last().map_or(Vec::new(), |last| [&last[..], &[0]].concat());
            let page = self.namespace.view_of(id, |view, id| schema::xattrs(id).page(view, &first, 64))?;
            let is_last = page.len() < 64;
            names.extend(page.into_iter().map(|(name, _)| name));
            if is_last {
                return Ok(names);
            }
        }
    }

    /// `is_member` says whether the caller is privileged or in a group: a new ACL from anyone else
    /// clears set-group-ID.
    pub fn set_xattr(
        &self,
        id: InodeId,
        name: &[u8],
        value: &[u8],
        mode: XattrMode,
        is_member: impl Fn(u32) -> bool,
    ) -> Result<(), FsError> {
        xattr::check_name(name)?;
        if value.len() > xattr::MAX_BYTES {
            return Err(FsError::AttributeTooLarge);
        }
        self.admission.admit(id, Need::Space(value.len()))?;
        self.change_inode(id, |transaction, inode| {
            xattr::set(transaction, (id, inode), (name, value), mode, &is_member)
        })
        .map(drop)
    }

    pub fn remove_xattr(&self, id: InodeId, name: &[u8]) -> Result<(), FsError> {
        xattr::check_name(name)?;
        self.admission.admit(id, self.gate.need_to_delete(|_| Ok(id))?)?;
        self.change_inode(id, |transaction, inode| xattr::remove(transaction, id, inode, name)).map(drop)
    }
}
