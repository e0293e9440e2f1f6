//! Prints the differences between two states.

use serde_json::json;

use crate::admin::{Outcome, readable};
use crate::cli::{CliError, report};
use crate::fs::Difference;

fn text(path: &[u8]) -> String {
    if path.is_empty() { ".".into() } else { readable(path) }
}

pub fn describe(outcome: Outcome, as_json: bool) -> Result<String, CliError> {
    let Outcome::Differences(differences) = outcome else { return Err(CliError::UnexpectedReply) };
    let parts = differences.iter().map(|difference| match difference {
        Difference::Added(path) => ('+', "added", text(path), None),
        Difference::Removed(path) => ('-', "removed", text(path), None),
        Difference::Modified(path) => ('M', "modified", text(path), None),
        Difference::Renamed { from, to } => ('R', "renamed", text(from), Some(text(to))),
    });
    if as_json {
        let changes =
            parts.map(|(_, change, path, to)| json!({ "change": change, "path": path, "new_path": to }));
        return Ok(report::json(&json!({ "changes": Vec::from_iter(changes) })));
    }
    let line = |(sign, _, path, to): (char, &str, String, Option<String>)| {
        let to = to.map(|to| format!(" -> {}", report::escaped(&to))).unwrap_or_default();
        format!("{sign} {}{to}\n", report::escaped(&path))
    };
    Ok(parts.map(line).collect())
}
