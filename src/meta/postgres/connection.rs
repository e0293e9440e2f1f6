//! Pooled connections, each run on its caller's thread, and the retries while a database is away.
//!
//! Nothing relies on session state, since a pooler may give each transaction another backend, even on another
//! server. So every statement is in a transaction with its own settings, names its schema, and is unnamed.
//! A mount's transaction also starts with a check by its `Witness`, before any answer is used.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::runtime::Runtime;
use tokio::time::timeout;
use tokio_postgres::types::{FromSqlOwned, ToSql};
use tokio_postgres::{Client, Row};

use super::dial::Dialer;
use super::parameter::Parameters;
use super::witness::{Coverage, Guard};
use super::{DatabaseAddress, DatabaseError};
use crate::backoff::Backoff;
use crate::device::printable;
use crate::locks::Mutex;

/// Changes wait this long for a database that is away. After that, each change is tried only once.
const MAX_OUTAGE: Duration = Duration::from_secs(30);
const QUERY_DEADLINE: Duration = Duration::from_secs(30);
const MAX_IDLE: usize = 6;
/// The pause after a conflict is a random part of this, so that two rivals do not meet again.
const CONFLICT_PAUSES: Backoff = Backoff::new(Duration::from_micros(500), Duration::from_millis(16));

/// The settings of each transaction. Table scans are off: one would conflict with every writer, and the
/// planner picks one while the table is small. The timeouts keep a stopped mount from holding up the others.
const SETTINGS: &str = "
    SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off; SET LOCAL jit = off;
    SET LOCAL idle_in_transaction_session_timeout = '5s'; SET LOCAL lock_timeout = '2s'";
const DURABLE: &str =
    "SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'";

/// The kinds of transaction.
#[derive(Clone, Copy, PartialEq)]
pub enum Begin {
    /// One statement that reads a few rows.
    Lookup,
    /// Reads one state.
    Snapshot,
    /// Changes the mounts or the root.
    ReadCommitted,
    /// Like `ReadCommitted`, but may be idle while the devices are read or written.
    LongReadCommitted,
    /// Changes the root to match one state, and may be idle while the devices are written.
    LongSnapshot,
    /// Changes the filesystem's keys.
    Serializable,
    /// Like `Serializable`, with other writers kept out.
    Exclusive,
}

pub struct Database {
    dialer: Dialer,
    pub schema: Arc<str>,
    idle: Mutex<Vec<Connection>>,
    away_since: Mutex<Option<Instant>>,
}

pub struct Connection {
    client: Client,
    runtime: Runtime,
    /// Takes the place of `{schema}` in each statement.
    schema: Arc<str>,
    /// The time limit of each query, until the connection goes back to the pool.
    pub deadline: Duration,
    /// `None` for a process that is not one of the mounts.
    guard: Option<Guard>,
    /// A `BEGIN` that goes out with the next query, which spares a round trip.
    unsent_begin: Option<Begin>,
    is_in_transaction: bool,
}

impl From<tokio_postgres::Error> for DatabaseError {
    fn from(error: tokio_postgres::Error) -> Self {
        let Some(answer) = error.as_db_error() else {
            let cause = std::error::Error::source(&error).map(|cause| format!(": {cause}"));
            return Self::Away(printable(&format!("{error}{}", cause.unwrap_or_default())));
        };
        let (code, message) = (answer.code().code(), printable(answer.message()));
        match code {
            "40001" | "40P01" | "55P03" => Self::Conflict,
            "42P01" | "3F000" => Self::NoPool,
            // The server is starting, stopping or a standby, has ended the session, or has no room for another.
            "25006" | "25P03" | "53300" => Self::Away(message),
            _ if code.starts_with("08") || code.starts_with("57") => Self::Away(message),
            _ if answer.severity() == "PANIC" => Self::Away(message),
            _ => Self::Refused(message),
        }
    }
}

pub fn column<T: FromSqlOwned>(row: &Row, index: usize) -> Result<T, DatabaseError> {
    row.try_get(index).map_err(|_| DatabaseError::Damaged)
}

pub fn number<T: TryFrom<i64>>(row: &Row, index: usize) -> Result<T, DatabaseError> {
    column::<i64>(row, index)?.try_into().map_err(|_| DatabaseError::Damaged)
}

fn wait<T>(
    runtime: &Runtime,
    deadline: Duration,
    request: impl Future<Output = Result<T, tokio_postgres::Error>>,
) -> Result<T, DatabaseError> {
    crate::locks::assert_may_block();
    let answer = runtime.block_on(async { timeout(deadline, request).await });
    Ok(answer.map_err(|_| DatabaseError::Away("it did not answer in time".into()))??)
}

impl Begin {
    fn statements(self) -> String {
        let long = "SET LOCAL idle_in_transaction_session_timeout = '10min';";
        let (level, extra) = match self {
            Self::Lookup => return "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY".into(),
            Self::Snapshot => return format!("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; {SETTINGS}"),
            Self::ReadCommitted => ("READ COMMITTED", ""),
            Self::LongReadCommitted => ("READ COMMITTED", long),
            Self::LongSnapshot => ("REPEATABLE READ", long),
            Self::Serializable => ("SERIALIZABLE", ""),
            Self::Exclusive => ("SERIALIZABLE", "LOCK TABLE {schema}.entries IN EXCLUSIVE MODE;"),
        };
        format!("BEGIN ISOLATION LEVEL {level}; {SETTINGS}; {extra} {DURABLE}")
    }

    /// Which rows of `mounts` the witness reads. A serializable transaction reads only its own, or it would
    /// conflict with every other mount's commits.
    fn checked_rows(self) -> Coverage {
        if matches!(self, Self::Serializable | Self::Exclusive) { Coverage::Own } else { Coverage::All }
    }
}

impl Database {
    /// Does not connect yet.
    pub fn new(address: &DatabaseAddress, id: u64) -> Result<Self, DatabaseError> {
        Ok(Self {
            dialer: Dialer::new(address)?,
            schema: format!("ecfs_{id:016x}").into(),
            idle: Mutex::default(),
            away_since: Mutex::default(),
        })
    }

    fn connect(&self) -> Result<Connection, DatabaseError> {
        let (client, runtime) = self.dialer.connect()?;
        Ok(Connection {
            client,
            runtime,
            schema: self.schema.clone(),
            deadline: QUERY_DEADLINE,
            guard: None,
            unsent_begin: None,
            is_in_transaction: false,
        })
    }

    /// A transaction that `work` leaves open is rolled back.
    pub fn once<T>(
        &self,
        guard: Option<Guard>,
        work: impl FnOnce(&mut Connection) -> Result<T, DatabaseError>,
    ) -> Result<T, DatabaseError> {
        let pooled = self.idle.lock().pop();
        let outcome = pooled.map_or_else(|| self.connect(), Ok).and_then(|mut connection| {
            connection.guard = guard;
            let outcome = work(&mut connection);
            if !matches!(outcome, Err(DatabaseError::Away(_))) && connection.roll_back().is_ok() {
                connection.deadline = QUERY_DEADLINE;
                let mut idle = self.idle.lock();
                // A surplus connection is closed only after the lock has been released.
                if idle.len() < MAX_IDLE {
                    idle.push(connection);
                }
            }
            outcome
        });
        if let Err(DatabaseError::Away(_)) = outcome {
            // The idle connections are most likely dead too.
            let dropped = std::mem::take(&mut *self.idle.lock());
            drop(dropped);
            self.away_since.lock().get_or_insert_with(Instant::now);
        } else {
            *self.away_since.lock() = None;
        }
        outcome
    }

    pub fn is_away(&self) -> bool {
        self.away_since.lock().is_some()
    }

    /// Tries again after a conflict, and while the database is away. `attempt` is told how many conflicts it has had.
    pub fn with_retries<T>(
        &self,
        mut attempt: impl FnMut(u32) -> Result<T, DatabaseError>,
    ) -> Result<T, DatabaseError> {
        let (started, mut conflicts, mut pauses) = (Instant::now(), 0, CONFLICT_PAUSES);
        loop {
            let outcome = attempt(conflicts);
            let since = self.away_since.lock().map_or(started, |since| since.min(started));
            let pause = match outcome {
                _ if since.elapsed() > MAX_OUTAGE => return outcome,
                Err(DatabaseError::Away(_) | DatabaseError::Restarted(_)) => Duration::from_millis(100),
                Err(DatabaseError::Conflict) => {
                    conflicts += 1;
                    pauses.next_delay().mul_f64(fastrand::f64())
                }
                _ => return outcome,
            };
            std::thread::sleep(pause);
        }
    }
}

impl Connection {
    pub fn begin(&mut self, kind: Begin) {
        self.unsent_begin = Some(kind);
    }

    /// Runs statements that have no parameters, in the transaction that has been begun.
    pub fn run(&mut self, statements: &str) -> Result<(), DatabaseError> {
        if self.unsent_begin.is_some() {
            self.send("SELECT", &[], false)?;
        }
        wait(&self.runtime, self.deadline, self.client.batch_execute(&self.qualified(statements)))
    }

    /// Runs one query. Outside a transaction, it can only read.
    pub fn query(&mut self, sql: &str, parameters: Parameters) -> Result<Vec<Row>, DatabaseError> {
        let is_alone = self.begin_unless_begun(Begin::Lookup);
        self.send(sql, parameters, is_alone)
    }

    /// Runs a query and commits. After `Away`, it is not known whether the transaction was committed.
    pub fn query_and_commit(&mut self, sql: &str, parameters: Parameters) -> Result<Vec<Row>, DatabaseError> {
        self.begin_unless_begun(Begin::ReadCommitted);
        if self.unsent_begin.is_none() {
            return self.send(sql, parameters, true);
        }
        // The commit has to wait for the witness's check.
        let rows = self.send(sql, parameters, false)?;
        self.commit().map(|()| rows)
    }

    pub fn commit(&mut self) -> Result<(), DatabaseError> {
        self.is_in_transaction = false;
        wait(&self.runtime, self.deadline, self.client.batch_execute("COMMIT"))
    }

    /// Ends a serializable transaction that changes nothing. The witness then learns whose commits it may have read.
    pub fn end_reading(&mut self) -> Result<(), DatabaseError> {
        self.unsent_begin = None;
        let Some(guard) = self.guard.clone().filter(|_| self.is_in_transaction) else { return Ok(()) };
        let check = guard.check(Coverage::All);
        let all = format!("ROLLBACK; {}; {}; COMMIT", Begin::Lookup.statements(), check.statements());
        let answer = wait(&self.runtime, self.deadline, self.client.simple_query(&self.qualified(&all)))?;
        self.is_in_transaction = false;
        check.judge(&answer)
    }

    fn begin_unless_begun(&mut self, kind: Begin) -> bool {
        let is_outside = !self.is_in_transaction && self.unsent_begin.is_none();
        if is_outside {
            self.begin(kind);
        }
        is_outside
    }

    pub fn roll_back(&mut self) -> Result<(), DatabaseError> {
        self.unsent_begin = None;
        if std::mem::take(&mut self.is_in_transaction) { self.run("ROLLBACK") } else { Ok(()) }
    }

    fn qualified(&self, sql: &str) -> String {
        sql.replace("{schema}", &self.schema)
    }

    /// Sends a query in one round trip, with any unsent `BEGIN` before it and, if it `commits`, a `COMMIT` after.
    fn send(&mut self, sql: &str, parameters: Parameters, commits: bool) -> Result<Vec<Row>, DatabaseError> {
        let kind = self.unsent_begin.take();
        let check = kind.zip(self.guard.as_ref()).map(|(kind, guard)| guard.check(kind.checked_rows()));
        let begin = kind.map(|kind| {
            let checking = check.as_ref().map(|check| check.statements()).unwrap_or_default();
            self.qualified(&format!("{}; {checking}", kind.statements()))
        });
        self.is_in_transaction = !commits;
        let (client, sql) = (&self.client, self.qualified(sql));
        let typed: Vec<_> =
            parameters.iter().map(|&value| (value as &(dyn ToSql + Sync), value.sql_type())).collect();
        let run = async |statements: Option<&str>| match statements {
            Some(statements) => client.simple_query(statements).await,
            None => Ok(Vec::new()),
        };
        let (begun, rows) = wait(&self.runtime, self.deadline, async {
            // Each request is sent when it is first polled.
            let (begun, rows, ended) = tokio::join!(
                biased;
                run(begin.as_deref()), client.query_typed(&sql, &typed), run(commits.then_some("COMMIT"))
            );
            Ok((begun?, rows.and_then(|rows| ended.map(|_| rows))))
        })?;
        check.map_or(Ok(()), |check| check.judge(&begun))?;
        Ok(rows?)
    }
}
