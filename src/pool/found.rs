//! Finds a pool's devices, and the newest root record on them.

use std::fs::File;
use std::sync::Arc;

use super::device_status::without_topology;
use super::{Access, PoolError, Unreadable};
use crate::cipher::Cipher;
use crate::clock::SystemClock;
use crate::codec::Scheme;
use crate::config::{
    ConfigError, Key, KeyError, OfflineList, PoolFile, StateDirectory, check_apart, holder_with,
};
use crate::device::node::Scope;
use crate::device::{Connections, DeviceError, LabelError, Platform};
use crate::format::FormatError;
use crate::maintenance::HealthRecord;
use crate::meta::{MetaError, Roots};
use crate::object::{Devices, ObjectError, Trouble};

/// The most small requests that one device works on at once. A hard disk orders them by where they lie.
const WORKERS_FOR_EACH_DEVICE: usize = 12;
/// With full objects this is a quarter of a terabyte, and a few names in each of a device's directories.
const OBJECTS_IN_A_LARGE_POOL: usize = 4096;

pub struct Found {
    pub devices: Arc<Devices>,
    /// The elected roots, already unlocked if the pool is encrypted.
    pub roots: Roots,
    pub connections: Arc<Connections>,
    /// The index file, which no other process has.
    pub index: Arc<File>,
    pub holder: u64,
}

impl Found {
    pub fn at(file: &PoolFile, access: Access, scope: Scope) -> Result<Self, PoolError> {
        Self::with_cipher(file, access, scope, &Cipher::default())
    }

    /// If `cipher` has a key, that unlocks the pool and no other is asked for.
    pub fn with_cipher(
        file: &PoolFile,
        access: Access,
        scope: Scope,
        cipher: &Cipher,
    ) -> Result<Self, PoolError> {
        let state = StateDirectory::of_file(file)?;
        let index = match access {
            Access::Read => state.index_for_reading(file.is_encrypted)?,
            Access::Write => state.lock_index()?,
        };
        let mut holder = holder_with(&index, access == Access::Write, scope);
        holder.deadlines = file.deadlines;
        let connections = Arc::new(Connections::new(holder.clone(), file.secret_file.as_deref()));
        // A pool that is known to be large is spared the listing that would show it.
        let is_large = HealthRecord::objects_last_counted(&state) >= OBJECTS_IN_A_LARGE_POOL as u64;
        let platform = Platform {
            deadlines: file.deadlines,
            objects_in_a_large_pool: if is_large { 0 } else { OBJECTS_IN_A_LARGE_POOL },
            ..platform_with(&connections)
        };
        let devices =
            Devices::discover_except(&platform, file.id, &file.locations, OfflineList::of(file).read()?)
                .map_err(ConfigError::io("start threads for", &file.path))?;
        for slot in devices.slots() {
            match slot.trouble() {
                Some(Trouble::Device(DeviceError::InUse)) => {
                    check_apart(&file.locations)?;
                    return Err(ConfigError::InUse(slot.location.clone().into()).into());
                }
                Some(
                    trouble @ (Trouble::Duplicate { .. }
                    | Trouble::Label(LabelError::Format(FormatError::UnknownVersion { .. }))),
                ) => {
                    return Err(ConfigError::device(&slot.location)(trouble).into());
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
        if roots.newest.database.is_some() {
            // The database is compared with what the devices hold.
            devices.finish_listing();
        }
        let roots = if cipher.is_on() { roots.written_with(cipher)? } else { unlock(roots, file)? };
        let scheme = roots.newest.topology.default_policy.layout.scheme;
        let is_known = |stated: &Scheme| {
            // The policy may have gained duplicates, changed its width or gone since the file was written.
            let topology = &roots.newest.topology;
            let present = topology.policies().map(|policy| &policy.layout.scheme);
            present.chain(&topology.former_schemes).any(|known| known.duplicated(1) == stated.duplicated(1))
        };
        if let Some(stated) = file.scheme.filter(|stated| !is_known(stated)) {
            let problem = format!(
                "it says scheme {stated}, but the pool has {scheme}, and this file cannot change that"
            );
            return Err(ConfigError::BadPoolFile { path: file.path.clone(), problem }.into());
        }

        Ok(Self { devices, roots, connections, index: index.into(), holder: holder.id })
    }
}

/// The error for a pool whose metadata cannot be read. `device_count` is zero when no root record gives it.
pub fn unreadable(cause: MetaError, name: &str, devices: &Devices, device_count: usize) -> PoolError {
    match cause {
        MetaError::Index(_)
        | MetaError::Format(FormatError::UnknownVersion { .. } | FormatError::UnknownFeature(_))
        | MetaError::Checkpoint(ObjectError::Format(FormatError::UnknownVersion { .. })) => cause.into(),
        cause => PoolError::Unreadable(Box::new(Unreadable {
            name: name.into(),
            id: devices.pool,
            cause,
            devices: without_topology(devices, device_count),
            pool_file: None,
        })),
    }
}

/// Adds the pool file to an error from `unreadable`, so that its message can name the command to run.
pub fn advised(mut error: PoolError, file: &PoolFile) -> PoolError {
    if let PoolError::Unreadable(pool) = &mut error {
        pool.pool_file = Some(file.path.clone());
    }
    error
}

pub fn platform_with(connections: &Arc<Connections>) -> Platform {
    Platform::new(connections.clone(), Arc::new(SystemClock::start()), WORKERS_FOR_EACH_DEVICE)
}

pub fn unlock_with(key: &Key, roots: &Roots) -> Result<Roots, PoolError> {
    roots.unlock(&key.secret).map_err(|error| match error {
        MetaError::WrongKey => ConfigError::from(KeyError::Wrong(key.file.clone())).into(),
        other => other.into(),
    })
}

/// A pool file that expects encryption never opens a pool without it, whatever the devices say.
fn unlock(roots: Roots, file: &PoolFile) -> Result<Roots, PoolError> {
    if roots.newest.wrapped_key.is_none() {
        return if file.is_encrypted { Err(MetaError::NotEncrypted.into()) } else { Ok(roots) };
    }
    unlock_with(&Key::of_pool(file)?, &roots)
}
