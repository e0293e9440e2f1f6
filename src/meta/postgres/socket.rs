//! A Unix socket that is watched for room only while it is full.
//!
//! Tokio's `UnixStream` is always watched for room. The server makes room by reading a query, so each query
//! would wake its sender twice.

use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::pin::Pin;
use std::task::{Context, Poll};

use rustix::net::SendFlags;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::unix::pipe::Receiver;

pub struct Socket {
    stream: UnixStream,
    /// The same socket. Tokio takes it for the end of a pipe, and so watches it only for input.
    input: Receiver,
    /// The same socket, while a write waits.
    full: Option<tokio::net::UnixStream>,
}

impl Socket {
    pub async fn connect(path: &Path) -> io::Result<Self> {
        let stream = tokio::net::UnixStream::connect(path).await?.into_std()?;
        Ok(Self { input: Receiver::from_owned_fd_unchecked(stream.try_clone()?.into())?, stream, full: None })
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.input).poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let mut full = match self.full.take() {
            Some(full) => full,
            None => {
                match rustix::net::send(&self.stream, bytes, SendFlags::NOSIGNAL).map_err(io::Error::from) {
                    Err(error) if error.kind() == ErrorKind::WouldBlock => {
                        tokio::net::UnixStream::from_std(self.stream.try_clone()?)?
                    }
                    sent => return Poll::Ready(sent),
                }
            }
        };
        let sent = Pin::new(&mut full).poll_write(context, bytes);
        self.full = sent.is_pending().then_some(full);
        sent
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(self.stream.shutdown(Shutdown::Write))
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test]
    async fn more_than_the_socket_holds_goes_both_ways_and_then_its_end_shows() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("socket");
        let listener = std::os::unix::net::UnixListener::bind(&path).unwrap();
        let echo = std::thread::spawn(move || {
            let ((mut stream, _), mut all) = (listener.accept().unwrap(), Vec::new());
            stream.read_to_end(&mut all).unwrap();
            io::Write::write_all(&mut stream, &all).unwrap();
        });
        let sent = Vec::from_iter((0..3_000_001_u32).map(|number| (number % 251) as u8));
        let (mut socket, mut received) = (Socket::connect(&path).await.unwrap(), Vec::new());
        socket.write_all(&sent).await.unwrap();
        socket.shutdown().await.unwrap();
        socket.read_to_end(&mut received).await.unwrap();
        echo.join().unwrap();
        assert!(received == sent);
    }
}
