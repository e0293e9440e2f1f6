//! Checks on where devices are: apart from each other and from the mount point.

use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use rustix::fs::{Access, AtFlags, CWD, accessat};

use super::ConfigError;
use crate::device::{Address, Connector, Device, DeviceError, Space, disk_under, space_of};
use crate::ids::DeviceId;
use crate::mount_table::MountTable;

pub const MAX_DEVICES: usize = 1024;

fn address_of(location: &Path) -> Result<Option<Address>, ConfigError> {
    Address::parse(&location.to_string_lossy())
        .map_err(|problem| ConfigError::BadLocation(location.into(), problem))
}

pub(super) fn is_remote(location: &Path) -> bool {
    !matches!(address_of(location), Ok(None))
}

/// The host of a node or a bucket.
pub fn host_of(location: &str) -> Option<String> {
    Some(Address::parse(location).ok()??.host())
}

/// `path`, made absolute and without symlinks, even if its last parts do not exist or answer. For a node or a
/// bucket, a relative path that identifies it.
pub fn resolve(path: &Path) -> Result<PathBuf, ConfigError> {
    if let Some(address) = address_of(path)? {
        return Ok(address.identity().into());
    }
    let absolute = std::path::absolute(path).map_err(ConfigError::io("find", path))?;
    let known = absolute
        .ancestors()
        .find_map(|known| Some((known.canonicalize().ok()?, absolute.strip_prefix(known).ok()?)));
    let Some((mut resolved, rest)) = known else { return Ok(absolute) };
    for part in rest.components() {
        if part == Component::ParentDir {
            resolved.pop();
        } else {
            resolved.push(part);
        }
    }
    Ok(resolved)
}

fn refuse_nesting(
    mounts: &MountTable,
    inner: (&'static str, &Path),
    outer: (&'static str, &Path),
) -> Result<(), ConfigError> {
    let (inner_path, outer_path) = (resolve(inner.1)?, resolve(outer.1)?);
    if inner_path.starts_with(&outer_path) || mounts.is_inside(&inner_path, &outer_path) {
        let (inner_role, outer_role) = (inner.0, outer.0);
        return Err(ConfigError::Nested {
            inner_role,
            inner: inner.1.into(),
            outer_role,
            outer: outer.1.into(),
        });
    }
    Ok(())
}

/// Refuses a mount point that nests with a device, or holds the state directory. The mount would hide them,
/// and its daemon would wait for itself.
pub fn check_mount_point(
    mount_point: &Path,
    devices: &[impl AsRef<Path>],
    state: &Path,
) -> Result<(), ConfigError> {
    let (mounts, mount_point) = (MountTable::read(), ("the mount point", mount_point));
    for device in devices {
        refuse_nesting(&mounts, ("device", device.as_ref()), mount_point)?;
        refuse_nesting(&mounts, mount_point, ("device", device.as_ref()))?;
    }
    refuse_nesting(&mounts, ("the state directory", state), mount_point)
}

/// Neither the file nor a symlink to it may lie inside `outer`.
pub fn check_key_file_outside(key_file: &Path, outer: (&'static str, &Path)) -> Result<(), ConfigError> {
    let mounts = MountTable::read();
    refuse_nesting(&mounts, ("the key file", key_file), outer)?;
    refuse_nesting(&mounts, ("the key file's directory", &key_file.with_file_name("")), outer)
}

/// Whether two lists of locations lead to any of the same directories.
pub fn shares_a_directory(ours: &[String], theirs: &[String]) -> bool {
    let resolved = |locations: &[String]| {
        locations.iter().filter_map(|path| resolve(path.as_ref()).ok()).collect::<Vec<_>>()
    };
    // Equal spellings first, as resolving could wait on a device that hangs.
    ours.iter().any(|location| theirs.contains(location)) || {
        let theirs = resolved(theirs);
        resolved(ours).iter().any(|location| theirs.contains(location))
    }
}

pub fn check_apart(devices: &[impl AsRef<Path>]) -> Result<(), ConfigError> {
    let mut seen: Vec<(&Path, PathBuf, _)> = Vec::new();
    for device in devices.iter().map(AsRef::as_ref) {
        let resolved = resolve(device)?;
        absolute_location(device)?;
        let identity = device.metadata().ok().map(|found| (found.dev(), found.ino()));
        for (other, other_resolved, other_identity) in &seen {
            if resolved == *other_resolved || identity.is_some() && identity == *other_identity {
                return Err(ConfigError::SameDirectory(other.into(), device.into()));
            }
            if resolved.starts_with(other_resolved) || other_resolved.starts_with(&resolved) {
                let mounts = MountTable::read();
                refuse_nesting(&mounts, ("device", device), ("device", other))?;
                refuse_nesting(&mounts, ("device", other), ("device", device))?;
            }
        }
        seen.push((device, resolved, identity));
    }
    Ok(())
}

/// A name for the disk under a device. Until the next boot, all devices on one disk get the same name.
pub fn disk_of(location: &str, volume: u64) -> String {
    if is_remote(location.as_ref()) { format!("{volume:016x}") } else { disk_under(volume) }
}

/// `path` in the form of a parsed pool file's locations: absolute, with symlinks kept.
pub fn absolute_location(path: &Path) -> Result<String, ConfigError> {
    let absolute: PathBuf = match address_of(path)? {
        Some(_) => path.into(),
        None => std::path::absolute(path).map_err(ConfigError::io("find", path))?.components().collect(),
    };
    let not_text = |_| ConfigError::BadLocation(path.into(), "its path is not UTF-8".into());
    absolute.into_os_string().into_string().map_err(not_text)
}

/// Durably makes a directory and those above it, and notes in `made` which were missing.
pub fn make_directories(path: &Path, made: &mut Vec<PathBuf>) -> Result<(), ConfigError> {
    if is_remote(path) {
        return Ok(());
    }
    let missing: Vec<_> =
        path.ancestors().take_while(|above| *above != Path::new("") && !above.exists()).collect();
    for directory in missing.into_iter().rev() {
        match std::fs::create_dir(directory) {
            Err(_) if directory.is_dir() => {}
            outcome => {
                outcome.map_err(ConfigError::io("make the directory", directory))?;
                made.push(directory.into());
            }
        }
        let synced = std::fs::File::open(directory.join("..")).and_then(|parent| parent.sync_all());
        synced.map_err(ConfigError::io("sync the parent of", directory))?;
    }
    Ok(())
}

/// The device that a user means by `name`, which is an id or an absolute location. A device whose location is
/// not known has an empty one.
pub fn find_named(devices: &[(DeviceId, String)], name: &str) -> Option<DeviceId> {
    // Exact spellings come first, as resolving a path could wait on a device that hangs.
    let by_id = devices.iter().find(|(id, _)| name.parse() == Ok(id.0));
    let exact = by_id.or(devices.iter().find(|(_, location)| !name.is_empty() && location == name));
    // A bucket's options may be left out, unless they are what tells it from another.
    let mut by_place = devices
        .iter()
        .filter(|(_, location)| location.split_once('?').is_some_and(|(place, _)| place == name));
    let is_alias = |(_, location): &&(DeviceId, String)| {
        name.contains('/')
            && !location.is_empty()
            && shares_a_directory(std::slice::from_ref(location), &[name.into()])
    };
    let exact = exact.or(by_place.next().filter(|_| by_place.next().is_none()));
    exact.or_else(|| devices.iter().find(is_alias)).map(|(id, _)| *id)
}

/// The space that a directory has, or would have if it were made.
pub fn space_for(path: &Path) -> Result<Space, ConfigError> {
    let nearest = path.ancestors().find(|above| above.exists()).unwrap_or(path);
    let opened = std::fs::File::open(nearest).map_err(ConfigError::io("look at", nearest))?;
    space_of(&opened).map_err(ConfigError::device(nearest))
}

/// Fails unless this process could make files in `directory`, or could make the directory if it is missing.
pub fn check_writable(directory: &Path) -> Result<(), ConfigError> {
    let nearest = directory.ancestors().find(|above| above.exists()).unwrap_or(directory);
    // With the dot added, the check fails unless the path is a directory.
    accessat(CWD, nearest.join("."), Access::WRITE_OK, AtFlags::EACCESS)
        .map_err(ConfigError::io("write in", nearest))
}

/// Connects, and retries while the device is in use: this process's own probe may hold it for a moment.
pub fn connect_with_retries(
    connector: &dyn Connector,
    location: &str,
) -> Result<Box<dyn Device>, DeviceError> {
    for _ in 0..25 {
        match connector.connect(location) {
            Err(DeviceError::InUse) => std::thread::sleep(std::time::Duration::from_millis(20)),
            connected => return connected,
        }
    }
    Err(DeviceError::InUse)
}

/// Holds the device if `check` passes. Holding a bucket writes to it, so `check` runs both before and after.
pub fn hold_if<E: From<ConfigError>>(
    device: Box<dyn Device>,
    location: &str,
    check: impl Fn(&dyn Device) -> Result<(), E>,
) -> Result<Box<dyn Device>, E> {
    check(&*device)?;
    device.hold().map_err(ConfigError::device(location))?;
    check(&*device).map(|()| device)
}
