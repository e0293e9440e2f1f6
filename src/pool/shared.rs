//! Opens a pool whose metadata is in PostgreSQL, beside other mounts.

use std::sync::Arc;

use super::found::{advised, unreadable};
use super::{Access, Doubt, PoolError, copies};
use crate::config::{ConfigError, PoolFile};
use crate::fs::Parts;
use crate::ids::DeviceId;
use crate::meta::{MetaError, Mounts, Postgres, Roots};
use crate::object::Devices;

/// Fails if another mount has the pool.
pub fn check_alone(mounts: &dyn Mounts) -> Result<(), PoolError> {
    match mounts.list()?.into_iter().find(|mount| mount.epoch != mounts.own_epoch()) {
        Some(other) => Err(PoolError::StillMounted(other.host)),
        None => Ok(()),
    }
}

pub(super) fn join_others(
    file: &PoolFile,
    (devices, roots): (&Arc<Devices>, &Roots),
    holder: u64,
    access: Access,
    lost: &[DeviceId],
) -> Result<(Parts, Option<Doubt>), PoolError> {
    if roots.is_disputed {
        return Err(advised(unreadable(MetaError::Disputed, &file.name, devices, 0), file));
    }
    let refusal = roots.newest.features.check_writable().err().filter(|_| access == Access::Write);
    refusal.iter().for_each(|cause| log::warn!("opening the pool read-only: {cause}"));
    let access = if refusal.is_some() { Access::Read } else { access };
    roots.guard(devices, false);
    let address = file.meta.as_ref().ok_or(PoolError::NoDatabase)?;
    let is_certain = roots.is_certain() || !lost.is_empty();
    let is_writable = access == Access::Write && is_certain;
    let joined = Postgres::join(address, (devices, roots), holder, is_writable, file.cache_bytes as usize);
    let meta = joined.map_err(|error| match error {
        MetaError::Database(cause) if cause.may_mean_loss() => {
            PoolError::Database { address: address.to_string(), cause }
        }
        other => other.into(),
    })?;
    if is_writable {
        copies::check_originals(file, devices, &roots.newest)?;
    }
    let parts = open_parts(meta, (devices, roots), is_writable, lost)?;
    if parts.mounts.attach_new_devices().map_err(ConfigError::io("start threads for", &file.path))? {
        devices.rescan();
    }
    Ok((parts, (!is_certain).then_some(Doubt::Minority)))
}

fn open_parts(
    meta: Arc<Postgres>,
    (devices, roots): (&Devices, &Roots),
    is_writable: bool,
    lost: &[DeviceId],
) -> Result<Parts, PoolError> {
    if !lost.is_empty() {
        // A device that this host cannot reach may be in use by another mount.
        check_alone(&*meta)?;
        meta.declare_lost(lost)?;
    } else if is_writable {
        meta.confirm(roots)?;
    }
    if is_writable {
        devices.allow_writes(meta.objects.topology().majority());
    }
    Ok(Parts::shared(meta, is_writable)?)
}

#[cfg(test)]
impl super::Pool {
    /// Like `join_others`, for the simulation, which has no pool file.
    pub fn join(
        database: &dyn crate::meta::raw_connection::Endpoint,
        (devices, roots): (&Arc<Devices>, &Roots),
        holder: u64,
        setup: super::Setup,
    ) -> Result<Self, PoolError> {
        if roots.is_disputed {
            return Err(MetaError::Disputed.into());
        }
        roots.guard(devices, false);
        let meta = Postgres::join(database, (devices, roots), holder, roots.is_certain(), setup.cache_bytes)?;
        let parts = open_parts(meta, (devices, roots), roots.is_certain(), &[])?;
        Ok(Self::new(String::new(), parts, Default::default(), setup.jobs, None))
    }
}
