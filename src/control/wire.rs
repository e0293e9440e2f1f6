//! Messages on the socket: a length, then a versioned record.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::format::Format;

const MESSAGE: Format = Format { name: "daemon's message", magic: *b"ECFSCTRL", version: 2 };
const MAX_MESSAGE_BYTES: u32 = 1 << 30;

pub fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let record = MESSAGE.frame(message);
    stream.write_all(&(record.len() as u32).to_le_bytes())?;
    stream.write_all(&record)
}

pub fn receive<T: DeserializeOwned>(mut stream: &UnixStream) -> io::Result<T> {
    let mut length = [0; 4];
    stream.read_exact(&mut length)?;
    let (length, mut record) = (u32::from_le_bytes(length).min(MAX_MESSAGE_BYTES), Vec::new());
    // A daemon that ends in the middle of a message has gone; it has not said something wrong.
    if stream.take(length.into()).read_to_end(&mut record)? < length as usize {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    MESSAGE.open(&record).map_err(|error| match error.is_of_later_release() {
        true => io::Error::new(io::ErrorKind::Unsupported, error),
        false => io::Error::other(error),
    })
}

/// Calls `act` with a short name for a socket, whose own may pass the kernel's limit of 107 bytes.
pub fn by_short_name<T>(socket: &Path, act: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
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
