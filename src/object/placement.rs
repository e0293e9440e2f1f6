//! Chooses devices for archives and journals. No choice puts two on one device.

use std::sync::Arc;

use super::{ObjectStore, Policy, Slot, Topology};
use crate::codec::Scheme;
use crate::device::Medium;
use crate::ids::DeviceId;
use crate::ring::{RingDevice, handoff_order, take_farthest};

pub type Choice = (DeviceId, Arc<Slot>);

impl ObjectStore {
    /// The devices that can be given archives now.
    pub fn takers(&self) -> Vec<Choice> {
        self.topology()
            .staying()
            .filter_map(|device| self.choice(device))
            .filter(|(_, slot)| slot.is_online())
            .collect()
    }

    pub fn takers_for(&self, policy: &Policy) -> Vec<Choice> {
        self.takers().into_iter().filter(|(device, _)| policy.allows(*device)).collect()
    }

    /// Whether an object that is written now can have all the archives of its policy.
    pub fn can_write_in_full(&self, policy: &Policy) -> bool {
        self.takers_for(policy).len() >= policy.layout.scheme.width()
    }

    /// A device for each fragment index, as far as they go: its primary, else a handoff.
    /// A poor device comes after those, and one that has to use its reserve comes last.
    pub(super) fn place(
        &self,
        policy: &Policy,
        partition: u32,
        scheme: Scheme,
        usable: &[DeviceId],
    ) -> Vec<Option<Choice>> {
        let primaries = policy.ring.primaries(partition);
        let mut chosen: Vec<Option<Choice>> = vec![None; scheme.width()];
        for scruples in [2, 1, 0] {
            let fits = |slot: &Slot| {
                let Some(device) = slot.device().filter(|device| usable.contains(device)) else {
                    return false;
                };
                (scruples < 1 || self.spare_bytes(slot) > 0)
                    && (scruples < 2 || !self.devices.reputations.is_poor(device))
            };
            let taken =
                |chosen: &[Option<Choice>]| chosen.iter().flatten().map(|(id, _)| *id).collect::<Vec<_>>();
            for (index, &primary) in primaries.iter().enumerate().take(scheme.width()) {
                if chosen[index].is_none() && !taken(&chosen).contains(&primary) {
                    let slot = self.devices.online_slot_of(primary).filter(|slot| fits(slot));
                    chosen[index] = slot.map(|slot| (primary, slot.clone()));
                }
            }
            for index in 0..chosen.len() {
                if chosen[index].is_none() {
                    chosen[index] = self.handoff(partition, &taken(&chosen), fits);
                }
            }
        }
        chosen
    }

    /// The first handoff of a partition that is online, fits, and is farthest from `taken`.
    pub fn handoff(
        &self,
        partition: u32,
        taken: &[DeviceId],
        fits: impl Fn(&Slot) -> bool,
    ) -> Option<Choice> {
        let topology = self.topology();
        let (taken, mut candidates): (Vec<_>, Vec<_>) =
            topology.devices.iter().partition(|device| taken.contains(&device.id));
        candidates.retain(|device| self.devices.online_slot_of(device.id).is_some_and(|slot| fits(slot)));
        candidates.retain(|device| !topology.draining.contains(&device.id));
        handoff_order(partition, &mut candidates);
        self.choice(take_farthest(&mut candidates, &taken)?)
    }

    /// Up to `count` online devices in different failure domains, the emptiest first.
    pub fn spread(&self, count: usize, topology: &Topology) -> Vec<Choice> {
        let spare =
            |device: &RingDevice| self.devices.online_slot_of(device.id).map(|slot| self.spare_bytes(slot));
        let mut ranked: Vec<_> =
            topology.devices.iter().filter_map(|device| Some((spare(device)?, device))).collect();
        // An append to a bucket is slow, and is paid for.
        let is_bucket = |id| self.devices.slot_of(id).is_some_and(|slot| slot.medium == Medium::Bucket);
        ranked.sort_by_cached_key(|(spare, device)| (is_bucket(device.id), -spare));
        let is_shunned = |id| topology.draining.contains(&id) || self.devices.reputations.is_poor(id);
        let mut taken = Vec::new();
        for tier in [(true, false), (true, true), (false, false), (false, true)] {
            let tier = ranked.iter().filter(|(spare, device)| (*spare > 0, is_shunned(device.id)) == tier);
            let mut candidates = tier.map(|(_, device)| *device).collect();
            while taken.len() < count
                && let Some(next) = take_farthest(&mut candidates, &taken)
            {
                taken.push(next);
            }
        }
        taken.into_iter().filter_map(|device| self.choice(device)).collect()
    }

    fn choice(&self, device: &RingDevice) -> Option<Choice> {
        Some((device.id, self.devices.slot_of(device.id)?.clone()))
    }
}
