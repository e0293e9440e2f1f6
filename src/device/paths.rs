//! What a pool keeps at the top of a device, besides the directories of its archives.

use super::{Device, DeviceError};
use crate::archive::parse_policy_directory;

pub const LABEL_PATHS: [&str; 3] = ["label", "label.2", "label.3"];
pub const ROOT_PATH: &str = "root";
pub const JOURNAL_DIRECTORY: &str = "journal";
/// Holds archives while they are rebuilt. Nothing in it is ever the only copy.
pub const STAGING_DIRECTORY: &str = "staging";
pub const QUARANTINE_DIRECTORY: &str = "quarantine";
/// On a device of the tier: copies of segments that are read often.
pub const CACHE_DIRECTORY: &str = "cache";
/// Holds space, and no data.
pub const RESERVE_DIRECTORY: &str = "reserve";

/// Takes the pool's own files off a device, the labels last, so that it can be used again.
pub fn erase(device: &dyn Device) -> Result<(), DeviceError> {
    // The reserve is turned off first, or a node would refill it while it is being removed.
    device.keep_reserve(0)?;
    for top in device.list("")? {
        if parse_policy_directory(&top).is_some() {
            let partitions = device.list(&top)?;
            partitions.iter().try_for_each(|name| remove_with_files(device, &format!("{top}/{name}")))?;
        } else if ![
            CACHE_DIRECTORY,
            JOURNAL_DIRECTORY,
            STAGING_DIRECTORY,
            QUARANTINE_DIRECTORY,
            RESERVE_DIRECTORY,
        ]
        .contains(&&*top)
        {
            continue;
        }
        remove_with_files(device, &top)?;
    }
    for path in [ROOT_PATH].into_iter().chain(LABEL_PATHS) {
        device.remove_if_present(&format!("{path}.new"))?;
        device.remove_if_present(path)?;
    }
    device.sync_directory("")
}

fn remove_with_files(device: &dyn Device, directory: &str) -> Result<(), DeviceError> {
    let names = device.list(directory)?;
    names.iter().try_for_each(|name| device.remove_if_present(&format!("{directory}/{name}")))?;
    device.remove_directory(directory)
}
