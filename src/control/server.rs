//! The daemon's end of the socket. It serves only the daemon's own user and root.

use std::io;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};

use super::relay::{Chunks, RelaySocket};
use super::wire::{abstract_name, listen, listen_in_no_directory, receive, send};
use super::{Greeting, Reply, Request, Streams, VERSION, answer};
use crate::admin::VolumeCommand;
use crate::fuse::Connection;
use crate::locks::{Mutex, rank};
use crate::pool::Pool;
use crate::replaceable::Replaceable;

const MAX_CLIENTS: usize = 256;
const RELAY_BUFFER_BYTES: usize = 256 << 10;
/// How long a client may leave a reply unread.
const SEND_TIMEOUT: Duration = Duration::from_secs(600);

pub struct Server {
    pub socket: PathBuf,
    /// For the daemon to carry out.
    pub remounts: Receiver<Remount>,
    shared: Arc<Shared>,
}

/// A client's `Request::Remount`.
pub struct Remount {
    pub is_read_only: bool,
    pub reply: Sender<Reply>,
}

struct Shared {
    pool: Arc<Replaceable<Pool>>,
    remounts: Sender<Remount>,
    greeting: Mutex<Greeting>,
    connection: OnceLock<Connection>,
    exit: Mutex<Exit, rank::Control>,
}

enum Exit {
    Awaited(Vec<UnixStream>),
    /// The pool is closed. Holds the reason if not everything is durable.
    Reached(Option<String>),
}

fn send_exit(stream: &UnixStream, pool: &Replaceable<Pool>, failure: &Option<String>) -> io::Result<()> {
    let is_cut_off = pool.try_get().is_some_and(|pool| pool.parts().mounts.is_cut_off());
    let closed = if is_cut_off { Reply::ClosedCutOff } else { Reply::Done };
    send(stream, &failure.clone().map_or(closed, Reply::Failed))
}

impl Server {
    /// The caller holds the pool, so a socket that is there already is a dead daemon's.
    pub fn start(pool: Arc<Replaceable<Pool>>, socket: &Path, greeting: Greeting) -> io::Result<Self> {
        let (listener, socket) = match listen(socket) {
            // A pool that is only read needs no state directory. Commands then find the socket through the mount.
            Err(_) if !pool.get().fs().is_writable() => listen_in_no_directory()?,
            listener => (listener?, socket.into()),
        };
        let (sender, remounts) = crossbeam_channel::bounded(0);
        let shared = Arc::new(Shared {
            pool,
            remounts: sender,
            greeting: Mutex::new(greeting),
            connection: OnceLock::new(),
            exit: Mutex::new(Exit::Awaited(Vec::new())),
        });
        let serving = shared.clone();
        std::thread::Builder::new().name("control".into()).spawn(move || {
            for stream in listener.incoming().flatten() {
                if Arc::strong_count(&serving) <= MAX_CLIENTS {
                    let shared = serving.clone();
                    // A client that is not served sees its connection close.
                    let _ =
                        std::thread::Builder::new().name("client".into()).spawn(move || shared.serve(stream));
                }
            }
        })?;
        Ok(Self { socket, remounts, shared })
    }

    /// Watches the FUSE connection. Once it has ended, clients are told that the daemon is closing.
    pub fn watch(&self, connection: Connection) {
        self.shared.connection.get_or_init(|| connection);
    }

    pub fn announce_closing(&self) {
        self.shared.greeting.lock().is_closing = true;
    }

    pub fn announce_exit(self, failure: Option<String>) {
        if abstract_name(&self.socket).is_none() {
            let _ = std::fs::remove_file(&self.socket);
        }
        let awaited = std::mem::replace(&mut *self.shared.exit.lock(), Exit::Reached(failure.clone()));
        if let Exit::Awaited(streams) = awaited {
            streams.iter().for_each(|stream| drop(send_exit(stream, &self.shared.pool, &failure)));
        }
    }
}

impl Shared {
    fn serve(&self, stream: UnixStream) -> io::Result<()> {
        let user = rustix::net::sockopt::socket_peercred(&stream)?.uid;
        if !user.is_root() && user != rustix::process::geteuid() {
            return Ok(());
        }
        stream.set_write_timeout(Some(SEND_TIMEOUT))?;
        let mut greeting = self.greeting.lock().clone();
        greeting.is_closing |= self.connection.get().is_some_and(Connection::has_ended);
        // A greeting is a sign of life, so it does not wait for a remount.
        if let Some(pool) = self.pool.try_get() {
            greeting.locations =
                pool.parts().objects.devices.slots().map(|slot| slot.location.clone()).collect();
            greeting.is_writable = pool.fs().is_writable();
        }
        // Every later wire keeps the version first, so that any release can tell which one it has met.
        send(&stream, &(VERSION, greeting))?;
        loop {
            let request = receive(&stream)?;
            match request {
                Request::AwaitExit => return self.await_exit(stream),
                Request::Remount { is_read_only } => return send(&stream, &self.remount(is_read_only)),
                Request::Volume(_, VolumeCommand::Send(_) | VolumeCommand::Receive(_)) => {
                    return self.relay(&stream, &request);
                }
                // The client then looks for whoever has the pool next.
                Request::Query(_) if self.greeting.lock().is_closing => return Ok(()),
                // Archives may have been deleted behind the daemon's back.
                Request::Status | Request::Locate(_) => {
                    self.pool.get().parts().objects.devices.inspect_responsive()
                }
                _ => {}
            }
            send(&stream, &self.answer(&stream, &request, (&mut io::empty(), &mut io::sink())))?;
        }
    }

    fn answer(&self, stream: &UnixStream, request: &Request, streams: Streams) -> Reply {
        let reply = answer(&self.pool.get(), request, streams, &mut |interim| {
            // The pool is about to be closed.
            if self.greeting.lock().is_closing {
                return Err(io::ErrorKind::Interrupted.into());
            }
            send(stream, &Reply::Interim(interim))
        });
        reply.unwrap_or_else(|error| Reply::Failed(error.to_string()))
    }

    fn remount(&self, is_read_only: bool) -> Reply {
        let (reply, replies) = crossbeam_channel::bounded(1);
        let done =
            self.remounts.send(Remount { is_read_only, reply }).ok().and_then(|()| replies.recv().ok());
        done.unwrap_or_else(|| Reply::Failed("it is being unmounted".into()))
    }

    /// Answers a request that comes or goes with a stream. It is the last on its connection.
    fn relay(&self, stream: &UnixStream, request: &Request) -> io::Result<()> {
        let is_closing = || self.greeting.lock().is_closing;
        let socket = RelaySocket::new(stream, &is_closing)?;
        let mut input = io::BufReader::with_capacity(RELAY_BUFFER_BYTES, socket);
        let mut output = io::BufWriter::with_capacity(RELAY_BUFFER_BYTES, Chunks(socket));
        let reply = self.answer(stream, request, (&mut input, &mut output));
        if let Request::Volume(_, VolumeCommand::Send(_)) = request {
            output.into_inner()?.end()?;
        }
        stream.set_write_timeout(Some(SEND_TIMEOUT))?;
        send(stream, &reply)
    }

    /// Replies `Done` once the client is registered, and sends the outcome when the pool is closed.
    fn await_exit(&self, stream: UnixStream) -> io::Result<()> {
        let mut exit = self.exit.lock();
        send(&stream, &Reply::Done)?;
        match &mut *exit {
            Exit::Awaited(streams) => {
                streams.drain(..streams.len().saturating_sub(MAX_CLIENTS));
                streams.push(stream);
                Ok(())
            }
            Exit::Reached(failure) => send_exit(&stream, &self.pool, failure),
        }
    }
}
