//! A policy: how objects are encoded, and on which devices. Its ring and its devices follow the
//! pool's. It may gain duplicates or become elastic, but it is not otherwise altered.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::archive::Layout;
use crate::codec::{CodeType, Scheme};
use crate::ids::{DeviceId, PolicyId};
use crate::ring::{Ring, RingDevice};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Policy {
    pub id: PolicyId,
    pub name: String,
    /// For an elastic policy, the widest layout that its devices allow.
    pub layout: Layout,
    /// The most data fragments that an elastic policy may come to have. `None` for a strict one.
    pub max_data: Option<u8>,
    pub compression: Compression,
    /// Archives are rebuilt unasked once an object's margin is down to this.
    pub repair_threshold: u8,
    /// The devices that the policy is limited to; `None` for all of them.
    pub devices: Option<BTreeSet<DeviceId>>,
    /// Devices that are, or were, left to the tier.
    pub avoided: BTreeSet<DeviceId>,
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
    /// Directories that have the policy keep it, and no other directory can be given it.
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
            avoided: BTreeSet::new(),
            max_data: None,
            standing: Standing::Active,
            ring: Self::ring_for(layout, devices)?.into(),
        })
    }

    pub fn ring_for(layout: Layout, devices: &[RingDevice]) -> Option<Ring> {
        Ring::for_copies(devices, layout.scheme.distinct(), layout.scheme.duplication())
    }

    pub fn allows(&self, device: DeviceId) -> bool {
        self.devices.as_ref().is_none_or(|devices| devices.contains(&device))
            && !self.avoided.contains(&device)
    }

    pub fn is_elastic(&self) -> bool {
        self.max_data.is_some()
    }

    /// Whether a policy with this layout can be elastic. Only Reed-Solomon has a code for every width.
    pub fn can_be_elastic(layout: Layout) -> bool {
        matches!(layout.code, CodeType::RsVand | CodeType::RsCauchy) && layout.scheme.duplication() == 1
    }

    /// The layout of an elastic object on so many devices.
    pub fn layout_on(&self, devices: usize) -> Option<Layout> {
        let parity = self.layout.scheme.parity();
        Some(Layout { scheme: Scheme::new(devices.checked_sub(parity)?, parity).ok()?, ..self.layout })
    }

    /// The layout on the fewest devices that has all the margin which the policy promises.
    pub fn narrowest(&self) -> Layout {
        self.layout_on(self.layout.scheme.parity() + 1).filter(|_| self.is_elastic()).unwrap_or(self.layout)
    }

    /// Whether an object with this layout is as the policy wants it.
    pub fn is_met_by(&self, layout: Layout) -> bool {
        match self.is_elastic() {
            true => layout.tolerance() >= self.layout.tolerance(),
            false => self.layout.has_code_of(layout),
        }
    }

    /// Whether `other` allows every device that this policy allows.
    pub fn lies_within(&self, other: &Self) -> bool {
        self.devices
            .as_ref()
            .map_or(other.devices.is_none(), |ours| ours.iter().all(|&device| other.allows(device)))
    }
}
