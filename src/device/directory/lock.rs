//! Keeps other processes on this host from a device, with `flock` on its directory.
//!
//! Anyone who can read the directory can take that lock. If its only holders are users who could not be using
//! the device, ecfs locks the label files instead, which those users cannot open. Every taker tries the
//! labels' locks first. An earlier release knows only the directory's lock: the other user's lock keeps it
//! out, and then this process does, since it waits in line for that lock.

use std::collections::BTreeMap;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::{Arc, OnceLock, Weak};

use rustix::fs::{self, FlockOperation, Mode, OFlags};
use rustix::io::Errno;
use rustix::process::{Pid, geteuid, test_kill_process};

use super::owner::Owner;
use crate::device::{DeviceError, LABEL_PATHS};
use crate::locks::Mutex;
use crate::mount_table::MountTable;

/// Lets a process open any file.
const CAP_DAC_OVERRIDE: u64 = 1 << 1;

/// The directories whose lock a thread waits for, by volume and inode. A thread that waits cannot be called
/// off, so later takers share its descriptor.
static IN_LINE: Mutex<BTreeMap<(u64, u64), Weak<OwnedFd>>> = Mutex::new(BTreeMap::new());

#[derive(Clone, Copy, PartialEq)]
pub enum Sharing {
    Exclusive,
    Shared,
}

pub enum Lock {
    /// The lock ends when the directory is closed.
    OnDirectory,
    OnLabels {
        _labels: Vec<OwnedFd>,
        sharing: Sharing,
        in_line: OnceLock<Arc<OwnedFd>>,
    },
}

impl Sharing {
    /// Returns false if another process has the lock.
    fn try_lock(self, file: &OwnedFd) -> Result<bool, Errno> {
        let operation = match self {
            Self::Exclusive => FlockOperation::NonBlockingLockExclusive,
            Self::Shared => FlockOperation::NonBlockingLockShared,
        };
        match fs::flock(file, operation) {
            Err(Errno::WOULDBLOCK) => Ok(false),
            locked => locked.map(|()| true),
        }
    }

    fn wait_for_lock(self, file: &OwnedFd) -> Result<(), Errno> {
        let operation = match self {
            Self::Exclusive => FlockOperation::LockExclusive,
            Self::Shared => FlockOperation::LockShared,
        };
        rustix::io::retry_on_intr(|| fs::flock(file, operation))
    }
}

impl Lock {
    /// Locks the directory, or its labels if only strangers hold the directory's lock. On a network, a lease
    /// takes the place of the labels' locks.
    pub fn take(top: &OwnedFd, sharing: Sharing, is_on_network: bool) -> Result<Self, DeviceError> {
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let paths = LABEL_PATHS.iter().filter(|_| !is_on_network);
        let labels: Vec<_> =
            paths.filter_map(|path| fs::openat(top, *path, flags, Mode::empty()).ok()).collect();
        for label in &labels {
            if sharing.try_lock(label) == Ok(false) && !has_only_strangers(label, top) {
                return Err(DeviceError::InUse);
            }
        }
        if sharing.try_lock(top)? {
            return Ok(Self::OnDirectory);
        }
        if !has_only_strangers(top, top) {
            return Err(DeviceError::InUse);
        }
        Ok(Self::OnLabels { _labels: labels, sharing, in_line: OnceLock::new() })
    }

    /// If only the labels are locked, starts a thread that takes the directory's lock as soon as it is free.
    pub fn wait_in_line(&self, top: &OwnedFd) -> Result<(), DeviceError> {
        let Self::OnLabels { sharing, in_line, .. } = self else { return Ok(()) };
        let (found, sharing) = (fs::fstat(top)?, *sharing);
        let fresh =
            fs::openat(top, ".", OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        let mut waiters = IN_LINE.lock();
        let waiter = waiters.entry((found.st_dev, found.st_ino)).or_default();
        let directory = match waiter.upgrade() {
            Some(directory) => directory,
            None => {
                let directory = Arc::new(fresh);
                let waiting = directory.clone();
                std::thread::Builder::new()
                    .name("lock".into())
                    .spawn(move || sharing.wait_for_lock(&waiting))?;
                *waiter = Arc::downgrade(&directory);
                directory
            }
        };
        in_line.get_or_init(|| directory);
        Ok(())
    }
}

/// Whether `file` is known to be locked only by users who could not be using the device at `top`.
fn has_only_strangers(file: &OwnedFd, top: &OwnedFd) -> bool {
    let Some(name) = name_in_lock_table(file) else { return false };
    let owners =
        [Owner::of_device(top).map(|owner| owner.user.as_raw()), fs::fstat(top).ok().map(|top| top.st_uid)];
    let trusted: Vec<u32> = owners.into_iter().flatten().chain([0, geteuid().as_raw()]).collect();
    let takers = takers_in(&std::fs::read_to_string("/proc/locks").unwrap_or_default(), &name);
    let is_alive =
        |pid: &i32| Pid::from_raw(*pid).is_none_or(|pid| test_kill_process(pid) != Err(Errno::SRCH));
    let alive: Vec<_> = takers.iter().copied().filter(is_alive).collect();
    if !alive.is_empty() {
        return alive.iter().all(|pid| is_stranger(*pid, &trusted));
    }
    // The taker has passed its descriptor on and ended, which ecfs never does; or it is in another
    // PID namespace. Only root can see who has the descriptor.
    if !geteuid().is_root() {
        return !takers.is_empty();
    }
    let entries = |directory: &str| std::fs::read_dir(directory).into_iter().flatten().flatten();
    let has_lock = |pid: i32| {
        let mut descriptions = entries(&format!("/proc/{pid}/fdinfo"))
            .filter_map(|descriptor| std::fs::read_to_string(descriptor.path()).ok());
        descriptions.any(|description| !takers_in(&description, &name).is_empty())
    };
    let mut processes = entries("/proc").filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    processes.any(|pid| is_stranger(pid, &trusted) && has_lock(pid))
}

/// The file's name in `/proc/locks`, as in `08:01:1234`. The device is the mount's, which on Btrfs is not the
/// one that `stat` gives.
fn name_in_lock_table(file: &OwnedFd) -> Option<String> {
    let description = std::fs::read_to_string(format!("/proc/self/fdinfo/{}", file.as_raw_fd())).ok()?;
    let id: u64 = field(&description, "mnt_id:")?.parse().ok()?;
    let mount = MountTable::read().0.into_iter().find(|mount| mount.id == id)?;
    let (major, minor) = mount.device_number.split_once(':')?;
    let (major, minor): (u32, u32) = (major.parse().ok()?, minor.parse().ok()?);
    Some(format!("{major:02x}:{minor:02x}:{}", fs::fstat(file).ok()?.st_ino))
}

/// The processes that took a `flock` on the file of that name, leaving out those that wait for one.
fn takers_in(table: &str, name: &str) -> Vec<i32> {
    let taker = |line: &str| match line.trim_start_matches("lock:").split_whitespace().collect::<Vec<_>>()[..]
    {
        [_, "FLOCK", _, _, pid, file, ..] if file == name => pid.parse().ok(),
        _ => None,
    };
    table.lines().filter_map(taker).collect()
}

/// Whether the process belongs to none of the `trusted` users, and has no privilege. False when that cannot be told.
fn is_stranger(pid: i32, trusted: &[u32]) -> bool {
    let read = |path: String| std::fs::read_to_string(path).ok();
    let judge = || {
        let status = read(format!("/proc/{pid}/status"))?;
        let mut users = field(&status, "Uid:")?.split_whitespace().map(str::parse::<u32>);
        // Capabilities give a process no access here if it has a user namespace of its own.
        let is_privileged = u64::from_str_radix(field(&status, "CapEff:")?, 16).ok()? & CAP_DAC_OVERRIDE != 0
            && read(format!("/proc/{pid}/uid_map")) == read("/proc/self/uid_map".into());
        Some(!is_privileged && users.all(|user| user.is_ok_and(|user| !trusted.contains(&user))))
    };
    judge().unwrap_or(false)
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.lines().find_map(|line| line.strip_prefix(name)).map(str::trim)
}
