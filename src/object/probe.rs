//! Notices devices that have gone, and takes in those that have come or recovered.
//!
//! A device comes back only once its old requests have drained and it has been listed again, so
//! nothing that was given up on can land behind the inventory's back.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::inventory::Coverage;
use super::round::{DEADLINE, LATE_ANSWER, RECHECK_INTERVAL, STRAGGLER_GRACE};
use super::slot::{DeviceState, Slot, Trouble};
use super::{Connection, Devices, Round};
use crate::archive::{ArchiveName, parse_policy_directory};
use crate::device::{Device, DeviceError, LABEL_PATHS, Medium, STAGING_DIRECTORY};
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
    /// Lists the devices that may have changed.
    Changes,
    /// Lists every device.
    Listing,
    /// Lists every device and makes durable the names that it finds, which a process that died may have left unsynced.
    Syncing,
}

/// Marks stalled devices as slow, and starts a quick probe of every slot without waiting for it.
pub fn poll(devices: &Arc<Devices>) {
    // Hedged reads go around a device that hangs, so without writes only this would notice it.
    let is_late = |slot: &Arc<Slot>| has_stalled(devices, slot, 2 * STRAGGLER_GRACE);
    if devices.can_spare(is_late) {
        devices
            .online()
            .filter(|(_, slot)| is_late(slot))
            .for_each(|(_, slot)| slot.report(&DeviceError::TimedOut));
    }
    drop(start_probes(devices, Depth::Quick));
}

pub fn await_late_devices(devices: &Devices, wanted: usize) -> bool {
    let (started, arrivals) = (Instant::now(), devices.arrivals());
    let is_pending = |slot: &Arc<Slot>| slot.status.lock().probing_since.is_some();
    while devices.online().count() < wanted && devices.slots().any(is_pending) && started.elapsed() < DEADLINE
    {
        std::thread::sleep(Duration::from_millis(50));
    }
    devices.arrivals() > arrivals
}

/// Probes every slot that is due, and waits. Listings differ too much in length to be compared, so a
/// device is late only if it has stalled.
pub fn probe_all(devices: &Arc<Devices>, depth: Depth) {
    let mut round = start_probes(devices, depth);
    let started = Instant::now();
    // Two probes of one slot share `probing_since`, which the first to end clears.
    let is_late = |slot: &Arc<Slot>, timeout| {
        has_stalled(devices, slot, timeout)
            || slot.status.lock().probing_since.is_none() && started.elapsed() > DEADLINE
    };
    while round.waiting().len() > 0 {
        if round.next(RECHECK_INTERVAL).is_none() {
            let can_go_on = devices.can_spare(|slot| is_late(slot, STRAGGLER_GRACE));
            let timeout = if can_go_on { STRAGGLER_GRACE } else { DEADLINE };
            if round.waiting().all(|slot| is_late(slot, timeout)) {
                return round.waiting().for_each(|slot| slot.report(&DeviceError::TimedOut));
            }
        }
    }
}

fn has_stalled(devices: &Devices, slot: &Slot, timeout: Duration) -> bool {
    slot.status
        .lock()
        .probing_since
        .is_some_and(|since| devices.clock().elapsed() > since + slot.timeout(timeout))
}

fn start_probes(devices: &Arc<Devices>, depth: Depth) -> Round<()> {
    let mut round = Round::new(devices);
    for (tag, slot) in devices.slots().enumerate() {
        let offline = devices.membership.offline_at(slot);
        let mut status = slot.status.lock();
        if let Some(device) = offline.filter(|_| status.connection.is_none()) {
            status.trouble = Some(Trouble::Offline(device));
            continue;
        }
        let rested = devices.clock().elapsed() >= status.since + REST_AFTER_FAILURE;
        let due = match status.state {
            DeviceState::Online => depth > Depth::Quick || status.probing_since.is_none(),
            _ if depth == Depth::FreeSpace => false,
            DeviceState::Failed if !rested && depth == Depth::Quick => false,
            _ => status.probing_since.is_none() && slot.queue.is_idle(),
        };
        if !due {
            continue;
        }
        status.probing_since.get_or_insert(devices.clock().elapsed());
        let was_online = status.state == DeviceState::Online;
        drop(status);
        let probe = Probe { devices: devices.clone(), slot: slot.clone() };
        let accepted = round.enqueue(tag, slot, move || {
            let outcome = if was_online { probe.check(depth) } else { probe.admit() };
            probe.slot.status.lock().probing_since = None;
            outcome
                .inspect_err(|error| probe.slot.meter.note_error(error))
                .inspect_err(|error| probe.slot.report(error))
        });
        if !accepted {
            slot.status.lock().probing_since = None;
        }
    }
    round
}

/// One look at one slot. It runs on that slot's queue.
struct Probe {
    devices: Arc<Devices>,
    slot: Arc<Slot>,
}

impl Probe {
    /// Checks the device's label and free space, and lists it if `depth` asks for that.
    fn check(&self, depth: Depth) -> Result<(), DeviceError> {
        let slot = &*self.slot;
        let Some(connection) = slot.connection() else { return Ok(()) };
        let changes = connection.device.changes();
        let is_unchanged_since = |then: &Mutex<Option<u64>>| {
            depth < Depth::Listing && changes.is_some() && *then.lock() == changes
        };
        if is_unchanged_since(&connection.checked_at) {
            slot.note_check(connection.device.check_location())?
        } else {
            slot.note_check(if depth < Depth::Listing {
                connection.check()
            } else {
                check_past_cache(slot, &connection)
            })?
        }
        *connection.checked_at.lock() = changes;
        let space = connection.device.space()?;
        slot.status.lock().space = space;
        if depth > Depth::Quick && !is_unchanged_since(&connection.listed_at) {
            self.list(&connection, depth)?;
            *connection.listed_at.lock() = changes;
            if slot.medium == Medium::Bucket {
                // Only a listing tells how full a bucket is.
                slot.status.lock().space = connection.device.space()?;
            }
        }
        Ok(())
    }

    /// Brings a device that is not online into service, if it is fit.
    fn admit(&self) -> Result<(), DeviceError> {
        let Self { devices, slot } = self;
        let returning = slot.connection().is_some();
        if !returning && let Err(trouble) = self.attach() {
            let mut status = slot.status.lock();
            status.trouble = Some(trouble);
            return Ok(());
        }
        if let Some(connection) = slot.connection().filter(|_| returning) {
            slot.note_check(check_past_cache(slot, &connection))?;
            connection.device.hold()?;
        }
        if !devices.gate.admits(devices, slot)? {
            return Ok(());
        }
        if returning && devices.write_quorum() > 0 {
            self.try_writing()?;
        }
        self.check(if devices.write_quorum() > 0 { Depth::Syncing } else { Depth::Listing })?;
        if devices.write_quorum() > 0 {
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

    fn list(&self, connection: &Connection, depth: Depth) -> Result<(), DeviceError> {
        let Self { devices, slot } = self;
        let started = devices.inventory.tick();
        let mut archives = Vec::new();
        // A probe that gets on at a normal pace is not late, however long it takes.
        let mut last_step = devices.clock().elapsed();
        let mut note_step = || {
            let now = devices.clock().elapsed();
            if now - std::mem::replace(&mut last_step, now) < LATE_ANSWER {
                slot.status.lock().probing_since = Some(now);
            }
        };
        // What could be listed is still good for reading.
        let outcome = list_archives(&*connection.device, &mut archives, &mut note_step);
        let unsynced = archives.iter().filter(|_| depth == Depth::Syncing);
        let directories: BTreeSet<String> = unsynced.map(ArchiveName::directory).collect();
        let coverage = if outcome.is_ok() { Coverage::Complete } else { Coverage::Partial };
        devices.inventory.replace_listing(connection.label.device, archives, started, coverage);
        outcome?;
        directories
            .iter()
            .try_for_each(|directory| connection.sync_partition(directory).map(|()| note_step()))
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

/// Appends the device's archives to `archives`. It goes on past a directory that cannot be read, and fails at the end.
pub fn list_archives(
    device: &dyn Device,
    archives: &mut Vec<ArchiveName>,
    note_step: &mut dyn FnMut(),
) -> Result<(), DeviceError> {
    let mut outcome = Ok(());
    for top in device.list("")? {
        let Some(policy) = parse_policy_directory(&top) else { continue };
        let mut take = |(partition, names): (String, Vec<String>)| {
            let listed = partition.parse().ok().filter(|number: &u32| number.to_string() == partition);
            archives.extend(
                listed.into_iter().flat_map(|number| ArchiveName::parse_listing(policy, number, &names)),
            );
            note_step();
        };
        let mut current = (String::new(), Vec::new());
        outcome = outcome.and(device.list_below(&top, &mut |partition, name| {
            if partition != current.0 {
                take(std::mem::replace(&mut current, (partition.into(), Vec::new())));
            }
            current.1.push(name);
        }));
        take(current);
    }
    outcome
}
