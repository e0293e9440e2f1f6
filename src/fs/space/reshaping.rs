//! Writes the objects of elastic policies again: where that gains space, or where they no longer fit the devices.
//!
//! Objects that lie alike are judged as one group, by trying the move on the policy's model of the free space.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::evacuate::AdmitGrowth;
use super::mover::{Move, Mover};
use crate::archive::Layout;
use crate::fs::FsError;
use crate::fs::data::{Base, Catalog, Ledger, Limits};
use crate::fs::namespace::schema::PackId;
use crate::ids::{DeviceId, PolicyId};
use crate::locks::Mutex;
use crate::object::{Cohort, ObjectStore, Policy, SpaceModel, Topology};

/// Data is written again only if the gain is more than its size divided by this.
const WORTHWHILE_SHARE: i128 = 32;
/// A trial stores the data in pieces, since room is usable only once several devices have it.
const PIECES_IN_A_TRIAL: u64 = 8;
/// A lap tries only this many groups, the largest. The others get their turn as these shrink.
const MAX_TRIALS: usize = 64;
const MAX_BATCH_BYTES: u64 = 256 << 20;
/// Bounds a run on a pool whose free space keeps changing for other reasons.
const MAX_LAPS: usize = 256;
/// A group is left after so many batches in a row that gained nothing, whatever the model says.
const MAX_FUTILE_BATCHES: usize = 8;

/// Objects of one policy and layout on the same devices.
struct Group {
    policy: PolicyId,
    layout: Layout,
    devices: Vec<DeviceId>,
    bytes: u64,
    cohorts: Vec<Cohort>,
    /// The devices cannot hold the objects in full at this width.
    is_misplaced: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Aim {
    /// Gains the space of one policy.
    Room(PolicyId),
    /// Only what repair cannot do by moving archives.
    Fit,
    Both,
}

/// What the last assessment has found.
#[derive(Default)]
struct Outlook {
    topology: Option<Arc<Topology>>,
    gains: BTreeMap<PolicyId, u64>,
}

pub struct Reshaping {
    objects: Arc<ObjectStore>,
    catalog: Arc<Catalog>,
    ledger: Arc<Ledger>,
    limits: Limits,
    mover: Arc<Mover>,
    outlook: Mutex<Outlook>,
}

/// A callback that is told how many more bytes have been written again, and how many are left. It returns whether
/// to go on.
pub type OnBatch<'a> = &'a mut dyn FnMut(u64, u64) -> bool;

impl Group {
    /// What the model is worth after `bytes` of the group have been written again. `None` if they find no room.
    fn try_on(&self, model: &SpaceModel, bytes: u64) -> Option<i128> {
        let (mut after, piece) = (model.clone(), bytes.div_ceil(PIECES_IN_A_TRIAL));
        after.store(&self.devices, self.layout.scheme.data(), piece * PIECES_IN_A_TRIAL, -1);
        for _ in 0..PIECES_IN_A_TRIAL {
            let chosen = after.choose(piece, &[])?;
            after.store(&chosen, chosen.len() - model.spread().scheme.parity(), piece, 1);
        }
        Some(after.worth())
    }

    /// The gain from writing `bytes` again, if that is to be done.
    fn gain(&self, model: &SpaceModel, bytes: u64) -> Option<u64> {
        let gain = self.try_on(model, bytes)? - model.worth();
        (self.is_misplaced || gain > i128::from(bytes) / WORTHWHILE_SHARE).then_some(gain.max(0) as u64)
    }
}

impl Reshaping {
    pub fn new(base: &Base, catalog: Arc<Catalog>, ledger: Arc<Ledger>, mover: Arc<Mover>) -> Self {
        let objects = base.objects.clone();
        Self { objects, catalog, ledger, limits: base.limits, mover, outlook: Mutex::default() }
    }

    /// About how much more will fit under a policy once its objects have been written again.
    pub fn pending_gain(&self, policy: PolicyId) -> u64 {
        self.outlook.lock().gains.get(&policy).copied().unwrap_or(0)
    }

    /// Brings `pending_gain` up to date with a change of devices or policies.
    pub fn assess_after_a_change(&self) -> Result<(), FsError> {
        let topology = self.objects.topology();
        let is_known =
            self.outlook.lock().topology.as_ref().is_some_and(|known| Arc::ptr_eq(known, &topology));
        if is_known { Ok(()) } else { self.assess().map(drop) }
    }

    /// The elastic policies with all their devices. A copy made without some would only be made again.
    fn ready<'a>(&'a self, topology: &'a Topology) -> impl Iterator<Item = &'a Policy> {
        let is_whole =
            |policy: &Policy| self.objects.takers_for(policy).len() == topology.devices_of(policy).count();
        topology.policies().filter(move |policy| {
            policy.is_elastic() && is_whole(policy) && self.objects.can_write_in_full(policy)
        })
    }

    /// The free space as placement sees it, which avoids devices with a poor reputation while it can.
    fn model_of(&self, policy: &Policy) -> SpaceModel {
        let all = self.objects.models(policy).free;
        let good = all.without(|device| self.objects.devices.reputations.is_poor(device));
        if good.choose_regardless(0).is_some() { good } else { all }
    }

    /// The groups that are to be written again, the most urgent first.
    fn assess(&self) -> Result<Vec<Group>, FsError> {
        let (topology, mut due, mut gains) = (self.objects.topology(), Vec::new(), BTreeMap::new());
        if self.ready(&topology).next().is_some() {
            self.ledger.refresh()?;
        }
        for policy in self.ready(&topology) {
            let model = self.model_of(policy);
            let groups = self.groups_of(&topology, policy, &model);
            let (mut emptied, stored_bytes) = (model.clone(), groups.iter().map(|group| group.bytes).sum());
            groups
                .iter()
                .for_each(|one| emptied.store(&one.devices, one.layout.scheme.data(), one.bytes, -1));
            let (misplaced, others): (Vec<_>, Vec<_>) =
                groups.into_iter().partition(|group| group.is_misplaced);
            let trial_bytes = |group: &Group| group.bytes.min(self.limits.pack_bytes(policy) as u64);
            let mut gainful: Vec<_> = (others.into_iter().take(MAX_TRIALS))
                .filter_map(|group| {
                    Some((group.gain(&model, trial_bytes(&group))? * 1024 / trial_bytes(&group), group))
                })
                .collect();
            gainful.sort_by_key(|(gain, _)| std::cmp::Reverse(*gain));
            if !gainful.is_empty() {
                let at_best = emptied.usable_bytes().saturating_sub(stored_bytes);
                gains.insert(policy.id, at_best.saturating_sub(model.usable_bytes()));
            }
            due.extend(misplaced.into_iter().chain(gainful.into_iter().map(|(_, group)| group)));
        }
        // A large pool is assessed again when all of it is known.
        let is_known = self.ledger.is_complete() && self.objects.devices.is_all_listed();
        *self.outlook.lock() = Outlook { topology: Some(topology).filter(|_| is_known), gains };
        Ok(due)
    }

    /// Groups a policy's objects by their layout and devices, the largest group first.
    fn groups_of(&self, topology: &Topology, policy: &Policy, model: &SpaceModel) -> Vec<Group> {
        let mut sums = BTreeMap::<_, (u64, u64)>::new();
        self.ledger.each_stock(|_, stock| {
            if stock.policy == policy.id {
                let sum = sums.entry(stock.layout.scheme).or_default();
                *sum = (sum.0 + stock.object_bytes, sum.1 + u64::from(stock.objects));
            }
        });
        let (own, mut groups) =
            (BTreeSet::from_iter(topology.devices_of(policy).map(|one| one.id)), BTreeMap::new());
        for cohort in
            self.catalog.cohorts_so_far().into_iter().filter(|one| one.class.partition.0 == policy.id)
        {
            let (layout, scheme) = (cohort.class.layout, cohort.class.layout.scheme);
            let (bytes, objects) = sums.get(&scheme).copied().unwrap_or_default();
            let holders = BTreeSet::from_iter(cohort.places().iter().map(|place| place.device));
            let devices: Vec<_> = holders.intersection(&own).copied().collect();
            let group = groups.entry((scheme, devices.clone())).or_insert_with(|| {
                let is_trusted = |device| !self.objects.devices.reputations.is_suspect(device);
                let in_reach =
                    model.width_in_reach((bytes / objects.max(1), scheme.data()), &devices, is_trusted);
                let is_misplaced = scheme.width() > policy.layout.scheme.width().min(in_reach);
                Group { policy: policy.id, layout, devices, bytes: 0, cohorts: Vec::new(), is_misplaced }
            });
            group.bytes += (u128::from(bytes) * u128::from(cohort.count) / u128::from(objects.max(1))) as u64;
            group.cohorts.push(cohort);
        }
        let mut groups: Vec<_> = groups.into_values().filter(|group| group.bytes > 0).collect();
        groups.sort_by_key(|group| std::cmp::Reverse(group.bytes));
        groups
    }

    /// Goes on in laps for as long as each achieves something, and `on_batch` agrees.
    pub fn run(&self, aim: Aim, on_batch: OnBatch, admit_growth: AdmitGrowth) -> Result<(), FsError> {
        for _ in 0..MAX_LAPS {
            let mut groups = self.assess()?;
            groups.retain(|group| match aim {
                Aim::Room(policy) => group.policy == policy && !group.is_misplaced,
                Aim::Fit => group.is_misplaced,
                Aim::Both => true,
            });
            let cohorts: Vec<_> = groups.iter().flat_map(|group| &group.cohorts).collect();
            if cohorts.is_empty() {
                break;
            }
            let mut rows = self.objects.devices.inventory.rows_of(&cohorts).into_iter();
            let (mut left, mut has_achieved) = (groups.iter().map(|group| group.bytes).sum::<u64>(), false);
            for group in &groups {
                let mut packs: Vec<_> = rows.by_ref().take(group.cohorts.len()).flatten().collect();
                packs.sort_unstable_by(|a, b| b.cmp(a));
                let mut futile_batches = 0;
                while !packs.is_empty() && futile_batches < MAX_FUTILE_BATCHES {
                    if !on_batch(0, left) {
                        return Ok(());
                    }
                    let Some((bytes, is_gain)) = self.rewrite_batch(group, &mut packs, admit_growth)? else {
                        break;
                    };
                    (left, has_achieved) = (left.saturating_sub(bytes), has_achieved || is_gain);
                    futile_batches = if is_gain { 0 } else { futile_batches + 1 };
                    if !on_batch(bytes, left) {
                        return Ok(());
                    }
                }
            }
            if !has_achieved {
                // A writer has tried and gained nothing, so `df` must stop promising the gain.
                self.outlook.lock().gains.retain(|policy, _| aim != Aim::Room(*policy));
                break;
            }
        }
        Ok(())
    }

    /// Rewrites a batch from the end of `packs`. Returns its bytes and whether it achieved anything, or `None` if
    /// the group is no longer worth rewriting.
    fn rewrite_batch(
        &self,
        group: &Group,
        packs: &mut Vec<PackId>,
        admit_growth: AdmitGrowth,
    ) -> Result<Option<(u64, bool)>, FsError> {
        self.objects.devices.refresh();
        let topology = self.objects.topology();
        let Some(policy) = self.ready(&topology).find(|policy| policy.id == group.policy) else {
            return Ok(None);
        };
        // Until the old objects are freed, their copies borrow a quarter of each reserve.
        let borrowed = self.objects.smallest_reserve(Some(policy)) / 4 * group.layout.scheme.data() as u64;
        let (room, mut batch, mut bytes) = (self.objects.compaction_room(policy), Vec::new(), 0);
        while let Some(&pack) = packs.last() {
            if let Some((_, stored, usage)) =
                self.ledger.pack(pack)?.filter(|(_, _, usage)| usage.policy == policy.id)
            {
                let more = bytes + u64::from(stored.object.length);
                if bytes > 0 && more > borrowed.min(MAX_BATCH_BYTES).min(room) {
                    break;
                }
                batch.push(Move { pack, object: stored.object, to: usage.policy.into(), small_bytes: None });
                bytes = more;
            }
            packs.pop();
        }
        let before = self.model_of(policy);
        if batch.is_empty() || bytes > room || group.gain(&before, bytes).is_none() {
            return Ok(None);
        }
        let emptied = self.mover.empty(&batch, admit_growth)?;
        self.objects.devices.refresh();
        let after = self.model_of(policy);
        let gained = after.usable_bytes().saturating_sub(before.usable_bytes());
        self.outlook.lock().gains.entry(policy.id).and_modify(|gain| *gain = gain.saturating_sub(gained));
        Ok(Some((bytes, emptied > 0 && (group.is_misplaced || after.worth() > before.worth()))))
    }
}
