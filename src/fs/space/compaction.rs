//! Moves the live slices out of packs that are mostly dead, tiny, damaged, or on too narrow a scheme.
//!
//! A move is an ordinary append and transaction. The emptied pack is freed like any other.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::evacuate::{AdmitGrowth, Evacuator};
use super::victims::{Effort, Finder, Search, Victim};
use super::{Garbage, WriteGate};
use crate::fs::FsError;
use crate::fs::data::{Base, Copier, Limits, WritePath};
use crate::ids::PolicyId;
use crate::object::ObjectStore;

pub struct Compaction {
    objects: Arc<ObjectStore>,
    finder: Finder,
    limits: Limits,
    write_path: Arc<dyn WritePath>,
    garbage: Arc<Garbage>,
    evacuator: Evacuator,
    has_news: AtomicBool,
}

impl Compaction {
    pub fn new(
        base: &Base,
        write_path: Arc<dyn WritePath>,
        finder: Finder,
        garbage: Arc<Garbage>,
        copier: Arc<Copier>,
        gate: Arc<WriteGate>,
    ) -> Self {
        Self {
            objects: base.objects.clone(),
            finder,
            limits: base.limits,
            write_path,
            garbage,
            evacuator: Evacuator::new(base, copier, gate),
            has_news: AtomicBool::new(false),
        }
    }

    /// Notes that packs may have become worth compacting although no row has changed, as after a change of policies.
    pub fn reconsider(&self) {
        self.has_news.store(true, Ordering::Release);
    }

    /// Whether `reconsider` has been called since the last call of this method.
    pub fn take_news(&self) -> bool {
        self.has_news.swap(false, Ordering::AcqRel)
    }

    /// Compacts the best victims, starting with those of policy `first`, until `is_enough` accepts the number
    /// of packs emptied. Returns that number.
    pub fn compact_until(
        &self,
        effort: Effort,
        first: PolicyId,
        mut is_enough: impl FnMut(u64) -> bool,
        admit_growth: AdmitGrowth,
    ) -> Result<u64, FsError> {
        let (mut search, mut emptied) = (self.finder.search(effort, first)?, 0);
        while let Some(mut victims) = self.next_victims(&mut search, effort)? {
            while !victims.is_empty() {
                if is_enough(emptied) {
                    return Ok(emptied);
                }
                emptied += self.empty_batch(&mut victims, admit_growth)?;
            }
        }
        Ok(emptied)
    }

    /// Rewrites each pack that would have more margin if it were written now.
    pub fn widen_all(
        &self,
        mut goes_on: impl FnMut() -> bool,
        admit_growth: AdmitGrowth,
    ) -> Result<(), FsError> {
        let mut search = self.finder.search(Effort::Routine, PolicyId::DEFAULT)?;
        while let Some(mut victims) = self.next_victims(&mut search, Effort::Routine)? {
            victims.retain(|victim| victim.lacks_margin);
            while !victims.is_empty() {
                if !goes_on() {
                    return Ok(());
                }
                self.empty_batch(&mut victims, admit_growth)?;
            }
        }
        Ok(())
    }

    /// Leaves out the damaged packs that have nothing to move.
    fn next_victims(&self, search: &mut Search, effort: Effort) -> Result<Option<Vec<Victim>>, FsError> {
        let Some(found) = search.next_victims()? else { return Ok(None) };
        let mut victims = Vec::new();
        for victim in found {
            if !victim.is_damaged || self.evacuator.is_due(victim.pack, effort == Effort::Thorough)? {
                victims.push(victim);
            }
        }
        Ok(Some(victims))
    }

    fn empty_batch(&self, victims: &mut Vec<Victim>, admit_growth: AdmitGrowth) -> Result<u64, FsError> {
        self.objects.devices.refresh();
        let topology = self.objects.topology();
        let rooms: BTreeMap<_, _> =
            topology.policies().map(|policy| (policy.id, self.objects.compaction_room(policy))).collect();
        victims.retain(|victim| rooms.get(&victim.policy).is_some_and(|room| victim.live <= *room));
        let Some(policy) = victims.last().map(|victim| victim.policy) else { return Ok(0) };
        let pack_bytes =
            rooms[&policy].min(self.limits.pack_bytes(topology.policy_or_strongest(policy)) as u64);
        let (mut moved, mut emptied) = (0, 0);
        let fits = |moved: u64, victim: &Victim| {
            moved == 0 || victim.policy == policy && moved + victim.live <= pack_bytes
        };
        while let Some(victim) = victims.pop_if(|victim| fits(moved, victim)) {
            moved += victim.live;
            emptied += u64::from(self.evacuator.run(victim.pack, victim.policy, admit_growth)?);
        }
        self.write_path.flush_around_streams()?;
        self.garbage.collect()?;
        Ok(emptied)
    }
}
