//! What commands print. Names and paths from users are escaped.

use std::io::{ErrorKind, Write};

use anstyle::Style;
use bytesize::ByteSize;

use super::CliError;
use crate::admin::{Capacity, PolicyStatus};
use crate::object::Compression;

/// Prints to standard output. A reader that has stopped reading, as `head` does, is no failure.
pub fn print(text: &str) -> Result<(), CliError> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(CliError::System("print", error)),
        _ => Ok(()),
    }
}

pub fn json(report: &impl serde::Serialize) -> String {
    serde_json::to_string_pretty(report).expect("reports hold only text and numbers") + "\n"
}

pub fn escaped(text: &str) -> String {
    text.chars()
        .flat_map(|letter| if letter.is_control() { letter.escape_default().collect() } else { vec![letter] })
        .collect()
}

/// `text` in `style`, or plain if standard output is no terminal or the user has asked for no colour.
pub fn painted(style: Style, text: &str) -> String {
    match anstream::AutoStream::choice(&std::io::stdout()) {
        anstream::ColorChoice::Never => text.into(),
        _ => format!("{style}{text}{style:#}"),
    }
}

pub fn table<const N: usize>(rows: &[[String; N]]) -> String {
    let shown = |cell: &str| anstream::adapter::strip_str(cell).flat_map(str::chars).count();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| shown(&row[column])).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let padded = |(cell, width): (&String, usize)| cell.clone() + &" ".repeat(width - shown(cell));
        format!("  {}\n", row.iter().zip(widths).map(padded).collect::<Vec<_>>().join("  ").trim_end())
    };
    rows.iter().map(line).collect()
}

/// What limits a usable size, and how to gain more.
pub fn limit(capacity: &Capacity) -> String {
    format!("Limit: {}.\nFor more: {}\n", escaped(&capacity.limit), escaped(&capacity.command))
}

pub fn policies(policies: &[PolicyStatus]) -> String {
    let mut rows = vec![["policy", "scheme", "type", "survives", "stored", "free", ""].map(String::from)];
    rows.extend(policies.iter().map(|policy| {
        let ids = |devices: &Vec<u16>| devices.iter().map(u16::to_string).collect::<Vec<_>>().join(",");
        let remarks = [
            policy.elastic.then(|| "elastic".into()),
            (policy.compression == Compression::Zstd).then(|| "zstd".into()),
            policy.devices.as_ref().map(|devices| format!("on devices {}", ids(devices))),
            policy.deprecated.then(|| "deprecated".into()),
        ];
        [
            escaped(&policy.name),
            escaped(&policy.scheme),
            escaped(&policy.code),
            policy.tolerance.to_string(),
            ByteSize(policy.stored_bytes).to_string(),
            ByteSize(policy.free_bytes).to_string(),
            remarks.into_iter().flatten().collect::<Vec<_>>().join(", "),
        ]
    }));
    table(&rows)
}
