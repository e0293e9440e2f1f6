//! Conversions between the kernel's types and the filesystem's.

use fuser::{
    Errno, FallocateFlags, FileAttr, FileType, INodeNo, Mode, RenameFlags, ReplyXattr, SetAttr, TimeOrNow,
    XattrFlags,
};

use super::caller::Caller;
use crate::clock::Timestamp;
use crate::fs::{
    Allocation, AttributeChanges, FsError, Inode, InodeId, Kind, NewInode, Owner, RenameMode, XattrMode,
};

/// The block size that `stat` reports. Programs size their buffers by it, and each write is a round trip.
const PREFERRED_IO_BYTES: u32 = 128 << 10;

impl From<INodeNo> for InodeId {
    fn from(number: INodeNo) -> Self {
        Self(number.0)
    }
}

impl From<fuser::Owner> for Owner {
    fn from(owner: fuser::Owner) -> Self {
        Self { user: owner.uid, group: owner.gid }
    }
}

pub fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharacterDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

pub fn kind_of(kind: FileType) -> Result<Kind, FsError> {
    match kind {
        FileType::RegularFile => Ok(Kind::File),
        FileType::NamedPipe => Ok(Kind::Fifo),
        FileType::Socket => Ok(Kind::Socket),
        FileType::CharDevice => Ok(Kind::CharacterDevice),
        FileType::BlockDevice => Ok(Kind::BlockDevice),
        FileType::Directory | FileType::Symlink => Err(FsError::Invalid),
    }
}

pub fn new_inode(kind: Kind, mode: Mode, umask: Mode, owner: fuser::Owner) -> NewInode<'static> {
    NewInode { umask: umask.bits(), ..NewInode::new(kind, mode.bits(), owner.into()) }
}

pub fn attributes(id: InodeId, inode: &Inode) -> FileAttr {
    FileAttr {
        ino: INodeNo(id.0),
        size: inode.size,
        blocks: inode.charged_bytes().div_ceil(512),
        atime: inode.accessed.into(),
        mtime: inode.modified.into(),
        ctime: inode.changed.into(),
        crtime: inode.created.into(),
        kind: file_type(inode.kind),
        perm: inode.permissions,
        nlink: inode.links,
        uid: inode.owner.user,
        gid: inode.owner.group,
        rdev: inode.device_number,
        blksize: PREFERRED_IO_BYTES,
        flags: 0,
    }
}

/// Inode zero, with which the kernel remembers that a name does not exist.
pub fn no_such_name() -> FileAttr {
    attributes(InodeId(0), &Inode::new(Kind::File, 0, Owner { user: 0, group: 0 }, Timestamp::default()))
}

pub fn attribute_changes(asked: &SetAttr, now: Timestamp) -> AttributeChanges {
    AttributeChanges {
        permissions: asked.mode.map(|mode| mode.bits()),
        user: asked.uid,
        group: asked.gid,
        size: asked.size,
        accessed: asked.atime.map(|time| timestamp(time, now)),
        modified: asked.mtime.map(|time| timestamp(time, now)),
        is_touch: matches!((asked.atime, asked.mtime), (Some(TimeOrNow::Now), Some(TimeOrNow::Now))),
        ..AttributeChanges::default()
    }
}

fn timestamp(time: TimeOrNow, now: Timestamp) -> Timestamp {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => now,
    }
}

pub fn rename_mode(flags: RenameFlags, owner: Option<fuser::Owner>) -> Result<RenameMode, FsError> {
    const MOVE_FLAGS: u32 = libc::RENAME_NOREPLACE | libc::RENAME_WHITEOUT;
    match flags.bits() {
        libc::RENAME_EXCHANGE => Ok(RenameMode::Exchange),
        bits if bits & !MOVE_FLAGS == 0 => Ok(RenameMode::Move {
            may_replace: bits & libc::RENAME_NOREPLACE == 0,
            whiteout: (bits & libc::RENAME_WHITEOUT != 0)
                .then(|| owner.ok_or(FsError::Invalid))
                .transpose()?
                .map(Owner::from),
        }),
        _ => Err(FsError::Invalid),
    }
}

pub fn xattr_mode(flags: XattrFlags) -> Result<XattrMode, FsError> {
    match flags.bits() {
        0 => Ok(XattrMode::Any),
        libc::XATTR_CREATE => Ok(XattrMode::Create),
        libc::XATTR_REPLACE => Ok(XattrMode::Replace),
        _ => Err(FsError::Invalid),
    }
}

/// With no `room`, the caller asks only for the length.
pub fn reply_with_xattr(reply: ReplyXattr, room: u32, bytes: &[u8]) {
    match room as usize {
        0 => reply.size(bytes.len() as u32),
        room if room < bytes.len() => reply.error(Errno::ERANGE),
        _ => reply.data(bytes),
    }
}

/// The names of xattrs that the caller may know of, each ended by a zero. A caller who cannot be told is
/// shown all, as a backup must not miss any; the kernel keeps their values from those who are not root.
pub fn xattr_list(caller: Caller, names: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
    let is_visible =
        |name: &Vec<u8>| !name.starts_with(b"trusted.") || caller.user().is_none_or(|user| user == 0);
    names.into_iter().filter(is_visible).flat_map(|name| name.into_iter().chain([0])).collect()
}

pub fn allocation(mode: FallocateFlags) -> Result<Allocation, FsError> {
    let keeps_size = mode.contains(FallocateFlags::FALLOC_FL_KEEP_SIZE);
    match mode.bits() & !libc::FALLOC_FL_KEEP_SIZE {
        0 => Ok(Allocation::Reserve { keeps_size }),
        libc::FALLOC_FL_ZERO_RANGE => Ok(Allocation::Zero { keeps_size }),
        libc::FALLOC_FL_PUNCH_HOLE => Ok(Allocation::Punch),
        _ => Err(FsError::Unsupported),
    }
}
