//! Makes the write buffer's new packs: decides where each is to be stored, and how long it may grow.

use std::sync::Arc;

use super::packs::Lane;
use crate::fs::data::landing::Arrival;
use crate::fs::data::pack::Pack;
use crate::fs::data::{Base, Landing, Limits};
use crate::ids::PolicyId;
use crate::object::{ObjectStore, Policy};

/// Packs on the tier are short: SSDs do not seek, and a short pack is freed or moved sooner.
const MAX_PACK_BYTES_ON_TIER: usize = 8 << 20;

pub struct Opener {
    objects: Arc<ObjectStore>,
    landing: Arc<Landing>,
    limits: Limits,
}

impl Opener {
    pub fn new(base: &Base) -> Self {
        Self { objects: base.objects.clone(), landing: base.landing.clone(), limits: base.limits }
    }

    /// A pack that has no number yet. `inbound_bytes` are those of the packs that are on their way to the tier.
    pub fn open(&self, lane: Lane, backing: PolicyId, inbound_bytes: usize) -> Pack {
        let topology = self.objects.topology();
        let backing = topology.policy_or_strongest(backing);
        let arrival = match lane {
            Lane::Small => Some(Arrival::SmallWrites),
            Lane::Stream(_) => Some(Arrival::Stream),
            Lane::Resident => Some(Arrival::Residents),
            Lane::Compaction => None,
        };
        let on_tier = |tier: &Policy| self.limits.pack_bytes(tier).min(MAX_PACK_BYTES_ON_TIER);
        let needed_bytes = |tier: &Policy| (inbound_bytes + on_tier(tier)) as u64;
        let tier = arrival.and_then(|arrival| self.landing.choose(&topology, backing, arrival, needed_bytes));
        let mut pack = Pack::new(0, backing);
        pack.limit_bytes = tier
            .map_or_else(|| self.limits.pack_bytes_as(backing, self.objects.next_layout(backing)), on_tier);
        match tier {
            Some(tier) => pack.bound_for(tier, lane == Lane::Resident),
            None => pack,
        }
    }
}
