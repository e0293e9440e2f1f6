//! Joins the mounts, stays one of them, and gives up those that have fallen silent.
//!
//! Times decide only when a mount is given up. What makes that safe is that its row goes, without
//! which it cannot commit.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::connection::{Connection, Database, column, number};
use super::{DatabaseAddress, DatabaseError, Postgres, roots};
use crate::clock::since_boot;
use crate::ids::ObjectId;
use crate::meta::{Keeping, MetaError, Mount, Mounts, Roots};
use crate::object::{Devices, ObjectStore};

pub const LEASE: Duration = Duration::from_secs(15);
const BEAT_INTERVAL: Duration = Duration::from_millis(500);
/// A connection that has died unnoticed must not cost the lease.
const BEAT_DEADLINE: Duration = Duration::from_secs(5);

const JOIN: &str = "
    WITH own AS (INSERT INTO mounts (holder, host) VALUES ($1, $2) RETURNING epoch)
    INSERT INTO leases (epoch) SELECT epoch FROM own RETURNING epoch";
const RENEW: &str = "
    UPDATE leases SET renewed = now(), settled_microseconds = $2, root_sequence = $3, wants_to_keep = $4
    WHERE epoch = $1 RETURNING epoch";
const ANY_SILENT: &str = "SELECT FROM leases WHERE renewed < now() - make_interval(secs => $1) LIMIT 1";
/// No one could renew while the server was down.
const GIVE_UP_SILENT: &str = "
    DELETE FROM mounts WHERE epoch IN (
        SELECT epoch FROM mounts JOIN leases USING (epoch)
        WHERE greatest(renewed, pg_postmaster_start_time()) < now() - make_interval(secs => $1)
        FOR UPDATE OF mounts SKIP LOCKED
    ) RETURNING host";
const LIST: &str = "
    SELECT epoch, host, keeper IS NOT DISTINCT FROM epoch, settled_microseconds, leases.root_sequence, wants_to_keep, committed
    FROM mounts JOIN leases USING (epoch), pool ORDER BY epoch";

pub struct Beat {
    /// When the last renewal that succeeded was sent, and since when they have had no gap.
    renewed: Duration,
    steady_since: Option<Duration>,
    /// Each other mount's last commit.
    others: BTreeMap<u32, u64>,
    reported_sequence: u64,
    /// A root that is followed, with the last put that may have begun before.
    unreported: Option<(u64, ObjectId)>,
    is_away: bool,
}

pub fn list(connection: &mut Connection) -> Result<Vec<Mount>, DatabaseError> {
    let mount = |row| {
        Ok(Mount {
            epoch: number(&row, 0)?,
            host: column(&row, 1)?,
            is_keeper: column(&row, 2)?,
            settled_microseconds: number(&row, 3)?,
            root_sequence: number(&row, 4)?,
            wants_to_keep: column(&row, 5)?,
            committed: number(&row, 6)?,
        })
    };
    connection.query(LIST, &[])?.into_iter().map(mount).collect()
}

fn give_up_silent(connection: &mut Connection) -> Result<(), DatabaseError> {
    for row in connection.query(GIVE_UP_SILENT, &[&LEASE.as_secs_f64()])? {
        log::warn!("the mount on {:?} has fallen silent, and is given up", column::<String>(&row, 0)?);
    }
    Ok(())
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
        roots::decode(&database.once(roots::read)?, &roots.newest)?;
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        let (epoch, joined, stored) = database.patiently(|connection, _| {
            connection.query("DELETE FROM mounts WHERE holder = $1", &[&holder.cast_signed()])?;
            if !connection.query(ANY_SILENT, &[&LEASE.as_secs_f64()])?.is_empty() {
                // The database may only just have come back within their reach.
                std::thread::sleep(BEAT_DEADLINE + 2 * BEAT_INTERVAL);
                give_up_silent(connection)?;
            }
            let joined = since_boot();
            let own = connection.query(JOIN, &[&holder.cast_signed(), &host])?;
            Ok((number(own.first().ok_or(DatabaseError::Damaged)?, 0)?, joined, roots::read(connection)?))
        })?;
        let root = roots::decode(&stored, &roots.newest)?;
        devices.connector().set_epoch(root.promised_epoch);
        let beat = Beat {
            renewed: joined,
            steady_since: None,
            others: BTreeMap::new(),
            reported_sequence: root.version.sequence,
            unreported: None,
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
            has_lost_lease: false.into(),
            beat: Mutex::new(beat),
            role: Mutex::default(),
            taking_over: Mutex::default(),
            publication: Mutex::default(),
        });
        let weak = Arc::downgrade(&store);
        let spawned = std::thread::Builder::new().name("lease".into()).spawn(move || keep_beating(&weak));
        spawned.map_err(|error| DatabaseError::Settings(error.to_string()))?;
        Ok(store)
    }

    pub(super) fn leave(&self) -> Result<(), DatabaseError> {
        if self.has_lost_lease.swap(true, Ordering::AcqRel) {
            return Ok(());
        }
        let delete = |connection: &mut Connection| {
            connection.query("DELETE FROM mounts WHERE epoch = $1", &[&i64::from(self.epoch)])
        };
        self.database.once(delete).map(drop)
    }

    pub(super) fn check_own_lease(&self) -> Result<(), DatabaseError> {
        if self.has_lost_lease.load(Ordering::Acquire) { Err(DatabaseError::LeaseLost) } else { Ok(()) }
    }

    pub(super) fn lose_lease(&self) -> DatabaseError {
        if !self.has_lost_lease.swap(true, Ordering::AcqRel) {
            log::error!("{}", DatabaseError::LeaseLost);
        }
        DatabaseError::LeaseLost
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
        // Before an abandoned commit is settled, as its objects are no longer pinned.
        let settled = self.objects.settled_microseconds().cast_signed();
        let (epoch, reported, wants) =
            (i64::from(self.epoch), beat.reported_sequence.cast_signed(), self.wants_to_keep());
        let (mounts, newer) = self.database.once(|connection| {
            connection.deadline = BEAT_DEADLINE;
            self.settle_abandoned(connection)?;
            if connection.query(RENEW, &[&epoch, &settled, &reported, &wants])?.is_empty() {
                return Err(self.lose_lease());
            }
            // Whatever kept this mount from renewing may have kept the others too.
            beat.steady_since = beat.steady_since.filter(|_| since_boot() < beat.renewed + LEASE / 3);
            beat.renewed = sent;
            if sent >= *beat.steady_since.get_or_insert(sent) + LEASE {
                give_up_silent(connection)?;
            }
            let mounts = self.negotiate_role(connection)?;
            Ok((mounts, roots::read_unless_at(connection, sequence)?))
        })?;
        newer.map_or(Ok(()), |stored| self.follow(&stored, sequence))?;
        self.note_role(&mounts, sent);

        let others = mounts.iter().filter(|mount| mount.epoch != self.epoch);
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
        Ok(self.database.patiently(|connection, _| list(connection))?)
    }

    fn list_for_freeing(&self) -> Result<Vec<Mount>, MetaError> {
        let settled = self.objects.settled_microseconds();
        self.database.patiently(|connection, _| self.settle_abandoned(connection))?;
        self.settle_root(&self.publication.lock())?;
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

    fn keep(&self) -> Result<Keeping, MetaError> {
        self.await_role()
    }

    fn keep_if_keeper(&self) -> Option<Keeping> {
        self.volunteer()
    }
}
