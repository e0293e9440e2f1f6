//! The reads that a mount of one snapshot asks of whichever process has the pool.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::errno::errno_of;
use crate::fs::{DirectoryEntry, Filesystem, FsError, Inode, InodeId};

/// More than the kernel asks for at once.
const MAX_READ_BYTES: u32 = 16 << 20;

#[derive(Serialize, Deserialize)]
pub enum Query {
    Lookup(InodeId, ByteBuf),
    Inode(InodeId),
    /// So many entries after a position.
    List(InodeId, u64, u32),
    Read(InodeId, u64, u32),
    SeekData(InodeId, u64),
    SeekHole(InodeId, u64),
    Target(InodeId),
    Xattr(InodeId, ByteBuf),
    XattrNames(InodeId),
}

#[derive(Serialize, Deserialize)]
pub enum Answer {
    Inode(InodeId, Inode),
    Entries(Vec<(DirectoryEntry, Inode)>),
    Bytes(ByteBuf),
    Offset(u64),
    Names(Vec<Vec<u8>>),
    Errno(i32),
}

impl Query {
    pub fn answer(&self, fs: &Filesystem) -> Answer {
        self.try_answer(fs).unwrap_or_else(|error| {
            let errno = errno_of(&error).code();
            if errno == libc::EIO {
                log::error!("a read for a snapshot's mount failed: {error}");
            }
            Answer::Errno(errno)
        })
    }

    fn try_answer(&self, fs: &Filesystem) -> Result<Answer, FsError> {
        Ok(match self {
            Self::Lookup(directory, name) => {
                fs.lookup(*directory, name).map(|(id, inode)| Answer::Inode(id, inode))?
            }
            Self::Inode(id) => Answer::Inode(*id, fs.inode(*id)?),
            Self::List(directory, after, limit) => {
                let with_inode = |entry: DirectoryEntry| fs.inode(entry.id).map(|inode| (entry, inode));
                let entries = fs.list(*directory, *after, *limit as usize)?.into_iter();
                Answer::Entries(entries.map(with_inode).collect::<Result<_, _>>()?)
            }
            Self::Read(id, offset, length) => {
                Answer::Bytes(fs.read(*id, *offset, MAX_READ_BYTES.min(*length) as usize)?.into())
            }
            Self::SeekData(id, offset) => Answer::Offset(fs.seek_data(*id, *offset)?),
            Self::SeekHole(id, offset) => Answer::Offset(fs.seek_hole(*id, *offset)?),
            Self::Target(id) => Answer::Bytes(fs.symlink_target(*id)?.into()),
            Self::Xattr(id, name) => Answer::Bytes(fs.xattr(*id, name)?.into()),
            Self::XattrNames(id) => Answer::Names(fs.xattr_names(*id)?),
        })
    }
}
