//! An open pool's own files on this host.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use super::{KnownDisks, StateDirectory};
use crate::device::Connections;
use crate::meta::DatabaseAddress;

pub struct Host {
    pub pool_file: PathBuf,
    pub state: StateDirectory,
    pub disks: KnownDisks,
    /// How this host reaches devices, with the secret for nodes.
    pub connections: Arc<Connections>,
    /// The database's address, and the id of the pool's tables there.
    pub database: Option<(DatabaseAddress, u64)>,
    /// The index file, whose lock keeps other processes from this state directory.
    pub _index: Arc<File>,
}
