//! Answers the kernel for a mount of one snapshot, in which each file has the inode number that it has in the
//! tree. Backup programs then take the files of each new snapshot for those that they have read before.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use fuser::{
    Errno, FileAttr, FileHandle, FopenFlags, Generation, INodeNo, InitFlags, IoctlFlags, KernelConfig,
    LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyDirectoryPlus, ReplyEntry, ReplyIoctl, ReplyLseek,
    ReplyOpen, ReplyXattr, Request, Whence,
};

use super::caller::Caller;
use super::inode_flags::Command;
use super::listing::DOT_ENTRIES;
use super::query::{Answer, Query};
use super::translate::{attributes, reply_with_xattr, xattr_list};
use crate::fs::{Inode, InodeId};

/// A snapshot never changes, but it may be deleted.
const TTL: Duration = Duration::from_secs(60);
/// About what an entry takes in a reply.
const LISTED_BYTES: usize = 160;

pub type Ask = Arc<dyn Fn(Query) -> Answer + Send + Sync>;

pub struct SnapshotAdapter {
    pub ask: Ask,
    /// The directory that is mounted, by its number in `.snapshots`.
    pub top: InodeId,
}

/// Asks a query, and takes the answer apart or else replies with its error.
macro_rules! ask {
    ($adapter:ident, $reply:ident, $query:expr, $answer:pat => $success:expr) => {
        match ($adapter.ask)($query) {
            $answer => $success,
            Answer::Errno(code) => $reply.error(Errno::from_i32(code)),
            _ => $reply.error(Errno::EIO),
        }
    };
}

impl SnapshotAdapter {
    /// The kernel calls the top 1, whatever its own number is.
    fn id(&self, number: INodeNo) -> InodeId {
        if number == INodeNo::ROOT { self.top } else { InodeId(number.0).beside(self.top) }
    }
}

fn own_attributes(id: InodeId, inode: &Inode) -> FileAttr {
    attributes(id.own(), inode)
}

impl fuser::Filesystem for SnapshotAdapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let wanted =
            InitFlags::FUSE_POSIX_ACL | InitFlags::FUSE_PARALLEL_DIROPS | InitFlags::FUSE_DO_READDIRPLUS;
        config.add_capabilities(wanted).map_err(|_| std::io::Error::from_raw_os_error(libc::EPROTO))
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let query = Query::Lookup(self.id(parent), name.as_bytes().to_vec().into());
        ask!(self, reply, query, Answer::Inode(id, inode) => reply.entry(&TTL, &own_attributes(id, &inode), Generation(0)))
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        ask!(self, reply, Query::Inode(self.id(ino)), Answer::Inode(id, inode) => reply.attr(&TTL, &own_attributes(id, &inode)))
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        ask!(self, reply, Query::Target(self.id(ino)), Answer::Bytes(target) => reply.data(&target))
    }

    /// The mount is read-only, but root could remount it otherwise.
    fn open(&self, _: &Request, _: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        match flags.0 & libc::O_ACCMODE {
            libc::O_RDONLY => reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE),
            _ => reply.error(Errno::EROFS),
        }
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        ask!(self, reply, Query::Read(self.id(ino), offset, size), Answer::Bytes(bytes) => reply.data(&bytes))
    }

    fn lseek(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        whence: Whence,
        reply: ReplyLseek,
    ) {
        let query = match whence {
            Whence::Data => Query::SeekData(self.id(ino), offset),
            Whence::Hole => Query::SeekHole(self.id(ino), offset),
        };
        ask!(self, reply, query, Answer::Offset(found) => reply.offset(found))
    }

    fn ioctl(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        number: u32,
        _: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        match Command::of(number) {
            Some(Command::Get(form)) => {
                ask!(self, reply, Query::Inode(self.id(ino)), Answer::Inode(_, inode) => reply.ioctl(0, &form.encode(inode.flags)))
            }
            Some(Command::Set(_)) => reply.error(Errno::EROFS),
            None => reply.error(Errno::ENOTTY),
        }
    }

    fn readdirplus(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let (id, limit) = (self.id(ino), (reply.remaining_capacity() / LISTED_BYTES).max(1) as u32);
        if offset < DOT_ENTRIES {
            return ask!(self, reply, Query::Inode(id), Answer::Inode(_, inode) => {
                let parent = if id == self.top { id } else { inode.parent };
                for (position, name, id) in [(1, ".", id), (2, "..", parent)].into_iter().skip(offset as usize) {
                    let attributes = own_attributes(id, &inode);
                    // Two short names always fit.
                    let _ = reply.add(position, name, &TTL, &attributes, Generation(0));
                }
                reply.ok()
            });
        }
        ask!(self, reply, Query::List(id, offset - DOT_ENTRIES, limit), Answer::Entries(entries) => {
            for (entry, inode) in entries {
                let (attributes, name) = (own_attributes(entry.id, &inode), OsStr::from_bytes(&entry.name));
                if reply.add(entry.position + DOT_ENTRIES, name, &TTL, &attributes, Generation(0)) {
                    break;
                }
            }
            reply.ok()
        })
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let query = Query::Xattr(self.id(ino), name.as_bytes().to_vec().into());
        ask!(self, reply, query, Answer::Bytes(value) => reply_with_xattr(reply, room, &value))
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let query = Query::XattrNames(self.id(ino));
        ask!(self, reply, query, Answer::Names(names) => reply_with_xattr(reply, room, &xattr_list(Caller(request), names)))
    }
}
