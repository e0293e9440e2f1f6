//! Writes a lost pool file again from the devices' labels and root records. Writes to no device.

use std::path::{Path, PathBuf};

use super::AdminError;
use crate::config::{ConfigError, Key, PoolFile, check_apart};
use crate::device::node::ClusterSecret;
use crate::device::{Connections, DeviceError, Label, LabelError};
use crate::meta::{DatabaseAddress, Root, Roots};
use crate::object::Trouble;
use crate::pool::unlock_with;

/// Returns the pool's name. The files are read without the devices' locks, so this works while the
/// pool is mounted: each of them is replaced atomically.
pub fn import(
    path: &Path,
    devices: &[PathBuf],
    key_file: Option<&Path>,
    secret_file: Option<&Path>,
    meta: Option<&DatabaseAddress>,
) -> Result<String, AdminError> {
    if path.symlink_metadata().is_ok() {
        return Err(AdminError::PoolExists(path.into()));
    }
    check_apart(devices)?;
    let connections = Connections::of_onlooker(secret_file.map(ClusterSecret::read).transpose()?);
    let peek = |location: &Path| connections.peek(&location.to_string_lossy());
    let mut found: Vec<(Label, &PathBuf)> = Vec::new();
    for location in devices {
        let label = peek(location).map_err(LabelError::Device).and_then(|device| Label::read(&*device));
        let label = match (label.map_err(Trouble::Label), found.first()) {
            (Ok(label), Some((first, _))) if label.pool != first.pool => Err(Trouble::Stranger(label)),
            (Ok(label), _) => match found.iter().find(|(other, _)| other.device == label.device) {
                Some((_, other)) => {
                    Err(Trouble::Duplicate { device: label.device, other: other.display().to_string() })
                }
                None => Ok(label),
            },
            (
                Err(absent @ Trouble::Label(LabelError::Absent | LabelError::Device(DeviceError::NotFound))),
                _,
            ) => {
                log::warn!("{location:?} is listed, but holds no device now: {absent}");
                continue;
            }
            (Err(trouble), _) => Err(trouble),
        };
        found.push((label.map_err(ConfigError::device(location))?, location));
    }

    let record = |(label, location): &(Label, &PathBuf)| {
        (label.device, peek(location).and_then(|device| Root::read(&*device, label.pool)).ok().flatten())
    };
    let roots = Roots::among(found.iter().map(record).collect())?;
    let key = key_file.map(Key::read).transpose()?;
    let root = match &key {
        Some(key) => unlock_with(key, &roots)?.newest,
        None => roots.newest,
    };
    if key.is_none() && root.wrapped_key.is_some() {
        log::warn!("the pool is encrypted: unless it has a passphrase, set key_file in {path:?}");
    }
    found.retain(|(label, _)| root.topology.has(label.device));
    let total = root.topology.devices.len();
    if found.len() < total {
        log::warn!(
            "found {} of the pool's {total} devices; add the others to {path:?} when they are back",
            found.len()
        );
    }
    if root.database.is_some() && meta.is_none() {
        log::warn!("the pool's metadata is in PostgreSQL, so its file needs a `meta` line");
    }
    PoolFile::write_new(path, &root, key.and_then(|key| key.file).as_deref(), secret_file, devices)?;
    if meta.is_some() {
        PoolFile::edit_meta(path, meta)?;
    }
    Ok(root.name)
}
