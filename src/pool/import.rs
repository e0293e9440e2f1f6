//! Writes a lost pool file again from the devices' labels and root records. Writes to no device.

use std::path::{Path, PathBuf};

use super::locations::check_apart;
use super::{Key, PoolError, PoolFile};
use crate::device::{DeviceError, Label, LabelError};
use crate::meta::{MetaError, ROOT_PATH, Root};
use crate::object::Trouble;

/// Returns the pool's name. The files are read without the devices' locks, so this works while the
/// pool is mounted: each of them is replaced atomically.
pub fn import(path: &Path, devices: &[PathBuf], key_file: Option<&Path>) -> Result<String, PoolError> {
    if path.symlink_metadata().is_ok() {
        return Err(PoolError::PoolExists(path.into()));
    }
    check_apart(devices)?;
    let mut found: Vec<(Label, &PathBuf)> = Vec::new();
    for location in devices {
        let label = match (Label::peek(location).map_err(Trouble::Label), found.first()) {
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
        found.push((label.map_err(PoolError::device(location))?, location));
    }

    let mut newest: Option<Root> = None;
    for (label, location) in &found {
        let Ok(bytes) = std::fs::read(location.join(ROOT_PATH)) else { continue };
        match Root::decode(&bytes, label.pool) {
            Ok(root) if newest.as_ref().is_none_or(|newest| root.version > newest.version) => {
                newest = Some(root)
            }
            Err(unknown @ crate::format::FormatError::UnknownVersion { .. }) => {
                return Err(MetaError::from(unknown).into());
            }
            _ => {}
        }
    }
    let mut root = newest.ok_or(MetaError::NoRoot)?;
    let key = key_file.map(Key::read).transpose()?;
    match &key {
        Some(key) => key.unlock(&mut root)?,
        None if root.wrapped_key.is_some() => {
            log::warn!("the pool is encrypted: unless it has a passphrase, set key_file in {path:?}")
        }
        None => {}
    }
    found.retain(|(label, _)| root.topology.has(label.device));
    let total = root.topology.devices.len();
    if found.len() < total {
        log::warn!(
            "found {} of the pool's {total} devices; add the others to {path:?} when they are back",
            found.len()
        );
    }
    PoolFile::write_new(path, &root, key.and_then(|key| key.file).as_deref(), devices)?;
    Ok(root.name)
}
