//! Tells from the slots why devices are lacking: they may be back in a moment, or another writer has them.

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
    /// When the device was last heard, if it has left for a reason that may soon pass.
    last_heard: Option<Duration>,
    disturbed_at: Option<Duration>,
    /// A later writer has had the device. This outlasts whatever else goes wrong with it meanwhile.
    is_superseded: bool,
    /// The epoch of this mount of a shared pool, if the device has refused it for a later one.
    outdated_epoch: Option<u32>,
}

/// What a writer knows of another process having a majority of its devices.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Takeover {
    /// The other process holds the devices, and is not known to have written to them.
    Possible,
    /// The other process has claimed a later epoch, so this writer will never write again.
    Certain,
}

impl Absence {
    pub fn note_departure(&mut self, last_heard: Duration) {
        self.last_heard = Some(last_heard);
    }

    pub fn note_disturbance(&mut self, now: Duration) {
        self.disturbed_at = Some(now);
    }

    /// Returns whether the mount has just left behind the epoch that was refused. The wait then starts over.
    pub fn catch_up(&mut self, epoch: u32) -> bool {
        let has_risen = self.outdated_epoch.take_if(|outdated| *outdated < epoch).is_some();
        if has_risen {
            self.note_departure(awake());
        }
        has_risen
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

    pub(super) fn note_later_epoch(&self, absence: &mut Absence) {
        if self.writers.is_later_epoch_a_successors() {
            absence.is_superseded = true;
        } else if absence.outdated_epoch.is_none() {
            absence.outdated_epoch = Some(self.connector.epoch());
            absence.note_departure(awake());
        }
    }

    fn is_in_outage(&self, now: Duration) -> bool {
        let status = self.status.lock();
        let is_within = |since: Option<Duration>, limit| since.is_some_and(|since| now < since + limit);
        let Absence { last_heard, disturbed_at, is_superseded, outdated_epoch } = status.absence;
        match status.state {
            DeviceState::Online => is_within(disturbed_at, AFTERMATH),
            DeviceState::Missing if !is_superseded => {
                let is_being_listed = status.connection.is_some() && status.probes > 0;
                let has_caught_up = outdated_epoch.is_some_and(|outdated| outdated < self.connector.epoch());
                is_within(last_heard, MAX_OUTAGE) || has_caught_up || last_heard.is_some() && is_being_listed
            }
            _ => false,
        }
    }
}

impl Devices {
    /// Whether a call that has failed for lack of devices may succeed in a moment, as they connect again.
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
