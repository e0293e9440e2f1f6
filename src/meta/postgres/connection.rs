//! The transactions of one connection. Each transaction of a mount starts with a check by its `Witness`,
//! before any answer is used.

use std::time::Duration;

use super::DatabaseError;
use super::raw_connection::{Coverage, RawConnection, Request, Standing};
use super::statement::{Begin, Statement};
use super::value::{Row, Value, column};
use super::witness::Guard;

const QUERY_DEADLINE: Duration = Duration::from_secs(30);

pub struct Connection {
    raw: Box<dyn RawConnection>,
    /// The time limit of each round trip.
    pub deadline: Duration,
    /// `None` for a process that is not one of the mounts.
    guard: Option<Guard>,
    /// A `BEGIN` that goes out with the next query, which spares a round trip.
    unsent_begin: Option<Begin>,
    is_in_transaction: bool,
}

impl Connection {
    pub fn new(raw: Box<dyn RawConnection>, guard: Option<Guard>) -> Self {
        Self { raw, deadline: QUERY_DEADLINE, guard, unsent_begin: None, is_in_transaction: false }
    }

    /// Rolls back a transaction that is open. `None` if the connection is of no more use.
    pub fn into_raw(mut self) -> Option<Box<dyn RawConnection>> {
        self.roll_back().ok().map(|()| self.raw)
    }

    pub fn begin(&mut self, kind: Begin) {
        self.unsent_begin = Some(kind);
    }

    /// Runs one query. Outside a transaction, it can only read.
    pub fn query(&mut self, statement: Statement, parameters: &[Value]) -> Result<Vec<Row>, DatabaseError> {
        let commits = self.begin_unless_begun(Begin::Lookup);
        self.send(Request { statement: Some((statement, parameters)), commits, ..Request::default() })
    }

    /// Runs a query and commits. After `Away`, it is not known whether the transaction was committed.
    pub fn query_and_commit(
        &mut self,
        statement: Statement,
        parameters: &[Value],
    ) -> Result<Vec<Row>, DatabaseError> {
        self.begin_unless_begun(Begin::ReadCommitted);
        // The commit has to wait for the witness's check.
        let commits = self.unsent_begin.is_none();
        let rows =
            self.send(Request { statement: Some((statement, parameters)), commits, ..Request::default() })?;
        if commits { Ok(rows) } else { self.commit().map(|()| rows) }
    }

    /// Calls one of the functions, which check the server themselves, and commits. Returns the standing that the
    /// function found, and the rest of its answer.
    pub fn call(
        &mut self,
        function: Statement,
        parameters: &[Value],
    ) -> Result<(Standing, Row), DatabaseError> {
        let (guard, commits) = (self.guard.clone(), self.is_in_transaction || self.unsent_begin.is_some());
        let check = guard.as_ref().map(|guard| guard.check(Coverage::All));
        let request = Request { statement: Some((function, parameters)), commits, ..Request::default() };
        let mut row = match self.send(request) {
            Ok(mut rows) => rows.pop().ok_or(DatabaseError::Damaged)?,
            // A copy from before the upgrade has no functions, and only a check can tell what it is.
            Err(error @ DatabaseError::Refused(_)) => return self.check_again().and(Err(error)),
            Err(error) => return Err(error),
        };
        let standing = Standing::of_function(&row)?;
        check.map_or(Ok(()), |check| check.judge(&standing))?;
        Ok((standing, row.split_off(Standing::COLUMNS)))
    }

    /// Calls `commit_alone`, which tells nothing but whether it has committed.
    pub fn commit_alone(&mut self, parameters: &[Value]) -> Result<bool, DatabaseError> {
        let rows = self
            .send(Request { statement: Some((Statement::CommitAlone, parameters)), ..Request::default() })?;
        column(rows.first().ok_or(DatabaseError::Damaged)?, 0)
    }

    pub fn commit(&mut self) -> Result<(), DatabaseError> {
        self.send(Request { commits: true, ..Request::default() }).map(drop)
    }

    /// Ends a serializable transaction that changes nothing. The witness then learns whose commits it may have read.
    pub fn end_reading(&mut self) -> Result<(), DatabaseError> {
        self.unsent_begin = None;
        if self.is_in_transaction { self.check_again() } else { Ok(()) }
    }

    fn check_again(&mut self) -> Result<(), DatabaseError> {
        self.begin(Begin::Lookup);
        self.send(Request { rolls_back: self.is_in_transaction, commits: true, ..Request::default() })
            .map(drop)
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
        if self.is_in_transaction {
            self.send(Request { rolls_back: true, ..Request::default() }).map(drop)
        } else {
            Ok(())
        }
    }

    /// Makes one round trip, with any unsent `BEGIN` in it.
    fn send(&mut self, request: Request) -> Result<Vec<Row>, DatabaseError> {
        let begin = self.unsent_begin.take();
        // A serializable transaction reads only its own row, or it would conflict with every other mount's commits.
        let check = begin.zip(self.guard.as_ref()).map(|(kind, guard)| {
            guard.check(if kind.is_serializable() { Coverage::Of(guard.epoch()) } else { Coverage::All })
        });
        self.is_in_transaction =
            !request.commits && (begin.is_some() || self.is_in_transaction && !request.rolls_back);
        let request = Request {
            begin,
            check: check.as_ref().map(|check| check.coverage),
            deadline: self.deadline,
            ..request
        };
        log::trace!("a round trip for {}", std::thread::current().name().unwrap_or_default());
        let reply = self.raw.exchange(&request)?;
        if let Some((check, standing)) = check.zip(reply.standing) {
            check.judge(&standing)?;
            // Commits to upgraded tables take locks instead, of which a serializable transaction would know
            // nothing.
            if standing.is_upgraded && begin.is_some_and(Begin::is_serializable) {
                return Err(DatabaseError::Conflict);
            }
        }
        reply.rows
    }
}
