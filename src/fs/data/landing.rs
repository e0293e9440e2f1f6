//! Decides whether a new pack lands on the tier, and knows how full the tier is.
//!
//! A pack's *backing* policy is that of its files. While its object is on the tier the pack is *tiered*, and the
//! backing devices owe it room. A tiered pack of small files is *resident*: it stays for as long as there is room.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::fs::namespace::schema::StoredPack;
use crate::ids::PolicyId;
use crate::locks::Mutex;
use crate::object::{ObjectStore, Policy, Topology, is_weaker};

/// Streams pass the tier by once it is this full, which leaves the rest to the writes that gain more from it.
const MAX_FILL_FOR_STREAMS: f64 = 0.6;
const MAX_FILL_FOR_SMALL_WRITES: f64 = 0.85;

/// What a new pack is for.
#[derive(Clone, Copy, PartialEq)]
pub enum Arrival {
    SmallWrites,
    Stream,
    Residents,
}

/// Sums over the tiered packs. Sizes are those of objects: after compression, and before parity.
#[derive(Clone, Default)]
pub struct Holdings {
    pub bytes: u64,
    pub resident_bytes: u64,
    /// What the live bytes will take under each backing policy.
    pub owed: BTreeMap<PolicyId, u64>,
}

/// The tier's room for tiered packs, in the bytes of `Holdings`.
#[derive(Clone, Copy, Default)]
pub struct Fill {
    /// What the tiered packs take, plus what is free. Other programs and policies may have the rest of the devices.
    pub capacity_bytes: u64,
    /// Cached copies count as free, since they give way.
    pub free_bytes: u64,
    pub resident_bytes: u64,
}

#[derive(Default)]
struct State {
    holdings: Holdings,
    /// The capacity as of the last count. It is not worked out anew, as a new pack shows in the free space sooner
    /// than in the holdings.
    capacity_bytes: u64,
    last_stream: Option<Duration>,
    departures: u64,
}

pub struct Landing {
    objects: Arc<ObjectStore>,
    state: Mutex<State>,
}

impl Holdings {
    pub fn add(&mut self, backing: PolicyId, is_resident: bool, bytes: u64, live_bytes: u64) {
        self.bytes += bytes;
        self.resident_bytes += if is_resident { bytes } else { 0 };
        *self.owed.entry(backing).or_default() += live_bytes;
    }
}

impl Fill {
    /// How much of the room that residents leave is in use, from 0 to 1.
    pub fn share(&self) -> f64 {
        let room = self.capacity_bytes.saturating_sub(self.resident_bytes).max(self.free_bytes).max(1);
        1.0 - self.free_bytes as f64 / room as f64
    }

    pub fn resident_share(&self) -> f64 {
        self.resident_bytes as f64 / self.capacity_bytes.max(1) as f64
    }
}

impl Landing {
    pub fn new(objects: Arc<ObjectStore>) -> Self {
        Self { objects, state: Mutex::default() }
    }

    /// The tier's policy, if that may hold data of `backing`.
    pub fn tier_for<'a>(topology: &'a Topology, backing: &Policy) -> Option<&'a Policy> {
        let (tier, policy) = topology.tier.zip(topology.tier_policy())?;
        (!backing.lies_within(policy) && (tier.allows_weaker || !is_weaker(topology, policy, backing)))
            .then_some(policy)
    }

    /// The tier's policy, if a new pack is to go there. `needed_bytes` is the room for that pack and for those
    /// already on their way.
    pub fn choose<'a>(
        &self,
        topology: &'a Topology,
        backing: &Policy,
        arrival: Arrival,
        needed_bytes: impl FnOnce(&Policy) -> u64,
    ) -> Option<&'a Policy> {
        let tier = Self::tier_for(topology, backing).and(self.objects.whole_tier(topology))?;
        let (needed_bytes, fill) = (needed_bytes(tier), self.fill_of(tier));
        let max_fill = match arrival {
            Arrival::SmallWrites => MAX_FILL_FOR_SMALL_WRITES,
            Arrival::Residents => 1.0,
            Arrival::Stream => {
                self.state.lock().last_stream = Some(self.objects.devices.clock().elapsed());
                MAX_FILL_FOR_STREAMS
            }
        };
        let after = Fill { free_bytes: fill.free_bytes.saturating_sub(needed_bytes), ..fill };
        Some(tier).filter(|_| {
            after.share() <= max_fill && self.objects.usable_space(tier).free_bytes > needed_bytes
        })
    }

    fn free_bytes(&self, tier: &Policy) -> u64 {
        self.objects.usable_space(tier).free_bytes + tier.layout.data_bytes(self.objects.tier_cache().bytes())
    }

    fn fill_of(&self, tier: &Policy) -> Fill {
        let (free_bytes, state) = (self.free_bytes(tier), self.state.lock());
        let resident_bytes = state.holdings.resident_bytes;
        Fill { capacity_bytes: state.capacity_bytes.max(free_bytes), free_bytes, resident_bytes }
    }

    /// How full the tier is. `None` unless there is a tier with all its margin.
    pub fn fill(&self) -> Option<Fill> {
        self.objects.whole_tier(&self.objects.topology()).map(|tier| self.fill_of(tier))
    }

    pub fn holdings(&self) -> Holdings {
        self.state.lock().holdings.clone()
    }

    /// The room that `policy` keeps for the tiered packs. Backing policies are taken to share devices.
    pub fn owed_bytes(&self, topology: &Topology, policy: &Policy) -> u64 {
        if topology.tier_policy().is_some_and(|tier| policy.lies_within(tier)) {
            return 0;
        }
        let raw_bytes = |(backing, bytes): (&PolicyId, &u64)| {
            topology.policy_or_strongest(*backing).layout.raw_bytes(*bytes)
        };
        let raw: u64 = self.state.lock().holdings.owed.iter().map(raw_bytes).sum();
        // Archives have footers, and end in part of a block.
        policy.layout.data_bytes(raw + raw / 128)
    }

    /// Takes a new count of the tiered packs.
    pub fn set_holdings(&self, holdings: Holdings) {
        let free_bytes = self.objects.topology().tier_policy().map_or(0, |tier| self.free_bytes(tier));
        let mut state = self.state.lock();
        (state.capacity_bytes, state.holdings) = (holdings.bytes + free_bytes, holdings);
    }

    /// Counts a pack that has just left the write buffer, until the next count has it.
    pub fn note_stored(&self, backing: PolicyId, stored: &StoredPack) {
        if stored.object.policy != backing {
            let bytes = stored.object.length.into();
            self.state.lock().holdings.add(backing, stored.is_resident, bytes, bytes);
        }
    }

    /// When a stream last began a pack, on the tier or past it.
    pub fn last_stream(&self) -> Option<Duration> {
        self.state.lock().last_stream
    }

    pub fn note_departure(&self) {
        self.state.lock().departures += 1;
    }

    /// Grows whenever packs have left the tier.
    pub fn departures(&self) -> u64 {
        self.state.lock().departures
    }
}
