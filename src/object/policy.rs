//! A policy: how objects are encoded, and on which devices. Its ring and its devices follow the
//! pool's, and it may gain duplicates, but it is not otherwise altered.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::archive::Layout;
use crate::ids::{DeviceId, PolicyId};
use crate::ring::{Ring, RingDevice};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Policy {
    pub id: PolicyId,
    pub name: String,
    pub layout: Layout,
    pub compression: Compression,
    /// Archives are rebuilt unasked once an object's margin is down to this.
    pub repair_threshold: u8,
    /// The devices that the policy is limited to; `None` for all of them.
    pub devices: Option<BTreeSet<DeviceId>>,
    pub standing: Standing,
    pub ring: Arc<Ring>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Compression {
    #[default]
    None,
    Zstd,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Active,
    /// Directories that have the policy keep it, and no other can be given it.
    Deprecated,
    /// A hidden policy that gives the metadata the layout of a limited policy, but on all devices.
    ForMetadata,
}

impl Policy {
    /// The default policy of a new pool. `None` if the devices make no ring.
    pub fn first(layout: Layout, devices: &[RingDevice]) -> Option<Self> {
        Some(Self {
            id: PolicyId::DEFAULT,
            name: "default".into(),
            layout,
            compression: Compression::None,
            repair_threshold: layout.tolerance() as u8 - 1,
            devices: None,
            standing: Standing::Active,
            ring: Self::ring_for(layout, devices)?.into(),
        })
    }

    pub fn ring_for(layout: Layout, devices: &[RingDevice]) -> Option<Ring> {
        Ring::for_copies(devices, layout.scheme.distinct(), layout.scheme.duplication())
    }

    pub fn allows(&self, device: DeviceId) -> bool {
        self.devices.as_ref().is_none_or(|devices| devices.contains(&device))
    }

    /// Whether `other` allows every device that this policy allows.
    pub fn lies_within(&self, other: &Self) -> bool {
        self.devices
            .as_ref()
            .map_or(other.devices.is_none(), |ours| ours.iter().all(|&device| other.allows(device)))
    }
}
