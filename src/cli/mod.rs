//! The `ecfs` command.

mod arguments;
mod daemon;
mod detach;
mod error;
mod healing;
mod logging;
mod report;
mod target;
mod unmount;

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::ExitCode;

use clap::Parser;

use crate::control::{Greeting, Interim, Reply, Request};
use crate::fuse::{self, MountOptions};
use crate::pool::{
    self, Access, Extractor, FileName, Health, NewPool, PoolError, StateDirectory, Status, Task,
};
use arguments::{Arguments, Command, Create};
use error::CliError;
use target::Target;

const DEGRADED: u8 = 3;
const DAMAGED: u8 = 4;

/// Runs the `ecfs` command with the arguments of this process.
pub fn main() -> ExitCode {
    let command = Arguments::parse().command;
    logging::start(matches!(command, Command::Mount { foreground: true, .. }));
    run(command).unwrap_or_else(|error| {
        if !matches!(error, CliError::Reported(_)) {
            log::error!("{error}");
        }
        ExitCode::from(error.exit_code())
    })
}

fn run(command: Command) -> Result<ExitCode, CliError> {
    if !crate::codec::runs_here() {
        return Err(CliError::OldProcessor);
    }
    match command {
        Command::Create(arguments) => create(&arguments)?,
        Command::Import { pool, devices } => {
            let name = pool::import(&pool, &devices)?;
            report::print(&format!("Wrote {pool:?} for pool {name:?}.\n"))?;
        }
        Command::Mount { pool, directory, options, foreground, detached } => {
            let parsed = MountOptions::parse(&options).map_err(|error| CliError::Usage(error.to_string()))?;
            if foreground || detached {
                daemon::run(&pool, &directory, &parsed, detached)?;
            } else {
                detach::mount(&pool, &directory, &options)?;
            }
        }
        Command::Unmount { directory, lazy } => unmount::unmount(&directory, lazy)?,
        Command::Status { target, json } => return status(&target, json),
        Command::Locate { path, pool, json } => locate(&path, pool.as_deref(), json)?,
        Command::Extract { pool, destination, paths } => extract(&pool, &destination, paths)?,
        Command::Scrub { target, json } => return healing::heal(&target, Task::Scrub, json),
        Command::Audit { target, stripes, json } => {
            return healing::heal(&target, Task::Audit { stripes }, json);
        }
        Command::Repair { target, json } => return healing::heal(&target, Task::Repair, json),
        Command::Device(command) => healing::device(command)?,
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
    let Create { pool: path, devices, scheme, segment_size, repair_threshold, weights, zones, mount } =
        arguments;
    if let Some(mount_point) = mount {
        fuse::check_support()?;
        pool::check_mount_point(mount_point, devices, &StateDirectory::top()?)?;
        daemon::check_vacant(&pool::resolve(mount_point)?)?;
        if mount_point
            .ancestors()
            .find(|above| above.symlink_metadata().is_ok())
            .is_some_and(|found| !found.is_dir())
        {
            return Err(PoolError::io("mount on", mount_point)(rustix::io::Errno::NOTDIR).into());
        }
    }
    let scheme = pool::create(
        path,
        &NewPool {
            devices,
            scheme: *scheme,
            segment_size: *segment_size,
            repair_threshold: *repair_threshold,
            weights,
            zones,
        },
    )?;
    let count = devices.len();
    report::print(&format!(
        "Created {path:?}: {scheme} on {count} devices, of which any {} can fail.\n",
        scheme.parity()
    ))?;
    if let Some(mount_point) = mount {
        std::fs::create_dir_all(mount_point).map_err(PoolError::io("make the mount point", mount_point))?;
        detach::mount(path, mount_point, &[])?;
        report::print(&format!("Mounted on {mount_point:?}.\n"))?;
    }
    Ok(())
}

fn status(target: &Path, json: bool) -> Result<ExitCode, CliError> {
    let status = match Target::open(target, Access::Read) {
        Err(CliError::Pool(PoolError::Unreadable { status, .. })) => *status,
        opened => {
            let target = opened?;
            let daemon = target.daemon();
            let Reply::Status(status) = target.ask(&Request::Status, &mut drop)? else {
                return Err(CliError::UnexpectedReply);
            };
            with_daemon(status, daemon)
        }
    };
    report::print(&if json { report::json(&status) } else { report::status(&status) })?;
    Ok(exit_code_of(status.health))
}

fn with_daemon(status: Status, daemon: Option<Greeting>) -> Status {
    let mount_point = daemon.as_ref().map(|daemon| daemon.mount_point.to_string_lossy().into_owned());
    Status { pid: daemon.map(|daemon| daemon.pid), mount_point, ..status }
}

fn exit_code_of(health: Health) -> ExitCode {
    match health {
        Health::Healthy => ExitCode::SUCCESS,
        Health::Degraded => DEGRADED.into(),
        Health::Damaged => DAMAGED.into(),
    }
}

fn locate(path: &Path, pool: Option<&Path>, json: bool) -> Result<(), CliError> {
    let (target, file) = match pool {
        Some(pool) => (Target::open(pool, Access::Read)?, FileName::Path(path.into())),
        None => {
            let found = path.metadata().map_err(PoolError::io("find", path))?;
            (Target::holding(path, found.dev())?, FileName::Inode(found.ino()))
        }
    };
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
