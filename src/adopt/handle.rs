//! Open files, and the only ways from a directory to what is in it.
//!
//! Root runs this over trees that other users can change. So no path leads through a symlink or onto another
//! mount, and every change to a file goes through its descriptor.

use std::ffi::{OsStr, OsString};
use std::fs::{File, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, CWD, FileType, Mode, OFlags, RenameFlags, ResolveFlags};
use rustix::io::Errno;
use twox_hash::XxHash3_64;

/// Starts each name that is made in the pool for a moment.
pub const TEMPORARY_PREFIX: &str = ".ecfs-adopt-";

/// A file's device and inode numbers.
pub type Identity = (u64, u64);

pub fn identity(found: &Metadata) -> Identity {
    (found.dev(), found.ino())
}

pub fn kind_of(found: &Metadata) -> FileType {
    FileType::from_raw_mode(found.mode())
}

/// A descriptor for a file of any kind. One from `open` is `O_PATH`: it reads nothing and follows no symlink.
pub struct Handle(pub File);

/// A name in an open directory.
pub struct Entry<'a> {
    directory: Handle,
    name: &'a OsStr,
}

pub struct Listed {
    pub inode: u64,
    pub name: OsString,
    /// `Unknown` on a filesystem whose directories do not record it.
    pub kind: FileType,
}

impl Handle {
    /// A directory that the user has named. Only here are symlinks followed.
    pub fn top(path: &Path) -> io::Result<Self> {
        Ok(Self(fs::open(path, OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?.into()))
    }

    /// Fails with EXDEV at a mount point. The empty path is this directory.
    pub fn open(&self, path: &Path) -> io::Result<Self> {
        let path = if path.as_os_str().is_empty() { Path::new(".") } else { path };
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let resolve = ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
        Ok(Self(fs::openat2(&self.0, path, flags, Mode::empty(), resolve)?.into()))
    }

    /// `None` if nothing has that path.
    pub fn find(&self, path: &Path) -> io::Result<Option<(Self, Metadata)>> {
        match self.open(path) {
            Ok(handle) => handle.0.metadata().map(|found| Some((handle, found))),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub fn leads_to(&self, path: &Path, file: Identity) -> bool {
        matches!(self.find(path), Ok(Some((_, found))) if identity(&found) == file)
    }

    pub fn entry<'a>(&self, path: &'a Path) -> io::Result<Entry<'a>> {
        let (parent, name) = path.parent().zip(path.file_name()).ok_or(Errno::INVAL)?;
        Ok(Entry { directory: self.open(parent)?, name })
    }

    /// A path to this very file, even if it is a symlink or has no name, for calls that take no `O_PATH` descriptor.
    pub fn path(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.0.as_raw_fd()).into()
    }

    /// Opens a regular file or a directory for reading. Where it may, it leaves the access time alone.
    pub fn reopen(&self, flags: OFlags) -> io::Result<Self> {
        let open =
            |more| fs::open(self.path(), flags | more | OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty());
        let opened = match open(OFlags::NOATIME) {
            Err(Errno::PERM) => open(OFlags::empty()),
            opened => opened,
        };
        Ok(Self(opened?.into()))
    }

    pub fn list(&self) -> io::Result<Vec<Listed>> {
        let mut listed = Vec::new();
        for entry in fs::Dir::new(self.reopen(OFlags::DIRECTORY)?.0)? {
            let entry = entry?;
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            if name != "." && name != ".." {
                listed.push(Listed { inode: entry.ino(), name: name.into(), kind: entry.file_type() });
            }
        }
        Ok(listed)
    }

    pub fn symlink_target(&self) -> io::Result<OsString> {
        Ok(OsString::from_vec(fs::readlinkat(&self.0, "", Vec::new())?.into_bytes()))
    }

    /// A new file in this directory that has no name, and so is freed if this process dies.
    pub fn make_unnamed(&self, flags: OFlags) -> io::Result<Self> {
        let flags = flags | OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        Ok(Self(fs::openat(&self.0, ".", flags, Mode::RUSR | Mode::WUSR)?.into()))
    }

    /// The bytes that `df` shows as available.
    pub fn free_bytes(&self) -> io::Result<u64> {
        let space = fs::fstatvfs(&self.0)?;
        Ok(space.f_bavail.saturating_mul(space.f_frsize))
    }
}

impl Entry<'_> {
    pub fn make_unnamed(&self, flags: OFlags) -> io::Result<Handle> {
        self.directory.make_unnamed(flags)
    }

    /// Fails if the name is taken.
    pub fn link(&self, file: &Handle) -> io::Result<()> {
        Ok(fs::linkat(CWD, file.path(), &self.directory.0, self.name, AtFlags::SYMLINK_FOLLOW)?)
    }

    /// Removes the name if it leads to `file`, and returns whether it did.
    pub fn remove(&self, file: Identity) -> io::Result<bool> {
        let found = self.directory.find(self.name.as_ref())?;
        let Some((_, found)) = found.filter(|(_, found)| identity(found) == file) else { return Ok(false) };
        let flags = if found.is_dir() { AtFlags::REMOVEDIR } else { AtFlags::empty() };
        fs::unlinkat(&self.directory.0, self.name, flags)?;
        Ok(true)
    }

    /// Makes an empty directory, a symlink or a special file like `original`. It has a temporary name until
    /// `prepare` is done with it, so a kill leaves nothing half made under its own. Fails if its own name is
    /// taken.
    pub fn make_like<E>(
        &self,
        original: &Handle,
        prepare: impl FnOnce(&Handle) -> Result<(), E>,
        failed: impl Fn(io::Error) -> E,
    ) -> Result<Handle, E> {
        // The name is the same in each run, so that the next one clears what a kill has left.
        let name = format!("{TEMPORARY_PREFIX}{:016x}", XxHash3_64::oneshot(self.name.as_bytes()));
        let made = self.make_temporary(name.as_ref(), original).map_err(&failed)?;
        let directory = &self.directory.0;
        let rename = || fs::renameat_with(directory, &name, directory, self.name, RenameFlags::NOREPLACE);
        let placed = prepare(&made).and_then(|()| rename().map_err(|errno| failed(errno.into())));
        if placed.is_err() {
            // The first failure is the one to report.
            let _ = self.clear_temporary(name.as_ref());
        }
        placed.map(|()| made)
    }

    fn make_temporary(&self, name: &Path, original: &Handle) -> io::Result<Handle> {
        let (directory, model) = (&self.directory.0, original.0.metadata()?);
        self.clear_temporary(name)?;
        match kind_of(&model) {
            FileType::Directory => fs::mkdirat(directory, name, Mode::RWXU)?,
            FileType::Symlink => fs::symlinkat(original.symlink_target()?, directory, name)?,
            kind => fs::mknodat(directory, name, kind, Mode::empty(), model.rdev())?,
        }
        let (made, found) = self.directory.find(name)?.ok_or(Errno::NOENT)?;
        // The directory's owner may have put something else there, to have it given away.
        let is_new = if found.is_dir() { made.list()?.is_empty() } else { found.nlink() == 1 };
        let is_ours =
            kind_of(&found) == kind_of(&model) && found.uid() == rustix::process::geteuid().as_raw();
        if is_new && is_ours { Ok(made) } else { Err(Errno::EXIST.into()) }
    }

    /// Removes nothing that holds data: neither a regular file nor a directory with entries.
    fn clear_temporary(&self, name: &Path) -> io::Result<()> {
        let flags = match self.directory.find(name)? {
            Some((_, found)) if found.is_dir() => AtFlags::REMOVEDIR,
            Some((_, found)) if !found.is_file() => AtFlags::empty(),
            _ => return Ok(()),
        };
        Ok(fs::unlinkat(&self.directory.0, name, flags)?)
    }
}
