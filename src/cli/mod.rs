//! The `ecfs` command.

mod adopt;
mod arguments;
mod bench;
mod check;
mod create;
mod daemon;
mod detach;
mod device;
mod error;
mod extract;
mod hang;
mod healing;
mod job;
mod key;
mod locate;
mod logging;
mod manual;
mod meta;
mod node;
mod offline;
mod place;
mod plan;
mod policy;
mod recover;
mod remount;
mod replicate;
mod report;
mod snapshot;
mod snapshot_mount;
#[cfg(feature = "stand-ins")]
mod stand_ins;
mod status;
mod stream;
mod target;
mod tier;
mod unmount;
mod upgrade;
mod volume;

use std::process::ExitCode;

use clap::Parser;

use crate::admin;
use crate::control::{Reply, Request};
use crate::fuse::MountOptions;
use crate::maintenance::Task;
use crate::plural::counted;
use crate::pool::Access;
use arguments::{Arguments, Command};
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
        Command::Create(arguments) => create::run(&arguments)?,
        Command::Import { pool, devices, key_file, secret_file, meta } => {
            let meta = meta.as_deref().map(meta::parse).transpose()?;
            let name =
                admin::import(&pool, &devices, key_file.as_deref(), secret_file.as_deref(), meta.as_ref())?;
            report::print(&format!("Wrote {pool:?} for pool {name:?}.\n"))?;
        }
        Command::Mount { pool, directory, options, foreground, detached } => {
            let parsed = MountOptions::parse(&options).map_err(CliError::usage)?;
            match parsed.snapshot.as_ref().filter(|_| !parsed.is_remount) {
                _ if !foreground && !detached => detach::mount(&pool, &directory, &options)?,
                Some(name) => snapshot_mount::run(&pool, &directory, name, &parsed, detached)?,
                None => daemon::run(&pool, &directory, &parsed, detached)?,
            }
        }
        Command::Unmount { directory, manner } => unmount::unmount(&directory, manner)?,
        Command::Status { target: Some(target), json } => return status::run(&target, json),
        Command::Status { target: None, json } => return status::all::run(json),
        Command::Locate { path, pool, json } => locate::run(&path, pool.as_deref(), json)?,
        Command::Extract { pool, destination, paths, salvage, json } => {
            extract::run(&pool, &destination, paths, salvage, json)?
        }
        Command::Adopt(arguments) => return adopt::run(arguments),
        Command::Scrub { target, json } => return healing::heal(&target, Task::Scrub, json),
        Command::Audit { target, stripes, json } => {
            return healing::heal(&target, Task::Audit { stripes }, json);
        }
        Command::Repair { target, json } => return healing::heal(&target, Task::Repair, json),
        Command::Check(arguments) => return check::run(arguments),
        Command::Recover(arguments) => return recover::run(arguments),
        Command::Upgrade(arguments) => upgrade::run(arguments)?,
        Command::Plan(arguments) => plan::run(arguments)?,
        Command::Manual(command) => manual::run(command)?,
        Command::Device(command) => device::run(command)?,
        Command::Policy(command) => policy::run(command)?,
        Command::Tier(command) => tier::run(command)?,
        Command::Snapshot(command) => snapshot::run(command)?,
        Command::Volume(command) => volume::run(command)?,
        Command::Send(arguments) => stream::send(arguments)?,
        Command::Receive(arguments) => stream::receive(arguments)?,
        Command::Replicate(arguments) => replicate::run(arguments)?,
        Command::Job(command) => job::run(command)?,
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
                "Compacted {} and freed {}.\n",
                counted(done.compacted_objects, "object"),
                done.freed_objects
            ))?;
        }
    }
    Ok(ExitCode::SUCCESS)
}
