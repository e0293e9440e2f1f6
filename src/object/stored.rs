//! Topologies and policies, to and from their stored forms.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::{Compression, Policy, Standing, Tier, Topology};
use crate::codec::Scheme;
use crate::format::root::{self, PolicyTail, TopologyTail};
use crate::format::{FormatError, v1};
use crate::ids::{DeviceId, PolicyId};

impl From<&Topology> for v1::Topology {
    fn from(topology: &Topology) -> Self {
        Self {
            devices: topology.devices.iter().cloned().map(Into::into).collect(),
            draining: topology.draining.iter().map(|device| device.0).collect(),
            locations: topology.locations.iter().map(|(device, place)| (device.0, place.clone())).collect(),
            next_device: topology.next_device.0,
            default_policy: (&topology.default_policy).into(),
            other_policies: topology.other_policies.iter().map(Into::into).collect(),
            metadata_policy: topology.metadata_policy.0,
            next_policy: topology.next_policy.0,
        }
    }
}

impl From<&Topology> for TopologyTail {
    fn from(topology: &Topology) -> Self {
        let policies = topology.policies().filter(|policy| policy.is_elastic() || !policy.avoided.is_empty());
        let tail = |policy: &Policy| PolicyTail {
            id: policy.id.0,
            max_data: policy.max_data,
            avoided: policy.avoided.iter().map(|device| device.0).collect(),
        };
        Self {
            policies: policies.map(tail).collect(),
            tier: topology.tier.map(|Tier { policy, keep, small_bytes, allows_weaker }| root::Tier {
                policy: policy.0,
                keep_seconds: keep.as_secs(),
                small_bytes,
                allows_weaker,
            }),
            former_schemes: topology.former_schemes.iter().copied().map(Into::into).collect(),
        }
    }
}

impl TryFrom<(v1::Topology, TopologyTail)> for Topology {
    type Error = FormatError;

    fn try_from((stored, tail): (v1::Topology, TopologyTail)) -> Result<Self, FormatError> {
        let mut topology = Self {
            tier: tail.tier.map(|root::Tier { policy, keep_seconds, small_bytes, allows_weaker }| Tier {
                policy: PolicyId(policy),
                keep: Duration::from_secs(keep_seconds),
                small_bytes,
                allows_weaker,
            }),
            former_schemes: tail.former_schemes.into_iter().flat_map(Scheme::try_from).collect(),
            devices: stored.devices.into_iter().map(Into::into).collect(),
            draining: stored.draining.into_iter().map(DeviceId).collect(),
            locations: stored
                .locations
                .into_iter()
                .map(|(device, place)| (DeviceId(device), place))
                .collect(),
            next_device: DeviceId(stored.next_device),
            default_policy: stored.default_policy.try_into()?,
            other_policies: stored
                .other_policies
                .into_iter()
                .map(Policy::try_from)
                .collect::<Result<_, _>>()?,
            metadata_policy: PolicyId(stored.metadata_policy),
            next_policy: PolicyId(stored.next_policy),
        };
        for PolicyTail { id, max_data, avoided } in tail.policies {
            let policy = topology.policies_mut().find(|policy| policy.id.0 == id).ok_or(root::DAMAGED)?;
            (policy.max_data, policy.avoided) = (max_data, avoided.into_iter().map(DeviceId).collect());
        }
        Ok(topology)
    }
}

impl From<&Policy> for v1::Policy {
    fn from(policy: &Policy) -> Self {
        Self {
            id: policy.id.0,
            name: policy.name.clone(),
            layout: policy.layout.into(),
            compression: match policy.compression {
                Compression::None => v1::Compression::None,
                Compression::Zstd => v1::Compression::Zstd,
            },
            repair_threshold: policy.repair_threshold,
            devices: policy.devices.as_ref().map(|devices| devices.iter().map(|device| device.0).collect()),
            standing: match policy.standing {
                Standing::Active => v1::Standing::Active,
                Standing::Deprecated => v1::Standing::Deprecated,
                Standing::ForMetadata => v1::Standing::ForMetadata,
            },
            ring: (&*policy.ring).into(),
        }
    }
}

impl TryFrom<v1::Policy> for Policy {
    type Error = FormatError;

    fn try_from(stored: v1::Policy) -> Result<Self, FormatError> {
        Ok(Self {
            id: PolicyId(stored.id),
            name: stored.name,
            layout: stored.layout.try_into()?,
            compression: match stored.compression {
                v1::Compression::None => Compression::None,
                v1::Compression::Zstd => Compression::Zstd,
            },
            repair_threshold: stored.repair_threshold,
            devices: stored.devices.map(|devices| devices.into_iter().map(DeviceId).collect()),
            standing: match stored.standing {
                v1::Standing::Active => Standing::Active,
                v1::Standing::Deprecated => Standing::Deprecated,
                v1::Standing::ForMetadata => Standing::ForMetadata,
            },
            ring: Arc::new(stored.ring.into()),
            max_data: None,
            avoided: BTreeSet::new(),
        })
    }
}
