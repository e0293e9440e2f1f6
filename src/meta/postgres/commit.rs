//! Commits, tried until they pass, and made at most once.
//!
//! Each commit is numbered, and notes its number in the mount's row. When its answer is lost, raising
//! the row's `attempted` keeps it from landing later, and the row then tells whether it has landed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::DatabaseError;
use super::cache::{Cache, NOTICE};
use super::connection::Connection;
use super::error::Verdict;
use super::proposal::{Proposal, changes_as_parameters};
use super::raw_connection::Instance;
use super::rows::Rows;
use super::session::Session;
use super::statement::{Begin, Statement};
use super::value::{Value, column, number};
use super::witness::Witness;
use crate::clock::{self, since_boot};
use crate::fence;
use crate::locks::{Mutex, rank};
use crate::meta::{Changes, Transaction};

/// After so many conflicts, a transaction keeps other writers out, so that it cannot starve.
const MAX_CONFLICTS: u32 = 4;
/// Where the `attempted` column starts, so that this release's mounts can be told from the first release's.
pub const FIRST_ATTEMPT: u64 = 1 << 62;
/// A mount that has changed nothing for so long takes its notice back, so that the others can cache again.
const NOTICE_LIFETIME: Duration = Duration::from_secs(5);

pub struct Committer {
    session: Arc<Session>,
    witness: Arc<Witness>,
    cache: Arc<Cache>,
    /// Held through each commit, so that this mount's commits never conflict with each other.
    attempts: Mutex<Attempts, rank::DatabaseCommit>,
    /// A commit that was given up on and may still land.
    abandoned: Mutex<Option<(u64, Verdict)>>,
    commits: AtomicU64,
    committed_bytes: AtomicU64,
}

#[derive(Default)]
struct Attempts {
    /// The number of the last commit that was sent.
    last: u64,
    /// The last commit got no answer, and may have landed.
    is_unanswered: bool,
    /// When this mount last changed what users see, if its notice has been given and has had its time.
    notice_used: Option<Duration>,
    /// The database's transactions are not read committed unless they say so.
    needs_begin: bool,
    turn: Option<Turn>,
}

/// A turn at which this mount had the pool to itself, and no other had given notice. If this mount gets the
/// next turn too, it is still alone.
struct Turn {
    number: u64,
    instance: Instance,
    version: u64,
}

impl Committer {
    pub fn new(session: &Arc<Session>, witness: &Arc<Witness>, cache: &Arc<Cache>) -> Self {
        Self {
            session: session.clone(),
            witness: witness.clone(),
            cache: cache.clone(),
            attempts: Mutex::default(),
            abandoned: Mutex::default(),
            commits: 0.into(),
            committed_bytes: 0.into(),
        }
    }

    /// How many of this mount's commits may have changed something.
    pub fn commits(&self) -> u64 {
        self.commits.load(Ordering::Acquire)
    }

    /// The size of all the changes that this mount has sent and not had refused.
    pub fn committed_bytes(&self) -> u64 {
        self.committed_bytes.load(Ordering::Relaxed)
    }

    /// Returns false if what the proposal has read is no longer so.
    pub fn commit(&self, proposal: &Proposal) -> Result<bool, DatabaseError> {
        self.at_most_once(|connection, attempts, _| {
            if proposal.is_seen_by_users {
                self.give_notice(connection, attempts)?;
            }
            if attempts.needs_begin {
                connection.begin(Begin::ReadCommitted);
            } else if self.commit_alone(connection, attempts, proposal)? {
                return Ok(true);
            }
            self.propose(connection, attempts, proposal)
        })
    }

    /// Runs a transaction in the database, with a round trip for each read.
    pub fn run_transaction(
        &self,
        body: &mut dyn FnMut(&mut dyn Transaction) -> bool,
    ) -> Result<(), DatabaseError> {
        let run = |connection: &mut Connection, attempts: &mut Attempts, conflicts| {
            let is_upgraded = self.witness.is_upgraded();
            if is_upgraded {
                self.give_notice(connection, attempts)?;
            }
            connection.begin(match conflicts {
                _ if is_upgraded => Begin::Alone,
                ..MAX_CONFLICTS => Begin::Serializable,
                _ => Begin::Exclusive,
            });
            let mut rows = Rows::new(Ok(connection));
            let takes_effect = body(&mut rows);
            let changes = rows.finish()?;
            if !takes_effect || changes.is_empty() {
                return connection.end_reading().map(|()| true);
            }
            if !is_upgraded {
                return self.write(connection, attempts, &changes).map(|()| true);
            }
            let is_done = self.propose(
                connection,
                attempts,
                &Proposal { changes, is_seen_by_users: true, ..Proposal::default() },
            )?;
            // The transactions in a group know nothing of this one.
            self.cache.start_over(attempts.last, 0);
            is_done.then_some(true).ok_or(DatabaseError::Conflict)
        };
        self.at_most_once(run).map(drop)
    }

    /// Calls `attempt` until it gives an answer, unless a commit that it has sent turns out to have landed.
    fn at_most_once(
        &self,
        mut attempt: impl FnMut(&mut Connection, &mut Attempts, u32) -> Result<bool, DatabaseError>,
    ) -> Result<bool, DatabaseError> {
        let attempts = &mut *self.attempts.lock();
        let outcome = self.session.with_retries(|connection, conflicts| {
            self.fence_abandoned(connection)?;
            if attempts.is_unanswered && fence::stands("lost answer") {
                let has_landed = self.has_landed(connection, attempts.last)?;
                attempts.is_unanswered = false;
                if has_landed {
                    return Ok(true);
                }
            }
            attempt(connection, attempts, conflicts)
        });
        if let (Err(DatabaseError::Refused(_)), true) = (&outcome, attempts.is_unanswered)
            && let Ok(has_landed) = self.session.once(|connection| self.has_landed(connection, attempts.last))
        {
            attempts.is_unanswered = false;
            return if has_landed { Ok(true) } else { outcome };
        }
        match outcome {
            Err(cause) if std::mem::take(&mut attempts.is_unanswered) => {
                let verdict = Verdict::default();
                *self.abandoned.lock() = Some((attempts.last, verdict.clone()));
                Err(DatabaseError::InDoubt(cause.into(), verdict))
            }
            outcome => outcome,
        }
    }

    /// Numbers a commit, and has `send` make it. `send` returns whether the commit has landed.
    fn numbered(
        &self,
        attempts: &mut Attempts,
        changes: &Changes,
        send: impl FnOnce([Value; 2]) -> Result<bool, DatabaseError>,
    ) -> Result<bool, DatabaseError> {
        if changes.is_empty() {
            return send([0_u64.into(), 0_u64.into()]);
        }
        attempts.last += 1;
        let number = attempts.last;
        self.cache.note_sent(number, changes);
        let outcome = send([number.into(), (FIRST_ATTEMPT + number).into()]);
        if !matches!(outcome, Ok(false) | Err(DatabaseError::Conflict)) {
            self.committed_bytes.fetch_add(changes.encoded_bytes() as u64, Ordering::Relaxed);
        }
        match outcome {
            Ok(true) => {
                self.cache.note_landed(number);
                self.witness.note_own_commit(number);
                self.commits.fetch_add(1, Ordering::AcqRel);
            }
            Ok(false) | Err(DatabaseError::Conflict) => self.cache.note_refused(number),
            // After any other failure the server may have gone down just after the commit.
            Err(_) => attempts.is_unanswered = true,
        }
        outcome
    }

    fn write(
        &self,
        connection: &mut Connection,
        attempts: &mut Attempts,
        changes: &Changes,
    ) -> Result<(), DatabaseError> {
        let send = |numbers: [Value; 2]| {
            let parameters =
                [&[self.session.epoch().into()], &numbers[..], &changes_as_parameters(changes)].concat();
            let own = connection.query_and_commit(Statement::Write, &parameters)?;
            own.first().map(|_| true).ok_or_else(|| self.session.lose_lease())
        };
        let written = self.numbered(attempts, changes, send).map(drop);
        if written.is_ok() {
            // Nothing reads the cache before the tables have been upgraded.
            self.cache.start_over(attempts.last, attempts.last);
        }
        written
    }

    /// Returns false, having done nothing, unless this mount is the only one at work.
    fn commit_alone(
        &self,
        connection: &mut Connection,
        attempts: &mut Attempts,
        proposal: &Proposal,
    ) -> Result<bool, DatabaseError> {
        let (expected, basis) = (self.witness.expected(), self.cache.basis());
        if proposal.basis != Some(basis) || proposal.changes.is_empty() {
            return Ok(false);
        }
        let is_current = |turn: &Turn| {
            turn.instance == expected.instance && [basis.version, expected.version] == [turn.version; 2]
        };
        let Some(turn) = attempts.turn.take().filter(is_current) else { return Ok(false) };
        let is_done = self.numbered(attempts, &proposal.changes, |numbers| {
            let mut parameters = expected.as_parameters();
            parameters.extend([turn.number.into(), proposal.is_seen_by_users.into()]);
            parameters.extend(numbers.into_iter().chain(changes_as_parameters(&proposal.changes)));
            let sent = since_boot();
            let is_done = connection.commit_alone(&parameters)?;
            if is_done {
                self.cache.hear_nothing_new(sent);
            }
            Ok(is_done)
        })?;
        attempts.turn = is_done.then(|| Turn { number: turn.number + 1, ..turn });
        Ok(is_done)
    }

    fn propose(
        &self,
        connection: &mut Connection,
        attempts: &mut Attempts,
        proposal: &Proposal,
    ) -> Result<bool, DatabaseError> {
        let (expected, basis, mut verdict) = (self.witness.expected(), self.cache.basis(), String::new());
        let is_current = proposal.basis == Some(basis) && basis.version == expected.version;
        let seems_alone = is_current && !proposal.changes.is_empty() && self.cache.was_quiet();
        let locks = if seems_alone { Vec::new() } else { proposal.locks(self.session.database_id()) };
        let mut turn = None;
        let send = |numbers| {
            let mut parameters = expected.as_parameters();
            parameters.extend([expected.version.into(), is_current.into(), locks.into()]);
            parameters.extend(proposal.reads_as_parameters());
            parameters.push(proposal.is_seen_by_users.into());
            parameters.extend(numbers);
            parameters.extend(changes_as_parameters(&proposal.changes));
            let sent = since_boot();
            let (standing, answer) = connection.call(Statement::Commit, &parameters)?;
            verdict = column(&answer, 0)?;
            let version = standing.version(self.session.epoch()).ok_or(DatabaseError::Damaged)?;
            if seems_alone && verdict == "done" && standing.is_quiet(self.session.epoch()) {
                turn =
                    Some(Turn { number: number(&answer, 1)?, instance: standing.instance.clone(), version });
            }
            let is_news = !is_current || version != basis.version;
            self.cache.hear(&standing, sent, proposal.seen.iter().filter(|_| is_news && verdict == "done"));
            Ok(verdict == "done")
        };
        let is_done = self.numbered(attempts, &proposal.changes, send)?;
        if !proposal.changes.is_empty() {
            attempts.turn = turn;
        }
        match &*verdict {
            "done" | "stale" => return Ok(is_done),
            "isolated" => attempts.needs_begin = true,
            // A standby that has taken over may lack the notice.
            "shut out" => attempts.notice_used = None,
            _ => {}
        }
        Err(DatabaseError::Conflict)
    }

    /// Returns once no other mount relies on this one to leave alone what users see.
    fn give_notice(&self, connection: &mut Connection, attempts: &mut Attempts) -> Result<(), DatabaseError> {
        if attempts.notice_used.is_none() {
            self.announce(connection, attempts, true)?;
            // A mount that joins after this look sees the notice.
            if connection.query(Statement::Renewals, &[])?.len() > 1 && fence::stands("notice") {
                // A mount that commits alone reads no notices, so it has to be interrupted.
                if fence::stands("turn after notice") {
                    connection.query_and_commit(Statement::TakeTurn, &[self.session.epoch().into()])?;
                }
                clock::sleep(NOTICE);
            }
        }
        attempts.notice_used = Some(since_boot());
        Ok(())
    }

    /// Takes the notice back if it has not been used for a while.
    pub fn withdraw_notice_if_idle(&self, connection: &mut Connection) -> Result<(), DatabaseError> {
        let Some(mut attempts) = self.attempts.try_lock() else { return Ok(()) };
        if attempts.notice_used.take_if(|used| since_boot() > *used + NOTICE_LIFETIME).is_none() {
            return Ok(());
        }
        self.announce(connection, &mut attempts, false)
    }

    fn announce(
        &self,
        connection: &mut Connection,
        attempts: &mut Attempts,
        is_changing: bool,
    ) -> Result<(), DatabaseError> {
        attempts.last += 1;
        let parameters =
            [self.session.epoch().into(), (FIRST_ATTEMPT + attempts.last).into(), is_changing.into()];
        let own = connection.query_and_commit(Statement::Announce, &parameters)?;
        own.first().map(drop).ok_or_else(|| self.session.lose_lease())
    }

    /// Whether a commit has landed. Asking fences it, so one that has not landed never will.
    fn has_landed(&self, connection: &mut Connection, attempt: u64) -> Result<bool, DatabaseError> {
        let shut_out = if fence::stands("late commit") { FIRST_ATTEMPT + attempt } else { 0 };
        let own =
            connection.query_and_commit(Statement::Fence, &[self.session.epoch().into(), shut_out.into()])?;
        let committed = number(own.first().ok_or_else(|| self.session.lose_lease())?, 0)?;
        self.cache.start_over(attempt, committed);
        self.witness.note_own_commit(committed);
        self.commits.fetch_add(1, Ordering::AcqRel);
        Ok(committed == attempt)
    }

    /// Afterwards no commit whose caller was told of a failure can still land.
    pub fn fence_abandoned(&self, connection: &mut Connection) -> Result<(), DatabaseError> {
        let Some((attempt, verdict)) = self.abandoned.lock().clone() else { return Ok(()) };
        // The first answer counts: a thread that asks later may find a further commit.
        let _ = verdict.set(self.has_landed(connection, attempt)?);
        // A commit that was abandoned meanwhile has yet to be fenced.
        self.abandoned.lock().take_if(|(newest, _)| *newest == attempt);
        Ok(())
    }
}
