//! Which paths a request may name.
//!
//! No path leads out of its device, and a repairing node changes no partition but its session's.

use std::path::Path;

use crate::archive::partition_directory;
use crate::device::node::Scope;
use crate::device::node::wire::Fault;
use crate::device::{QUARANTINE_DIRECTORY, STAGING_DIRECTORY};

const MAX_PARTS: usize = 3;
const MAX_BYTES: usize = 200;

/// Refuses a path that could lead out of the device at `top`. The device follows no symlink at the end.
pub fn check_inside(top: &str, path: &str) -> Result<(), Fault> {
    let is_allowed = |letter: char| letter.is_ascii_alphanumeric() || "._-#".contains(letter);
    let is_plain = |part: &str| !part.is_empty() && !part.starts_with('.') && part.chars().all(is_allowed);
    let mut parents = path.match_indices('/').map(|(end, _)| Path::new(top).join(&path[..end]));
    let is_inside = path.len() <= MAX_BYTES
        && path.split('/').count() <= MAX_PARTS
        && path.split('/').all(is_plain)
        && !parents.any(|parent| parent.is_symlink());
    if path.is_empty() || is_inside {
        Ok(())
    } else {
        Err(Fault::refused("that path is not inside the device"))
    }
}

/// Refuses a change that a session of this scope may not make.
pub fn check_scope(scope: Scope, path: &str) -> Result<(), Fault> {
    let Scope::Partition(policy, partition) = scope else { return Ok(()) };
    let (path, own) = (Path::new(path), partition_directory((policy, partition)));
    let is_below = [&own, STAGING_DIRECTORY, QUARANTINE_DIRECTORY].iter().any(|top| path.starts_with(top));
    if is_below || Path::new(&own).starts_with(path) {
        Ok(())
    } else {
        Err(Fault::refused("that path is outside the session's partition"))
    }
}
