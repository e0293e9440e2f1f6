//! The POSIX operations. Each is admitted, and then handed to the namespace or to the write path.
//!
//! The facade has no state of its own. Its methods are grouped by what they act on: `names`, `attributes`
//! and `contents`.

mod allocation;
mod attributes;
mod contents;
mod names;

use std::sync::Arc;
use std::time::Duration;

pub use allocation::Allocation;
pub use attributes::{AccessTimes, AttributeChanges, SetIdLoss};

use self::allocation::Allocator;
use super::coherence::{Coherence, FileLocks, Holds, Invalidate, Invalidator, KernelCaching};
use super::data::{Reader, WritePath};
use super::namespace::{InodeId, Namespace, schema, shards, usage};
use super::space::{Activity, Admission, Reclaimer, WriteGate};
use super::{FsError, Parts};
use crate::clock::Timestamp;
use crate::ids::PolicyId;
use crate::object::UsableSpace;

/// Inodes have no table to run out of. About this many bytes are counted for each, to say how many would fit.
const EMPTY_FILE_BYTES: u64 = 512;

/// What `df` shows.
#[derive(Debug, PartialEq)]
pub struct Room {
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub total_files: u64,
    pub free_files: u64,
}

pub struct Filesystem {
    namespace: Arc<Namespace>,
    reader: Arc<Reader>,
    write_path: Arc<dyn WritePath>,
    coherence: Arc<dyn Coherence>,
    holds: Arc<Holds>,
    invalidator: Arc<Invalidator>,
    admission: Arc<Admission>,
    gate: Arc<WriteGate>,
    reclaimer: Arc<Reclaimer>,
    allocator: Allocator,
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
            invalidator: parts.invalidator.clone(),
            admission: parts.admission.clone(),
            gate: parts.gate.clone(),
            reclaimer: parts.reclaimer.clone(),
            allocator: Allocator::new(parts),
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

    /// Until this time since the boot no other mount changes a name, so the kernel may keep any that is found from now on.
    pub fn names_stay_until(&self) -> Duration {
        self.namespace.quiet_until()
    }

    /// The locks that all mounts see. `None` where the kernel's own locks are enough.
    pub fn file_locks(&self) -> Option<&FileLocks> {
        self.coherence.file_locks()
    }

    /// Returns once every change that was made before the call is durable.
    pub fn sync(&self) -> Result<(), FsError> {
        self.write_path.sync(None).map(|()| self.activity.note_sync())
    }

    /// Like `sync`, but may leave out the writes to other files.
    pub fn sync_inode(&self, id: InodeId) -> Result<(), FsError> {
        self.write_path.sync(Some(id)).map(|()| self.activity.note_sync())
    }

    /// Keeps an inode usable after its last name has gone, until each hold has been released.
    pub fn hold(&self, id: InodeId) {
        self.holds.hold(id);
    }

    pub fn release(&self, id: InodeId, count: u64) {
        self.holds.release(id, count);
    }

    /// Has `invalidate` told of each change that did not come through this facade.
    pub fn connect_kernel(&self, invalidate: Invalidate) {
        self.invalidator.connect(invalidate);
    }

    /// The room for data under one policy.
    pub fn promised_space(&self, policy: PolicyId) -> UsableSpace {
        self.admission.promised_space(policy)
    }

    /// What fallocate has set aside in the whole pool.
    pub fn reserved_bytes(&self) -> u64 {
        self.admission.free_space().reserved_bytes()
    }

    /// The room that a user has at an inode: that of its policy, or less under a quota.
    pub fn room(&self, id: InodeId, user: Option<u32>) -> Result<Room, FsError> {
        // Scripts look at `df` right after `rm` and a sync. If this fails, the answer is only less up to date.
        if self.activity.take_sync() && self.gate.check_freeing().is_ok() {
            let _ = self.admission.count_deletions();
        }
        let inode = self.inode(id)?;
        let space = self.promised_space(inode.policy);
        let (total_bytes, free_bytes, free_files) =
            (space.total_bytes, space.free_bytes, space.free_bytes / EMPTY_FILE_BYTES);
        let mut room =
            Room { total_bytes, free_bytes, total_files: self.inode_count()? + free_files, free_files };
        let accounts = self.namespace.view(|view| {
            let own = user.map(|user| usage::account(view, inode.volume, user)).transpose()?;
            Ok::<_, FsError>([schema::tallies().get(view, &inode.volume)?.map(|tally| tally.account), own])
        })?;
        for account in accounts.into_iter().flatten() {
            // What is used stays the account's own, so a pool with less room than the quota shrinks the total.
            let limit = |max: Option<u64>, used: u64, total: &mut u64, free: &mut u64| {
                if let Some(max) = max {
                    *free = max.saturating_sub(used).min(*free);
                    *total = max.min(used + *free);
                }
            };
            limit(account.max_bytes, account.bytes, &mut room.total_bytes, &mut room.free_bytes);
            limit(account.max_files, account.files, &mut room.total_files, &mut room.free_files);
        }
        Ok(room)
    }

    /// Deletes now the files that have lost their names, which count against quotas until then.
    pub fn reclaim_orphans(&self) -> Result<(), FsError> {
        self.reclaimer.delete_orphans()
    }

    pub fn inode_count(&self) -> Result<u64, FsError> {
        self.namespace.view(|view| Ok(shards::Sums::load(view)?.inodes(&schema::Counters::load(view)?)))
    }
}
