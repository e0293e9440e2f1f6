//! Unmounts, and waits until that is safe. Only a lazy or forced unmount goes on without a daemon that hangs.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use super::CliError;
use super::hang::{HANG_TIMEOUT, Watch, pulse_of, resolve_mount_point};
use super::target::{COPY_WAIT, RECHECK_INTERVAL, mount_at};
use crate::control::{Client, ControlError, Reply, Request};
use crate::fuse::{self, MountEntry, Pulse, SyncRelay, ecfs_mounts};

const OTHER_RELEASE_WAIT: Duration = Duration::from_secs(60);
/// Longer than `HANG_TIMEOUT`, since at shutdown nobody tries a plain unmount again.
const PLAIN_HANG_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a forced unmount waits for a daemon that does give signs of life.
const FORCE_LIMIT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, clap::Args)]
pub struct Manner {
    /// Detach even while files are open, once all that was written so far is durable or the daemon has hung for 10 seconds
    #[arg(long)]
    lazy: bool,
    /// Unmount even if the daemon hangs, or cannot make everything durable within 30 seconds; open files then fail
    #[arg(long)]
    force: bool,
}

pub fn unmount(directory: &Path, manner: Manner) -> Result<(), CliError> {
    let entry =
        mount_at(&resolve_mount_point(directory)?).ok_or_else(|| CliError::NotMounted(directory.into()))?;
    let timeout = if manner.lazy || manner.force { HANG_TIMEOUT } else { PLAIN_HANG_TIMEOUT };
    let outcome = match pulse_of(&entry, timeout)? {
        Pulse::Silent => Err(CliError::Hangs(entry.mount_point.clone())),
        _ if rustix::process::geteuid().is_root() && entry.owner.0 != 0 => {
            return Err(unmount_as_owner(&entry, manner));
        }
        Pulse::Dead => {
            log::warn!("the daemon had died; the next mount recovers all that was durable");
            return Ok(fuse::unmount(&entry.mount_point, true)?);
        }
        Pulse::Answers(socket) => {
            let (watch, own) =
                (Watch { socket, timeout, limit: manner.force.then_some(FORCE_LIMIT) }, entry.clone());
            watch.over(&entry.mount_point, move || unmount_safely(own, manner.lazy))
        }
    };
    match outcome {
        Err(CliError::Hangs(_)) if manner.lazy || manner.force => {
            abandon(&entry, manner, "the daemon does not answer")
        }
        Err(CliError::NotDurable(cause) | CliError::TakenOver(cause)) if manner.force => {
            abandon(&entry, manner, &cause.to_string())
        }
        outcome => outcome,
    }
}

/// Unmounts without the daemon's help. It is not killed, as it may yet save what it holds.
fn abandon(entry: &MountEntry, manner: Manner, reason: &str) -> Result<(), CliError> {
    if let Err(error) = SyncRelay::abort_for(entry) {
        log::warn!("`sync` may wait some minutes for this daemon: {error}");
    }
    // The daemon may have begun to hang only after the unmount.
    if mount_at(&entry.mount_point).as_ref() == Some(entry) {
        if manner.force { fuse::unmount_by_force(entry) } else { fuse::unmount(&entry.mount_point, true) }?;
    }
    log::warn!(
        "unmounted, but the latest changes may not be durable: {reason}\n  \
         The daemon saves them if it still can, and holds the pool until it ends. What was fsynced is safe."
    );
    Ok(())
}

/// Waits for the daemon at each step, and so hangs if that does.
fn unmount_safely(entry: MountEntry, lazily: bool) -> Result<(), CliError> {
    let is_bound_elsewhere =
        ecfs_mounts().iter().any(|other| other.device_number == entry.device_number && *other != entry);
    if is_bound_elsewhere {
        return unmount_leaving_daemon(&entry, lazily);
    }
    let client = match Client::at_mount(&entry) {
        Ok(client) => client,
        Err(ControlError::NotAPool(_)) => return unmount_leaving_daemon(&entry, lazily),
        Err(ControlError::OtherRelease) if !lazily => return unmount_other_release(&entry),
        Err(error) => {
            log::warn!("not waiting for the daemon to end: {error}");
            return unmount_leaving_daemon(&entry, lazily);
        }
    };
    // The long wait is on the socket, as a call into the mount that the daemon has taken cannot be given up.
    let synced = client.ask(&Request::Sync, &mut drop).and_then(|_| {
        // If this sync fails, the request below fails too, and gives the reason.
        let _ = entry.sync();
        client.ask(&Request::Sync, &mut drop)
    });
    // If the data cannot be made durable, the pool stays mounted so that the data is not lost.
    if let Err(error) = synced {
        let status = Client::at_mount(&entry).and_then(|client| client.ask(&Request::Status, &mut drop));
        let is_taken_over = matches!(status, Ok(Reply::Status(status)) if status.taken_over);
        return Err(if is_taken_over { CliError::TakenOver(error) } else { CliError::NotDurable(error) });
    }
    let exit = client.watch_exit()?;
    fuse::unmount(&entry.mount_point, lazily)?;

    let deadline = Instant::now() + COPY_WAIT;
    while let Some(daemon) = exit.still_serving()? {
        if lazily || Instant::now() > deadline {
            // Something may have been written between the first sync and the unmount.
            match daemon.ask(&Request::Sync, &mut drop) {
                // The daemon has ended after all, and has told `exit` how.
                Err(ControlError::Lost(_)) => break,
                outcome => outcome?,
            };
            log::warn!(
                "everything so far is durable, but process {} goes on serving open files or another mount namespace",
                daemon.greeting.pid
            );
            return Ok(());
        }
        std::thread::sleep(RECHECK_INTERVAL);
    }
    Ok(exit.wait()?)
}

/// Runs `unmount` again as the mount's owner, who alone can sync a FUSE mount. Returns only on failure.
fn unmount_as_owner(entry: &MountEntry, manner: Manner) -> CliError {
    let mut command = Command::new("/proc/self/exe");
    command.arg0("ecfs").arg("unmount").args(manner.lazy.then_some("--lazy"));
    command.args(manner.force.then_some("--force")).arg("--").arg(&entry.mount_point);
    command.env_clear().env("PATH", "/usr/local/bin:/usr/bin:/bin").current_dir("/");
    CliError::System("act as the mount's owner", command.uid(entry.owner.0).gid(entry.owner.1).exec())
}

/// Such a daemon cannot say how it has ended, but its socket shows when.
fn unmount_other_release(entry: &MountEntry) -> Result<(), CliError> {
    let (socket, deadline) = (entry.socket(), Instant::now() + OTHER_RELEASE_WAIT);
    unmount_leaving_daemon(entry, false)?;
    while socket
        .as_ref()
        .is_ok_and(|socket| matches!(Client::at_socket(socket), Err(ControlError::OtherRelease)))
    {
        if Instant::now() > deadline {
            log::warn!("the daemon, which is from another release of ecfs, has not ended yet");
            break;
        }
        std::thread::sleep(RECHECK_INTERVAL);
    }
    Ok(())
}

fn unmount_leaving_daemon(entry: &MountEntry, lazily: bool) -> Result<(), CliError> {
    entry.sync().map_err(|error| CliError::NotDurable(ControlError::Failed(error.to_string())))?;
    Ok(fuse::unmount(&entry.mount_point, lazily)?)
}
