//! Moves the live slices out of packs that are mostly dead, tiny, damaged, or on too narrow a scheme.
//!
//! A move is an ordinary append and transaction. The emptied pack is freed like any other.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::evacuate::AdmitGrowth;
use super::mover::{Move, Mover};
use super::victims::{Effort, Finder, Search, Victim};
use crate::fs::FsError;
use crate::fs::data::{Base, Limits};
use crate::ids::PolicyId;
use crate::object::ObjectStore;

pub struct Compaction {
    objects: Arc<ObjectStore>,
    finder: Finder,
    limits: Limits,
    mover: Arc<Mover>,
    has_news: AtomicBool,
}

impl Compaction {
    pub fn new(base: &Base, finder: Finder, mover: Arc<Mover>) -> Self {
        Self {
            objects: base.objects.clone(),
            finder,
            limits: base.limits,
            mover,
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
            if !victim.is_damaged || self.mover.evacuator().is_due(victim.pack, effort == Effort::Thorough)? {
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
        victims.retain(|victim| rooms.get(&victim.to.policy).is_some_and(|room| victim.live <= *room));
        let Some(to) = victims.last().map(|victim| victim.to) else { return Ok(0) };
        let policy = topology.policy_or_strongest(to.policy);
        // An elastic pack's copy may have to be as narrow as it is.
        let pack_bytes = |victim: &Victim| {
            let layout = if policy.is_elastic() { victim.object.layout } else { policy.layout };
            rooms[&to.policy].min(self.limits.pack_bytes_as(policy, layout) as u64)
        };
        let (mut moved, mut max_bytes, mut batch) = (0, u64::MAX, Vec::new());
        while let Some(victim) = victims.pop_if(|victim| {
            moved == 0 || victim.to == to && moved + victim.live <= max_bytes.min(pack_bytes(victim))
        }) {
            (moved, max_bytes) = (moved + victim.live, max_bytes.min(pack_bytes(&victim)));
            batch.push(Move { pack: victim.pack, object: victim.object, to, small_bytes: None });
        }
        self.mover.empty(&batch, admit_growth)
    }
}
