//! Runs transactions on the cache, and commits together those that came while the last group was on its way.
//!
//! Each transaction sees the changes of those before it, though they may not have landed. So a group that fails takes
//! the next with it. A transaction that changes nothing joins too, as what it has read may have been out of date.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::DatabaseError;
use super::commit::Committer;
use super::fetcher::Fetcher;
use super::observed::{Observer, Overlay};
use super::proposal::Proposal;
use crate::clock::since_boot;
use crate::locks::{Condvar, Mutex, rank};
use crate::meta::{Changes, Transaction};

/// After so many runs, a transaction keeps other writers out, so that it cannot starve.
const MAX_RUNS: usize = 5;
const MAX_GATHERING: Duration = Duration::from_millis(5);

type Body<'a> = &'a mut dyn FnMut(&mut dyn Transaction) -> bool;

#[derive(Clone)]
enum Outcome {
    Done,
    RunAgain,
    /// The database has refused something, which may be another member's change.
    RunAlone,
    Failed(DatabaseError),
}

type Ticket = Arc<OnceLock<Outcome>>;

#[derive(Default)]
struct Group {
    proposal: Proposal,
    members: usize,
    outcome: Ticket,
}

#[derive(Default)]
struct Queue {
    forming: Group,
    /// The changes of the group that is on its way.
    flying: Changes,
    has_sender: bool,
    /// How many transactions were under way when the last group ended, and how long that group took.
    last: (usize, Duration),
}

pub struct Groups {
    fetcher: Arc<Fetcher>,
    committer: Arc<Committer>,
    /// Held while a transaction runs.
    queue: Mutex<Queue, rank::Grouping>,
    joined: Condvar,
    ended: Condvar,
}

impl Groups {
    pub fn new(fetcher: &Arc<Fetcher>, committer: &Arc<Committer>) -> Self {
        let (fetcher, committer) = (fetcher.clone(), committer.clone());
        Self { fetcher, committer, queue: Mutex::default(), joined: Condvar::new(), ended: Condvar::new() }
    }

    pub fn run_transaction(&self, body: Body) -> Result<(), DatabaseError> {
        for _ in 0..MAX_RUNS {
            let Some((ticket, takes_effect)) = self.join(body)? else { break };
            match self.await_outcome(&ticket) {
                Outcome::Done => return Ok(()),
                Outcome::RunAgain => {}
                Outcome::RunAlone => break,
                // Whether the others' changes have landed says nothing of this transaction.
                Outcome::Failed(DatabaseError::InDoubt(cause, _)) if !takes_effect => return Err(*cause),
                Outcome::Failed(error) => return Err(error),
            }
        }
        self.committer.run_transaction(body)
    }

    /// Also returns whether the transaction changes anything. `None` if it reads too much for a group.
    fn join(&self, body: Body) -> Result<Option<(Ticket, bool)>, DatabaseError> {
        let Queue { forming, flying, .. } = &mut *self.queue.lock();
        let guesses = self.fetcher.guesses();
        let landed = Overlay::new(&guesses, flying.clone());
        let observer = Observer::new(&landed);
        let mut rows = Overlay::new(&observer, forming.proposal.changes.clone());
        let takes_effect = body(&mut rows) && !rows.changes.is_clone_of(&forming.proposal.changes);
        let Overlay { changes, is_seen_by_users, .. } = rows;
        let (seen, basis) = (observer.finish(), guesses.finish()?);
        let (Some(seen), proposal) = (seen, &mut forming.proposal) else { return Ok(None) };
        proposal.basis = basis.filter(|_| forming.members == 0 || proposal.basis == basis);
        if proposal.seen.is_empty() {
            proposal.seen = seen;
        } else {
            proposal.seen.extend(seen);
        }
        if takes_effect {
            (proposal.changes, proposal.is_seen_by_users) =
                (changes, proposal.is_seen_by_users || is_seen_by_users);
        }
        forming.members += 1;
        self.joined.notify_one();
        Ok(Some((forming.outcome.clone(), takes_effect)))
    }

    /// Waits for the group's outcome. The first member to find no group on its way sends its own group.
    fn await_outcome(&self, ticket: &Ticket) -> Outcome {
        let mut queue =
            self.queue.lock_when(&self.ended, |queue| ticket.get().is_some() || !queue.has_sender);
        if let Some(outcome) = ticket.get() {
            return outcome.clone();
        }
        queue.has_sender = true;
        let (expected, took) = queue.last;
        drop(queue);
        // The members of the last group are about to come back. Without a wait, two halves would take turns.
        let is_gathered = |queue: &Queue| queue.forming.members >= expected;
        let mut queue = self.queue.lock_when_or_after(&self.joined, MAX_GATHERING.min(took / 2), is_gathered);
        let group = std::mem::take(&mut queue.forming);
        queue.flying = group.proposal.changes.clone();
        drop(queue);

        let (mut flight, sent) = (Flight { groups: self, group: &group, took: Duration::ZERO }, since_boot());
        let outcome = self.send(&group);
        flight.took = since_boot() - sent;
        flight.end(outcome)
    }

    fn send(&self, Group { proposal, members, .. }: &Group) -> Outcome {
        match self.committer.commit(proposal) {
            Ok(true) => Outcome::Done,
            Ok(false) => {
                log::debug!("what a commit had read was out of date");
                self.fetcher.fetch_again(&proposal.seen).map_or_else(Outcome::Failed, |_| Outcome::RunAgain)
            }
            Err(DatabaseError::Refused(_)) if *members > 1 => Outcome::RunAlone,
            Err(error) => Outcome::Failed(error),
        }
    }
}

/// Lets the next group go when it is dropped, so that a sender's panic holds up no one.
struct Flight<'a> {
    groups: &'a Groups,
    group: &'a Group,
    took: Duration,
}

impl Flight<'_> {
    fn end(self, outcome: Outcome) -> Outcome {
        self.group.outcome.get_or_init(|| outcome).clone()
    }
}

impl Drop for Flight<'_> {
    fn drop(&mut self) {
        let queue = &mut *self.groups.queue.lock();
        let outcome = self.group.outcome.get_or_init(|| Outcome::Failed(DatabaseError::Damaged));
        queue.last = (self.group.members + queue.forming.members, self.took);
        if !matches!(outcome, Outcome::Done) && !std::mem::take(&mut queue.flying).is_empty() {
            std::mem::take(&mut queue.forming).outcome.get_or_init(|| Outcome::RunAgain);
        }
        (queue.flying, queue.has_sender) = (Changes::default(), false);
        self.groups.ended.notify_all();
    }
}
