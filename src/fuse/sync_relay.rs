//! Lets sync(2) reach the daemon on kernels that pass it only to `fuseblk` superblocks.
//!
//! sync(2) visits every superblock, so the daemon keeps an empty `fuseblk` one whose only job is to hear it. That
//! is attached nowhere, and only descriptors hold it and its loop device, so both go however the process ends.
//!
//! Closing the mount waits for the daemon's answer. So its session is then either running or closed already.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, select};
use fuser::{Config, INodeNo, KernelConfig, ReplyEmpty, Request, Session, SessionACL, Version};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_set_string};

use super::abort::abort;
use super::dispatch::{Call, Dispatcher};
use super::loop_device::LoopDevice;
use super::mount::FUSE_DEVICE;
use super::mount_table::MountEntry;
use crate::fs::Filesystem;

/// After this the kernel aborts the relay, so that a daemon that hangs does not hold up the host's sync for ever.
const TIMEOUT: Duration = Duration::from_secs(300);
/// The protocol of Linux 6.18, the first to pass sync to `fuseblk`.
const FIRST_PROTOCOL: Version = Version(7, 45);

#[derive(Debug, thiserror::Error)]
pub enum RelayError {
    #[error("only root's mounts hear it")]
    NotRoot,
    #[error("this kernel does not pass it to FUSE")]
    OldKernel,
    #[error("there is no loop device to be had: {0}")]
    NoLoopDevice(io::Error),
    #[error("its relay cannot be set up: {0}")]
    Failed(#[from] io::Error),
}

/// Relays until it is dropped.
pub struct SyncRelay(Option<(Sender<()>, JoinHandle<()>)>);

struct Superblock {
    _mount: OwnedFd,
    /// Disconnects when the kernel has ended the session.
    ended: Receiver<()>,
}

struct Listener {
    fs: Arc<Filesystem>,
    dispatcher: Dispatcher,
}

/// A relay's loop device is named after the mount, so that a command can find it without the daemon.
fn name_prefix(entry: &MountEntry) -> String {
    format!("ecfs sync {} ", entry.device_number)
}

impl SyncRelay {
    pub fn start(fs: &Arc<Filesystem>, entry: &MountEntry) -> Result<Self, RelayError> {
        if entry.owner.0 != 0 {
            return Err(RelayError::NotRoot);
        }
        let (fs, name) = (fs.clone(), format!("{}{}", name_prefix(entry), entry.mount_point.display()));
        let first = Superblock::new(&fs, &name)?;
        let (stop, stopped) = crossbeam_channel::bounded(0);
        let keep = move || {
            keep_up(first, &stopped, || Superblock::new(&fs, &name))
                .unwrap_or_else(|error| log::warn!("`sync` no longer reaches the pool, as {error}"))
        };
        Ok(Self(Some((stop, std::thread::Builder::new().name("sync-relay".into()).spawn(keep)?))))
    }

    /// Keeps sync(2) from waiting for this mount's daemon. If that runs again, it sets up a new relay.
    pub fn abort_for(entry: &MountEntry) -> io::Result<()> {
        LoopDevice::numbers_of(&name_prefix(entry)).iter().try_for_each(|number| abort(number))
    }
}

impl Drop for SyncRelay {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

/// Replaces the superblock each time that it is aborted.
fn keep_up(
    mut superblock: Superblock,
    stopped: &Receiver<()>,
    renew: impl Fn() -> Result<Superblock, RelayError>,
) -> Result<(), RelayError> {
    loop {
        select! {
            recv(stopped) -> _ => return Ok(()),
            recv(superblock.ended) -> _ => superblock = renew()?,
        }
        log::warn!("`sync` had stopped waiting for this pool, which was slow to answer");
    }
}

impl Superblock {
    fn new(fs: &Arc<Filesystem>, name: &str) -> Result<Self, RelayError> {
        let source = LoopDevice::new(name).map_err(RelayError::NoLoopDevice)?;
        // Opened first, so that after a failure the device is closed before the superblock.
        let context =
            rustix::mount::fsopen("fuseblk", FsOpenFlags::FSOPEN_CLOEXEC).map_err(io::Error::from)?;
        let device = File::options().read(true).write(true).open(FUSE_DEVICE)?;
        let mount = mount_nowhere(&context, &source, &device)?;
        let listener = Listener { fs: fs.clone(), dispatcher: Dispatcher::default() };
        // Any user may call sync(2).
        let session = match Session::from_fd(listener, device.into(), SessionACL::All, Config::default()) {
            Err(error) if error.raw_os_error() == Some(libc::EPROTO) => return Err(RelayError::OldKernel),
            session => session?,
        };
        let (running, ended) = crossbeam_channel::bounded(0);
        std::thread::Builder::new().name("sync-session".into()).spawn(move || {
            let _ = session.run();
            drop(running);
        })?;
        Ok(Self { _mount: mount, ended })
    }
}

fn mount_nowhere(context: &OwnedFd, source: &LoopDevice, device: &File) -> io::Result<OwnedFd> {
    fsconfig_set_string(context, "source", &source.path)?;
    let descriptor = device.as_raw_fd().to_string();
    for (key, value) in [("fd", &descriptor[..]), ("rootmode", "40000"), ("user_id", "0"), ("group_id", "0")]
    {
        fsconfig_set_string(context, key, value)?;
    }
    rustix::mount::fsconfig_create(context)?;
    Ok(rustix::mount::fsmount(context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?)
}

impl fuser::Filesystem for Listener {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let is_fit = config.kernel_abi() >= FIRST_PROTOCOL && config.set_request_timeout(TIMEOUT).is_ok();
        if is_fit { Ok(()) } else { Err(io::Error::from_raw_os_error(libc::EPROTO)) }
    }

    /// sync(2) cannot report an error, so the dispatcher's line in the log is all that tells of one.
    fn syncfs(&self, request: &Request, root: INodeNo, reply: ReplyEmpty) {
        match self.dispatcher.run(Call::new("sync", request, root), || self.fs.sync()) {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }
}
