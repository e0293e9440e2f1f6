//! `key`: makes a key file, and changes the key of an encrypted pool.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};

use super::target::{Target, daemon_at, mount_holding};
use super::{CliError, report};
use crate::config::Key;
use crate::control::Request;
use crate::pool::Access;

#[derive(Subcommand)]
pub enum KeyCommand {
    /// Write a new random key file
    Generate { file: PathBuf },
    /// Give an encrypted pool another key file or passphrase, without rewriting its data
    #[command(mut_group("NewKey", |group| group.required(true)))]
    Change {
        /// A pool file or a mount point
        target: PathBuf,
        #[command(flatten)]
        new: NewKey,
    },
}

#[derive(Args)]
#[group(multiple = false)]
pub struct NewKey {
    /// Encrypt with the key in this file, such as one from `ecfs key generate`
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// Encrypt with a passphrase, which is asked for at the terminal
    #[arg(long)]
    passphrase: bool,
}

impl NewKey {
    pub fn obtain(&self) -> Result<Option<Key>, CliError> {
        Ok((self.passphrase || self.key_file.is_some())
            .then(|| Key::new(self.key_file.as_deref()))
            .transpose()?)
    }
}

pub fn run(command: KeyCommand) -> Result<(), CliError> {
    match command {
        KeyCommand::Generate { file } => {
            Key::generate(&file)?;
            report::print(&format!(
                "Wrote {file:?}. Keep a copy elsewhere: without it, a pool that it encrypts is lost.\n"
            ))
        }
        KeyCommand::Change { target, new } => {
            let target = Target::open(&target, Access::Write)?;
            let key = new.obtain()?.ok_or_else(|| CliError::usage("give --key-file or --passphrase"))?;
            // The file may be reached through a symlink in the pool.
            let on_the_way = key.file.iter().flat_map(|file| Path::new(file).ancestors());
            let holders = on_the_way.filter_map(|path| mount_holding(path.metadata().ok()?.dev()));
            let own_pid = target.daemon().map(|daemon| daemon.pid);
            if holders
                .filter_map(|entry| daemon_at(&entry).ok())
                .any(|holder| Some(holder.greeting.pid) == own_pid)
            {
                return Err(CliError::Refused("the key file is inside the pool that it would lock".into()));
            }
            target.ask(&Request::ChangeKey(key), &mut drop)?;
            report::print(
                "The pool has the new key. Copies of its devices from before still open with the old one.\n",
            )
        }
    }
}
