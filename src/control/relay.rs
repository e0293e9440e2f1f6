//! Carries the stream of a `send` or a `receive` over the daemon's socket.
//!
//! Towards the daemon it is plain bytes, up to the end of the connection. From the daemon it comes in chunks,
//! each after its length. An empty one ends it, so that a reply can follow and say whether it was whole.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

/// How often a daemon that waits for a slow peer looks whether it is to close the pool.
const POLL_INTERVAL: Duration = Duration::from_millis(200);
const SOCKET_BUFFER_BYTES: usize = 4 << 20;

/// The daemon's end. It waits for as long as the peer takes, unless `is_closing` says otherwise.
#[derive(Clone, Copy)]
pub struct RelaySocket<'a> {
    socket: &'a UnixStream,
    is_closing: &'a dyn Fn() -> bool,
}

/// Each write is a chunk.
pub struct Chunks<'a>(pub RelaySocket<'a>);

/// Larger buffers spare most of the switches between the processes. A failure is merely slower.
fn widen(socket: &UnixStream) {
    let _ = rustix::net::sockopt::set_socket_send_buffer_size_force(socket, SOCKET_BUFFER_BYTES)
        .or_else(|_| rustix::net::sockopt::set_socket_send_buffer_size(socket, SOCKET_BUFFER_BYTES));
}

impl<'a> RelaySocket<'a> {
    pub fn new(socket: &'a UnixStream, is_closing: &'a dyn Fn() -> bool) -> io::Result<Self> {
        widen(socket);
        socket.set_read_timeout(Some(POLL_INTERVAL))?;
        socket.set_write_timeout(Some(POLL_INTERVAL))?;
        Ok(Self { socket, is_closing })
    }

    fn retry(&self, mut attempt: impl FnMut(&UnixStream) -> io::Result<usize>) -> io::Result<usize> {
        while !(self.is_closing)() {
            match attempt(self.socket) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                outcome => return outcome,
            }
        }
        Err(io::Error::other("the pool is being unmounted"))
    }
}

impl Read for RelaySocket<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.retry(|mut socket| socket.read(buffer))
    }
}

impl Write for RelaySocket<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.retry(|mut socket| socket.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Chunks<'_> {
    pub fn end(mut self) -> io::Result<()> {
        self.0.write_all(&0_u32.to_le_bytes())
    }
}

impl Write for Chunks<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let bytes = &bytes[..bytes.len().min(SOCKET_BUFFER_BYTES)];
        if !bytes.is_empty() {
            self.0.write_all(&(bytes.len() as u32).to_le_bytes())?;
            self.0.write_all(bytes)?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The client's end of `Chunks`. `tell` is told how many bytes have passed.
pub fn copy_chunks(
    mut socket: &UnixStream,
    output: &mut impl Write,
    tell: &mut dyn FnMut(u64),
) -> io::Result<()> {
    let (mut length, mut passed) = ([0; 4], 0);
    loop {
        socket.read_exact(&mut length)?;
        let length = u64::from(u32::from_le_bytes(length));
        if length == 0 {
            return output.flush();
        }
        if io::copy(&mut socket.take(length), output)? < length {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        passed += length;
        tell(passed);
    }
}

/// Hands `input` to the daemon on a thread of its own, as the daemon may answer before it has read all.
pub fn feed(socket: &UnixStream, mut input: std::fs::File) -> io::Result<()> {
    widen(socket);
    let mut socket = socket.try_clone()?;
    let feed = move || {
        // The daemon reports a stream that ends early, and one that it has stopped reading.
        if let Err(error) = io::copy(&mut input, &mut socket) {
            log::debug!("the stream stopped: {error}");
        }
        drop(socket.shutdown(std::net::Shutdown::Write));
    };
    std::thread::Builder::new().name("feed".into()).spawn(feed).map(drop)
}
