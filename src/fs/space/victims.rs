//! Finds the packs that are worth compacting, the best first, from the ledger's sums.
//!
//! It reads only the shelves that have such a pack, a few at a time, so a batch costs the same in any pool.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::archive::ObjectInfo;
use crate::fs::FsError;
use crate::fs::data::{Base, Catalog, Destination, Ledger, Limits, PackRow, Stock, THOROUGH_DEAD_DIVISOR};
use crate::fs::namespace::schema::PackId;
use crate::ids::PolicyId;
use crate::object::{ObjectStore, Topology};

const SHELVES_AT_ONCE: usize = 64;

#[derive(Clone, Copy, PartialEq)]
pub enum Effort {
    /// Takes only packs that free at least as much as has to be copied.
    Routine,
    /// Also takes the deadest of the other packs, while over an eighth of what is stored is dead.
    Leisurely,
    Thorough,
}

pub struct Victim {
    pub pack: PackId,
    pub object: ObjectInfo,
    pub to: Destination,
    /// The pack's scheme is narrower than could be written now, or damage has taken the margin of some bytes.
    pub lacks_margin: bool,
    pub is_damaged: bool,
    length: u64,
    pub live: u64,
}

pub struct Finder {
    objects: Arc<ObjectStore>,
    catalog: Arc<Catalog>,
    ledger: Arc<Ledger>,
    limits: Limits,
}

/// One pass over the victims.
pub struct Search<'a> {
    finder: &'a Finder,
    terms: Terms,
    /// The shelves that are still to be read, the best last.
    shelves: Vec<PackId>,
    damaged: BTreeSet<PackId>,
    /// The damaged packs come with the first victims, whatever their shelves.
    has_begun: bool,
}

/// What makes a pack a victim.
struct Terms {
    topology: Arc<Topology>,
    effort: Effort,
    /// The policy whose packs go first.
    first: PolicyId,
    /// A pack is a victim once its dead bytes reach its length divided by this.
    dead_share: u64,
    min_tiny_packs: usize,
    written_in_full: Vec<PolicyId>,
}

/// Whether the packs will leave the tier anyway, which drops their dead bytes.
fn is_passing(stock: &Stock) -> bool {
    stock.is_tiered() && !stock.is_resident
}

impl Terms {
    fn destination(&self, stock: &Stock) -> Destination {
        Destination {
            policy: self.topology.policy_or_strongest(stock.backing).id,
            is_resident: stock.is_resident,
        }
    }

    fn can_widen(&self, stock: &Stock) -> bool {
        !self.topology.policy(stock.policy).is_ok_and(|policy| policy.is_met_by(stock.layout))
            && self.written_in_full.contains(&self.destination(stock).policy)
    }

    /// A copy made while devices are away stays narrow, whereas the original regains its margin when they return.
    fn may_write(&self, policy: PolicyId) -> bool {
        self.effort == Effort::Thorough || self.written_in_full.contains(&policy)
    }

    /// Higher is better. Equally full packs go in the order that they were written, which keeps files together.
    /// In a nearly full pool all packs are nearly full, so a thorough pass grades them more finely.
    fn rank(&self, policy: PolicyId, live_share: f64, pack: PackId) -> impl Ord + use<> {
        let grades = if self.effort == Effort::Thorough { 64.0 } else { 8.0 };
        (policy == self.first, Reverse((policy, (live_share * grades) as u8, pack)))
    }
}

impl Finder {
    pub fn new(base: &Base, catalog: Arc<Catalog>, ledger: Arc<Ledger>) -> Self {
        Self { objects: base.objects.clone(), catalog, ledger, limits: base.limits }
    }

    pub fn search(&self, effort: Effort, first: PolicyId) -> Result<Search<'_>, FsError> {
        let damaged = self.catalog.damaged_packs()?.into_iter().collect();
        let (topology, mut tiny) = (self.objects.topology(), BTreeMap::new());
        let (mut plain_bytes, mut live_bytes) = (0, 0_u64);
        self.ledger.each_stock(|_, stock| {
            if is_passing(stock) {
                return;
            }
            (plain_bytes, live_bytes) =
                (plain_bytes + stock.plain_bytes, live_bytes.saturating_add(stock.live_bytes));
            if stock.tiny_packs > 0 {
                *tiny.entry((stock.backing, stock.is_resident)).or_insert(0) += usize::from(stock.tiny_packs);
            }
        });
        let (dead_share, min_tiny_packs) = match effort {
            Effort::Leisurely if plain_bytes / 8 > plain_bytes.saturating_sub(live_bytes) => (2, 16),
            Effort::Leisurely => (8, 16),
            Effort::Routine => (2, 16),
            Effort::Thorough => (THOROUGH_DEAD_DIVISOR, 2),
        };
        let in_full = topology.policies().filter(|policy| self.objects.can_write_in_full(policy));
        let written_in_full = in_full.map(|policy| policy.id).collect();
        let terms = Terms { topology, effort, first, dead_share, min_tiny_packs, written_in_full };

        let mut ranked = Vec::new();
        self.ledger.each_stock(|shelf, stock| {
            let (policy, kind) = (terms.destination(stock).policy, (stock.backing, stock.is_resident));
            // The sums are rounded, so this errs towards reading the shelf.
            let is_wasteful = stock.deadest_share * dead_share as f32 > 0.999
                || stock.tiny_packs > 0 && tiny.get(&kind).is_some_and(|count| *count >= min_tiny_packs);
            if (is_wasteful && !is_passing(stock) || terms.can_widen(stock)) && terms.may_write(policy) {
                ranked.push((terms.rank(policy, 1.0 - f64::from(stock.deadest_share), shelf), shelf));
            }
        });
        ranked.sort_unstable();
        let shelves = ranked.into_iter().map(|(_, shelf)| shelf).collect();
        Ok(Search { finder: self, terms, shelves, damaged, has_begun: false })
    }
}

impl Search<'_> {
    /// The next few victims, the best last. `None` at the end.
    pub fn next_victims(&mut self) -> Result<Option<Vec<Victim>>, FsError> {
        let is_first = !std::mem::replace(&mut self.has_begun, true);
        if !is_first && self.shelves.is_empty() {
            return Ok(None);
        }
        let (ledger, mut rows) = (&self.finder.ledger, Vec::new());
        for shelf in
            BTreeSet::from_iter(self.shelves.drain(self.shelves.len().saturating_sub(SHELVES_AT_ONCE)..))
        {
            rows.extend(
                ledger.packs_on(shelf)?.into_iter().filter(|(pack, ..)| !self.damaged.contains(pack)),
            );
        }
        for &pack in self.damaged.iter().filter(|_| is_first) {
            rows.extend(ledger.pack(pack)?);
        }
        let (terms, mut victims, mut tiny) =
            (&self.terms, Vec::new(), BTreeMap::<Destination, Vec<Victim>>::new());
        for row in rows.iter().filter(|(.., usage)| usage.live_bytes > 0) {
            let stock = Stock::of(&row.1, row.2, false);
            let victim = self.as_victim(row, &stock);
            if is_passing(&stock) && !victim.lacks_margin {
                continue;
            }
            let policy = terms.topology.policy_or_strongest(stock.policy);
            let dead_bytes = victim.length.saturating_sub(victim.live);
            if dead_bytes * terms.dead_share >= victim.length || victim.lacks_margin {
                victims.push(victim);
            } else if self.finder.limits.is_tiny(policy, victim.length) {
                tiny.entry(victim.to).or_default().push(victim);
            }
        }
        victims.extend(tiny.into_values().filter(|tiny| tiny.len() >= terms.min_tiny_packs).flatten());
        victims.retain(|victim| terms.may_write(victim.to.policy));
        victims.sort_by_key(|victim| {
            terms.rank(victim.to.policy, victim.live as f64 / victim.length.max(1) as f64, victim.pack)
        });
        Ok(Some(victims))
    }

    fn as_victim(&self, &(pack, stored, usage): &PackRow, stock: &Stock) -> Victim {
        let is_damaged = self.damaged.contains(&pack);
        Victim {
            pack,
            object: stored.object,
            to: self.terms.destination(stock),
            lacks_margin: is_damaged || self.terms.can_widen(stock),
            is_damaged,
            length: stored.length.into(),
            live: usage.live_bytes,
        }
    }
}
