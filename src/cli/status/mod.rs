//! `status`: a pool at a glance, and the verdict that the healing commands end with too.

pub mod all;
mod find;

use std::fmt::Write as _;
use std::path::Path;
use std::process::ExitCode;

use anstyle::{AnsiColor, Style};
use bytesize::ByteSize;

use super::CliError;
use super::report::{self, escaped, painted, table};
use super::target::{Target, dead_mounts_of, socket_of};
use crate::admin::{Health, Status};
use crate::clock::date_and_time;
use crate::control::{ControlError, Greeting, Reply, Request, VERSION, status_of_other_release};
use crate::object::{Compression, DeviceState};
use crate::pool::{Access, DeviceStatus, PoolError};

const DEGRADED: u8 = 3;
const DAMAGED: u8 = 4;

const OLD_DAEMON: &str =
    "its daemon is of the first release, so only `status` and `unmount` work until it is mounted again";

const GOOD: Style = AnsiColor::Green.on_default();
const WORRYING: Style = AnsiColor::Yellow.on_default();
const BAD: Style = AnsiColor::Red.on_default();

pub fn run(target: &Path, json: bool) -> Result<ExitCode, CliError> {
    let target = &find::target_of(target)?;
    let mut status = match Target::open(target, Access::Read) {
        Err(CliError::Pool(PoolError::Unreadable(pool))) => Status::of_unreadable(*pool),
        Err(CliError::Control(ControlError::OtherRelease)) => {
            let (status, daemon) = status_of_other_release(&socket_of(target)?)?;
            let mut status = with_daemon(status, Some(daemon));
            status.warnings.push(OLD_DAEMON.into());
            status
        }
        opened => {
            let target = opened?;
            let daemon = target.daemon();
            let Reply::Status(status) = target.ask(&Request::Status, &mut drop)? else {
                return Err(CliError::UnexpectedReply);
            };
            with_daemon(status, daemon)
        }
    };
    for dead in dead_mounts_of(target, status.mount_point.as_deref())? {
        status.note_dead_mount(&dead.pool_file, &dead.mount_point);
    }
    report::print(&if json { report::json(&status) } else { describe(&status) })?;
    Ok(exit_code_of(status.health))
}

pub fn with_daemon(mut status: Status, daemon: Option<Greeting>) -> Status {
    let Some(Greeting { pid, mount_point, status_page, is_writable, .. }) = daemon else { return status };
    if !is_writable && !status.next_steps.is_empty() && status.warnings.is_empty() {
        status
            .warnings
            .push("it is mounted read-only; remount it writable or unmount it before changing or repairing anything".into());
    }
    Status { pid: Some(pid), status_page, ..status }.mounted_at(mount_point.to_string_lossy().into())
}

pub fn exit_code_of(health: Health) -> ExitCode {
    match health {
        Health::Healthy => ExitCode::SUCCESS,
        Health::Degraded => DEGRADED.into(),
        Health::Damaged => DAMAGED.into(),
    }
}

/// One line of health, then the warnings and the files that are lost.
pub fn verdict(status: &Status) -> String {
    let style = match status.health {
        Health::Healthy => GOOD,
        Health::Degraded => WORRYING,
        Health::Damaged => BAD,
    };
    let mut text = painted(style.bold(), &status.verdict()) + "\n";
    text.extend(status.warnings.iter().map(|warning| format!("warning: {}\n", escaped_lines(warning))));
    for file in &status.lost_files {
        let ranges: Vec<_> =
            file.ranges.iter().take(8).map(|[start, end]| format!("{start}-{}", end - 1)).collect();
        let more = if file.ranges.len() > ranges.len() { " and more" } else { "" };
        let _ = writeln!(text, "  {}: bytes {}{more}", escaped(&file.path), ranges.join(", "));
    }
    text
}

fn escaped_lines(text: &str) -> String {
    text.lines().map(escaped).collect::<Vec<_>>().join("\n")
}

pub fn next_steps(status: &Status) -> String {
    let mut text = String::new();
    for step in &status.next_steps {
        let _ = writeln!(text, "\n{}", escaped(&step.advice));
        text.extend(
            step.command
                .iter()
                .map(|command| format!("  {}\n", painted(Style::new().bold(), &escaped(command)))),
        );
    }
    text
}

fn describe(status: &Status) -> String {
    let disk = if status.devices.iter().any(|device| !device.disks.is_empty()) { "disk" } else { "" };
    let heads = ["device", "state", "fill", "errors", "reputation", "location", disk, ""].map(String::from);
    let devices: Vec<_> = [heads].into_iter().chain(status.devices.iter().map(device_row)).collect();
    let policies =
        if status.policies.len() > 1 { report::policies(&status.policies) + "\n" } else { String::new() };
    format!("{}\n{}\n{policies}{}{}", verdict(status), facts(status), table(&devices), next_steps(status))
}

fn facts(status: &Status) -> String {
    let mut facts = Vec::new();
    let mut add = |name: &str, value: String| facts.push([name.into(), value]);
    add("pool", escaped(&status.name));
    if let Some(scheme) = &status.scheme {
        let main = status.policies.iter().find(|policy| Some(&policy.name) == status.policy.as_ref());
        let compressed =
            if main.is_some_and(|main| main.compression == Compression::Zstd) { ", zstd" } else { "" };
        let elastic = if status.elastic { " at the widest (elastic)" } else { "" };
        add(
            "scheme",
            format!(
                "{}{elastic}{compressed}{}",
                escaped(scheme),
                if status.encrypted { ", encrypted" } else { "" }
            ),
        );
        let space = |free, total| format!("{} free of {}", ByteSize(free), ByteSize(total));
        add("usable", space(status.free_bytes, status.total_bytes));
        if status.reserved_bytes > 0 {
            add("reserved", format!("{}, by fallocate", ByteSize(status.reserved_bytes)));
        }
        if let Some(capacity) = &status.capacity {
            add("limit", escaped(&capacity.limit));
            add("for more", escaped(&capacity.command));
        }
        add("raw", space(status.raw_free_bytes, status.raw_total_bytes));
        status.tier.iter().for_each(|tier| add("tier", super::tier::describe(tier)));
        let Status { objects, degraded_objects, unreadable_objects, .. } = status;
        add("objects", format!("{objects} ({degraded_objects} degraded, {unreadable_objects} unreadable)"));
        if status.objects_awaiting_listing > 0 {
            add(
                "unlisted",
                format!("{} objects, which count as they were last seen", status.objects_awaiting_listing),
            );
        }
    }
    let last = status.last_scrub.map_or("never".into(), date_and_time);
    add("scrubbed", last + if status.scrubbing { "; another is under way" } else { "" });
    match status.mount_point.as_ref().zip(status.pid) {
        Some((mount_point, pid)) => add("mounted", format!("on {} by process {pid}", escaped(mount_point))),
        None => add("mounted", "no".into()),
    }
    if let Some(version) = status.daemon_version.as_ref().filter(|version| *version != VERSION) {
        add("daemon", format!("ecfs {}, while this command is {VERSION}", escaped(version)));
    }
    status.status_page.iter().for_each(|address| add("page", escaped(address)));
    if let Some(meta) = &status.meta {
        add("metadata", escaped(meta));
        let others = status.mounts.iter().filter(|mount| !mount.this || status.pid.is_some());
        let hosts: Vec<_> =
            others.map(|mount| escaped(&mount.host) + if mount.leader { " (leader)" } else { "" }).collect();
        add("hosts", if hosts.is_empty() { "none".into() } else { hosts.join(", ") });
    }
    status.jobs.iter().for_each(|job| add(job.kind.name(), job.describe()));
    table(&facts)
}

fn device_row(device: &DeviceStatus) -> [String; 8] {
    let style = match device.state {
        DeviceState::Online if !device.needs_attention() => GOOD,
        DeviceState::Online | DeviceState::Draining | DeviceState::Slow | DeviceState::Offline => WORRYING,
        DeviceState::Failed | DeviceState::Missing => BAD,
    };
    [
        device.id.to_string(),
        painted(style, device.state.name()),
        device.fill().map_or("-".into(), |fill| format!("{:.0}%", 100.0 * fill)),
        device.errors.to_string(),
        device.describe_reputation(),
        escaped(&device.location),
        escaped(&device.describe_disks()),
        escaped(device.problem.as_deref().unwrap_or_default()),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::PoolId;
    use crate::meta::MetaError;
    use crate::pool::Unreadable;

    #[test]
    fn the_daemons_version_is_shown_only_where_it_differs() {
        let facts_with = |version: &str| {
            let (id, cause) = ("0".repeat(32).parse::<PoolId>().unwrap(), MetaError::Disputed);
            let pool = Unreadable { name: "tank".into(), id, cause, devices: Vec::new(), pool_file: None };
            facts(&Status { daemon_version: Some(version.into()), ..Status::of_unreadable(pool) })
        };
        assert!(facts_with("9.9.9").contains(&format!("ecfs 9.9.9, while this command is {VERSION}")));
        assert!(!facts_with(VERSION).contains("daemon"));
    }
}
