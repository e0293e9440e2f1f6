//! `snapshot rollback`: turns the user's paths into the volume's, and says what was and was not rolled back.

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use serde_json::json;

use super::{Named, diff};
use crate::admin::{Outcome, SnapshotChange, VolumeCommand, readable};
use crate::cli::place::Place;
use crate::cli::{CliError, report};

/// A path as the daemon takes it. `tops` are spellings of the volume's directory.
fn from_top(tops: &[&Path], given: &Path) -> Result<Vec<u8>, CliError> {
    let inside = |path: &Path| tops.iter().find_map(|top| path.strip_prefix(top).ok().map(PathBuf::from));
    // Within the volume, `.` must not come to mean all of it.
    let here = given.starts_with(".").then(|| inside(&std::env::current_dir().ok()?)).flatten();
    let below = here.map(|here| here.join(given)).or_else(|| inside(given)).unwrap_or(given.into());
    // An empty word is more likely a script's unset variable than a wish to roll back everything.
    if given.as_os_str().is_empty() || below.components().any(|part| part == Component::ParentDir) {
        return Err(CliError::Refused(format!("{given:?} is not a path below the volume's top")));
    }
    let names = below.components().filter(|part| matches!(part, Component::Normal(_)));
    Ok(Vec::from_iter(names.map(|name| name.as_os_str().as_bytes())).join(&b'/'))
}

fn describe_left_alone(volumes: &[String]) -> String {
    volumes.iter().map(|path| format!("Volume {path:?} stays as it is.\n")).collect()
}

pub fn run(
    Named { volume, name }: Named,
    paths: &[PathBuf],
    is_dry_run: bool,
    as_json: bool,
) -> Result<String, CliError> {
    let place = Place::find(&volume)?;
    let tops = [&place.path, if volume.is_absolute() { &volume } else { &place.path }].map(PathBuf::as_path);
    let paths = paths.iter().map(|path| from_top(&tops, path)).collect::<Result<_, _>>()?;
    let command = if is_dry_run {
        VolumeCommand::PreviewRollback { name: name.clone(), paths }
    } else {
        // Pages that were written back later would land on the files as they are rolled back.
        place.write_back();
        VolumeCommand::ChangeSnapshots(SnapshotChange::RollBack { name: name.clone(), paths })
    };
    let texts = |paths: &[Vec<u8>]| Vec::from_iter(paths.iter().map(|path| readable(path)));
    Ok(match place.ask(command)? {
        Outcome::WouldRollBack(undone, forecast) if as_json => {
            let mut all = diff::as_json(&undone);
            all["would_keep"] = forecast.keeps_replaced_state.into();
            all["left_alone"] = texts(&forecast.left_alone).into();
            report::json(&all)
        }
        Outcome::WouldRollBack(undone, forecast) => format!(
            "This would undo:\n{}{}{}Nothing was changed.\n",
            diff::as_lines(&undone),
            describe_left_alone(&texts(&forecast.left_alone)),
            if forecast.keeps_replaced_state {
                ""
            } else {
                "The pool has no room to keep what it would replace.\n"
            }
        ),
        Outcome::RolledBack(done, left_alone) if as_json => {
            report::json(&json!({ "kept_as": done.kept_as, "left_alone": texts(&left_alone) }))
        }
        Outcome::RolledBack(done, left_alone) => format!(
            "Rolled back to snapshot {name:?}.\n{}{}\n",
            describe_left_alone(&texts(&left_alone)),
            done.kept_as.map_or("The pool had no room to keep what it replaced.".into(), |kept| {
                format!("What it replaced is in snapshot {kept:?}.")
            })
        ),
        _ => return Err(CliError::UnexpectedReply),
    })
}
