//! Takes packs from the tier to their backing policies: the oldest first, in long runs of writes.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::evacuate::AdmitGrowth;
use super::mover::{Move, Mover};
use crate::fs::FsError;
use crate::fs::data::{Base, Holdings, Landing, Ledger, Limits, Stock, WritePath};
use crate::fs::namespace::Namespace;
use crate::fs::namespace::schema::{Counters, PackId};
use crate::object::{ObjectStore, Policy};

/// A batch closes its last pack part full, so it fills several to make up for that.
const PACKS_IN_A_BATCH: u64 = 4;
const MAX_MOVES_IN_A_BATCH: usize = 1024;

pub struct Demotion {
    objects: Arc<ObjectStore>,
    namespace: Arc<Namespace>,
    ledger: Arc<Ledger>,
    landing: Arc<Landing>,
    limits: Limits,
    write_path: Arc<dyn WritePath>,
    mover: Arc<Mover>,
}

/// One pass over the packs that were tiered when it began.
pub struct Sweep {
    packs: std::ops::Range<PackId>,
    /// The object bytes that have left the tier, or have become resident.
    pub moved_bytes: u64,
    /// Why the last pack that was passed over could not go to its backing policy.
    pub obstacle: Option<Obstacle>,
}

#[derive(Clone, Copy, Debug)]
pub enum Obstacle {
    NoRoom,
    /// A copy that is made now would have less margin than it should.
    DevicesAway,
}

impl Demotion {
    pub fn new(base: &Base, ledger: Arc<Ledger>, write_path: Arc<dyn WritePath>, mover: Arc<Mover>) -> Self {
        let (objects, namespace, landing) =
            (base.objects.clone(), base.namespace.clone(), base.landing.clone());
        Self { objects, namespace, ledger, landing, limits: base.limits, write_path, mover }
    }

    /// Counts the tiered packs anew, and returns a stock for each kind that is in use. It costs nothing without a tier.
    pub fn count(&self) -> Result<Vec<Stock>, FsError> {
        let is_used = self.objects.topology().tier.is_some() || self.landing.holdings().bytes > 0;
        if !is_used && self.ledger.tiered().is_empty() {
            return Ok(Vec::new());
        }
        self.ledger.refresh()?;
        let (mut holdings, mut kinds) = (Holdings::default(), Vec::new());
        for (_, stock) in self.ledger.tiered() {
            holdings.add(stock.backing, stock.is_resident, stock.object_bytes, stock.live_object_bytes());
            if stock.live_bytes > 0 {
                stock.add_to(&mut kinds);
            }
        }
        self.landing.set_holdings(holdings);
        Ok(kinds)
    }

    /// The object bytes of the tiered stocks that are `wanted`.
    pub fn bytes_of(&self, wanted: &dyn Fn(&Stock) -> bool) -> u64 {
        let stocks = self.ledger.tiered().into_iter().map(|(_, stock)| stock);
        stocks.filter(|stock| stock.live_bytes > 0 && wanted(stock)).map(|stock| stock.object_bytes).sum()
    }

    pub fn begin(&self) -> Result<Sweep, FsError> {
        self.ledger.complete()?;
        Ok(Sweep { packs: 0..self.namespace.view(Counters::load)?.next_pack, moved_bytes: 0, obstacle: None })
    }

    /// Moves the next few packs that `wanted` accepts. It is asked first about a shelf's stocks, and then about
    /// each pack. Files of up to `small_bytes` stay on the tier. Returns false at the end of the sweep.
    pub fn move_batch(
        &self,
        sweep: &mut Sweep,
        wanted: &dyn Fn(&Stock) -> bool,
        small_bytes: Option<u64>,
        admit_growth: AdmitGrowth,
    ) -> Result<bool, FsError> {
        self.ledger.catch_up()?;
        self.objects.devices.refresh();
        let batch = self.next_batch(sweep, wanted, small_bytes)?;
        if batch.is_empty() {
            return Ok(false);
        }
        let emptied = self.mover.empty(&batch, admit_growth);
        self.landing.note_departure();
        let bytes: u64 = batch.iter().map(|one| u64::from(one.object.length)).sum();
        sweep.moved_bytes += bytes * emptied? / batch.len() as u64;
        self.count().map(|_| true)
    }

    fn next_batch(
        &self,
        sweep: &mut Sweep,
        wanted: &dyn Fn(&Stock) -> bool,
        small_bytes: Option<u64>,
    ) -> Result<Vec<Move>, FsError> {
        let (topology, mut batch, mut live_bytes) = (self.objects.topology(), Vec::new(), 0);
        let stocks = self.ledger.tiered().into_iter().filter(|(_, stock)| wanted(stock));
        let mut shelves: Vec<_> = stocks.map(|(first, _)| first).collect();
        shelves.dedup();
        let passed = shelves.partition_point(|first| *first <= sweep.packs.start).saturating_sub(1);
        for shelf in &shelves[passed..] {
            for (pack, stored, usage) in self.ledger.packs_on(*shelf)? {
                let (stock, backing) =
                    (Stock::of(&stored, usage, false), topology.policy_or_strongest(usage.policy));
                if !sweep.packs.contains(&pack)
                    || !stock.is_tiered()
                    || stock.live_bytes == 0
                    || !wanted(&stock)
                {
                    continue;
                }
                let buffered = backing.layout.data_bytes(self.write_path.backlog().raw_bytes);
                let is_full = live_bytes >= PACKS_IN_A_BATCH * self.limits.pack_bytes(backing) as u64;
                let fits = live_bytes + stock.live_object_bytes() + buffered <= self.room_at(backing);
                if !batch.is_empty() && (is_full || !fits || batch.len() == MAX_MOVES_IN_A_BATCH) {
                    return Ok(batch);
                }
                sweep.packs.start = pack + 1;
                let is_whole = self.objects.can_write_in_full(backing);
                let obstacle =
                    if is_whole { (!fits).then_some(Obstacle::NoRoom) } else { Some(Obstacle::DevicesAway) };
                sweep.obstacle = obstacle.or(sweep.obstacle);
                self.objects.look_for(&stored.object);
                if obstacle.is_none() && !self.objects.lacks_archives(&stored.object) {
                    let small_bytes = small_bytes.filter(|_| Landing::tier_for(&topology, backing).is_some());
                    batch.push(Move { pack, object: stored.object, to: backing.id.into(), small_bytes });
                    live_bytes += stock.live_object_bytes();
                }
            }
        }
        Ok(batch)
    }

    /// The live bytes of the packs that are older than `sweep` and still tiered.
    pub fn left_by(&self, sweep: &Sweep) -> Result<u64, FsError> {
        self.ledger.catch_up()?;
        let mut left_bytes = 0;
        for shelf in BTreeSet::from_iter(self.ledger.tiered().into_iter().map(|(first, _)| first)) {
            let packs = self.ledger.packs_on(shelf)?.into_iter();
            let left = packs
                .filter(|(pack, row, usage)| *pack < sweep.packs.end && row.object.policy != usage.policy);
            left_bytes += left.map(|(.., usage)| usage.live_bytes).sum::<u64>();
        }
        Ok(left_bytes)
    }

    /// The room for tiered packs under `backing`. Admission has kept about enough, and they may take the rest from
    /// the reserves.
    fn room_at(&self, backing: &Policy) -> u64 {
        let (mut model, borrowed) =
            (self.objects.models(backing).free, self.objects.smallest_reserve(Some(backing)) / 8);
        self.objects
            .takers_for(backing)
            .iter()
            .for_each(|(device, _)| model.add_room(*device, borrowed.into()));
        model.usable_bytes()
    }

    /// Frees the tier's devices for data whose own policy is on them, until `is_enough`.
    pub(super) fn give_way(
        &self,
        is_enough: impl Fn() -> bool,
        admit_growth: AdmitGrowth,
    ) -> Result<(), FsError> {
        self.objects.tier_cache().clear();
        let mut sweep = self.begin()?;
        while !is_enough() && self.move_batch(&mut sweep, &|_| true, None, admit_growth)? {}
        Ok(())
    }
}
