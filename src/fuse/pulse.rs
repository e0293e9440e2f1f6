//! Tells a daemon that hangs from one that is slow or dead, without hanging with it.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use super::mount_table::MountEntry;

pub enum Pulse {
    /// With the path of the daemon's socket, if this user may know it and the mount is a whole pool.
    Answers(Option<PathBuf>),
    Dead,
    Silent,
}

impl Pulse {
    /// Asks for the socket's path, which a daemon gives without a lock or a device. A request that the daemon
    /// has taken but not answered would keep this process from ending.
    pub fn of(entry: &MountEntry, timeout: Duration) -> io::Result<Self> {
        let (entry, (sender, answer)) = (entry.clone(), crossbeam_channel::bounded(1));
        std::thread::Builder::new().name("pulse".into()).spawn(move || sender.send(entry.socket()))?;
        Ok(match answer.recv_timeout(timeout) {
            Ok(Err(error)) if matches!(error.raw_os_error(), Some(libc::ENOTCONN | libc::ECONNABORTED)) => {
                Self::Dead
            }
            Ok(socket) => Self::Answers(socket.ok()),
            Err(_) => Self::Silent,
        })
    }
}
