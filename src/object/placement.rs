//! Chooses devices for archives and journals. No choice puts two on one device.

use std::sync::Arc;

use super::{Bay, ObjectStore, Policy};
use crate::codec::Scheme;
use crate::ids::DeviceId;
use crate::ring::{RingDevice, handoff_order, take_farthest};

pub type Choice = (DeviceId, Arc<Bay>);

impl ObjectStore {
    /// A device for each fragment index, as far as they go: its primary, else a handoff.
    /// A device that has to use its reserve is the last choice.
    pub(super) fn place(
        &self,
        policy: &Policy,
        partition: u32,
        scheme: Scheme,
        excluded: &[DeviceId],
    ) -> Vec<Option<Choice>> {
        let primaries = &policy.ring.primaries(partition)[..scheme.width()];
        let mut chosen: Vec<Option<Choice>> = vec![None; scheme.width()];
        for needs_room in [true, false] {
            let fits = |bay: &Bay| {
                bay.device().is_some_and(|device| !excluded.contains(&device))
                    && (!needs_room || self.spare_bytes(bay) > 0)
            };
            let taken =
                |chosen: &[Option<Choice>]| chosen.iter().flatten().map(|(id, _)| *id).collect::<Vec<_>>();
            for (index, &primary) in primaries.iter().enumerate() {
                if chosen[index].is_none() && !taken(&chosen).contains(&primary) {
                    let bay = self.devices.online_bay_of(primary).filter(|bay| fits(bay));
                    chosen[index] = bay.map(|bay| (primary, bay.clone()));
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
    pub fn handoff(&self, partition: u32, taken: &[DeviceId], fits: impl Fn(&Bay) -> bool) -> Option<Choice> {
        let (taken, mut candidates): (Vec<_>, Vec<_>) =
            self.topology.devices.iter().partition(|device| taken.contains(&device.id));
        candidates.retain(|device| self.devices.online_bay_of(device.id).is_some_and(|bay| fits(bay)));
        handoff_order(partition, &mut candidates);
        self.choice(take_farthest(&mut candidates, &taken)?)
    }

    /// Up to `count` online devices in different failure domains, the emptiest first.
    pub fn spread(&self, count: usize) -> Vec<Choice> {
        let spare =
            |device: &RingDevice| self.devices.online_bay_of(device.id).map(|bay| self.spare_bytes(bay));
        let mut ranked: Vec<_> =
            self.topology.devices.iter().filter_map(|device| Some((spare(device)?, device))).collect();
        ranked.sort_by_key(|(spare, _)| -spare);
        let mut taken = Vec::new();
        for has_room in [true, false] {
            let tier = ranked.iter().filter(|(spare, _)| (*spare > 0) == has_room);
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
        Some((device.id, self.devices.bay_of(device.id)?.clone()))
    }
}
