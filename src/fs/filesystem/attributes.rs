//! Operations on an inode's mode, owner, times, size, flags and extended attributes.

use std::time::{Duration, SystemTime};

use twox_hash::XxHash3_64;

use super::Filesystem;
use crate::clock::Timestamp;
use crate::fs::FsError;
use crate::fs::data::Need;
use crate::fs::namespace::{
    Flags, Inode, InodeId, Kind, SET_GROUP_ID, Transaction, XattrMode, acl, extents, schema, snapshot, xattr,
};

/// The kernel's own filesystems tell times no finer than this.
const TICK: Duration = Duration::from_millis(4);
/// With `relatime`, an access time is brought up to date once it is this old.
const MAX_ACCESS_TIME_AGE: Duration = Duration::from_secs(24 * 3600);

/// When a read changes the access time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AccessTimes {
    Never,
    /// Only if the access time is a day old, or no later than the last change.
    Relative,
    Always,
}

/// Which set-ID bits a change takes from anything but a directory.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum SetIdLoss {
    #[default]
    None,
    /// Set-user-ID, and set-group-ID if the group may execute the file.
    Privileges,
    Both,
}

#[derive(Default, PartialEq)]
pub struct AttributeChanges {
    pub permissions: Option<u16>,
    pub user: Option<u32>,
    pub group: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Timestamp>,
    pub modified: Option<Timestamp>,
    /// Both times become the present, as with `touch`.
    pub is_touch: bool,
    pub set_id_loss: SetIdLoss,
}

impl AttributeChanges {
    /// An append-only file allows what comes with an append: new times, and the loss of set-ID bits.
    fn check_allowed(&self, flags: Flags) -> Result<(), FsError> {
        let sets_times = !self.is_touch && self.accessed.or(self.modified).is_some();
        let sets_more =
            self.permissions.is_some() || self.user.or(self.group).is_some() || self.size.is_some();
        if sets_times || sets_more { flags.check_change() } else { flags.check_addition() }
    }
}

impl Filesystem {
    pub fn inode(&self, id: InodeId) -> Result<Inode, FsError> {
        // The pending writes are read before the row, so that what is published in between is not missed.
        let unpublished = self.write_path.unpublished(id);
        let inode = self.namespace.inode(id)?;
        Ok(unpublished.into_iter().fold(inode, |inode, writes| writes.shown_in(inode)))
    }

    /// Like `inode`, for an open file. It may be a moment out of date, and lacks the unpublished writes.
    pub fn open_inode(&self, id: InodeId) -> Result<Inode, FsError> {
        self.namespace.open_inode(id)
    }

    /// Whether a read now would change the access time.
    pub fn is_access_due(&self, id: InodeId, inode: &Inode, rule: AccessTimes) -> bool {
        let age = SystemTime::from(self.now()).duration_since(inode.accessed.into());
        let is_due = match rule {
            AccessTimes::Never => false,
            AccessTimes::Relative => {
                inode.accessed <= inode.modified.max(inode.changed)
                    || age.is_ok_and(|age| age >= MAX_ACCESS_TIME_AGE)
            }
            AccessTimes::Always => true,
        };
        is_due && !id.is_read_only() && !inode.flags.has(Flags::NO_ACCESS_TIME) && self.is_writable()
    }

    /// Updates the access time. A read must not fail or wait for room, so this is skipped unless the pool admits a change at once.
    pub fn note_access(&self, id: InodeId, rule: AccessTimes) {
        let Ok(inode) = self.inode(id) else { return };
        let is_fresh =
            SystemTime::from(self.now()).duration_since(inode.accessed.into()).is_ok_and(|age| age < TICK);
        if self.is_access_due(id, &inode, rule) && !is_fresh && self.admission.admits_at_once() {
            let _ = self.namespace.change(|transaction| {
                Inode { accessed: self.now(), ..Inode::load(transaction, id)? }.save(transaction, id);
                Ok(())
            });
        }
    }

    /// Whether the caller may set these flags is for the kernel to check.
    pub fn set_flags(&self, id: InodeId, flags: Flags) -> Result<(), FsError> {
        // Lifting a protection may be the only way to delete something on a full pool.
        let lifts = !flags.protects() && self.inode(id)?.flags.protects();
        self.admission
            .admit(id, if lifts { self.gate.need_to_delete(|_| Ok(id))? } else { Need::NoSpace })?;
        let set = |transaction: &mut Transaction, inode: &mut Inode| {
            if flags != inode.flags && flags.has(Flags::IMMUTABLE) {
                inode.flags.check_addition()?;
            }
            if flags != inode.flags && !transaction.has_volumes()? {
                return Err(FsError::Unsupported);
            }
            inode.flags = flags;
            Ok(())
        };
        self.change_inode(id, set).map(drop)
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
        let frees =
            |size| self.inode(id).map(|inode| size < inode.size || size == inode.size && inode.reserved > 0);
        let shrinks = changes.size.map_or(Ok(false), frees)?;
        self.admission
            .admit(id, if shrinks { self.gate.need_to_delete(|_| Ok(id))? } else { Need::NoSpace })?;
        if let Some(inode) = self.unchanged_by(id, changes)? {
            return Ok(inode);
        }
        let inode = self.change_inode(id, |transaction, inode| {
            changes.check_allowed(inode.flags)?;
            if let Some(size) = changes.size {
                match inode.kind {
                    Kind::File => extents::truncate(transaction, id, inode, size)?,
                    Kind::Directory => return Err(FsError::IsDirectory),
                    _ => return Err(FsError::Invalid),
                }
                inode.modified = inode.changed;
            }
            if changes.set_id_loss != SetIdLoss::None && !inode.is_directory() {
                inode.drop_privileges();
                if changes.set_id_loss == SetIdLoss::Both {
                    inode.permissions &= !SET_GROUP_ID;
                }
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
            is_in_same_tick
                && !inode.flags.protects()
                && changes.permissions.map(|mode| mode & 0o7777) == Some(inode.permissions)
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
            inode.flags.check_change()?;
            xattr::set(transaction, (id, inode), (name, value), mode, &is_member)
        })
        .map(drop)
    }

    pub fn remove_xattr(&self, id: InodeId, name: &[u8]) -> Result<(), FsError> {
        xattr::check_name(name)?;
        self.admission.admit(id, self.gate.need_to_delete(|_| Ok(id))?)?;
        self.change_inode(id, |transaction, inode| {
            // The kernel takes a file's capabilities away before each write, an append too.
            if name == xattr::CAPABILITIES {
                inode.flags.check_addition()?
            } else {
                inode.flags.check_change()?
            }
            xattr::remove(transaction, id, inode, name)
        })
        .map(drop)
    }
}
