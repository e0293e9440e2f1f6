//! Immutable objects, erasure-coded across the devices of a pool.

mod affinity;
mod appender;
mod bad_sectors;
mod cache;
mod connection;
mod devices;
mod digests;
mod encoder;
mod fetch;
mod gate;
mod get;
mod inventory;
mod meter;
mod offline;
mod others;
mod pattern;
mod placement;
mod policy;
mod probe;
mod put;
mod queued_file;
mod ranges;
mod remove;
mod reputation;
mod round;
mod slot;
mod space;
mod stored;
mod sturdy;
mod surveys;
mod topology;
mod whole;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::{Mutex, RwLock};

use crate::device::DeviceError;
use crate::format::FormatError;
use crate::ids::{DeviceId, ObjectId, PolicyId};

pub use appender::Appender;
pub use bad_sectors::{Retry, SectorList};
pub use connection::Connection;
pub use devices::Devices;
pub use encoder::Encoder;
pub use fetch::Sources;
pub use get::{Reading, split};
pub use inventory::{Condition, Flaws, Place, margin_of};
pub use offline::OfflineDevices;
pub use placement::Choice;
pub use policy::{Compression, Policy, Standing};
pub use probe::list_archives;
pub use put::{Put, Stored};
pub use queued_file::QueuedFile;
pub use ranges::Ranges;
pub use reputation::{Audit, Reputation};
pub use round::Round;
pub use slot::{DeviceState, Slot, Trouble};
pub use space::{Floor, UsableSpace};
pub use surveys::Survey;
pub use topology::Topology;

#[derive(Clone, Debug, thiserror::Error)]
pub enum ObjectError {
    #[error("object {object} has too few intact fragments in segment {segment}")]
    Unreadable { object: ObjectId, segment: usize },
    #[error("object {0} does not match its own checksum")]
    WrongChecksum(ObjectId),
    #[error("writing needs {needed} devices, and {online} are online")]
    TooFewDevices { online: usize, needed: usize },
    #[error("only {stored} archives of an object could be stored, which is too few: {cause}")]
    NoQuorum { stored: usize, cause: DeviceError },
    #[error("the pool has no policy {}", .0.0)]
    UnknownPolicy(PolicyId),
    #[error(transparent)]
    Format(#[from] FormatError),
}

pub struct ObjectStore {
    pub devices: Arc<Devices>,
    topology: RwLock<Arc<Topology>>,
    /// Those in other regions than this process.
    far_devices: RwLock<BTreeSet<DeviceId>>,
    cache: cache::SegmentCache,
    patterns: Mutex<pattern::Patterns>,
    looked_for: others::LookedFor,
    /// How large a rewrite of the checkpoints would be.
    rewrite_bytes: AtomicU64,
    writing: Arc<Mutex<Writing>>,
}

struct Writing {
    last_id: ObjectId,
    /// Objects that nothing refers to yet, and that must not be taken for garbage.
    pinned: BTreeSet<ObjectId>,
}

/// Keeps an object from being freed until its owner has recorded it.
pub struct Pin {
    object: ObjectId,
    writing: Arc<Mutex<Writing>>,
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.writing.lock().pinned.remove(&self.object);
    }
}

impl ObjectStore {
    /// `epoch` is the writer's, and goes into the id of each new object.
    pub fn new(devices: Arc<Devices>, topology: Topology, epoch: u32, cache_bytes: usize) -> Arc<Self> {
        let writing = Writing { last_id: ObjectId { epoch, microseconds: 0 }, pinned: BTreeSet::new() };
        devices.set_members(topology.devices.iter().map(|device| device.id).collect());
        Arc::new(Self {
            far_devices: RwLock::new(devices.far_among(&topology)),
            devices,
            topology: RwLock::new(Arc::new(topology)),
            cache: cache::SegmentCache::new(cache_bytes),
            patterns: Mutex::default(),
            looked_for: others::LookedFor::default(),
            rewrite_bytes: AtomicU64::new(0),
            writing: Arc::new(Mutex::new(writing)),
        })
    }

    pub fn topology(&self) -> Arc<Topology> {
        self.topology.read().clone()
    }

    /// For a topology that a majority of the devices has accepted.
    pub fn set_topology(&self, topology: Topology) {
        self.devices.set_members(topology.devices.iter().map(|device| device.id).collect());
        self.devices.allow_writes(topology.majority());
        *self.far_devices.write() = self.devices.far_among(&topology);
        *self.topology.write() = Arc::new(topology);
    }

    /// The id of the newest put that has begun.
    pub fn last_id(&self) -> ObjectId {
        self.writing.lock().last_id
    }

    /// Whether every put up to `id` has been recorded or given up.
    pub fn is_settled_up_to(&self, id: ObjectId) -> bool {
        self.writing.lock().pinned.first().is_none_or(|oldest| *oldest > id)
    }

    /// The time in the last id up to which that is so.
    pub fn settled_microseconds(&self) -> u64 {
        let writing = self.writing.lock();
        writing.pinned.first().map_or(writing.last_id.microseconds, |oldest| oldest.microseconds - 1)
    }

    fn pin_new_id(&self) -> Pin {
        let now = self.devices.clock().now();
        let microseconds = u64::try_from(now.seconds)
            .map_or(0, |seconds| seconds.saturating_mul(1_000_000) + u64::from(now.nanoseconds / 1000));
        let mut writing = self.writing.lock();
        writing.last_id.microseconds = microseconds.max(writing.last_id.microseconds + 1);
        let object = writing.last_id;
        writing.pinned.insert(object);
        Pin { object, writing: self.writing.clone() }
    }
}
