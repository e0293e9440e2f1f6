//! The socket, and the messages on it: a length, then a versioned record.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::cipher::random_bytes;
use crate::format::Format;

pub const MESSAGE: Format = Format { name: "daemon's message", magic: *b"ECFSCTRL", version: 2 };
const MAX_MESSAGE_BYTES: u32 = 1 << 30;

pub fn send(stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    send_record(stream, &MESSAGE.frame(message))
}

pub fn send_record(mut stream: &UnixStream, record: &[u8]) -> io::Result<()> {
    stream.write_all(&(record.len() as u32).to_le_bytes())?;
    stream.write_all(record)
}

pub fn receive_record(mut stream: &UnixStream) -> io::Result<Vec<u8>> {
    let mut length = [0; 4];
    stream.read_exact(&mut length)?;
    let (length, mut record) = (u32::from_le_bytes(length).min(MAX_MESSAGE_BYTES), Vec::new());
    // A daemon that ends in the middle of a message has gone; it has not said something wrong.
    if stream.take(length.into()).read_to_end(&mut record)? < length as usize {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(record)
}

pub fn receive<T: DeserializeOwned>(stream: &UnixStream) -> io::Result<T> {
    MESSAGE.open(&receive_record(stream)?).map_err(|error| match error.is_of_later_release() {
        true => io::Error::new(io::ErrorKind::Unsupported, error),
        false => io::Error::other(error),
    })
}

/// The name in a socket's path if that starts with `@`. Such a socket is in no directory, and has no permissions.
pub fn abstract_name(socket: &Path) -> Option<&[u8]> {
    socket.as_os_str().as_bytes().strip_prefix(b"@")
}

pub fn connect(socket: &Path) -> io::Result<UnixStream> {
    match abstract_name(socket) {
        Some(name) => UnixStream::connect_addr(&SocketAddr::from_abstract_name(name)?),
        None => by_short_name(socket, |name| UnixStream::connect(name)),
    }
}

/// Replaces whatever is there.
pub fn listen(socket: &Path) -> io::Result<UnixListener> {
    let _ = std::fs::remove_file(socket);
    let listener = by_short_name(socket, |name| UnixListener::bind(name))?;
    std::fs::set_permissions(socket, PermissionsExt::from_mode(0o600)).map(|()| listener)
}

/// Returns the socket's path too. The name is random, so that no other user can take it first.
pub fn listen_in_no_directory() -> io::Result<(UnixListener, PathBuf)> {
    let name = random_bytes().iter().fold("ecfs-".to_string(), |name, byte| format!("{name}{byte:02x}"));
    Ok((UnixListener::bind_addr(&SocketAddr::from_abstract_name(&name)?)?, format!("@{name}").into()))
}

/// Calls `act` with a short name for a socket, whose own may pass the kernel's limit of 107 bytes.
fn by_short_name<T>(socket: &Path, act: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    let directory = File::open(socket.with_file_name(""))?;
    let short = Path::new("/proc/self/fd").join(directory.as_raw_fd().to_string());
    act(&short.join(socket.file_name().unwrap_or_default()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_that_is_cut_short_is_the_end_of_the_connection() {
        let (mut daemon, client) = UnixStream::pair().unwrap();
        daemon.write_all(&[40, 0, 0, 0, b'E']).unwrap();
        drop(daemon);
        assert_eq!(receive::<u8>(&client).unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
    }
}
