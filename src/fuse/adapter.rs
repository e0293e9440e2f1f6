//! Answers each kernel request with one call into the filesystem.
//!
//! Where this daemon is the pool's only writer, the kernel may cache everything for long. Locks are then
//! left to it, and open files have no state: an inode is held for as long as the kernel knows of it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fuser::{
    CopyFileRangeFlags, Errno, FallocateFlags, FileHandle, FileType, FopenFlags, Generation, INodeNo,
    InitFlags, IoctlFlags, KernelConfig, LockOwner, LockType, Mode, OpenFlags, RenameFlags, ReplyAttr,
    ReplyCopyFileRange, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry,
    ReplyIoctl, ReplyLock, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, RequestId,
    SecurityContext, SetAttr, Whence, WriteFlags, XattrFlags,
};

use super::access;
use super::access_times::AccessRules;
use super::backing::Backing;
use super::caller::Caller;
use super::dispatch::{Call, Dispatcher};
use super::found::Found;
use super::inode_flags::Command;
use super::kernel_cache::AskedName;
use super::listing::{DOT_ENTRIES, LEAVES_ACCESS_TIME};
use super::parking::THREADS;
use super::retry::retry_change;
use super::set_id;
use super::sharing::{BYPASSES_CACHE, Sharing, appends, lock_of, locks_of};
use super::translate::{self, attributes, new_inode};
use crate::clock::Timestamp;
use crate::fs::{
    AttributeChanges, DirectoryEntry, Filesystem, FsError, InodeId, KernelCaching, Kind, MAX_NAME_BYTES,
    NewInode, Writer,
};

/// On the mount's root, the path of the daemon's socket. It is not listed.
pub const CONTROL_XATTR: &str = "system.ecfs.control";
/// On anything in a snapshot, when that was taken, in seconds since 1970. It is not listed.
pub const TAKEN_XATTR: &str = "system.ecfs.taken";

const MAX_REQUEST_BYTES: u32 = 1 << 20;
const STATFS_BLOCK_BYTES: u32 = 4096;

#[derive(Clone)]
pub struct Adapter {
    pub backing: Arc<Backing>,
    /// Locks go through the daemon, since other mounts have to see them.
    pub shares_locks: bool,
    pub caching: KernelCaching,
    pub socket: PathBuf,
    /// Changes to directories are durable before they are answered.
    pub syncs_directories: bool,
    /// What was agreed with the kernel.
    pub capabilities: InitFlags,
    /// What the kernel can do, which tells its age.
    pub offered: InitFlags,
    /// Set by `init`: whether the kernel passes sync and syncfs to this mount.
    pub hears_sync: Arc<OnceLock<bool>>,
    pub access_rules: AccessRules,
    pub dispatcher: Arc<Dispatcher>,
    /// How many of the session's threads are in `wait_for_pages`.
    pub page_waiters: Arc<AtomicUsize>,
    pub mounted_at: Timestamp,
    pub sharing: Arc<Sharing>,
}

/// What an open does to the kernel's cache of the file.
enum Caching {
    AsUsual,
    /// The next read has to reach the daemon.
    Dropped,
    /// The file must not be mapped for writing, which the kernel refuses only without its cache.
    Bypassed,
}

/// Sends the error, or runs the block with the value.
macro_rules! answer {
    ($adapter:ident, $reply:ident, $outcome:expr, |$value:pat_param| $success:expr) => {{
        match $outcome {
            Ok($value) => $success,
            Err(errno) => $reply.error(errno),
        }
        $adapter.dispatcher.park_if_spare()
    }};
}

impl Adapter {
    fn reply_with_entry(&self, asked: AskedName, found: Found, reply: ReplyEntry) {
        let ttl = self.ttl(asked.directory).min(self.ttl(INodeNo(found.id.0)));
        self.give_name(asked, |name_ttl| {
            let name_ttl = if found.is_same_for_all { name_ttl.min(*ttl) } else { Duration::ZERO };
            reply.entry_with_ttls(ttl, &name_ttl, &self.held(&found), found.generation)
        })
    }

    pub(super) fn run<T>(
        &self,
        call: Call,
        operation: impl FnOnce(&Arc<Filesystem>) -> Result<T, FsError>,
    ) -> Result<T, Errno> {
        let outcome = self.dispatcher.run(call, || operation(&self.backing.fs()));
        if matches!(outcome, Err(Errno::ESTALE)) && self.shares_locks {
            self.sharing.races.note_lost(call);
        }
        outcome
    }

    fn change<T>(
        &self,
        call: Call,
        operation: impl Fn(&Filesystem) -> Result<T, FsError>,
    ) -> Result<T, Errno> {
        self.run(call, |fs| retry_change(fs, &operation))
    }

    fn change_directory<T>(
        &self,
        call: Call,
        operation: impl Fn(&Filesystem) -> Result<T, FsError>,
    ) -> Result<T, Errno> {
        self.run(call, |fs| {
            let outcome = retry_change(fs, &operation)?;
            if self.syncs_directories {
                fs.sync()?;
            }
            Ok(outcome)
        })
    }

    /// As on ext4, a read-only mount changes no access time.
    pub(super) fn access_rules(&self) -> AccessRules {
        if self.backing.is_read_only() { AccessRules::NEVER } else { self.access_rules }
    }

    /// The attributes for a reply that gives the kernel a reference.
    fn held(&self, found: &Found) -> fuser::FileAttr {
        self.backing.fs().hold(found.id);
        attributes(found.id, &found.inode)
    }

    fn make(&self, call: Call, parent: INodeNo, name: &OsStr, new: &NewInode, reply: ReplyEntry) {
        let asked = self.asked_name(call, parent, name);
        let made = self.change_directory(call, |fs| {
            let made = fs.create(parent.into(), Some(name.as_bytes()), new);
            Found::new(fs, made.map_err(|error| self.sharing.races.final_error(call, parent.into(), error))?)
        });
        answer!(self, reply, made, |made| self.reply_with_entry(asked, made, reply));
    }

    fn make_file(
        &self,
        (call, request): (Call, &Request),
        parent: INodeNo,
        name: Option<&OsStr>,
        new: NewInode,
        flags: i32,
        reply: ReplyCreate,
    ) {
        let asked = self.asked_name(call, parent, name.unwrap_or_default());
        let (new, caller) = (NewInode { is_opened: true, ..new }, Caller(request));
        let made = self.change_directory(call, |fs| {
            let name = name.map(OsStr::as_bytes);
            let made =
                self.sharing.races.create_file(fs, (call, caller), (parent.into(), name), &new, flags)?;
            if let (Some(name), Some((id, _))) = (name, &made) {
                self.sharing.memory_files.note_name(fs, parent.into(), name, *id);
            }
            made.map(|made| Found::new(fs, made)).transpose()
        });
        let made = made.and_then(|made| made.ok_or(Errno::EACCES));
        let (handle, how) = self.new_handle(flags);
        answer!(self, reply, made, |made| {
            self.give_name(asked, |ttl| reply.created(&ttl, &self.held(&made), made.generation, handle, how))
        });
    }

    /// Checks an open against the inode.
    fn examine_open(&self, fs: &Filesystem, id: InodeId, flags: i32) -> Result<Caching, FsError> {
        let writes = flags & libc::O_ACCMODE != libc::O_RDONLY;
        if !writes && !self.access_rules().counts_reads(flags) {
            return Ok(Caching::AsUsual);
        }
        let inode = fs.inode(id)?;
        access::check_flags(&inode, flags)?;
        let can_be_mapped = flags & libc::O_ACCMODE == libc::O_RDWR;
        // Before Linux 6.6 a write past the cache left other readers with the old pages.
        if can_be_mapped
            && inode.flags.protects()
            && self.offered.contains(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP)
        {
            return Ok(Caching::Bypassed);
        }
        Ok(if self.access_rules().awaits_read(fs, (id, &inode), flags) {
            Caching::Dropped
        } else {
            Caching::AsUsual
        })
    }

    fn answer_xattr(&self, reply: ReplyXattr, room: u32, outcome: Result<Vec<u8>, Errno>) {
        answer!(self, reply, outcome, |bytes| translate::reply_with_xattr(reply, room, &bytes));
    }
}

impl fuser::Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let mut wanted = InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_SETXATTR_EXT
            | InitFlags::FUSE_HAS_SYNCFS
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2;
        // Files that are opened for appending bypass the cache, and could not be mapped without this.
        wanted.set(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP, !self.caching.keeps_pages);
        wanted.set(InitFlags::FUSE_POSIX_LOCKS | InitFlags::FUSE_FLOCK_LOCKS, self.shares_locks);
        wanted.set(InitFlags::FUSE_CACHE_SYMLINKS, !self.access_rules.keeps_those_of_files());
        wanted.set(InitFlags::FUSE_DO_READDIRPLUS, self.caching.keeps_listings);
        let keeps_listings = self.caching.keeps_listings && !self.access_rules.keeps_those_of_directories();
        wanted.set(InitFlags::FUSE_NO_OPENDIR_SUPPORT, keeps_listings);
        (self.offered, self.capabilities) = (config.capabilities(), wanted & config.capabilities());
        self.hears_sync.get_or_init(|| self.capabilities.contains(InitFlags::FUSE_HAS_SYNCFS));
        let refused = |_| std::io::Error::from_raw_os_error(libc::EPROTO);
        config.add_capabilities(self.capabilities).map_err(|_| refused(0))?;
        // fuser refuses this on an old kernel, and on a mount that is only for its owner.
        let _ = config.add_capabilities(InitFlags::FUSE_ALLOW_IDMAP);
        // The parts of one large direct write are to arrive in order, so that a crash leaves no later part alone.
        config.remove_capabilities(InitFlags::FUSE_ASYNC_DIO);
        // Most reads come as the kernel's readahead, of which it sends only this many at once.
        config.set_max_background(2 * THREADS as u16).map_err(|_| refused(0))?;
        config.set_max_write(MAX_REQUEST_BYTES).map(drop).map_err(refused)
    }

    /// Only the wait for a lock can be cut short. `ENOSYS` tells the kernel to stop asking.
    fn interrupt(&self, _: &Request, waiter: RequestId) -> Result<(), Errno> {
        self.shares_locks.then(|| self.sharing.interrupt(waiter)).ok_or(Errno::ENOSYS)
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let call = Call::new("lookup", request, parent);
        let asked = self.asked_name(call, parent, name);
        match self.run(call, |fs| Found::for_caller(fs, Caller(request), self.find(fs, call, parent, name)?))
        {
            Err(errno) if errno == Errno::ENOENT => {
                self.give_name(asked, |ttl| reply.entry(&ttl, &translate::no_such_name(), Generation(0)))
            }
            found => answer!(self, reply, found, |found| self.reply_with_entry(asked, found, reply)),
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.backing.fs().release(ino.into(), count);
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let call = Call::new("getattr", request, ino);
        let final_error = |error| self.sharing.races.final_error(call, ino.into(), error);
        answer!(self, reply, self.run(call, |fs| fs.inode(ino.into()).map_err(final_error)), |inode| reply
            .attr(self.ttl(ino), &attributes(ino.into(), &inode)));
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        asked: SetAttr,
        _: Option<FileHandle>,
        drops_privileges: bool,
        reply: ReplyAttr,
    ) {
        let call = Call::new("setattr", request, ino);
        let changed = self.change(call, |fs| {
            let mut changes = translate::attribute_changes(&asked, fs.now());
            // A request that changes nothing is all that the kernel sends where only the set-ID bits are to go.
            if drops_privileges || changes == AttributeChanges::default() {
                changes.set_id_loss = access::set_id_loss(Caller(request), &fs.inode(ino.into())?);
            }
            fs.set_attributes(ino.into(), &changes)
        });
        answer!(self, reply, changed, |inode| reply.attr(self.ttl(ino), &attributes(ino.into(), &inode)));
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        let call = Call::new("readlink", request, ino);
        // A link that another mount has deleted has no target. Its missing inode has the kernel look it up again.
        let target = self.run(call, |fs| {
            self.access_rules().note_read(fs, ino.into(), libc::O_RDONLY);
            fs.symlink_target(ino.into()).or_else(|error| fs.inode(ino.into()).and(Err(error)))
        });
        answer!(self, reply, target, |target| reply.data(&target));
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        kind: FileType,
        mode: Mode,
        umask: Mode,
        device_number: u32,
        owner: fuser::Owner,
        _: &[SecurityContext],
        reply: ReplyEntry,
    ) {
        let call = Call::new("mknod", request, parent);
        answer!(self, reply, self.run(call, |_| translate::kind_of(kind)), |kind| {
            self.make(
                call,
                parent,
                name,
                &NewInode { device_number, ..new_inode(kind, mode, umask, owner) },
                reply,
            )
        });
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: Mode,
        umask: Mode,
        owner: fuser::Owner,
        _: &[SecurityContext],
        reply: ReplyEntry,
    ) {
        let call = Call::new("mkdir", request, parent);
        self.make(call, parent, name, &new_inode(Kind::Directory, mode, umask, owner), reply);
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: fuser::Owner,
        _: &[SecurityContext],
        reply: ReplyEntry,
    ) {
        let call = Call::new("symlink", request, parent);
        let target = target.as_os_str().as_bytes();
        self.make(
            call,
            parent,
            name,
            &NewInode {
                target,
                ..new_inode(Kind::Symlink, Mode::from_bits_retain(0o777), Mode::empty(), owner)
            },
            reply,
        );
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: Mode,
        umask: Mode,
        flags: OpenFlags,
        _: bool,
        owner: fuser::Owner,
        _: &[SecurityContext],
        reply: ReplyCreate,
    ) {
        let call = Call::new("create", request, parent);
        self.make_file(
            (call, request),
            parent,
            Some(name),
            new_inode(Kind::File, mode, umask, owner),
            flags.0,
            reply,
        );
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: Mode,
        umask: Mode,
        flags: OpenFlags,
        _: bool,
        owner: fuser::Owner,
        _: &[SecurityContext],
        reply: ReplyCreate,
    ) {
        let call = Call::new("tmpfile", request, parent);
        self.make_file(
            (call, request),
            parent,
            None,
            new_inode(Kind::File, mode, umask, owner),
            flags.0,
            reply,
        );
    }

    fn link(&self, request: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let call = Call::new("link", request, ino);
        let asked = self.asked_name(call, parent, name);
        let linked = self.change_directory(call, |fs| {
            Found::new(fs, (ino.into(), fs.link(ino.into(), parent.into(), name.as_bytes())?))
        });
        answer!(self, reply, linked, |linked| self.reply_with_entry(asked, linked, reply));
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let call = Call::new("unlink", request, parent);
        answer!(
            self,
            reply,
            self.change_directory(call, |fs| fs.unlink(parent.into(), name.as_bytes())),
            |()| { reply.ok() }
        );
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let call = Call::new("rmdir", request, parent);
        answer!(
            self,
            reply,
            self.change_directory(call, |fs| fs.remove_directory(parent.into(), name.as_bytes())),
            |()| reply.ok()
        );
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        owner: Option<fuser::Owner>,
        reply: ReplyEmpty,
    ) {
        let call = Call::new("rename", request, parent);
        let (from, to) = ((parent.into(), name.as_bytes()), (new_parent.into(), new_name.as_bytes()));
        answer!(
            self,
            reply,
            self.change_directory(call, |fs| fs.rename(from, to, translate::rename_mode(flags, owner)?)),
            |()| reply.ok()
        );
    }

    /// Declining opens with `ENOSYS` would be faster, but then a snapshot's file could be mapped for writing.
    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let call = Call::new("open", request, ino);
        if InodeId::from(ino).is_read_only() && flags.0 & libc::O_ACCMODE != libc::O_RDONLY {
            return reply.error(Errno::EROFS);
        }
        if set_id::is_suspect(Caller(request), ino.into(), flags.0) {
            match self.run(call, |fs| fs.inode(ino.into())) {
                Ok(inode) if !set_id::has_two_faces(ino.into(), &inode) => {}
                refused => return reply.error(refused.err().unwrap_or(Errno::EACCES)),
            }
        }
        let id = InodeId::from(ino);
        let opened = self.run(call, |fs| {
            fs.open_file(id)?;
            self.examine_open(fs, id, flags.0).inspect_err(|_| fs.close_file(id))
        });
        let (handle, how) = self.new_handle(flags.0);
        answer!(self, reply, opened, |caching| {
            if !self.caching.keeps_pages || matches!(caching, Caching::Dropped) {
                self.invalidate(ino, None);
            }
            match caching {
                Caching::AsUsual => reply.opened(handle, how),
                Caching::Dropped => reply.opened(handle, how - FopenFlags::FOPEN_KEEP_CACHE),
                Caching::Bypassed => {
                    reply.opened(FileHandle(handle.0 | BYPASSES_CACHE), how | FopenFlags::FOPEN_DIRECT_IO)
                }
            }
        });
    }

    /// `ENOSYS` tells a kernel that can do without opening to stop asking. It then caches listings until
    /// the directory's mtime changes, which another mount of a shared pool could put back.
    fn opendir(&self, _: &Request, _: INodeNo, flags: OpenFlags, reply: ReplyOpen) {
        if self.capabilities.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT) {
            return reply.error(Errno::ENOSYS);
        }
        let handle = if flags.0 & libc::O_NOATIME == 0 { FileHandle(0) } else { LEAVES_ACCESS_TIME };
        reply.opened(handle, FopenFlags::empty());
    }

    fn read(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let call = Call::new("read", request, ino);
        let read = self.run(call, |fs| {
            self.access_rules().note_read(fs, ino.into(), flags.0);
            fs.read(ino.into(), offset, size as usize)
        });
        answer!(self, reply, read, |bytes| reply.data(&bytes));
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        bytes: &[u8],
        flags: WriteFlags,
        open_flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let call = Call::new("write", request, ino);
        let writer = Writer {
            stream: request.pid(),
            drops_privileges: flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID),
        };
        let write = |fs: &Filesystem| {
            if !appends(handle, open_flags) {
                return fs.write(ino.into(), offset, bytes, writer);
            }
            if writer.drops_privileges {
                self.drop_privileges(fs, Caller(request), ino)?;
            }
            fs.append(ino.into(), bytes, writer)
        };
        let range = offset..offset.saturating_add(bytes.len() as u64);
        let outcome = self.change(call, write);
        // Pages that are being written back hold what the user wants, and the kernel reports their failure.
        // Those of a protected file must not stay on view, though.
        if let Err(errno) = outcome
            && (errno == Errno::EPERM || !flags.contains(WriteFlags::FUSE_WRITE_CACHE))
        {
            reply.error(errno);
            return self.forget_refused_bytes(call, ino, range);
        }
        // The kernel would go on honouring the set-ID bit that it has cached.
        if outcome == Ok(true) {
            self.invalidate(ino, None);
        }
        let length = bytes.len() as u32;
        if handle.0 & BYPASSES_CACHE == 0 || flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            return answer!(self, reply, outcome, |_| reply.written(length));
        }
        // The kernel raises the size before it drops its last page, whose zeros a reader would take for data.
        self.wait_for_pages(move |this| {
            this.drop_pages(call, ino, range);
            reply.written(length)
        });
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: FallocateFlags,
        reply: ReplyEmpty,
    ) {
        let call = Call::new("fallocate", request, ino);
        let allocated = self.change(call, |fs| {
            let how = translate::allocation(mode)?;
            self.drop_privileges(fs, Caller(request), ino)?;
            fs.allocate(ino.into(), offset, length, how)
        });
        answer!(self, reply, allocated, |()| reply.ok());
    }

    fn lseek(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        whence: Whence,
        reply: ReplyLseek,
    ) {
        let call = Call::new("lseek", request, ino);
        // On a thread of its own, as it may wait for writes that the session's threads must be free to answer.
        let this = self.clone();
        let seek = move || {
            answer!(this, reply, this.run(call, |fs| this.seek(fs, ino, offset, whence)), |found| reply
                .offset(found))
        };
        if let Err(error) = std::thread::Builder::new().name("seek".into()).spawn(seek) {
            log::error!("cannot start a thread: {error}");
        }
    }

    fn copy_file_range(
        &self,
        request: &Request,
        source: INodeNo,
        _: FileHandle,
        source_offset: u64,
        target: INodeNo,
        _: FileHandle,
        target_offset: u64,
        length: u64,
        _: CopyFileRangeFlags,
        reply: ReplyCopyFileRange,
    ) {
        let call = Call::new("copy_file_range", request, target);
        let copied = self.change(call, |fs| {
            self.drop_privileges(fs, Caller(request), target)?;
            let (source, target) = ((source.into(), source_offset), (target.into(), target_offset));
            fs.clone_range(source, target, length)
        });
        answer!(self, reply, copied, |length| reply.copied(length));
    }

    fn flush(&self, request: &Request, ino: INodeNo, _: FileHandle, owner: LockOwner, reply: ReplyEmpty) {
        let call = Call::new("flush", request, ino);
        if !self.shares_locks {
            return reply.error(Errno::ENOSYS);
        }
        let closed = self.change(call, |fs| {
            locks_of(fs)?.publish_and_unlock(ino.into(), |locker| locker.owner == owner.0)
        });
        answer!(self, reply, closed, |()| reply.ok());
    }

    fn release(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let call = Call::new("release", request, ino);
        if self.shares_locks {
            // The kernel passes a release's error on to no one, so it is dropped. The background tries again.
            let _ = self.run(call, |fs| {
                locks_of(fs)?.publish_and_unlock(ino.into(), |locker| locker.handle == handle.0)
            });
        }
        self.backing.fs().close_file(ino.into());
        reply.ok();
    }

    fn getlk(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: LockType,
        reply: ReplyLock,
    ) {
        let call = Call::new("getlk", request, ino);
        let found = self.run(call, |fs| {
            self.sharing.conflicting_lock(fs, ino.into(), lock_of(handle, owner, (first, last), kind, 0))
        });
        answer!(self, reply, found, |found| match found {
            Some(lock) => reply.locked(
                lock.first,
                lock.last,
                if lock.is_exclusive { LockType::Write } else { LockType::Read },
                lock.pid
            ),
            None => reply.locked(first, last, LockType::Unlock, 0),
        });
    }

    fn setlk(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: LockType,
        pid: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let call = Call::new("setlk", request, ino);
        let lock = lock_of(handle, owner, (first, last), kind, pid);
        if kind == LockType::Unlock {
            answer!(self, reply, self.run(call, |fs| locks_of(fs)?.unlock(ino.into(), lock)), |()| reply
                .ok());
        } else {
            self.take_lock((call, request.request_id()), ino, lock, waits, reply);
        }
    }

    fn statx(
        &self,
        request: &Request,
        ino: INodeNo,
        _: Option<FileHandle>,
        _: fuser::StatxMask,
        reply: fuser::ReplyStatx,
    ) {
        let call = Call::new("statx", request, ino);
        answer!(self, reply, self.run(call, |fs| fs.inode(ino.into())), |inode| {
            let btime = Some(inode.created.into());
            reply.statx(self.ttl(ino), &fuser::StatxAttr { btime, ..attributes(ino.into(), &inode).into() })
        });
    }

    fn fsync(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let call = Call::new("fsync", request, ino);
        answer!(self, reply, self.change(call, |fs| fs.sync_inode(ino.into())), |()| reply.ok());
    }

    fn fsyncdir(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let call = Call::new("fsyncdir", request, ino);
        answer!(self, reply, self.run(call, |fs| fs.sync()), |()| reply.ok());
    }

    fn syncfs(&self, request: &Request, ino: INodeNo, reply: ReplyEmpty) {
        let call = Call::new("syncfs", request, ino);
        answer!(self, reply, self.run(call, |fs| fs.sync()), |()| reply.ok());
    }

    fn readdir(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let call = Call::new("readdir", request, ino);
        answer!(
            self,
            reply,
            self.entries(call, (ino, handle), offset, reply.remaining_capacity() / 32),
            |entries| {
                for DirectoryEntry { position, name, id, kind } in entries {
                    if reply.add(
                        INodeNo(id.0),
                        position,
                        translate::file_type(kind),
                        OsStr::from_bytes(&name),
                    ) {
                        break;
                    }
                }
                reply.ok()
            }
        );
    }

    fn readdirplus(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let call = Call::new("readdirplus", request, ino);
        let listed =
            self.entries(call, (ino, handle), offset, reply.remaining_capacity() / 160).and_then(|entries| {
                self.run(call, |fs| {
                    entries
                        .into_iter()
                        .map(|entry| {
                            Ok((
                                Found::for_caller(fs, Caller(request), (entry.id, fs.inode(entry.id)?))?,
                                entry,
                            ))
                        })
                        .collect::<Result<Vec<_>, _>>()
                })
            });
        answer!(self, reply, listed, |listed| {
            for (Found { id, inode, generation, is_same_for_all }, DirectoryEntry { position, name, .. }) in
                listed
            {
                if reply.add(
                    position,
                    OsStr::from_bytes(&name),
                    if is_same_for_all { self.ttl(ino) } else { &Duration::ZERO },
                    &attributes(id, &inode),
                    generation,
                ) {
                    break;
                }
                // The kernel takes no reference for `.` and `..`.
                if position > DOT_ENTRIES {
                    self.backing.fs().hold(id);
                }
            }
            reply.ok()
        });
    }

    fn ioctl(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        number: u32,
        given: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        let call = Call::new("ioctl", request, ino);
        let outcome = match Command::of(number) {
            Some(Command::Get(form)) => self.run(call, |fs| Ok(form.encode(fs.inode(ino.into())?.flags))),
            // The kernel has checked who may set flags since Linux 5.13, which also brought this capability.
            Some(Command::Set(form)) if self.offered.contains(InitFlags::FUSE_SETXATTR_EXT) => {
                let flags = form.decode(given);
                return self.wait_for_pages(move |this| {
                    match this.change(call, |fs| this.set_flags(fs, ino, flags.clone()?)) {
                        Ok(()) => reply.ioctl(0, &[]),
                        Err(errno) => reply.error(errno),
                    }
                });
            }
            _ => Err(Errno::ENOTTY),
        };
        answer!(self, reply, outcome, |bytes| reply.ioctl(0, &bytes));
    }

    fn statfs(&self, request: &Request, ino: INodeNo, reply: ReplyStatfs) {
        let call = Call::new("statfs", request, ino);
        answer!(self, reply, self.run(call, |fs| fs.room(ino.into(), Caller(request).user())), |room| {
            let block = STATFS_BLOCK_BYTES;
            let [total, free] = [room.total_bytes, room.free_bytes].map(|bytes| bytes / u64::from(block));
            reply.statfs(
                total,
                free,
                free,
                room.total_files,
                room.free_files,
                block,
                MAX_NAME_BYTES as u32,
                block,
            )
        });
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: XattrFlags,
        _: u32,
        drops_set_group_id: bool,
        reply: ReplyEmpty,
    ) {
        let call = Call::new("setxattr", request, ino);
        let is_member = |group| match self.capabilities.contains(InitFlags::FUSE_SETXATTR_EXT) {
            true => !drops_set_group_id,
            false => access::may_keep_set_group_id(Caller(request), group),
        };
        let set = self.change(call, |fs| {
            fs.set_xattr(ino.into(), name.as_bytes(), value, translate::xattr_mode(flags)?, is_member)
        });
        answer!(self, reply, set, |()| reply.ok());
    }

    fn getxattr(&self, request: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let call = Call::new("getxattr", request, ino);
        if InodeId::from(ino) == InodeId::ROOT && name == CONTROL_XATTR {
            return self.answer_xattr(reply, room, Ok(self.socket.as_os_str().as_bytes().to_vec()));
        }
        let value = self.run(call, |fs| match name.as_bytes() {
            _ if name == TAKEN_XATTR => Ok(fs.snapshot_time(ino.into())?.seconds.to_string().into()),
            name if set_id::hides_xattr(Caller(request), ino.into(), name) => Err(FsError::NoAttribute),
            name => fs.xattr(ino.into(), name),
        });
        self.answer_xattr(reply, room, value);
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let call = Call::new("listxattr", request, ino);
        let is_shown = |name: &Vec<u8>| !set_id::hides_xattr(Caller(request), ino.into(), name);
        let join =
            |names: Vec<Vec<u8>>| translate::xattr_list(Caller(request), names.into_iter().filter(is_shown));
        self.answer_xattr(reply, room, self.run(call, |fs| fs.xattr_names(ino.into())).map(join));
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let call = Call::new("removexattr", request, ino);
        answer!(self, reply, self.change(call, |fs| fs.remove_xattr(ino.into(), name.as_bytes())), |()| {
            reply.ok()
        });
    }
}
