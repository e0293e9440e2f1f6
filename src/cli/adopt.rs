//! `adopt`: moves existing trees into a pool.

use std::fmt::Display;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use bytesize::ByteSize;
use serde_json::{Value, json};

use super::healing::with_progress;
use super::target::{daemon_at, mount_holding};
use super::{CliError, report};
use crate::admin::{Health, Status, readable};
use crate::adopt::{Adoption, Daemon, Forecast, Notes, Outcome, Reason, Verdict};
use crate::config::ConfigError;
use crate::plural::counted;

#[derive(clap::Args)]
pub struct Adopt {
    /// A directory on a mounted pool
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Directories whose contents are moved into DIR and merged there; the pool's devices may be inside them
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<PathBuf>,
    /// Say whether all will fit, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Move what fits, even if not all will, or the pool can lose no device
    #[arg(long)]
    anyway: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(Adopt { directory, sources, dry_run, anyway, json }: Adopt) -> Result<ExitCode, CliError> {
    let found = directory.metadata().map_err(ConfigError::io("find", &directory))?;
    let mount = mount_holding(found.dev()).ok_or_else(|| CliError::NotInAPool(directory.clone()))?;
    let daemon = Daemon { client: daemon_at(&mount)?, directory: found.ino() };
    if !dry_run {
        check_health(&daemon.status()?, anyway)?;
    }
    let adoption = with_progress(|show| Adoption::prepare(daemon, &directory, &sources, show))?;
    let (mut fields, forecast) = (forecast_as_json(&adoption), &adoption.forecast);
    let exit_code = |is_well| if is_well { ExitCode::SUCCESS } else { ExitCode::FAILURE };
    if dry_run || forecast.rules_out() && !anyway {
        let problems = &adoption.survey.problems;
        add_problems(&mut fields, problems);
        let text = describe_forecast(&adoption) + &list("Will stay where it is", problems);
        report::print(&if json { report::json(&fields) } else { text + &verdict(forecast) + "\n" })?;
        if dry_run {
            return Ok(exit_code(forecast.verdict == Verdict::Fits));
        }
        return Err(CliError::Refused(
            "nothing was moved, as not all would fit\n  To move what does, add --anyway.".into(),
        ));
    }
    if forecast.verdict != Verdict::Fits {
        log::warn!("{}", verdict(forecast));
    }
    if !json {
        report::print(&describe_forecast(&adoption))?;
    }
    let outcome = with_progress(|show| adoption.run(show))?;
    fields["moved_files"] = outcome.moved_files.into();
    fields["moved_bytes"] = outcome.moved_bytes.into();
    fields["left_files"] = outcome.left_files.into();
    fields["full"] = outcome.is_full.into();
    add_problems(&mut fields, &outcome.problems);
    report::print(&if json { report::json(&fields) } else { describe_outcome(&outcome) })?;
    Ok(exit_code(outcome.is_complete()))
}

/// The originals are deleted, so the pool is about to have the only copy.
fn check_health(status: &Status, anyway: bool) -> Result<(), CliError> {
    if status.margin < 1 && !anyway {
        return Err(CliError::Refused(format!(
            "nothing was moved, as the pool is {}\n  `ecfs status` says what to do. To move all the same, add --anyway.",
            status.verdict()
        )));
    }
    if status.health != Health::Healthy {
        log::warn!("the pool is {}", status.verdict());
    }
    if status.tier.as_ref().is_some_and(|tier| tier.allows_weaker) {
        log::warn!("the files land on a tier that may be weaker than the pool, until `ecfs tier flush`");
    }
    Ok(())
}

fn list(heading: &str, notes: &Notes<impl Display>) -> String {
    if notes.count == 0 {
        return String::new();
    }
    let mut text = format!("{heading}:\n");
    text.extend(notes.listed.iter().map(|(path, note)| format!("  {path:?}: {note}\n")));
    let unlisted = notes.count - notes.listed.len() as u64;
    text.extend((unlisted > 0).then(|| format!("  and {unlisted} more\n")));
    text
}

fn describe_forecast(Adoption { survey, forecast, .. }: &Adoption) -> String {
    let [files, directories] = [counted(survey.files, "file"), counted(survey.directories, "directory")];
    let sizes = [
        ("room needed", forecast.needed_bytes),
        ("room now", forecast.room_now_bytes),
        ("room with the sources gone", forecast.room_bytes),
        ("largest file", forecast.largest_file_bytes),
    ];
    format!("To move: {} in {files} and {directories}.\n", ByteSize(survey.bytes))
        + &report::table(&sizes.map(|(what, bytes)| [what.into(), ByteSize(bytes).to_string()]))
        + &list("Skipped", &survey.skipped)
}

fn verdict(forecast: &Forecast) -> String {
    let spare = ByteSize(forecast.room_bytes.abs_diff(forecast.needed_bytes));
    let (why, advice) = match forecast.verdict {
        Verdict::Fits => return format!("All will fit, with {spare} to spare."),
        Verdict::TooMuch => (format!("the pool is {spare} short"), "Add a device, or move less."),
        Verdict::OverQuota => ("the volume's quota is too small".into(), "Raise it with `ecfs volume set`."),
        Verdict::CannotStart => (
            "the pool has no room for the first file".into(),
            "Free some space on the fullest disks, or add a device.",
        ),
        Verdict::FileTooLarge(bytes) => (
            format!("a file of {} has no room while its original is still there", ByteSize(bytes)),
            "Put the largest files on another disk for now, or add a device.",
        ),
    };
    let unless = if forecast.rules_out() { "" } else { " unless it compresses" };
    format!("Not all will fit{unless}: {why}. {advice}")
}

fn describe_outcome(outcome: &Outcome) -> String {
    let mut text = list("Left where it was", &outcome.problems);
    text +=
        &format!("Moved {} in {}.\n", ByteSize(outcome.moved_bytes), counted(outcome.moved_files, "file"));
    if outcome.left_files > 0 {
        text += &format!(
            "The sources still have {}, besides what is in directories that stay.\n",
            counted(outcome.left_files, "file")
        );
    }
    if outcome.is_full {
        text += "The pool is full. Add a device or free some space, and run the same command again.\n";
    } else if !outcome.is_complete() {
        text += "Nothing is lost. The same command tries the rest again.\n";
    }
    text
}

fn text_of(path: &Path) -> String {
    readable(path.as_os_str().as_bytes())
}

fn forecast_as_json(Adoption { survey, forecast, .. }: &Adoption) -> Value {
    let skipped = survey.skipped.listed.iter();
    json!({
        "files": survey.files,
        "directories": survey.directories,
        "bytes": survey.bytes,
        "needed_bytes": forecast.needed_bytes,
        "room_now_bytes": forecast.room_now_bytes,
        "room_bytes": forecast.room_bytes,
        "largest_file_bytes": forecast.largest_file_bytes,
        "verdict": match forecast.verdict {
            Verdict::Fits => "fits",
            Verdict::TooMuch => "too_much",
            Verdict::OverQuota => "over_quota",
            Verdict::CannotStart => "cannot_start",
            Verdict::FileTooLarge(_) => "file_too_large",
        },
        "skipped": Value::from_iter(skipped.map(|(path, why)| json!({ "path": text_of(path), "message": why.to_string() }))),
    })
}

fn add_problems(fields: &mut Value, problems: &Notes<Reason>) {
    let one = |(path, reason): &(PathBuf, Reason)| json!({ "path": text_of(path), "reason": reason.code(), "message": reason.to_string() });
    fields["problems"] = problems.listed.iter().map(one).collect();
    fields["problem_count"] = problems.count.into();
}
