//! A process's connections to its database, and the retries while that is away.

use std::time::Duration;

use super::DatabaseError;
use super::connection::Connection;
use super::raw_connection::{Dial, Endpoint, RawConnection, Request};
use super::statement::Statement;
use super::witness::Guard;
use crate::backoff::Backoff;
use crate::clock::{self, awake};
use crate::locks::{Condvar, Mutex};

/// Changes wait this long for a database that is away. After that, each change is tried only once.
const MAX_OUTAGE: Duration = Duration::from_secs(30);
/// Enough connections for a renewal and a commit, beside a checkpoint that also reads the root.
const MIN_CONNECTIONS: usize = 4;
const MAX_IDLE: usize = 6;
/// A pooler in session mode accepts a connection, and then keeps it waiting until another has closed.
const SESSION_WAIT: Duration = Duration::from_secs(3);
/// How long no further connection is asked for, after one was not given.
const CEILING_LIFETIME: Duration = Duration::from_secs(60);
/// The pause after a conflict is a random part of this, so that two rivals do not meet again.
const CONFLICT_PAUSES: Backoff = Backoff::new(Duration::from_micros(500), Duration::from_millis(16));

pub struct Database {
    dial: Box<dyn Dial>,
    pub id: u64,
    pub schema: String,
    connections: Mutex<Connections>,
    returned: Condvar,
}

#[derive(Default)]
struct Connections {
    /// Each with the time at which it was last used, the oldest first.
    idle: Vec<(Duration, Box<dyn RawConnection>)>,
    lent: usize,
    /// Until this time, callers wait for a connection that is lent rather than make another.
    capped_until: Duration,
    away_since: Option<Duration>,
}

impl Database {
    /// Does not connect yet.
    pub fn new(endpoint: &dyn Endpoint, id: u64) -> Result<Self, DatabaseError> {
        let schema = format!("ecfs_{id:016x}");
        Ok(Self {
            dial: endpoint.prepare(&schema)?,
            id,
            schema,
            connections: Mutex::default(),
            returned: Condvar::new(),
        })
    }

    /// Makes the connections that a mount cannot do without.
    pub fn reserve_connections(&self) -> Result<(), DatabaseError> {
        for made in { self.connections.lock().idle.len() }..MIN_CONNECTIONS {
            let raw = self.connect().map_err(|cause| match cause {
                DatabaseError::Away(cause) => {
                    DatabaseError::TooFewSessions { made, needed: MIN_CONNECTIONS, cause }
                }
                other => other,
            })?;
            self.connections.lock().idle.push((awake(), raw));
        }
        Ok(())
    }

    fn connect(&self) -> Result<Box<dyn RawConnection>, DatabaseError> {
        let mut raw = self.dial.dial()?;
        let ping =
            Request { statement: Some((Statement::Ping, &[])), deadline: SESSION_WAIT, ..Request::default() };
        raw.exchange(&ping)?.rows.map(|_| raw)
    }

    fn borrow(&self) -> Result<Box<dyn RawConnection>, DatabaseError> {
        let may_go_on = |connections: &Connections| {
            !connections.idle.is_empty()
                || connections.lent < MIN_CONNECTIONS
                || connections.capped_until <= awake()
        };
        let pooled = self.connections.lock_when_or_after(&self.returned, SESSION_WAIT, may_go_on).lend();
        let failure = match pooled.map_or_else(|| self.connect(), Ok) {
            Ok(raw) => return Ok(raw),
            Err(failure) => failure,
        };
        let connections = &mut *self.connections.lock();
        connections.lent -= 1;
        if connections.lent + connections.idle.len() < MIN_CONNECTIONS {
            return Err(failure);
        }
        // The server is full, and not away: the connections that this process has still work.
        connections.capped_until = awake() + CEILING_LIFETIME;
        if connections.idle.is_empty() {
            Err(DatabaseError::Conflict)
        } else {
            connections.lend().ok_or(failure)
        }
    }

    /// A transaction that `work` leaves open is rolled back.
    pub fn once<T>(
        &self,
        guard: Option<Guard>,
        work: impl FnOnce(&mut Connection) -> Result<T, DatabaseError>,
    ) -> Result<T, DatabaseError> {
        let outcome = self.borrow().and_then(|raw| {
            let mut connection = Connection::new(raw, guard);
            let outcome = work(&mut connection);
            self.take_back(if let Err(DatabaseError::Away(_)) = outcome {
                None
            } else {
                connection.into_raw()
            });
            outcome
        });
        let mut connections = self.connections.lock();
        if let Err(DatabaseError::Away(_)) = outcome {
            connections.away_since.get_or_insert_with(awake);
            // The idle connections are most likely dead too. They are closed after the lock has been released.
            let dead = std::mem::take(&mut connections.idle);
            drop((connections, dead));
        } else {
            connections.away_since = None;
        }
        outcome
    }

    /// Closes a connection that is surplus, as other mounts may be waiting for a pooler's sessions.
    fn take_back(&self, raw: Option<Box<dyn RawConnection>>) {
        let (mut connections, now) = (self.connections.lock(), awake());
        connections.lent -= 1;
        connections.idle.extend(raw.map(|raw| (now, raw)));
        let count = connections.idle.len();
        let is_surplus =
            count > MAX_IDLE || count > MIN_CONNECTIONS && now > connections.idle[0].0 + SESSION_WAIT;
        let surplus = is_surplus.then(|| connections.idle.remove(0));
        drop((connections, surplus));
        self.returned.notify_one();
    }

    pub fn is_away(&self) -> bool {
        self.connections.lock().away_since.is_some()
    }

    /// Whether the database has been away for longer than anything waits.
    pub fn is_long_away(&self) -> bool {
        self.connections.lock().away_since.is_some_and(|since| awake() - since > MAX_OUTAGE)
    }

    /// Tries again after a conflict, and while the database is away. `attempt` is told how many conflicts it has had.
    pub fn with_retries<T>(
        &self,
        mut attempt: impl FnMut(u32) -> Result<T, DatabaseError>,
    ) -> Result<T, DatabaseError> {
        let (started, mut conflicts, mut pauses) = (awake(), 0, CONFLICT_PAUSES);
        loop {
            let outcome = attempt(conflicts);
            let pause = match outcome {
                Err(DatabaseError::Away(_) | DatabaseError::Restarted(_)) => Duration::from_millis(100),
                Err(DatabaseError::Conflict) => {
                    conflicts += 1;
                    pauses.next_delay().mul_f64(fastrand::f64())
                }
                _ => return outcome,
            };
            let since = self.connections.lock().away_since.map_or(started, |since| since.min(started));
            if awake() - since > MAX_OUTAGE {
                return outcome;
            }
            clock::sleep(pause);
        }
    }
}

impl Connections {
    /// `None` if the caller has to make the connection.
    fn lend(&mut self) -> Option<Box<dyn RawConnection>> {
        self.lent += 1;
        self.idle.pop().map(|(_, raw)| raw)
    }
}
