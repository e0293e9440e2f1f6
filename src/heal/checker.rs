//! Compares live objects with the inventory, and says what each needs. Reads no device.

use std::collections::BTreeSet;

use crate::archive::ObjectInfo;
use crate::ids::DeviceId;
use crate::object::{Choice, ObjectStore, Place, margin_of};

/// What one object needs.
pub struct Job {
    pub object: ObjectInfo,
    pub partition: u32,
    pub margin: isize,
    /// Sync: an index that has no sound archive, and where it is to go.
    pub rebuilds: Vec<(u8, Choice)>,
    /// Revert: an archive on a handoff, and its home.
    pub reverts: Vec<(Place, Choice)>,
    /// Archives that are not needed once another of their index has been verified.
    pub surplus: Vec<Place>,
}

/// The state of all live objects.
#[derive(Debug, Default)]
pub struct Census {
    pub objects: u64,
    pub lowest_margin: Option<isize>,
    /// With less margin than their policy gives, but readable.
    pub degraded: u64,
    pub unreadable: u64,
}

impl Census {
    pub fn count(&mut self, store: &ObjectStore, object: &ObjectInfo) {
        let scheme = object.layout.scheme;
        let margin = margin_of(scheme, &store.devices.online_places(object.id));
        // An archive that is damaged somewhere, or on a failing device, may still give what is needed.
        let mut usable = store.devices.inventory.places(object.id);
        usable.retain(|place| store.devices.bay_of(place.device).is_some());
        let indexes: BTreeSet<_> = usable.iter().map(|place| place.name.index).collect();
        let full =
            store.topology.policy(object.policy).map_or(scheme, |policy| policy.layout.scheme).parity();
        self.objects += 1;
        self.lowest_margin = Some(self.lowest_margin.map_or(margin, |lowest| lowest.min(margin)));
        if indexes.len() < scheme.data() || store.devices.inventory.is_unreadable(object.id) {
            self.unreadable += 1;
        } else if margin < full as isize {
            self.degraded += 1;
        }
    }
}

impl Job {
    /// `None` when nothing can be done for the object now. While its home is away, an archive is
    /// rebuilt on a handoff if `use_handoffs` is set or the object has no margin left.
    pub fn plan(store: &ObjectStore, object: &ObjectInfo, use_handoffs: bool) -> Option<Self> {
        let policy = store.topology.policy(object.policy).ok()?;
        let scheme = object.layout.scheme;
        let partition = policy.ring.partition_of(object.id);
        let places = store.devices.online_places(object.id);
        let margin = margin_of(scheme, &places);
        let mut job = Self {
            object: *object,
            partition,
            margin,
            rebuilds: Vec::new(),
            reverts: Vec::new(),
            surplus: Vec::new(),
        };
        let mut holders: Vec<DeviceId> =
            places.iter().filter(|place| place.is_sound()).map(|place| place.device).collect();
        let has_room = |bay: &_| store.spare_bytes(bay) > 0;
        let mut homeless = Vec::new();

        for (index, &home) in (0..).zip(policy.ring.primaries(partition).iter().take(scheme.width())) {
            let of_index = || places.iter().filter(|place| place.name.index == index);
            let best = of_index().filter(|place| place.is_sound()).min_by_key(|place| place.device != home);
            // Mending an archive in its place takes no more room than it has.
            let fits = |bay: &_| has_room(bay) || of_index().any(|place| place.device == home);
            let free_home =
                store.devices.online_bay_of(home).filter(|bay| !holders.contains(&home) && fits(bay));
            match (best, free_home) {
                (Some(source), Some(bay)) => job.reverts.push((*source, (home, bay.clone()))),
                (None, Some(bay)) => job.rebuilds.push((index, (home, bay.clone()))),
                (None, None) => homeless.push(index),
                (Some(_), None) => {}
            }
            holders.extend(free_home.map(|_| home));
            job.surplus.extend(of_index().filter(|place| Some(*place) != best));
        }
        if use_handoffs || margin <= 0 || store.devices.online().count() == store.topology.devices.len() {
            for index in homeless {
                let Some(choice) = store.handoff(partition, &holders, has_room) else { break };
                holders.push(choice.0);
                job.rebuilds.push((index, choice));
            }
        }
        let will_be_sound = |index| {
            job.rebuilds.iter().any(|(rebuilt, _)| *rebuilt == index)
                || places.iter().any(|place| place.name.index == index && place.is_sound())
        };
        job.surplus.retain(|place| will_be_sound(place.name.index));
        (job.rebuilds.len() + job.reverts.len() + job.surplus.len() > 0).then_some(job)
    }
}
