//! The POSIX operations. Each is admitted, and then handed to the namespace or to the write path.
//!
//! The facade has no state of its own. Its methods are grouped by what they act on: `names`, `attributes`
//! and `contents`.

mod attributes;
mod contents;
mod names;

use std::sync::Arc;

pub use attributes::AttributeChanges;
pub use contents::Allocation;

use super::coherence::{Coherence, FileLocks, Holds, KernelCaching};
use super::data::{Reader, WritePath};
use super::namespace::{InodeId, Namespace, schema};
use super::space::{Activity, Admission, Reclaimer, WriteGate};
use super::{FsError, Parts};
use crate::clock::Timestamp;
use crate::ids::PolicyId;
use crate::object::UsableSpace;

pub struct Filesystem {
    namespace: Arc<Namespace>,
    reader: Arc<Reader>,
    write_path: Arc<dyn WritePath>,
    coherence: Arc<dyn Coherence>,
    holds: Arc<Holds>,
    admission: Arc<Admission>,
    gate: Arc<WriteGate>,
    reclaimer: Arc<Reclaimer>,
    activity: Arc<Activity>,
}

impl Filesystem {
    pub fn new(parts: &Parts) -> Self {
        Self {
            namespace: parts.namespace.clone(),
            reader: parts.reader.clone(),
            write_path: parts.write_path.clone(),
            coherence: parts.coherence.clone(),
            holds: parts.holds.clone(),
            admission: parts.admission.clone(),
            gate: parts.gate.clone(),
            reclaimer: parts.reclaimer.clone(),
            activity: parts.activity.clone(),
        }
    }

    pub fn is_writable(&self) -> bool {
        self.gate.is_writable()
    }

    pub fn now(&self) -> Timestamp {
        self.namespace.now()
    }

    pub fn kernel_caching(&self) -> KernelCaching {
        self.coherence.kernel_caching()
    }

    /// The locks that all mounts see. `None` where the kernel's own locks are enough.
    pub fn file_locks(&self) -> Option<&FileLocks> {
        self.coherence.file_locks()
    }

    /// Returns once every change that was made before the call is durable.
    pub fn sync(&self) -> Result<(), FsError> {
        self.write_path.sync(None)
    }

    /// Like `sync`, but may leave out the writes to other files.
    pub fn sync_inode(&self, id: InodeId) -> Result<(), FsError> {
        self.write_path.sync(Some(id))
    }

    /// Keeps an inode usable after its last name has gone, until each hold has been released.
    pub fn hold(&self, id: InodeId) {
        self.holds.hold(id);
    }

    pub fn release(&self, id: InodeId, count: u64) {
        self.holds.release(id, count);
    }

    /// What `df` shows: the room for data under one policy.
    pub fn usable_space(&self, policy: PolicyId) -> UsableSpace {
        self.admission.usable_space(policy)
    }

    pub fn inode_count(&self) -> Result<u64, FsError> {
        Ok(self.namespace.view(schema::Counters::load)?.inodes)
    }
}
