//! Lists snapshots: through the daemon for the pool's owner, and through `.snapshots` for other users.

use std::path::Path;

use bytesize::ByteSize;
use rustix::fs::Access;
use serde_json::json;

use crate::admin::{Outcome, VolumeCommand};
use crate::cli::CliError;
use crate::cli::place::Place;
use crate::cli::report::{self, escaped};
use crate::clock::date_and_time;
use crate::config::ConfigError;
use crate::control::ControlError;
use crate::fs::{FsError, Period, SnapshotList, VolumeError};
use crate::fuse::TAKEN_XATTR;

const NONE: &str = "There are no snapshots.\n";

pub fn list(place: &Place, as_json: bool) -> Result<String, CliError> {
    let all = match place.ask(VolumeCommand::ListSnapshots) {
        Ok(Outcome::Snapshots(all)) => all,
        Err(CliError::Control(ControlError::NotOwner)) if place.path.is_dir() => {
            return list_readable(&place.path, as_json);
        }
        other => return other.and(Err(CliError::UnexpectedReply)),
    };
    if !as_json {
        return Ok(describe(&all));
    }
    let mut listed = json!(all);
    // Scripts that compare the whole schedule know only of hours and days.
    if let Some(schedule) = listed["schedule"].as_object_mut() {
        schedule.retain(|period, kept| *kept != 0 || period == "hourly" || period == "daily");
    }
    Ok(report::json(&listed))
}

fn describe(SnapshotList { snapshots, held_bytes, schedule }: &SnapshotList) -> String {
    let has_holds = snapshots.iter().any(|one| !one.holds.is_empty());
    let mut rows =
        vec![["name", "taken", "held by it alone", if has_holds { "holds" } else { "" }].map(String::from)];
    rows.extend(snapshots.iter().map(|one| {
        [
            escaped(&one.name),
            date_and_time(one.taken),
            ByteSize(one.held_bytes).to_string(),
            escaped(&one.holds.join(", ")),
        ]
    }));
    let mut text = match snapshots.is_empty() {
        true => NONE.into(),
        false => format!("{}Together they hold {}.\n", report::table(&rows), ByteSize(*held_bytes)),
    };
    let periods = Period::ALL.into_iter().map(|period| (*schedule.clone().kept(period), period.adjective()));
    let kept =
        Vec::from_iter(periods.filter(|(kept, _)| *kept > 0).map(|(kept, name)| format!("{kept} {name}")));
    match kept.split_last() {
        None => {}
        Some((only, [])) => text += &format!("The schedule keeps {only} ones.\n"),
        Some((last, others)) => {
            text += &format!("The schedule keeps {} and {last} ones.\n", others.join(", "))
        }
    }
    text
}

/// The snapshots whose top the caller may list, without their sizes, which tell of other users' files.
fn list_readable(volume: &Path, as_json: bool) -> Result<String, CliError> {
    let (directory, mut all) = (volume.join(".snapshots"), Vec::new());
    let entries = directory.read_dir().map_err(|error| match error.kind() {
        std::io::ErrorKind::NotFound => CliError::from(FsError::from(VolumeError::NotAVolume)),
        _ => ConfigError::io("list", &directory)(error).into(),
    })?;
    for entry in entries {
        let (path, mut taken) = (entry.map_err(ConfigError::io("list", &directory))?.path(), [0; 32]);
        let length = rustix::fs::access(&path, Access::READ_OK | Access::EXEC_OK)
            .and_then(|()| rustix::fs::getxattr(&path, TAKEN_XATTR, &mut taken[..]));
        let seconds =
            length.ok().and_then(|length| str::from_utf8(&taken[..length]).ok()?.parse::<i64>().ok());
        all.extend(
            seconds.map(|seconds| {
                (seconds, path.file_name().unwrap_or_default().to_string_lossy().into_owned())
            }),
        );
    }
    // The directory lists the newest first.
    all.reverse();
    if as_json {
        let snapshots =
            Vec::from_iter(all.iter().map(|(taken, name)| json!({ "name": name, "taken": taken })));
        return Ok(report::json(&json!({ "snapshots": snapshots })));
    }
    let mut rows = vec![["name", "taken"].map(String::from)];
    rows.extend(all.iter().map(|(taken, name)| [escaped(name), date_and_time(*taken)]));
    Ok(if all.is_empty() { NONE.into() } else { report::table(&rows) })
}
