//! When root adds a device to another user's pool, makes that user the device's owner.

use std::os::unix::fs::{MetadataExt, lchown};
use std::path::{Path, PathBuf};

use crate::config::{ConfigError, Host};
use crate::device::{LABEL_PATHS, Medium, ROOT_PATH};
use crate::object::Devices;

/// The user and group that have all of the pool's local devices or, if it has none, its file.
fn owner_of(devices: &Devices, pool_file: &Path) -> Option<(u32, u32)> {
    let local = devices.online().filter(|(_, slot)| slot.medium == Medium::Directory);
    let labels =
        local.filter_map(|(_, slot)| Path::new(&slot.location).join(LABEL_PATHS[0]).symlink_metadata().ok());
    let mut owners = labels.map(|label| (label.uid(), label.gid()));
    match owners.next() {
        Some(first) => owners.all(|other| other.0 == first.0).then_some(first),
        None => pool_file.metadata().ok().map(|file| (file.uid(), file.gid())),
    }
}

/// Changes the owner of a device that has only its labels yet. `made` has the directories that were made for it.
pub(super) fn give_to_owner(
    devices: &Devices,
    host: Option<&Host>,
    location: &str,
    made: &[PathBuf],
) -> Result<(), ConfigError> {
    let Some(host) = host.filter(|_| rustix::process::geteuid().is_root()) else {
        return Ok(());
    };
    let owner = owner_of(devices, &host.pool_file)
        .filter(|(user, _)| *user != 0 && Medium::of(location) == Medium::Directory);
    let Some((user, group)) = owner else { return Ok(()) };
    let give = || {
        // The device is changed through one descriptor, as the owner may be able to put something else at the
        // location.
        let top = std::fs::File::open(location)?;
        if rustix::fs::statat(&top, ROOT_PATH, rustix::fs::AtFlags::SYMLINK_NOFOLLOW).is_ok() {
            // The device is not new, so it has its owner already.
            return Ok(());
        }
        let (owner, its_group) = (rustix::fs::Uid::from_raw(user), rustix::fs::Gid::from_raw(group));
        for label in LABEL_PATHS {
            rustix::fs::chownat(
                &top,
                label,
                Some(owner),
                Some(its_group),
                rustix::fs::AtFlags::SYMLINK_NOFOLLOW,
            )?;
        }
        std::os::unix::fs::fchown(&top, Some(user), Some(group))?;
        made.iter().rev().try_for_each(|directory| lchown(directory, Some(user), Some(group)))?;
        top.sync_all()
    };
    give().map_err(ConfigError::io("give the pool's owner", location))
}
