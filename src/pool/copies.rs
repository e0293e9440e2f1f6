//! Tells a copy of a shared pool's devices from devices that have only moved.
//!
//! A fresh copy has the same labels and roots as the original, and its pool file names the same database.
//! What gives it away is that the original is still where the pool was last used.

use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use crate::config::PoolFile;
use crate::device::node::ClusterSecret;
use crate::device::{Connections, Device, DeviceError, Label, STAGING_DIRECTORY};
use crate::ids::DeviceId;
use crate::meta::{DatabaseError, MetaError, Root};
use crate::object::{Devices, Round, Slot};
use crate::pool::PoolError;

/// Fails if the pool could not do without the devices that are copies, whose originals are still in place.
/// `root` is the newest on `devices`.
pub fn check_originals(file: &PoolFile, devices: &Arc<Devices>, root: &Root) -> Result<(), PoolError> {
    let moved = devices.online().filter_map(|(device, slot)| {
        let last_used = root.binding.as_ref().and_then(|binding| binding.locations.get(&device.0));
        let former = last_used.or(root.topology.locations.get(&device))?;
        (*former != slot.location && !is_same_directory(former, &slot.location))
            .then_some((device, slot, former))
    });
    let moved: Vec<_> = moved.collect();
    if moved.is_empty() {
        return Ok(());
    }
    let secret = file.secret_file.as_deref().and_then(|path| ClusterSecret::read(path).ok());
    let onlooker = &Connections::of_onlooker(secret);
    // The former locations are asked in parallel, since each address that has gone takes seconds to fail.
    let originals: Vec<_> = std::thread::scope(|scope| {
        let looks = moved.into_iter().map(|(device, slot, former)| {
            scope.spawn(move || {
                let found = onlooker.peek(former).ok().filter(|found| is_current(&**found, device, root))?;
                (!shows_writes_to(&*found, devices, slot)).then_some(former)
            })
        });
        looks.collect::<Vec<_>>().into_iter().filter_map(|look| look.join().ok().flatten()).collect()
    });
    let tolerance =
        root.topology.policies().map(|policy| policy.layout.tolerance()).min().unwrap_or_default();
    let spare = tolerance.min(root.topology.devices.len() - root.topology.majority());
    match originals.first().filter(|_| originals.len() > spare) {
        Some(original) => Err(MetaError::from(DatabaseError::CopiedDevices((*original).clone())).into()),
        None => Ok(()),
    }
}

fn is_same_directory(one: &str, other: &str) -> bool {
    let identity = |path| std::fs::metadata(path).ok().map(|found| (found.dev(), found.ino()));
    identity(one).is_some_and(|one| Some(one) == identity(other))
}

/// Whether `found` is this device, with a root at least as new as `root`. An older one is left over from a move.
fn is_current(found: &dyn Device, device: DeviceId, root: &Root) -> bool {
    Label::read(found).is_ok_and(|label| (label.pool, label.device) == (root.pool, device))
        && matches!(Root::read(found, root.pool), Ok(Some(Ok(held))) if held.version >= root.version)
}

/// Whether `found` is the device in `slot` by another name, such as a node's second address.
fn shows_writes_to(found: &dyn Device, devices: &Arc<Devices>, slot: &Arc<Slot>) -> bool {
    let path = format!("{STAGING_DIRECTORY}/probe-{:016x}", fastrand::u64(..));
    let (made, removed) = (path.clone(), path.clone());
    let written = Round::write_one(devices, slot, move |connection| connection.create(&made)?.sync());
    let shows = written.is_ok() && !matches!(found.size(&path), Err(DeviceError::NotFound));
    // An empty file that stays does no harm.
    let _ = Round::write_one(devices, slot, move |connection| connection.device.remove_if_present(&removed));
    shows
}
