//! `status` with no argument: every mounted pool.
//!
//! Each pool is asked by a process of its own. A call into a mount whose daemon hangs may outlast even SIGKILL,
//! and in a thread it would keep this command from ending.

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode, Output, Stdio};
use std::time::{Duration, Instant};

use anstyle::Style;
use crossbeam_channel::Receiver;
use rustix::process::{Pid, Signal, kill_process};
use serde::Serialize;

use super::find::mounted_pools;
use super::{BAD, describe, escaped_lines, exit_code_of};
use crate::admin::{Health, Status};
use crate::cli::CliError;
use crate::cli::report::{self, escaped, painted};
use crate::fuse::MountEntry;

/// A daemon itself waits five seconds for a device that has stalled.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Default, Serialize)]
struct Overview {
    pools: Vec<Status>,
    failures: Vec<Failure>,
}

/// A mount that gave no status.
#[derive(Serialize)]
struct Failure {
    mount_point: String,
    pool_file: String,
    error: String,
}

#[derive(Debug, thiserror::Error)]
enum NoStatus {
    #[error("cannot run `ecfs status` on it: {0}")]
    NotAsked(#[from] std::io::Error),
    #[error(
        "its daemon has not answered in {} s\n  It hangs, or is busy. `ecfs status` with the mount point waits for it.",
        ANSWER_TIMEOUT.as_secs()
    )]
    Silent,
    #[error("{0}")]
    Refused(String),
}

struct Question {
    process: Pid,
    output: Receiver<std::io::Result<Output>>,
}

impl Question {
    fn ask(entry: &MountEntry) -> Result<Self, NoStatus> {
        let mut command = Command::new("/proc/self/exe");
        command.arg0("ecfs").args(["status", "--json", "--"]).arg(&entry.mount_point);
        let child = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        let (process, (sender, output)) = (Pid::from_child(&child), crossbeam_channel::bounded(1));
        std::thread::Builder::new().spawn(move || sender.send(child.wait_with_output()))?;
        Ok(Self { process, output })
    }

    fn answer(self, deadline: Instant) -> Result<Status, NoStatus> {
        let Ok(output) = self.output.recv_deadline(deadline) else {
            let _ = kill_process(self.process, Signal::KILL);
            return Err(NoStatus::Silent);
        };
        let Output { stdout, stderr, status } = output?;
        serde_json::from_slice(&stdout).map_err(|_| {
            NoStatus::Refused(match String::from_utf8_lossy(&stderr).trim() {
                "" => format!("`ecfs status` on it ended with {status}"),
                message => message.trim_start_matches("error: ").into(),
            })
        })
    }
}

impl Overview {
    fn of(mounts: &[MountEntry]) -> Self {
        let questions: Vec<_> = mounts.iter().map(Question::ask).collect();
        let (deadline, mut overview) = (Instant::now() + ANSWER_TIMEOUT, Self::default());
        for (entry, question) in mounts.iter().zip(questions) {
            match question.and_then(|question| question.answer(deadline)) {
                Ok(status) => overview.pools.push(status),
                Err(error) => overview.failures.push(Failure {
                    mount_point: entry.mount_point.to_string_lossy().into(),
                    pool_file: entry.pool_file.to_string_lossy().into(),
                    error: error.to_string(),
                }),
            }
        }
        overview
    }

    fn describe(&self) -> String {
        let heading = |text: &str| painted(Style::new().bold(), &format!("== {} ==", escaped(text)));
        let pools = self.pools.iter().map(|status| {
            format!("{}\n{}", heading(status.mount_point.as_ref().unwrap_or(&status.name)), describe(status))
        });
        let failures = self.failures.iter().map(|Failure { mount_point, error, .. }| {
            format!(
                "{}\n{} {}\n",
                heading(mount_point),
                painted(BAD.bold(), "unknown:"),
                escaped_lines(error)
            )
        });
        pools.chain(failures).collect::<Vec<_>>().join("\n")
    }

    /// A pool that gives no status is worse off than a degraded one, and may be better off than a damaged one.
    fn exit_code(&self) -> ExitCode {
        match self.pools.iter().map(|status| status.health).max() {
            Some(worst) if worst == Health::Damaged || self.failures.is_empty() => exit_code_of(worst),
            _ => ExitCode::FAILURE,
        }
    }
}

pub fn run(json: bool) -> Result<ExitCode, CliError> {
    let mounts = mounted_pools();
    let overview = Overview::of(&mounts);
    report::print(&if json { report::json(&overview) } else { overview.describe() })?;
    if mounts.is_empty() { Err(CliError::NoneMounted) } else { Ok(overview.exit_code()) }
}
