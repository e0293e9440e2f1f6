//! Unmounts, and waits until that is safe.

use std::path::Path;

use super::CliError;
use super::target::mount_at;
use crate::control::{Client, ControlError, Request};
use crate::fuse::{self, MountEntry, ecfs_mounts};
use crate::pool::{self, PoolError};

pub fn unmount(directory: &Path, lazily: bool) -> Result<(), CliError> {
    let entry = mount_at(&pool::resolve(directory)?).ok_or_else(|| CliError::NotMounted(directory.into()))?;
    if entry.is_dead() {
        log::warn!("the daemon had died; the next mount recovers all that was durable");
        return Ok(fuse::unmount(&entry.mount_point, true)?);
    }
    let client = match Client::at_mount(&entry.mount_point) {
        Ok(client) => client,
        Err(error) => {
            log::warn!("{error}");
            return unmount_without_socket(&entry, lazily);
        }
    };
    // While it is mounted, what cannot be made durable yet is at least not lost.
    client.ask(&Request::Sync, &mut drop).map_err(CliError::NotDurable)?;
    client.await_exit_after(|| {
        fuse::unmount(&entry.mount_point, lazily)?;
        Ok(!lazily && ecfs_mounts().iter().all(|other| other.device_number != entry.device_number))
    })
}

/// An fsync of the mount's root does what the socket would, short of waiting for the daemon.
fn unmount_without_socket(entry: &MountEntry, lazily: bool) -> Result<(), CliError> {
    let root = std::fs::File::open(&entry.mount_point).map_err(PoolError::io("open", &entry.mount_point))?;
    root.sync_all().map_err(|error| CliError::NotDurable(ControlError::Failed(error.to_string())))?;
    drop(root);
    Ok(fuse::unmount(&entry.mount_point, lazily)?)
}
