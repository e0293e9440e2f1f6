//! Says how much a policy can hold, what limits that, and which command would gain more.

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};

use super::quoted;
use super::status::NEW_DEVICE;
use crate::codec::MAX_FRAGMENTS_OF_A_KIND;
use crate::config::Host;
use crate::meta::RootStore;
use crate::object::{Policy, SpaceModel, Spread, Topology};
use crate::plural::counted;

/// A gain or a loss of less than one part in this many of the usable size is not mentioned.
const NOTABLE_SHARE: u64 = 32;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Capacity {
    pub usable_bytes: u64,
    /// The room on the devices that is left when the policy is full.
    pub stranded_bytes: u64,
    /// What the same devices would hold with the policy elastic, if that is notably more.
    pub elastic_bytes: Option<u64>,
    pub limit: String,
    /// Quoted for a shell.
    pub command: String,
}

/// The pool that a command is for.
pub struct Addressee {
    pub pool_file: String,
    pub needs_upgrade: bool,
}

impl Addressee {
    pub fn of(host: &Host, root: &dyn RootStore) -> Self {
        let pool_file = host.pool_file.to_string_lossy().into();
        Self { pool_file, needs_upgrade: !root.features().has_elastic_policies() }
    }
}

fn as_elastic(topology: &Topology, policy: &Policy) -> Option<Spread> {
    let caps = topology.caps_of(policy);
    let scheme = topology.widest_for(policy, MAX_FRAGMENTS_OF_A_KIND, caps)?;
    Policy::can_be_elastic(policy.layout).then_some(Spread { scheme, elastic: Some(caps) })
}

impl Capacity {
    /// `empty` is the policy's model of its devices with nothing on them.
    pub fn of(topology: &Topology, policy: &Policy, empty: &SpaceModel, addressee: Addressee) -> Self {
        let (usable_bytes, stranded_bytes) = (empty.usable_bytes(), empty.stranded_bytes());
        let (scheme, pool, name) = (policy.layout.scheme, quoted(&addressee.pool_file), quoted(&policy.name));
        let elastic_bytes = as_elastic(topology, policy)
            .map(|spread| empty.with_spread(spread).usable_bytes())
            .filter(|bytes| bytes.saturating_sub(usable_bytes) > usable_bytes / NOTABLE_SHARE);
        let (width, parity) = (scheme.width(), scheme.width() - scheme.data());
        let is_stranding = stranded_bytes > usable_bytes / NOTABLE_SHARE;
        let cause = match (is_stranding, policy.is_elastic()) {
            (false, _) => format!("parity takes {parity} of every {width} archives"),
            (true, true) => format!(
                "{} can take no data, which needs room on {} that fail apart",
                ByteSize(stranded_bytes),
                counted(parity as u64 + 1, "device")
            ),
            (true, false) => {
                format!(
                    "{} can take no data, as scheme {scheme} needs room on {width} devices",
                    ByteSize(stranded_bytes)
                )
            }
        };
        let limited_to = if policy.devices.is_some() { format!(" --policy {name}") } else { String::new() };
        let upgrade =
            if addressee.needs_upgrade { format!("ecfs upgrade {pool} && ") } else { String::new() };
        let (limit, command) = match elastic_bytes.map(ByteSize) {
            Some(more) => (
                format!("{cause}; as wide as the devices allow, it would hold {more}"),
                format!("{upgrade}ecfs policy elastic {pool} {name}"),
            ),
            None => (cause, format!("ecfs device add {pool} {NEW_DEVICE}{limited_to}")),
        };
        Self { usable_bytes, stranded_bytes, elastic_bytes, limit, command }
    }
}
