//! What an adoption asks of the pool's daemon. Everything else goes through the mount.

use super::error::AdoptError;
use crate::admin::{FileName, Room, Status};
use crate::control::{Client, Reply, Request};

pub struct Daemon {
    pub client: Client,
    /// The destination's inode.
    pub directory: u64,
}

impl Daemon {
    /// Has the daemon look at its devices' free space first.
    pub(super) fn room(&self) -> Result<Room, AdoptError> {
        match self.client.ask(&Request::Room(FileName::Inode(self.directory)), &mut drop)? {
            Reply::Room(room) => Ok(room),
            _ => Err(AdoptError::UnexpectedReply),
        }
    }

    pub fn status(&self) -> Result<Status, AdoptError> {
        match self.client.ask(&Request::Status, &mut drop)? {
            Reply::Status(status) => Ok(status),
            _ => Err(AdoptError::UnexpectedReply),
        }
    }

    /// After this, what was written is read from its archives, and not from the journal or the write buffer.
    pub(super) fn flush(&self) -> Result<(), AdoptError> {
        Ok(self.client.ask(&Request::Flush, &mut drop).map(drop)?)
    }
}
