//! Assembles the layers over the devices that can be found.
//!
//! A pool is writable only with a majority of its root records and a whole journal. With less it
//! opens read-only, and says that it may not be the newest state.

use std::sync::Arc;

use super::changing::ChangeError;
use super::locations::check_apart;
use super::state::holder_with;
use super::{Doubt, Local, Pool, PoolError, PoolFile, StateDirectory, Status, platform_with};
use crate::codec::Scheme;
use crate::device::{Connections, DeviceError, LabelError, Medium};
use crate::format::FormatError;
use crate::fs::{Filesystem, FsError};
use crate::ids::DeviceId;
use crate::meta::{Embedded, IndexFile, MetaError, Roots};
use crate::object::{Devices, ObjectError, ObjectStore, Topology, Trouble};

#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    /// Writes nothing to any device.
    Read,
    /// Falls back to reading when too little of the pool is there.
    Write,
}

impl Pool {
    pub fn open(file: &PoolFile, access: Access) -> Result<Self, PoolError> {
        Self::open_with(file, access, &[])
    }

    /// Opens for writing a pool that has a majority only if these absent devices leave it for good.
    pub fn open_without(file: &PoolFile, lost: &[DeviceId]) -> Result<Self, PoolError> {
        Self::open_with(file, Access::Write, lost)
    }

    pub fn lacks_majority(&self) -> bool {
        self.doubt == Some(Doubt::Minority)
    }

    /// Leaves the pool so that the next mount has nothing to recover.
    pub fn close(&self) -> Result<(), FsError> {
        // A command that is still healing is told to stop, and does so within a segment.
        let _healer = self.take_over_healing();
        self.migrations.await_commands();
        self.fs.release_all();
        let closed = self.fs.close();
        if self.fs.is_writable() {
            self.save_record();
        }
        self.fs.objects.devices.release();
        closed
    }

    fn open_with(file: &PoolFile, access: Access, lost: &[DeviceId]) -> Result<Self, PoolError> {
        let index = StateDirectory::of(file.id)?.lock_index()?;
        let holder = holder_with(&index, access == Access::Write);
        let connections = Arc::new(Connections::new(holder, file.secret_file.as_deref()));
        let devices = Devices::discover(&platform_with(&connections), file.id, &file.locations);
        let devices = devices.map_err(PoolError::io("start threads for", &file.path))?;
        for bay in devices.bays() {
            match bay.trouble() {
                Some(Trouble::Device(DeviceError::InUse)) => {
                    check_apart(&file.locations)?;
                    return Err(PoolError::InUse(bay.location.clone().into()));
                }
                Some(
                    trouble @ (Trouble::Duplicate { .. }
                    | Trouble::Label(LabelError::Format(FormatError::UnknownVersion { .. }))),
                ) => {
                    return Err(PoolError::device(&bay.location)(trouble));
                }
                _ => {}
            }
        }
        let read_roots = || Roots::read(&devices).map_err(|cause| unreadable(cause, &file.name, &devices, 0));
        let mut roots = read_roots()?;
        let topology = &roots.newest.topology;
        // Disks that are still spinning up are not given up on while they are needed.
        let can_lack = topology.policies().map(|policy| policy.layout.tolerance()).min().unwrap_or_default();
        if devices.await_late_devices(topology.devices.len().saturating_sub(can_lack)) {
            roots = read_roots()?;
        }
        let mut roots = super::key::unlock(roots, file)?;
        let scheme = roots.newest.topology.default_policy.layout.scheme;
        let is_known = |stated: &Scheme| {
            // The policy may have gained duplicates since the file was written.
            roots
                .newest
                .topology
                .policies()
                .any(|policy| policy.layout.scheme.duplicated(1) == stated.duplicated(1))
        };
        if let Some(stated) = file.scheme.filter(|stated| !is_known(stated)) {
            let problem = format!(
                "it says scheme {stated}, but the pool has {scheme}, and this file cannot change that"
            );
            return Err(PoolError::BadPoolFile { path: file.path.clone(), problem });
        }

        if let Some(present) = lost.iter().find(|device| devices.bay_of(**device).is_some()) {
            return Err(ChangeError::NotLost(*present).into());
        }
        if !lost.is_empty() {
            roots.declare_lost(lost);
        }
        devices.set_region(&own_region(file, &devices, &roots.newest.topology));
        let mut pool = Self::assemble(devices, roots, Arc::new(index), access, file.cache_bytes as usize)?;
        pool.healing.settings = file.healing;
        pool.local =
            Some(Local { file: file.path.clone(), state: StateDirectory::of(file.id)?, connections });
        pool.load_record();
        pool.record_node_locations();
        Ok(pool)
    }

    /// Nodes find each other through the root record, so it follows the pool file.
    fn record_node_locations(&self) {
        let present = self.fs.objects.topology();
        let mut next = Topology::clone(&present);
        for (device, bay) in self.fs.objects.devices.online() {
            let was_on_node =
                present.locations.get(&device).is_some_and(|old| Medium::of(old) == Medium::Node);
            if was_on_node || bay.medium == Medium::Node {
                next.locations.insert(device, bay.location.clone());
            }
        }
        if next != *present
            && self.fs.is_writable()
            && let Err(error) = self.fs.meta.set_topology(next)
        {
            log::warn!("cannot record where the nodes are now: {error}");
        }
    }

    pub fn assemble(
        devices: Arc<Devices>,
        mut roots: Roots,
        index: Arc<dyn IndexFile>,
        access: Access,
        cache_bytes: usize,
    ) -> Result<Self, PoolError> {
        let (name, topology) = (roots.newest.name.clone(), roots.newest.topology.clone());
        let (is_certain, device_count) = (roots.is_certain(), topology.devices.len());
        let was_interrupted = !roots.newest.journal_devices.is_empty();
        let mut is_writable = access == Access::Write && is_certain;
        let refuse_writes = |cause: MetaError| log::warn!("opening the pool read-only: {cause}");
        if is_writable {
            is_writable = roots.claim(&devices).map_err(refuse_writes).is_ok();
        }
        let objects = ObjectStore::new(devices.clone(), topology, roots.newest.promised_epoch, cache_bytes);
        let cipher = roots.newest.cipher.clone();
        let meta = Embedded::open(objects.clone(), roots, index);
        let meta = meta.map_err(|cause| unreadable(cause, &name, &devices, device_count))?;
        let doubt = match meta.check_complete() {
            Err(_) => Some(Doubt::LostJournal),
            Ok(()) => (!is_certain).then_some(Doubt::Minority),
        };
        if is_writable {
            devices.allow_writes(objects.topology().majority());
            if was_interrupted {
                devices.settle();
            }
            is_writable = meta.start_writing().map_err(refuse_writes).is_ok();
        }
        if !is_writable {
            devices.allow_writes(0);
            devices.connector().set_epoch(0);
        }
        Ok(Self {
            name,
            fs: Filesystem::open(objects, Arc::new(meta), cipher, is_writable)?,
            doubt,
            healing: Default::default(),
            migrations: Default::default(),
            local: None,
        })
    }
}

/// Unless the pool file says, it is that of the first device that the file lists.
fn own_region(file: &PoolFile, devices: &Devices, topology: &Topology) -> String {
    let Some(region) = &file.region else {
        let first = devices.bays().find_map(|bay| {
            let joined_there = topology.locations.iter().find(|(_, location)| **location == bay.location);
            topology.device(bay.device().or(joined_there.map(|(device, _)| *device))?)
        });
        return first.map(|device| device.region.clone()).unwrap_or_default();
    };
    if topology.devices.iter().all(|device| device.region != *region) {
        log::warn!("the pool file says region {region:?}, but no device is in that one");
    }
    region.clone()
}

fn unreadable(cause: MetaError, name: &str, devices: &Devices, device_count: usize) -> PoolError {
    match cause {
        MetaError::Index(_)
        | MetaError::Format(FormatError::UnknownVersion { .. })
        | MetaError::Checkpoint(ObjectError::Format(FormatError::UnknownVersion { .. })) => cause.into(),
        cause => PoolError::Unreadable {
            status: Box::new(Status::of_unreadable(name, devices, device_count, &cause)),
            cause,
        },
    }
}
