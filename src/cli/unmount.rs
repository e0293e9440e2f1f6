//! Unmounts, and waits until that is safe.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use super::CliError;
use super::target::{COPY_WAIT, RECHECK_INTERVAL, mount_at};
use crate::config;
use crate::control::{Client, ControlError, Reply, Request};
use crate::fuse::{self, MountEntry, ecfs_mounts};

const OTHER_RELEASE_WAIT: Duration = Duration::from_secs(60);

pub fn unmount(directory: &Path, lazily: bool) -> Result<(), CliError> {
    let entry =
        mount_at(&config::resolve(directory)?).ok_or_else(|| CliError::NotMounted(directory.into()))?;
    if rustix::process::geteuid().is_root() && entry.owner.0 != 0 {
        return Err(unmount_as_owner(&entry, lazily));
    }
    if entry.is_dead() {
        log::warn!("the daemon had died; the next mount recovers all that was durable");
        return Ok(fuse::unmount(&entry.mount_point, true)?);
    }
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
    // If this sync fails, the request below fails too, and gives the reason.
    let _ = entry.sync();
    // If the data cannot be made durable, the pool stays mounted so that the data is not lost.
    if let Err(error) = client.ask(&Request::Sync, &mut drop) {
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
fn unmount_as_owner(entry: &MountEntry, lazily: bool) -> CliError {
    let mut command = Command::new("/proc/self/exe");
    command.arg0("ecfs").arg("unmount").args(lazily.then_some("--lazy")).arg("--").arg(&entry.mount_point);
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
