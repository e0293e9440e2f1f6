//! Read leases, by which the kernel says whether any process has a file open or mapped for writing.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::{Arc, LazyLock};

use super::error::Reason;

/// While this lasts, whoever opens the file for writing waits.
pub struct Lease<'a>(&'a File);

#[expect(unsafe_code, reason = "leases have no safe wrapper")]
fn control(file: &File, command: i32, argument: i32) -> io::Result<i32> {
    // SAFETY: the descriptor is open, and the commands for leases take only an integer.
    let answer = unsafe { libc::fcntl(file.as_raw_fd(), command, argument) };
    if answer < 0 { Err(io::Error::last_os_error()) } else { Ok(answer) }
}

impl<'a> Lease<'a> {
    /// `file` is a regular file, open for reading. `None` on a filesystem that has no leases.
    pub fn take(file: &'a File) -> Result<Option<Self>, Reason> {
        // A waiting writer is announced by SIGIO, which would end this process.
        static IS_HANDLED: LazyLock<bool> =
            LazyLock::new(|| signal_hook::flag::register(libc::SIGIO, Arc::default()).is_ok());
        if !*IS_HANDLED {
            return Err(Reason::Failed("handle SIGIO", io::ErrorKind::Unsupported.into()));
        }
        match control(file, libc::F_SETLEASE, libc::F_RDLCK) {
            Ok(_) => Ok(Some(Self(file))),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Err(Reason::InUse),
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => Ok(None),
            Err(error) => Err(Reason::Failed("ask whether it is in use", error)),
        }
    }

    pub fn has_waiting_writer(&self) -> bool {
        !matches!(control(self.0, libc::F_GETLEASE, 0), Ok(libc::F_RDLCK))
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        // Closing the file ends the lease too.
        let _ = control(self.0, libc::F_SETLEASE, libc::F_UNLCK);
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::OpenOptionsExt;

    use super::*;

    #[test]
    fn a_writer_that_comes_during_a_lease_is_noticed_and_does_not_end_the_process() {
        let path = tempfile::NamedTempFile::new().unwrap().into_temp_path();
        let file = File::open(&path).unwrap();
        let open_to_write = || File::options().write(true).custom_flags(libc::O_NONBLOCK).open(&path);
        let lease = crate::adopt::tests::retry_while_in_use(|| Lease::take(&file)).unwrap();
        assert!(!lease.has_waiting_writer());
        assert_eq!(open_to_write().unwrap_err().kind(), io::ErrorKind::WouldBlock);
        assert!(lease.has_waiting_writer());
        drop(lease);
        let _writer = open_to_write().unwrap();
        assert!(matches!(Lease::take(&file), Err(Reason::InUse)));
    }
}
