//! A device that is a local directory.
//!
//! Every path is opened relative to a descriptor of the directory, so nothing is written to
//! whatever later appears at its location.
//!
//! Streams bypass the kernel's cache where the filesystem allows. That spares a copy,
//! and the mount's own pages are cached already.

use std::fs::File;
use std::io::ErrorKind;
use std::num::NonZeroU64;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{FileExt, MetadataExt};

use parking_lot::Mutex;
use rustix::buffer::spare_capacity;
use rustix::fs::{self, Advice, AtFlags, FlockOperation, Mode, OFlags};
use rustix::io::Errno;

use super::watch::Watch;
use super::{ALIGNMENT, Aligned, Connector, Device, DeviceError, DeviceFile, LABEL_PATHS, Space};

/// A write this large is part of a stream. Smaller ones are faster through the cache.
const STREAMED_BYTES: usize = 32 << 10;

/// Connects to local directories.
pub struct Directories;

pub(super) struct Directory {
    location: String,
    top: OwnedFd,
    volume_and_inode: (u64, u64),
    watch: Watch,
    /// Held open, which keeps its name in memory so that opening it again reads no disk.
    label: Mutex<Option<OwnedFd>>,
}

struct LocalFile {
    cached: File,
    /// The same file, opened with `O_DIRECT`.
    direct: Option<File>,
}

impl From<Errno> for DeviceError {
    fn from(errno: Errno) -> Self {
        std::io::Error::from(errno).into()
    }
}

impl Connector for Directories {
    fn connect(&self, location: &str) -> Result<Box<dyn Device>, DeviceError> {
        Directory::locked(location, FlockOperation::NonBlockingLockExclusive)
    }
}

pub fn space_of(directory: &impl AsFd) -> Result<Space, DeviceError> {
    let volume = fs::fstatvfs(directory)?;
    Ok(Space {
        total_bytes: volume.f_blocks.saturating_mul(volume.f_frsize),
        free_bytes: volume.f_bavail.saturating_mul(volume.f_frsize),
        free_files: (volume.f_files > 0).then_some(volume.f_favail),
        volume: fs::fstat(directory)?.st_dev,
    })
}

impl Directory {
    pub(super) fn locked(location: &str, lock: FlockOperation) -> Result<Box<dyn Device>, DeviceError> {
        let directory = Self::at(location)?;
        match fs::flock(&directory.top, lock) {
            Err(Errno::WOULDBLOCK) => Err(DeviceError::InUse),
            locked => Ok(locked.map(|()| Box::new(directory))?),
        }
    }

    /// Takes no lock.
    pub(super) fn at(location: &str) -> Result<Self, DeviceError> {
        let top = fs::open(location, OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        let found = fs::fstat(&top)?;
        Ok(Self {
            location: location.into(),
            watch: Watch::on_filesystem_of(&top),
            label: Mutex::default(),
            top,
            volume_and_inode: (found.st_dev, found.st_ino),
        })
    }

    fn open(&self, path: &str, flags: OFlags) -> Result<OwnedFd, DeviceError> {
        let path = if path.is_empty() { "." } else { path };
        Ok(fs::openat(&self.top, path, flags | OFlags::CLOEXEC | OFlags::NOFOLLOW, Mode::RUSR | Mode::WUSR)?)
    }
}

impl Device for Directory {
    fn create(&self, path: &str) -> Result<Box<dyn DeviceFile>, DeviceError> {
        let file = self.open(path, OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC)?;
        let direct = self.open(path, OFlags::WRONLY | OFlags::DIRECT).ok().map(File::from);
        Ok(Box::new(LocalFile { cached: file.into(), direct }))
    }

    fn read(&self, path: &str, position: u64, length: usize) -> Result<Vec<u8>, DeviceError> {
        let file = self.open(path, OFlags::RDONLY)?;
        let mut bytes = Vec::with_capacity(length);
        while bytes.len() < length {
            let next = position + bytes.len() as u64;
            match rustix::io::pread(&file, spare_capacity(&mut bytes), next) {
                Ok(0) => break,
                Ok(_) | Err(Errno::INTR) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        bytes.truncate(length);
        Ok(bytes)
    }

    fn read_uncached(
        &self,
        path: &str,
        position: u64,
        length: usize,
    ) -> Result<(Vec<u8>, usize), DeviceError> {
        let skipped = position as usize % ALIGNMENT;
        let read_directly = || {
            let file = self.open(path, OFlags::RDONLY | OFlags::DIRECT).ok()?;
            let mut bytes = Aligned::padded(&[], (skipped + length).next_multiple_of(ALIGNMENT));
            let read = rustix::io::pread(&file, &mut bytes[..], position - skipped as u64);
            bytes.truncate(skipped + length);
            match read {
                Ok(read) if read >= skipped + length => Some(Ok(bytes.into_parts())),
                // A disk takes seconds over each attempt at a bad sector.
                Err(errno @ (Errno::IO | Errno::NODATA | Errno::ILSEQ)) => Some(Err(errno.into())),
                _ => None,
            }
        };
        match read_directly() {
            Some(read) => read.map(|(bytes, start)| (bytes, start + skipped)),
            None => Ok((self.read(path, position, length)?, 0)),
        }
    }

    fn size(&self, path: &str) -> Result<u64, DeviceError> {
        Ok(fs::statat(&self.top, path, AtFlags::SYMLINK_NOFOLLOW)?.st_size as u64)
    }

    fn rename(&self, from: &str, to: &str) -> Result<(), DeviceError> {
        Ok(fs::renameat(&self.top, from, &self.top, to)?)
    }

    fn remove(&self, path: &str) -> Result<(), DeviceError> {
        Ok(fs::unlinkat(&self.top, path, AtFlags::empty())?)
    }

    fn make_directory(&self, path: &str) -> Result<(), DeviceError> {
        match fs::mkdirat(&self.top, path, Mode::RWXU) {
            Err(Errno::EXIST) => Ok(()),
            other => Ok(other?),
        }
    }

    fn remove_directory(&self, path: &str) -> Result<(), DeviceError> {
        Ok(fs::unlinkat(&self.top, path, AtFlags::REMOVEDIR)?)
    }

    fn sync_directory(&self, path: &str) -> Result<(), DeviceError> {
        Ok(fs::fsync(self.open(path, OFlags::RDONLY | OFlags::DIRECTORY)?)?)
    }

    fn list(&self, path: &str) -> Result<Vec<String>, DeviceError> {
        let (mut names, directory) = (Vec::new(), self.open(path, OFlags::RDONLY | OFlags::DIRECTORY)?);
        self.watch.add(&directory);
        for entry in fs::Dir::new(directory)? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            if name != "." && name != ".." {
                names.push(name);
            }
        }
        Ok(names)
    }

    fn changes(&self) -> Option<u64> {
        let changes = self.watch.changes()?;
        // A filesystem that has shut down for a dead disk raises no event, but it opens no file.
        let label = self.open(LABEL_PATHS[0], OFlags::RDONLY | OFlags::NONBLOCK).ok();
        let is_alive = label.is_some();
        *self.label.lock() = label;
        is_alive.then_some(changes)
    }

    fn space(&self) -> Result<Space, DeviceError> {
        space_of(&self.top)
    }

    fn check_location(&self) -> Result<(), DeviceError> {
        match fs::stat(&self.location) {
            Ok(found) if (found.st_dev, found.st_ino) == self.volume_and_inode => Ok(()),
            Ok(_) | Err(Errno::NOENT | Errno::NOTDIR) => Err(DeviceError::Gone),
            Err(errno) => Err(errno.into()),
        }
    }
}

impl DeviceFile for LocalFile {
    fn write(&self, position: u64, bytes: &[u8]) -> Result<(), DeviceError> {
        let is_aligned = (position as usize | bytes.len() | bytes.as_ptr().addr()).is_multiple_of(ALIGNMENT);
        match self
            .direct
            .as_ref()
            .filter(|_| is_aligned && bytes.len() >= STREAMED_BYTES)
            .map(|file| file.write_all_at(bytes, position))
        {
            // The filesystem wants another alignment.
            Some(Err(error)) if error.kind() == ErrorKind::InvalidInput => {}
            Some(written) => return Ok(written?),
            None => {}
        }
        self.cached.write_all_at(bytes, position)?;
        if bytes.len() >= STREAMED_BYTES {
            // Starts writeback. It is only advice, so a failure changes nothing.
            let _ =
                fs::fadvise(&self.cached, position, NonZeroU64::new(bytes.len() as u64), Advice::DontNeed);
        }
        Ok(())
    }

    fn sync(&self) -> Result<(), DeviceError> {
        self.cached.sync_data()?;
        // A file that was deleted under us syncs without complaint, and keeps nothing.
        if self.cached.metadata()?.nlink() == 0 { Err(DeviceError::Gone) } else { Ok(()) }
    }
}
