//! Counts in sentences.

use std::fmt::Display;

/// As in "1 object" and "2 objects".
pub fn counted(count: impl Display, noun: &str) -> String {
    match (count.to_string().as_str(), noun.strip_suffix('y')) {
        ("1", _) => format!("1 {noun}"),
        (count, Some(stem)) => format!("{count} {stem}ies"),
        (count, None) => format!("{count} {noun}s"),
    }
}

#[test]
fn only_one_is_singular() {
    assert_eq!([0, 1, 11].map(|count| counted(count, "file")), ["0 files", "1 file", "11 files"]);
    assert_eq!([1, 2].map(|count| counted(count, "policy")), ["1 policy", "2 policies"]);
}
