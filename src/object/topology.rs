//! The devices and policies of a pool, as its root record lists them.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::{ObjectError, Policy, Standing, Tier};
use crate::archive::{Layout, ObjectInfo, Partition};
use crate::codec::{CodeType, MAX_FRAGMENTS_OF_A_KIND, Scheme};
use crate::ids::{DeviceId, PolicyId};
use crate::ring::{Ring, RingDevice};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Topology {
    pub devices: Vec<RingDevice>,
    /// Devices that are in no ring, and leave the pool once nothing needs them.
    pub draining: BTreeSet<DeviceId>,
    /// Where each device joined; for a device on a node, where a writer last found it. Nodes find each other by these.
    pub locations: BTreeMap<DeviceId, String>,
    pub next_device: DeviceId,
    /// The policy that the pool was made with, or the one that has taken its place.
    pub default_policy: Policy,
    pub other_policies: Vec<Policy>,
    /// The metadata's policy, which is as strong as any other and on all devices.
    pub metadata_policy: PolicyId,
    pub next_policy: PolicyId,
    pub tier: Option<Tier>,
    /// Schemes that the first policy no longer has. A pool file may still state one.
    pub former_schemes: BTreeSet<Scheme>,
}

/// The most frugal layout that has a copy in each of `regions`, and the tolerance of `like`.
fn spread_over(regions: usize, like: Layout, devices: &[RingDevice]) -> Option<(Layout, Ring)> {
    let parity = (like.tolerance() + 1).div_ceil(regions).max(2) - 1;
    (1..=like.scheme.data()).rev().find_map(|data| {
        let scheme = Scheme::new(data, parity).ok()?.duplicated(regions).ok()?;
        let layout = Layout { code: CodeType::RsVand, scheme, ..like };
        Some((layout, Policy::ring_for(layout, devices)?))
    })
}

impl Topology {
    pub fn of_new_pool(devices: Vec<RingDevice>, locations: &[String], default_policy: Policy) -> Self {
        Self {
            draining: BTreeSet::new(),
            locations: devices.iter().map(|device| device.id).zip(locations.to_vec()).collect(),
            next_device: DeviceId(devices.len() as u16),
            devices,
            default_policy,
            other_policies: Vec::new(),
            metadata_policy: PolicyId::DEFAULT,
            next_policy: PolicyId(PolicyId::DEFAULT.0 + 1),
            tier: None,
            former_schemes: BTreeSet::new(),
        }
    }

    pub fn policies(&self) -> impl Iterator<Item = &Policy> {
        std::iter::once(&self.default_policy).chain(&self.other_policies)
    }

    pub fn policies_mut(&mut self) -> impl Iterator<Item = &mut Policy> {
        std::iter::once(&mut self.default_policy).chain(&mut self.other_policies)
    }

    /// The policies that users can see.
    pub fn named_policies(&self) -> impl Iterator<Item = &Policy> {
        self.policies().filter(|policy| policy.standing != Standing::ForMetadata)
    }

    pub fn policy(&self, id: PolicyId) -> Result<&Policy, ObjectError> {
        self.policies().find(|policy| policy.id == id).ok_or(ObjectError::UnknownPolicy(id))
    }

    /// The policy `id`, or the metadata's if it has just been removed: data that was accepted must be stored somehow.
    pub fn policy_or_strongest(&self, id: PolicyId) -> &Policy {
        self.policy(id).unwrap_or(self.metadata_policy())
    }

    /// Where an object's archives belong.
    pub fn partition_of(&self, object: &ObjectInfo) -> Partition {
        (object.policy, self.policy_or_strongest(object.policy).ring.partition_of(object.id))
    }

    pub fn metadata_policy(&self) -> &Policy {
        self.policy(self.metadata_policy).unwrap_or(&self.default_policy)
    }

    pub fn tier_policy(&self) -> Option<&Policy> {
        self.policy(self.tier?.policy).ok()
    }

    /// Takes out a policy that is not the metadata's, and any hidden policy that the metadata has left. Returns
    /// false, and changes nothing, if `id` is the only policy with a name.
    #[must_use]
    pub fn remove_policy(&mut self, id: PolicyId) -> bool {
        if self.default_policy.id == id {
            let others = self.named_policies().filter(|policy| policy.id != id);
            let heir =
                others.min_by_key(|policy| (policy.standing != Standing::Active, policy.devices.is_some()));
            let Some(heir) = heir.cloned() else { return false };
            self.other_policies.retain(|policy| policy.id != heir.id);
            self.former_schemes.insert(std::mem::replace(&mut self.default_policy, heir).layout.scheme);
        }
        let kept = self.metadata_policy;
        self.other_policies.retain(|policy| {
            policy.id == kept || policy.id != id && policy.standing != Standing::ForMetadata
        });
        true
    }

    /// Gives the policy the next id.
    pub fn add_policy(&mut self, policy: Policy) -> PolicyId {
        let id = self.next_policy;
        self.next_policy.0 += 1;
        self.other_policies.push(Policy { id, ..policy });
        id
    }

    /// Makes the metadata outlast as many devices, and as many regions, as any policy other than
    /// `leaving`. Returns false, and changes nothing, if the regions are too small for both.
    #[must_use]
    pub fn choose_metadata_policy(&mut self, leaving: Option<PolicyId>) -> bool {
        let staying = || self.named_policies().filter(|policy| Some(policy.id) != leaving);
        let rank = |policy: &&Policy| {
            (policy.layout.tolerance(), policy.ring.regions(), policy.devices.is_none(), Reverse(policy.id))
        };
        let strongest = staying().max_by_key(rank).unwrap_or(&self.default_policy).clone();
        let regions = staying().map(|policy| policy.ring.regions()).fold(1, usize::max);
        let mut unlimited = Policy { devices: None, standing: Standing::ForMetadata, ..strongest.clone() };
        self.keep_off_the_tier(&mut unlimited);
        let all: Vec<_> = self.devices_of(&unlimited).cloned().collect();
        let (layout, ring) = if strongest.ring.regions() < regions {
            let Some(found) = spread_over(regions, strongest.layout, &all) else { return false };
            found
        } else if strongest.devices.is_some() {
            let layout = unlimited
                .layout_on(all.len())
                .filter(|_| unlimited.is_elastic() && all.len() < strongest.layout.scheme.width());
            let layout = layout.unwrap_or(strongest.layout);
            Policy::ring_for(layout, &all)
                .map_or((strongest.layout, Ring::clone(&strongest.ring)), |ring| (layout, ring))
        } else {
            self.metadata_policy = strongest.id;
            return true;
        };
        let is_twin = |policy: &&Policy| {
            (policy.standing, policy.layout, policy.ring.regions())
                == (Standing::ForMetadata, layout, ring.regions())
        };
        let twin = self.policies().find(is_twin).map(|twin| twin.id);
        let max_data = unlimited.max_data.filter(|_| Policy::can_be_elastic(layout));
        let new = Policy { layout, max_data, ring: ring.into(), ..unlimited };
        self.metadata_policy = twin.unwrap_or_else(|| self.add_policy(new));
        true
    }

    pub fn device(&self, id: DeviceId) -> Option<&RingDevice> {
        self.devices.iter().find(|device| device.id == id)
    }

    /// The home of each fragment index. `None` for an unknown policy or partition, as a file's name may give.
    pub fn homes(&self, policy: PolicyId, partition: u32) -> Option<&[DeviceId]> {
        let ring = &self.policy(policy).ok()?.ring;
        ring.has_partition(partition).then(|| ring.primaries(partition))
    }

    pub fn has(&self, id: DeviceId) -> bool {
        self.device(id).is_some()
    }

    /// The devices that may be given archives.
    pub fn staying(&self) -> impl Iterator<Item = &RingDevice> {
        self.devices.iter().filter(|device| !self.draining.contains(&device.id))
    }

    /// Gives every policy a new ring, from its present one and its devices, if `change` has one.
    pub fn change_rings(&mut self, change: impl Fn(&Ring, &[RingDevice]) -> Option<Ring>) {
        let staying: Vec<_> = self.staying().cloned().collect();
        for policy in self.policies_mut() {
            let own: Vec<_> = staying.iter().filter(|device| policy.allows(device.id)).cloned().collect();
            if let Some(ring) = change(&policy.ring, &own) {
                policy.ring = ring.into();
            }
        }
    }

    pub fn without(mut self, id: DeviceId) -> Self {
        self.devices.retain(|device| device.id != id);
        self.draining.remove(&id);
        self.locations.remove(&id);
        self
    }

    /// Any two majorities share a device, which is how a writer learns of the one before it.
    pub fn majority(&self) -> usize {
        self.devices.len() / 2 + 1
    }

    pub fn is_well_formed(&self) -> bool {
        let is_sound = |policy: &Policy| {
            policy.max_data.is_none_or(|most| {
                (1..=MAX_FRAGMENTS_OF_A_KIND).contains(&most.into()) && Policy::can_be_elastic(policy.layout)
            })
        };
        self.next_policy.0 < u16::MAX - 1
            && self.policies().all(is_sound)
            && self.policies().all(|policy| policy.ring.has_width(policy.layout.scheme.width()))
    }
}
