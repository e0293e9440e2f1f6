//! Finds the partitions that need repair, by comparing each device's digests with its ring neighbours'.
//! An elastic policy has no homes, so there it compares those of all devices.
//!
//! Nothing is done on a device that a mount holds, as the mount repairs with more knowledge.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, RandomState};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use super::elastic::Holdings;
use super::listing::Summary;
use super::repair::{Outcome, Reach, repair_partition};
use super::served::Served;
use super::{Node, wide};
use crate::archive::Partition;
use crate::clock::since_boot;
use crate::device::node::wire::Assignment;
use crate::device::node::{NodeDevice, Transport};
use crate::device::{Address, DeviceError};
use crate::ids::DeviceId;
use crate::meta::{Root, Roots};
use crate::object::Policy;
use crate::plural::counted;

/// A partition that could not be put right is left alone for this long, unless something changes.
const REST: Duration = Duration::from_secs(3600);
/// The pause after a pass in which a mount or another node was in the way.
const SOON: Duration = Duration::from_secs(2);

fn assignments_of((policy, partition): Partition) -> RangeInclusive<Assignment> {
    (policy, partition, 0)..=(policy, partition, u8::MAX)
}

/// `None` for a strict policy, and for a policy or partition that exists only in a file's name.
fn elastic_policy(root: &Root, (policy, partition): Partition) -> Option<&Policy> {
    root.topology
        .policy(policy)
        .ok()
        .filter(|policy| policy.is_elastic() && policy.ring.has_partition(partition))
}

/// A partition that needs repair.
struct Due {
    partition: Partition,
    /// The devices that take part.
    devices: BTreeSet<DeviceId>,
    /// A hash of what those devices hold in the partition.
    circumstances: u64,
}

/// Repairs one device. Each device has its own repairer, so that a disk that hangs holds up no other's
/// repair.
pub struct Repairer {
    node: Arc<Node>,
    name: String,
    reach: Reach,
    hasher: RandomState,
    /// When a repair last achieved nothing, by the hash of its circumstances.
    tried: BTreeMap<u64, Duration>,
    /// For a partition of an elastic policy, a hash of the holdings with which it was last found whole.
    whole: BTreeMap<Partition, u64>,
}

/// The digests of other devices, each asked for once in a pass. `None` for one that gave none.
struct Peers<'a> {
    transport: &'a dyn Transport,
    digests: BTreeMap<String, Option<BTreeMap<Assignment, u64>>>,
    was_held: bool,
}

impl Peers<'_> {
    fn device(&self, location: &str) -> Option<NodeDevice> {
        // Local directories and buckets are for a mount to reach.
        let Ok(Some(Address::Node(address))) = Address::parse(location) else { return None };
        NodeDevice::peek(&address, self.transport).ok()
    }

    fn digests_of(&mut self, root: &Root, device: DeviceId) -> Option<&BTreeMap<Assignment, u64>> {
        let location = root.topology.locations.get(&device)?;
        if !self.digests.contains_key(location) {
            let digests = self.device(location).map(|device| device.digests());
            self.was_held |= matches!(digests, Some(Err(DeviceError::InUse)));
            self.digests.insert(location.clone(), digests.and_then(Result::ok));
        }
        self.digests[location].as_ref()
    }

    fn digest(&mut self, root: &Root, device: DeviceId, assignment: Assignment) -> Option<u64> {
        Some(self.digests_of(root, device)?.get(&assignment).copied().unwrap_or(0))
    }

    /// What all devices hold in a partition, and those of them that answered.
    fn holdings(&mut self, root: &Root, partition: Partition) -> (Holdings, BTreeSet<DeviceId>) {
        let (mut holdings, mut answering) = (Holdings::default(), BTreeSet::new());
        for device in root.topology.devices.iter().map(|device| device.id) {
            let Some(digests) = self.digests_of(root, device) else { continue };
            answering.insert(device);
            for (&(_, _, index), &digest) in digests.range(assignments_of(partition)) {
                holdings.add(index, device, digest);
            }
        }
        (holdings, answering)
    }

    /// The partitions in which this device has what a neighbour lacks, or has archives whose home is another.
    fn differing(&mut self, own: &Summary, root: &Root) -> BTreeSet<Partition> {
        let mut found = BTreeSet::new();
        for (&(policy, partition, index), &digest) in &own.digests {
            let is_strict = elastic_policy(root, (policy, partition)).is_none();
            let Some(homes) = root.topology.homes(policy, partition).filter(|_| is_strict) else { continue };
            let (index, width) = (usize::from(index), homes.len());
            let mut digest_at =
                |index: usize| self.digest(root, homes[index], (policy, partition, index as u8));
            let differs = match homes.get(index) {
                Some(home) if *home == own.label.device => {
                    let neighbours = [(index + 1) % width, (index + width - 1) % width];
                    neighbours.into_iter().filter_map(digest_at).any(|theirs| theirs != digest)
                }
                Some(_) => digest_at(index).is_some(),
                None => false,
            };
            found.extend(differs.then_some((policy, partition)));
        }
        found
    }

    /// The partitions in which this device has archives, and whose homeless archives do not add up to
    /// `expected` over all devices. `expected` is from `wide::expected_digests`.
    fn differing_beyond_ring(
        &mut self,
        own: &Summary,
        root: &Root,
        expected: &BTreeMap<Assignment, u64>,
    ) -> BTreeSet<Partition> {
        let mut found = BTreeSet::new();
        for (&assignment @ (policy, partition, _), &digest) in expected {
            let takes_part = elastic_policy(root, (policy, partition)).is_none()
                && own.digests.range(assignments_of((policy, partition))).next().is_some();
            let stored =
                root.topology.devices.iter().filter_map(|device| self.digest(root, device.id, assignment));
            if takes_part && stored.fold(0, u64::wrapping_add) != digest {
                found.insert((policy, partition));
            }
        }
        found
    }

    /// The newest root. `None` unless a majority answers, as the ring may have changed while this device was
    /// away. Devices from another history have no location in it, and so take part in no repair.
    fn newest_root(&self, known: &Root, own: DeviceId) -> Option<Root> {
        let ask = |(device, location): (&DeviceId, &String)| {
            let is_silent = matches!(self.digests.get(location), Some(None));
            let peer = self.device(location).filter(|_| !is_silent)?;
            Some((*device, Some(Root::read(&peer, known.pool).ok()??)))
        };
        let roots = Roots::among(known.topology.locations.iter().filter_map(ask).collect()).ok()?;
        let may_repair = roots.is_certain() && !roots.set_aside.contains(&own);
        let mut root = roots.newest;
        root.topology.locations.retain(|device, _| !roots.set_aside.contains(device));
        (may_repair && root.features.check_writable().is_ok()).then_some(root)
    }
}

impl Repairer {
    pub fn new(node: Arc<Node>, name: &str, reach: impl Into<Reach>) -> Self {
        let (tried, whole) = Default::default();
        Self { node, name: name.into(), reach: reach.into(), hasher: RandomState::new(), tried, whole }
    }

    /// Goes over the device once, and returns how long to rest.
    pub fn pass(&mut self, interval: Duration) -> Duration {
        let (node, transport) = (self.node.clone(), self.reach.transport.clone());
        self.tried.retain(|_, when| since_boot() < *when + REST);
        let mut peers = Peers { transport: &*transport, digests: BTreeMap::new(), was_held: false };
        let is_finished = self.go_over(&node.devices[&self.name], &mut peers);
        // The pause is random, so that two nodes that were in each other's way do not meet again.
        if is_finished { interval } else { interval.min(SOON).mul_f32(0.5 + fastrand::f32()) }
    }

    /// Repairs what is due on the device. Returns false if another pass should follow soon.
    fn go_over(&mut self, served: &Served, peers: &mut Peers) -> bool {
        let own = match served.summary() {
            Ok(own) => own,
            Err(error) => return !matches!(error, DeviceError::InUse),
        };
        self.whole.retain(|partition, _| own.digests.range(assignments_of(*partition)).next().is_some());
        let Some(known) = &own.root else { return true };
        if self.due(&own, known, peers).is_empty() {
            return true;
        }
        let Some(root) = peers.newest_root(known, own.label.device) else { return true };
        let mut due = self.due(&own, &root, peers);
        if peers.was_held {
            return true;
        }
        // Shuffled, so that neighbours seldom want the same partition at once.
        fastrand::shuffle(&mut due);
        let (mut is_finished, mut repaired) = (true, 0);
        for Due { partition, devices, circumstances } in due {
            if served.sessions.is_held_whole() {
                is_finished = false;
                break;
            }
            match repair_partition(&self.reach, &root, partition, &devices, own.label.device) {
                Outcome::Interrupted => is_finished = false,
                Outcome::Whole(holdings) => {
                    self.whole.insert(partition, self.hasher.hash_one(holdings));
                }
                Outcome::Done { objects: 0 } => drop(self.tried.insert(circumstances, since_boot())),
                Outcome::Done { objects } => repaired += objects,
            }
        }
        if repaired > 0 {
            log::info!(
                "{:?}: rebuilt or moved the archives of {}",
                served.location,
                counted(repaired, "object")
            );
        }
        is_finished && repaired == 0
    }

    /// The partitions that need repair, and have not been gone over in the same circumstances.
    fn due(&self, own: &Summary, root: &Root, peers: &mut Peers) -> Vec<Due> {
        let homeless = wide::expected_digests(root);
        let mut due = self.due_by_homes(own, root, &homeless, peers);
        due.extend(self.due_by_holdings(own, root, &homeless, peers));
        due.retain(|due| !self.tried.contains_key(&due.circumstances));
        due
    }

    /// The partitions of elastic policies that this device repairs, and that are not known to be whole.
    fn due_by_holdings(
        &self,
        own: &Summary,
        root: &Root,
        homeless: &BTreeMap<Assignment, u64>,
        peers: &mut Peers,
    ) -> Vec<Due> {
        let held: BTreeSet<_> = own.digests.keys().map(|&(policy, number, _)| (policy, number)).collect();
        let describe = |partition: Partition| {
            let policy = elastic_policy(root, partition)?;
            let (holdings, mut devices) = peers.holdings(root, partition);
            let width = policy.layout.scheme.width() + homeless.range(assignments_of(partition)).count();
            if !holdings.is_repaired_by(own.label.device)
                || holdings.is_even(width)
                || self.whole.get(&partition) == Some(&self.hasher.hash_one(&holdings))
            {
                return None;
            }
            devices.retain(|device| policy.allows(*device) || holdings.has(*device));
            let circumstances = self.hasher.hash_one((partition, &devices, holdings));
            Some(Due { partition, devices, circumstances })
        };
        held.into_iter().filter_map(describe).collect()
    }

    /// The partitions of strict policies in which this device differs from the others.
    fn due_by_homes(
        &self,
        own: &Summary,
        root: &Root,
        homeless: &BTreeMap<Assignment, u64>,
        peers: &mut Peers,
    ) -> Vec<Due> {
        let mut partitions = peers.differing(own, root);
        partitions.extend(peers.differing_beyond_ring(own, root, homeless));
        let describe = |partition @ (policy, number): Partition| {
            let homes = (0..).zip(root.topology.homes(policy, number).unwrap_or_default());
            let mut asked: Vec<_> = homes.map(|(index, &home)| (home, (policy, number, index))).collect();
            // Any device may have an archive that has no home, or be given it.
            for (&assignment, _) in homeless.range(assignments_of(partition)) {
                asked.extend(root.topology.devices.iter().map(|device| (device.id, assignment)));
            }
            let answering: Vec<_> = asked
                .into_iter()
                .filter_map(|(device, assignment)| Some((device, peers.digest(root, device, assignment)?)))
                .collect();
            let held: Vec<_> = own.digests.range(assignments_of(partition)).collect();
            let circumstances = self.hasher.hash_one((own.label.device, &answering, held));
            let devices = answering.into_iter().map(|(device, _)| device).chain([own.label.device]).collect();
            Due { partition, devices, circumstances }
        };
        partitions.into_iter().map(describe).collect()
    }
}

#[cfg(test)]
mod tests;
