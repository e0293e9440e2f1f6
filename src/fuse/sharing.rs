//! Open files and locks on a pool that other mounts have too.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use fuser::{Errno, FileHandle, FopenFlags, INodeNo, LockOwner, OpenFlags, ReplyEmpty};

use super::adapter::Adapter;
use super::dispatch::Call;
use crate::backoff::Backoff;
use crate::fs::{FileLocks, Filesystem, FsError, Lock, Locker};

/// A handle's flag: the file was opened for appending, and bypasses the kernel's cache.
const APPENDS: u64 = 1;
const LOCK_RETRIES: Backoff = Backoff::new(Duration::from_millis(1), Duration::from_millis(50));

/// Whether a write goes to the file's end, which may be beyond where the kernel believes it to be.
pub fn appends(handle: FileHandle, flags: OpenFlags) -> bool {
    handle.0 & APPENDS != 0 && flags.0 & libc::O_APPEND != 0
}

/// flock(2) arrives as a lock on the whole file, whose owner is the open file.
pub fn lock_of(handle: FileHandle, owner: LockOwner, (first, last): (u64, u64), kind: i32, pid: u32) -> Lock {
    Lock {
        locker: Locker { owner: owner.0, handle: handle.0 },
        pid,
        first,
        last,
        is_exclusive: kind == libc::F_WRLCK,
    }
}

pub fn locks_of(fs: &Filesystem) -> Result<&FileLocks, FsError> {
    fs.file_locks().ok_or(FsError::Unsupported)
}

/// Whether `thread` has a signal pending. fuser does not pass on the kernel's interrupts, so /proc is read.
fn has_signal(thread: u32) -> bool {
    let status = std::fs::read_to_string(format!("/proc/{thread}/status")).unwrap_or_default();
    let signals = |field| {
        let digits = status.lines().find_map(|line| line.strip_prefix(field));
        digits.and_then(|digits| u128::from_str_radix(digits.trim(), 16).ok()).unwrap_or(0)
    };
    (signals("SigPnd:") | signals("ShdPnd:")) & !signals("SigBlk:") != 0
}

impl Adapter {
    pub(super) fn new_handle(&self, flags: i32) -> (FileHandle, FopenFlags) {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        if self.caching.keeps_pages {
            return (FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE);
        }
        let number = NEXT.fetch_add(2, Ordering::Relaxed);
        match flags & libc::O_APPEND {
            0 => (FileHandle(number), FopenFlags::empty()),
            _ => (FileHandle(number | APPENDS), FopenFlags::FOPEN_DIRECT_IO),
        }
    }

    /// Takes the lock on a thread of its own, as both the lock and the kernel's pages may wait for other requests.
    pub(super) fn take_lock(&self, call: Call, ino: INodeNo, lock: Lock, waits: bool, reply: ReplyEmpty) {
        let this = self.clone();
        let take = move || match this.await_lock(call, ino, lock, waits) {
            Ok(()) => {
                this.invalidate(ino, Some(0..i64::MAX as u64));
                reply.ok()
            }
            Err(errno) => reply.error(errno),
        };
        if let Err(error) = std::thread::Builder::new().name("lock".into()).spawn(take) {
            log::error!("cannot start a thread: {error}");
        }
    }

    fn await_lock(&self, call: Call, ino: INodeNo, lock: Lock, waits: bool) -> Result<(), Errno> {
        let (mut retries, mut had_signal) = (LOCK_RETRIES, false);
        while !self.run(call, |fs| locks_of(fs)?.lock(ino.into(), lock))? {
            // The signal must be seen twice, since a signal for another of the process's threads is pending for a moment too.
            let has_signal = has_signal(waits.then_some(call.process).ok_or(Errno::EAGAIN)?);
            if std::mem::replace(&mut had_signal, has_signal) && has_signal {
                return Err(Errno::EINTR);
            }
            std::thread::sleep(retries.next_delay().mul_f32(0.5 + fastrand::f32()));
        }
        Ok(())
    }
}
