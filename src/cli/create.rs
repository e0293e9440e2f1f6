//! `create`: checks all that it can before it makes anything, and then makes and perhaps mounts a pool.

use super::arguments::Create;
use super::{CliError, daemon, detach, meta, report, target};
use crate::admin::{self, Engine, NewPool};
use crate::config::{self, ConfigError, StateDirectory};
use crate::fuse;

pub fn run(arguments: &Create) -> Result<(), CliError> {
    let Create {
        pool: path,
        devices,
        scheme,
        elastic,
        encoding,
        compress,
        key,
        secret_file,
        meta,
        weights,
        regions,
        zones,
        hosts,
        mount,
    } = arguments;
    let database = meta.as_deref().map(meta::parse).transpose()?;
    database.iter().try_for_each(admin::check_database)?;
    let key = key.obtain()?;
    let key_file = key.as_ref().and_then(|key| key.file.clone());
    if let Some(mount_point) = mount {
        fuse::check_support()?;
        config::check_mount_point(mount_point, devices, &StateDirectory::top()?)?;
        if let Some(file) = &key_file {
            // The mount would hide the key file, so that it could not be copied or read again.
            config::check_key_file_outside(file.as_ref(), ("the mount point", mount_point))?;
        }
        daemon::check_vacant(&config::resolve(mount_point)?)?;
        if mount_point
            .ancestors()
            .find(|above| above.symlink_metadata().is_ok())
            .is_some_and(|found| !found.is_dir())
        {
            return Err(ConfigError::io("mount on", mount_point)(rustix::io::Errno::NOTDIR).into());
        }
    }
    let created = admin::create(
        path,
        &NewPool {
            devices,
            scheme: *scheme,
            is_elastic: *elastic,
            code: encoding.code,
            segment_size: encoding.segment_size,
            compression: *compress,
            key,
            repair_threshold: encoding.repair_threshold,
            secret_file: secret_file.as_deref(),
            weights,
            regions,
            zones,
            hosts,
        },
    )?;
    if let Some(engine) = database.map(|address| Engine::Postgres(address.into())) {
        let moved = target::while_busy(|| admin::migrate_meta(path, &engine, false));
        moved.inspect_err(|_| {
            log::warn!("{path:?} was made, but needs `ecfs meta migrate` to get to its database")
        })?;
    }
    let (count, layout) = (devices.len(), created.policy.layout);
    let elastic = if created.policy.is_elastic() { "elastic, up to " } else { "" };
    report::print(&format!(
        "Created {path:?}: {elastic}{} on {count} devices, of which any {} can fail.\nUsable: {}.\n{}",
        layout.scheme,
        layout.tolerance(),
        bytesize::ByteSize(created.capacity.usable_bytes),
        report::limit(&created.capacity)
    ))?;
    if let Some(file) = key_file {
        report::print(&format!(
            "It is encrypted. Keep a copy of {file:?} elsewhere: without it, nothing can be read.\n"
        ))?;
    }
    if let Some(mount_point) = mount {
        std::fs::create_dir_all(mount_point).map_err(ConfigError::io("make the mount point", mount_point))?;
        detach::mount(path, mount_point, &[])?;
        report::print(&format!("Mounted on {mount_point:?}.\n"))?;
    }
    Ok(())
}
