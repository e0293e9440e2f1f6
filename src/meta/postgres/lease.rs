//! Keeps this process one of the mounts, and gives up those that have fallen silent.
//!
//! Times decide only when a mount is given up. What makes that safe is that its row goes, without
//! which it cannot commit.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::DatabaseError;
use super::commit::{Committer, FIRST_ATTEMPT};
use super::connection::Connection;
use super::known_root::{self, KnownRoot};
use super::leader::Role;
use super::raw_connection::Instance;
use super::session::Session;
use super::statement::{Begin, Statement};
use super::unsaved::BYTES_IN_A_COMMIT;
use super::value::{Value, column, number};
use crate::clock::since_boot;
use crate::ids::ObjectId;
use crate::locks::{Mutex, rank};
use crate::meta::{Leadership, MetaError, Mount};
use crate::object::ObjectStore;

pub const LEASE: Duration = Duration::from_secs(15);
pub const BEAT_INTERVAL: Duration = Duration::from_millis(500);
/// A renewal's time limit, short enough that a connection which has died unnoticed does not cost the lease.
const BEAT_DEADLINE: Duration = Duration::from_secs(5);
/// How long a mount gets to renew its lease when the database may only just have become reachable again.
pub const GRACE: Duration = BEAT_DEADLINE.saturating_add(BEAT_INTERVAL.saturating_mul(2));

/// Renews this mount's lease, and learns with each renewal what the other mounts have done.
pub struct Lease {
    session: Arc<Session>,
    root: Arc<KnownRoot>,
    objects: Arc<ObjectStore>,
    committer: Arc<Committer>,
    role: Arc<Role>,
    /// Held through each renewal.
    beat: Mutex<Beat, rank::Heartbeat>,
    commits_elsewhere: AtomicU64,
    /// Grows when another mount has come or gone.
    turnover: AtomicU64,
    /// The newest root that another mount follows or asks for.
    wanted_sequence: AtomicU64,
}

/// What one renewal leaves for the next.
struct Beat {
    /// When the last renewal that succeeded was sent.
    renewed: Duration,
    /// From when the silence of another mount can no longer be put down to the database.
    judges_from: Option<Duration>,
    /// The run of the server that took the last renewal.
    instance: Instance,
    /// Each other mount's last commit.
    others: BTreeMap<u32, u64>,
    /// The newest root under which all of this mount's unfinished puts began.
    reported_sequence: u64,
    /// A newer root, with the last put that may have begun before it. It is reported once that put has settled.
    unreported: Option<(u64, ObjectId)>,
    /// The root that this mount waits for, while it is a newcomer.
    asked_sequence: Option<u64>,
    is_away: bool,
}

pub fn list(connection: &mut Connection) -> Result<Vec<Mount>, DatabaseError> {
    let mount = |row: Vec<Value>| {
        Ok(Mount {
            epoch: number(&row, 0)?,
            host: column(&row, 1)?,
            is_leader: column(&row, 2)?,
            settled_microseconds: number(&row, 3)?,
            root_sequence: number(&row, 4)?,
            wants_to_lead: column(&row, 5)?,
            committed: number(&row, 6)?,
            renewed: number(&row, 7)?,
            is_of_first_release: number::<u64>(&row, 8)? < FIRST_ATTEMPT,
        })
    };
    connection.query(Statement::List, &[])?.into_iter().map(mount).collect()
}

/// Removes the mounts that a statement picks, in the connection's transaction. Returns their hosts.
pub fn give_up(
    connection: &mut Connection,
    statement: Statement,
    parameters: &[Value],
) -> Result<Vec<String>, DatabaseError> {
    let gone = connection.query(statement, parameters)?;
    if !gone.is_empty() {
        // Those mounts may be at work in a copy of the database. A checkpoint outdates that copy before their objects are freed.
        connection.query(Statement::ForceCheckpoint, &[])?;
    }
    gone.iter().map(|row| column(row, 0)).collect()
}

pub fn give_up_silent(connection: &mut Connection) -> Result<(), DatabaseError> {
    for host in give_up(connection, Statement::GiveUpSilent, &[LEASE.as_secs().into()])? {
        log::warn!("the mount on {host:?} has fallen silent, and is given up");
    }
    Ok(())
}

impl Lease {
    /// `admitted` is a time since the boot from before this mount's row was made.
    pub fn new(
        session: &Arc<Session>,
        root: &Arc<KnownRoot>,
        objects: &Arc<ObjectStore>,
        committer: &Arc<Committer>,
        role: &Arc<Role>,
        admitted: Duration,
    ) -> Self {
        let beat = Beat {
            renewed: admitted,
            judges_from: None,
            instance: session.instance(),
            others: BTreeMap::new(),
            reported_sequence: root.sequence(),
            unreported: None,
            asked_sequence: None,
            is_away: false,
        };
        Self {
            session: session.clone(),
            root: root.clone(),
            objects: objects.clone(),
            committer: committer.clone(),
            role: role.clone(),
            beat: Mutex::new(beat),
            commits_elsewhere: 0.into(),
            turnover: 0.into(),
            wanted_sequence: 0.into(),
        }
    }

    pub fn commits_elsewhere(&self) -> u64 {
        self.commits_elsewhere.load(Ordering::Acquire)
    }

    /// Grows with each commit by any mount.
    pub fn commits_anywhere(&self) -> u64 {
        self.committer.commits() + self.commits_elsewhere()
    }

    /// About the size of all mounts' commits since this one joined.
    pub fn committed_bytes(&self) -> u64 {
        self.committer.committed_bytes() + self.commits_elsewhere() * BYTES_IN_A_COMMIT
    }

    pub fn turnover(&self) -> u64 {
        self.turnover.load(Ordering::Acquire)
    }

    pub fn wanted_sequence(&self) -> u64 {
        self.wanted_sequence.load(Ordering::Acquire)
    }

    /// The mounts that have a lease now.
    pub fn list(&self) -> Result<Vec<Mount>, MetaError> {
        Ok(self.session.with_retries(|connection, _| list(connection))?)
    }

    /// Makes this mount the leader, which may have to wait for another.
    pub fn lead(&self) -> Result<Leadership, MetaError> {
        self.role.acquire(|| self.beat())
    }

    /// Asks the leader for the root with this sequence, from the next renewal on.
    pub fn ask_for_root(&self, sequence: Option<u64>) {
        self.beat.lock().asked_sequence = sequence;
    }

    /// Renews the lease once. A failure is only logged, as the next renewal may succeed.
    pub fn beat(&self) {
        let beat = &mut *self.beat.lock();
        let outcome = self.renew(beat);
        if let Err(MetaError::Database(DatabaseError::Away(_))) = outcome {
            beat.judges_from = Some(since_boot() + LEASE + GRACE);
        }
        match (std::mem::replace(&mut beat.is_away, outcome.is_err()), outcome) {
            (false, Err(error)) if self.session.check_lease().is_ok() => log::warn!("{error}"),
            (true, Ok(())) => log::info!("the database answers again"),
            _ => {}
        }
    }

    fn renew(&self, beat: &mut Beat) -> Result<(), MetaError> {
        let (sent, sequence) = (since_boot(), self.root.sequence());
        if sequence > beat.reported_sequence {
            let (sequence, last_put) = *beat.unreported.get_or_insert((sequence, self.objects.last_id()));
            if self.objects.is_settled_up_to(last_put) {
                (beat.reported_sequence, beat.unreported) = (sequence, None);
            }
        }
        // `settled` is read before the fence below: an abandoned commit can land until then, and its objects
        // are not pinned.
        let settled = self.objects.settled_microseconds();
        let reported = beat.asked_sequence.unwrap_or(beat.reported_sequence);
        let renewal =
            [self.session.epoch().into(), settled.into(), reported.into(), self.role.wants_to_lead().into()];
        let (mounts, newer) = self.session.once(|connection| {
            connection.deadline = BEAT_DEADLINE;
            self.committer.fence_abandoned(connection)?;
            connection.begin(Begin::ReadCommitted);
            if connection.query(Statement::Renew, &renewal)?.is_empty() {
                return Err(self.session.lose_lease());
            }
            // A restart, or whatever kept this mount from renewing, may keep the others out for longer. After
            // one failed login, PgBouncer by default tries no other for as long as a lease lasts.
            let (instance, now) = (self.session.instance(), since_boot());
            if instance != beat.instance || now >= beat.renewed + LEASE / 3 {
                (beat.instance, beat.judges_from) = (instance, Some(now + LEASE + GRACE));
            }
            connection.commit()?;
            beat.renewed = sent;
            if sent >= *beat.judges_from.get_or_insert(sent + LEASE) {
                connection.begin(Begin::ReadCommitted);
                give_up_silent(connection).and_then(|()| connection.commit())?;
            }
            let mounts = self.role.negotiate(connection)?;
            if mounts.len() > 1 {
                self.committer.withdraw_notice_if_idle(connection)?;
            }
            Ok((mounts, known_root::read_unless_at(connection, sequence)?))
        })?;
        newer.map_or(Ok(()), |stored| self.root.follow(&stored, sequence))?;
        self.role.note_mounts(&mounts, sent);

        let others = mounts.iter().filter(|mount| mount.epoch != self.session.epoch());
        let wanted = others.clone().map(|mount| mount.root_sequence).max().unwrap_or_default();
        self.wanted_sequence.store(wanted, Ordering::Release);
        let others: BTreeMap<_, _> = others.map(|mount| (mount.epoch, mount.committed)).collect();
        let before = std::mem::replace(&mut beat.others, others.clone());
        let new_commits = |(epoch, committed): (&u32, &u64)| {
            committed.saturating_sub(before.get(epoch).map_or(0, |last| *last))
        };
        // A mount that has left may have made commits that were never seen.
        let departures = before.keys().filter(|epoch| !others.contains_key(epoch)).count() as u64;
        self.commits_elsewhere
            .fetch_add(others.iter().map(new_commits).sum::<u64>() + departures, Ordering::AcqRel);
        self.turnover.fetch_add(u64::from(!before.keys().eq(others.keys())), Ordering::AcqRel);
        Ok(())
    }
}
