//! What a mount has seen of the database, by which it notices that the database has gone back in time.
//!
//! Each mount counts its commits in its row. Every transaction reads those counts along with its keys,
//! so a database that lacks anything which this mount wrote or read shows a lower count. That ends the
//! lease for good, because the database would give the same inode and pack numbers out again.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, OnceLock};

use super::DatabaseError;
use super::raw_connection::{Coverage, Instance, Standing};
use super::value::Value;
use crate::fence;
use crate::locks::Mutex;

const MAX_DEPARTED: usize = 256;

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
    is_upgraded: bool,
    /// See `Standing::version`.
    version: u64,
}

/// Lets a connection's transactions run only on an instance that has everything that the witness has seen.
#[derive(Clone)]
pub struct Guard {
    witness: Arc<Witness>,
    /// An instance that is being examined, and that takes the place of the trusted one meanwhile.
    candidate: Option<Instance>,
}

pub struct Check<'a> {
    guard: &'a Guard,
    pub coverage: Coverage,
    /// What had been seen before the request was sent, as other threads may learn of later commits meanwhile.
    before: Arc<Seen>,
}

/// What a commit must find, or leave undone.
pub struct Expected {
    epoch: u32,
    pub holder: i64,
    pub instance: Instance,
    own_commit: u64,
    pub version: u64,
}

impl Expected {
    /// The first parameters of both functions that commit.
    pub fn as_parameters(&self) -> Vec<Value> {
        let Self { epoch, holder, own_commit, .. } = *self;
        vec![epoch.into(), holder.into(), self.instance.to_string().into(), own_commit.into()]
    }
}

impl Witness {
    pub fn new(epoch: u32, holder: i64, instance: Instance, is_upgraded: bool) -> Arc<Self> {
        let seen = Seen {
            instance,
            commits: [(epoch, 0)].into(),
            departed: VecDeque::new(),
            is_upgraded,
            version: 0,
        };
        Arc::new(Self { epoch, holder, seen: Mutex::new(seen.into()), ending: OnceLock::new() })
    }

    pub fn epoch(&self) -> u32 {
        self.epoch
    }

    pub fn is_upgraded(&self) -> bool {
        self.seen.lock().is_upgraded
    }

    pub fn expected(&self) -> Expected {
        let seen = self.seen.lock();
        let (own_commit, version) = (seen.commits.get(&self.epoch).copied().unwrap_or(0), seen.version);
        let (own_commit, version) = if fence::stands("rewind") { (own_commit, version) } else { (0, 0) };
        Expected {
            epoch: self.epoch,
            holder: self.holder,
            instance: seen.instance.clone(),
            own_commit,
            version,
        }
    }

    pub fn guard(self: &Arc<Self>) -> Guard {
        Guard { witness: self.clone(), candidate: None }
    }

    pub fn guard_for(self: &Arc<Self>, candidate: &Instance) -> Guard {
        Guard { witness: self.clone(), candidate: Some(candidate.clone()) }
    }

    pub fn instance(&self) -> Instance {
        self.seen.lock().instance.clone()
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

    fn is_ahead_of(&self, standing: &Standing, version: Option<u64>) -> bool {
        self.is_upgraded && !standing.is_upgraded
            || version.is_some_and(|version| version < self.version)
            || standing.mounts.iter().any(|(epoch, mount)| match self.commits.get(epoch) {
                Some(seen) => *seen > mount.committed,
                None => self.departed.contains(epoch),
            })
    }
}

impl Guard {
    pub fn epoch(&self) -> u32 {
        self.witness.epoch
    }

    pub fn check(&self, coverage: Coverage) -> Check<'_> {
        Check { guard: self, coverage, before: self.witness.seen.lock().clone() }
    }
}

impl Check<'_> {
    /// Compares the database's answer with what the witness has seen.
    pub fn judge(self, standing: &Standing) -> Result<(), DatabaseError> {
        let (witness, before) = (&self.guard.witness, &self.before);
        if standing.is_standby {
            // A standby may yet catch up, so the lease goes on.
            return Err(DatabaseError::standby());
        }
        if standing.mounts.get(&witness.epoch).is_none_or(|own| own.holder != witness.holder)
            && fence::stands("own row")
        {
            return Err(witness.end_lease(DatabaseError::LeaseLost));
        }
        let version = standing.version(witness.epoch);
        if before.is_ahead_of(standing, version) && fence::stands("rewind") {
            return Err(witness.end_lease(DatabaseError::Rewound));
        }
        if standing.instance != *self.guard.candidate.as_ref().unwrap_or(&before.instance) {
            return Err(DatabaseError::Restarted(standing.instance.clone()));
        }
        let mut seen = witness.seen.lock();
        let seen = Arc::make_mut(&mut seen);
        seen.is_upgraded |= standing.is_upgraded;
        seen.version = seen.version.max(version.unwrap_or(0));
        if self.coverage == Coverage::All {
            let departed = before.commits.keys().filter(|epoch| !standing.mounts.contains_key(epoch));
            departed.for_each(|epoch| seen.note_departure(*epoch));
            standing.mounts.iter().for_each(|(epoch, mount)| seen.note_commit(*epoch, mount.committed));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::meta::postgres::raw_connection::MountRow;

    const HOLDER: i64 = 77;

    fn witness() -> Arc<Witness> {
        Witness::new(1, HOLDER, "first".into(), false)
    }

    fn answer(commits: &[(u32, u64)]) -> Standing {
        let mount = |&(epoch, committed)| (epoch, MountRow { holder: HOLDER, committed, is_changing: false });
        let mounts = commits.iter().map(mount).collect();
        Standing { is_standby: false, instance: "first".into(), is_upgraded: false, mounts, departed: None }
    }

    fn show(witness: &Arc<Witness>, answer: Standing) -> Result<(), DatabaseError> {
        witness.guard().check(Coverage::All).judge(&answer)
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
        slow.judge(&answer(&[(1, 0), (2, 6), (3, 1)])).unwrap();
        show(&witness, answer(&[(1, 0), (2, 8), (4, 0)])).unwrap();
        assert!(show(&witness, answer(&[(1, 0), (2, 7), (4, 0)])).is_err());
    }

    #[test]
    fn an_epoch_that_another_mount_was_given_again_is_not_a_lease() {
        let mut reissued = answer(&[(1, 50)]);
        reissued.mounts.values_mut().for_each(|own| own.holder += 1);
        assert!(matches!(show(&witness(), reissued), Err(DatabaseError::LeaseLost)));
    }

    #[test]
    fn a_standby_or_a_restarted_server_is_not_used_but_costs_no_lease() {
        let witness = witness();
        witness.note_own_commit(5);
        let lagging = Standing { is_standby: true, ..answer(&[(1, 4)]) };
        assert!(matches!(show(&witness, lagging), Err(DatabaseError::Away(_))));
        let restarted = || Standing { instance: "second".into(), ..answer(&[(1, 5)]) };
        assert!(matches!(show(&witness, restarted()), Err(DatabaseError::Restarted(_))));
        witness.trust("second".into());
        show(&witness, restarted()).and(witness.check_lease()).unwrap();
    }
}
