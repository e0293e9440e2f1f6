//! Joins the mounts, stays one of them, and gives up those that have fallen silent.
//!
//! Times decide only when a mount is given up. What makes that safe is that its row goes, without
//! which it cannot commit.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::commit::FIRST_ATTEMPT;
use super::connection::{Begin, Connection, Database, column, number};
use super::opening::{self, Admission};
use super::parameter::Parameters;
use super::witness::Witness;
use super::{DatabaseAddress, DatabaseError, Postgres, binding, roots};
use crate::clock::since_boot;
use crate::ids::ObjectId;
use crate::meta::{Leadership, MetaError, Mount, Mounts, Roots};
use crate::object::{Devices, ObjectStore};

pub const LEASE: Duration = Duration::from_secs(15);
const BEAT_INTERVAL: Duration = Duration::from_millis(500);
/// A connection that has died unnoticed must not cost the lease.
const BEAT_DEADLINE: Duration = Duration::from_secs(5);
/// For a mount to be heard, when the database may only just have come back within its reach.
pub const GRACE: Duration = BEAT_DEADLINE.saturating_add(BEAT_INTERVAL.saturating_mul(2));

const RENEW: &str = "
    UPDATE {schema}.leases SET renewed = now(), settled_microseconds = $2, root_sequence = $3, wants_to_keep = $4
    WHERE epoch = $1 RETURNING epoch";
/// No one could renew while the server was down.
const SILENT: &str = "
    epoch IN (
        SELECT epoch FROM {schema}.mounts JOIN {schema}.leases USING (epoch)
        WHERE greatest(renewed, pg_postmaster_start_time()) < now() - make_interval(secs => $1)
        FOR UPDATE OF mounts SKIP LOCKED
    )";
const FORCE_CHECKPOINT: &str =
    "INSERT INTO {schema}.changed SELECT key FROM {schema}.entries ORDER BY key LIMIT 1";
const LIST: &str = "
    SELECT epoch, host, keeper IS NOT DISTINCT FROM epoch, settled_microseconds, leases.root_sequence, wants_to_keep,
        committed, (extract(epoch FROM renewed) * 1e6)::bigint, attempted
    FROM {schema}.mounts JOIN {schema}.leases USING (epoch), (SELECT keeper FROM {schema}.pool LIMIT 1) AS pool
    ORDER BY epoch";

pub struct Beat {
    /// When the last renewal that succeeded was sent, and since when they have had no gap.
    renewed: Duration,
    steady_since: Option<Duration>,
    /// Each other mount's last commit.
    others: BTreeMap<u32, u64>,
    reported_sequence: u64,
    /// A root that is followed, with the last put that may have begun before.
    unreported: Option<(u64, ObjectId)>,
    /// The root that this mount waits for, while it is a newcomer.
    asked_sequence: Option<u64>,
    is_away: bool,
}

pub fn list(connection: &mut Connection) -> Result<Vec<Mount>, DatabaseError> {
    let mount = |row| {
        Ok(Mount {
            epoch: number(&row, 0)?,
            host: column(&row, 1)?,
            is_leader: column(&row, 2)?,
            settled_microseconds: number(&row, 3)?,
            root_sequence: number(&row, 4)?,
            wants_to_lead: column(&row, 5)?,
            committed: number(&row, 6)?,
            renewed: number(&row, 7)?,
            is_of_first_release: number::<i64>(&row, 8)? < FIRST_ATTEMPT,
        })
    };
    connection.query(LIST, &[])?.into_iter().map(mount).collect()
}

/// Removes the mounts that meet a condition, in the connection's transaction. Returns their hosts.
pub fn give_up(
    connection: &mut Connection,
    condition: &str,
    parameters: Parameters,
) -> Result<Vec<String>, DatabaseError> {
    let sql = format!("DELETE FROM {{schema}}.mounts WHERE {condition} RETURNING host");
    let gone = connection.query(&sql, parameters)?;
    if !gone.is_empty() {
        // They may be at work in a copy of the database. A checkpoint outdates it before their objects are freed.
        connection.query(FORCE_CHECKPOINT, &[])?;
    }
    gone.iter().map(|row| column(row, 0)).collect()
}

pub fn give_up_silent(connection: &mut Connection) -> Result<(), DatabaseError> {
    for host in give_up(connection, SILENT, &[&LEASE.as_secs_f64()])? {
        log::warn!("the mount on {host:?} has fallen silent, and is given up");
    }
    Ok(())
}

fn spawn(name: &str, store: &Arc<Postgres>, work: fn(&Weak<Postgres>)) -> Result<(), DatabaseError> {
    let weak = Arc::downgrade(store);
    let spawned = std::thread::Builder::new().name(name.into()).spawn(move || work(&weak));
    spawned.map(drop).map_err(|error| DatabaseError::Settings(error.to_string()))
}

fn keep_beating(store: &Weak<Postgres>) {
    loop {
        std::thread::sleep(BEAT_INTERVAL);
        let Some(store) = store.upgrade().filter(|store| store.check_own_lease().is_ok()) else { return };
        store.beat();
    }
}

impl Postgres {
    /// `roots` are those on the devices. No live process has the same `holder`, so one that had it is given up at once.
    pub fn join(
        address: &DatabaseAddress,
        (devices, roots): (&Arc<Devices>, &Roots),
        holder: u64,
        is_writer: bool,
        cache_bytes: usize,
    ) -> Result<Arc<Self>, MetaError> {
        let database = Database::new(address, roots.newest.database.ok_or(DatabaseError::NoPool)?)?;
        let holder = holder.cast_signed();
        let Admission { epoch, time, root, server, instance } =
            opening::admit(&database, &roots.newest, holder)?;
        devices.connector().set_epoch(root.promised_epoch);
        let beat = Beat {
            renewed: time,
            steady_since: None,
            others: BTreeMap::new(),
            reported_sequence: root.version.sequence,
            unreported: None,
            asked_sequence: None,
            is_away: false,
        };
        let store = Arc::new(Self {
            objects: ObjectStore::new(devices.clone(), root.topology.clone(), epoch, cache_bytes),
            database,
            habits: Default::default(),
            epoch,
            is_writer,
            root: RwLock::new(root),
            last_attempt: Mutex::new(0),
            abandoned: 0.into(),
            commits: 0.into(),
            commits_elsewhere: 0.into(),
            turnover: 0.into(),
            wanted_sequence: 0.into(),
            witness: Witness::new(epoch, holder, instance),
            server: Mutex::new(server),
            following: Mutex::default(),
            beat: Mutex::new(beat),
            role: Mutex::default(),
            taking_over: Mutex::default(),
            publication: Mutex::default(),
        });
        spawn("lease", &store, keep_beating)?;
        // Fewer than half of the pool's own devices can have missed a checkpoint.
        if roots.is_certain() || 2 * devices.online().count() >= roots.newest.topology.devices.len() {
            store.check_devices_are_current(roots)?;
        }
        if is_writer {
            spawn("binding", &store, binding::keep_watch)?;
        }
        Ok(store)
    }

    pub(super) fn leave(&self) -> Result<(), DatabaseError> {
        if !self.witness.give_up_lease() {
            return Ok(());
        }
        let delete = |connection: &mut Connection| {
            let sql = "DELETE FROM {schema}.mounts WHERE epoch = $1";
            connection.query_and_commit(sql, &[&i64::from(self.epoch)])
        };
        self.database.once(Some(self.witness.guard()), delete).map(drop)
    }

    pub(super) fn check_own_lease(&self) -> Result<(), DatabaseError> {
        self.witness.check_lease()
    }

    pub(super) fn lose_lease(&self) -> DatabaseError {
        self.witness.end_lease(DatabaseError::LeaseLost)
    }

    /// Takes effect with the next renewal.
    pub(super) fn ask_for_root(&self, sequence: Option<u64>) {
        self.beat.lock().asked_sequence = sequence;
    }

    pub(super) fn beat(&self) {
        let beat = &mut *self.beat.lock();
        let outcome = self.renew(beat);
        match (std::mem::replace(&mut beat.is_away, outcome.is_err()), outcome) {
            (false, Err(error)) if self.check_own_lease().is_ok() => log::warn!("{error}"),
            (true, Ok(())) => log::info!("the database answers again"),
            _ => {}
        }
    }

    fn renew(&self, beat: &mut Beat) -> Result<(), MetaError> {
        let (sent, sequence) = (since_boot(), self.root.read().version.sequence);
        if sequence > beat.reported_sequence {
            let (sequence, last_put) = *beat.unreported.get_or_insert((sequence, self.objects.last_id()));
            if self.objects.is_settled_up_to(last_put) {
                (beat.reported_sequence, beat.unreported) = (sequence, None);
            }
        }
        // Before an abandoned commit is fenced, as its objects are no longer pinned.
        let settled = self.objects.settled_microseconds().cast_signed();
        let reported = beat.asked_sequence.unwrap_or(beat.reported_sequence).cast_signed();
        let (epoch, wants) = (i64::from(self.epoch), self.wants_to_lead());
        let (mounts, newer) = self.once(|connection| {
            connection.deadline = BEAT_DEADLINE;
            self.fence_abandoned(connection)?;
            connection.begin(Begin::ReadCommitted);
            if connection.query(RENEW, &[&epoch, &settled, &reported, &wants])?.is_empty() {
                return Err(self.lose_lease());
            }
            // Whatever kept this mount from renewing may have kept the others too.
            beat.steady_since = beat.steady_since.filter(|_| since_boot() < beat.renewed + LEASE / 3);
            connection.commit()?;
            beat.renewed = sent;
            if sent >= *beat.steady_since.get_or_insert(sent) + LEASE {
                connection.begin(Begin::ReadCommitted);
                give_up_silent(connection).and_then(|()| connection.commit())?;
            }
            let mounts = self.negotiate_role(connection)?;
            Ok((mounts, roots::read_unless_at(connection, sequence)?))
        })?;
        newer.map_or(Ok(()), |stored| self.follow(&stored, sequence))?;
        self.note_role(&mounts, sent);

        let others = mounts.iter().filter(|mount| mount.epoch != self.epoch);
        let wanted = others.clone().map(|mount| mount.root_sequence).max().unwrap_or_default();
        self.wanted_sequence.store(wanted, Ordering::Release);
        let others: BTreeMap<_, _> = others.map(|mount| (mount.epoch, mount.committed)).collect();
        let before = std::mem::replace(&mut beat.others, others.clone());
        let new_commits = |(epoch, committed): (&u32, &u64)| {
            committed.saturating_sub(before.get(epoch).map_or(0, |last| *last))
        };
        // One that has left may have made commits that were never seen.
        let departures = before.keys().filter(|epoch| !others.contains_key(epoch)).count() as u64;
        self.commits_elsewhere
            .fetch_add(others.iter().map(new_commits).sum::<u64>() + departures, Ordering::AcqRel);
        self.turnover.fetch_add(u64::from(!before.keys().eq(others.keys())), Ordering::AcqRel);
        Ok(())
    }
}

impl Mounts for Postgres {
    fn own_epoch(&self) -> u32 {
        self.epoch
    }

    fn check_lease(&self) -> Result<(), MetaError> {
        Ok(self.check_own_lease()?)
    }

    fn is_cut_off(&self) -> bool {
        self.database.is_away()
    }

    fn list(&self) -> Result<Vec<Mount>, MetaError> {
        Ok(self.with_retries(|connection, _| list(connection))?)
    }

    fn list_for_freeing(&self) -> Result<Vec<Mount>, MetaError> {
        let settled = self.objects.settled_microseconds();
        self.with_retries(|connection, _| self.fence_abandoned(connection))?;
        self.lock_root(&self.publication.lock())?;
        let mut mounts = self.list()?;
        mounts
            .iter_mut()
            .filter(|mount| mount.epoch == self.epoch)
            .for_each(|own| own.settled_microseconds = settled);
        Ok(mounts)
    }

    fn catch_up(&self) {
        self.beat();
    }

    fn commits_elsewhere(&self) -> u64 {
        self.commits_elsewhere.load(Ordering::Acquire)
    }

    fn turnover(&self) -> u64 {
        self.turnover.load(Ordering::Acquire)
    }

    fn is_topology_known_to_all(&self) -> Result<bool, MetaError> {
        self.await_followers()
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
        self.await_role()
    }

    fn lead_if_leader(&self) -> Option<Leadership> {
        self.volunteer()
    }
}
