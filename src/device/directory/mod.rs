//! A device that is a directory, on a local disk or a network filesystem.
//!
//! A directory that has been let go has nothing open, and opens its location anew for each read.
//!
//! Streams bypass the kernel's cache where the filesystem allows. That spares a copy,
//! and the mount's own pages are cached already.

mod lease;
mod lock;
mod owner;
mod tenure;
mod top;

use std::fs::File;
use std::io::ErrorKind;
use std::num::NonZeroU64;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock, OnceLock, Weak};

use rustix::buffer::spare_capacity;
use rustix::fs::{self, Advice, AtFlags, Mode, OFlags};
use rustix::io::Errno;

use super::disk::volume_of;
use super::node::Scope;
use super::{ALIGNMENT, Aligned, Connector, Device, DeviceError, DeviceFile, Holder, Space};
use tenure::{OpenFile, Tenure};
use top::Top;

use crate::locks::Mutex;

/// A write this large is part of a stream. Smaller ones are faster through the cache.
const STREAMED_BYTES: usize = 32 << 10;

/// Connects to local directories.
pub struct Directories;

pub(super) struct Directory {
    location: String,
    volume_and_inode: (u64, u64),
    /// `Space::volume`, which is kept because finding it reads the mount table.
    volume: OnceLock<u64>,
    /// `None` for an onlooker, which only reads.
    holder: Option<Holder>,
    tenure: Mutex<Option<Arc<Tenure>>>,
}

struct LocalFile {
    tenure: Weak<Tenure>,
    number: u64,
    is_preallocated: AtomicBool,
}

impl From<Errno> for DeviceError {
    fn from(errno: Errno) -> Self {
        std::io::Error::from(errno).into()
    }
}

impl Connector for Directories {
    fn connect(&self, location: &str) -> Result<Box<dyn Device>, DeviceError> {
        static HOLDER: LazyLock<Holder> =
            LazyLock::new(|| Holder::new(fastrand::u64(..), true, Scope::Device));
        Directory::locked(location, &HOLDER)
    }
}

pub fn space_of(directory: &impl AsFd) -> Result<Space, DeviceError> {
    space_on(volume_of(directory)?, directory)
}

fn space_on(volume: u64, directory: &impl AsFd) -> Result<Space, DeviceError> {
    let found = fs::fstatvfs(directory)?;
    Ok(Space {
        total_bytes: found.f_blocks.saturating_mul(found.f_frsize),
        free_bytes: found.f_bavail.saturating_mul(found.f_frsize),
        free_files: (found.f_files > 0).then_some(found.f_favail),
        volume,
    })
}

fn names_in(directory: OwnedFd) -> Result<Vec<String>, DeviceError> {
    let mut names = Vec::new();
    for entry in fs::Dir::new(directory)? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        if name != "." && name != ".." {
            names.push(name);
        }
    }
    Ok(names)
}

impl Directory {
    pub(super) fn locked(location: &str, holder: &Holder) -> Result<Box<dyn Device>, DeviceError> {
        let tenure = Tenure::begin(Top::at(location)?, holder)?;
        Ok(Box::new(Self {
            location: location.into(),
            volume_and_inode: tenure.top.volume_and_inode,
            volume: OnceLock::new(),
            holder: Some(holder.clone()),
            tenure: Mutex::new(Some(tenure.into())),
        }))
    }

    /// Takes no lock.
    pub(super) fn at(location: &str) -> Result<Self, DeviceError> {
        let volume_and_inode = Top::at(location)?.volume_and_inode;
        Ok(Self {
            location: location.into(),
            volume_and_inode,
            volume: OnceLock::new(),
            holder: None,
            tenure: Mutex::default(),
        })
    }

    fn tenure(&self) -> Option<Arc<Tenure>> {
        self.tenure.lock().clone()
    }

    fn tenure_to_change(&self) -> Result<Arc<Tenure>, DeviceError> {
        self.tenure().ok_or_else(|| std::io::Error::other("it is not held").into())
    }

    fn reopen(&self) -> Result<Top, DeviceError> {
        match Top::at(&self.location) {
            Ok(top) if top.volume_and_inode == self.volume_and_inode => Ok(top),
            Ok(_) | Err(DeviceError::NotFound) => Err(DeviceError::Gone),
            Err(error) => Err(error),
        }
    }

    fn top(&self) -> Result<Arc<Top>, DeviceError> {
        self.tenure().map_or_else(|| self.reopen().map(Arc::new), |tenure| Ok(tenure.top.clone()))
    }

    fn open(&self, path: &str, flags: OFlags) -> Result<OwnedFd, DeviceError> {
        self.top()?.open(path, flags)
    }

    fn change(&self, call: impl Fn(&OwnedFd) -> Result<(), Errno>) -> Result<(), DeviceError> {
        self.tenure_to_change()?.change(|top| top.change(call))
    }

    /// Like `change`, for a call that removes or renames `path`.
    fn take_away(&self, path: &str, call: impl Fn(&OwnedFd) -> Result<(), Errno>) -> Result<(), DeviceError> {
        let (tenure, name) = (self.tenure_to_change()?, path.rsplit('/').next().unwrap_or(path));
        tenure.watch.expect_removal(name);
        self.change(call).inspect_err(|_| tenure.watch.expect_no_removal(name))
    }
}

impl Device for Directory {
    fn create(&self, path: &str) -> Result<Box<dyn DeviceFile>, DeviceError> {
        let tenure = self.tenure_to_change()?;
        let file = tenure.change(|top| {
            let cached = top.open_to_write(path, OFlags::CREATE | OFlags::TRUNC)?.into();
            Ok(OpenFile { cached, direct: top.open_to_write(path, OFlags::DIRECT).ok().map(File::from) })
        })?;
        Ok(Box::new(LocalFile {
            number: tenure.keep_open(file),
            tenure: Arc::downgrade(&tenure),
            is_preallocated: false.into(),
        }))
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
        Ok(fs::statat(&self.top()?.directory, path, AtFlags::SYMLINK_NOFOLLOW)?.st_size as u64)
    }

    fn rename(&self, from: &str, to: &str) -> Result<(), DeviceError> {
        self.take_away(from, |top| fs::renameat(top, from, top, to))
    }

    fn remove(&self, path: &str) -> Result<(), DeviceError> {
        self.take_away(path, |top| fs::unlinkat(top, path, AtFlags::empty()))
    }

    fn make_directory(&self, path: &str) -> Result<(), DeviceError> {
        self.change(|top| match fs::mkdirat(top, path, Mode::RWXU) {
            Err(Errno::EXIST) => Ok(()),
            other => other,
        })?;
        // The new directory is watched now, since a large pool may never list it.
        if let (Some(tenure), Ok(made)) = (self.tenure(), self.open(path, OFlags::RDONLY | OFlags::DIRECTORY))
        {
            tenure.watch.add(&made);
        }
        Ok(())
    }

    fn remove_directory(&self, path: &str) -> Result<(), DeviceError> {
        self.take_away(path, |top| fs::unlinkat(top, path, AtFlags::REMOVEDIR))
    }

    fn sync_directory(&self, path: &str) -> Result<(), DeviceError> {
        self.tenure_to_change()?
            .change(|top| Ok(fs::fsync(top.open(path, OFlags::RDONLY | OFlags::DIRECTORY)?)?))
    }

    fn list(&self, path: &str) -> Result<Vec<String>, DeviceError> {
        let directory = self.open(path, OFlags::RDONLY | OFlags::DIRECTORY)?;
        self.tenure().inspect(|tenure| tenure.watch.add(&directory));
        let mut names = names_in(directory)?;
        names.retain(|name| !lease::is_marker(name));
        Ok(names)
    }

    fn changes(&self) -> Option<u64> {
        let tenure = self.tenure()?;
        tenure.watch.changes().filter(|_| tenure.can_open_label())
    }

    fn removals(&self) -> Option<u64> {
        self.tenure()?.watch.removals()
    }

    fn space(&self) -> Result<Space, DeviceError> {
        let top = self.top()?;
        let volume = self.volume.get().map_or_else(|| volume_of(&top.directory), |known| Ok(*known))?;
        space_on(*self.volume.get_or_init(|| volume), &top.directory)
    }

    fn allocate(&self, path: &str, bytes: u64) -> Result<bool, DeviceError> {
        let file =
            self.tenure_to_change()?.change(|top| top.open_to_write(path, OFlags::CREATE | OFlags::TRUNC))?;
        // The size stays zero, so a copy of the device is no larger for it.
        match fs::fallocate(&file, fs::FallocateFlags::KEEP_SIZE, 0, bytes) {
            Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL) => return Ok(false),
            allocated => allocated?,
        }
        // ZFS says yes, and allocates nothing.
        Ok(self.allocated_bytes(path)? >= bytes)
    }

    fn sync_allocation(&self, path: &str) -> Result<(), DeviceError> {
        self.tenure_to_change()?.change(|top| Ok(fs::fsync(top.open(path, OFlags::RDONLY)?)?))
    }

    fn allocated_bytes(&self, path: &str) -> Result<u64, DeviceError> {
        let found = fs::statat(&self.top()?.directory, path, AtFlags::SYMLINK_NOFOLLOW)?;
        Ok((found.st_blocks as u64 * 512).max(found.st_size as u64))
    }

    fn check_location(&self) -> Result<(), DeviceError> {
        self.tenure().map_or(Ok(()), |tenure| tenure.check_lease())?;
        match fs::stat(&self.location) {
            Ok(found) if (found.st_dev, found.st_ino) == self.volume_and_inode => Ok(()),
            Ok(_) | Err(Errno::NOENT | Errno::NOTDIR) => Err(DeviceError::Gone),
            Err(errno) => Err(errno.into()),
        }
    }

    fn hold(&self) -> Result<(), DeviceError> {
        let Some(holder) = &self.holder else { return Ok(()) };
        if let Some(tenure) = self.tenure() {
            return tenure.hold();
        }
        let tenure = Tenure::begin(self.reopen()?, holder)?;
        tenure.hold()?;
        self.tenure.lock().get_or_insert(tenure.into());
        Ok(())
    }

    fn let_go(&self) {
        // Closing can block, so it waits until the mutex is free.
        let tenure = self.tenure.lock().take();
        drop(tenure);
    }

    fn release(&self) {
        self.tenure().inspect(|tenure| tenure.release_lease());
    }
}

impl LocalFile {
    fn change(&self, change: impl FnOnce(&OpenFile) -> Result<(), DeviceError>) -> Result<(), DeviceError> {
        let tenure = self.tenure.upgrade().ok_or(DeviceError::Reconnected)?;
        let file = tenure.file(self.number).ok_or(DeviceError::Reconnected)?;
        tenure.change(|_| change(&file))
    }
}

impl DeviceFile for LocalFile {
    fn write(&self, position: u64, bytes: &[u8]) -> Result<(), DeviceError> {
        self.change(|file| file.write(position, bytes, self.is_preallocated.load(Ordering::Relaxed)))
    }

    fn sync(&self) -> Result<(), DeviceError> {
        self.change(OpenFile::sync)
    }

    fn preallocate(&self, length: u64) {
        self.is_preallocated.store(true, Ordering::Relaxed);
        // Preallocation is only advice. A real fault shows in the writes that follow.
        let _ =
            self.change(|file| Ok(fs::fallocate(&file.cached, fs::FallocateFlags::KEEP_SIZE, 0, length)?));
    }
}

impl Drop for LocalFile {
    fn drop(&mut self) {
        self.tenure.upgrade().inspect(|tenure| tenure.close(self.number));
    }
}

impl OpenFile {
    fn write(&self, position: u64, bytes: &[u8], is_stream: bool) -> Result<(), DeviceError> {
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
        if bytes.len() >= STREAMED_BYTES || is_stream {
            // Starts writeback, so an archive's end reaches its disk with the rest. It is only advice, so a failure changes nothing.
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
