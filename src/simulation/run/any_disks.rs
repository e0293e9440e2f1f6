//! Elastic policies and the tier, amid the faults and crashes.

use std::time::Duration;

use super::Run;
use crate::admin::{AdminError, NewTier, PolicyAdmin, TierAdmin, TierCommand};
use crate::archive::Layout;
use crate::codec::Scheme;
use crate::config::NewPolicy;
use crate::pool::{Access, Pool};
use crate::simulation::driver::Driver;

const FAST: &str = "fast";

/// What a run's pool has from the start.
#[derive(Clone, Copy)]
pub struct Flavour {
    /// The first policy is elastic, and the drives differ widely.
    pub is_elastic: bool,
    /// The last drives, one more than the parity, are the tier.
    pub has_tier: bool,
}

impl Flavour {
    pub fn of(seed: u64) -> Self {
        Self { is_elastic: matches!(seed % 8, 4..=6), has_tier: matches!(seed % 8, 6 | 7) }
    }

    pub fn is_plain(self) -> bool {
        !self.is_elastic && !self.has_tier
    }
}

impl Run {
    pub(super) fn bring_in_the_flavour(&mut self) {
        let pool = self.world.open(Access::Write).unwrap();
        let topology = pool.parts().objects.topology();
        if self.flavour.has_tier {
            let scheme = Scheme::new(1, self.scheme.parity()).unwrap();
            let fast = topology.devices.iter().rev().take(scheme.width());
            let policy = NewPolicy {
                name: FAST.into(),
                layout: Layout { scheme, ..topology.default_policy.layout },
                is_elastic: self.random.bool(),
                compression: None,
                repair_threshold: None,
                devices: fast.map(|device| device.id.to_string()).collect(),
                is_deprecated: false,
            };
            PolicyAdmin::of(&pool).add(&policy).unwrap();
            self.set_tier(&pool, FAST).unwrap();
        }
        if self.flavour.is_elastic {
            PolicyAdmin::of(&pool).make_elastic("default").unwrap();
        }
        pool.close().unwrap();
    }

    fn set_tier(&mut self, pool: &Pool, name: &str) -> Result<(), AdminError> {
        let new = NewTier {
            policy: name.into(),
            keep: Duration::from_secs(self.random.choice([0, 20, 24 * 3600]).unwrap()),
            small_bytes: self.random.choice([0, 5000, 64 << 10]).unwrap(),
            allows_weaker: self.random.bool(),
        };
        self.command_the_tier(pool, &TierCommand::Set(new))
    }

    fn command_the_tier(&mut self, pool: &Pool, command: &TierCommand) -> Result<(), AdminError> {
        TierAdmin::of(pool).run(command, &mut |_| true)?;
        self.tally.tier_changes += 1;
        self.acknowledge();
        Ok(())
    }

    pub(super) fn tend_any_disks(&mut self, pool: &Pool) {
        let (choice, other) = (self.random.u8(..36), self.random.u8(..3).to_string());
        trace!(self, "  any disks {choice}");
        self.world.machine().elapsed += Duration::from_secs(self.random.choice([0, 6, 70, 700]).unwrap());
        let (parts, removed) = (pool.parts(), pool.parts().objects.removed_objects());
        let departures = parts.landing.departures();
        let outcome = match choice {
            0..=2 => self.set_tier(pool, FAST),
            3 => self.set_tier(pool, &other),
            4 => self.command_the_tier(pool, &TierCommand::Off { is_dry_run: false }),
            5 | 6 => self.command_the_tier(pool, &TierCommand::Flush { is_dry_run: false }),
            7 => PolicyAdmin::of(pool).make_elastic(&other),
            32.. => return self.heal_or_change_devices(pool),
            8..=19 => pool.tier_step(),
            _ => {
                let noticed = pool.reshape_step();
                self.world.machine().elapsed += Duration::from_secs(6);
                let outcome = noticed.and(pool.reshape_step());
                self.tally.steps_that_reshaped += u64::from(parts.objects.removed_objects() > removed);
                outcome
            }
        };
        self.tally.steps_that_left_the_tier += u64::from(parts.landing.departures() > departures);
        self.excuse_or_refused(outcome);
    }
}
