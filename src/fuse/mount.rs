//! Mounts and unmounts: root with system calls, anyone else through fusermount3.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, OnceLock};

use fuser::{Config, InitFlags, MountOption, Session, SessionACL};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::mount::{MountFlags, UnmountFlags};

use super::abort::abort;
use super::access_times::AccessRules;
use super::adapter::Adapter;
use super::backing::Backing;
use super::mount_table::{MountEntry, ecfs_mounts};
use super::options::MountOptions;
use super::parking::THREADS;
use super::snapshot_adapter::{Ask, SnapshotAdapter};
use crate::fs::{Filesystem, InodeId};
use crate::mount_table::{ECFS, ECFS_SNAPSHOT};
use crate::oom_score;

pub const FUSE_DEVICE: &str = "/dev/fuse";
const UMOUNT_HELPER: &str = "/sbin/umount.ecfs";
const FUSERMOUNT: &str = "fusermount3";
/// Each may have a connection to the pool's daemon.
const SNAPSHOT_THREADS: usize = 4;
const READAHEAD_KIB: &str = "1024";

#[derive(Debug, thiserror::Error)]
pub enum MountError {
    #[error(
        "cannot open {FUSE_DEVICE}: {0}\n  \
         Load the module with `modprobe fuse`, or give the container that device. \
         `ecfs extract` reads a pool without it."
    )]
    NoFuseDevice(io::Error),
    #[error("cannot run {FUSERMOUNT}: {0}\n  Install the fuse3 package, or mount as root.")]
    NoFusermount(io::Error),
    #[error("cannot mount on {0:?}: {1}")]
    Mount(PathBuf, io::Error),
    #[error("only root can mount with an SELinux context, as {FUSERMOUNT} does not pass one on")]
    ContextNeedsRoot,
    #[error("cannot unmount {0:?}: {1}")]
    Unmount(PathBuf, io::Error),
    #[error(
        "cannot unmount {0:?}: it is busy\n  \
         `fuser -vm` on it lists the programs that use it. `ecfs unmount --lazy` detaches it anyway."
    )]
    Busy(PathBuf),
    #[error("cannot remount {0:?}: {1}")]
    Remount(PathBuf, io::Error),
    #[error(
        "the pool is still served by process {pid}, which mounted it on {mount_point:?}\n  \
         An open file, a bind mount or another mount namespace keeps it in use. `kill {pid}` ends it safely."
    )]
    StillServed { pid: u32, mount_point: PathBuf },
}

/// The daemon's FUSE connection to the kernel.
pub struct Connection(OwnedFd);

impl Connection {
    /// Whether the kernel has ended the connection. This turns true before the last unmount returns, which is
    /// sooner than the daemon's threads find out.
    pub fn has_ended(&self) -> bool {
        let mut polled = [PollFd::new(&self.0, PollFlags::empty())];
        rustix::event::poll(&mut polled, Some(&Timespec::default())).is_ok()
            && polled[0].revents().contains(PollFlags::ERR)
    }
}

pub struct Mounted<A: fuser::Filesystem> {
    session: Session<A>,
    pub entry: MountEntry,
    /// Whether the kernel passes sync(2) to this mount, which then needs no relay.
    pub hears_sync: bool,
}

fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

fn open_device() -> Result<File, MountError> {
    File::options().read(true).write(true).open(FUSE_DEVICE).map_err(MountError::NoFuseDevice)
}

/// Fails, with what to do about it, where nothing could be mounted.
pub fn check_support() -> Result<(), MountError> {
    open_device()?;
    if !is_root() {
        Command::new(FUSERMOUNT).arg("--version").output().map_err(MountError::NoFusermount)?;
    }
    Ok(())
}

/// `mount_point` has no symlinks. The kernel's first request has been answered on return.
pub fn mount(
    fs: &Arc<Filesystem>,
    pool_file: &Path,
    socket: PathBuf,
    mount_point: &Path,
    options: &MountOptions,
) -> Result<(Mounted<Adapter>, Arc<Backing>), MountError> {
    let mut flags = options.flags;
    flags.set(MountFlags::RDONLY, !fs.is_writable());
    let (backing, hears_sync) = (Arc::new(Backing::new(fs.clone())), Arc::new(OnceLock::new()));
    let adapter = Adapter {
        backing: backing.clone(),
        shares_locks: fs.file_locks().is_some(),
        caching: fs.kernel_caching(),
        socket,
        syncs_directories: flags.intersects(MountFlags::DIRSYNC | MountFlags::SYNCHRONOUS),
        capabilities: InitFlags::empty(),
        offered: InitFlags::empty(),
        hears_sync: hears_sync.clone(),
        access_rules: AccessRules::of(flags),
        dispatcher: Arc::default(),
        page_waiters: Arc::default(),
        mounted_at: fs.now(),
        sharing: Arc::default(),
    };
    let mounted =
        start(adapter, THREADS, pool_file, mount_point, &MountOptions { flags, ..options.clone() })?;
    backing.connect(mounted.session.notifier());
    Ok((Mounted { hears_sync: hears_sync.get() == Some(&true), ..mounted }, backing))
}

/// Mounts directory `top` of a snapshot, which is read through `ask`.
pub fn mount_snapshot(
    ask: Ask,
    top: InodeId,
    pool_file: &Path,
    mount_point: &Path,
    options: &MountOptions,
) -> Result<Mounted<SnapshotAdapter>, MountError> {
    start(SnapshotAdapter { ask, top }, SNAPSHOT_THREADS, pool_file, mount_point, options)
}

fn start<A: fuser::Filesystem>(
    adapter: A,
    threads: usize,
    pool_file: &Path,
    mount_point: &Path,
    options: &MountOptions,
) -> Result<Mounted<A>, MountError> {
    let (mut config, flags) = (Config::default(), options.flags);
    let kind = if options.snapshot.is_some() { ECFS_SNAPSHOT } else { ECFS };
    config.n_threads = Some(threads);
    config.acl = if is_root() || options.allows_others { SessionACL::All } else { SessionACL::Owner };
    let contexts = options.contexts.for_kernel();
    let session = if is_root() {
        mount_as_root(open_device()?, adapter, config, (pool_file, kind), mount_point, (flags, &contexts))
    } else if !contexts.is_empty() {
        return Err(MountError::ContextNeedsRoot);
    } else {
        config.mount_options = fusermount_options(pool_file, kind, flags);
        Session::new(adapter, mount_point, &config)
    };
    let failed = |error| MountError::Mount(mount_point.into(), error);
    let session = session.map_err(failed)?;
    let entry = ecfs_mounts().into_iter().rfind(|entry| entry.mount_point == mount_point);
    let entry = entry.ok_or_else(|| failed(io::Error::other("the mount is not in /proc/self/mountinfo")))?;
    // Only root may set the readahead. A failure is ignored, as the default of 128 KiB is merely slower.
    let _ = std::fs::write(format!("/sys/class/bdi/{}/read_ahead_kb", entry.device_number), READAHEAD_KIB);
    Ok(Mounted { session, entry, hears_sync: false })
}

/// Mounts with the system call. fuser's own mount opens the mount point, which would set off an automount.
fn mount_as_root<A: fuser::Filesystem>(
    device: File,
    adapter: A,
    config: Config,
    (pool_file, kind): (&Path, &str),
    mount_point: &Path,
    (flags, contexts): (MountFlags, &str),
) -> io::Result<Session<A>> {
    let data = mount_data(device.as_raw_fd(), contexts);
    rustix::mount::mount(pool_file, mount_point, kind, flags, CString::new(data)?.as_c_str())?;
    Session::from_fd(adapter, device.into(), config.acl, config)
        .inspect_err(|_| drop(unmount(mount_point, true)))
}

fn mount_data(device: RawFd, contexts: &str) -> String {
    let comma = if contexts.is_empty() { "" } else { "," };
    format!(
        "fd={device},rootmode=40000,user_id=0,group_id=0,default_permissions,allow_other{comma}{contexts}"
    )
}

fn fusermount_options(pool_file: &Path, kind: &str, flags: MountFlags) -> Vec<MountOption> {
    let passed = [
        (MountFlags::RDONLY, MountOption::RO),
        (MountFlags::NOEXEC, MountOption::NoExec),
        (MountFlags::NOATIME, MountOption::NoAtime),
        (MountFlags::SYNCHRONOUS, MountOption::Sync),
        (MountFlags::DIRSYNC, MountOption::DirSync),
    ];
    let always = [
        MountOption::FSName(pool_file.to_string_lossy().into_owned()),
        MountOption::Subtype(kind.trim_start_matches("fuse.").into()),
        MountOption::DefaultPermissions,
    ];
    passed
        .into_iter()
        .filter(|(flag, _)| flags.contains(*flag))
        .map(|(_, option)| option)
        .chain(always)
        .collect()
}

impl<A: fuser::Filesystem> Mounted<A> {
    pub fn connection(&self) -> io::Result<Connection> {
        self.session.as_fd().try_clone_to_owned().map(Connection)
    }

    /// Answers requests until the filesystem has been unmounted.
    pub fn serve(self) -> io::Result<()> {
        self.session.run()
    }
}

/// Changes the kernel's flags, and then makes durable what was written under the old ones.
pub fn remount(entry: &MountEntry, options: &MountOptions) -> Result<(), MountError> {
    let changed =
        rustix::mount::mount_remount(&entry.mount_point, options.flags, options.contexts.for_kernel())
            .map_err(io::Error::from);
    changed.and_then(|()| entry.sync()).map_err(|error| MountError::Remount(entry.mount_point.clone(), error))
}

/// With `lazily`, a mount that is in use is detached at once and ends when its last user has gone.
pub fn unmount(mount_point: &Path, lazily: bool) -> Result<(), MountError> {
    let failed = |error| MountError::Unmount(mount_point.into(), error);
    if is_root() {
        let flags = if lazily { UnmountFlags::DETACH } else { UnmountFlags::empty() };
        return rustix::mount::unmount(mount_point, flags | UnmountFlags::NOFOLLOW).map_err(
            |errno| match errno {
                rustix::io::Errno::BUSY => MountError::Busy(mount_point.into()),
                errno => failed(errno.into()),
            },
        );
    }
    let mut command = Command::new(FUSERMOUNT);
    command.arg(if lazily { "-uz" } else { "-u" }).arg("--").arg(mount_point).stdin(Stdio::null());
    let child = oom_score::spawn_unprotected(command.stdout(Stdio::null()).stderr(Stdio::piped()));
    let output = child.and_then(Child::wait_with_output).map_err(MountError::NoFusermount)?;
    if output.status.success() {
        Ok(())
    } else {
        Err(failed(io::Error::other(String::from_utf8_lossy(&output.stderr).trim())))
    }
}

/// Detaches a mount, and fails every call that waits for its daemon or is yet to come.
pub fn unmount_by_force(entry: &MountEntry) -> Result<(), MountError> {
    if is_root() {
        let flags = UnmountFlags::FORCE | UnmountFlags::DETACH | UnmountFlags::NOFOLLOW;
        let unmounted = rustix::mount::unmount(&entry.mount_point, flags);
        return unmounted.map_err(|errno| MountError::Unmount(entry.mount_point.clone(), errno.into()));
    }
    if let Err(error) = abort(&entry.device_number) {
        log::warn!("programs that use the mount go on waiting, as its connection cannot be aborted: {error}");
    }
    unmount(&entry.mount_point, true)
}

/// Has umount(8) call `umount.ecfs`, which waits for the daemon as the kernel does not.
///
/// Without a line in its own table, umount(8) asks statfs for the type, and learns only "fuse".
pub fn register_umount_helper(entry: &MountEntry) {
    if !is_root() || !Path::new(UMOUNT_HELPER).exists() {
        return;
    }
    let mut command = Command::new("mount");
    command.args(["-i", "--options-source=mtab", "-o", "remount,helper=ecfs", "--"]).arg(&entry.mount_point);
    // Through the newer mount API, FUSE refuses a remount that repeats its own options.
    command.env("LIBMOUNT_FORCE_MOUNT2", "always");
    let complaint = match command.stdin(Stdio::null()).output() {
        Ok(output) if output.status.success() => return,
        Ok(output) => String::from_utf8_lossy(&output.stderr).trim().to_string(),
        Err(error) => error.to_string(),
    };
    log::warn!("umount will not wait for this mount's daemon, so use `ecfs unmount`: {complaint}");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn selinux_labels_follow_the_options_of_fuse() {
        assert!(mount_data(3, "").ends_with(",allow_other"));
        assert!(mount_data(3, r#"context="a,b""#).ends_with(r#",allow_other,context="a,b""#));
    }
}
