//! Writes exported items into a directory.
//!
//! It replaces nothing. A file has `.partial` added to its name until it has been copied whole.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::fs::{DirBuilder, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Component, Path, PathBuf};

use rustix::fs::{AtFlags, CWD, FileType, Mode, RenameFlags, Timespec, Timestamps, XattrFlags};
use rustix::io::Errno;
use serde_bytes::ByteBuf;

use super::status::{LostFile, readable};
use super::{Item, Losses};
use crate::clock::Timestamp;
use crate::config::ConfigError;
use crate::fs::{Inode, Kind};

/// Leaves room for `.partial` and a number.
const MAX_PARTIAL_STEM_BYTES: usize = 230;

pub struct Extractor {
    destination: PathBuf,
    /// The file that data goes to.
    current: Option<Unfinished>,
    /// Nothing at or below these paths is written, as they could not be made.
    skipped: HashSet<PathBuf>,
    /// Directories that were there before, whose attributes are not ours to change.
    found_directories: HashSet<PathBuf>,
    /// Extracted files that have more hard links to come. Nothing else is ours to link to.
    linkable: HashSet<PathBuf>,
    /// Hard-linked files that were salvaged in part: where each is, and its position in `losses`.
    partly_linkable: HashMap<PathBuf, (PathBuf, usize)>,
    /// The files that were salvaged in part. They are not among the failures.
    pub losses: Losses,
    pub files: u64,
    pub failures: u64,
}

struct Unfinished {
    file: File,
    path: PathBuf,
    partial_path: PathBuf,
    is_damaged: bool,
    /// The file's position in the list of losses.
    listed_at: Option<usize>,
}

/// Calls `make` with `path` plus `.partial`, numbered if that name is taken. Also returns the name used.
fn make_partial<T>(path: &Path, make: impl Fn(&Path) -> io::Result<T>) -> io::Result<(T, PathBuf)> {
    check_absent(path)?;
    let name = path.file_name().unwrap_or_default().as_bytes();
    let stem = &name[..name.len().min(MAX_PARTIAL_STEM_BYTES)];
    let (mut suffix, mut attempts) = (".partial".to_string(), 1_u64);
    loop {
        let partial_path = path.with_file_name(OsStr::from_bytes(&[stem, suffix.as_bytes()].concat()));
        match make(&partial_path) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => attempts += 1,
            made => return Ok((made?, partial_path)),
        }
        suffix = format!(".{attempts}.partial");
    }
}

impl Unfinished {
    fn create(path: &Path) -> io::Result<Self> {
        let (file, partial_path) =
            make_partial(path, |path| File::options().write(true).create_new(true).mode(0o600).open(path))?;
        Ok(Self { file, path: path.into(), partial_path, is_damaged: false, listed_at: None })
    }

    fn finish(self) -> io::Result<()> {
        match rustix::fs::renameat_with(CWD, &self.partial_path, CWD, &self.path, RenameFlags::NOREPLACE) {
            // Some filesystems, such as NFS, do not have `RENAME_NOREPLACE`.
            Err(Errno::INVAL) => {
                check_absent(&self.path).and_then(|()| std::fs::rename(&self.partial_path, &self.path))
            }
            renamed => Ok(renamed?),
        }
    }
}

fn check_absent(path: &Path) -> io::Result<()> {
    if path.symlink_metadata().is_ok() { Err(Errno::EXIST.into()) } else { Ok(()) }
}

impl Extractor {
    pub fn new(destination: &Path) -> Self {
        let destination = destination.into();
        Self {
            destination,
            current: None,
            skipped: HashSet::new(),
            found_directories: HashSet::new(),
            partly_linkable: HashMap::new(),
            losses: Losses::default(),
            linkable: HashSet::new(),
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
                    this.begin(path, &inode, &target).inspect_err(|_| _ = this.skipped.insert(path.into()))
                })
            }
            Item::Data { offset, bytes } => self.write(offset, &bytes),
            Item::End { path, inode, xattrs } => self.at(&path, |this, path| this.end(path, &inode, &xattrs)),
            Item::HardLink { path, existing } => self
                .within(&existing)
                .and_then(|existing| self.at(&path, |this, path| this.link(&existing, path))),
            Item::Lost { path, ranges } => {
                if let Some(current) = &mut self.current {
                    (current.is_damaged, current.listed_at) = (true, Some(self.losses.0.len()));
                }
                self.list_loss(
                    path.as_ref(),
                    ranges.into_iter().map(|range| [range.start, range.end]).collect(),
                );
                Ok(())
            }
            Item::Failure { path, problem } => {
                self.current.iter_mut().for_each(|current| current.is_damaged = true);
                Err(ConfigError::io("read", path)(io::Error::other(problem)))
            }
        };
        if let Err(error) = outcome {
            log::error!("{error}");
            self.failures += 1;
        }
    }

    /// Makes what was written durable.
    pub fn finish(&mut self) -> Result<(), ConfigError> {
        self.current = None;
        let synced = File::open(&self.destination).and_then(|top| Ok(rustix::fs::syncfs(top)?));
        synced.map_err(ConfigError::io("sync", &self.destination))
    }

    /// Adds a file's lost ranges to `losses`. `path` is from the pool's root.
    fn list_loss(&mut self, path: &Path, ranges: Vec<[u64; 2]>) {
        self.losses.0.push(LostFile { path: format!("/{}", readable(path.as_os_str().as_bytes())), ranges });
    }

    fn within(&self, path: &OsString) -> Result<PathBuf, ConfigError> {
        if !Path::new(path).components().all(|part| matches!(part, Component::Normal(_))) {
            return Err(ConfigError::io("extract", path)(io::ErrorKind::InvalidFilename));
        }
        Ok(self.destination.join(path))
    }

    fn at(
        &mut self,
        path: &OsString,
        act: impl FnOnce(&mut Self, &Path) -> io::Result<()>,
    ) -> Result<(), ConfigError> {
        let path = self.within(path)?;
        if !self.skipped.is_empty() && path.ancestors().any(|above| self.skipped.contains(above)) {
            return Ok(());
        }
        act(self, &path).map_err(ConfigError::io("write", &path))
    }

    fn begin(&mut self, path: &Path, inode: &Inode, target: &[u8]) -> io::Result<()> {
        if let Some(parent) = path.parent() {
            std::fs::create_dir_all(parent)?;
        }
        let special =
            |kind| Ok(rustix::fs::mknodat(CWD, path, kind, Mode::RUSR, inode.device_number.into())?);
        match inode.kind {
            Kind::Directory if path.symlink_metadata().is_ok_and(|found| found.is_dir()) => {
                self.found_directories.insert(path.into());
                Ok(())
            }
            Kind::Directory => DirBuilder::new().mode(0o700).create(path),
            Kind::File => self.current.insert(Unfinished::create(path)?).file.set_len(inode.size),
            Kind::Symlink => std::os::unix::fs::symlink(OsStr::from_bytes(target), path),
            Kind::Fifo => special(FileType::Fifo),
            Kind::Socket => special(FileType::Socket),
            Kind::CharacterDevice => special(FileType::CharacterDevice),
            Kind::BlockDevice => special(FileType::BlockDevice),
        }
    }

    fn link(&mut self, existing: &Path, path: &Path) -> io::Result<()> {
        if let Some((partial_path, position)) = self.partly_linkable.get(existing).cloned() {
            let ranges = self.losses.0[position].ranges.clone();
            self.list_loss(path.strip_prefix(&self.destination).unwrap_or(path), ranges);
            path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
            return make_partial(path, |name| std::fs::hard_link(&partial_path, name)).map(drop);
        }
        if !self.linkable.contains(existing) {
            return Err(io::Error::other(format!(
                "it is another name of {existing:?}, which was not extracted"
            )));
        }
        path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
        std::fs::hard_link(existing, path)
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), ConfigError> {
        let Some(current) = &self.current else { return Ok(()) };
        let written =
            current.file.write_all_at(bytes, offset).map_err(ConfigError::io("write", &current.path));
        written.inspect_err(|_| self.skipped.extend(self.current.take().map(|current| current.path)))
    }

    fn end(&mut self, path: &Path, inode: &Inode, xattrs: &[(ByteBuf, ByteBuf)]) -> io::Result<()> {
        if let Some(current) = self.current.take().filter(|current| current.path == path) {
            if let Some(position) = current.listed_at.filter(|_| inode.links > 1) {
                self.partly_linkable.insert(path.into(), (current.partial_path.clone(), position));
            }
            if current.is_damaged {
                return Ok(());
            }
            current.finish()?;
        }
        if self.found_directories.remove(path) {
            return Ok(());
        }
        self.files += u64::from(!inode.is_directory());
        if inode.links > 1 && !inode.is_directory() {
            self.linkable.insert(path.into());
        }
        // As with cp, only root can give files away, and a copy that is not given away loses set-ID.
        let is_owned =
            std::os::unix::fs::lchown(path, Some(inode.owner.user), Some(inode.owner.group)).is_ok();
        // An ACL comes last, as it may take away the right to set the other xattrs.
        let (acls, others): (Vec<_>, Vec<_>) =
            xattrs.iter().partition(|(name, _)| name.starts_with(b"system."));
        for (name, value) in others.into_iter().chain(acls) {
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
