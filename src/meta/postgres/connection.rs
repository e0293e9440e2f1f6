//! Pooled connections, each run on its caller's thread, and the patience with a database that is away.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};
use tokio::time::timeout;
use tokio_postgres::types::{FromSqlOwned, ToSql};
use tokio_postgres::{Client, Config, Row, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{DatabaseAddress, DatabaseError};
use crate::device::printable;

/// Changes wait this long for a database that is away. After that each tries once.
const LONGEST_OUTAGE: Duration = Duration::from_secs(30);
const CONNECT_DEADLINE: Duration = Duration::from_secs(5);
const QUERY_DEADLINE: Duration = Duration::from_secs(30);
const MOST_IDLE: usize = 6;

/// A scan of the whole table would conflict with every writer, and the planner picks one while the
/// table is small. The timeouts keep a mount that is stopped from holding up the others.
const SESSION_SETTINGS: &str = "
    SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off;
    SET default_transaction_isolation = 'read committed';
    SET idle_in_transaction_session_timeout = '5s'; SET lock_timeout = '2s';
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

pub type Parameters<'a> = &'a [&'a (dyn ToSql + Sync)];

pub struct Database {
    config: Config,
    tls: MakeRustlsConnect,
    pub schema: String,
    idle: Mutex<Vec<Connection>>,
    away_since: Mutex<Option<Instant>>,
}

pub struct Connection {
    client: Client,
    runtime: Runtime,
    statements: HashMap<&'static str, Statement>,
    /// For each query, until the connection goes back to the pool.
    pub deadline: Duration,
    /// Goes out with the next query, which spares a round trip.
    unsent_begin: Option<&'static str>,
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
            "42P01" => Self::NoPool,
            // It is starting, stopping or a standby, has ended the session, or has no room for another.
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
    let answer = runtime.block_on(async { timeout(deadline, request).await });
    Ok(answer.map_err(|_| DatabaseError::Away("it did not answer in time".into()))??)
}

impl Database {
    /// Does not connect yet.
    pub fn new(address: &DatabaseAddress, id: u64) -> Result<Self, DatabaseError> {
        let (config, tls) = address.settings().map_err(DatabaseError::Settings)?;
        Ok(Self {
            config,
            tls,
            schema: format!("ecfs_{id:016x}"),
            idle: Mutex::default(),
            away_since: Mutex::default(),
        })
    }

    fn connect(&self) -> Result<Connection, DatabaseError> {
        let runtime = Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| DatabaseError::Away(error.to_string()))?;
        let (client, driver) = wait(&runtime, CONNECT_DEADLINE, self.config.connect(self.tls.clone()))?;
        runtime.spawn(driver);
        let mut connection = Connection {
            client,
            runtime,
            statements: HashMap::new(),
            deadline: QUERY_DEADLINE,
            unsent_begin: None,
            is_in_transaction: false,
        };
        connection.run(&format!("SET search_path = {}; {SESSION_SETTINGS}", self.schema))?;
        Ok(connection)
    }

    /// A transaction that `work` leaves open is rolled back.
    pub fn once<T>(
        &self,
        work: impl FnOnce(&mut Connection) -> Result<T, DatabaseError>,
    ) -> Result<T, DatabaseError> {
        let pooled = self.idle.lock().pop();
        let outcome = pooled.map_or_else(|| self.connect(), Ok).and_then(|mut connection| {
            let outcome = work(&mut connection);
            if !matches!(outcome, Err(DatabaseError::Away(_))) && connection.roll_back().is_ok() {
                connection.deadline = QUERY_DEADLINE;
                let mut idle = self.idle.lock();
                let has_room = idle.len() < MOST_IDLE;
                idle.extend(has_room.then_some(connection));
            }
            outcome
        });
        if let Err(DatabaseError::Away(_)) = outcome {
            // The others are most likely dead too.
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

    /// Tries again after a conflict, and while the database is away. `work` is told how many conflicts it has had.
    pub fn patiently<T>(
        &self,
        mut work: impl FnMut(&mut Connection, u32) -> Result<T, DatabaseError>,
    ) -> Result<T, DatabaseError> {
        let (started, mut conflicts) = (Instant::now(), 0);
        loop {
            let outcome = self.once(|connection| work(connection, conflicts));
            let since = self.away_since.lock().map_or(started, |since| since.min(started));
            let pause = match outcome {
                _ if since.elapsed() > LONGEST_OUTAGE => return outcome,
                Err(DatabaseError::Away(_)) => Duration::from_millis(100),
                Err(DatabaseError::Conflict) => {
                    conflicts += 1;
                    Duration::from_micros(fastrand::u64(..250 << conflicts.min(6)))
                }
                _ => return outcome,
            };
            std::thread::sleep(pause);
        }
    }
}

impl Connection {
    pub fn begin(&mut self, statements: &'static str) {
        self.unsent_begin = Some(statements);
    }

    /// For statements without parameters.
    pub fn run(&mut self, statements: &str) -> Result<(), DatabaseError> {
        self.is_in_transaction |= self.unsent_begin.is_some();
        let all =
            self.unsent_begin.take().map_or(statements.into(), |begin| format!("{begin}; {statements}"));
        wait(&self.runtime, self.deadline, self.client.batch_execute(&all))
    }

    pub fn query(&mut self, sql: &'static str, parameters: Parameters) -> Result<Vec<Row>, DatabaseError> {
        self.send(sql, parameters, None)
    }

    /// After `Away`, it is not known whether the transaction was committed.
    pub fn query_and_commit(
        &mut self,
        sql: &'static str,
        parameters: Parameters,
    ) -> Result<Vec<Row>, DatabaseError> {
        self.send(sql, parameters, Some("COMMIT"))
    }

    fn roll_back(&mut self) -> Result<(), DatabaseError> {
        self.unsent_begin = None;
        if std::mem::take(&mut self.is_in_transaction) { self.run("ROLLBACK") } else { Ok(()) }
    }

    fn send(
        &mut self,
        sql: &'static str,
        parameters: Parameters,
        end: Option<&str>,
    ) -> Result<Vec<Row>, DatabaseError> {
        if !self.statements.contains_key(sql) {
            self.statements.insert(sql, wait(&self.runtime, self.deadline, self.client.prepare(sql))?);
        }
        let (client, statement, begin) = (&self.client, &self.statements[sql], self.unsent_begin.take());
        self.is_in_transaction = (self.is_in_transaction || begin.is_some()) && end.is_none();
        let run = async |statements: Option<&str>| match statements {
            Some(statements) => client.batch_execute(statements).await,
            None => Ok(()),
        };
        wait(&self.runtime, self.deadline, async {
            // Each is sent when it is first polled.
            let (begun, rows, ended) =
                tokio::join!(biased; run(begin), client.query(statement, parameters), run(end));
            begun.and(rows).and_then(|rows| ended.map(|()| rows))
        })
    }
}
