//! Roots that are written without being the leader: a first mount's, and those that bind the devices to
//! another server. The lock on the root's row keeps everyone else in the database from writing one meanwhile.
//!
//! A new epoch shuts out the mounts of any other database, as it does an earlier writer of an embedded pool.

use std::sync::Arc;
use std::time::Duration;

use super::Binder;
use crate::clock;
use crate::format::Server;
use crate::meta::lineage::Lineage;
use crate::meta::postgres::connection::Connection;
use crate::meta::postgres::database::Database;
use crate::meta::postgres::lease::{give_up, list};
use crate::meta::postgres::opening::renewals;
use crate::meta::postgres::raw_connection::Endpoint;
use crate::meta::postgres::session::identify;
use crate::meta::postgres::statement::{Begin, Statement};
use crate::meta::postgres::value::column;
use crate::meta::postgres::witness::Guard;
use crate::meta::postgres::{DatabaseError, binding, known_root, nested};
use crate::meta::{MetaError, Root, Roots};
use crate::object::Devices;

/// A directory cannot compare and replace its root in one step, so a rival's may land just after ours.
const RIVAL_WAIT: Duration = Duration::from_secs(1);
/// Long enough for a running mount to renew its lease several times.
const RENEWAL_WAIT: Duration = Duration::from_secs(2);

fn in_new_epoch(mut root: Root, server: Server, devices: &Devices) -> Result<Root, MetaError> {
    let epoch = root.promised_epoch.checked_add(1).filter(|epoch| *epoch < u32::MAX);
    root.promised_epoch = epoch.ok_or(MetaError::OutOfEpochs)?;
    root.advance_to(root.version.sequence + 1);
    root.lineage.writer = Lineage::draw_writer();
    binding::bind(&mut root, server, devices);
    Ok(root)
}

/// Writes the root to the database, and commits the connection's transaction.
fn store(connection: &mut Connection, root: &Root) -> Result<(), MetaError> {
    connection
        .query_and_commit(Statement::StoreRoot, &[root.encode()?.into(), root.version.sequence.into()])?;
    Ok(())
}

impl Binder {
    /// Runs `work` with the newest root, and tells it whether there is a leader.
    fn with_root_locked<T>(
        &self,
        guard: &Guard,
        work: impl FnOnce(&mut Connection, bool) -> Result<T, MetaError>,
    ) -> Result<T, MetaError> {
        let known = self.root.sequence();
        self.database.once(Some(guard.clone()), |connection| {
            connection.begin(Begin::LongReadCommitted);
            let row = connection.query(Statement::LockRoot, &[])?.pop().ok_or(DatabaseError::Damaged)?;
            let has_leader = column(&row, 2)?;
            nested(self.root.follow(&row, known).and_then(|()| work(connection, has_leader)))
        })?
    }

    /// Gets the present root to a majority, unless a majority has it.
    fn complete_publication(&self) -> Result<(), MetaError> {
        let (roots, root) = (self.root.read_devices()?, self.root.get());
        self.root.check_follows(&roots)?;
        self.root.check_devices_are_current(&roots)?;
        if roots.newest.version == root.version && roots.holders.len() >= root.topology.majority() {
            return Ok(());
        }
        binding::send(&root, &self.devices, &root.topology).or_else(|error| {
            self.root.check_follows(&self.root.read_devices()?)?;
            Err(error)
        })
    }

    /// Writes a newcomer's root while there is no leader to do it. Returns false if a leader has come.
    pub fn announce(&self) -> Result<bool, MetaError> {
        let (guard, server) = (self.witness.guard(), self.server());
        self.with_root_locked(&guard, |connection, has_leader| {
            if has_leader {
                return Ok(());
            }
            self.complete_publication()?;
            // Nodes would refuse the other mounts until they had heard of a new epoch.
            let root = match list(connection)?.len() {
                1 => in_new_epoch(self.root.get(), server, &self.devices)?,
                _ => self.next_root(|_| ()),
            };
            store(connection, &root)
        })?;
        self.with_root_locked(&guard, |_, has_leader| {
            if has_leader { Ok(false) } else { self.complete_publication().map(|()| true) }
        })
    }

    /// Binds the devices to `server`, on which this mount has found all that the devices have.
    pub fn rebind(&self, guard: &Guard, server: Server) -> Result<(), MetaError> {
        self.with_root_locked(guard, |connection, _| {
            let root = self.root.get();
            if root.binding.as_ref().is_some_and(|binding| binding.server == server) {
                return Ok(());
            }
            self.complete_publication()?;
            connection.query(Statement::SkipEpochs, &[])?;
            store(connection, &in_new_epoch(root, server, &self.devices)?)
        })?;
        self.with_root_locked(guard, |_, _| {
            // Later roots are the leader's to publish.
            let has_won = self.root.peek(binding::has_won);
            if has_won { Ok(()) } else { self.complete_publication() }
        })?;
        clock::sleep(RIVAL_WAIT);
        self.check_binding(guard)
    }
}

/// On the operator's word, binds the devices to a copy of their database that no mount would take.
/// Returns false, having changed nothing, unless the copy has their newest checkpoint.
/// No other process may have the devices.
pub fn adopt_copy(address: &dyn Endpoint, devices: &Arc<Devices>, roots: &Roots) -> Result<bool, MetaError> {
    let Some(id) = roots.newest.database.filter(|_| roots.is_certain()) else { return Ok(false) };
    let adopted =
        Database::new(address, id)?.once(None, |connection| nested(adopt(connection, devices, roots)));
    let root = match adopted {
        Err(DatabaseError::NoPool | DatabaseError::Damaged) | Ok(Err(MetaError::Format(_))) => None,
        adopted => adopted??,
    };
    let Some(root) = root else { return Ok(false) };
    devices.connector().set_epoch(root.promised_epoch);
    root.publish(devices, &root.topology).map(|_| true)
}

/// Returns the root that is then in the database.
fn adopt(connection: &mut Connection, devices: &Devices, roots: &Roots) -> Result<Option<Root>, MetaError> {
    connection.begin(Begin::Snapshot);
    let (server, seen) = (identify(connection)?.0, known_root::read(connection)?);
    let (stored, leases) = (known_root::decode(&seen, &roots.newest)?, renewals(connection)?);
    let stored_features = stored.features.clone();
    let is_own = binding::follows(&stored, &roots.newest) && !binding::is_bound_elsewhere(&stored, server);
    // A leader may have died between storing a checkpoint in the database and naming it on the devices.
    let has_checkpoint_more =
        stored.checkpoints.last() != roots.newest.checkpoints.last() && is_checkpoint_on(devices, &stored);
    let is_ahead =
        is_own && (has_checkpoint_more || !connection.query(Statement::AnyChanged, &[])?.is_empty());
    let Some(mut base) = base_for_adoption(stored, &roots.newest, server, devices) else {
        return if is_ahead { Err(DatabaseError::Ahead.into()) } else { Ok(None) };
    };
    connection.roll_back()?;
    if !leases.is_empty() {
        clock::sleep(RENEWAL_WAIT);
    }

    connection.begin(Begin::ReadCommitted);
    let locked = connection.query(Statement::LockRoot, &[])?.pop().ok_or(DatabaseError::Damaged)?;
    let is_same_root = column::<Vec<u8>>(&locked, 1)? == column::<Vec<u8>>(&seen, 1)?;
    if !is_same_root || !renewals(connection)?.is_subset(&leases) {
        return Err(DatabaseError::InUse.into());
    }
    give_up(connection, Statement::GiveUpAll, &[])?;
    connection.query(Statement::SkipEpochs, &[])?;
    // Either history may have been upgraded without the other, and the rows and the root must agree.
    base.features.absorb(&stored_features);
    if base.features.has_shards() && !stored_features.has_shards() {
        connection.query(Statement::UpgradeTables, &[])?;
    }
    // The other database may have an epoch that never reached the devices.
    let mut ahead = Roots::of_new_pool(base);
    ahead.skip_epochs(roots.newest.promised_epoch);
    let root = in_new_epoch(ahead.newest, server, devices)?;
    store(connection, &root).map(|()| Some(root))
}

/// Whether the devices have archives of the root's newest checkpoint.
fn is_checkpoint_on(devices: &Devices, root: &Root) -> bool {
    root.checkpoints.last().is_some_and(|newest| !devices.inventory.places(newest.id).is_empty())
}

/// The root to go on from, if the database lacks nothing that the devices have and yet no mount would take it.
fn base_for_adoption(stored: Root, held: &Root, server: Server, devices: &Devices) -> Option<Root> {
    let has_same_checkpoint = stored.checkpoints.last() == held.checkpoints.last();
    if !binding::follows(&stored, held) {
        // The database's root needs nothing that has been freed, as freeing comes only after a new
        // checkpoint.
        return has_same_checkpoint.then(|| held.clone());
    }
    let was_interrupted =
        stored.lineage.parent == Some(held.point()) && binding::is_bound_elsewhere(held, server);
    let is_on_devices = has_same_checkpoint || is_checkpoint_on(devices, &stored);
    (is_on_devices && (was_interrupted || binding::is_bound_elsewhere(&stored, server))).then_some(stored)
}
