//! Runs the pool file's `on_health_change`, one at a time and for a bounded time.
//!
//! No shell is involved, and the program gets all its input in environment variables.

use std::ffi::OsString;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, TrySendError};
use rustix::fs::OFlags;
use rustix::process::{Pid, Signal};

use super::alarm::{Change, Condition};
use crate::config::PoolFile;
use crate::device::printable;
use crate::oom_score;

const TIME_LIMIT: Duration = Duration::from_secs(60);
const RECHECK_INTERVAL: Duration = Duration::from_millis(50);
const MAX_WAITING: usize = 16;
const MAX_COMPLAINT_BYTES: usize = 4096;
/// Stays below 128 KiB, at which the kernel refuses an environment variable.
const MAX_DETAIL_BYTES: usize = 64 << 10;
/// The variables that the hook inherits. The rest of the daemon's environment may hold credentials.
const INHERITED: [&str; 6] = ["PATH", "HOME", "LANG", "TZ", "ECFS_STATE_DIR", "XDG_STATE_HOME"];

type Variables = Vec<(&'static str, OsString)>;

#[derive(Debug, thiserror::Error)]
pub enum HookError {
    #[error(
        "the pool file must belong to root or to whoever mounts, and be writable by nobody else (chmod go-w)"
    )]
    Untrusted,
    #[error("it was killed, as it had not ended after {} seconds", .0.as_secs())]
    TimedOut(Duration),
    #[error("it ended with {0}: {1}")]
    Failed(std::process::ExitStatus, String),
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub struct Hook {
    constant: Variables,
    queue: (Sender<Variables>, Receiver<Variables>),
}

impl Hook {
    /// `None` when the pool file names no program.
    pub fn start(file: &PoolFile, mount_point: &Path) -> Result<Option<Self>, HookError> {
        let words = file.on_health_change.clone();
        let Some(program) = words.first().filter(|program| !program.is_empty()).cloned() else {
            return Ok(None);
        };
        // Whoever can write the file could otherwise run anything as the daemon's user.
        let found = file.path.metadata()?;
        if ![0, rustix::process::geteuid().as_raw()].contains(&found.uid()) || found.mode() & 0o022 != 0 {
            return Err(HookError::Untrusted);
        }
        // The program may yet be put there, so this is no failure.
        if let Err(error) = rustix::fs::access(&program, rustix::fs::Access::EXEC_OK)
            && program.contains('/')
        {
            log::warn!("on_health_change {program:?} cannot be run: {}", io::Error::from(error));
        }
        let mut constant: Variables =
            INHERITED.into_iter().filter_map(|name| Some((name, std::env::var_os(name)?))).collect();
        constant.extend([
            ("ECFS_POOL", file.name.clone().into()),
            ("ECFS_POOL_FILE", file.path.clone().into()),
            ("ECFS_MOUNT_POINT", mount_point.into()),
        ]);
        let queue = crossbeam_channel::bounded::<Variables>(MAX_WAITING);
        let waiting = queue.1.clone();
        std::thread::Builder::new().name("hook".into()).spawn(move || {
            for variables in waiting {
                let mut command = Command::new(&program);
                if let Err(error) = run(command.args(&words[1..]).env_clear().envs(variables), TIME_LIMIT) {
                    log::warn!("on_health_change {program:?}: {error}");
                }
            }
        })?;
        Ok(Some(Self { constant, queue }))
    }

    pub fn announce(&self, Change { previous, present, verdict, details }: &Change) {
        let ids: Vec<_> = present.devices.iter().map(u16::to_string).collect();
        let told = [
            ("ECFS_HEALTH", present.name().into()),
            ("ECFS_PREVIOUS_HEALTH", previous.as_ref().map_or("", Condition::name).into()),
            ("ECFS_MARGIN", present.health.map(|(_, margin)| margin.to_string()).unwrap_or_default()),
            ("ECFS_DEVICES", ids.join(" ")),
            ("ECFS_VERDICT", verdict.clone()),
            ("ECFS_DETAILS", details[..details.floor_char_boundary(MAX_DETAIL_BYTES)].into()),
        ];
        let mut variables = self.constant.clone();
        variables.extend(told.map(|(name, value): (_, String)| (name, value.into())));
        // The newest change matters most, so a full queue drops the oldest.
        while let Err(TrySendError::Full(refused)) = self.queue.0.try_send(variables) {
            let _ = self.queue.1.try_recv();
            variables = refused;
        }
    }
}

fn run(command: &mut Command, limit: Duration) -> Result<(), HookError> {
    let (mut pipe, writer) = io::pipe()?;
    rustix::fs::fcntl_setfl(&pipe, OFlags::NONBLOCK).map_err(io::Error::from)?;
    command.current_dir("/").process_group(0).stdin(Stdio::null()).stdout(Stdio::null()).stderr(writer);
    let (mut child, started, mut complaint) =
        (oom_score::spawn_unprotected(command)?, Instant::now(), Vec::new());
    loop {
        let ended = child.try_wait()?;
        let _ = (&mut pipe).take(1 << 20).read_to_end(&mut complaint);
        complaint.truncate(MAX_COMPLAINT_BYTES);
        match ended {
            Some(status) if status.success() => return Ok(()),
            Some(status) => {
                return Err(HookError::Failed(status, printable(String::from_utf8_lossy(&complaint).trim())));
            }
            None if started.elapsed() < limit => std::thread::sleep(RECHECK_INTERVAL),
            None => {
                let _ = rustix::process::kill_process_group(Pid::from_child(&child), Signal::KILL);
                child.wait()?;
                return Err(HookError::TimedOut(limit));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_that_fails_is_quoted_and_one_that_hangs_is_killed() {
        let outcome =
            |script, limit| run(Command::new("sh").args(["-c", script]), limit).unwrap_err().to_string();
        assert_eq!(outcome("echo no mail >&2; exit 7", TIME_LIMIT), "it ended with exit status: 7: no mail");
        assert!(outcome("head -c 300000 /dev/zero >&2; exit 1", TIME_LIMIT).starts_with("it ended with"));
        assert!(outcome("sleep 1000", Duration::ZERO).starts_with("it was killed"));
    }
}
