//! Keeps `mount` and `unmount` from hanging with a daemon that does.
//!
//! The timeout is on the daemon's signs of life and not on its work, so one that is only slow is waited for.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, after, at, never, select};

use super::CliError;
use crate::config;
use crate::control::{Client, ControlError};
use crate::fuse::{self, MountEntry, Pulse};

/// A daemon that gives no sign of life for this long is taken to hang.
pub const HANG_TIMEOUT: Duration = Duration::from_secs(10);
const GREETING_INTERVAL: Duration = Duration::from_secs(1);

/// Like `config::resolve`, but does not call into a pool that is mounted there.
pub fn resolve_mount_point(directory: &Path) -> Result<PathBuf, CliError> {
    Ok(fuse::find_mount_point(directory).map_or_else(|| config::resolve(directory), Ok)?)
}

pub fn pulse_of(entry: &MountEntry, timeout: Duration) -> Result<Pulse, CliError> {
    Pulse::of(entry, timeout).map_err(CliError::system("start a thread"))
}

/// Fails if the mount's daemon hangs.
pub fn is_alive(entry: &MountEntry) -> Result<bool, CliError> {
    match pulse_of(entry, HANG_TIMEOUT)? {
        Pulse::Answers(_) => Ok(true),
        Pulse::Dead => Ok(false),
        Pulse::Silent => Err(CliError::Hangs(entry.mount_point.clone())),
    }
}

/// Watches a daemon through its socket, since a call into its mount would make that busy.
pub struct Watch {
    /// Without one, only `limit` ends the wait.
    pub socket: Option<PathBuf>,
    /// On each sign of life.
    pub timeout: Duration,
    /// On the whole of the work.
    pub limit: Option<Duration>,
}

impl Watch {
    /// The outcome of `work`, which waits for the daemon of `mount_point`. If that hangs, `work` is left running.
    pub fn over(
        self,
        mount_point: &Path,
        work: impl FnOnce() -> Result<(), CliError> + Send + 'static,
    ) -> Result<(), CliError> {
        let (outcome, greetings) = (in_thread(work)?, self.greetings()?);
        let (limit, notice) = (self.limit.map_or_else(never, after), after(self.timeout + GREETING_INTERVAL));
        let mut last_sign = Instant::now();
        loop {
            select! {
                recv(outcome) -> outcome => return outcome.unwrap_or(Err(CliError::Reported(1))),
                recv(greetings) -> _ => last_sign = Instant::now(),
                recv(notice) -> _ => log::warn!("the daemon answers but has not finished; only a forced unmount stops waiting"),
                recv(at(last_sign + self.timeout)) -> _ => break,
                recv(limit) -> _ => break,
            }
        }
        Err(CliError::Hangs(mount_point.into()))
    }

    /// A message for each time that the socket did not keep a client waiting.
    fn greetings(&self) -> Result<Receiver<()>, CliError> {
        let (socket, (sender, greetings)) = (self.socket.clone(), crossbeam_channel::bounded(0));
        in_thread(move || {
            loop {
                std::thread::sleep(GREETING_INTERVAL);
                let is_silent = match socket.as_deref().map(Client::at_socket) {
                    Some(Err(ControlError::Silent(_))) => true,
                    Some(Err(ControlError::Unreachable(_, error))) => error.kind() == ErrorKind::WouldBlock,
                    _ => false,
                };
                if !is_silent && sender.send(()).is_err() {
                    return;
                }
            }
        })?;
        Ok(greetings)
    }
}

fn in_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<Receiver<T>, CliError> {
    let (sender, outcome) = crossbeam_channel::bounded(1);
    let spawned = std::thread::Builder::new().spawn(move || drop(sender.send(work())));
    spawned.map(|_| outcome).map_err(CliError::system("start a thread"))
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixListener;

    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(3);

    /// Watches work that takes longer than the timeout. The daemon's socket takes clients or leaves them waiting.
    fn outcome(
        serve: fn(UnixListener),
        work_time: Duration,
        limit: Option<Duration>,
    ) -> Result<(), CliError> {
        let directory = tempfile::tempdir().unwrap();
        let socket = directory.path().join("socket");
        let listener = UnixListener::bind(&socket).unwrap();
        std::thread::spawn(move || serve(listener));
        Watch { socket: Some(socket), timeout: TIMEOUT, limit }.over("/mnt".as_ref(), move || {
            std::thread::sleep(work_time);
            Ok(())
        })
    }

    fn take_clients(listener: UnixListener) {
        listener.incoming().for_each(drop);
    }

    #[test]
    fn a_slow_daemon_is_waited_for_beyond_the_timeout() {
        outcome(take_clients, TIMEOUT + GREETING_INTERVAL, None).unwrap();
    }

    #[test]
    fn a_daemon_that_falls_silent_during_the_work_is_given_up() {
        assert!(matches!(outcome(std::mem::forget, Duration::MAX, None), Err(CliError::Hangs(_))));
    }

    #[test]
    fn a_limit_ends_the_wait_for_a_daemon_that_answers_but_never_finishes() {
        assert!(matches!(
            outcome(take_clients, Duration::MAX, Some(Duration::ZERO)),
            Err(CliError::Hangs(_))
        ));
    }
}
