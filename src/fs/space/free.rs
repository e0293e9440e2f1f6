//! How much data a policy can still take: what the devices have free, less what is on its way to them or reserved.

use std::sync::Arc;

use super::Reshaping;
use crate::fs::FsError;
use crate::fs::data::{Base, Claim, Landing, Ledger, WritePath};
use crate::fs::namespace::schema::{self, ReservedTotals};
use crate::fs::namespace::{Namespace, usage};
use crate::ids::PolicyId;
use crate::locks::Mutex;
use crate::meta::Freshness;
use crate::object::{ObjectStore, Policy, Topology, UsableSpace};

/// No pool is this large, and no product of it with a scheme's width overflows.
const MAX_RESERVED_BYTES: u64 = 1 << 54;

pub struct FreeSpace {
    objects: Arc<ObjectStore>,
    namespace: Arc<Namespace>,
    landing: Arc<Landing>,
    write_path: Arc<dyn WritePath>,
    ledger: Arc<Ledger>,
    reshaping: Arc<Reshaping>,
    /// Stands in for the row while that cannot be read.
    last_totals: Mutex<ReservedTotals>,
}

/// The space that is kept for `reserved_bytes`. Writing them also takes rows, and leaves objects part full. Blocks of
/// 4 KiB in random order take about a seventh of their size in rows.
fn kept_for(reserved_bytes: u64) -> u64 {
    let bytes = reserved_bytes.min(MAX_RESERVED_BYTES);
    bytes + bytes / 6 + (bytes / 4).min(4 << 20)
}

/// The part of what is kept that writes of 16 KiB or more, or in order, do without.
fn kept_for_scattered_writes(reserved_bytes: u64) -> u64 {
    let bytes = reserved_bytes.min(MAX_RESERVED_BYTES);
    bytes / 6 - bytes / 32
}

fn share_a_device(topology: &Topology, one: &Policy, other: &Policy) -> bool {
    topology.devices_of(one).any(|device| other.allows(device.id))
}

/// The room of `policy` that is kept for the reservations of all policies.
fn kept_from(topology: &Topology, policy: &Policy, totals: &ReservedTotals) -> u64 {
    let kept = totals.0.iter().map(|(other, bytes)| match topology.policy_or_strongest(*other) {
        other if !share_a_device(topology, policy, other) => 0,
        other => policy.layout.data_bytes(other.layout.raw_bytes(kept_for(*bytes)).min(MAX_RESERVED_BYTES)),
    });
    kept.fold(0, u64::saturating_add)
}

impl FreeSpace {
    pub fn new(
        base: &Base,
        write_path: Arc<dyn WritePath>,
        ledger: Arc<Ledger>,
        reshaping: Arc<Reshaping>,
    ) -> Self {
        Self {
            objects: base.objects.clone(),
            namespace: base.namespace.clone(),
            landing: base.landing.clone(),
            write_path,
            ledger,
            reshaping,
            last_totals: Mutex::default(),
        }
    }

    /// The room for data as the devices are now.
    pub fn usable(&self, policy: PolicyId, claim: Claim) -> UsableSpace {
        let totals = if claim == Claim::Reserved { ReservedTotals::default() } else { self.totals() };
        self.space_with(policy, 0, &totals)
    }

    /// The unreserved room, plus what freeing, compaction and reshaping would gain.
    pub fn promised(&self, policy: PolicyId) -> UsableSpace {
        self.space_with(policy, self.gain(policy), &self.totals())
    }

    /// The most that may be reserved under a policy in all, if that allows for `bytes` more than now. Those may
    /// take the last of the room without all of their own margin, but take none of another reservation's.
    pub fn ceiling(&self, policy: PolicyId, bytes: u64) -> Option<u64> {
        let mut others = self.totals();
        let own = others.0.remove(&policy).unwrap_or(0);
        let room = self.space_with(policy, self.gain(policy), &others).free_bytes;
        let wanted = own.checked_add(bytes).filter(|wanted| *wanted <= MAX_RESERVED_BYTES)?;
        (kept_for(wanted).saturating_sub(kept_for_scattered_writes(bytes)) <= room)
            .then(|| wanted.max(room.saturating_sub(kept_for(room) - room)))
    }

    /// The bytes that are reserved under all policies together.
    pub fn reserved_bytes(&self) -> u64 {
        self.totals().0.into_values().fold(0, u64::saturating_add)
    }

    /// The room of `policy` that would be kept for reservations, if those in `moving` had that policy.
    pub fn kept_after(&self, policy: PolicyId, moving: &ReservedTotals) -> u64 {
        let (topology, mut totals) = (self.objects.topology(), self.totals());
        for (from, bytes) in &moving.0 {
            let left = totals.0.entry(*from).or_default();
            let moved = (*left).min(*bytes);
            *left -= moved;
            let gained = totals.0.entry(policy).or_default();
            *gained = gained.saturating_add(moved);
        }
        kept_from(&topology, topology.policy_or_strongest(policy), &totals)
    }

    /// Takes in what deletions have freed since the background last looked.
    pub fn catch_up(&self) -> Result<(), FsError> {
        self.ledger.catch_up()
    }

    fn totals(&self) -> ReservedTotals {
        match self.namespace.view_as(Freshness::Rough, usage::reserved_totals) {
            Ok(totals) => {
                self.last_totals.lock().clone_from(&totals);
                totals
            }
            Err(_) => self.last_totals.lock().clone(),
        }
    }

    fn space_with(&self, policy: PolicyId, gain: u64, totals: &ReservedTotals) -> UsableSpace {
        let topology = self.objects.topology();
        let policy = topology.policy_or_strongest(policy);
        let UsableSpace { total_bytes, free_bytes } = self.objects.usable_space(policy);
        let inbound = policy.layout.data_bytes(self.write_path.backlog().raw_bytes)
            + self.landing.owed_bytes(&topology, policy);
        let there = (free_bytes + gain).saturating_sub(inbound).min(total_bytes.max(free_bytes));
        UsableSpace { total_bytes, free_bytes: there.saturating_sub(kept_from(&topology, policy, totals)) }
    }

    /// The room that freeing, compaction and reshaping would add.
    fn gain(&self, policy: PolicyId) -> u64 {
        let topology = self.objects.topology();
        let policy = topology.policy_or_strongest(policy);
        let stored = self.ledger.reclaimable_bytes().into_iter();
        let stored = stored.filter(|(other, _)| topology.policy_or_strongest(*other).lies_within(policy));
        let raw_bytes = stored.map(|(_, bytes)| bytes).sum::<u64>() + self.dead_backlog(&topology);
        policy.layout.data_bytes(raw_bytes) + self.reshaping.pending_gain(policy.id)
    }

    /// The raw bytes of the write path's backlog that have been deleted or overwritten already.
    fn dead_backlog(&self, topology: &Topology) -> u64 {
        let (backlog, mut dead) = (self.write_path.backlog().raw_bytes, 0);
        if backlog > 0 {
            self.write_path.inspect(&mut |view, lengths| {
                let dead_in = |(pack, length): (_, &u64)| {
                    let usage = schema::usage().get(view, pack).ok()??;
                    let layout = topology.policy_or_strongest(usage.policy).layout;
                    Some(layout.raw_bytes(length.saturating_sub(usage.live_bytes)))
                };
                dead = lengths.iter().filter_map(dead_in).sum();
            });
        }
        dead.min(backlog)
    }
}
