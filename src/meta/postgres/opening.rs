//! Lets a process join the mounts only if its database and its devices belong together.
//!
//! Each writer gets a new root onto the devices before it commits. That outdates every earlier copy of the
//! database. While there is a leader it is the leader that writes the root, so a newcomer which does not
//! then find it on its own devices knows that they are a copy.

use std::collections::BTreeSet;
use std::time::Duration;

use super::binding::{self, Binder};
use super::commit::FIRST_ATTEMPT;
use super::connection::Connection;
use super::database::Database;
use super::known_root::{self, KnownRoot};
use super::lease::{GRACE, LEASE, Lease, give_up, give_up_silent};
use super::raw_connection::Instance;
use super::session::{Session, identify};
use super::statement::{Begin, Statement};
use super::value::{Row, number};
use super::{DatabaseError, nested};
use crate::clock::{self, awake, since_boot};
use crate::format::Server;
use crate::meta::{MetaError, Mount, Root, Roots};

const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// A daemon that is running takes the vacant role of leader within this time.
const VOLUNTEER_WAIT: Duration = Duration::from_millis(1500);
/// How long a root that is in the database may take to get to any one device.
const PUBLICATION_WAIT: Duration = Duration::from_secs(8);
const MAX_WAIT: Duration = Duration::from_secs(60);

/// Leases, each with the time of its last renewal.
pub type Renewals = BTreeSet<(u32, i64)>;

/// A new row among the mounts.
pub struct NewMount {
    pub epoch: u32,
    /// A time since the boot, from before the row was made.
    pub time: Duration,
    pub root: Root,
    pub server: Server,
    pub instance: Instance,
}

fn parse_renewals(rows: Vec<Row>) -> Result<Renewals, DatabaseError> {
    rows.iter().map(|row| Ok((number(row, 0)?, number(row, 1)?))).collect()
}

pub fn renewals(connection: &mut Connection) -> Result<Renewals, DatabaseError> {
    parse_renewals(connection.query(Statement::Renewals, &[])?)
}

/// Gives mounts time to be heard. Returns those that were not. The wait is longer if another mount is at
/// work: that mount gives up silent mounts by itself, unless it knows of an outage that may still keep them
/// out.
fn await_renewals(connection: &mut Connection, mut unheard: Renewals) -> Result<Renewals, DatabaseError> {
    if unheard.is_empty() {
        return Ok(unheard);
    }
    let (started, first, mut timeout) = (awake(), renewals(connection)?, GRACE);
    while !unheard.is_empty() && awake() - started < timeout {
        clock::sleep(POLL_INTERVAL);
        let latest = renewals(connection)?;
        if !latest.is_subset(&first) {
            timeout = LEASE + GRACE;
        }
        unheard = &unheard & &latest;
    }
    Ok(unheard)
}

/// `held` is the newest root on the devices. A refusal leaves the database as it was.
pub fn add_mount(database: &Database, held: &Root, holder: i64) -> Result<NewMount, MetaError> {
    read_root(database.once(None, known_root::read)?, held)?;
    database.reserve_connections()?;
    let attempt = |connection: &mut Connection| nested(try_to_add_mount(connection, held, holder));
    database.with_retries(|_| database.once(None, attempt))?
}

fn read_root(stored: Row, held: &Root) -> Result<Root, MetaError> {
    let root = known_root::decode(&stored, held)?;
    if binding::follows(&root, held) { Ok(root) } else { Err(DatabaseError::Outdated.into()) }
}

fn try_to_add_mount(connection: &mut Connection, held: &Root, holder: i64) -> Result<NewMount, MetaError> {
    let (server, instance) = identify(connection)?;
    let is_elsewhere = |connection: &mut Connection| {
        read_root(known_root::read(connection)?, held).map(|root| binding::is_bound_elsewhere(&root, server))
    };
    let doubtful = if is_elsewhere(connection)? {
        renewals(connection)?
    } else {
        parse_renewals(
            connection.query(Statement::DoubtfulRenewals, &[holder.into(), LEASE.as_secs().into()])?,
        )?
    };
    let unheard = await_renewals(connection, doubtful)?;

    let time = since_boot();
    connection.begin(Begin::ReadCommitted);
    let now_running = identify(connection)?.1;
    if now_running != instance {
        return Err(DatabaseError::Restarted(now_running).into());
    }
    // The unheard mounts were there when this copy was made, and may have gone on committing to the original.
    if !unheard.is_empty() && is_elsewhere(connection)? {
        return Err(DatabaseError::OtherDatabase.into());
    }
    // A row with this holder is a dead process's, as no two live ones share a holder.
    give_up(connection, Statement::GiveUpHolder, &[holder.into()])?;
    if !unheard.is_empty() {
        give_up_silent(connection)?;
    }
    let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
    let own =
        connection.query_and_commit(Statement::Join, &[holder.into(), host.into(), FIRST_ATTEMPT.into()])?;
    let epoch = number(own.first().ok_or(DatabaseError::Damaged)?, 0)?;
    // From here on the leader waits for this mount to follow its roots.
    let root = read_root(known_root::read(connection)?, held)?;
    Ok(NewMount { epoch, time, root, server, instance })
}

/// A writer that has been admitted, and has yet to see a root of its database on its devices.
#[derive(Clone, Copy)]
pub struct Newcomer<'a> {
    pub session: &'a Session,
    pub root: &'a KnownRoot,
    pub binder: &'a Binder,
    pub lease: &'a Lease,
}

/// A newcomer's wait for a root that is newer than its lease.
struct Opening<'a> {
    newcomer: Newcomer<'a>,
    started: Duration,
    joined_at_sequence: u64,
    /// The leader's epoch and last renewal when it was first seen.
    first_seen: Option<(u32, i64)>,
    /// When the database first had a root that is newer than `joined_at_sequence`.
    answered: Option<Duration>,
}

impl Opening<'_> {
    /// Returns whether the wait is over.
    fn step(&mut self) -> Result<bool, MetaError> {
        let Newcomer { session, root, binder, lease } = self.newcomer;
        lease.beat();
        if root.sequence() > self.joined_at_sequence {
            if root.read_devices()?.newest.version.sequence > self.joined_at_sequence {
                return binder.check_binding(&session.guard()).map(|()| true);
            }
            self.answered.get_or_insert_with(awake);
        }
        if awake() - self.started > GRACE {
            session.with_retries(|connection, _| {
                connection.begin(Begin::ReadCommitted);
                give_up_silent(connection).and_then(|()| connection.commit())
            })?;
        }
        let mounts = lease.list()?;
        match mounts.iter().find(|mount| mount.is_leader) {
            Some(leader) => self.judge(leader),
            None if mounts.len() == 1 || awake() - self.started > VOLUNTEER_WAIT => binder.announce(),
            None => Ok(false),
        }
    }

    fn judge(&mut self, leader: &Mount) -> Result<bool, MetaError> {
        self.first_seen.take_if(|(epoch, _)| *epoch != leader.epoch);
        let is_alive = self.first_seen.get_or_insert((leader.epoch, leader.renewed)).1 != leader.renewed;
        match self.answered {
            // The leader may have died just after it answered, so only a renewal after this wait shows it alive.
            Some(when) if awake() - when <= PUBLICATION_WAIT => self.first_seen = None,
            Some(_) if is_alive => return Err(DatabaseError::OtherDevices(leader.host.clone()).into()),
            None if is_alive && leader.is_of_first_release => return Ok(true),
            _ if awake() - self.started > MAX_WAIT => {
                return Err(DatabaseError::LeaderBusy(leader.host.clone()).into());
            }
            _ => {}
        }
        Ok(false)
    }
}

impl Newcomer<'_> {
    /// Makes sure that this database has the devices, before anything is acknowledged. `roots` are those on them.
    pub fn confirm(self, roots: &Roots) -> Result<(), MetaError> {
        let Self { session, binder, lease, .. } = self;
        let (server, root) = (binder.server(), self.root.get());
        if binding::is_bound_elsewhere(&root, server) {
            log::warn!("the database has moved while nothing was mounted, and the pool follows it");
            return session.retrying(|| binder.rebind(&session.guard(), server));
        }
        let joined_at_sequence = root.version.sequence;
        lease.ask_for_root(Some(joined_at_sequence + 1));
        let started = awake();
        let mut opening =
            Opening { newcomer: self, started, joined_at_sequence, first_seen: None, answered: None };
        let outcome = loop {
            match session.retrying(|| opening.step()) {
                Ok(false) => clock::sleep(POLL_INTERVAL),
                outcome => break outcome,
            }
        };
        lease.ask_for_root(None);
        match outcome {
            // Full disks must not keep out the mount that would empty them. It frees nothing without a root.
            Err(error @ MetaError::NoMajority { .. }) if roots.holders.len() >= root.topology.majority() => {
                log::warn!("{error}");
                Ok(session.check_lease()?)
            }
            outcome => outcome.map(drop),
        }
    }
}
