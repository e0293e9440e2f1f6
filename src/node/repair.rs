//! Repairs one partition as a mount would, but with archives' footers in the place of the catalog.
//!
//! It holds the partition on every device that takes part, from before it lists them to the end.
//! So no one else can remove the copy that it has verified while it removes another. Without the catalog it
//! cannot tell garbage from live data, so it frees no object, and a mount frees whatever garbage it rebuilds.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::elastic::{self, Holdings};
use super::wide::{is_live_checkpoint, is_replaced_checkpoint};
use crate::archive::{FOOTER_BYTES, Footer, Layout, ObjectInfo};
use crate::clock::{Clock, SystemClock};
use crate::device::node::{ClusterSecret, Scope, Transport};
use crate::device::{Connections, Connector, DeviceError, Holder, Medium, Platform};
use crate::heal::{Deferral, RepairPlan, repair};
use crate::ids::{DeviceId, ObjectId, PolicyId};
use crate::meta::Root;
use crate::object::{Devices, ObjectStore, Place, Policy, Round, Trouble};

/// An object's repair is planned this often, since one move can free another archive's home, and a failure
/// can reveal a damaged archive.
const ROUNDS_FOR_AN_OBJECT: usize = 4;

/// How a repairing node reaches devices, its own too.
#[derive(Clone)]
pub struct Reach {
    pub transport: Arc<dyn Transport>,
    pub clock: Arc<dyn Clock>,
    pub workers_for_each_device: usize,
}

impl From<ClusterSecret> for Reach {
    fn from(secret: ClusterSecret) -> Self {
        Self {
            transport: Arc::new(secret),
            clock: Arc::new(SystemClock::start()),
            workers_for_each_device: 2,
        }
    }
}

pub enum Outcome {
    Done {
        objects: usize,
    },
    /// A partition of an elastic policy needed nothing. These holdings were seen while it was held, and so may be
    /// newer than the digests that made it due.
    Whole(Holdings),
    /// Another process has taken a device, or a device went away.
    Interrupted,
}

/// What the archives of one object show.
enum Diagnosis {
    NeedsNothing,
    MayNeedRepair(ObjectInfo),
    /// The footers cannot be read, or disagree.
    Unknown,
}

pub fn repair_partition(
    reach: &Reach,
    root: &Root,
    (policy, partition): (PolicyId, u32),
    members: &BTreeSet<DeviceId>,
    own: DeviceId,
) -> Outcome {
    let Ok(policy) = root.topology.policy(policy) else { return Outcome::Done { objects: 0 } };
    let holder = Holder::new(fastrand::u64(..), true, Scope::Partition(policy.id, partition));
    let connections = Connections::over(reach.transport.clone(), holder);
    connections.set_epoch(root.promised_epoch);
    let platform = Platform::new(Arc::new(connections), reach.clock.clone(), reach.workers_for_each_device);
    let locations = members.iter().filter_map(|device| root.topology.locations.get(device));
    let locations: BTreeSet<_> =
        locations.filter(|location| Medium::of(location) == Medium::Node).cloned().collect();
    let Ok(devices) = Devices::discover(&platform, root.pool, &Vec::from_iter(locations)) else {
        return Outcome::Interrupted;
    };
    root.topology.device(own).inspect(|own| devices.set_region(&own.region));
    let is_taken = |trouble| matches!(trouble, Trouble::Device(DeviceError::InUse | DeviceError::Superseded));
    let outcome = match devices.slots().filter_map(|slot| slot.trouble()).any(is_taken) {
        true => Outcome::Interrupted,
        false => repair_all(&devices, root, policy),
    };
    devices.release();
    outcome
}

fn repair_all(devices: &Arc<Devices>, root: &Root, policy: &Policy) -> Outcome {
    let topology = &root.topology;
    // No writer has these devices, so every put has ended and nothing is pinned, whatever its epoch.
    let store = ObjectStore::new(devices.clone(), topology.clone(), u32::MAX, 0);
    let away =
        topology.devices.iter().map(|device| device.id).filter(|id| devices.online_slot_of(*id).is_none());
    let deferral = Deferral { awaited: away.collect(), heeds_threshold: topology.draining.is_empty() };
    let (online, mut objects) = (devices.online().count(), 0);
    let (mut holdings, mut is_whole) = (Holdings::default(), policy.is_elastic());
    for id in store.strays(usize::MAX) {
        holdings.add_places(&devices.online_places(id));
        match examine(devices, root, policy, id) {
            Diagnosis::NeedsNothing => {}
            Diagnosis::Unknown => is_whole = false,
            Diagnosis::MayNeedRepair(object) => {
                is_whole = false;
                objects += usize::from(repair_object(&store, policy, &object, &deferral));
            }
        }
        if devices.online().count() < online {
            break;
        }
    }
    // A failed read does not show that a mount has taken a device, but a refresh does.
    devices.refresh();
    if devices.online().count() < online {
        return Outcome::Interrupted;
    }
    if is_whole { Outcome::Whole(holdings) } else { Outcome::Done { objects } }
}

/// A whole object of an elastic policy stays where it lies. If it has the full width, no footer is read.
fn examine(devices: &Arc<Devices>, root: &Root, policy: &Policy, id: ObjectId) -> Diagnosis {
    let places = devices.online_places(id);
    let is_whole_at =
        |layout: Layout| policy.is_elastic() && elastic::is_whole(&places, layout.scheme.width());
    if !places.iter().any(Place::is_sound) || is_whole_at(policy.layout) && !is_live_checkpoint(root, id) {
        return Diagnosis::NeedsNothing;
    }
    match agreed_footer(devices, id) {
        Some(object) if is_whole_at(object.layout) || is_replaced_checkpoint(root, &object) => {
            Diagnosis::NeedsNothing
        }
        Some(object) => Diagnosis::MayNeedRepair(object),
        None => Diagnosis::Unknown,
    }
}

/// Returns whether the object has gained a sound archive.
fn repair_object(store: &ObjectStore, policy: &Policy, object: &ObjectInfo, deferral: &Deferral) -> bool {
    let before = store.devices.online_places(object.id);
    for _ in 0..ROUNDS_FOR_AN_OBJECT {
        let Some(mut plan) = RepairPlan::of(store, object, deferral) else { break };
        // An object with too few archives here is not rebuilt: the rest may be on handoffs, which will send
        // them home.
        plan.rebuilds.retain(|_| plan.margin >= 0);
        if policy.is_elastic() {
            elastic::restrain(store, &mut plan);
        }
        if plan.rebuilds.len() + plan.reverts.len() + plan.surplus.len() == 0 {
            break;
        }
        if let Err(error) = repair(store, &plan, &mut |_| true) {
            log::debug!("object {}: {error}", object.id);
        }
    }
    let sound = |places: Vec<Place>| -> BTreeSet<_> {
        places.into_iter().filter(|place| place.is_sound()).map(|place| (place.device, place.name)).collect()
    };
    !sound(store.devices.online_places(object.id)).is_subset(&sound(before))
}

/// `None` unless every intact footer says the same. With no catalog to ask, a dispute is left to a mount.
fn agreed_footer(devices: &Arc<Devices>, id: ObjectId) -> Option<ObjectInfo> {
    let mut round = Round::new(devices);
    for (tag, place) in devices.online_places(id).into_iter().filter(|place| place.is_sound()).enumerate() {
        round.read(tag, devices.online_slot_of(place.device)?, move |connection| {
            let path = place.name.path();
            let position = connection.device.size(&path)?.saturating_sub(FOOTER_BYTES as u64);
            Ok(Footer::decode(&connection.device.read(&path, position, FOOTER_BYTES)?)
                .ok()
                .zip(Some(place.name)))
        });
    }
    let footers: Vec<_> =
        round.finish().into_iter().filter_map(|(_, answer)| answer.ok().flatten()).collect();
    let object = footers.first()?.0.object;
    let agrees = |(footer, name): &(Footer, crate::archive::ArchiveName)| {
        (object.id, object.policy) == (id, name.policy)
            && *footer == Footer { pool: devices.pool, index: name.index, object }
    };
    footers.iter().all(agrees).then_some(object)
}
