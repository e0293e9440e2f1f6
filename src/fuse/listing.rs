//! Lists a directory for the kernel, from the newest name to the oldest.
//!
//! A name that is made during a listing lies behind its reader, so the listing ends. An offset is all
//! the state that a listing has, so it holds after `seekdir`, over NFS and across mounts.

use fuser::{Errno, FileHandle, INodeNo, InitFlags};

use super::adapter::Adapter;
use super::dispatch::Call;
use crate::fs::{DirectoryEntry, Filesystem, FsError, Kind};

/// `.` and `..` have the first two offsets. Any other entry's is its position plus this.
pub const DOT_ENTRIES: u64 = 2;
/// Fewer names than this cannot fill a page of the kernel's cache, however long they are.
const MIN_NAMES_IN_A_PAGE: u64 = 15;
/// The handle of a directory that was opened with `O_NOATIME`.
pub const LEAVES_ACCESS_TIME: FileHandle = FileHandle(1);

impl Adapter {
    /// Up to about `limit` entries after `offset`, each with its own offset as its position.
    pub(super) fn entries(
        &self,
        call: Call,
        (directory, handle): (INodeNo, FileHandle),
        offset: u64,
        limit: usize,
    ) -> Result<Vec<DirectoryEntry>, Errno> {
        self.run(call, |fs| {
            let id = directory.into();
            let mut entries = Vec::new();
            if offset == 0 && handle != LEAVES_ACCESS_TIME {
                self.access_rules().note_listing(fs, id);
            }
            if offset < DOT_ENTRIES {
                let dots = [(1, ".", id), (2, "..", fs.inode(id)?.parent)].into_iter().skip(offset as usize);
                entries.extend(dots.map(|(position, name, id)| DirectoryEntry {
                    position,
                    name: name.into(),
                    id,
                    kind: Kind::Directory,
                }));
            }
            let before = if offset > DOT_ENTRIES { offset - DOT_ENTRIES } else { u64::MAX };
            let listed = fs.list_newest_first(id, before, limit.max(1))?.into_iter();
            entries.extend(
                listed.map(|entry| DirectoryEntry { position: entry.position + DOT_ENTRIES, ..entry }),
            );
            if entries.is_empty() {
                self.drop_unsafe_cache(fs, directory)?;
            }
            Ok(entries)
        })
    }

    /// Drops the kernel's cached listing of a directory that has changed. If a cached listing ends exactly at
    /// the end of a page, Linux reports the end of the directory to a reader whose offset is not in it, and
    /// only a change leaves a reader with such an offset.
    fn drop_unsafe_cache(&self, fs: &Filesystem, directory: INodeNo) -> Result<(), FsError> {
        if self.capabilities.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT) {
            let inode = fs.inode(directory.into())?;
            if inode.last_position >= MIN_NAMES_IN_A_PAGE && inode.changed >= self.mounted_at {
                self.invalidate(directory, Some(0..i64::MAX as u64));
            }
        }
        Ok(())
    }
}
