//! `scrub`, `audit`, `repair` and `device`: commands that may take long, and show their progress.

use std::fmt::Write as _;
use std::path::Path;
use std::process::ExitCode;

use bytesize::ByteSize;
use indicatif::{ProgressBar, ProgressStyle};

use super::arguments::{DeviceCommand, Joining};
use super::target::Target;
use super::{CliError, report, status};
use crate::control::{Interim, Reply, Request};
use crate::pool::{self, Access, Change, NewDevice, Pool, PoolError, PoolFile, Report, Status, Task};

const BYTES_BAR: &str =
    "{msg} {wide_bar} {binary_bytes} of {binary_total_bytes}, {binary_bytes_per_sec}, {eta} left";
const STRIPES_BAR: &str = "{msg} {wide_bar} {pos} of {len}, {per_sec}, {eta} left";

/// Asks, with a bar on standard error if that is a terminal.
pub fn ask_with_progress(target: Target, request: &Request) -> Result<Reply, CliError> {
    let mut bar = ProgressBar::hidden();
    let reply = target.ask(request, &mut |interim| {
        let Interim::Progress(progress) = interim else { return };
        if bar.message() != progress.stage || progress.done < bar.position() {
            bar.finish_and_clear();
            let template = if progress.stage == "stripes" { STRIPES_BAR } else { BYTES_BAR };
            let style = ProgressStyle::with_template(template).expect("the templates are well formed");
            bar = ProgressBar::new(progress.total).with_style(style).with_message(progress.stage);
        }
        bar.set_length(progress.total);
        bar.set_position(progress.done);
    });
    bar.finish_and_clear();
    reply
}

pub fn heal(target: &Path, task: Task, json: bool) -> Result<ExitCode, CliError> {
    #[derive(serde::Serialize)]
    struct Both<'a> {
        #[serde(flatten)]
        report: &'a Report,
        #[serde(flatten)]
        status: &'a Status,
    }

    let (report, status) = match Target::open(target, Access::Write) {
        Err(CliError::Pool(PoolError::Unreadable { status, .. })) => (Report::default(), *status),
        opened => {
            let target = opened?;
            let daemon = target.daemon();
            let Reply::Healed(report, status) = ask_with_progress(target, &Request::Heal(task))? else {
                return Err(CliError::UnexpectedReply);
            };
            (report, status::with_daemon(status, daemon))
        }
    };
    report::print(&if json {
        report::json(&Both { report: &report, status: &status })
    } else {
        describe(task, &report) + &status::verdict(&status) + &status::next_steps(&status)
    })?;
    Ok(status::exit_code_of(status.health))
}

fn describe(task: Task, report: &Report) -> String {
    let mut text = match task {
        Task::Scrub => {
            format!("Verified {} in {} objects.\n", ByteSize(report.audited_bytes), report.audited_objects)
        }
        Task::Audit { .. } => format!(
            "Audited {} stripes, of which {} were not in order.\n",
            report.stripes, report.inconsistent_stripes
        ),
        Task::Repair => String::new(),
    };
    for finding in &report.findings {
        let fault = if finding.is_lie { "had wrong bytes with valid checksums" } else { "was damaged" };
        let _ = writeln!(text, "  device {}: {} {fault}", finding.device, finding.what);
    }
    let _ = writeln!(text, "Repaired or moved {} objects.", report.repaired_objects);
    if report.unrepaired_objects > 0 {
        let _ = writeln!(text, "{} objects could not be repaired.", report.unrepaired_objects);
    }
    text.extend(report.problem.iter().map(|problem| format!("warning: {problem}\n")));
    text
}

fn location_of(path: &Path) -> Result<String, CliError> {
    Ok(pool::absolute_location(path)?)
}

/// A number is an id.
pub fn name_of(device: &Path) -> Result<String, CliError> {
    device
        .to_str()
        .filter(|text| text.parse::<u16>().is_ok())
        .map_or_else(|| location_of(device), |id| Ok(id.into()))
}

fn new_device(device: &Path, joining: Joining, policies: Vec<String>) -> Result<NewDevice, CliError> {
    let Joining { weight, host, zone, region, secret_file } = joining;
    let secret_file = secret_file.as_deref().map(location_of).transpose()?;
    Ok(NewDevice { location: location_of(device)?, secret_file, weight, host, zone, region, policies })
}

pub fn device(command: DeviceCommand) -> Result<(), CliError> {
    let (path, change, is_dry_run, lost) = match command {
        DeviceCommand::Add { target, device, joining, policies, dry_run } => {
            (target, Change::Add(new_device(&device, joining, policies)?), dry_run, Vec::new())
        }
        DeviceCommand::Replace { target, old, new, joining, lost, dry_run } => {
            let new = new_device(&new, joining, Vec::new())?;
            (target, Change::Replace { old: name_of(&old)?, new }, dry_run, lost)
        }
        DeviceCommand::Remove { target, device, dry_run } => {
            (target, Change::Remove { old: name_of(&device)? }, dry_run, Vec::new())
        }
    };
    let target = Target::open(&path, if is_dry_run { Access::Read } else { Access::Write })?;
    if let (Some(daemon), Change::Add(new) | Change::Replace { new, .. }) = (target.daemon(), &change) {
        pool::check_mount_point(daemon.mount_point.as_ref(), &[&new.location], Path::new("/"))?;
    }
    let (target, change) = match (target, change) {
        (Target::Direct(pool), Change::Replace { old, new }) if pool.lacks_majority() && !is_dry_run => {
            pool.check_new_device(&new, true)?;
            let names = lost.iter().map(|device| name_of(device)).chain([Ok(old)]);
            let lost = pool.check_lost(&names.collect::<Result<Vec<_>, _>>()?)?;
            drop(pool);
            (Target::Direct(Box::new(Pool::open_without(&PoolFile::read(&path)?, &lost)?)), Change::Add(new))
        }
        unchanged => unchanged,
    };
    let (is_mounted, is_removal) = (target.daemon().is_some(), matches!(change, Change::Remove { .. }));
    let Reply::Changed(preview) = ask_with_progress(target, &Request::Change { change, is_dry_run })? else {
        return Err(CliError::UnexpectedReply);
    };

    let [moving, raw, before, after] =
        [preview.moving_bytes, preview.raw_bytes, preview.usable_bytes_before, preview.usable_bytes_after]
            .map(ByteSize);
    let device = preview.device;
    let (verb, outcome) = match (is_dry_run, is_removal, is_mounted) {
        (true, ..) => ("would move", "Nothing was changed.".into()),
        (_, true, _) => ("had to move", format!("Device {device} has left the pool, and is safe to pull.")),
        (_, _, true) => (
            "will move",
            format!(
                "Device {device} has joined the pool. The daemon moves the data; `ecfs repair` waits for that."
            ),
        ),
        _ => (
            "will move",
            format!(
                "Device {device} has joined the pool. To move the data, mount the pool or run `ecfs repair`."
            ),
        ),
    };
    report::print(&format!(
        "{moving} of {raw} {verb}. Usable space: {before} before, {after} after.\n{outcome}\n"
    ))
}
