//! What a mount must do so that all mounts of a pool agree: opens, locks, orphans, cache times, leadership.
//!
//! A mount that has the pool to itself needs almost none of this. One of the two implementations is chosen
//! when the pool is opened. Leadership is in the trait `meta::Mounts`, which `SoleMount` implements for a
//! lone mount.

mod exclusive;
mod holds;
mod kernel;
mod locks;
mod orphans;
mod shared;

use std::time::Duration;

pub use exclusive::{Exclusive, SoleMount};
pub use holds::Holds;
pub use kernel::{Invalidate, Invalidator, Outdated};
pub use locks::{FileLocks, Sharers};
pub use shared::Shared;

use super::FsError;
pub use super::namespace::schema::{Lock, Locker};
use super::namespace::{InodeId, Namespace, Transaction, schema, shards};
use crate::locks::RwLockReadGuard;
use crate::meta::Mounts;

/// What the kernel may keep for itself, given what can change behind its back.
#[derive(Clone, Copy)]
pub struct KernelCaching {
    pub attribute_ttl: Duration,
    pub name_ttl: Duration,
    /// A file's pages and size stay valid from one open to the next.
    pub keeps_pages: bool,
    /// A directory's listing stays valid while its mtime is unchanged.
    pub keeps_listings: bool,
}

pub trait Coherence: Send + Sync {
    fn kernel_caching(&self) -> KernelCaching;
    /// The locks that all mounts see. `None` where the kernel's own locks are enough.
    fn file_locks(&self) -> Option<&FileLocks>;

    /// Reads that follow see all that other mounts have published. `close_file` must follow a success.
    fn open_file(&self, id: InodeId) -> Result<(), FsError>;
    /// Counts as open a file that this mount has just made.
    fn note_opened(&self, id: InodeId);
    fn close_file(&self, id: InodeId);
    /// Whether a file is open whose locks, or whose life as an orphan, would end with this opening of the pool.
    fn has_open_files(&self) -> bool;

    /// A guard that keeps orphans from being released. Hold it from before a change that may make an orphan
    /// until `Holds` knows of that orphan.
    fn delay_releases(&self) -> Option<RwLockReadGuard<'_, ()>>;
    /// Fails unless this mount may give an orphan a name, which `transaction` is about to do.
    fn relink_orphan(&self, transaction: &mut Transaction, id: InodeId) -> Result<(), FsError>;
    /// Deletes the rows that this trait keeps about an orphan, which `transaction` deletes.
    fn forget_orphan(&self, transaction: &mut Transaction, id: InodeId) -> Result<(), FsError>;
    /// Deletes every orphan that no mount uses. One that fails holds up no other.
    fn delete_orphans(&self, deleter: &dyn Deleter) -> Result<(), FsError>;
    /// Gives the other mounts a moment to release what has just been deleted.
    fn await_releases(&self, deleter: &dyn Deleter) -> Result<(), FsError>;

    /// Drops the rows that departed mounts have left behind.
    fn forget_departed_mounts(&self) -> Result<(), FsError>;
    /// Lets go of what is no longer used. To be called a few times a second, also in a read-only pool.
    fn step(&self, deleter: &dyn Deleter) -> Result<(), FsError>;
}

/// Does the deleting, once a `Coherence` has decided on it.
pub trait Deleter {
    fn check_may_delete(&self) -> Result<(), FsError>;
    fn delete_orphan(&self, id: InodeId) -> Result<(), FsError>;
    /// Deletes as many of these orphans, from the first on, as one transaction can. Returns how many.
    fn delete_together(&self, ids: &[InodeId]) -> Result<usize, FsError>;
    /// Takes up the deletions and truncations that a crash has interrupted.
    fn resume(&self) -> Result<(), FsError>;
}

/// Drops the locks and the shards of mounts that no longer have a lease.
fn drop_rows_of_departed(namespace: &Namespace, mounts: &dyn Mounts) -> Result<(), FsError> {
    locks::drop_those_of_departed(namespace, mounts)?;
    let mut departed = Vec::from_iter(
        namespace.view(|view| schema::shards().all(view))?.into_iter().map(|(epoch, _)| epoch),
    );
    // The mounts are listed after the shards, so one that is missing has gone and is not just new.
    let present = if departed.is_empty() { Vec::new() } else { mounts.list()? };
    departed.retain(|epoch| present.iter().all(|mount| u64::from(mount.epoch) != *epoch));
    if departed.is_empty() {
        return Ok(());
    }
    namespace.change(|transaction| {
        transaction.mark_unseen();
        shards::retire(transaction, &departed)
    })
}
