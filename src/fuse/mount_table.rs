//! The ecfs mounts that the kernel lists.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::panic::resume_unwind;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::process::{Gid, Uid};

use super::adapter::CONTROL_XATTR;
use crate::mount_table::{ECFS, ECFS_SNAPSHOT, Mount, MountTable};

/// The kernel follows no more in one path.
const MAX_SYMLINKS: usize = 40;

#[derive(Clone, Debug, PartialEq)]
pub struct MountEntry {
    /// Major and minor, as in `0:52`.
    pub device_number: String,
    pub mount_point: PathBuf,
    pub pool_file: PathBuf,
    /// The user and group that mounted it.
    pub owner: (u32, u32),
    pub is_snapshot: bool,
}

impl MountEntry {
    /// Whether the mount's daemon has died. This calls into the mount, and so may hang with it.
    pub fn is_dead(&self) -> bool {
        let asked = self.as_owner(|| rustix::fs::statfs(&self.mount_point).map(drop));
        matches!(asked, Err(Errno::NOTCONN | Errno::CONNABORTED))
    }

    /// Whether both are one mount, or bind mounts of one.
    pub fn is_of_same_daemon(&self, other: &Self) -> bool {
        self.device_number == other.device_number
    }

    /// The path of the daemon's socket. This calls into the mount, and so may hang with it.
    pub fn socket(&self) -> io::Result<PathBuf> {
        Ok(self.as_owner(|| {
            let mut path = [0; 4096];
            let length = rustix::fs::getxattr(&self.mount_point, CONTROL_XATTR, &mut path[..])?;
            Ok(OsString::from_vec(path[..length].into()).into())
        })?)
    }

    fn as_owner<T: Send>(&self, ask: impl FnOnce() -> Result<T, Errno> + Send) -> Result<T, Errno> {
        if !rustix::process::geteuid().is_root() || self.owner.0 == 0 {
            return ask();
        }
        // The kernel keeps even root out of a user's mount, so a thread becomes that user for good.
        let as_owner = || {
            let (user, group) = (Uid::from_raw(self.owner.0), Gid::from_raw(self.owner.1));
            rustix::thread::set_thread_res_gid(group, group, group)?;
            rustix::thread::set_thread_res_uid(user, user, user)?;
            ask()
        };
        std::thread::scope(|threads| threads.spawn(as_owner).join())
            .unwrap_or_else(|panic| resume_unwind(panic))
    }

    /// Hands the daemon the pages that were changed through a mapping, and has it make everything durable.
    pub fn sync(&self) -> io::Result<()> {
        Ok(self.as_owner(|| {
            let root = rustix::fs::open(&self.mount_point, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty())?;
            rustix::fs::syncfs(&root)?;
            rustix::fs::fsync(&root)
        })?)
    }
}

/// The ecfs mounts, oldest first, without those that another filesystem has been mounted over.
pub fn ecfs_mounts() -> Vec<MountEntry> {
    ecfs_mounts_in(&MountTable::read())
}

/// The ecfs mount point that `path` names, without symlinks. Unlike `canonicalize`, this does not call into it.
pub fn find_mount_point(path: &Path) -> Option<PathBuf> {
    let (mounts, mut path) = (ecfs_mounts(), std::path::absolute(path).ok()?);
    for _ in 0..MAX_SYMLINKS {
        let parent = path.parent()?.canonicalize().ok()?;
        let named = parent.join(path.file_name()?);
        if mounts.iter().any(|entry| entry.mount_point == named) {
            return Some(named);
        }
        path = parent.join(named.read_link().ok()?);
    }
    None
}

fn ecfs_mounts_in(table: &MountTable) -> Vec<MountEntry> {
    let entry = |mount: &Mount| {
        let value =
            |name| mount.options.split(',').find_map(|option| option.strip_prefix(name)?.parse().ok());
        Some(MountEntry {
            device_number: mount.device_number.clone(),
            mount_point: mount.mount_point.clone(),
            pool_file: mount.source.clone(),
            owner: (value("user_id=")?, value("group_id=")?),
            is_snapshot: mount.kind == ECFS_SNAPSHOT,
        })
    };
    let mounts = table
        .0
        .iter()
        .filter(|mount| [ECFS, ECFS_SNAPSHOT].contains(&&mount.kind[..]) && !table.is_covered(mount));
    mounts.filter_map(entry).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escaped_paths_are_read_back_and_other_filesystems_and_covered_mounts_left_out() {
        let table = br"25 1 8:1 / / rw - ext4 /dev/sda1 rw
60 25 0:52 / /mnt/my\040tank rw shared:1 - fuse.ecfs /etc/a\134b.toml rw,user_id=7,group_id=8
61 25 0:53 / /mnt/covered rw - fuse.ecfs /etc/c.toml rw,user_id=0,group_id=0
62 61 0:54 / /mnt/covered rw - tmpfs tmpfs rw
63 60 0:55 / /mnt/my\040tank/inner rw - tmpfs tmpfs rw
";
        let expected = MountEntry {
            device_number: "0:52".into(),
            mount_point: "/mnt/my tank".into(),
            pool_file: r"/etc/a\b.toml".into(),
            owner: (7, 8),
            is_snapshot: false,
        };
        assert_eq!(ecfs_mounts_in(&MountTable::parse(table)), [expected]);
    }
}
