//! Fits the policies to the devices: how wide the elastic ones are, and which keep off the tier.

use std::collections::BTreeSet;

use super::{Policy, Spread, Topology};
use crate::codec::{MAX_FRAGMENTS_OF_A_KIND, Scheme};
use crate::ring::{DomainCaps, Ring, RingDevice};

/// The widest scheme of a new elastic policy. It gives up as much as a third of its width, if it then outlasts
/// the loss of any disk, host, zone or region.
pub fn widest_on(devices: &[RingDevice], parity: usize) -> Option<Scheme> {
    let most = devices.len().min(parity + MAX_FRAGMENTS_OF_A_KIND);
    let least = (2 * most).div_ceil(3).max(parity + 1);
    let width = DomainCaps::loosest(devices, least, parity).widest(devices).min(most);
    Scheme::new(width.checked_sub(parity)?, parity).ok()
}

impl Topology {
    /// The devices that may be given archives of `policy`.
    pub fn devices_of<'a>(&'a self, policy: &'a Policy) -> impl Iterator<Item = &'a RingDevice> {
        self.staying().filter(|device| policy.allows(device.id))
    }

    /// How far apart the archives of `policy` lie. An elastic policy keeps to these caps at every width.
    pub fn caps_of(&self, policy: &Policy) -> DomainCaps {
        DomainCaps::of(self.devices_of(policy), policy.layout.scheme.width(), policy.layout.tolerance())
    }

    pub fn spread_of(&self, policy: &Policy) -> Spread {
        Spread { scheme: policy.layout.scheme, elastic: policy.is_elastic().then(|| self.caps_of(policy)) }
    }

    /// The widest scheme with at most `max_data` data fragments that keeps within `caps`.
    pub fn widest_for(&self, policy: &Policy, max_data: usize, caps: DomainCaps) -> Option<Scheme> {
        let parity = policy.layout.scheme.parity();
        Scheme::new(caps.widest(self.devices_of(policy)).saturating_sub(parity).clamp(1, max_data), parity)
            .ok()
    }

    /// Must follow a change of the devices, the tier or a policy's elasticity. An elastic policy becomes as wide
    /// as it can be with no more archives in a failure domain than it had `before`.
    pub fn refit(&mut self, before: &Self) {
        let (mut policies, scheme) =
            (Vec::from_iter(self.policies().cloned()), self.default_policy.layout.scheme);
        for policy in &mut policies {
            self.keep_off_the_tier(policy);
            let own: Vec<_> = self.devices_of(policy).cloned().collect();
            let caps = before.caps_of(before.policy(policy.id).unwrap_or(policy));
            let widest = policy.max_data.and_then(|max_data| self.widest_for(policy, max_data.into(), caps));
            if let Some((scheme, ring)) =
                widest.and_then(|new| Some((new, policy.ring.resized(&own, new.width())?)))
            {
                (policy.layout.scheme, policy.ring) = (scheme, ring.into());
            }
        }
        self.policies_mut().zip(policies).for_each(|(old, new)| *old = new);
        self.former_schemes
            .extend(Some(scheme).filter(|scheme| *scheme != self.default_policy.layout.scheme));
        self.change_rings(Ring::rebalanced);
    }

    /// Has a policy that is on all devices avoid those of the tier, if it can do without them.
    pub fn keep_off_the_tier(&self, policy: &mut Policy) {
        let Some(tier) = self.tier_policy().filter(|_| policy.devices.is_none()) else { return };
        let fast: BTreeSet<_> =
            self.devices.iter().map(|device| device.id).filter(|id| tier.allows(*id)).collect();
        let rest: Vec<_> =
            self.devices_of(policy).filter(|device| !fast.contains(&device.id)).cloned().collect();
        if Policy::ring_for(policy.narrowest(), &rest).is_some() {
            policy.avoided.extend(fast);
        }
    }
}
