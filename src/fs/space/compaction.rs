//! Moves the live slices out of packs that are mostly dead, tiny, damaged, or on too narrow a scheme.
//!
//! A move is an ordinary append and transaction. The emptied pack is freed like any other.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::evacuate::{AdmitGrowth, Evacuator};
use super::{Garbage, WriteGate};
use crate::archive::ObjectInfo;
use crate::fs::FsError;
use crate::fs::data::{Base, Copier, Limits, WritePath, is_damaged};
use crate::fs::namespace::Namespace;
use crate::fs::namespace::schema::{self, PackId, StoredPack};
use crate::ids::PolicyId;
use crate::object::{ObjectStore, Policy};

#[derive(Clone, Copy, PartialEq)]
pub enum Effort {
    /// Takes only packs that free at least as much as has to be copied.
    Routine,
    /// Also takes the deadest of the other packs, while over an eighth of what is stored is dead.
    Leisurely,
    Thorough,
}

struct Victim {
    pack: PackId,
    policy: PolicyId,
    /// The pack's scheme is narrower than could be written now, or damage has taken the margin of some bytes.
    lacks_margin: bool,
    length: u64,
    live: u64,
}

pub struct Compaction {
    objects: Arc<ObjectStore>,
    namespace: Arc<Namespace>,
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
        garbage: Arc<Garbage>,
        copier: Arc<Copier>,
        gate: Arc<WriteGate>,
    ) -> Self {
        Self {
            objects: base.objects.clone(),
            namespace: base.namespace.clone(),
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
        let (mut victims, mut emptied) = (self.victims(effort)?, 0);
        victims.sort_by_key(|victim| victim.policy == first);
        while !victims.is_empty() && !is_enough(emptied) {
            emptied += self.empty_batch(&mut victims, admit_growth)?;
        }
        Ok(emptied)
    }

    /// Rewrites each pack that would have more margin if it were written now.
    pub fn widen_all(
        &self,
        mut goes_on: impl FnMut() -> bool,
        admit_growth: AdmitGrowth,
    ) -> Result<(), FsError> {
        let mut victims = self.victims(Effort::Routine)?;
        victims.retain(|victim| victim.lacks_margin);
        while !victims.is_empty() && goes_on() {
            self.empty_batch(&mut victims, admit_growth)?;
        }
        Ok(())
    }

    fn can_widen(&self, object: &ObjectInfo, policy: &Policy) -> bool {
        (object.policy, object.layout) != (policy.id, policy.layout) && self.objects.can_write_in_full(policy)
    }

    /// The packs that are worth compacting, the best last.
    fn victims(&self, effort: Effort) -> Result<Vec<Victim>, FsError> {
        let (mut stored_bytes, mut live_bytes) = (0, 0);
        if effort == Effort::Leisurely {
            self.each_stored_pack(|_, stored, live| {
                (stored_bytes, live_bytes) = (stored_bytes + u64::from(stored.length), live_bytes + live);
            })?;
        }
        let (dead_share, fewest_tiny) = match effort {
            Effort::Leisurely if stored_bytes / 8 > stored_bytes.saturating_sub(live_bytes) => (2, 16),
            Effort::Leisurely => (8, 16),
            Effort::Routine => (2, 16),
            Effort::Thorough => (50, 2),
        };
        let (mut victims, mut tiny) = (Vec::new(), BTreeMap::<PolicyId, Vec<Victim>>::new());
        let (topology, mut damaged) = (self.objects.topology(), Vec::new());
        self.each_stored_pack(|pack, stored, live| {
            let (policy, length) =
                (topology.policy_or_strongest(stored.object.policy), u64::from(stored.length));
            let victim = Victim {
                pack,
                policy: policy.id,
                lacks_margin: self.can_widen(&stored.object, policy),
                length,
                live,
            };

            if is_damaged(&self.objects, &stored.object) {
                damaged.push(Victim { lacks_margin: true, ..victim });
            } else if length.saturating_sub(live) * dead_share >= length || victim.lacks_margin {
                victims.push(victim);
            } else if length < self.limits.pack_bytes(policy) as u64 / 16 {
                tiny.entry(policy.id).or_default().push(victim);
            }
        })?;
        victims.extend(tiny.into_values().filter(|tiny| tiny.len() >= fewest_tiny).flatten());
        for victim in damaged {
            let is_due = self.evacuator.is_due(victim.pack, effort == Effort::Thorough)?;
            victims.extend(is_due.then_some(victim));
        }
        // A copy made while devices are away stays narrow, whereas the original regains its margin when they
        // return.
        if effort != Effort::Thorough {
            self.keep_victims(&mut victims, |policy| self.objects.can_write_in_full(policy));
        }
        // Equally full packs go in the order that they were written, which keeps files together. In a nearly
        // full pool all packs are nearly full, so a thorough pass grades them more finely.
        let grades = if effort == Effort::Thorough { 64 } else { 8 };
        victims.sort_by_key(|victim| {
            std::cmp::Reverse((victim.policy, victim.live * grades / victim.length.max(1), victim.pack))
        });
        Ok(victims)
    }

    /// Visits each stored pack that is in use, with its live bytes.
    fn each_stored_pack(&self, mut visit: impl FnMut(PackId, StoredPack, u64)) -> Result<(), FsError> {
        self.namespace.walk(schema::objects(), |pack, stored| {
            let usage = self.namespace.view(|view| schema::usage().get(view, &pack))?;
            usage.filter(|usage| usage.live_bytes > 0).inspect(|usage| visit(pack, stored, usage.live_bytes));
            Ok(())
        })
    }

    fn keep_victims(&self, victims: &mut Vec<Victim>, is_fit: impl Fn(&Policy) -> bool) {
        let fit: Vec<_> = self
            .objects
            .topology()
            .policies()
            .filter(|policy| is_fit(policy))
            .map(|policy| policy.id)
            .collect();
        victims.retain(|victim| fit.contains(&victim.policy));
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
        self.write_path.flush()?;
        self.garbage.collect()?;
        Ok(emptied)
    }
}
