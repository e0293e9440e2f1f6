//! A disk that can hang, be slow or fail, and that counts its traffic: a pass-through FUSE mount.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    BackgroundSession, Config, FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, LockOwner,
    Mode, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty,
    ReplyEntry, ReplyOpen, ReplyStatfs, ReplyWrite, Request, SecurityContext, WriteFlags,
};
use parking_lot::Mutex;

use crate::harness::Scratch;

/// Names and attributes are cached as they are for a real disk. Data is not, so every read is seen.
const TTL: Duration = Duration::from_secs(3600);
const UNCACHED: FopenFlags = FopenFlags::FOPEN_DIRECT_IO;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Fault {
    #[default]
    None,
    Hangs,
    TakesASecond,
    FailsJournalWrites,
    FailsSyncs,
    /// Syncs are slow, but not so slow that the pool goes on without the disk.
    SyncsSlowly,
    FailsReads,
    /// Listings are slow, as in a cold directory of a large device.
    ListsSlowly,
}

/// Drop it before its `Scratch`, so that the pool can be unmounted.
pub struct FaultyDisk {
    shared: Arc<Shared>,
    _unmounted_with_the_scratch: std::mem::ManuallyDrop<BackgroundSession>,
}

#[derive(Default)]
struct Shared {
    fault: Mutex<Fault>,
    bytes_read: AtomicU64,
    bytes_written: AtomicU64,
    /// The path of each inode number. Numbers are not reused.
    paths: Mutex<HashMap<u64, PathBuf>>,
    last_inode: AtomicU64,
}

struct PassThrough(Arc<Shared>);

impl FaultyDisk {
    /// Mounts a faulty disk on `disks/{disk}`, keeping its files in `platters/{disk}`.
    pub fn mount(scratch: &Scratch, disk: usize) -> Self {
        Self::mount_at(scratch, disk, "disks")
    }

    /// Like `mount`, but on `{top}/{disk}`.
    pub fn mount_at(scratch: &Scratch, disk: usize, top: &str) -> Self {
        scratch.sh(&format!("mkdir -p {top}/{disk} platters/{disk}")).ok();
        let shared = Arc::new(Shared::default());
        assert_eq!(shared.inode_of(scratch.path(format!("platters/{disk}"))), INodeNo::ROOT);
        let mut config = Config::default();
        config.n_threads = Some(4);
        let mount_point = scratch.path(format!("{top}/{disk}"));
        let session = fuser::spawn_mount(PassThrough(shared.clone()), mount_point, &config).unwrap();
        Self { shared, _unmounted_with_the_scratch: std::mem::ManuallyDrop::new(session) }
    }

    /// Six faulty disks, under a mounted 4+2 pool.
    pub fn under_new_pool(scratch: &Scratch) -> Vec<Self> {
        let disks = (1..=6).map(|disk| Self::mount(scratch, disk)).collect();
        scratch.sh("ecfs create pool.toml disks/{1..6} --scheme 4+2 --mount mnt").ok();
        disks
    }

    pub fn set(&self, fault: Fault) {
        *self.shared.fault.lock() = fault;
    }

    /// Has the disk hang for `seconds`, and returns when it answers again.
    pub fn stall(&self, seconds: u64) {
        self.set(Fault::Hangs);
        std::thread::sleep(Duration::from_secs(seconds));
        self.set(Fault::None);
    }

    /// The bytes read from every file but the label, which the daemon's probes read.
    pub fn bytes_read(&self) -> u64 {
        self.shared.bytes_read.load(Ordering::Relaxed)
    }

    pub fn bytes_written(&self) -> u64 {
        self.shared.bytes_written.load(Ordering::Relaxed)
    }
}

impl Drop for FaultyDisk {
    fn drop(&mut self) {
        self.set(Fault::None);
    }
}

impl Shared {
    /// Begins a request: takes as long as the fault says, and finds the file.
    fn reach(&self, inode: INodeNo) -> io::Result<PathBuf> {
        while self.has(Fault::Hangs) {
            std::thread::sleep(Duration::from_millis(50));
        }
        if self.has(Fault::TakesASecond) {
            std::thread::sleep(Duration::from_secs(1));
        }
        self.paths.lock().get(&inode.0).cloned().ok_or(rustix::io::Errno::NOENT.into())
    }

    fn has(&self, fault: Fault) -> bool {
        *self.fault.lock() == fault
    }

    fn fail_on(&self, fault: Fault) -> io::Result<()> {
        if self.has(fault) { Err(rustix::io::Errno::IO.into()) } else { Ok(()) }
    }

    fn inode_of(&self, path: PathBuf) -> INodeNo {
        let mut paths = self.paths.lock();
        let known = paths.iter().find(|(_, known)| known.as_os_str() == path).map(|(&inode, _)| inode);
        let inode = known.unwrap_or_else(|| self.last_inode.fetch_add(1, Ordering::Relaxed) + 1);
        paths.insert(inode, path);
        INodeNo(inode)
    }

    fn attributes(&self, path: PathBuf) -> io::Result<FileAttr> {
        let found = path.metadata()?;
        Ok(FileAttr {
            ino: self.inode_of(path),
            size: found.len(),
            blocks: found.blocks(),
            atime: UNIX_EPOCH,
            mtime: found.modified()?,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: if found.is_dir() { FileType::Directory } else { FileType::RegularFile },
            perm: 0o700,
            nlink: found.nlink() as u32,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 4096,
            flags: 0,
        })
    }
}

/// Runs the first block, then sends its error or runs the second with its value.
macro_rules! answer {
    ($reply:ident, $work:block, |$value:pat_param| $success:expr) => {{
        let work = || -> io::Result<_> { $work };
        match work() {
            Ok($value) => $success,
            Err(error) => $reply.error(error.into()),
        }
    }};
}

#[rustfmt::skip]
impl fuser::Filesystem for PassThrough {
    fn init(&mut self, _: &Request, config: &mut fuser::KernelConfig) -> io::Result<()> {
        config.add_capabilities(fuser::InitFlags::FUSE_ATOMIC_O_TRUNC).map_err(|_| io::ErrorKind::Unsupported.into())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        answer!(reply, { self.0.attributes(self.0.reach(parent)?.join(name)) },
            |found| reply.entry(&TTL, &found, Generation(0)));
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        answer!(reply, { self.0.attributes(self.0.reach(inode)?) }, |found| reply.attr(&TTL, &found));
    }

    fn mkdir(
        &self, _: &Request, parent: INodeNo, name: &OsStr, _: Mode, _: Mode, _: Owner, _: &[SecurityContext],
        reply: ReplyEntry,
    ) {
        answer!(reply, {
            let path = self.0.reach(parent)?.join(name);
            std::fs::create_dir(&path)?;
            self.0.attributes(path)
        }, |made| reply.entry(&TTL, &made, Generation(0)));
    }

    fn create(
        &self, _: &Request, parent: INodeNo, name: &OsStr, _: Mode, _: Mode, _: OpenFlags, _: bool, _: Owner,
        _: &[SecurityContext], reply: ReplyCreate,
    ) {
        answer!(reply, {
            let path = self.0.reach(parent)?.join(name);
            File::create(&path)?;
            self.0.attributes(path)
        }, |made| reply.created(&TTL, &made, Generation(0), FileHandle(0), UNCACHED));
    }

    fn open(&self, _: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        answer!(reply, {
            let truncates = flags.0 & libc::O_TRUNC != 0;
            File::options().write(true).truncate(truncates).open(self.0.reach(inode)?)
        }, |_| reply.opened(FileHandle(0), UNCACHED));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(reply, {
            let path = self.0.reach(parent)?.join(name);
            self.0.paths.lock().retain(|_, known| known.as_os_str() != path);
            std::fs::remove_file(path)
        }, |()| reply.ok());
    }

    fn rename(
        &self, _: &Request, parent: INodeNo, name: &OsStr, new_parent: INodeNo, new_name: &OsStr,
        _: RenameFlags, _: Option<Owner>, reply: ReplyEmpty,
    ) {
        answer!(reply, {
            let from = self.0.reach(parent)?.join(name);
            let moved = self.0.inode_of(from.clone());
            let mut paths = self.0.paths.lock();
            let to = paths[&new_parent.0].join(new_name);
            std::fs::rename(from, &to)?;
            paths.retain(|_, known| known.as_os_str() != to);
            Ok(paths.insert(moved.0, to))
        }, |_| reply.ok());
    }

    fn read(
        &self, _: &Request, inode: INodeNo, _: FileHandle, offset: u64, size: u32, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        answer!(reply, {
            let path = self.0.reach(inode)?;
            let mut bytes = vec![0; size as usize];
            let length = File::open(&path)?.read_at(&mut bytes, offset)?;
            bytes.truncate(length);
            if !path.ends_with("label") {
                self.0.bytes_read.fetch_add(length as u64, Ordering::Relaxed);
                self.0.fail_on(Fault::FailsReads)?;
            }
            Ok(bytes)
        }, |bytes| reply.data(&bytes));
    }

    fn write(
        &self, _: &Request, inode: INodeNo, _: FileHandle, offset: u64, bytes: &[u8], _: WriteFlags,
        _: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        answer!(reply, {
            let path = self.0.reach(inode)?;
            if path.with_file_name("").ends_with("journal") {
                self.0.fail_on(Fault::FailsJournalWrites)?;
            }
            self.0.bytes_written.fetch_add(bytes.len() as u64, Ordering::Relaxed);
            File::options().write(true).open(path)?.write_all_at(bytes, offset)
        }, |()| reply.written(bytes.len() as u32));
    }

    fn fsync(&self, _: &Request, inode: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        if self.0.fail_on(Fault::SyncsSlowly).is_err() {
            std::thread::sleep(Duration::from_millis(150));
        }
        answer!(reply, { self.0.reach(inode).and(self.0.fail_on(Fault::FailsSyncs)) }, |()| reply.ok());
    }

    fn fsyncdir(&self, request: &Request, inode: INodeNo, handle: FileHandle, data: bool, reply: ReplyEmpty) {
        self.fsync(request, inode, handle, data, reply);
    }

    /// Offsets are inode numbers, so a listing skips nothing while the directory changes.
    fn readdir(&self, _: &Request, inode: INodeNo, _: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        if offset == 0 && self.0.has(Fault::ListsSlowly) {
            std::thread::sleep(Duration::from_millis(700));
        }
        answer!(reply, {
            let entries = self.0.reach(inode)?.read_dir()?.flatten();
            let mut entries: Vec<_> = entries
                .filter_map(|entry| Some((self.0.attributes(entry.path()).ok()?, entry.file_name())))
                .filter(|(found, _)| found.ino.0 > offset)
                .collect();
            entries.sort_by_key(|(found, _)| found.ino.0);
            Ok(entries)
        }, |entries| {
            entries.iter().any(|(found, name)| reply.add(found.ino, found.ino.0, found.kind, name));
            reply.ok()
        });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        answer!(reply, { Ok(rustix::fs::statvfs(self.0.reach(INodeNo::ROOT)?)?) }, |volume| {
            let block = volume.f_frsize as u32;
            reply.statfs(volume.f_blocks, volume.f_bfree, volume.f_bavail, 0, 0, block, 255, block)
        });
    }
}
