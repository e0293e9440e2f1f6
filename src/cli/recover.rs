//! `recover`: shows why a pool does not open for writing, and takes the owner's way out.

use std::fmt::Write as _;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;

use super::hang::resolve_mount_point;
use super::healing::with_progress;
use super::report::{self, escaped};
use super::target::{daemon_of, mount_at};
use super::{CliError, device, status};
use crate::admin::{self, AdminError, Contents, Diagnosis, Health, HistoryReport, RecoverError};
use crate::clock::date_and_time;
use crate::config::PoolFile;
use crate::plural::counted;
use crate::pool::{Choice, ChoiceError, PoolError};

#[derive(Args)]
pub struct Recover {
    /// The pool file
    pool: PathBuf,
    /// Go on with the history that this device is from: an id or a location. The others' devices stay untouched
    #[arg(long, value_name = "DEVICE")]
    keep: Option<PathBuf>,
    /// Make the pool writable with what can be read, and give up the rest
    #[arg(long)]
    accept_loss: bool,
    /// Show what the other options would do, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: Recover) -> Result<ExitCode, CliError> {
    let Recover { pool: path, keep, accept_loss, dry_run, json } = arguments;
    let acts = (keep.is_some() || accept_loss) && !dry_run;
    let mount = mount_at(&resolve_mount_point(&path)?);
    let file = PoolFile::read(mount.as_ref().map_or(&path, |mount| &mount.pool_file))?;
    if mount.is_some() || daemon_of(&file)?.is_some() {
        if acts {
            return Err(CliError::Refused("the pool is mounted\n  Unmount it, and try again.".into()));
        }
        log::warn!("the pool is mounted, so this is only its status");
        return status::run(&path, json);
    }
    let keep = keep
        .map(|name| Ok::<_, CliError>(admin::find_device(&file, &device::name_of(&name)?)?))
        .transpose()?;
    let diagnosis = match with_progress(|show| {
        admin::diagnose(&file, keep, &mut |progress| {
            show(progress.clone());
            true
        })
    }) {
        Err(AdminError::Pool(PoolError::Unreadable(_))) if !acts => return status::run(&path, json),
        diagnosis => diagnosis?,
    };
    report::print(&if json { report::json(&diagnosis) } else { describe(&diagnosis, &file) })?;
    let chosen = diagnosis.histories.iter().find(|history| history.is_chosen);
    let needs_loss =
        chosen.and_then(|chosen| chosen.contents.as_ref()).is_some_and(Contents::needs_accepted_loss);
    if !acts {
        return Ok(status::exit_code_of(chosen.map_or(Health::Damaged, |chosen| chosen.status.health)));
    }
    if chosen.is_none() || needs_loss && !accept_loss {
        let refusal: AdminError = if chosen.is_none() {
            ChoiceError::NoneKept.into()
        } else {
            RecoverError::LossNotAccepted.into()
        };
        return Err(refusal.into());
    }
    let after = admin::recover(&file, &Choice { keep, lost: Vec::new(), accepts_loss: needs_loss })?;
    if !json {
        report::print(&format!(
            "\nThe pool opens for writing.\n{}{}",
            status::verdict(&after),
            status::next_steps(&after)
        ))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn describe(diagnosis: &Diagnosis, file: &PoolFile) -> String {
    let command = format!("ecfs recover {}", admin::quoted(&file.path.to_string_lossy()));
    let count = diagnosis.histories.len();
    let mut text = match (count, diagnosis.is_unclear) {
        (1, false) => String::new(),
        (1, true) => "These devices were declared lost, and the pool has gone on without them.\n".into(),
        (_, false) => format!("The devices hold {count} histories of this pool. They are never merged.\n"),
        (_, true) => format!(
            "The devices hold {count} histories of this pool, and it is unclear which is meant. They are never merged.\n"
        ),
    };
    for (number, history) in (1..).zip(&diagnosis.histories) {
        let is_a_choice = count > 1 || diagnosis.is_unclear;
        if is_a_choice {
            let _ =
                writeln!(text, "\nHistory {number}{}", if history.is_chosen { ", the pool's" } else { "" });
        }
        for device in &history.devices {
            let _ = writeln!(text, "  device {} at {}", device.id, escaped(&device.location));
        }
        let keep =
            history.devices.first().filter(|_| is_a_choice).map(|device| format!(" --keep {}", device.id));
        text += &describe_history(history, &format!("{command}{}", keep.unwrap_or_default()));
    }
    text
}

/// Describes one history. `command` is the command line that would choose it.
fn describe_history(history: &HistoryReport, command: &str) -> String {
    let Some(contents) = &history.contents else {
        return format!(
            "{}It cannot be opened without more of its devices.\n",
            status::verdict(&history.status)
        );
    };
    let last_change = date_and_time(contents.last_change);
    let mut text = format!("  {}, last changed at {last_change}\n", counted(contents.inodes, "inode"));
    if contents.needs_accepted_loss() {
        let _ = write!(text, "{}\n{}", history.status.verdict(), contents.lost_files);
    } else {
        text += &status::verdict(&history.status);
    }
    if !contents.devices_to_give_up.is_empty() {
        let ids: Vec<_> = contents.devices_to_give_up.iter().map(u16::to_string).collect();
        let _ = writeln!(text, "Going on with it declares these devices lost for good: {}.", ids.join(", "));
    }
    if contents.needs_accepted_loss() {
        let lacking = if contents.lacks_journal { "the rest of its journal" } else { "those devices" };
        let _ = writeln!(
            text,
            "Without {lacking}, any change after {last_change} is lost, and so are the bytes listed above, if any.\n\
             {} that no file of this state has would be freed.\n\
             If a device is only away, bring it back instead. To accept the loss:\n  {command} --accept-loss",
            counted(contents.unlisted_objects, "object"),
        );
    } else if history.is_chosen && contents.devices_to_give_up.is_empty() {
        text += "It opens for writing as it is.\n";
        text += &status::next_steps(&history.status);
    } else {
        let _ = writeln!(text, "To go on with it, and without what only another history has:\n  {command}");
    }
    text
}
