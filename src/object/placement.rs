//! Chooses devices for archives and journals. No choice puts two of one object on one device.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::space::Capacity;
use super::{Devices, ObjectError, Policy, Slot, Topology, sturdy, tier};
use crate::archive::Layout;
use crate::codec::Scheme;
use crate::device::{DeviceError, Medium};
use crate::ids::DeviceId;
use crate::ring::{RingDevice, handoff_order, take_farthest};

pub type Choice = (DeviceId, Arc<Slot>);

pub struct JournalPlaces {
    pub copies: Vec<Choice>,
    /// How many copies the journal should have.
    pub wanted: usize,
    /// If the copies are on the tier, the least room that any of their devices has.
    pub room_on_tier: Option<u64>,
}

/// Chooses devices by one topology. It is made anew for each decision.
pub struct Placer<'a> {
    devices: &'a Devices,
    topology: Arc<Topology>,
    capacity: Capacity<'a>,
}

/// What a device must offer to be given an archive of a put.
#[derive(Clone, Copy)]
enum PlacementRule {
    /// Like `RoomAndReputation`, and the room takes the whole archive besides the archives on their way.
    RoomForAll,
    /// The device has room outside its reserve, and its reputation is not poor.
    RoomAndReputation,
    /// The device has room outside its reserve.
    Room,
    /// The device is online, though it may have to use its reserve.
    Online,
}

impl PlacementRule {
    const STRICTEST_FIRST: [Self; 4] = [Self::RoomForAll, Self::RoomAndReputation, Self::Room, Self::Online];
}

/// How fit a device is for a journal. A shunned device is one that is draining or has a poor reputation.
#[derive(Clone, Copy, PartialEq)]
enum JournalFitness {
    Roomy,
    RoomyButShunned,
    Full,
    FullAndShunned,
}

impl JournalFitness {
    const BEST_FIRST: [Self; 4] = [Self::Roomy, Self::RoomyButShunned, Self::Full, Self::FullAndShunned];
}

/// The devices that can be given archives now.
pub fn takers(devices: &Devices, topology: &Topology) -> Vec<Choice> {
    let present = topology.staying().filter_map(|device| choice(devices, device));
    present.filter(|(_, slot)| slot.is_online()).collect()
}

/// The devices that can be given archives of `policy` now.
pub fn takers_for(devices: &Devices, topology: &Topology, policy: &Policy) -> Vec<Choice> {
    takers(devices, topology).into_iter().filter(|(device, _)| policy.allows(*device)).collect()
}

fn choice(devices: &Devices, device: &RingDevice) -> Option<Choice> {
    Some((device.id, devices.slot_of(device.id)?.clone()))
}

fn devices_in(chosen: &[Option<Choice>]) -> Vec<DeviceId> {
    chosen.iter().flatten().map(|(device, _)| *device).collect()
}

impl<'a> Placer<'a> {
    pub(super) fn new(devices: &'a Devices, topology: Arc<Topology>, capacity: Capacity<'a>) -> Self {
        Self { devices, topology, capacity }
    }

    /// Like `fit`, for an object of about this length under an elastic policy. The object gets an archive on
    /// each device that is returned.
    pub(super) fn fit_elastic(
        &self,
        policy: &Policy,
        (partition, bytes): (u32, u64),
        full: &[DeviceId],
    ) -> Result<(Layout, Vec<DeviceId>), ObjectError> {
        let (model, homes) = (self.capacity.pledged_model(policy), policy.ring.primaries(partition));
        let model = model.without(|device| full.contains(&device));
        let chosen = (model.without(|device| self.devices.reputations.is_poor(device)).choose(bytes, homes))
            .or_else(|| model.choose(bytes, homes))
            .or_else(|| model.choose_regardless(bytes));
        match chosen.and_then(|chosen| Some((policy.layout_on(chosen.len())?, chosen))) {
            Some(fitted) => Ok(fitted),
            None => self.fit(policy, policy.narrowest(), full),
        }
    }

    /// The layout nearest to `wanted` that a put could have without the `full` devices, and the devices that
    /// it could use.
    pub(super) fn fit(
        &self,
        policy: &Policy,
        wanted: Layout,
        full: &[DeviceId],
    ) -> Result<(Layout, Vec<DeviceId>), ObjectError> {
        let mut usable: Vec<_> =
            takers(self.devices, &self.topology).into_iter().map(|(device, _)| device).collect();
        usable.retain(|device| !full.contains(device));
        // Data that was accepted must be stored, even outside its policy's devices. Repair takes it home.
        if usable.iter().filter(|&&device| policy.allows(device)).count() >= 2 {
            usable.retain(|&device| policy.allows(device));
        }
        // A full device will not be given its archive later, so the parity must fit the others.
        let online = usable.len();
        let layout = match full.is_empty() || wanted.duplicates_make_up_for(online) {
            true => wanted.fitted_to(online).ok_or(ObjectError::TooFewDevices { online, needed: 2 }),
            false => sturdy::narrowed(wanted, policy.layout, online)
                .ok_or(ObjectError::NoQuorum { stored: 0, cause: DeviceError::Full }),
        };
        Ok((layout?, usable))
    }

    /// A device for each fragment index, as far as `usable` goes: its primary, else a handoff.
    /// A laxer rule is tried only for the indexes that a stricter one has left without a device.
    pub(super) fn place(
        &self,
        policy: &Policy,
        partition: u32,
        (scheme, archive_bytes): (Scheme, i64),
        usable: &[DeviceId],
    ) -> Vec<Option<Choice>> {
        let primaries = policy.ring.primaries(partition);
        let mut chosen: Vec<Option<Choice>> = vec![None; scheme.width()];
        for rule in PlacementRule::STRICTEST_FIRST {
            let fits = |slot: &Slot| {
                slot.device().is_some_and(|device| {
                    usable.contains(&device) && self.meets(rule, (device, slot), archive_bytes)
                })
            };
            for (index, &primary) in primaries.iter().enumerate().take(scheme.width()) {
                if chosen[index].is_none() && !devices_in(&chosen).contains(&primary) {
                    let slot = self.devices.online_slot_of(primary).filter(|slot| fits(slot));
                    chosen[index] = slot.map(|slot| (primary, slot.clone()));
                }
            }
            for index in 0..chosen.len() {
                if chosen[index].is_none() {
                    chosen[index] = self.handoff(partition, &devices_in(&chosen), fits);
                }
            }
        }
        debug_assert_eq!(
            BTreeSet::from_iter(devices_in(&chosen)).len(),
            chosen.iter().flatten().count(),
            "a device was given two archives of one put"
        );
        chosen
    }

    fn meets(&self, rule: PlacementRule, (device, slot): (DeviceId, &Slot), archive_bytes: i64) -> bool {
        let has_room = || self.capacity.spare_bytes(slot) > 0;
        match rule {
            PlacementRule::RoomForAll => {
                let pledged = slot.pledged_bytes.load(Ordering::Relaxed);
                self.capacity.spare_bytes(slot) >= (archive_bytes - pledged).into()
                    && self.meets(PlacementRule::RoomAndReputation, (device, slot), archive_bytes)
            }
            PlacementRule::RoomAndReputation => has_room() && !self.devices.reputations.is_poor(device),
            PlacementRule::Room => has_room(),
            PlacementRule::Online => true,
        }
    }

    /// The first handoff of a partition that is online, fits, and is farthest from `taken`.
    pub fn handoff(
        &self,
        partition: u32,
        taken: &[DeviceId],
        fits: impl Fn(&Slot) -> bool,
    ) -> Option<Choice> {
        let (taken, mut candidates): (Vec<_>, Vec<_>) =
            self.topology.devices.iter().partition(|device| taken.contains(&device.id));
        candidates.retain(|device| self.devices.online_slot_of(device.id).is_some_and(|slot| fits(slot)));
        candidates.retain(|device| !self.topology.draining.contains(&device.id));
        handoff_order(partition, &mut candidates);
        choice(self.devices, take_farthest(&mut candidates, &taken)?)
    }

    /// Devices for a journal. `topology` is that of the root which will name the journal, and may not be adopted yet.
    pub(super) fn for_a_journal(&self, topology: &Topology) -> JournalPlaces {
        let wanted = topology.metadata_policy().layout.tolerance() + 1;
        if let Some(policy) = tier::for_the_journal(self.devices, topology) {
            let spare = |device| {
                self.devices.online_slot_of(device).map_or(0, |slot| self.capacity.spare_bytes(slot))
            };
            let mut copies = self.spread(wanted, topology, |device| policy.allows(device));
            copies.retain(|(device, _)| spare(*device) > 0);
            if copies.len() >= wanted.min(policy.layout.tolerance() + 1) {
                let room = copies.iter().map(|(device, _)| spare(*device)).min().unwrap_or(0);
                return JournalPlaces {
                    wanted: copies.len(),
                    copies,
                    room_on_tier: u64::try_from(room).ok(),
                };
            }
        }
        JournalPlaces { copies: self.spread(wanted, topology, |_| true), wanted, room_on_tier: None }
    }

    /// Up to `count` online devices in different failure domains, the emptiest first.
    fn spread(&self, count: usize, topology: &Topology, allows: impl Fn(DeviceId) -> bool) -> Vec<Choice> {
        let spare_bytes = |id| self.devices.online_slot_of(id).map(|slot| self.capacity.spare_bytes(slot));
        let allowed = topology.devices.iter().filter(|device| allows(device.id));
        let mut ranked: Vec<_> =
            allowed.filter_map(|device| Some((spare_bytes(device.id)?, device))).collect();
        // An append to a bucket is slow, and is paid for.
        let is_bucket = |id| self.devices.slot_of(id).is_some_and(|slot| slot.medium == Medium::Bucket);
        ranked.sort_by_cached_key(|(spare, device)| (is_bucket(device.id), -spare));
        let is_shunned = |id| topology.draining.contains(&id) || self.devices.reputations.is_poor(id);
        let fitness_of = |spare: i128, id| match (spare > 0, is_shunned(id)) {
            (true, false) => JournalFitness::Roomy,
            (true, true) => JournalFitness::RoomyButShunned,
            (false, false) => JournalFitness::Full,
            (false, true) => JournalFitness::FullAndShunned,
        };
        let mut taken = Vec::new();
        for fitness in JournalFitness::BEST_FIRST {
            let equals = ranked.iter().filter(|(spare, device)| fitness_of(*spare, device.id) == fitness);
            let mut candidates = equals.map(|(_, device)| *device).collect();
            while taken.len() < count
                && let Some(next) = take_farthest(&mut candidates, &taken)
            {
                taken.push(next);
            }
        }
        taken.into_iter().filter_map(|device| choice(self.devices, device)).collect()
    }
}
