//! A file's owner, mode, times, xattrs and ACLs: reading them, and giving a copy exactly those.

use std::collections::BTreeMap;
use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;

use rustix::buffer::spare_capacity;
use rustix::fs::{self, AtFlags, CWD, FileType, Mode, Timespec, Timestamps, XattrFlags};
use rustix::io::Errno;

use super::error::Reason;
use super::handle::Handle;

/// On a directory of the pool that is being filled, the modification time that it is to have in the end.
pub const MARKER: &str = "user.ecfs.adopt";
const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
/// The kernel's limit for one value, and for the list of names.
const MAX_XATTR_BYTES: usize = 64 << 10;
/// Xattrs that tell one kind of filesystem how to store a file, and say nothing about the file.
const STORAGE_HINTS: [&[u8]; 2] = [b"btrfs.", b"bcachefs"];

pub struct Attributes {
    /// The permissions and the kind of file.
    mode: u32,
    owner: (u32, u32),
    accessed: Timespec,
    pub modified: Timespec,
    xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
}

pub fn modified(found: &Metadata) -> Timespec {
    Timespec { tv_sec: found.mtime(), tv_nsec: found.mtime_nsec() as _ }
}

fn xattrs_of(file: &Handle, found: &Metadata) -> io::Result<BTreeMap<Vec<u8>, Vec<u8>>> {
    let (path, mut names) = (file.path(), Vec::with_capacity(MAX_XATTR_BYTES));
    match fs::listxattr(&path, spare_capacity(&mut names)) {
        Ok(_) | Err(Errno::NOTSUP) => {}
        Err(errno) => return Err(errno.into()),
    }
    let is_kept = |name: &&[u8]| {
        let is_marker = found.is_dir() && *name == MARKER.as_bytes();
        !(name.is_empty() || is_marker || STORAGE_HINTS.iter().any(|hint| name.starts_with(hint)))
    };
    let read = |name: &[u8]| {
        let mut value = Vec::with_capacity(MAX_XATTR_BYTES);
        fs::getxattr(&path, name, spare_capacity(&mut value))?;
        value.shrink_to_fit();
        Ok((name.to_vec(), value))
    };
    names.split(|byte| *byte == 0).filter(is_kept).map(read).collect()
}

impl Attributes {
    pub fn of(file: &Handle) -> Result<Self, Reason> {
        let found = file.0.metadata().map_err(Reason::failed("read the attributes"))?;
        Ok(Self {
            mode: found.mode(),
            owner: (found.uid(), found.gid()),
            accessed: Timespec { tv_sec: found.atime(), tv_nsec: found.atime_nsec() as _ },
            modified: modified(&found),
            xattrs: xattrs_of(file, &found).map_err(Reason::failed("read the xattrs"))?,
        })
    }

    /// Call this after the last write, which would clear set-ID bits and capabilities.
    pub fn give_to(&self, copy: &Handle) -> Result<(), Reason> {
        let (path, before) = (copy.path(), Self::of(copy)?);
        // A change of owner clears set-ID bits and capabilities too, so it comes first.
        if before.owner != self.owner {
            std::os::unix::fs::chown(&path, Some(self.owner.0), Some(self.owner.1))
                .map_err(Reason::failed("keep its owner"))?;
        }
        // The copy may have inherited ACLs from its directory.
        for name in before.xattrs.keys().filter(|name| !self.xattrs.contains_key(*name)) {
            fs::removexattr(&path, &name[..]).map_err(Reason::failed("clear an inherited xattr"))?;
        }
        // In reverse order `user.` xattrs come before the ACL, which may take away the right to set them.
        for (name, value) in self.xattrs.iter().rev() {
            fs::setxattr(&path, &name[..], value, XattrFlags::empty())
                .map_err(Reason::failed("keep its xattrs"))?;
        }
        if FileType::from_raw_mode(self.mode) != FileType::Symlink {
            fs::chmod(&path, Mode::from_raw_mode(self.mode)).map_err(Reason::failed("keep its mode"))?;
        }
        let times = Timestamps { last_access: self.accessed, last_modification: self.modified };
        fs::utimensat(CWD, &path, &times, AtFlags::empty()).map_err(Reason::failed("keep its times"))?;
        // A call may succeed and do less than asked: chmod drops the set-group-ID bit for a foreign group.
        self.difference(&Self::of(copy)?).map_or(Ok(()), |what| Err(Reason::NotKept(what)))
    }

    /// The first thing that differs, other than the access time.
    pub fn difference(&self, other: &Self) -> Option<&'static str> {
        self.difference_but_for_times(other)
            .or((self.modified != other.modified).then_some("modification time"))
    }

    pub fn difference_but_for_times(&self, other: &Self) -> Option<&'static str> {
        // Not every filesystem gives all symlinks one mode.
        let are_symlinks =
            [self, other].iter().all(|one| FileType::from_raw_mode(one.mode) == FileType::Symlink);
        let differences = [
            (self.owner != other.owner, "owner or group"),
            (self.mode != other.mode && !are_symlinks, "mode"),
            (self.xattrs != other.xattrs, "xattrs or ACLs"),
        ];
        differences.into_iter().find_map(|(differs, what)| differs.then_some(what))
    }

    /// Whether this directory may keep out someone whom `other` lets in.
    pub fn guards_more_than(&self, other: &Self) -> bool {
        let acl = |one: &Self| one.xattrs.get(ACCESS_ACL).cloned();
        let is_open_to_all = self.mode & 0o111 == 0o111;
        let is_as_strict =
            self.owner == other.owner && acl(self) == acl(other) && other.mode & !self.mode & 0o077 == 0;
        !is_open_to_all && !is_as_strict
    }
}
