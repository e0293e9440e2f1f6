//! Keeps access times where the mount's options ask for them.
//!
//! The kernel leaves a FUSE inode's access time to the daemon, and does not tell it of a read from its own cache. So
//! that cache is dropped when a file is opened whose time is due, and is not used for listings and links.

use rustix::mount::MountFlags;

use crate::fs::{AccessTimes, Filesystem, Inode, InodeId};

#[derive(Clone, Copy)]
pub struct AccessRules {
    of_files: AccessTimes,
    of_directories: AccessTimes,
}

impl AccessRules {
    pub const NEVER: Self = Self { of_files: AccessTimes::Never, of_directories: AccessTimes::Never };

    /// The options rank as in the kernel. But without any of them, no access time changes.
    pub fn of(flags: MountFlags) -> Self {
        let of_files = if flags.contains(MountFlags::STRICTATIME) {
            AccessTimes::Always
        } else if flags.contains(MountFlags::RELATIME) && !flags.contains(MountFlags::NOATIME) {
            AccessTimes::Relative
        } else {
            AccessTimes::Never
        };
        let of_directories =
            if flags.contains(MountFlags::NODIRATIME) { AccessTimes::Never } else { of_files };
        Self { of_files, of_directories }
    }

    pub fn keeps_those_of_files(self) -> bool {
        self.of_files != AccessTimes::Never
    }

    pub fn keeps_those_of_directories(self) -> bool {
        self.of_directories != AccessTimes::Never
    }

    /// Whether the reads through a file that is opened with `flags` count.
    pub fn counts_reads(self, flags: i32) -> bool {
        self.keeps_those_of_files()
            && flags & libc::O_NOATIME == 0
            && flags & libc::O_ACCMODE != libc::O_WRONLY
    }

    /// Whether the next read of a file that is being opened has to reach the daemon.
    pub fn awaits_read(self, fs: &Filesystem, (id, inode): (InodeId, &Inode), flags: i32) -> bool {
        let is_due = self.counts_reads(flags) && fs.is_access_due(id, inode, self.of_files);
        // The kernel sends no read for an empty file.
        if is_due && inode.size == 0 {
            fs.note_access(id, self.of_files);
        }
        is_due
    }

    pub fn note_read(self, fs: &Filesystem, id: InodeId, flags: i32) {
        if self.counts_reads(flags) {
            fs.note_access(id, self.of_files);
        }
    }

    pub fn note_listing(self, fs: &Filesystem, id: InodeId) {
        if self.keeps_those_of_directories() {
            fs.note_access(id, self.of_directories);
        }
    }
}
