//! A device that a storage node serves, and what the two sides have in common.

mod client;
mod connection;
mod secret;
mod session;
pub mod transport;
pub mod wire;

pub use client::{NodeDevice, OpenDevices};
pub use connection::SOCKET_BUFFER_BYTES;
pub use secret::{ClusterSecret, SecretError};
pub use transport::Transport;
pub use wire::Scope;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeAddress {
    pub host: String,
    pub port: u16,
    /// The last part of the served directory's path.
    pub name: String,
}

impl NodeAddress {
    /// `text` is what follows `ecfs://`.
    pub fn parse(text: &str) -> Result<Self, String> {
        let split = || {
            let (authority, name) = text.trim_end_matches('/').split_once('/')?;
            let (host, port) = authority.rsplit_once(':')?;
            let host = host.trim_start_matches('[').trim_end_matches(']').to_ascii_lowercase();
            let is_allowed = |letter: char| letter.is_ascii_alphanumeric() || ".-_:%".contains(letter);
            let address = Self { host, port: port.parse().ok()?, name: name.into() };
            (!address.host.is_empty() && address.host.chars().all(is_allowed)).then_some(address)
        };
        let address = split().ok_or("a node's device is ecfs://HOST:PORT/NAME")?;
        if wire::is_device_name(&address.name) {
            Ok(address)
        } else {
            Err(format!("NAME is the last part of a served directory's path: {}", wire::NAME_RULE))
        }
    }
}
