//! Notices each change of health: of the verdict, the margin or the devices that need attention.

use std::fmt::Write;

use super::observer::Look;
use crate::admin::{Health, Status};
use crate::object::DeviceState;
use crate::pool::Pool;

#[derive(Default)]
pub struct Alarm {
    /// The last look, with the signs and the metadata's version just before it.
    last: Option<(Signs, u64, Look)>,
    /// The condition last seen. `None` at first, so that a pool that is mounted healthy announces nothing.
    known: Option<Condition>,
    /// The last look differed from `known`. The change is announced if the next look differs too.
    is_suspected: bool,
}

/// Values that are cheap to compare, and that change whenever a healthy pool may have stopped being so.
#[derive(PartialEq)]
struct Signs {
    devices: Vec<(DeviceState, bool)>,
    damage_version: u64,
    unreadable_objects: usize,
    is_accepting: bool,
    is_cut_off: bool,
}

#[derive(Clone, PartialEq)]
pub struct Condition {
    /// The health and the margin. `None` while the metadata cannot be read.
    pub health: Option<(Health, i64)>,
    /// The devices that need attention.
    pub devices: Vec<u16>,
}

pub struct Change {
    pub previous: Option<Condition>,
    pub present: Condition,
    pub verdict: String,
    /// The verdict, what is wrong and what to do, on several lines.
    pub details: String,
}

impl Signs {
    fn of(pool: &Pool) -> Self {
        let devices = &pool.parts().objects.devices;
        let is_poor = |device| devices.reputations.is_poor(device);
        Self {
            devices: devices.slots().map(|slot| (slot.state(), slot.device().is_some_and(is_poor))).collect(),
            damage_version: devices.inventory.damage_version(),
            unreadable_objects: devices.inventory.unreadable_count(),
            is_accepting: pool.parts().gate.check_accepting().is_ok(),
            is_cut_off: pool.parts().mounts.is_cut_off(),
        }
    }
}

impl Condition {
    fn of(look: &Look) -> Self {
        let status = look.status.as_ref().ok();
        let troubled =
            status.iter().flat_map(|status| &status.devices).filter(|device| device.needs_attention());
        Self {
            health: status.map(|status| (status.health, status.margin)),
            devices: troubled.map(|device| device.id).collect(),
        }
    }

    pub fn name(&self) -> &'static str {
        self.health.map_or("unknown", |(health, _)| health.name())
    }

    fn is_in_order(&self) -> bool {
        matches!(self.health, Some((Health::Healthy, _))) && self.devices.is_empty()
    }
}

impl Alarm {
    pub fn step(&mut self, pool: &Pool) -> Option<Change> {
        let (signs, version) = (Signs::of(pool), pool.parts().namespace.version());
        if !self.is_due(&signs, version) {
            return None;
        }
        let look = Look::at(pool, self.last.as_ref().map(|(.., look)| look));
        let present = Condition::of(&look);
        let differs = self.known.as_ref().map_or(!present.is_in_order(), |known| *known != present);
        // A change must last for two looks, so that a brief one, as while a journal is moved, is not
        // announced.
        self.is_suspected = differs && !self.is_suspected;
        let change = match self.is_suspected {
            true => None,
            false => Some(self.known.replace(present.clone())).filter(|_| differs),
        };
        let change = change.map(|previous| Change::new(previous, present, &look));
        self.last = Some((signs, version, look));
        change
    }

    fn is_due(&self, signs: &Signs, version: u64) -> bool {
        let Some((seen, seen_version, look)) = &self.last else { return true };
        // Repair changes none of the signs, so a pool that is not in order is polled.
        let is_urgent =
            self.is_suspected || !self.known.as_ref().is_some_and(Condition::is_in_order) || signs != seen;
        // Changes to files seldom bear on health.
        is_urgent && look.is_stale() || version != *seen_version && look.is_long_past()
    }
}

impl Change {
    fn new(previous: Option<Condition>, present: Condition, look: &Look) -> Self {
        let verdict =
            look.status.as_ref().map_or_else(|reason| format!("unknown: {reason}"), Status::verdict);
        let mut details = verdict.clone();
        if let Ok(status) = &look.status {
            details += &crate::pool::describe_absent(&status.devices);
            details.extend(status.warnings.iter().map(|warning| format!("\n  {warning}")));
            for step in &status.next_steps {
                let _ = write!(details, "\n  {}", step.advice);
                details.extend(step.command.iter().map(|command| format!("\n    {command}")));
            }
        }
        Self { previous, present, verdict, details }
    }

    pub fn log(&self, pool: &str) {
        let level = match self.present.health {
            _ if self.present.is_in_order() => log::Level::Info,
            Some((Health::Healthy | Health::Degraded, _)) => log::Level::Warn,
            _ => log::Level::Error,
        };
        log::log!(level, "pool {pool:?} is now {}", self.details);
    }
}
