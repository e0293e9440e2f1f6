//! How calls reach a node: all that sessions need of TLS and HTTP, so that a simulation can replace both.

use std::io;
use std::time::Duration;

use hyper::body::Bytes;
use tokio::sync::watch;

use super::NodeAddress;
use super::wire::{Call, Fault};
use crate::device::DeviceError;

pub const CONNECT_DEADLINE: Duration = Duration::from_secs(3);

pub type Answer = Result<Vec<u8>, Fault>;
/// Why a session is over, once it is.
pub type Ending = watch::Receiver<Option<DeviceError>>;

pub trait Transport: Send + Sync {
    /// Connects to nothing yet.
    fn resolve(&self, address: &NodeAddress) -> io::Result<Box<dyn Endpoint>>;
}

/// One device on one node.
pub trait Endpoint: Send + Sync {
    /// Fails with `ConnectionRefused` if the node's host answers that no node runs.
    fn connect(&self) -> io::Result<Box<dyn Connection>>;
}

/// The node notices when a connection is dropped, unless the network is down.
pub trait Connection: Send {
    /// Fails with `TimedOut` at the deadline or the `ending`. After any error the call may still take effect, and
    /// the connection must be dropped.
    fn exchange(
        &mut self,
        call: &Call,
        body: Bytes,
        deadline: Duration,
        ending: Ending,
    ) -> io::Result<Answer>;
    /// Whether the node is about to close this connection as idle.
    fn is_stale(&self) -> bool;
}
