//! The mounts of a shared pool, as the layers above see them.

use super::Postgres;
use crate::meta::{Leadership, MetaError, Mount, Mounts};

impl Mounts for Postgres {
    fn own_epoch(&self) -> u32 {
        self.session.epoch()
    }

    fn check_lease(&self) -> Result<(), MetaError> {
        Ok(self.session.check_lease()?)
    }

    fn is_cut_off(&self) -> bool {
        self.session.is_away()
    }

    fn list(&self) -> Result<Vec<Mount>, MetaError> {
        self.lease.list()
    }

    fn list_for_freeing(&self) -> Result<Vec<Mount>, MetaError> {
        let settled = self.objects.settled_microseconds();
        self.session.with_retries(|connection, _| self.committer.fence_abandoned(connection))?;
        self.publisher.fence_abandoned_root()?;
        let mut mounts = self.list()?;
        mounts
            .iter_mut()
            .filter(|mount| mount.epoch == self.session.epoch())
            .for_each(|own| own.settled_microseconds = settled);
        Ok(mounts)
    }

    fn catch_up(&self) {
        self.lease.beat();
    }

    fn commits_elsewhere(&self) -> u64 {
        self.lease.commits_elsewhere()
    }

    fn turnover(&self) -> u64 {
        self.lease.turnover()
    }

    fn is_topology_known_to_all(&self) -> Result<bool, MetaError> {
        self.publisher.await_followers()
    }

    fn see_new_objects(&self) {
        self.objects.devices.rescan();
    }

    fn attach_new_devices(&self) -> std::io::Result<bool> {
        let (devices, mut has_added) = (&self.objects.devices, false);
        for (device, location) in &self.objects.topology().locations {
            if devices.slot_of(*device).is_none() && devices.slots().all(|slot| slot.location != *location) {
                devices.add_slot(location)?;
                has_added = true;
            }
        }
        Ok(has_added)
    }

    fn lead(&self) -> Result<Leadership, MetaError> {
        self.lease.lead()
    }

    fn lead_if_leader(&self) -> Option<Leadership> {
        self.role.volunteer()
    }
}
