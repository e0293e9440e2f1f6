//! Notices devices that have gone, and takes in those that have come or recovered.
//!
//! A device comes back only once its old requests have drained, and is then listed again, so nothing that was
//! given up on can land behind the inventory's back.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::listing::{Listing, Reason};
use super::round::SHORT_WAIT;
use super::slot::{DeviceState, Slot, Trouble};
use super::{Connection, Devices, Round};
use crate::clock::{self, awake};
use crate::device::{DeviceError, LABEL_PATHS, Medium, STAGING_DIRECTORY, note_progress};
use crate::locks::Mutex;

const REST_AFTER_FAILURE: Duration = Duration::from_secs(10);
/// A device that takes longer than this over a small write stays out of service.
const PROMPT_ANSWER: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Depth {
    /// A quick look at the online devices only.
    FreeSpace,
    /// Reads nothing from a device that has not changed, so that disks can sleep.
    Quick,
    /// Has the devices listed that may have changed.
    Changes,
    /// Reads from each disk itself, and lists every device of a small pool.
    Inspection,
    /// Has every device listed.
    Listing,
    /// Has every device listed, and the names that are found made durable, which a process that died may have
    /// left unsynced.
    Syncing,
}

/// Marks hung devices as slow, and starts a quick probe of every slot without waiting for it.
pub fn poll(devices: &Arc<Devices>) {
    // Hedged reads go around a device that hangs, so without writes only this poll would notice it.
    let is_hung = |slot: &Arc<Slot>| slot.stalled_for() > slot.timeout(devices.deadlines().device);
    if devices.can_spare(is_hung) {
        devices
            .online()
            .filter(|(_, slot)| is_hung(slot))
            .for_each(|(_, slot)| slot.report(&DeviceError::TimedOut));
    }
    drop(start_probes(devices, Depth::Quick));
}

pub fn await_late_devices(devices: &Devices, wanted: usize) -> bool {
    let (started, arrivals) = (awake(), devices.arrivals());
    let is_pending = |slot: &Arc<Slot>| {
        slot.stalled_for() < devices.deadlines().longest() && slot.status.lock().probes > 0
    };
    // The watcher's probes may follow each other without a gap.
    while devices.online().count() < wanted
        && devices.slots().any(is_pending)
        && awake() - started < devices.deadlines().longest()
    {
        clock::sleep(Duration::from_millis(50));
    }
    devices.arrivals() > arrivals
}

/// Probes every slot that is due, and waits.
pub fn probe_all(devices: &Arc<Devices>, depth: Depth) {
    start_probes(devices, depth).finish();
}

/// Like `probe_all`, but does not wait for a device that has stalled.
pub fn probe_those_that_answer(devices: &Arc<Devices>, depth: Depth) {
    start_probes(devices, depth).finish_soon();
}

fn start_probes(devices: &Arc<Devices>, depth: Depth) -> Round<()> {
    let mut round = Round::new(devices).unjudged();
    for (tag, slot) in devices.slots().enumerate() {
        let (offline, is_stalled) = (devices.membership.offline_at(slot), slot.stalled_for() > SHORT_WAIT);
        let is_futile = slot.medium == Medium::Bucket && slot.is_superseded();
        let mut status = slot.status.lock();
        if let Some(device) = offline.filter(|_| status.connection.is_none()) {
            status.trouble = Some(Trouble::Offline(device));
            continue;
        }
        if status.absence.catch_up(devices.connector().epoch()) {
            status.retries.reset();
        }
        let now = devices.clock().elapsed();
        let rested = now >= status.since + REST_AFTER_FAILURE;
        let due = match status.state {
            DeviceState::Online if depth == Depth::Inspection && is_stalled => status.probes == 0,
            DeviceState::Online => depth > Depth::Quick || status.probes == 0,
            _ if depth == Depth::FreeSpace => false,
            DeviceState::Failed if !rested && depth == Depth::Quick => false,
            _ if depth <= Depth::Changes && (is_futile || status.retries.is_waiting(now)) => false,
            _ => status.probes == 0 && slot.queue.is_idle(),
        };
        if !due {
            continue;
        }
        status.probes += 1;
        let was_online = status.state == DeviceState::Online;
        if slot.medium == Medium::Bucket && !was_online {
            status.retries.fail(now);
        } else if rested {
            status.retries.reset();
        }
        drop(status);
        let probe = Probe { devices: devices.clone(), slot: slot.clone() };
        round.enqueue(tag, slot, move || {
            let outcome = if was_online { probe.check(depth) } else { probe.admit() };
            outcome
                .inspect_err(|error| probe.slot.meter.note_error(error))
                .inspect_err(|error| probe.slot.report(error))
        });
    }
    round
}

/// One look at one slot. It runs on that slot's queue, and is counted in the slot's `probes` while it lives.
struct Probe {
    devices: Arc<Devices>,
    slot: Arc<Slot>,
}

impl Drop for Probe {
    fn drop(&mut self) {
        self.slot.status.lock().probes -= 1;
    }
}

impl Probe {
    /// Checks the device's label and free space, and has it listed if `depth` asks for that.
    fn check(&self, depth: Depth) -> Result<(), DeviceError> {
        let reason = match depth {
            Depth::FreeSpace | Depth::Quick => None,
            Depth::Changes => Some(Reason::Changes),
            Depth::Inspection if self.devices.defers_listings() => Some(Reason::Changes),
            Depth::Inspection | Depth::Listing => Some(Reason::Request),
            Depth::Syncing => Some(Reason::Arrival { must_sync: true }),
        };
        self.check_and_list(depth, reason)
    }

    fn check_and_list(&self, depth: Depth, reason: Option<Reason>) -> Result<(), DeviceError> {
        let slot = &*self.slot;
        let Some(connection) = slot.connection() else { return Ok(()) };
        let changes = connection.device.changes();
        let is_unchanged_since = |then: &Mutex<Option<u64>>| changes.is_some() && *then.lock() == changes;
        slot.note_check(match depth {
            Depth::Inspection | Depth::Listing | Depth::Syncing => check_past_cache(slot, &connection),
            _ if is_unchanged_since(&connection.checked_at) => connection.device.check_location(),
            _ => connection.check(),
        })?;
        *connection.checked_at.lock() = changes;
        let space = connection.device.space()?;
        slot.status.lock().space = space;
        let Some(reason) = reason else { return Ok(()) };
        note_progress();
        let has_listed = Listing::new(&self.devices, &connection).begin(reason, changes)?;
        if has_listed && slot.medium == Medium::Bucket {
            // Only a listing tells how full a bucket is.
            slot.status.lock().space = connection.device.space()?;
        }
        Ok(())
    }

    /// Brings a device that is not online into service, if it is fit.
    fn admit(&self) -> Result<(), DeviceError> {
        let Self { devices, slot } = self;
        let returning = slot.connection().is_some();
        if !returning && let Err(trouble) = self.attach() {
            let has_successor = match trouble {
                Trouble::Device(DeviceError::Superseded) => true,
                Trouble::Device(DeviceError::InUse) if devices.write_quorum() > 0 => {
                    slot.is_superseded() || devices.gate.sees_successor(devices, slot)
                }
                _ => false,
            };
            let mut status = slot.status.lock();
            if has_successor {
                slot.note_later_epoch(&mut status.absence);
            }
            status.trouble = Some(trouble);
            return Ok(());
        }
        if let Some(connection) = slot.connection().filter(|_| returning) {
            slot.note_check(check_past_cache(slot, &connection))?;
            connection.device.hold()?;
        }
        note_progress();
        if !devices.gate.admits(devices, slot)? {
            return Ok(());
        }
        let is_writing = devices.write_quorum() > 0;
        if returning && is_writing {
            self.try_writing()?;
        }
        if is_writing && slot.device().is_some_and(|id| !devices.inventory.partitions_on(id).is_empty()) {
            devices.backlog.has_had_a_return.store(true, Ordering::Release);
        }
        self.check_and_list(Depth::Listing, Some(Reason::Arrival { must_sync: is_writing }))?;
        if is_writing {
            log::info!("{:?} is online", slot.location);
        }
        slot.set_state(DeviceState::Online, None);
        devices.inventory.clear_unreadable();
        devices.note_arrival();
        Ok(())
    }

    fn attach(&self) -> Result<(), Trouble> {
        let Self { devices, slot } = self;
        let connection = Connection::new(devices.connector().connect(&slot.location)?, slot.meter.clone())?;
        if connection.label.pool != devices.pool {
            return Err(Trouble::Stranger(connection.label));
        }
        devices.membership.attach(devices, slot, connection)
    }

    fn try_writing(&self) -> Result<(), DeviceError> {
        let Self { devices, slot } = self;
        let connection = slot.connection().ok_or(DeviceError::Gone)?;
        let started = devices.clock().elapsed();
        let path = format!("{STAGING_DIRECTORY}/probe");
        let written =
            connection.create(&path).and_then(|file| file.write(0, b"probe").and_then(|()| file.sync()));
        match written.and(connection.device.remove_if_present(&path)) {
            // A full device is not a broken one, and can only be emptied while it is online.
            Ok(()) | Err(DeviceError::Full) => {}
            Err(error) => return Err(error),
        }
        // A slow device is better than too few.
        if devices.clock().elapsed() - started > slot.timeout(PROMPT_ANSWER)
            && devices.check_write_quorum().is_ok()
        {
            Err(DeviceError::TimedOut)
        } else {
            Ok(())
        }
    }
}

/// The kernel's cache can answer for a dead disk for days, so this reads a copy of the label from the disk itself.
fn check_past_cache(slot: &Slot, connection: &Connection) -> Result<(), DeviceError> {
    connection.check()?;
    let mut outcome = Ok(());
    for path in LABEL_PATHS.iter().filter(|_| slot.medium != Medium::Bucket) {
        match connection.device.read_uncached(path, 0, 1) {
            Err(DeviceError::NotFound) => {}
            Err(error @ DeviceError::Io(_)) => outcome = Err(error),
            read => return read.map(drop),
        }
    }
    outcome
}
