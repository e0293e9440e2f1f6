//! What a mount has seen of the database, by which it notices that the database has gone back in time.
//!
//! Each mount counts its commits in its row. Every transaction reads those counts along with its keys,
//! so a database that lacks anything which this mount wrote or read shows a lower count. That ends the
//! lease for good, because the database would give the same inode and pack numbers out again.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, OnceLock};

use tokio_postgres::{SimpleQueryMessage, SimpleQueryRow};

use super::DatabaseError;
use crate::locks::Mutex;

const MAX_DEPARTED: usize = 256;

/// One run of one server, with one copy of the pool's tables.
pub type Instance = Arc<str>;

pub const INSTANCE: &str =
    "concat(extract(epoch FROM pg_postmaster_start_time()), ' ', '{schema}.mounts'::regclass::oid)";

pub struct Witness {
    epoch: u32,
    holder: i64,
    seen: Mutex<Arc<Seen>>,
    /// Why the lease has ended.
    ending: OnceLock<DatabaseError>,
}

#[derive(Clone)]
struct Seen {
    /// The instance that has been shown to belong with the devices.
    instance: Instance,
    /// The number of each mount's last commit, by its epoch.
    commits: BTreeMap<u32, u64>,
    /// The mounts that left most recently. If one is listed again, the database may lack commits that were
    /// read but never counted.
    departed: VecDeque<u32>,
}

/// Lets a connection's transactions run only on an instance that has everything that the witness has seen.
#[derive(Clone)]
pub struct Guard {
    witness: Arc<Witness>,
    /// An instance that is being examined, and that takes the place of the trusted one meanwhile.
    candidate: Option<Instance>,
}

/// Which rows of `mounts` a check reads.
#[derive(Clone, Copy, PartialEq)]
pub enum Coverage {
    Own,
    All,
}

pub struct Check<'a> {
    guard: &'a Guard,
    coverage: Coverage,
    /// What had been seen before the request was sent, as other threads may learn of later commits meanwhile.
    before: Arc<Seen>,
}

struct Answer {
    is_standby: bool,
    instance: Instance,
    own_holder: Option<i64>,
    commits: BTreeMap<u32, u64>,
}

impl Witness {
    pub fn new(epoch: u32, holder: i64, instance: Instance) -> Arc<Self> {
        let seen = Seen { instance, commits: [(epoch, 0)].into(), departed: VecDeque::new() };
        Arc::new(Self { epoch, holder, seen: Mutex::new(seen.into()), ending: OnceLock::new() })
    }

    pub fn epoch(&self) -> u32 {
        self.epoch
    }

    pub fn guard(self: &Arc<Self>) -> Guard {
        Guard { witness: self.clone(), candidate: None }
    }

    pub fn guard_for(self: &Arc<Self>, candidate: &Instance) -> Guard {
        Guard { witness: self.clone(), candidate: Some(candidate.clone()) }
    }

    pub fn trusts(&self, instance: &Instance) -> bool {
        self.seen.lock().instance == *instance
    }

    pub fn trust(&self, instance: Instance) {
        Arc::make_mut(&mut self.seen.lock()).instance = instance;
    }

    pub fn note_own_commit(&self, number: u64) {
        Arc::make_mut(&mut self.seen.lock()).note_commit(self.epoch, number);
    }

    pub fn check_lease(&self) -> Result<(), DatabaseError> {
        self.ending.get().cloned().map_or(Ok(()), Err)
    }

    /// Ends the lease for good. Returns the first cause that was ever given.
    pub fn end_lease(&self, cause: DatabaseError) -> DatabaseError {
        let logged = || {
            log::error!("{cause}");
            cause
        };
        self.ending.get_or_init(logged).clone()
    }

    /// Ends the lease of a mount that is leaving. Returns whether it still had the lease.
    pub fn give_up_lease(&self) -> bool {
        self.ending.set(DatabaseError::LeaseLost).is_ok()
    }
}

impl Seen {
    fn note_commit(&mut self, epoch: u32, number: u64) {
        if !self.departed.contains(&epoch) {
            let last = self.commits.entry(epoch).or_default();
            *last = number.max(*last);
        }
    }

    fn note_departure(&mut self, epoch: u32) {
        if self.commits.remove(&epoch).is_some() {
            self.departed.push_front(epoch);
            self.departed.truncate(MAX_DEPARTED);
        }
    }

    fn is_ahead_of(&self, commits: &BTreeMap<u32, u64>) -> bool {
        commits.iter().any(|(epoch, number)| match self.commits.get(epoch) {
            Some(seen) => seen > number,
            None => self.departed.contains(epoch),
        })
    }
}

impl Guard {
    pub fn check(&self, coverage: Coverage) -> Check<'_> {
        Check { guard: self, coverage, before: self.witness.seen.lock().clone() }
    }
}

impl Check<'_> {
    pub fn statements(&self) -> String {
        let filter = match self.coverage {
            Coverage::Own => format!("WHERE epoch = {}", self.guard.witness.epoch),
            Coverage::All => String::new(),
        };
        format!(
            "SELECT pg_is_in_recovery(), {INSTANCE}; SELECT epoch, holder, committed FROM {{schema}}.mounts {filter}"
        )
    }

    /// Compares the database's answer with what the witness has seen. `messages` end with the answers to
    /// `statements`.
    pub fn judge(self, messages: &[SimpleQueryMessage]) -> Result<(), DatabaseError> {
        let answer = Answer::parse(messages, self.guard.witness.epoch);
        self.judge_answer(answer.ok_or(DatabaseError::Damaged)?)
    }

    fn judge_answer(self, answer: Answer) -> Result<(), DatabaseError> {
        let (witness, before) = (&self.guard.witness, &self.before);
        if answer.is_standby {
            // A standby may yet catch up, so the lease goes on.
            return Err(DatabaseError::standby());
        }
        if answer.own_holder != Some(witness.holder) {
            return Err(witness.end_lease(DatabaseError::LeaseLost));
        }
        if before.is_ahead_of(&answer.commits) {
            return Err(witness.end_lease(DatabaseError::Rewound));
        }
        if answer.instance != *self.guard.candidate.as_ref().unwrap_or(&before.instance) {
            return Err(DatabaseError::Restarted(answer.instance));
        }
        if self.coverage == Coverage::All && answer.commits != before.commits {
            let mut seen = witness.seen.lock();
            let seen = Arc::make_mut(&mut seen);
            let departed = before.commits.keys().filter(|epoch| !answer.commits.contains_key(epoch));
            departed.for_each(|epoch| seen.note_departure(*epoch));
            answer.commits.into_iter().for_each(|(epoch, number)| seen.note_commit(epoch, number));
        }
        Ok(())
    }
}

impl Answer {
    fn parse(messages: &[SimpleQueryMessage], own_epoch: u32) -> Option<Self> {
        fn field<T: std::str::FromStr>(row: &SimpleQueryRow, index: usize) -> Option<T> {
            row.try_get(index).ok()??.parse().ok()
        }
        let rows = messages.iter().filter_map(|message| match message {
            SimpleQueryMessage::Row(row) => Some(row),
            _ => None,
        });
        // A transaction's settings give rows of one column.
        let mut rows = rows.skip_while(|row| row.len() == 1);
        let server = rows.next()?;
        let mut answer = Self {
            is_standby: field::<char>(server, 0)? == 't',
            instance: field::<String>(server, 1)?.into(),
            own_holder: None,
            commits: BTreeMap::new(),
        };
        for row in rows {
            let epoch = field(row, 0)?;
            answer.commits.insert(epoch, field(row, 2)?);
            if epoch == own_epoch {
                answer.own_holder = field(row, 1);
            }
        }
        Some(answer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOLDER: i64 = 77;

    fn witness() -> Arc<Witness> {
        Witness::new(1, HOLDER, "first".into())
    }

    fn answer(commits: &[(u32, u64)]) -> Answer {
        let commits = commits.iter().copied().collect();
        Answer { is_standby: false, instance: "first".into(), own_holder: Some(HOLDER), commits }
    }

    fn show(witness: &Arc<Witness>, answer: Answer) -> Result<(), DatabaseError> {
        witness.guard().check(Coverage::All).judge_answer(answer)
    }

    #[test]
    fn any_commit_that_was_seen_and_is_missing_ends_the_lease_for_good() {
        let own_is_lower = [(1, 4), (2, 9)];
        let another_is_lower = [(1, 5), (2, 8)];
        let departed_is_back = [(1, 5), (2, 9), (3, 1)];
        for rewound in [&own_is_lower[..], &another_is_lower, &departed_is_back] {
            let witness = witness();
            show(&witness, answer(&[(1, 0), (2, 3), (3, 1)])).unwrap();
            show(&witness, answer(&[(1, 0), (2, 9)])).unwrap();
            witness.note_own_commit(5);
            assert!(matches!(show(&witness, answer(rewound)), Err(DatabaseError::Rewound)));
            assert!(matches!(witness.check_lease(), Err(DatabaseError::Rewound)));
        }
    }

    #[test]
    fn answers_that_overtake_each_other_are_no_rewind() {
        let witness = witness();
        let guard = witness.guard();
        let slow = guard.check(Coverage::All);
        show(&witness, answer(&[(1, 0), (2, 7), (3, 1)])).unwrap();
        show(&witness, answer(&[(1, 0), (2, 8), (4, 0)])).unwrap();
        slow.judge_answer(answer(&[(1, 0), (2, 6), (3, 1)])).unwrap();
        show(&witness, answer(&[(1, 0), (2, 8), (4, 0)])).unwrap();
        assert!(show(&witness, answer(&[(1, 0), (2, 7), (4, 0)])).is_err());
    }

    #[test]
    fn an_epoch_that_another_mount_was_given_again_is_not_a_lease() {
        let reissued = Answer { own_holder: Some(HOLDER + 1), ..answer(&[(1, 50)]) };
        assert!(matches!(show(&witness(), reissued), Err(DatabaseError::LeaseLost)));
    }

    #[test]
    fn a_standby_or_a_restarted_server_is_not_used_but_costs_no_lease() {
        let witness = witness();
        witness.note_own_commit(5);
        let lagging = Answer { is_standby: true, ..answer(&[(1, 4)]) };
        assert!(matches!(show(&witness, lagging), Err(DatabaseError::Away(_))));
        let restarted = || Answer { instance: "second".into(), ..answer(&[(1, 5)]) };
        assert!(matches!(show(&witness, restarted()), Err(DatabaseError::Restarted(_))));
        witness.trust("second".into());
        show(&witness, restarted()).and(witness.check_lease()).unwrap();
    }
}
