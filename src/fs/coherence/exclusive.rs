//! Coherence for a mount that has the pool to itself: nothing changes behind its back, and it always leads.

use std::sync::Arc;
use std::time::Duration;

use super::{Coherence, Deleter, FileLocks, Holds, KernelCaching};
use crate::fs::FsError;
use crate::fs::namespace::{InodeId, Namespace, Transaction, schema};
use crate::locks::RwLockReadGuard;
use crate::meta::{Leadership, MetaError, Mount, Mounts};

const TTL: Duration = Duration::from_secs(24 * 3600);

pub struct Exclusive {
    namespace: Arc<Namespace>,
    holds: Arc<Holds>,
}

impl Exclusive {
    pub fn new(namespace: Arc<Namespace>, holds: Arc<Holds>) -> Self {
        Self { namespace, holds }
    }
}

impl Coherence for Exclusive {
    fn kernel_caching(&self) -> KernelCaching {
        KernelCaching { attribute_ttl: TTL, name_ttl: TTL, keeps_pages: true, keeps_listings: true }
    }

    fn file_locks(&self) -> Option<&FileLocks> {
        None
    }

    /// An inode is held for as long as the kernel knows of it, so opening needs no state.
    fn open_file(&self, _: InodeId) -> Result<(), FsError> {
        Ok(())
    }

    fn note_opened(&self, _: InodeId) {}

    fn close_file(&self, _: InodeId) {}

    fn has_open_files(&self) -> bool {
        false
    }

    fn delay_releases(&self) -> Option<RwLockReadGuard<'_, ()>> {
        None
    }

    fn relink_orphan(&self, _: &mut Transaction, _: InodeId) -> Result<(), FsError> {
        Ok(())
    }

    fn forget_orphan(&self, _: &mut Transaction, _: InodeId) -> Result<(), FsError> {
        Ok(())
    }

    fn delete_orphans(&self, deleter: &dyn Deleter) -> Result<(), FsError> {
        let (mut outcome, mut first) = (Ok(()), InodeId(0));
        while let Some(id) = self.holds.next_released(first) {
            deleter.check_may_delete()?;
            match deleter.delete_orphan(id) {
                Ok(()) => self.holds.forget_orphan(id),
                // The orphan has to wait: for room, for the snapshots that have it to go, or for its volume to
                // thaw.
                Err(FsError::NoSpace | FsError::Busy | FsError::Receiving) => {}
                Err(error) => outcome = Err(error),
            }
            first = InodeId(id.0 + 1);
        }
        outcome
    }

    fn await_releases(&self, _: &dyn Deleter) -> Result<(), FsError> {
        Ok(())
    }

    /// The pool may have been shared before, and all of those mounts have departed.
    fn forget_departed_mounts(&self) -> Result<(), FsError> {
        super::drop_rows_of_departed(&self.namespace, &SoleMount)?;
        // A transaction is begun only if it is needed: after a crash it would hold up the mount until the index has
        // been verified.
        if self.namespace.view(|view| schema::releases().all(view))?.is_empty() {
            return Ok(());
        }
        self.namespace.change(|transaction| {
            let releases = schema::releases();
            releases.all(transaction)?.iter().for_each(|(key, ())| releases.delete(transaction, key));
            Ok(())
        })
    }

    fn step(&self, deleter: &dyn Deleter) -> Result<(), FsError> {
        deleter.check_may_delete().map_or(Ok(()), |()| self.delete_orphans(deleter))
    }
}

/// The mounts of a pool that has only one. The devices' own locks keep others out, so it has no lease to list.
pub struct SoleMount;

impl Mounts for SoleMount {
    fn own_epoch(&self) -> u32 {
        0
    }

    fn check_lease(&self) -> Result<(), MetaError> {
        Ok(())
    }

    fn is_cut_off(&self) -> bool {
        false
    }

    fn list(&self) -> Result<Vec<Mount>, MetaError> {
        Ok(Vec::new())
    }

    fn list_for_freeing(&self) -> Result<Vec<Mount>, MetaError> {
        Ok(Vec::new())
    }

    fn catch_up(&self) {}

    fn commits_elsewhere(&self) -> u64 {
        0
    }

    fn turnover(&self) -> u64 {
        0
    }

    fn is_topology_known_to_all(&self) -> Result<bool, MetaError> {
        Ok(true)
    }

    fn see_new_objects(&self) {}

    fn attach_new_devices(&self) -> std::io::Result<bool> {
        Ok(false)
    }

    fn lead(&self) -> Result<Leadership, MetaError> {
        Ok(Leadership::default())
    }

    fn lead_if_leader(&self) -> Option<Leadership> {
        Some(Leadership::default())
    }
}
