//! What commands print. Names and paths from users are escaped.

use std::fmt::Write as _;
use std::io::{ErrorKind, Write};
use std::path::Path;

use bytesize::ByteSize;

use super::CliError;
use crate::pool::{Health, Located, Status};

/// A reader that has stopped reading, as `head` does, is no failure.
pub fn print(text: &str) -> Result<(), CliError> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(CliError::System("print", error)),
        _ => Ok(()),
    }
}

pub fn json(report: &impl serde::Serialize) -> String {
    serde_json::to_string_pretty(report).expect("reports hold only text and numbers") + "\n"
}

fn escaped(text: &str) -> String {
    text.chars()
        .flat_map(|letter| if letter.is_control() { letter.escape_default().collect() } else { vec![letter] })
        .collect()
}

fn table<const N: usize>(rows: &[[String; N]]) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    let line = |row: &[String; N]| {
        let cells: Vec<_> = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        format!("  {}\n", cells.join("  ").trim_end())
    };
    rows.iter().map(line).collect()
}

/// One line of health, then the warnings and the files that are lost.
pub fn verdict(status: &Status) -> String {
    let can_fail = match status.margin {
        ..=0 => "no other device can fail without loss".into(),
        1 => "any 1 device can fail".into(),
        margin => format!("any {margin} devices can fail"),
    };
    let mut text = match status.health {
        Health::Healthy => format!("healthy: {can_fail}\n"),
        Health::Degraded => format!("degraded: {can_fail}\n"),
        Health::Damaged => "damaged: some data cannot be read\n".into(),
    };
    text.extend(status.warnings.iter().map(|warning| format!("warning: {warning}\n")));

    for file in &status.lost_files {
        let ranges: Vec<_> =
            file.ranges.iter().take(8).map(|[start, end]| format!("{start}-{}", end - 1)).collect();
        let more = if file.ranges.len() > ranges.len() { " and more" } else { "" };
        let _ = writeln!(text, "  {}: bytes {}{more}", escaped(&file.path), ranges.join(", "));
    }
    text
}

pub fn status(status: &Status) -> String {
    let text = verdict(status);
    let mut facts = vec![["pool".into(), escaped(&status.name)]];
    if let Some(scheme) = &status.scheme {
        let (free, total) = (ByteSize(status.free_bytes), ByteSize(status.total_bytes));
        let Status { objects, degraded_objects, unreadable_objects, .. } = status;
        facts.push(["scheme".into(), scheme.clone()]);
        facts.push(["space".into(), format!("{free} free of {total} usable")]);
        facts.push([
            "objects".into(),
            format!("{objects} ({degraded_objects} degraded, {unreadable_objects} unreadable)"),
        ]);
    }
    let since_1970 = |seconds: i64| {
        std::time::UNIX_EPOCH + std::time::Duration::from_secs(seconds.clamp(0, 1 << 36) as u64)
    };
    let last = status
        .last_scrub
        .map_or("never".into(), |seconds| humantime::format_rfc3339_seconds(since_1970(seconds)).to_string());
    facts.push(["scrubbed".into(), last + if status.scrubbing { "; another is under way" } else { "" }]);
    facts.push(match status.mount_point.as_ref().zip(status.pid) {
        Some((mount_point, pid)) => {
            ["mounted".into(), format!("on {} by process {pid}", escaped(mount_point))]
        }
        None => ["mounted".into(), "no".into()],
    });
    let mut devices = vec![["device", "state", "location", ""].map(String::from)];
    devices.extend(status.devices.iter().map(|device| {
        let state = format!("{:?}", device.state).to_lowercase();
        [device.id.to_string(), state, escaped(&device.location), device.problem.clone().unwrap_or_default()]
    }));
    format!("{text}\n{}\n{}", table(&facts), table(&devices))
}

pub fn located(path: &Path, located: &Located) -> String {
    let mut text = format!("{path:?}: {} bytes in {} objects\n", located.size, located.objects.len());
    for object in &located.objects {
        let length = ByteSize(object.length.into());
        let _ =
            writeln!(text, "\nobject {}: {length}, {}, margin {}", object.id, object.scheme, object.margin);
        let mut rows = vec![["index", "device", "archive", ""].map(String::from)];
        rows.extend(object.archives.iter().map(|archive| {
            let remark = if archive.damaged {
                "damaged"
            } else if archive.durable {
                ""
            } else {
                "not durable"
            };
            [archive.index.to_string(), archive.device.to_string(), escaped(&archive.path), remark.into()]
        }));
        text += &table(&rows);
    }
    text
}
