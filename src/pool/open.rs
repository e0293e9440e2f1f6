//! Assembles the layers over the devices that can be found.
//!
//! A pool is writable only with a majority of its root records and a whole journal. With less it
//! opens read-only, and says that it may not be the newest state.

use std::sync::Arc;

use super::choice::Choice;
use super::found::{Found, advised, unreadable};
use super::{Doubt, Pool, PoolError, ReadOnlyReasons, name_disks, shared};
use crate::config::{Host, JobSettings, KnownDisks, PoolFile, StateDirectory, given_up};
use crate::device::node::Scope;
use crate::fs::Parts;
use crate::ids::DeviceId;
use crate::meta::{Embedded, IndexFile, MetaError, Roots};
use crate::object::{Devices, ObjectStore, Topology};

#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    /// Writes nothing to any device.
    Read,
    /// Falls back to reading when too little of the pool is there.
    Write,
}

/// What an embedded pool needs besides its devices.
pub struct Setup {
    pub index: Arc<dyn IndexFile>,
    pub cache_bytes: usize,
    pub jobs: JobSettings,
    pub host: Option<Arc<Host>>,
}

impl Pool {
    pub fn open(file: &PoolFile, access: Access) -> Result<Self, PoolError> {
        let mut opened =
            Self::open_with(file, access, &Choice::default(), false, |scope| Found::at(file, access, scope));
        if let Err(PoolError::Unreadable(pool)) = &mut opened {
            name_disks(&mut pool.devices, &KnownDisks::load(&StateDirectory::of_file(file)?));
        }
        opened
    }

    /// Opens for writing a pool that has a majority only if these absent devices leave it for good.
    pub fn open_without(file: &PoolFile, lost: &[DeviceId]) -> Result<Self, PoolError> {
        Self::open_choosing(file, &Choice { lost: lost.into(), ..Choice::default() })
    }

    pub fn open_choosing(file: &PoolFile, choice: &Choice) -> Result<Self, PoolError> {
        Self::open_with(file, Access::Write, choice, false, |scope| Found::at(file, Access::Write, scope))
    }

    /// Opens for writing, with no other mount on the devices.
    pub fn open_alone(file: &PoolFile) -> Result<Self, PoolError> {
        Self::open_with(file, Access::Write, &Choice::default(), true, |scope| {
            Found::at(file, Access::Write, scope)
        })
    }

    /// Gives up the database, and goes on from the newest checkpoint with the embedded engine.
    pub fn open_from_checkpoint(file: &PoolFile) -> Result<Self, PoolError> {
        let mut found = Found::at(file, Access::Write, Scope::Device)?;
        if found.roots.newest.database.is_some() {
            found.roots.skip_epochs(found.devices.inventory.last_epoch());
        }
        Self::of_found(file, found, None, Access::Write, &Choice::default())
    }

    pub(super) fn open_with(
        file: &PoolFile,
        access: Access,
        choice: &Choice,
        is_alone: bool,
        find: impl Fn(Scope) -> Result<Found, PoolError>,
    ) -> Result<Self, PoolError> {
        let expects_database = file.meta.is_some() && !is_alone;
        let mut found = find(if expects_database { Scope::Shared } else { Scope::Device })?;
        // The devices say which engine has the pool. A pool file may have missed a migration.
        if expects_database && found.roots.newest.database.is_none() {
            log::warn!(
                "the pool file names a database, but the metadata is embedded; delete its `meta` line"
            );
            found.devices.release();
            drop(found);
            found = find(Scope::Device)?;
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
        let (setup, state) = (setup_of(file, &found, database)?, StateDirectory::of_file(file)?);
        let Found { devices, roots, holder, .. } = found;
        let mut given_up = given_up::read(file, &state);
        let (roots, lost) = choice.apply(roots, &devices, &given_up)?;
        devices.set_region(&own_region(file, &devices, &roots.newest.topology));
        let pool = if database.is_some() {
            let joined = shared::join_others(file, (&devices, &roots), holder, access, &lost);
            devices.connector().finish_opening();
            let (parts, doubt) = joined?;
            let read_only_reasons = ReadOnlyReasons { doubt, write_refusal: None };
            Self::new(roots.newest.name.clone(), parts, read_only_reasons, setup.jobs, setup.host)
        } else {
            let pool = Self::assemble(devices, roots, access, setup).map_err(|error| advised(error, file))?;
            // Hosts that share a pool may know a node by different addresses, so there only `repair` does this.
            if pool.fs.is_writable() {
                pool.maintenance.topology.lock().record_node_locations();
            }
            pool
        };
        if pool.fs.is_writable() && (choice.keep.is_some() || !lost.is_empty()) {
            let members = pool.parts.objects.topology();
            given_up.retain(|device| !members.has(*device));
            given_up.extend(lost);
            given_up::write(file, &state, &given_up, !pool.parts.root.root().features.is_empty());
        }
        Ok(pool)
    }

    /// Reads the elected history from the devices alone.
    pub fn of_found_as_it_is(file: &PoolFile, found: Found) -> Result<Self, PoolError> {
        let setup = setup_of(file, &found, None)?;
        Self::assemble(found.devices, found.roots, Access::Read, setup)
    }

    /// Opens with the embedded engine. Writes to no device until the pool has been shown to open.
    pub fn assemble(
        devices: Arc<Devices>,
        roots: Roots,
        access: Access,
        setup: Setup,
    ) -> Result<Self, PoolError> {
        let pool = Self::embedded(devices.clone(), roots, access, setup);
        devices.connector().finish_opening();
        pool
    }

    fn embedded(
        devices: Arc<Devices>,
        roots: Roots,
        access: Access,
        setup: Setup,
    ) -> Result<Self, PoolError> {
        let Setup { index, cache_bytes, jobs, host } = setup;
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
        let pool = |parts, read_only_reasons| Self::new(name.clone(), parts, read_only_reasons, jobs, host);
        let readable = open(false)?;
        let doubt = match meta.check_complete() {
            Err(_) => Some(Doubt::LostJournal),
            Ok(()) if roots.is_abandoned => Some(Doubt::Abandoned),
            Ok(()) => (!roots.is_certain()).then_some(Doubt::Minority),
        };
        if !wants_to_write || doubt.is_some() {
            return Ok(pool(readable, ReadOnlyReasons { doubt, write_refusal: None }));
        }
        let may_write = roots.newest.features.check_writable().map_err(MetaError::from);
        let Err(cause) = may_write.and_then(|()| meta.start_writing(roots.clone())) else {
            drop(readable);
            return Ok(pool(open(true)?, ReadOnlyReasons::default()));
        };
        devices.allow_writes(0);
        devices.connector().set_epoch(0);
        log::warn!("opening the pool read-only: {cause}");
        let write_refusal = Some(format!("it could be opened only for reading: {cause}"));
        Ok(pool(readable, ReadOnlyReasons { doubt: None, write_refusal }))
    }
}

/// `database` is the id of the pool's tables, if it is opened through them.
fn setup_of(file: &PoolFile, found: &Found, database: Option<u64>) -> Result<Setup, PoolError> {
    let state = StateDirectory::of_file(file)?;
    let host = Host {
        pool_file: file.path.clone(),
        disks: KnownDisks::load(&state),
        state,
        connections: found.connections.clone(),
        database: file.meta.clone().zip(database),
        _index: found.index.clone(),
    };
    Ok(Setup {
        index: found.index.clone(),
        cache_bytes: file.cache_bytes as usize,
        jobs: file.jobs,
        host: Some(host.into()),
    })
}

/// This host's region: unless the pool file says, that of the first device that the file lists.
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
