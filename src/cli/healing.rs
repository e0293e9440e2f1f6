//! `scrub`, `audit` and `repair`: commands that may take long, and show their progress.

use std::fmt::Write as _;
use std::path::Path;
use std::process::ExitCode;

use bytesize::ByteSize;
use indicatif::{ProgressBar, ProgressStyle};

use super::target::Target;
use super::{CliError, report, status};
use crate::admin::Status;
use crate::control::{Interim, Reply, Request};
use crate::maintenance::{Progress, Report, Task};
use crate::plural::counted;
use crate::pool::{Access, PoolError};

const BYTES_BAR: &str =
    "{msg} {wide_bar} {binary_bytes} of {binary_total_bytes}, {binary_bytes_per_sec}, {eta} left";
const STRIPES_BAR: &str = "{msg} {wide_bar} {pos} of {len}, {per_sec}, {eta} left";

/// Sends `request`, and shows a progress bar on standard error if that is a terminal.
pub fn ask_with_progress(target: Target, request: &Request) -> Result<Reply, CliError> {
    with_progress(|show| {
        target.ask(request, &mut |interim| {
            if let Interim::Progress(progress) = interim {
                show(progress);
            }
        })
    })
}

/// Runs `work` with a callback that moves the progress bar.
pub fn with_progress<T>(work: impl FnOnce(&mut dyn FnMut(Progress)) -> T) -> T {
    let mut bar = ProgressBar::hidden();
    let outcome = work(&mut |progress| {
        if bar.message() != progress.stage || progress.done < bar.position() {
            bar.finish_and_clear();
            let template = match &progress.stage[..] {
                "stripes" => STRIPES_BAR,
                "steps" | "files" => "{spinner} {human_pos} {msg}",
                "sent" => "{spinner} {binary_bytes} {msg}, {binary_bytes_per_sec}",
                _ => BYTES_BAR,
            };
            let style = ProgressStyle::with_template(template).expect("the templates are well formed");
            bar = ProgressBar::new(progress.total).with_style(style).with_message(progress.stage);
        }
        bar.set_length(progress.total);
        bar.set_position(progress.done);
    });
    bar.finish_and_clear();
    outcome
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
        Err(CliError::Pool(PoolError::Unreadable(pool))) => (Report::default(), Status::of_unreadable(*pool)),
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
            format!(
                "Verified {} in {}.\n",
                ByteSize(report.audited_bytes),
                counted(report.audited_objects, "object")
            )
        }
        Task::Audit { .. } => format!(
            "Audited {}, and found {} not in order.\n",
            counted(report.stripes, "stripe"),
            report.inconsistent_stripes
        ),
        Task::Repair => String::new(),
    };
    for finding in &report.findings {
        let fault = if finding.is_lie { "had wrong bytes with valid checksums" } else { "was damaged" };
        let _ = writeln!(text, "  device {}: {} {fault}", finding.device, finding.what);
    }
    let _ = writeln!(text, "Repaired or moved {}.", counted(report.repaired_objects, "object"));
    if report.unrepaired_objects > 0 {
        let _ = writeln!(text, "{} could not be repaired.", counted(report.unrepaired_objects, "object"));
    }
    text.extend(report.problem.iter().map(|problem| format!("warning: {problem}\n")));
    text
}
