//! Remembers which devices were declared lost.
//!
//! A lost device cannot know that it was given up. Should such devices turn up without the others, they would
//! pass for the pool, and take writes that are in no other history. So this host keeps a note, in the state
//! directory and in the pool file.

use std::path::PathBuf;

use super::{ConfigError, PoolFile, StateDirectory, replace_file};
use crate::ids::DeviceId;

fn path_in(state: &StateDirectory) -> PathBuf {
    state.0.join("lost_devices")
}

pub fn read(file: &PoolFile, state: &StateDirectory) -> Vec<DeviceId> {
    let text = std::fs::read_to_string(path_in(state)).unwrap_or_default();
    let noted = text.split_whitespace().filter_map(|word| word.parse().ok());
    let mut devices: Vec<_> = noted.chain(file.lost_devices.iter().copied()).map(DeviceId).collect();
    devices.sort_unstable();
    devices.dedup();
    devices
}

/// Notes the lost `devices`. The pool file gets them only if the pool `is_upgraded`, since the first release
/// refuses a key that it does not know.
pub fn write(file: &PoolFile, state: &StateDirectory, devices: &[DeviceId], is_upgraded: bool) {
    let path = path_in(state);
    let text: String = devices.iter().map(|device| format!("{device}\n")).collect();
    let numbers: Vec<_> = devices.iter().filter(|_| is_upgraded).map(|device| device.0).collect();
    let in_file =
        if numbers == file.lost_devices { Ok(()) } else { PoolFile::edit_lost_devices(&file.path, &numbers) };
    if let Err(error) =
        replace_file(&path, text.as_bytes(), None).map_err(ConfigError::io("write", &path)).and(in_file)
    {
        log::warn!("cannot note which devices were declared lost: {error}");
    }
}
