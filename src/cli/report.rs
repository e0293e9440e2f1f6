//! What commands print. Names and paths from users are escaped.

use std::fmt::Write as _;
use std::io::{ErrorKind, Write};
use std::path::Path;

use bytesize::ByteSize;

use super::CliError;
use crate::object::Compression;
use crate::pool::{Health, Located, PolicyStatus, Status};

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

pub fn escaped(text: &str) -> String {
    text.chars()
        .flat_map(|letter| if letter.is_control() { letter.escape_default().collect() } else { vec![letter] })
        .collect()
}

pub fn table<const N: usize>(rows: &[[String; N]]) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    let line = |row: &[String; N]| {
        let cells: Vec<_> = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        format!("  {}\n", cells.join("  ").trim_end())
    };
    rows.iter().map(line).collect()
}

pub fn time(seconds_since_1970: i64) -> String {
    let time =
        std::time::UNIX_EPOCH + std::time::Duration::from_secs(seconds_since_1970.clamp(0, 1 << 36) as u64);
    humantime::format_rfc3339_seconds(time).to_string()
}

pub fn policies(policies: &[PolicyStatus]) -> String {
    let mut rows = vec![["policy", "scheme", "type", "survives", "stored", "free", ""].map(String::from)];
    rows.extend(policies.iter().map(|policy| {
        let ids = |devices: &Vec<u16>| devices.iter().map(u16::to_string).collect::<Vec<_>>().join(",");
        let remarks = [
            (policy.compression == Compression::Zstd).then(|| "zstd".into()),
            policy.devices.as_ref().map(|devices| format!("on devices {}", ids(devices))),
            policy.deprecated.then(|| "deprecated".into()),
        ];
        [
            escaped(&policy.name),
            policy.scheme.clone(),
            policy.code.clone(),
            policy.tolerance.to_string(),
            ByteSize(policy.stored_bytes).to_string(),
            ByteSize(policy.free_bytes).to_string(),
            remarks.into_iter().flatten().collect::<Vec<_>>().join(", "),
        ]
    }));
    table(&rows)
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
        let main = status.policies.iter().find(|policy| Some(&policy.name) == status.policy.as_ref());
        let compressed =
            if main.is_some_and(|main| main.compression == Compression::Zstd) { ", zstd" } else { "" };
        facts.push([
            "scheme".into(),
            format!("{scheme}{compressed}{}", if status.encrypted { ", encrypted" } else { "" }),
        ]);
        facts.push(["space".into(), format!("{free} free of {total} usable")]);
        facts.push([
            "objects".into(),
            format!("{objects} ({degraded_objects} degraded, {unreadable_objects} unreadable)"),
        ]);
    }
    let last = status.last_scrub.map_or("never".into(), time);
    facts.push(["scrubbed".into(), last + if status.scrubbing { "; another is under way" } else { "" }]);
    facts.push(match status.mount_point.as_ref().zip(status.pid) {
        Some((mount_point, pid)) => {
            ["mounted".into(), format!("on {} by process {pid}", escaped(mount_point))]
        }
        None => ["mounted".into(), "no".into()],
    });
    if let Some(meta) = &status.meta {
        facts.push(["metadata".into(), escaped(meta)]);
        let others = status.mounts.iter().filter(|mount| !mount.this || status.pid.is_some());
        let hosts: Vec<_> =
            others.map(|mount| escaped(&mount.host) + if mount.keeper { " (keeper)" } else { "" }).collect();
        facts.push(["hosts".into(), if hosts.is_empty() { "none".into() } else { hosts.join(", ") }]);
    }
    let mut devices = vec![["device", "state", "location", ""].map(String::from)];
    devices.extend(status.devices.iter().map(|device| {
        let state = format!("{:?}", device.state).to_lowercase();
        [device.id.to_string(), state, escaped(&device.location), device.problem.clone().unwrap_or_default()]
    }));
    let policies = if status.policies.len() > 1 { policies(&status.policies) + "\n" } else { String::new() };
    format!("{text}\n{}\n{policies}{}", table(&facts), table(&devices))
}

pub fn located(path: &Path, located: &Located) -> String {
    let mut text = format!(
        "{path:?}: {} bytes in {} objects; new data gets policy {:?}\n",
        located.size,
        located.objects.len(),
        located.policy
    );
    for object in &located.objects {
        let length = ByteSize(object.length.into());
        let _ = writeln!(
            text,
            "\nobject {}: {length}, policy {:?}, {}, margin {}",
            object.id, object.policy, object.scheme, object.margin
        );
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
