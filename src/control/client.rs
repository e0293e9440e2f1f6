//! A command's end of the daemon's socket.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use super::wire::{abstract_name, connect, receive, send};
use super::{Greeting, Interim, Reply, Request, VERSION, relay};
use crate::device::printable;
use crate::fuse::MountEntry;

pub(super) const GREETING_TIMEOUT: Duration = Duration::from_secs(30);
const EXIT_TIMEOUT: Timespec = Timespec { tv_sec: 10, tv_nsec: 0 };

#[derive(Debug, thiserror::Error)]
pub enum ControlError {
    #[error("cannot reach the daemon through {0:?}: {1}")]
    Unreachable(PathBuf, io::Error),
    #[error(
        "the pool's daemon, process {0}, does not answer\n  \
         If it was stopped, `kill -CONT {0}` lets it go on. `kill -9 {0}` ends it, and loses what is not yet durable."
    )]
    Silent(Pid),
    #[error("the pool's daemon serves only the user who mounted it, and root")]
    NotOwner,
    #[error("the pool's daemon is from another release of ecfs\n  Unmount the pool, and mount it again.")]
    OtherRelease,
    #[error(
        "the pool's daemon is ecfs {}, and this command is {VERSION}\n  Unmount the pool, and mount it again.",
        printable(.0)
    )]
    OfRelease(String),
    #[error(
        "the daemon stopped answering: {0}\n  If it has died, unmount the pool and mount it again. A repair, a drain or a migration then goes on."
    )]
    Lost(#[from] io::Error),
    #[error("cannot pass the stream on: {0}")]
    Stream(io::Error),
    #[error(
        "{0:?} is not a whole pool: it is a mount of one snapshot, or of one directory\n  Give the pool's own mount point, or its file."
    )]
    NotAPool(PathBuf),
    #[error("{0}")]
    Failed(String),
}

pub struct Client {
    socket: PathBuf,
    stream: UnixStream,
    version: String,
    pub greeting: Greeting,
}

/// A connection on which the daemon will report how it ended.
pub struct ExitWatch {
    client: Client,
    process: Option<OwnedFd>,
}

fn is_someone_elses(socket: &Path, entry: &MountEntry) -> bool {
    let user = rustix::process::geteuid();
    match socket.metadata() {
        _ if abstract_name(socket).is_some() => !user.is_root() && entry.owner.0 != user.as_raw(),
        Ok(found) => !user.is_root() && found.uid() != user.as_raw(),
        Err(error) => error.kind() == io::ErrorKind::PermissionDenied,
    }
}

impl Client {
    /// `None` when no daemon listens there.
    pub fn at_socket(socket: &Path) -> Result<Option<Self>, ControlError> {
        use io::ErrorKind::{
            ConnectionRefused, ConnectionReset, NotADirectory, NotFound, PermissionDenied, UnexpectedEof,
        };
        let mut peer = None;
        let mut greet = || {
            let stream = connect(socket)?;
            peer = rustix::net::sockopt::socket_peercred(&stream).ok();
            stream.set_read_timeout(Some(GREETING_TIMEOUT))?;
            let (version, greeting) = receive(&stream)?;
            stream.set_read_timeout(None)?;
            io::Result::Ok(Self { socket: socket.into(), stream, version, greeting })
        };
        match greet() {
            Ok(client) => Ok(Some(client)),
            Err(error)
                if matches!(error.kind(), NotFound | ConnectionRefused | ConnectionReset | UnexpectedEof) =>
            {
                Ok(None)
            }
            // No daemon of this user has a state directory that the user cannot reach.
            Err(error) if matches!(error.kind(), NotADirectory | PermissionDenied) => Ok(None),
            Err(error) if error.kind() == io::ErrorKind::Unsupported => Err(ControlError::OtherRelease),
            Err(error) => Err(match peer {
                Some(peer) if error.kind() == io::ErrorKind::WouldBlock => ControlError::Silent(peer.pid),
                _ => ControlError::Unreachable(socket.into(), error),
            }),
        }
    }

    pub fn at_mount(entry: &MountEntry) -> Result<Self, ControlError> {
        let socket = &entry.socket().map_err(|error| match error.kind() {
            io::ErrorKind::PermissionDenied => ControlError::NotOwner,
            io::ErrorKind::Unsupported => ControlError::NotAPool(entry.mount_point.clone()),
            _ => ControlError::Unreachable(entry.mount_point.clone(), error),
        })?;
        let deleted = || {
            ControlError::Unreachable(
                socket.into(),
                io::Error::other("its socket is gone; mount the pool again"),
            )
        };
        match Self::at_socket(socket) {
            // The mount's owner chose that path, and could name the daemon of another pool.
            Ok(Some(client)) if client.user() != Some(entry.owner.0) => Err(deleted()),
            Ok(Some(client)) => Ok(client),
            // The daemon hangs up on those whom it does not serve.
            _ if is_someone_elses(socket, entry) => Err(ControlError::NotOwner),
            found => found?.ok_or_else(deleted),
        }
    }

    /// Whom the daemon runs as.
    pub fn user(&self) -> Option<u32> {
        rustix::net::sockopt::socket_peercred(&self.stream).ok().map(|peer| peer.uid.as_raw())
    }

    pub fn ask(&self, request: &Request, take: &mut dyn FnMut(Interim)) -> Result<Reply, ControlError> {
        send(&self.stream, request)?;
        self.reply(take)
    }

    /// Writes the stream that the daemon sends to `output`. `tell` is told how many bytes have passed.
    pub fn ask_for_stream(
        &self,
        request: &Request,
        output: &mut File,
        tell: &mut dyn FnMut(u64),
    ) -> Result<Reply, ControlError> {
        send(&self.stream, request)?;
        relay::copy_chunks(&self.stream, output, tell).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => ControlError::Lost(error),
            _ => ControlError::Stream(error),
        })?;
        self.reply(&mut drop)
    }

    /// Hands the daemon a stream to receive.
    pub fn ask_with_stream(
        &self,
        request: &Request,
        input: File,
        take: &mut dyn FnMut(Interim),
    ) -> Result<Reply, ControlError> {
        send(&self.stream, request)?;
        relay::feed(&self.stream, input).map_err(ControlError::Stream)?;
        self.reply(take)
    }

    fn reply(&self, take: &mut dyn FnMut(Interim)) -> Result<Reply, ControlError> {
        loop {
            match receive(&self.stream)? {
                Reply::Interim(interim) => take(interim),
                Reply::Failed(reason) => return Err(ControlError::Failed(reason)),
                mut reply => {
                    if let Reply::Status(status) | Reply::Healed(_, status) = &mut reply {
                        status.daemon_version = Some(self.version.clone());
                    }
                    return Ok(reply);
                }
            }
        }
    }

    pub fn watch_exit(self) -> Result<ExitWatch, ControlError> {
        let peer = rustix::net::sockopt::socket_peercred(&self.stream).ok();
        let process = peer.and_then(|peer| pidfd_open(peer.pid, PidfdFlags::empty()).ok());
        self.ask(&Request::AwaitExit, &mut drop)?;
        Ok(ExitWatch { client: self, process })
    }
}

impl ExitWatch {
    /// A new connection to the daemon, unless it is closing or has gone.
    pub fn still_serving(&self) -> Result<Option<Client>, ControlError> {
        let daemon = Client::at_socket(&self.client.socket)?;
        Ok(daemon.filter(|now| now.greeting.pid == self.client.greeting.pid && !now.greeting.is_closing))
    }

    /// Waits until the daemon has closed the pool and its process has gone.
    pub fn wait(self) -> Result<(), ControlError> {
        if let Reply::ClosedCutOff = self.client.reply(&mut drop)? {
            log::warn!(
                "the database cannot be reached, and the newest changes may be only there\n  \
                 Bring it back if you can: `ecfs meta migrate --restore` would lose them."
            );
        }
        let Some(process) = self.process else { return Ok(()) };
        if rustix::event::poll(&mut [PollFd::new(&process, PollFlags::IN)], Some(&EXIT_TIMEOUT)) == Ok(0) {
            log::warn!(
                "everything is durable, but process {} cannot end while a device hangs, and holds the pool until then",
                self.client.greeting.pid
            );
        }
        Ok(())
    }
}
