//! Assembles the layers over the devices that can be found.
//!
//! A pool is writable only with a majority of its root records and a whole journal. With less it
//! opens read-only, and says that it may not be the newest state.

use std::sync::Arc;

use super::choice::Choice;
use super::found::{Found, advised, unreadable};
use super::{Doubt, Local, Pool, PoolError, PoolFile, StateDirectory, given_up};
use crate::device::Medium;
use crate::device::node::Scope;
use crate::fs::{Filesystem, FsError, Parts};
use crate::ids::DeviceId;
use crate::maintenance::{DeviceWatcher, PolicyChanges, SnapshotTimer, Tidier};
use crate::meta::{Embedded, IndexFile, MetaError, Roots};
use crate::object::{Devices, ObjectStore, Topology};

#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    /// Writes nothing to any device.
    Read,
    /// Falls back to reading when too little of the pool is there.
    Write,
}

impl Pool {
    pub fn open(file: &PoolFile, access: Access) -> Result<Self, PoolError> {
        Self::open_with(file, access, &Choice::default(), false)
    }

    /// Opens for writing a pool that has a majority only if these absent devices leave it for good.
    pub fn open_without(file: &PoolFile, lost: &[DeviceId]) -> Result<Self, PoolError> {
        Self::open_choosing(file, &Choice { lost: lost.into(), ..Choice::default() })
    }

    pub(super) fn open_choosing(file: &PoolFile, choice: &Choice) -> Result<Self, PoolError> {
        Self::open_with(file, Access::Write, choice, false)
    }

    /// For writing, with no other mount on the devices.
    pub(super) fn open_alone(file: &PoolFile) -> Result<Self, PoolError> {
        Self::open_with(file, Access::Write, &Choice::default(), true)
    }

    /// Gives up the database, and goes on from the newest checkpoint with the embedded engine.
    pub(super) fn open_from_checkpoint(file: &PoolFile) -> Result<Self, PoolError> {
        let mut found = Found::at(file, Access::Write, Scope::Device)?;
        if found.roots.newest.database.is_some() {
            found.roots.skip_epochs(found.devices.inventory.last_epoch());
        }
        Self::of_found(file, found, None, Access::Write, &Choice::default())
    }

    pub fn fs(&self) -> &Arc<Filesystem> {
        &self.fs
    }

    pub fn parts(&self) -> &Parts {
        &self.parts
    }

    pub(super) fn has_database(&self) -> bool {
        self.local.as_ref().is_some_and(|local| local.database.is_some())
    }

    pub fn lacks_majority(&self) -> bool {
        let is_minority =
            || self.parts.objects.devices.online().count() < self.parts.objects.topology().majority();
        self.doubt == Some(Doubt::Minority) || self.doubt == Some(Doubt::Abandoned) && is_minority()
    }

    /// Leaves the pool so that the next mount has nothing to recover.
    pub fn close(&self) -> Result<(), FsError> {
        // A command that is still healing is told to stop, and does so within a segment.
        let _healer = self.take_over_healing();
        self.migrations.await_commands();
        self.parts.holds.release_all();
        let closed = self.parts.close();
        if self.fs.is_writable() {
            self.save_record();
        } else {
            self.save_record_if_damaged();
        }
        self.parts.objects.devices.release();
        closed
    }

    fn open_with(
        file: &PoolFile,
        access: Access,
        choice: &Choice,
        is_alone: bool,
    ) -> Result<Self, PoolError> {
        let is_shared = file.meta.is_some() && !is_alone;
        let mut found = Found::at(file, access, if is_shared { Scope::Shared } else { Scope::Device })?;
        // The devices say which engine has the pool. A pool file may have missed a migration.
        if is_shared && found.roots.newest.database.is_none() {
            log::warn!(
                "the pool file names a database, but the metadata is embedded; delete its `meta` line"
            );
            found.devices.release();
            drop(found);
            found = Found::at(file, access, Scope::Device)?;
        }
        let database = found.roots.newest.database;
        Self::of_found(file, found, database, access, choice)
    }

    fn of_found(
        file: &PoolFile,
        found: Found,
        database: Option<u64>,
        access: Access,
        choice: &Choice,
    ) -> Result<Self, PoolError> {
        let Found { devices, roots, connections, index, holder } = found;
        let state = StateDirectory::of_file(file)?;
        let mut given_up = given_up::read(file, &state);
        let (roots, lost) = choice.apply(roots, &devices, &given_up)?;
        devices.set_region(&own_region(file, &devices, &roots.newest.topology));
        let index = Arc::new(index);
        let mut pool = if database.is_some() {
            if roots.is_disputed {
                return Err(advised(unreadable(MetaError::Disputed, &file.name, &devices, 0), file));
            }
            let refusal = roots.newest.features.check_writable().err().filter(|_| access == Access::Write);
            refusal.iter().for_each(|cause| log::warn!("opening the pool read-only: {cause}"));
            let access = if refusal.is_some() { Access::Read } else { access };
            roots.guard(&devices, false);
            Self::join_others(file, (&devices, &roots), holder, access, &lost)?
        } else {
            let assembled = Self::assemble(devices, roots, index.clone(), access, file.cache_bytes as usize);
            assembled.map_err(|error| advised(error, file))?
        };
        if pool.fs.is_writable() && (choice.keep.is_some() || !lost.is_empty()) {
            let members = pool.parts.objects.topology();
            given_up.retain(|device| !members.has(*device));
            given_up.extend(lost);
            given_up::write(file, &state, &given_up, !pool.parts.root.root().features.is_empty());
        }
        pool.healing.settings = file.healing;
        let database = file.meta.clone().zip(database);
        pool.local = Some(Local { file: file.path.clone(), state, connections, database, _lock: index });
        pool.load_record();
        // Hosts that share a pool may know a node by different addresses, so there only `repair` does this.
        if !pool.has_database() {
            pool.record_node_locations();
        }
        Ok(pool)
    }

    /// Reads the elected history from the devices alone.
    pub(super) fn of_found_as_it_is(file: &PoolFile, found: Found) -> Result<Self, PoolError> {
        let Found { devices, roots, connections, index, .. } = found;
        let (index, state) = (Arc::new(index), StateDirectory::of_file(file)?);
        let mut pool =
            Self::assemble(devices, roots, index.clone(), Access::Read, file.cache_bytes as usize)?;
        pool.local =
            Some(Local { file: file.path.clone(), state, connections, database: None, _lock: index });
        pool.load_record();
        Ok(pool)
    }

    /// Nodes find each other through the root record, so it follows the pool file.
    pub(super) fn record_node_locations(&self) {
        let present = self.parts.objects.topology();
        let mut next = Topology::clone(&present);
        for (device, slot) in self.parts.objects.devices.online() {
            let was_on_node =
                present.locations.get(&device).is_some_and(|old| Medium::of(old) == Medium::Node);
            if was_on_node || slot.medium == Medium::Node {
                next.locations.insert(device, slot.location.clone());
            }
        }
        if next != *present
            && self.fs.is_writable()
            && let Err(error) = self.parts.root.set_topology(next)
        {
            log::warn!("cannot record where the nodes are now: {error}");
        }
    }

    /// Writes to no device until the pool has been shown to open.
    pub fn assemble(
        devices: Arc<Devices>,
        roots: Roots,
        index: Arc<dyn IndexFile>,
        access: Access,
        cache_bytes: usize,
    ) -> Result<Self, PoolError> {
        let (name, topology) = (&roots.newest.name, &roots.newest.topology);
        let fail = |cause| unreadable(cause, name, &devices, topology.devices.len());
        if roots.is_disputed {
            return Err(fail(MetaError::Disputed));
        }
        let wants_to_write = access == Access::Write && roots.is_certain();
        roots.guard(&devices, wants_to_write);
        let epoch = if wants_to_write { roots.next_epoch() } else { roots.newest.promised_epoch };
        let objects = ObjectStore::new(devices.clone(), topology.clone(), epoch, cache_bytes);
        let meta = Arc::new(Embedded::open(objects.clone(), &roots, index, !wants_to_write).map_err(fail)?);
        let open = |is_writable| Parts::exclusive(objects.clone(), meta.clone(), is_writable);
        let readable = open(false)?;
        let doubt = match meta.check_complete() {
            Err(_) => Some(Doubt::LostJournal),
            Ok(()) if roots.is_abandoned => Some(Doubt::Abandoned),
            Ok(()) => (!roots.is_certain()).then_some(Doubt::Minority),
        };
        if !wants_to_write || doubt.is_some() {
            return Ok(Self::of(name.clone(), readable, doubt));
        }
        let may_write = roots.newest.features.check_writable().map_err(MetaError::from);
        let Err(cause) = may_write.and_then(|()| meta.start_writing(roots.clone())) else {
            drop(readable);
            return Ok(Self::of(name.clone(), open(true)?, None));
        };
        devices.allow_writes(0);
        devices.connector().set_epoch(0);
        log::warn!("opening the pool read-only: {cause}");
        let write_refusal = Some(format!("it could be opened only for reading: {cause}"));
        Ok(Self { write_refusal, ..Self::of(name.clone(), readable, None) })
    }

    pub(super) fn of(name: String, parts: Parts, doubt: Option<Doubt>) -> Self {
        let snapshot_timer = Arc::new(SnapshotTimer::new(&parts));
        Self {
            name,
            fs: Arc::new(Filesystem::new(&parts)),
            tidier: Tidier::new(&parts, snapshot_timer.clone()),
            watcher: DeviceWatcher::new(&parts),
            snapshot_timer,
            policy_changes: PolicyChanges::new(&parts),
            parts,
            jobs: Default::default(),
            doubt,
            write_refusal: None,
            healing: Default::default(),
            migrations: Default::default(),
            local: None,
        }
    }
}

/// Unless the pool file says, it is that of the first device that the file lists.
fn own_region(file: &PoolFile, devices: &Devices, topology: &Topology) -> String {
    let Some(region) = &file.region else {
        let first = devices.slots().find_map(|slot| {
            let joined_there = topology.locations.iter().find(|(_, location)| **location == slot.location);
            topology.device(slot.device().or(joined_there.map(|(device, _)| *device))?)
        });
        return first.map(|device| device.region.clone()).unwrap_or_default();
    };
    if topology.devices.iter().all(|device| device.region != *region) {
        log::warn!("the pool file says region {region:?}, but no device is in that one");
    }
    region.clone()
}
