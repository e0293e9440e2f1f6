//! A database server with as much of PostgreSQL's contract as ecfs relies on: its isolation levels, its locks and
//! their timeouts, and commits that take time and are lost if the server stops first.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use parking_lot::Mutex;

use super::tables::{Edit, Globals, Parameters, Tables};
use crate::meta::DatabaseError;
use crate::meta::raw_connection::{Reply, Request};
use crate::meta::statement::{Begin, Statement};
use crate::meta::value::Row;
use crate::stage::{self, Process};
use crate::{clock, fence};

const LOCK_TIMEOUT: Duration = Duration::from_secs(2);
/// A statement outside a transaction has no lock timeout, but a wait this long can only be a deadlock.
const DEADLOCK: Duration = Duration::from_secs(8);
const REMEMBERED_STATES: usize = 40;

/// The number of a connection, which is valid until the server restarts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct SessionId(u64);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Lock {
    /// The table `entries` or, once the tables are upgraded, the advisory lock over the pool.
    Entries,
    Mounts,
    Mount(i64),
    Lease(i64),
    Pool,
    Departures,
    Advisory(i64),
}

#[derive(Default)]
struct Transaction {
    /// `None` for a statement by itself.
    kind: Option<Begin>,
    snapshot: Option<Tables>,
    edits: Vec<Edit>,
    /// The locks that are held, each with whether it is exclusive.
    locks: Vec<(Lock, bool)>,
    /// The ranges of keys that a serializable transaction has read or written.
    touched: Vec<(Vec<u8>, Vec<u8>)>,
    has_failed: bool,
    /// When the server ends the session, unless its client says more.
    idle_until: Option<Duration>,
}

pub struct Server {
    process: Process,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    tables: Tables,
    globals: Globals,
    /// The states before the last commits, the newest first.
    past: VecDeque<(Tables, Globals)>,
    sessions: BTreeMap<SessionId, Transaction>,
    last_session: u64,
    down_until: Duration,
    standby_until: Duration,
}

fn closed() -> DatabaseError {
    DatabaseError::Away("the connection was closed".into())
}

fn microseconds() -> i64 {
    stage::now().as_micros() as i64
}

impl Transaction {
    fn is_read_committed(&self) -> bool {
        matches!(self.kind, None | Some(Begin::ReadCommitted | Begin::LongReadCommitted | Begin::Alone))
    }

    fn view(&mut self, committed: &Tables) -> Tables {
        let mut tables = if self.is_read_committed() {
            committed
        } else {
            self.snapshot.get_or_insert_with(|| committed.clone())
        }
        .clone();
        self.edits.iter().for_each(|edit| edit(&mut tables));
        tables
    }

    /// Whether another transaction has changed, since the snapshot, a row that this one has locked or
    /// touched.
    fn is_overtaken(&self, now: &Tables) -> bool {
        let Some(then) = &self.snapshot else { return false };
        let attempted = |tables: &Tables, epoch: &i64| {
            tables.mounts.get(epoch).map(|own| (own.attempted, tables.pool.format))
        };
        let has_changed = |(lock, _): &(Lock, bool)| match lock {
            Lock::Pool => then.pool != now.pool,
            Lock::Mount(epoch) => attempted(then, epoch) != attempted(now, epoch),
            _ => false,
        };
        self.locks.iter().any(has_changed)
            || self.touched.iter().any(|(start, end)| !then.range(start, end).eq(now.range(start, end)))
    }
}

impl State {
    fn tick(&mut self) {
        let now = stage::now();
        (self.globals.now, self.globals.is_standby) = (microseconds(), now < self.standby_until);
        self.sessions.retain(|_, transaction| transaction.idle_until.is_none_or(|until| now < until));
    }

    fn is_held_against(&self, session: SessionId, (lock, is_exclusive): (Lock, bool)) -> bool {
        let mut held =
            self.sessions.iter().filter(|(other, _)| **other != session).flat_map(|(_, other)| &other.locks);
        held.any(|(other, its_exclusive)| *other == lock && (is_exclusive || *its_exclusive))
    }

    /// The mounts that a statement deletes. `GiveUpSilent` skips those whose rows are locked.
    fn doomed(&self, session: SessionId, view: &Tables, statement: Statement, given: Parameters) -> Vec<i64> {
        let mut doomed = view.doomed(&self.globals, statement, given);
        doomed.retain(|epoch| {
            statement != Statement::GiveUpSilent
                || !self.is_held_against(session, (Lock::Mount(*epoch), true))
        });
        doomed
    }

    /// The locks that a statement needs, in the order in which it takes them.
    fn locks_for(
        &self,
        session: SessionId,
        view: &Tables,
        statement: Statement,
        given: Parameters,
    ) -> Vec<(Lock, bool)> {
        use Statement::*;
        let own_row = || [(Lock::Mounts, false), (Lock::Mount(given.int(1)), true)];
        match statement {
            Write => [(Lock::Entries, false)].into_iter().chain(own_row()).collect(),
            Commit | CommitAlone => {
                let (locks, writes) = if statement == Commit {
                    (given.at::<Vec<i64>>(7), given.int(14) > 0)
                } else {
                    (Vec::new(), true)
                };
                let advisory = locks.iter().map(|lock| (Lock::Advisory(lock >> 1), lock & 1 == 1));
                let advisory = [(Lock::Entries, locks.is_empty())].into_iter().chain(advisory);
                advisory
                    .filter(|_| fence::stands("commit locks"))
                    .chain(own_row().into_iter().filter(|_| writes))
                    .collect()
            }
            Fence | Announce | TakeTurn => own_row().into(),
            Join => vec![(Lock::Mounts, false)],
            Renew => vec![(Lock::Lease(given.int(1)), true)],
            LockMounts => vec![(Lock::Mounts, true)],
            UpgradeTables => vec![(Lock::Pool, true), (Lock::Entries, true)],
            // The foreign key keeps the mount from being deleted meanwhile.
            TakeRole => vec![(Lock::Pool, true), (Lock::Lease(given.int(1)), false)],
            LeaveRole | LockRoot | StoreRoot | LockRootAsLeader | StoreRootAsLeader => {
                vec![(Lock::Pool, true)]
            }
            Leave | GiveUpSilent | GiveUpHolder | GiveUpAll => {
                let rows_of = |epoch| {
                    [Lock::Mount(epoch), Lock::Lease(epoch), Lock::Departures]
                        .into_iter()
                        .chain((view.pool.leader == Some(epoch)).then_some(Lock::Pool))
                };
                let rows = self.doomed(session, view, statement, given).into_iter().flat_map(rows_of);
                [(Lock::Mounts, false)].into_iter().chain(rows.map(|lock| (lock, true))).collect()
            }
            _ => Vec::new(),
        }
    }

    fn transaction(&mut self, session: SessionId) -> Result<&mut Transaction, DatabaseError> {
        self.sessions.get_mut(&session).ok_or_else(closed)
    }

    fn view(&mut self, session: SessionId) -> Result<Tables, DatabaseError> {
        Ok(self.sessions.get_mut(&session).ok_or_else(closed)?.view(&self.tables))
    }

    /// Takes as many of the locks as it can, in their order. Returns whether it got them all.
    fn take_locks(&mut self, session: SessionId, locks: Vec<(Lock, bool)>) -> Result<bool, DatabaseError> {
        if self.globals.is_standby
            && locks.iter().any(|(lock, is_exclusive)| *is_exclusive && !matches!(lock, Lock::Advisory(_)))
        {
            return Err(DatabaseError::standby());
        }
        for lock in locks {
            if self.is_held_against(session, lock) {
                return Ok(false);
            }
            let held = &mut self.transaction(session)?.locks;
            held.extend(Some(lock).filter(|lock| !held.contains(lock)));
        }
        Ok(true)
    }

    /// Runs a statement, or gives `None` while it waits for a lock.
    fn try_to_run(
        &mut self,
        session: SessionId,
        statement: Statement,
        given: Parameters,
    ) -> Result<Option<Vec<Row>>, DatabaseError> {
        let view = self.view(session)?;
        if view.pool.format == 0 && self.globals.timeline > 0 && statement != Statement::Ping {
            return Err(DatabaseError::NoPool);
        }
        if statement.is_call() && view.pool.format < 2 {
            return Err(DatabaseError::Refused("no such function".into()));
        }
        if !self.take_locks(session, self.locks_for(session, &view, statement, given))? {
            return Ok(None);
        }
        let doomed = self.doomed(session, &view, statement, given);
        let (rows, edit) = match view.query(&self.globals, statement, given) {
            Some(rows) => (rows, None),
            None if self.globals.is_standby && statement != Statement::Commit => {
                return Err(DatabaseError::standby());
            }
            None if !doomed.is_empty() => view.remove_mounts(doomed),
            None => view.change(&mut self.globals, statement, given),
        };
        let transaction = self.transaction(session)?;
        transaction.edits.extend(edit);
        if transaction.kind.is_some_and(Begin::is_serializable) {
            let only = |key: Vec<u8>| (key.clone(), [key, vec![0]].concat());
            transaction.touched.extend(match statement {
                Statement::Get => vec![only(given.at(1))],
                Statement::Ascend | Statement::Descend => vec![(given.at(1), given.at(2))],
                Statement::Write => given.list(4).into_iter().chain(given.list(6)).map(only).collect(),
                _ => Vec::new(),
            });
        }
        Ok(Some(rows))
    }
}

impl Server {
    pub fn start() -> Self {
        Self { process: Process::start(0), state: Mutex::default() }
    }

    pub fn process(&self) -> Process {
        self.process
    }

    pub fn connect(&self) -> Result<SessionId, DatabaseError> {
        let state = &mut *self.state.lock();
        if stage::now() < state.down_until {
            return Err(DatabaseError::Away("it refuses connections".into()));
        }
        state.last_session += 1;
        state.sessions.insert(SessionId(state.last_session), Transaction::default());
        Ok(SessionId(state.last_session))
    }

    pub fn disconnect(&self, session: SessionId) {
        self.state.lock().sessions.remove(&session);
    }

    /// Answers a request. A client that has vanished is noticed only by the timeouts.
    pub fn serve(&self, session: SessionId, request: &Request) -> Result<Reply, DatabaseError> {
        self.with_transaction(session, |transaction| transaction.idle_until = None)?;
        let reply = self.serve_parts(session, request);
        self.with_transaction(session, |transaction| {
            let seconds = transaction.kind.and_then(|kind| match kind {
                Begin::Lookup => None,
                Begin::LongReadCommitted | Begin::LongSnapshot => Some(600),
                _ => Some(5),
            });
            transaction.idle_until = seconds.map(|seconds| stage::now() + Duration::from_secs(seconds));
        })?;
        reply
    }

    fn with_transaction<T>(
        &self,
        session: SessionId,
        act: impl FnOnce(&mut Transaction) -> T,
    ) -> Result<T, DatabaseError> {
        let state = &mut *self.state.lock();
        state.tick();
        state.transaction(session).map(act)
    }

    fn serve_parts(&self, session: SessionId, request: &Request) -> Result<Reply, DatabaseError> {
        if request.rolls_back {
            self.with_transaction(session, std::mem::take)?;
        }
        let begun = request.begin.map_or(Ok(()), |kind| self.begin(session, kind));
        let standing = request.check.map(|coverage| {
            let state = &mut *self.state.lock();
            let view = Some(state.view(session)?)
                .filter(|view| view.pool.format > 0)
                .ok_or(DatabaseError::NoPool)?;
            Ok::<_, DatabaseError>(view.standing(&state.globals, coverage))
        });
        let rows = begun.clone().and_then(|()| match request.statement {
            Some((statement, given)) => {
                self.wait(session, |state| state.try_to_run(session, statement, Parameters(given)))
            }
            None => Ok(Vec::new()),
        });
        let is_alone = self.with_transaction(session, |transaction| {
            if rows.is_err() {
                *transaction =
                    Transaction { kind: transaction.kind, has_failed: true, ..Transaction::default() };
            }
            transaction.kind.is_none()
        })?;
        let ended = if request.commits || is_alone { self.commit(session) } else { Ok(()) };
        begun?;
        Ok(Reply { standing: standing.transpose()?, rows: rows.and_then(|rows| ended.map(|()| rows)) })
    }

    fn begin(&self, session: SessionId, kind: Begin) -> Result<(), DatabaseError> {
        self.with_transaction(session, |transaction| transaction.kind = Some(kind))?;
        if kind.is_serializable() && self.state.lock().globals.is_standby {
            return Err(DatabaseError::standby());
        }
        let locks =
            Vec::from_iter(matches!(kind, Begin::Exclusive | Begin::Alone).then_some((Lock::Entries, true)));
        self.wait(session, |state| Ok(state.take_locks(session, locks.clone())?.then_some(())))
    }

    fn wait<T>(
        &self,
        session: SessionId,
        attempt: impl Fn(&mut State) -> Result<Option<T>, DatabaseError>,
    ) -> Result<T, DatabaseError> {
        let timeout = self
            .with_transaction(session, |transaction| transaction.kind.map_or(DEADLOCK, |_| LOCK_TIMEOUT))?;
        let attempt = || {
            let state = &mut *self.state.lock();
            state.tick();
            attempt(state).transpose()
        };
        stage::wait_for(timeout, attempt).flatten().unwrap_or(Err(DatabaseError::Conflict))
    }

    fn commit(&self, session: SessionId) -> Result<(), DatabaseError> {
        if !self.with_transaction(session, |transaction| transaction.edits.is_empty())? {
            // The log is flushed with the locks held, and now and then its disk is busy.
            clock::sleep(Duration::from_micros(fastrand::u64(
                100..if fastrand::u8(..8) == 0 { 60_000 } else { 4000 },
            )));
        }
        let transaction = self.with_transaction(session, std::mem::take)?;
        let State { tables, globals, past, .. } = &mut *self.state.lock();
        if transaction.has_failed || transaction.edits.is_empty() {
            return Ok(());
        }
        if transaction.is_overtaken(tables) {
            return Err(DatabaseError::Conflict);
        }
        past.push_front((tables.clone(), globals.clone()));
        past.truncate(REMEMBERED_STATES);
        transaction.edits.iter().for_each(|edit| edit(tables));
        Ok(())
    }

    /// Stops at once, and serves again after `down`. With `as_standby` it only reads for that much longer, and is then promoted.
    pub fn restart(&self, down: Duration, as_standby: Option<Duration>) {
        let state = &mut *self.state.lock();
        state.sessions.clear();
        state.down_until = state.down_until.max(stage::now() + down);
        state.standby_until =
            state.standby_until.max(as_standby.map_or(Duration::ZERO, |more| state.down_until + more));
        state.globals.started = (state.down_until.as_micros() as i64).max(state.globals.started + 1);
        state.globals.timeline += i64::from(as_standby.is_some());
    }

    /// A copy of the server without up to `lacking` of its last commits. Clients cannot tell the two apart
    /// until the copy restarts.
    pub fn copy(&self, lacking: usize) -> Self {
        let state = self.state.lock();
        let earlier = state.past.iter().take(lacking).next_back().cloned();
        let (tables, mut globals) = earlier.unwrap_or((state.tables.clone(), state.globals.clone()));
        (globals.started, globals.timeline) = (state.globals.started, state.globals.timeline);
        Self { process: self.process, state: State { tables, globals, ..State::default() }.into() }
    }

    pub fn tables(&self) -> Tables {
        self.state.lock().tables.clone()
    }
}
