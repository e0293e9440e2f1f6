//! The `ecfs` command.

mod arguments;
mod bench;
mod check;
mod daemon;
mod detach;
mod error;
mod healing;
mod key;
mod logging;
mod manual;
mod meta;
mod node;
mod plan;
mod policy;
mod report;
mod snapshot;
mod status;
mod target;
mod unmount;

use std::path::Path;
use std::process::ExitCode;

use clap::Parser;

use crate::control::{Interim, Reply, Request};
use crate::fuse::{self, MountOptions};
use crate::pool::{self, Access, Engine, Extractor, NewPool, PoolError, StateDirectory, Task};
use arguments::{Arguments, Command, Create};
use error::CliError;
use target::Target;

/// Runs the `ecfs` command with the arguments of this process.
pub fn main() -> ExitCode {
    let command = Arguments::parse().command;
    logging::start(matches!(command, Command::Mount { foreground: true, .. } | Command::Node(_)));
    run(command).unwrap_or_else(|error| {
        if !matches!(error, CliError::Reported(_)) {
            log::error!("{error}");
        }
        ExitCode::from(error.exit_code())
    })
}

fn run(command: Command) -> Result<ExitCode, CliError> {
    match command {
        Command::Create(arguments) => create(&arguments)?,
        Command::Import { pool, devices, key_file, secret_file, meta } => {
            let meta = meta.as_deref().map(meta::parse).transpose()?;
            let name =
                pool::import(&pool, &devices, key_file.as_deref(), secret_file.as_deref(), meta.as_ref())?;
            report::print(&format!("Wrote {pool:?} for pool {name:?}.\n"))?;
        }
        Command::Mount { pool, directory, options, foreground, detached } => {
            let parsed = MountOptions::parse(&options).map_err(CliError::usage)?;
            if foreground || detached {
                daemon::run(&pool, &directory, &parsed, detached)?;
            } else {
                detach::mount(&pool, &directory, &options)?;
            }
        }
        Command::Unmount { directory, lazy } => unmount::unmount(&directory, lazy)?,
        Command::Status { target, json } => return status::run(&target, json),
        Command::Locate { path, pool, json } => locate(&path, pool.as_deref(), json)?,
        Command::Extract { pool, destination, paths } => extract(&pool, &destination, paths)?,
        Command::Scrub { target, json } => return healing::heal(&target, Task::Scrub, json),
        Command::Audit { target, stripes, json } => {
            return healing::heal(&target, Task::Audit { stripes }, json);
        }
        Command::Repair { target, json } => return healing::heal(&target, Task::Repair, json),
        Command::Check(arguments) => return check::run(arguments),
        Command::Plan(arguments) => plan::run(arguments)?,
        Command::Manual(command) => manual::run(command)?,
        Command::Device(command) => healing::device(command)?,
        Command::Policy(command) => policy::run(command)?,
        Command::Snapshot(command) => snapshot::run(command)?,
        Command::Key(command) => key::run(command)?,
        Command::Node(command) => node::run(command)?,
        Command::Meta(command) => meta::run(command)?,
        Command::Bench(command) => bench::run(command)?,
        Command::Gc { target } => {
            let Reply::Collected(done) =
                Target::open(&target, Access::Write)?.ask(&Request::Gc, &mut drop)?
            else {
                return Err(CliError::UnexpectedReply);
            };
            report::print(&format!(
                "Compacted {} objects and freed {}.\n",
                done.compacted_objects, done.freed_objects
            ))?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn create(arguments: &Create) -> Result<(), CliError> {
    let Create {
        pool: path,
        devices,
        scheme,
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
    database.iter().try_for_each(pool::check_database)?;
    let key = key.obtain()?;
    let key_file = key.as_ref().and_then(|key| key.file.clone());
    if let Some(mount_point) = mount {
        fuse::check_support()?;
        pool::check_mount_point(mount_point, devices, &StateDirectory::top()?)?;
        if let Some(file) = &key_file {
            // The mount would hide it, so that it could not be copied or read again.
            pool::check_key_file_outside(file.as_ref(), ("the mount point", mount_point))?;
        }
        daemon::check_vacant(&pool::resolve(mount_point)?)?;
        if mount_point
            .ancestors()
            .find(|above| above.symlink_metadata().is_ok())
            .is_some_and(|found| !found.is_dir())
        {
            return Err(PoolError::io("mount on", mount_point)(rustix::io::Errno::NOTDIR).into());
        }
    }
    let layout = pool::create(
        path,
        &NewPool {
            devices,
            scheme: *scheme,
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
        let moved = target::while_busy(|| pool::migrate_meta(path, &engine, false));
        moved.inspect_err(|_| {
            log::warn!("{path:?} was made, but needs `ecfs meta migrate` to get to its database")
        })?;
    }
    let (count, scheme) = (devices.len(), layout.scheme);
    report::print(&format!(
        "Created {path:?}: {scheme} on {count} devices, of which any {} can fail.\n",
        layout.tolerance()
    ))?;
    if let Some(file) = key_file {
        report::print(&format!(
            "It is encrypted. Keep a copy of {file:?} elsewhere: without it, nothing can be read.\n"
        ))?;
    }
    if let Some(mount_point) = mount {
        std::fs::create_dir_all(mount_point).map_err(PoolError::io("make the mount point", mount_point))?;
        detach::mount(path, mount_point, &[])?;
        report::print(&format!("Mounted on {mount_point:?}.\n"))?;
    }
    Ok(())
}

fn locate(path: &Path, pool: Option<&Path>, json: bool) -> Result<(), CliError> {
    let (target, file) = Target::of_path(path, pool, Access::Read)?;
    let Reply::Located(located) = target.ask(&Request::Locate(file), &mut drop)? else {
        return Err(CliError::UnexpectedReply);
    };
    report::print(&if json { report::json(&located) } else { report::located(path, &located) })
}

fn extract(pool: &Path, destination: &Path, paths: Vec<std::ffi::OsString>) -> Result<(), CliError> {
    let target = Target::open(pool, Access::Read)?;
    if let Some(daemon) = target
        .daemon()
        .filter(|daemon| pool::resolve(destination).is_ok_and(|to| to.starts_with(&daemon.mount_point)))
    {
        // The copy would be part of what is being copied.
        let (inner, outer) = (destination.into(), daemon.mount_point.into());
        return Err(PoolError::Nested {
            inner_role: "the destination",
            inner,
            outer_role: "the mount point",
            outer,
        }
        .into());
    }
    let mut extractor = Extractor::new(destination);
    target.ask(&Request::Export(paths), &mut |interim| {
        if let Interim::Item(item) = interim {
            extractor.take(item)
        }
    })?;
    extractor.finish()?;
    report::print(&format!("Extracted {} files to {destination:?}.\n", extractor.files))?;
    if extractor.failures > 0 { Err(CliError::PartlyExtracted(extractor.failures)) } else { Ok(()) }
}
