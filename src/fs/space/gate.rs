//! Refuses changes that could not become durable, and holds them back while the background is behind.
//!
//! Once a commit has failed no change is accepted until one succeeds. The exception is a deletion after a
//! commit has failed for lack of space, since that may be the cure. Space itself is for `Admission` to judge.

use std::sync::Arc;

use super::{Checkpointer, Headroom};
use crate::fs::FsError;
use crate::fs::data::{Base, Need, WritePath};
use crate::fs::namespace::versions::is_in_a_snapshot;
use crate::fs::namespace::{InodeId, Namespace};
use crate::meta::{Mounts, Pressure, View};
use crate::object::{Devices, ObjectError};

pub struct WriteGate {
    is_writable: bool,
    devices: Arc<Devices>,
    namespace: Arc<Namespace>,
    mounts: Arc<dyn Mounts>,
    write_path: Arc<dyn WritePath>,
    headroom: Arc<Headroom>,
    checkpointer: Arc<Checkpointer>,
}

impl WriteGate {
    pub fn new(
        base: &Base,
        write_path: Arc<dyn WritePath>,
        headroom: Arc<Headroom>,
        checkpointer: Arc<Checkpointer>,
    ) -> Self {
        Self {
            is_writable: base.is_writable,
            devices: base.objects.devices.clone(),
            namespace: base.namespace.clone(),
            mounts: base.mounts.clone(),
            write_path,
            headroom,
            checkpointer,
        }
    }

    /// Whether the pool was opened for writing.
    pub fn is_writable(&self) -> bool {
        self.is_writable
    }

    /// Fails with the reason that changes are refused, if they are.
    pub fn check_accepting(&self) -> Result<(), FsError> {
        self.check(Need::Space(0))
    }

    /// Fails with the reason that even deletions are refused, if they are.
    pub fn check_freeing(&self) -> Result<(), FsError> {
        self.check(Need::Freeing)
    }

    fn check(&self, need: Need) -> Result<(), FsError> {
        if !self.is_writable {
            return Err(FsError::ReadOnly);
        }
        self.mounts.check_lease()?;
        self.namespace.check_changeable()?;
        self.devices.check_write_quorum()?;
        // One device is a majority after the others were declared lost, but cannot keep a second copy.
        if self.devices.write_quorum() < 2 {
            return Err(ObjectError::TooFewDevices { online: 1, needed: 2 }.into());
        }
        self.write_path.check_stall(need)
    }

    /// Admits a change without looking at the room for data. First does the work that the background is behind on.
    pub fn admit_upkeep(&self) -> Result<(), FsError> {
        self.admit(Need::NoSpace)
    }

    fn admit(&self, need: Need) -> Result<(), FsError> {
        self.check(Need::NoSpace)?;
        self.write_path.catch_up(need)?;
        if self.checkpointer.pressure() == Pressure::Overdue {
            self.checkpointer.checkpoint(Pressure::Overdue)?;
        }
        self.checkpointer.keep_room_for_deletions()
    }

    /// Like `admit_upkeep`, but goes on where that work fails for lack of space.
    pub fn admit_freeing(&self) -> Result<(), FsError> {
        match self.admit(Need::Freeing) {
            Err(error) if error.is_lack_of_space() => self.check_freeing(),
            admitted => admitted,
        }
    }

    /// What it needs to delete from the inode that `find` returns. A deletion frees nothing while a snapshot has
    /// the inode.
    pub fn need_to_delete(
        &self,
        find: impl Fn(&dyn View) -> Result<InodeId, FsError>,
    ) -> Result<Need, FsError> {
        let is_kept = !self.headroom.fits_a_change()
            && self.namespace.view(|view| is_in_a_snapshot(view, find(view)?))?;
        Ok(if is_kept { Need::NoSpace } else { Need::Freeing })
    }
}
