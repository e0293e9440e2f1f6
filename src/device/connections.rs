//! Connects to a device of any medium, on behalf of one holder.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use super::bucket::Dialer;
use super::node::{ClusterSecret, NodeDevice, OpenDevices, Scope, Transport};
use super::{Address, Connector, Deadlines, Device, DeviceError, directory};
use crate::locks::{Mutex, rank};

/// The identity under which a process holds remote devices: those on nodes, buckets and network directories.
#[derive(Clone)]
pub struct Holder {
    /// No two live processes have the same id, so a process may take over at once from an earlier one with its id.
    pub id: u64,
    /// Identifies the host. Unlike `id` it outlasts a reboot, but two processes may share it.
    pub host: u64,
    /// The owner says that the last writer is dead, so its lease on a bucket need not be waited out.
    pub is_told_to_take_over: bool,
    pub may_write: bool,
    pub scope: Scope,
    pub deadlines: Deadlines,
    /// The writer's epoch; zero until it has claimed one.
    epoch: Arc<AtomicU32>,
    has_opened: Arc<AtomicBool>,
}

pub struct Connections {
    holder: Holder,
    secret: Mutex<Secret, rank::DeviceHold>,
    open_on_nodes: OpenDevices,
    buckets: Dialer,
}

enum Secret {
    None,
    /// Read when a node first needs it.
    InFile(PathBuf),
    Read(Arc<dyn Transport>),
}

impl Holder {
    pub fn new(id: u64, may_write: bool, scope: Scope) -> Self {
        Self {
            id,
            host: id,
            is_told_to_take_over: false,
            may_write,
            scope,
            deadlines: Deadlines::default(),
            epoch: Arc::default(),
            has_opened: Arc::default(),
        }
    }

    /// Whether to take a bucket's lease over. The owner's order holds only while the pool is being opened.
    pub fn takes_over(&self) -> bool {
        self.is_told_to_take_over && self.epoch() == 0 && !self.has_opened.load(Ordering::Acquire)
    }

    pub fn epoch(&self) -> u32 {
        self.epoch.load(Ordering::Acquire)
    }
}

impl Connections {
    pub fn new(holder: Holder, secret_file: Option<&Path>) -> Self {
        let secret = secret_file.map_or(Secret::None, |file| Secret::InFile(file.into()));
        Self {
            holder,
            secret: Mutex::new(secret),
            open_on_nodes: OpenDevices::default(),
            buckets: Dialer::default(),
        }
    }

    #[cfg(test)]
    pub fn with_buckets(holder: Holder, buckets: Dialer) -> Self {
        Self { buckets, ..Self::new(holder, None) }
    }

    /// Opens a device in order to erase a pool that this process has failed to create. A bucket needs no lease
    /// for that.
    pub fn connect_to_undo(&self, location: &str) -> Result<Box<dyn Device>, DeviceError> {
        match Address::parse(location).map_err(DeviceError::remote)? {
            Some(Address::Bucket(bucket)) => {
                Ok(Box::new(self.buckets.connect(&bucket, self.holder.clone())?.without_lease()))
            }
            _ => self.connect(location),
        }
    }

    pub fn over(transport: Arc<dyn Transport>, holder: Holder) -> Self {
        Self { secret: Mutex::new(Secret::Read(transport)), ..Self::new(holder, None) }
    }

    /// Connections for a process that will only `peek`.
    pub fn of_onlooker(secret: Option<ClusterSecret>) -> Self {
        let connections = Self::new(Holder::new(0, false, Scope::Device), None);
        connections.set_secret(secret);
        connections
    }

    pub fn set_secret(&self, secret: Option<ClusterSecret>) {
        *self.secret.lock() = secret.map_or(Secret::None, |secret| Secret::Read(Arc::new(secret)));
    }

    /// Opens a device for reading, also while another process holds it.
    pub fn peek(&self, location: &str) -> Result<Box<dyn Device>, DeviceError> {
        Ok(match Address::parse(location).map_err(DeviceError::remote)? {
            None => Box::new(directory::Directory::at(location)?),
            Some(Address::Node(node)) => Box::new(NodeDevice::peek(&node, &*self.transport()?)?),
            Some(Address::Bucket(bucket)) => {
                Box::new(self.buckets.connect(&bucket, Holder { may_write: false, ..self.holder.clone() })?)
            }
        })
    }

    fn transport(&self) -> Result<Arc<dyn Transport>, DeviceError> {
        let secret = &mut *self.secret.lock();
        let read: Arc<dyn Transport> = match secret {
            Secret::None => {
                return Err(DeviceError::remote(
                    "a node needs the cluster's secret: give --secret-file, or secret_file in the pool file",
                ));
            }
            Secret::InFile(file) => Arc::new(ClusterSecret::read(file).map_err(DeviceError::remote)?),
            Secret::Read(read) => read.clone(),
        };
        *secret = Secret::Read(read.clone());
        Ok(read)
    }
}

impl Connector for Connections {
    fn connect(&self, location: &str) -> Result<Box<dyn Device>, DeviceError> {
        Ok(match Address::parse(location).map_err(DeviceError::remote)? {
            None => directory::Directory::locked(location, &self.holder)?,
            Some(Address::Node(node)) => {
                Box::new(NodeDevice::open(&node, &*self.transport()?, &self.holder, &self.open_on_nodes)?)
            }
            Some(Address::Bucket(bucket)) => Box::new(self.buckets.connect(&bucket, self.holder.clone())?),
        })
    }

    fn look_at(&self, location: &str) -> Result<Box<dyn Device>, DeviceError> {
        self.peek(location)
    }

    fn has_other_writers(&self) -> bool {
        self.holder.scope == Scope::Shared
    }

    fn set_epoch(&self, epoch: u32) {
        self.holder.epoch.store(epoch, Ordering::Release);
    }

    fn epoch(&self) -> u32 {
        self.holder.epoch()
    }

    fn finish_opening(&self) {
        self.holder.has_opened.store(true, Ordering::Release);
    }
}

/// Differs between hosts, and between boots of one.
pub fn boot_id() -> Vec<u8> {
    std::fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_else(|_| crate::cipher::random_bytes().into())
}
