//! Finds a pool's devices, and the newest root record on them.

use std::fs::File;
use std::sync::Arc;

use super::locations::check_apart;
use super::state::holder_with;
use super::{Access, PoolError, PoolFile, StateDirectory, Status, platform_with};
use crate::codec::Scheme;
use crate::device::node::Scope;
use crate::device::{Connections, DeviceError, LabelError};
use crate::format::FormatError;
use crate::meta::{MetaError, Roots};
use crate::object::{Devices, ObjectError, Trouble};

pub struct Found {
    pub devices: Arc<Devices>,
    /// Unlocked.
    pub roots: Roots,
    pub connections: Arc<Connections>,
    /// Locked.
    pub index: File,
    pub holder: u64,
}

impl Found {
    pub fn at(file: &PoolFile, access: Access, scope: Scope) -> Result<Self, PoolError> {
        let index = StateDirectory::of_file(file)?.lock_index()?;
        let holder = holder_with(&index, access == Access::Write, scope);
        let connections = Arc::new(Connections::new(holder.clone(), file.secret_file.as_deref()));
        let devices = super::offline::discover(&platform_with(&connections), file)?;
        for slot in devices.slots() {
            match slot.trouble() {
                Some(Trouble::Device(DeviceError::InUse)) => {
                    check_apart(&file.locations)?;
                    return Err(PoolError::InUse(slot.location.clone().into()));
                }
                Some(
                    trouble @ (Trouble::Duplicate { .. }
                    | Trouble::Label(LabelError::Format(FormatError::UnknownVersion { .. }))),
                ) => {
                    return Err(PoolError::device(&slot.location)(trouble));
                }
                _ => {}
            }
        }
        let read_roots = || Roots::read(&devices).map_err(|cause| unreadable(cause, &file.name, &devices, 0));
        let mut roots = read_roots()?;
        let topology = &roots.newest.topology;
        // Disks that are still spinning up are not given up on while they are needed.
        let can_lack = topology.policies().map(|policy| policy.layout.tolerance()).min().unwrap_or_default();
        if devices.await_late_devices(topology.devices.len().saturating_sub(can_lack)) {
            roots = read_roots()?;
        }
        let roots = super::key::unlock(roots, file)?;
        let scheme = roots.newest.topology.default_policy.layout.scheme;
        let is_known = |stated: &Scheme| {
            // The policy may have gained duplicates since the file was written.
            roots
                .newest
                .topology
                .policies()
                .any(|policy| policy.layout.scheme.duplicated(1) == stated.duplicated(1))
        };
        if let Some(stated) = file.scheme.filter(|stated| !is_known(stated)) {
            let problem = format!(
                "it says scheme {stated}, but the pool has {scheme}, and this file cannot change that"
            );
            return Err(PoolError::BadPoolFile { path: file.path.clone(), problem });
        }

        Ok(Self { devices, roots, connections, index, holder: holder.id })
    }
}

pub fn unreadable(cause: MetaError, name: &str, devices: &Devices, device_count: usize) -> PoolError {
    match cause {
        MetaError::Index(_)
        | MetaError::Format(FormatError::UnknownVersion { .. } | FormatError::UnknownFeature(_))
        | MetaError::Checkpoint(ObjectError::Format(FormatError::UnknownVersion { .. })) => cause.into(),
        cause => PoolError::Unreadable {
            status: Box::new(Status::of_unreadable(name, devices, device_count, &cause)),
            cause,
        },
    }
}

/// Adds the command that leads out, to an error of `unreadable`.
pub fn advised(mut error: PoolError, file: &PoolFile) -> PoolError {
    if let PoolError::Unreadable { cause, status } = &mut error {
        status.advise_on_unreadable(cause, &file.path.to_string_lossy());
    }
    error
}
