//! Notices devices that have come, gone or filled up, and keeps the root and the journal on those that work.

use std::sync::Arc;

use crate::fs::data::Credit;
use crate::fs::space::Headroom;
use crate::fs::{FsError, Parts};
use crate::meta::{Mounts, RootStore};
use crate::object::ObjectStore;

pub struct DeviceWatcher {
    objects: Arc<ObjectStore>,
    root: Arc<dyn RootStore>,
    mounts: Arc<dyn Mounts>,
    credit: Arc<Credit>,
    headroom: Arc<Headroom>,
    is_writable: bool,
}

impl DeviceWatcher {
    pub fn new(parts: &Parts) -> Self {
        Self {
            objects: parts.objects.clone(),
            root: parts.root.clone(),
            mounts: parts.mounts.clone(),
            credit: parts.credit.clone(),
            headroom: parts.headroom.clone(),
            is_writable: parts.gate.is_writable(),
        }
    }

    #[cfg(any(test, fuzzing))]
    pub fn step(&self) -> Result<(), FsError> {
        self.look().and_then(|()| self.mend())
    }

    /// Heals the root and the journal. It has a worker of its own, so that the devices are still watched
    /// while healing waits or backs off.
    pub fn mend(&self) -> Result<(), FsError> {
        Ok(self.root.heal()?)
    }

    pub fn look(&self) -> Result<(), FsError> {
        if let Err(error) = self.mounts.attach_new_devices() {
            log::warn!("cannot start threads for a device that another mount has added: {error}");
        }
        self.objects.devices.poll();
        self.credit.withdraw();
        self.headroom.update();
        // Mounts that share a pool would each size the reserves by their own view.
        if self.is_writable && self.mounts.lead_if_leader().is_some() {
            drop(self.objects.allocate_reserves());
        }
        Ok(())
    }
}
