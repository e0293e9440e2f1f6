//! Compares live objects with the inventory, and says what each needs. Reads no device.

use std::collections::BTreeSet;

use super::loss::{can_make, may_rebuild, rated_places};
use crate::archive::ObjectInfo;
use crate::ids::DeviceId;
use crate::object::{Choice, Cohort, Condition, ObjectStore, Place, Policy, Slot, Topology, margin_of};
use crate::ring::{DomainCaps, RingDevice};

/// What one object needs. All its lost archives are rebuilt from one decoding.
pub struct RepairPlan {
    pub object: ObjectInfo,
    pub partition: u32,
    pub margin: isize,
    /// Carrying the plan out lets the object lose more devices. Otherwise it only moves archives.
    pub raises_margin: bool,
    /// Sync: an index that has no sound archive, and where it is to go.
    pub rebuilds: Vec<(u8, Choice)>,
    /// Revert: an archive that is in the wrong place or lacks its durable mark, and where it is to go.
    pub reverts: Vec<(Place, Choice)>,
    /// Archives that are not needed once another of their index has been verified.
    pub surplus: Vec<Place>,
}

/// What can wait, as long as an object has margin.
#[derive(Clone, Default, PartialEq)]
pub struct Deferral {
    /// Devices that have been away only briefly, and are not rebuilt elsewhere yet.
    pub awaited: BTreeSet<DeviceId>,
    pub heeds_threshold: bool,
}

/// How badly an archive needs a device.
#[derive(Clone, Copy, PartialEq)]
enum Need {
    Ordinary,
    /// The archive is missing and no good device is free, so a shunned or suspect one will do.
    LastResort,
}

struct Planner<'a> {
    store: &'a ObjectStore,
    topology: &'a Topology,
    policy: &'a Policy,
    /// The limits for each failure domain, as an elastic object has no ring homes to keep its archives apart.
    caps: DomainCaps,
    partition: u32,
    places: &'a [Place],
    /// The devices that have a sound archive of the object, or are to get one.
    holders: Vec<DeviceId>,
}

impl RepairPlan {
    /// `None` when nothing can or need be done for the object now.
    pub fn of(store: &ObjectStore, object: &ObjectInfo, deferral: &Deferral) -> Option<Self> {
        let may_rebuild = |index| may_rebuild(store, object, index);
        let (_, partition) = store.topology().partition_of(object);
        Self::for_places(store, (object, partition), &rated_places(store, object), &may_rebuild, deferral)
    }

    /// What each object of a cohort needs, as a plan for its stand-in, which is given `length`.
    pub fn of_cohort(store: &ObjectStore, cohort: &Cohort, length: u32, deferral: &Deferral) -> Option<Self> {
        let object = ObjectInfo { length, ..cohort.stand_in() };
        let may_rebuild = |index| can_make(store, object.layout, cohort.places(), index);
        let places = store.devices.online_among(cohort.places());
        Self::for_places(store, (&object, cohort.class.partition.1), &places, &may_rebuild, deferral)
    }

    fn for_places(
        store: &ObjectStore,
        (object, partition): (&ObjectInfo, u32),
        places: &[Place],
        may_rebuild: &dyn Fn(u8) -> bool,
        deferral: &Deferral,
    ) -> Option<Self> {
        let topology = store.topology();
        let (policy, scheme) = (topology.policy(object.policy).ok()?, object.layout.scheme);
        let margin = margin_of(object.layout, places);
        // A checkpoint has more margin than its policy, and waits for no more losses.
        let extra_margin = object.layout.tolerance().saturating_sub(policy.layout.tolerance()) as isize;
        let can_wait = deferral.heeds_threshold && margin - extra_margin > policy.repair_threshold.into();
        let holders = places.iter().filter(|place| place.is_sound()).map(|place| place.device).collect();
        let caps = if policy.is_elastic() && extra_margin == 0 {
            topology.caps_of(policy)
        } else {
            Default::default()
        };
        let mut planner = Planner { store, topology: &topology, policy, caps, partition, places, holders };
        let mut plan = Self {
            object: *object,
            partition,
            margin,
            raises_margin: false,
            rebuilds: Vec::new(),
            reverts: Vec::new(),
            surplus: Vec::new(),
        };

        // Homes are given out first, so that no handoff takes one.
        let mut homeless = Vec::new();
        for index in 0..scheme.width() as u8 {
            // A checkpoint may be wider than its ring. Any device will do for the indexes beyond.
            let home = policy.ring.primaries(partition).get(usize::from(index)).copied();
            let is_awaited = deferral.awaited.iter().any(|away| match policy.is_elastic() {
                true => topology.devices_of(policy).any(|device| device.id == *away),
                false => home.is_none_or(|home| home == *away),
            });
            let home = if policy.is_elastic() { planner.elastic_home(index, home) } else { home };
            let best = planner.best(index, home);
            let is_sound = best.is_some_and(|best| best.is_sound());
            if !is_sound && can_wait || best.is_none() && !may_rebuild(index) {
                continue;
            }
            let others = places.iter().filter(|place| place.name.index == index && Some(**place) != best);
            // An original stays beside its copy with holes, since its bad blocks may yet be read.
            let stays = |other: &Place| {
                best.is_some_and(|best| best.condition == Condition::Partial && best.device == other.device)
            };
            plan.surplus.extend(others.filter(|other| !stays(other)));
            let may_stay = is_sound && best.is_some_and(|best| planner.may_keep(&best));
            // An object with less parity than its policy will be rewritten anyway, and is safest left where it is.
            if may_stay && (policy.is_elastic() || object.layout.tolerance() < policy.layout.tolerance()) {
                continue;
            }
            match planner.claim(home, index, Need::Ordinary) {
                Some(target) => plan.add(index, best, target),
                None if may_stay => {}
                None if !is_sound && margin > 0 && is_awaited => {}
                None => homeless.push((index, home, best)),
            }
        }
        let lacks_homes = policy.is_elastic() || scheme.width() > policy.ring.primaries(partition).len();
        // What is missing comes before what is only in a bad place.
        homeless.sort_by_key(|(_, _, best)| best.is_some_and(|best| best.is_sound()));
        for (index, home, best) in homeless {
            let is_missing = best.is_none_or(|best| !best.is_sound());
            if let Some(target) = planner
                .claim_handoff(Need::Ordinary)
                .or_else(|| if is_missing { planner.claim(home, index, Need::LastResort) } else { None })
                // With more indexes than homes, there may be no other device for this one.
                .or_else(|| {
                    if is_missing && lacks_homes { planner.claim_handoff(Need::LastResort) } else { None }
                })
            {
                plan.add(index, best, target);
            }
        }

        let will_be_sound = |index| {
            plan.rebuilds.iter().any(|(rebuilt, _)| *rebuilt == index)
                || plan.reverts.iter().any(|(source, _)| source.name.index == index)
                || places.iter().any(|place| place.name.index == index && place.is_sound())
        };
        plan.surplus.retain(|place| will_be_sound(place.name.index));
        let is_crowded = |source: &Place| {
            places.iter().any(|other| other.device == source.device && other.name.index != source.name.index)
        };
        let gains = |(source, _): &(Place, Choice)| {
            !source.is_sound() || is_crowded(source) && margin < object.layout.tolerance() as isize
        };
        plan.raises_margin = !plan.rebuilds.is_empty() || plan.reverts.iter().any(gains);
        (plan.rebuilds.len() + plan.reverts.len() + plan.surplus.len() > 0).then_some(plan)
    }

    /// About how many bytes the plan reports to its `Pace`.
    pub fn bytes(&self) -> u64 {
        let length = u64::from(self.object.length);
        let rebuilt = if self.rebuilds.is_empty() { 0 } else { length };
        rebuilt + self.reverts.len() as u64 * length / self.object.layout.scheme.data() as u64
    }

    fn targets(&self) -> impl Iterator<Item = DeviceId> {
        let rebuilds = self.rebuilds.iter().map(|(_, (device, _))| *device);
        rebuilds.chain(self.reverts.iter().map(|(_, (device, _))| *device))
    }

    fn add(&mut self, index: u8, source: Option<Place>, target: Choice) {
        debug_assert!(
            self.targets().all(|device| device != target.0),
            "a device was given two archives of one plan"
        );
        match source {
            Some(source) => self.reverts.push((source, target)),
            None => self.rebuilds.push((index, target)),
        }
    }
}

impl Planner<'_> {
    fn is_shunned(&self, device: DeviceId) -> bool {
        self.topology.draining.contains(&device)
            || !self.policy.allows(device)
            || self.store.devices.reputations.is_poor(device)
    }

    /// An elastic archive's home is where it is. A missing archive goes to its home in the ring, if the domains
    /// allow.
    fn elastic_home(&self, index: u8, in_ring: Option<DeviceId>) -> Option<DeviceId> {
        let own = self.places.iter().filter(|place| place.name.index == index && self.may_keep(place));
        let held = own.min_by_key(|place| (!place.is_sound(), Some(place.device) != in_ring));
        held.map(|place| place.device).or(in_ring.filter(|home| self.is_within_caps(*home)))
    }

    fn is_within_caps(&self, device: DeviceId) -> bool {
        self.admits(self.holders.iter().copied(), device)
    }

    /// Whether the caps allow an archive on `device`, beside those of the `holders` that stay.
    fn admits(&self, holders: impl Iterator<Item = DeviceId>, device: DeviceId) -> bool {
        if self.caps == DomainCaps::default() {
            return true;
        }
        let path = |device| self.topology.device(device).map(RingDevice::domain_path);
        let staying: Vec<_> = holders.filter(|holder| !self.is_shunned(*holder)).filter_map(path).collect();
        path(device).is_some_and(|path| self.caps.admit(staying.iter().copied(), path))
    }

    /// The archive of an index that is most worth keeping, of those with no damage that can be mended.
    fn best(&self, index: u8, home: Option<DeviceId>) -> Option<Place> {
        let undamaged = self.places.iter().filter(|place| {
            place.name.index == index && matches!(place.condition, Condition::Intact | Condition::Partial)
        });
        undamaged
            .min_by_key(|place| (!place.is_sound(), !self.may_keep(place), Some(place.device) != home))
            .copied()
    }

    /// Whether an archive may stay: not on a device that is being emptied, nor on a device or in a failure domain
    /// that lower indexes fill.
    fn may_keep(&self, place: &Place) -> bool {
        let crowds = |other: &Place| {
            other.is_sound() && other.device == place.device && other.name.index < place.name.index
        };
        let earlier =
            self.places.iter().filter(|other| other.is_sound() && other.name.index < place.name.index);
        !self.is_shunned(place.device)
            && !self.places.iter().any(crowds)
            && self.admits(earlier.map(|other| other.device), place.device)
    }

    /// Takes an index's home for it, if that is free. A poor home is taken only as a last resort.
    fn claim(&mut self, home: Option<DeviceId>, index: u8, need: Need) -> Option<Choice> {
        let held =
            self.places.iter().find(|place| place.name.index == index && !self.is_shunned(place.device));
        let home = home.or(held.map(|place| place.device))?;
        // Mending an archive in its place takes no more room than it has.
        let mends = self.places.iter().any(|place| place.device == home && place.name.index == index);
        let slot = self
            .store
            .devices
            .online_slot_of(home)
            .filter(|slot| mends || self.store.spare_bytes(slot) > 0)?;
        if self.holders.contains(&home) || self.is_shunned(home) && need == Need::Ordinary {
            return None;
        }
        self.holders.push(home);
        Some((home, slot.clone()))
    }

    /// A device that has failed an audit is taken only as a last resort.
    fn claim_handoff(&mut self, need: Need) -> Option<Choice> {
        let reputations = &self.store.devices.reputations;
        let fits = |slot: &Slot| {
            self.store.spare_bytes(slot) > 0
                && slot.device().is_some_and(|device| {
                    self.policy.allows(device)
                        && (need == Need::LastResort
                            || !reputations.is_suspect(device) && self.is_within_caps(device))
                })
        };
        let choice = self.store.placer().handoff(self.partition, &self.holders, fits)?;
        self.holders.push(choice.0);
        Some(choice)
    }
}
