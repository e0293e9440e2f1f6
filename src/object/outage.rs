//! Tells from the slots why devices are lacking: nodes that may be back in a moment, or another writer.

use std::time::Duration;

use super::{DeviceState, Devices, Slot, Trouble};
use crate::clock::awake;
use crate::device::DeviceError;

/// How long a node is waited for after it was last heard: 30 seconds, and the time to connect again.
const MAX_OUTAGE: Duration = Duration::from_secs(35);
/// How long a node that has failed a request, or has just returned, may still be the cause of a failure.
const AFTERMATH: Duration = Duration::from_secs(10);

/// What a slot remembers of losing its device. Times are those of `awake`.
#[derive(Default)]
pub(super) struct Absence {
    /// When the node was last heard, if the device has left for want of it.
    last_heard: Option<Duration>,
    disturbed_at: Option<Duration>,
    /// A later writer has had the device. This outlasts whatever else goes wrong with it meanwhile.
    is_superseded: bool,
}

/// What a writer knows of another process having a majority of its devices.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Takeover {
    /// The other holds the devices, but may only be reading them.
    Possible,
    /// The other has claimed a later epoch, so this writer will never write again.
    Certain,
}

impl Absence {
    pub fn note_departure(&mut self, last_heard: Duration) {
        self.last_heard = Some(last_heard);
    }

    pub fn note_disturbance(&mut self, now: Duration) {
        self.disturbed_at = Some(now);
    }

    pub fn note_successor(&mut self) {
        self.is_superseded = true;
    }

    pub fn note_return(&mut self, now: Duration) {
        *self = Self { disturbed_at: self.last_heard.map(|_| now), ..Self::default() };
    }
}

impl Slot {
    /// Whether a later writer has claimed the device, which this process then never uses again.
    pub fn is_superseded(&self) -> bool {
        self.status.lock().absence.is_superseded
    }

    fn is_in_outage(&self, now: Duration) -> bool {
        let status = self.status.lock();
        let is_within = |since: Option<Duration>, limit| since.is_some_and(|since| now < since + limit);
        let Absence { last_heard, disturbed_at, is_superseded } = status.absence;
        match status.state {
            DeviceState::Online => is_within(disturbed_at, AFTERMATH),
            DeviceState::Missing if !is_superseded => {
                let is_being_listed = status.connection.is_some() && status.probes > 0;
                is_within(last_heard, MAX_OUTAGE) || last_heard.is_some() && is_being_listed
            }
            _ => false,
        }
    }
}

impl Devices {
    /// Whether a call that has failed for lack of devices may succeed in a moment, as nodes restart.
    pub fn is_in_outage(&self) -> bool {
        let now = awake();
        self.slots().any(|slot| slot.is_in_outage(now)) && self.takeover() != Some(Takeover::Certain)
    }

    pub fn takeover(&self) -> Option<Takeover> {
        // A successor has claimed a majority. Fewer devices show only that one has tried.
        let spare = self.write_quorum().checked_sub(1)?;
        let is_held = |slot: &Slot| matches!(slot.trouble(), Some(Trouble::Device(DeviceError::InUse)));
        if self.slots().filter(|slot| slot.is_superseded()).count() > spare {
            return Some(Takeover::Certain);
        }
        let taken = self.slots().filter(|slot| slot.is_superseded() || is_held(slot));
        (taken.count() > spare).then_some(Takeover::Possible)
    }
}
