//! Open files and locks on a pool that other mounts have too.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};
use fuser::{Errno, FileHandle, FopenFlags, INodeNo, LockOwner, LockType, OpenFlags, ReplyEmpty, RequestId};

use super::adapter::Adapter;
use super::dispatch::Call;
use super::races::Races;
use super::shared_memory::MemoryFiles;
use crate::backoff::Backoff;
use crate::fs::{FileLocks, Filesystem, FsError, Inode, InodeId, Lock, Locker, Sharers};
use crate::locks::Mutex;

/// A handle's flag: the file was opened for appending, so its writes go to the end that the daemon knows.
const APPENDS: u64 = 1;
/// A handle's flag: its reads and writes go past the kernel's cache.
pub const BYPASSES_CACHE: u64 = 2;
const LOCK_RETRIES: Backoff = Backoff::new(Duration::from_millis(1), Duration::from_millis(50));

/// What the adapter remembers only because of other mounts.
#[derive(Default)]
pub struct Sharing {
    pub races: Races,
    pub memory_files: MemoryFiles,
    /// The requests that are taking a lock, each with the way to interrupt it.
    waiters: Mutex<HashMap<RequestId, Sender<()>>>,
}

/// Whether a write goes to the file's end, which may be beyond where the kernel believes it to be.
pub fn appends(handle: FileHandle, flags: OpenFlags) -> bool {
    handle.0 & APPENDS != 0 && flags.0 & libc::O_APPEND != 0
}

/// flock(2) arrives as a lock on the whole file, whose owner is the open file.
pub fn lock_of(
    handle: FileHandle,
    owner: LockOwner,
    (first, last): (u64, u64),
    kind: LockType,
    pid: u32,
) -> Lock {
    Lock {
        locker: Locker { owner: owner.0, handle: handle.0 },
        pid,
        first,
        last,
        is_exclusive: kind == LockType::Write,
    }
}

pub fn locks_of(fs: &Filesystem) -> Result<&FileLocks, FsError> {
    fs.file_locks().ok_or(FsError::Unsupported)
}

impl Sharing {
    /// Ends a request's wait for a lock. fuser calls again if the request had not been listed yet.
    pub fn interrupt(&self, waiter: RequestId) {
        if let Some(wake) = self.waiters.lock().get(&waiter) {
            let _ = wake.try_send(());
        }
    }

    pub fn conflicting_lock(
        &self,
        fs: &Filesystem,
        id: InodeId,
        lock: Lock,
    ) -> Result<Option<Lock>, FsError> {
        let sharers = self.memory_files.sharers(id, &lock);
        let found = locks_of(fs)?.conflicting_lock(id, lock, sharers)?;
        if sharers == Sharers::OneMount && found.is_some_and(|found| found.is_exclusive && found.pid == 0) {
            self.memory_files.warn_of_other_host(id);
        }
        Ok(found)
    }
}

impl Adapter {
    /// The handle of a file that has been opened, and how the kernel is to cache it.
    pub(super) fn new_handle(&self, flags: i32) -> (FileHandle, FopenFlags) {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        if self.caching.keeps_pages {
            return (FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE);
        }
        let number = NEXT.fetch_add(4, Ordering::Relaxed);
        match flags & libc::O_APPEND {
            0 => (FileHandle(number), FopenFlags::empty()),
            _ => (FileHandle(number | APPENDS | BYPASSES_CACHE), FopenFlags::FOPEN_DIRECT_IO),
        }
    }

    /// Looks a name up for the kernel.
    pub(super) fn find(
        &self,
        fs: &Arc<Filesystem>,
        call: Call,
        parent: INodeNo,
        name: &OsStr,
    ) -> Result<(InodeId, Inode), FsError> {
        let found = self.sharing.races.lookup(fs, call, parent.into(), name.as_bytes())?;
        self.sharing.memory_files.note_name(fs, parent.into(), name.as_bytes(), found.0);
        Ok(found)
    }

    /// Takes the lock on a thread of its own, as both the lock and the kernel's pages may wait for other requests.
    pub(super) fn take_lock(
        &self,
        (call, request): (Call, RequestId),
        ino: INodeNo,
        lock: Lock,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let (this, (wake, interrupts)) = (self.clone(), crossbeam_channel::bounded(1));
        self.sharing.waiters.lock().insert(request, wake);
        let take = move || {
            let outcome = this.await_lock(call, ino, lock, waits.then_some(&interrupts));
            this.sharing.waiters.lock().remove(&request);
            match outcome {
                Ok(()) => reply.ok(),
                Err(errno) => reply.error(errno),
            }
        };
        if let Err(error) = std::thread::Builder::new().name("lock".into()).spawn(take) {
            self.sharing.waiters.lock().remove(&request);
            log::error!("cannot start a thread: {error}");
        }
    }

    /// Without `interrupts` to end a wait, there is none.
    fn await_lock(
        &self,
        call: Call,
        ino: INodeNo,
        lock: Lock,
        interrupts: Option<&Receiver<()>>,
    ) -> Result<(), Errno> {
        let (id, mut retries) = (ino.into(), LOCK_RETRIES);
        let sharers = self.sharing.memory_files.sharers(id, &lock);
        while !self.run(call, |fs| locks_of(fs)?.lock(id, lock, sharers))? {
            let pause = retries.next_delay().mul_f32(0.5 + fastrand::f32());
            if interrupts.ok_or(Errno::EAGAIN)?.recv_timeout(pause).is_ok() {
                return Err(Errno::EINTR);
            }
        }
        let described = match sharers {
            Sharers::OneMount => self.run(call, |fs| self.sharing.memory_files.described_by(fs, id))?,
            Sharers::AnyMount => Vec::new(),
        };
        for file in described.into_iter().chain([id]) {
            self.invalidate(INodeNo(file.0), Some(0..i64::MAX as u64));
        }
        Ok(())
    }
}
