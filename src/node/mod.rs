//! A storage node: serves a host's directories as devices, and repairs them with its neighbours.
//!
//! Every change needs a session. Once a session has been replaced, none of its requests can take effect.

mod answer;
mod changes;
mod elastic;
mod listing;
mod neighbours;
mod paths;
mod repair;
mod served;
mod server;
mod sessions;
#[cfg(test)]
mod tests;
mod wide;
#[cfg(test)]
mod wire_tests;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hyper::body::Bytes;

use crate::device::node::wire::{Call, Fault, NAME_RULE, is_device_name};
use crate::device::{Connector, DeviceError};
pub use neighbours::Repairer;
#[cfg(test)]
pub use repair::Reach;
use served::Served;
pub use server::listen;
#[cfg(any(test, fuzzing))]
pub use server::serve_http;
pub use sessions::ConnectionId;

pub struct Node {
    /// The served directories, by name.
    devices: BTreeMap<String, Served>,
}

#[derive(Debug, thiserror::Error)]
pub enum NodeError {
    #[error("{0:?} cannot be served: the last part of its path names it, and must be {NAME_RULE}")]
    BadName(PathBuf),
    #[error(
        "{0:?} and {1:?} end in the same name, which is how a pool tells them apart\n  \
         Serve directories such as /mnt/disk1/d1 and /mnt/disk2/d2."
    )]
    SameName(PathBuf, PathBuf),
    #[error("{0:?}: {1}")]
    Device(PathBuf, DeviceError),
}

impl Node {
    /// Looks at no directory yet.
    pub fn new(directories: &[PathBuf], connector: Arc<dyn Connector>) -> Result<Self, NodeError> {
        let mut devices = BTreeMap::new();
        for directory in directories {
            let name =
                directory.file_name().and_then(|name| name.to_str()).filter(|name| is_device_name(name));
            let (name, location) =
                name.zip(directory.to_str()).ok_or(NodeError::BadName(directory.clone()))?;
            if let Some(other) = devices.insert(name.to_string(), Served::new(location, connector.clone())) {
                return Err(NodeError::SameName(other.location.into(), directory.clone()));
            }
        }
        Ok(Self { devices })
    }

    /// Fails if another process has one of the directories. A faulty directory is tried again when asked for.
    pub fn take_directories(&self) -> Result<(), NodeError> {
        for served in self.devices.values() {
            match served
                .device()
                .map_err(|error| NodeError::Device(Path::new(&served.location).into(), error))
            {
                Err(in_use @ NodeError::Device(_, DeviceError::InUse)) => return Err(in_use),
                Err(error) => log::warn!("{error}"),
                Ok(_) => {}
            }
        }
        Ok(())
    }

    /// Gives up the device of that name if its disk has died. To be called about once a second.
    pub fn watch(&self, name: &str) {
        self.devices.get(name).inspect(|served| served.watch());
    }

    /// Answers a client that has proved the secret.
    pub fn answer(
        &self,
        name: &str,
        connection: ConnectionId,
        call: Call,
        body: &[u8],
    ) -> Result<Bytes, Fault> {
        answer::answer(self.served(name)?, connection, call, body)
    }

    /// Ends the leases that were last renewed over this connection.
    pub fn note_closed(&self, connection: ConnectionId) {
        self.devices.values().for_each(|served| served.sessions.note_closed(connection));
    }

    fn served(&self, name: &str) -> Result<&Served, Fault> {
        let unknown =
            || Fault::refused(format!("it serves only {}", Vec::from_iter(self.names()).join(", ")));
        self.devices.get(name).ok_or_else(unknown)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.devices.keys().map(String::as_str)
    }
}
