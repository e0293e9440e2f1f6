//! `meta`: moves a pool's metadata between the engines.

use std::path::PathBuf;
use std::str::FromStr;

use clap::Subcommand;

use super::target::while_busy;
use super::{CliError, report};
use crate::admin::{self, Engine};

#[derive(Subcommand)]
pub enum MetaCommand {
    /// Move the metadata of a pool that is mounted nowhere
    Migrate {
        /// The pool file
        pool: PathBuf,
        /// `embedded`, or postgres://USER@HOST/NAME
        engine: String,
        /// The present database is lost: go on from a current copy in the new one, or else from the newest checkpoint
        #[arg(long)]
        restore: bool,
    },
}

/// Parses an argument here and not in clap, whose error would repeat a URL with a password in it.
pub fn parse<T: FromStr<Err = String>>(text: &str) -> Result<T, CliError> {
    text.parse().map_err(CliError::usage)
}

pub fn run(MetaCommand::Migrate { pool, engine, restore }: MetaCommand) -> Result<(), CliError> {
    let engine = parse(&engine)?;
    while_busy(|| admin::migrate_meta(&pool, &engine, restore))?;
    report::print(&match engine {
        Engine::Embedded => "The metadata is embedded, so one host at a time can mount the pool.\n".into(),
        Engine::Postgres(address) => {
            format!("The metadata is in {address}. Copy {pool:?} to each host that mounts.\n")
        }
    })
}
