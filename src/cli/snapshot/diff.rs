//! Prints the differences between two states.

use serde_json::{Value, json};

use crate::admin::readable;
use crate::cli::report::escaped;
use crate::fs::Difference;

/// A difference's sign, its word, its path, and its new path if it has one.
fn parts(difference: &Difference) -> (char, &str, String, Option<String>) {
    let text = |path: &[u8]| if path.is_empty() { ".".into() } else { readable(path) };
    match difference {
        Difference::Added(path) => ('+', "added", text(path), None),
        Difference::Removed(path) => ('-', "removed", text(path), None),
        Difference::Modified(path) => ('M', "modified", text(path), None),
        Difference::Renamed { from, to } => ('R', "renamed", text(from), Some(text(to))),
    }
}

pub fn as_json(differences: &[Difference]) -> Value {
    let change = |(_, change, path, to)| json!({ "change": change, "path": path, "new_path": to });
    json!({ "changes": Vec::from_iter(differences.iter().map(parts).map(change)) })
}

pub fn as_lines(differences: &[Difference]) -> String {
    let line = |(sign, _, path, to): (char, &str, String, Option<String>)| {
        let to = to.map(|to| format!(" -> {}", escaped(&to))).unwrap_or_default();
        format!("{sign} {}{to}\n", escaped(&path))
    };
    differences.iter().map(parts).map(line).collect()
}
