//! Serializable transactions, tried until they pass, and made at most once.
//!
//! Each commit is numbered, and notes its number in the mount's row. When its answer is lost, raising
//! the row's `attempted` keeps it from landing later, and the row then tells whether it has landed.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};

use super::DatabaseError;
use super::connection::{Begin, Connection, number};
use super::rows::Rows;
use super::session::Session;
use super::witness::Witness;
use crate::locks::{Mutex, rank};
use crate::meta::{Changes, Transaction};

/// After so many conflicts, a transaction keeps other writers out, so that it cannot starve.
const MAX_CONFLICTS: u32 = 4;
/// Where the `attempted` column starts, so that this release's mounts can be told from the first release's.
pub const FIRST_ATTEMPT: i64 = 1 << 62;

const WRITE: &str = "
    WITH own AS (
        UPDATE {schema}.mounts SET attempted = $6, committed = $2 WHERE epoch = $1 AND attempted < $6
        RETURNING epoch
    ), put AS (
        INSERT INTO {schema}.entries SELECT * FROM unnest($3::bytea[], $4::bytea[]) WHERE EXISTS (SELECT FROM own)
        ON CONFLICT (key) DO UPDATE SET value = excluded.value
    ), deleted AS (
        DELETE FROM {schema}.entries WHERE key = ANY ($5::bytea[]) AND EXISTS (SELECT FROM own)
    ), noted AS (
        INSERT INTO {schema}.changed SELECT unnest($3::bytea[] || $5::bytea[]) WHERE EXISTS (SELECT FROM own)
    )
    SELECT epoch FROM own";
const FENCE: &str =
    "UPDATE {schema}.mounts SET attempted = greatest(attempted, $2) WHERE epoch = $1 RETURNING committed";

pub struct Committer {
    session: Arc<Session>,
    witness: Arc<Witness>,
    /// The number of the last commit that was sent. Held through each transaction, so that this mount's
    /// transactions never conflict with each other.
    last_attempt: Mutex<i64, rank::DatabaseCommit>,
    /// The number of a commit that was given up on and may still land, or zero.
    abandoned: AtomicI64,
    commits: AtomicU64,
}

impl Committer {
    pub fn new(session: &Arc<Session>, witness: &Arc<Witness>) -> Self {
        Self {
            session: session.clone(),
            witness: witness.clone(),
            last_attempt: Mutex::new(0),
            abandoned: 0.into(),
            commits: 0.into(),
        }
    }

    /// How many of this mount's transactions may have changed something.
    pub fn commits(&self) -> u64 {
        self.commits.load(Ordering::Acquire)
    }

    pub fn run_transaction(
        &self,
        body: &mut dyn FnMut(&mut dyn Transaction) -> bool,
    ) -> Result<(), DatabaseError> {
        let (mut last_attempt, mut unanswered) = (self.last_attempt.lock(), None);
        let outcome = self.session.with_retries(|connection, conflicts| {
            self.fence_abandoned(connection)?;
            if let Some(attempt) = unanswered {
                if self.has_landed(connection, attempt)? {
                    return Ok(true);
                }
                unanswered = None;
            }
            connection.begin(if conflicts < MAX_CONFLICTS { Begin::Serializable } else { Begin::Exclusive });
            let mut rows = Rows::new(Ok(connection));
            let takes_effect = body(&mut rows);
            let changes = rows.finish()?;
            if !takes_effect || changes.is_empty() {
                return connection.end_reading().map(|()| false);
            }
            *last_attempt += 1;
            let written = self.write(connection, *last_attempt, &changes);
            // After any other failure the server may have gone down just after the commit.
            unanswered = (!matches!(written, Ok(()) | Err(DatabaseError::Conflict))).then_some(*last_attempt);
            written.map(|()| true)
        });
        if let (Err(_), Some(attempt)) = (&outcome, unanswered) {
            self.abandoned.store(attempt, Ordering::Release);
        }
        self.commits.fetch_add(u64::from(!matches!(outcome, Ok(false))), Ordering::AcqRel);
        outcome.map(drop)
    }

    fn write(
        &self,
        connection: &mut Connection,
        attempt: i64,
        changes: &Changes,
    ) -> Result<(), DatabaseError> {
        let (keys, values): (Vec<_>, Vec<_>) =
            changes.iter().filter_map(|(key, value)| Some((key, value?))).unzip();
        let deleted: Vec<_> =
            changes.iter().filter(|(_, value)| value.is_none()).map(|(key, _)| key).collect();
        let (epoch, attempted) = (i64::from(self.session.epoch()), FIRST_ATTEMPT + attempt);
        let own =
            connection.query_and_commit(WRITE, &[&epoch, &attempt, &keys, &values, &deleted, &attempted])?;
        own.first().ok_or_else(|| self.session.lose_lease())?;
        self.witness.note_own_commit(attempt.cast_unsigned());
        Ok(())
    }

    /// Whether a commit has landed. Asking fences it, so one that has not landed never will.
    fn has_landed(&self, connection: &mut Connection, attempt: i64) -> Result<bool, DatabaseError> {
        let own = connection
            .query_and_commit(FENCE, &[&i64::from(self.session.epoch()), &(FIRST_ATTEMPT + attempt)])?;
        let committed = number(own.first().ok_or_else(|| self.session.lose_lease())?, 0)?;
        self.witness.note_own_commit(committed);
        Ok(committed == attempt.cast_unsigned())
    }

    /// Afterwards no commit whose caller was told of a failure can still land.
    pub fn fence_abandoned(&self, connection: &mut Connection) -> Result<(), DatabaseError> {
        let attempt = self.abandoned.load(Ordering::Acquire);
        if attempt > 0 {
            self.has_landed(connection, attempt)?;
            // A commit that was abandoned meanwhile has yet to be fenced.
            let _ = self.abandoned.compare_exchange(attempt, 0, Ordering::AcqRel, Ordering::Acquire);
        }
        Ok(())
    }
}
