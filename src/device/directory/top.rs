//! A device's top directory, open. Every path is opened relative to it, so nothing is written to
//! whatever later appears at its location.

use std::os::fd::OwnedFd;

use rustix::fs::{self, Mode, OFlags};
use rustix::io::Errno;

use super::owner::Owner;
use crate::device::DeviceError;

/// The statfs types that inotify can watch: ext4, XFS, Btrfs, ZFS, F2FS, bcachefs, tmpfs and overlayfs.
const WATCHABLE: [u32; 8] =
    [0xef53, 0x5846_5342, 0x9123_683e, 0x2fc1_2fc1, 0xf2f5_2010, 0xca45_1a4e, 0x0102_1994, 0x794c_7630];

pub struct Top {
    pub directory: OwnedFd,
    pub volume_and_inode: (u64, u64),
    /// False for filesystems such as NFS and FUSE, which can change without this kernel knowing.
    pub is_watchable: bool,
    acts_as: Option<Owner>,
}

impl Top {
    pub fn at(location: &str) -> Result<Self, DeviceError> {
        let directory =
            fs::open(location, OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        let found = fs::fstat(&directory)?;
        Ok(Self {
            volume_and_inode: (found.st_dev, found.st_ino),
            is_watchable: fs::fstatfs(&directory)
                .is_ok_and(|found| WATCHABLE.contains(&(found.f_type as u32))),
            acts_as: Owner::to_act_as(&directory),
            directory,
        })
    }

    /// True of any filesystem that has no block device and is not known to be local: NFS, CIFS, 9p and most of FUSE.
    pub fn is_on_network(&self) -> bool {
        !self.is_watchable && fs::major(self.volume_and_inode.0) == 0
    }

    pub fn open(&self, path: &str, flags: OFlags) -> Result<OwnedFd, DeviceError> {
        // Reading leaves even the access times alone. Only a file's owner and root may ask for that.
        Ok(match open_in(&self.directory, path, flags | OFlags::NOATIME) {
            Err(Errno::PERM) => open_in(&self.directory, path, flags)?,
            opened => opened?,
        })
    }

    pub fn open_to_write(&self, path: &str, flags: OFlags) -> Result<OwnedFd, DeviceError> {
        self.change(|directory| open_in(directory, path, flags | OFlags::WRONLY))
    }

    /// Runs a system call as the device's owner.
    pub fn change<T>(&self, call: impl Fn(&OwnedFd) -> Result<T, Errno>) -> Result<T, DeviceError> {
        Ok(match self.acts_as {
            Some(owner) => owner.run(|| call(&self.directory))?,
            None => call(&self.directory)?,
        })
    }
}

fn open_in(directory: &OwnedFd, path: &str, flags: OFlags) -> Result<OwnedFd, Errno> {
    let path = if path.is_empty() { "." } else { path };
    fs::openat(directory, path, flags | OFlags::CLOEXEC | OFlags::NOFOLLOW, Mode::RUSR | Mode::WUSR)
}
