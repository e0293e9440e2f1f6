//! Ends a FUSE connection whose daemon hangs, so that every call that waits for it fails.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;

use rustix::fs::{Mode, OFlags};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags};

const CONNECTIONS: &str = "/sys/fs/fuse/connections";
/// The kernel names a connection by its own form of the device number.
const MINOR_BITS: u32 = 20;

/// `device_number` is the superblock's, as in `0:52`. Only root and the mount's owner may do this.
pub fn abort(device_number: &str) -> io::Result<()> {
    let number = |(major, minor): (&str, &str)| {
        Some(major.parse::<u32>().ok()? << MINOR_BITS | minor.parse::<u32>().ok()?)
    };
    let name = device_number.split_once(':').and_then(number).ok_or(io::ErrorKind::InvalidInput)?;
    let connections = mount_connections().or_else(|_| File::open(CONNECTIONS).map(OwnedFd::from))?;
    let flags = OFlags::WRONLY | OFlags::CLOEXEC;
    rustix::io::write(rustix::fs::openat(connections, format!("{name}/abort"), flags, Mode::empty())?, b"1")?;
    Ok(())
}

/// Not every system mounts the list of connections, so root takes a mount of its own, which is attached nowhere.
fn mount_connections() -> io::Result<OwnedFd> {
    let context = rustix::mount::fsopen("fusectl", FsOpenFlags::FSOPEN_CLOEXEC)?;
    rustix::mount::fsconfig_create(&context)?;
    Ok(rustix::mount::fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?)
}
