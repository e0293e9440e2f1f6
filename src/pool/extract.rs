//! Writes exported items into a directory.
//!
//! It replaces nothing. A file that could not be copied whole gets `.partial` added to its name.

use std::ffi::{OsStr, OsString};
use std::fs::{DirBuilder, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Component, Path, PathBuf};

use rustix::fs::{AtFlags, CWD, FileType, Mode, RenameFlags, Timespec, Timestamps, XattrFlags};
use serde_bytes::ByteBuf;

use super::{Item, PoolError};
use crate::clock::Timestamp;
use crate::fs::{Inode, Kind};

pub struct Extractor {
    destination: PathBuf,
    /// The file that data goes to.
    current: Option<Unfinished>,
    /// Nothing at or below this path is written, as it could not be made.
    skipped: Option<PathBuf>,
    /// Directories that were there before, whose attributes are not ours to change.
    found_directories: Vec<PathBuf>,
    pub files: u64,
    pub failures: u64,
}

/// Renamed when it is dropped, unless it is whole.
struct Unfinished {
    file: File,
    path: PathBuf,
    is_damaged: bool,
    is_whole: bool,
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        let mut partial = self.path.clone().into_os_string();
        partial.push(".partial");
        if !self.is_whole
            && rustix::fs::renameat_with(CWD, &self.path, CWD, &partial, RenameFlags::NOREPLACE).is_err()
        {
            // It must not pass for the real file.
            let _ = std::fs::remove_file(&self.path);
        }
    }
}

impl Extractor {
    pub fn new(destination: &Path) -> Self {
        let destination = destination.into();
        Self {
            destination,
            current: None,
            skipped: None,
            found_directories: Vec::new(),
            files: 0,
            failures: 0,
        }
    }

    /// Logs and counts a failure, and goes on with the next file.
    pub fn take(&mut self, item: Item) {
        let outcome = match item {
            Item::Begin { path, inode, target } => {
                self.current = None;
                self.at(&path, |this, path| {
                    this.begin(path, &inode, &target).inspect_err(|_| this.skipped = Some(path.into()))
                })
            }
            Item::Data { offset, bytes } => self.write(offset, &bytes),
            Item::End { path, inode, xattrs } => self.at(&path, |this, path| this.end(path, &inode, &xattrs)),
            Item::HardLink { path, existing } => self
                .within(&existing)
                .and_then(|existing| self.at(&path, |_, path| std::fs::hard_link(existing, path))),
            Item::Failure { path, problem } => {
                self.current.iter_mut().for_each(|current| current.is_damaged = true);
                Err(PoolError::io("read", path)(io::Error::other(problem)))
            }
        };
        if let Err(error) = outcome {
            log::error!("{error}");
            self.failures += 1;
        }
    }

    /// Makes what was written durable.
    pub fn finish(&mut self) -> Result<(), PoolError> {
        self.current = None;
        let synced = File::open(&self.destination).and_then(|top| Ok(rustix::fs::syncfs(top)?));
        synced.map_err(PoolError::io("sync", &self.destination))
    }

    fn within(&self, path: &OsString) -> Result<PathBuf, PoolError> {
        if !Path::new(path).components().all(|part| matches!(part, Component::Normal(_))) {
            return Err(PoolError::io("extract", path)(io::ErrorKind::InvalidFilename));
        }
        Ok(self.destination.join(path))
    }

    fn at(
        &mut self,
        path: &OsString,
        act: impl FnOnce(&mut Self, &Path) -> io::Result<()>,
    ) -> Result<(), PoolError> {
        let path = self.within(path)?;
        if self.skipped.as_ref().is_some_and(|skipped| path.starts_with(skipped)) {
            return Ok(());
        }
        act(self, &path).map_err(PoolError::io("write", &path))
    }

    fn begin(&mut self, path: &Path, inode: &Inode, target: &[u8]) -> io::Result<()> {
        if let Some(parent) = path.parent() {
            std::fs::create_dir_all(parent)?;
        }
        let special =
            |kind| Ok(rustix::fs::mknodat(CWD, path, kind, Mode::RUSR, inode.device_number.into())?);
        match inode.kind {
            Kind::Directory if path.symlink_metadata().is_ok_and(|found| found.is_dir()) => {
                self.found_directories.push(path.into());
                Ok(())
            }
            Kind::Directory => DirBuilder::new().mode(0o700).create(path),
            Kind::File => {
                let file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
                let unfinished = Unfinished { file, path: path.into(), is_damaged: false, is_whole: false };
                self.current.insert(unfinished).file.set_len(inode.size)
            }
            Kind::Symlink => std::os::unix::fs::symlink(OsStr::from_bytes(target), path),
            Kind::Fifo => special(FileType::Fifo),
            Kind::Socket => special(FileType::Socket),
            Kind::CharacterDevice => special(FileType::CharacterDevice),
            Kind::BlockDevice => special(FileType::BlockDevice),
        }
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), PoolError> {
        let Some(current) = &self.current else { return Ok(()) };
        let written = current.file.write_all_at(bytes, offset).map_err(PoolError::io("write", &current.path));
        written.inspect_err(|_| self.skipped = self.current.take().map(|current| current.path.clone()))
    }

    fn end(&mut self, path: &Path, inode: &Inode, xattrs: &[(ByteBuf, ByteBuf)]) -> io::Result<()> {
        if let Some(mut current) = self.current.take().filter(|current| current.path == path) {
            if current.is_damaged {
                return Ok(());
            }
            current.is_whole = true;
        }
        if self.found_directories.pop_if(|found| found == path).is_some() {
            return Ok(());
        }
        self.files += u64::from(!inode.is_directory());
        // As with cp, only root can give files away, and a copy that is not given away loses set-ID.
        let is_owned =
            std::os::unix::fs::lchown(path, Some(inode.owner.user), Some(inode.owner.group)).is_ok();
        for (name, value) in xattrs {
            if let Err(error) = rustix::fs::lsetxattr(path, &name[..], value, XattrFlags::empty()) {
                log::warn!("{path:?}: cannot set {:?}: {error}", OsStr::from_bytes(name));
            }
        }
        if inode.kind != Kind::Symlink {
            let permissions = inode.permissions & if is_owned { 0o7777 } else { 0o1777 };
            std::fs::set_permissions(path, PermissionsExt::from_mode(permissions.into()))?;
        }
        let time = |time: Timestamp| Timespec { tv_sec: time.seconds, tv_nsec: time.nanoseconds.into() };
        let times = Timestamps { last_access: time(inode.accessed), last_modification: time(inode.modified) };
        Ok(rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW)?)
    }
}
