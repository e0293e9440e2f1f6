//! `volume`: makes, limits, lists and deletes volumes.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use bytesize::ByteSize;
use clap::builder::BoolishValueParser;
use clap::{Args, Subcommand};
use serde::Serialize;

use super::place::Place;
use super::{CliError, report};
use crate::admin::{Outcome, VolumeCommand as Asked, readable};
use crate::fs::{Account, Deletion, VolumeSettings, VolumeUse};
use crate::plural::counted;
use crate::size::parse_size;

#[derive(Subcommand)]
pub enum VolumeCommand {
    /// Make a directory that is a volume, or turn one that exists into a volume
    Create {
        /// A directory in a mounted pool
        #[arg(value_name = "DIR")]
        directory: PathBuf,
        #[command(flatten)]
        settings: Settings,
    },
    /// Set a volume's limits or one user's, or leave it out of the pool's snapshots
    #[command(group = clap::ArgGroup::new("what").args(["quota", "max_files", "pool_snapshots"]).required(true).multiple(true))]
    Set {
        /// A volume, a mount point or a pool file
        volume: PathBuf,
        #[command(flatten)]
        settings: Settings,
        /// Limit what this user owns in the volume, by name or number
        #[arg(long, conflicts_with = "pool_snapshots")]
        user: Option<String>,
    },
    /// Show what each volume and its users have, what snapshots hold, and the limits
    List {
        /// A pool file, a mount point, or any directory in the pool
        target: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Delete a volume and all its files
    Delete {
        volume: PathBuf,
        /// Delete its snapshots and the volumes within it too
        #[arg(long, short)]
        recursive: bool,
        /// Show what would be deleted, and change nothing
        #[arg(long)]
        dry_run: bool,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

#[derive(Args)]
pub struct Settings {
    /// The most file data, such as 500G, or `none`
    #[arg(long, value_name = "SIZE", value_parser = |text: &str| limit(text, parse_size))]
    quota: Option<Limit>,
    /// The most files and directories, or `none`
    #[arg(long, value_name = "N", value_parser = |text: &str| limit(text, str::parse))]
    max_files: Option<Limit>,
    /// Whether snapshots of the whole pool have this volume and those within it
    #[arg(long, value_name = "yes|no", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    pool_snapshots: Option<bool>,
}

#[derive(Clone)]
struct Limit(Option<u64>);

fn limit<E: ToString>(text: &str, parse: fn(&str) -> Result<u64, E>) -> Result<Limit, String> {
    if text == "none" {
        return Ok(Limit(None));
    }
    match parse(text).map_err(|error| error.to_string())? {
        // Elsewhere zero means no limit, and here it would stop every write.
        0 => Err("to lift the limit, give `none`; to allow next to nothing, give 1".into()),
        most => Ok(Limit(Some(most))),
    }
}

#[derive(Serialize)]
struct Usage {
    used_bytes: u64,
    files: u64,
    quota_bytes: Option<u64>,
    max_files: Option<u64>,
}

#[derive(Serialize)]
struct UserRow {
    uid: u32,
    #[serde(flatten)]
    usage: Usage,
}

#[derive(Serialize)]
struct VolumeRow {
    path: String,
    #[serde(flatten)]
    usage: Usage,
    held_bytes: u64,
    snapshots: u64,
    pool_snapshots: bool,
    receiving: Option<String>,
    users: Vec<UserRow>,
}

impl From<Account> for Usage {
    fn from(Account { bytes, files, max_bytes, max_files }: Account) -> Self {
        Self { used_bytes: bytes, files, quota_bytes: max_bytes, max_files }
    }
}

impl From<VolumeUse> for VolumeRow {
    fn from(volume: VolumeUse) -> Self {
        Self {
            path: format!("/{}", readable(&volume.path)),
            usage: volume.account.into(),
            held_bytes: volume.held_bytes,
            snapshots: volume.snapshots,
            pool_snapshots: volume.is_in_pool_snapshots,
            receiving: volume.receiving,
            users: volume
                .users
                .into_iter()
                .map(|(uid, account)| UserRow { uid, usage: account.into() })
                .collect(),
        }
    }
}

impl Settings {
    fn for_user(self, user: Option<u32>) -> VolumeSettings {
        let [max_bytes, max_files] = [self.quota, self.max_files].map(|limit| limit.map(|limit| limit.0));
        VolumeSettings { user, max_bytes, max_files, is_in_pool_snapshots: self.pool_snapshots }
    }
}

/// `id` knows the users of LDAP and the like too.
fn user_number(user: &str) -> Result<u32, CliError> {
    let by_name = || {
        let found = Command::new("id").args(["-u", "--", user]).stdin(Stdio::null()).output().ok()?;
        str::from_utf8(&found.stdout).ok()?.trim().parse().ok().filter(|_| !user.is_empty())
    };
    user.parse().ok().or_else(by_name).ok_or_else(|| CliError::Refused(format!("there is no user {user:?}")))
}

pub fn run(command: VolumeCommand) -> Result<(), CliError> {
    report::print(&match command {
        VolumeCommand::Create { directory, settings } => {
            Place::in_new(&directory, |place| match place.mount {
                Some(_) => place.ask(Asked::Create(settings.for_user(None))),
                None => Err(CliError::Refused(format!("{directory:?} is not a directory"))),
            })?;
            format!("{directory:?} is a volume.\n")
        }
        VolumeCommand::Set { volume, settings, user } => {
            let settings = settings.for_user(user.as_deref().map(user_number).transpose()?);
            Place::find(&volume)?.ask(Asked::Set(settings))?;
            "It is set.\n".into()
        }
        VolumeCommand::List { target, json } => {
            let Outcome::Volumes(all) = Place::find(&target)?.ask(Asked::List)? else {
                return Err(CliError::UnexpectedReply);
            };
            let rows = Vec::from_iter(all.into_iter().map(VolumeRow::from));
            if json { report::json(&serde_json::json!({ "volumes": rows })) } else { describe(&rows) }
        }
        VolumeCommand::Delete { volume, recursive: is_recursive, dry_run, json } => {
            if volume.components().as_path().is_symlink() {
                return Err(CliError::Refused(format!(
                    "{volume:?} is a symlink\n  To delete what it leads to, give that path."
                )));
            }
            let asked =
                if dry_run { Asked::PreviewDelete { is_recursive } } else { Asked::Delete { is_recursive } };
            let Outcome::VolumeDeleted(deletion) = Place::find(&volume)?.ask(asked)? else {
                return Err(CliError::UnexpectedReply);
            };
            if json { report::json(&deletion) } else { describe_deletion(&deletion, dry_run) }
        }
    })
}

fn describe(volumes: &[VolumeRow]) -> String {
    let cells = |name: String, usage: &Usage, held: String, snapshots: String, remark: String| {
        let (quota, max_files) = (
            usage.quota_bytes.map(|most| ByteSize(most).to_string()),
            usage.max_files.map(|most| most.to_string()),
        );
        let [quota, max_files] = [quota, max_files].map(|limit| limit.unwrap_or("-".into()));
        [
            name,
            ByteSize(usage.used_bytes).to_string(),
            quota,
            usage.files.to_string(),
            max_files,
            snapshots,
            held,
            remark,
        ]
    };
    let mut rows = vec![
        ["volume", "used", "quota", "files", "max files", "snapshots", "held by snapshots", ""]
            .map(String::from),
    ];
    for volume in volumes {
        let remarks = [
            (!volume.pool_snapshots).then(|| "not in the pool's snapshots".into()),
            volume.receiving.as_ref().map(|name| format!("has received part of {name:?}")),
        ];
        let remark = remarks.into_iter().flatten().collect::<Vec<String>>().join(", ");
        let (held, snapshots) = (ByteSize(volume.held_bytes).to_string(), volume.snapshots.to_string());
        rows.push(cells(report::escaped(&volume.path), &volume.usage, held, snapshots, remark));
        let limited =
            volume.users.iter().filter(|user| user.usage.quota_bytes.or(user.usage.max_files).is_some());
        rows.extend(
            limited.map(|user| {
                cells(format!("  user {}", user.uid), &user.usage, "".into(), "".into(), "".into())
            }),
        );
    }
    report::table(&rows)
}

fn describe_deletion(deletion: &Deletion, is_dry_run: bool) -> String {
    let what = format!(
        "{} with {} of {}, and {}",
        counted(deletion.volumes, "volume"),
        counted(deletion.files, "file"),
        ByteSize(deletion.bytes),
        counted(deletion.snapshots, "snapshot")
    );
    if is_dry_run {
        format!("This would delete {what}.\nNothing was changed.\n")
    } else {
        format!("Deleted {what}.\n")
    }
}
