//! Notices devices that have gone, and takes in those that have come or recovered.
//!
//! A device comes back only once its old requests have drained and it has been listed again, so
//! nothing that was given up on can land behind the inventory's back.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::round::{DEADLINE, LATE_ANSWER, RECHECK_INTERVAL, STRAGGLER_GRACE};
use super::slot::{DeviceState, Slot, Trouble};
use super::{Connection, Devices, Round};
use crate::archive::{ArchiveName, parse_policy_directory};
use crate::device::{Device, DeviceError, LABEL_PATHS, Medium, STAGING_DIRECTORY};

const REST_AFTER_FAILURE: Duration = Duration::from_secs(10);
/// A device that takes longer over a small write stays out of service.
const PROMPT_ANSWER: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Depth {
    /// A quick look at the online devices only.
    FreeSpace,
    /// Reads nothing from a device that has not changed, so that disks can sleep.
    Quick,
    /// A listing of those that may have changed.
    Changes,
    Listing,
    /// Also makes durable the names that it finds, which a process that died may have left unsynced.
    Syncing,
}

impl Devices {
    /// Checks every slot and its free space, without waiting for the answers.
    pub fn poll(self: &Arc<Self>) {
        // Hedged reads go around a device that hangs, so without writes only this would notice it.
        let is_late = |slot: &Arc<Slot>| self.has_stalled(slot, 2 * STRAGGLER_GRACE);
        if self.can_spare(is_late) {
            self.online()
                .filter(|(_, slot)| is_late(slot))
                .for_each(|(_, slot)| slot.report(&DeviceError::TimedOut));
        }
        drop(self.start_probes(Depth::Quick));
    }

    /// Checks the online devices and their free space, and waits.
    pub fn refresh(self: &Arc<Self>) {
        self.await_probes(self.start_probes(Depth::FreeSpace));
    }

    /// Waits until `wanted` devices are online, as long as any is still being looked at.
    /// Returns whether one came.
    pub fn await_late_devices(&self, wanted: usize) -> bool {
        let (started, arrivals) = (Instant::now(), self.arrivals());
        let is_pending = |slot: &Arc<Slot>| slot.status.lock().probing_since.is_some();
        while self.online().count() < wanted && self.slots().any(is_pending) && started.elapsed() < DEADLINE {
            std::thread::sleep(Duration::from_millis(50));
        }
        self.arrivals() > arrivals
    }

    /// Lists every device again, and waits.
    pub fn rescan(self: &Arc<Self>) {
        self.await_probes(self.start_probes(Depth::Listing));
    }

    /// Like `rescan`, but lets a device sleep if nothing has changed on it.
    pub fn rescan_changed(self: &Arc<Self>) {
        self.await_probes(self.start_probes(Depth::Changes));
    }

    /// Like `rescan`, and makes sure that every archive that is counted would outlast a power cut.
    pub fn sync_directories(self: &Arc<Self>) {
        self.await_probes(self.start_probes(Depth::Syncing));
    }

    fn has_stalled(&self, slot: &Slot, timeout: Duration) -> bool {
        slot.status
            .lock()
            .probing_since
            .is_some_and(|since| self.clock().elapsed() > since + slot.timeout(timeout))
    }

    /// Listings differ too much in length to be compared, so a device is late only if it has stalled.
    fn await_probes(&self, mut round: Round<()>) {
        let started = Instant::now();
        while round.waiting().len() > 0 {
            // Two probes of one slot share its clock, which the first to end stops.
            let is_late = |slot: &Arc<Slot>, timeout| {
                self.has_stalled(slot, timeout)
                    || slot.status.lock().probing_since.is_none() && started.elapsed() > DEADLINE
            };
            if round.next(RECHECK_INTERVAL).is_none() {
                let timeout = if self.can_spare(|slot| is_late(slot, STRAGGLER_GRACE)) {
                    STRAGGLER_GRACE
                } else {
                    DEADLINE
                };
                if round.waiting().all(|slot| is_late(slot, timeout)) {
                    return round.waiting().for_each(|slot| slot.report(&DeviceError::TimedOut));
                }
            }
        }
    }

    fn start_probes(self: &Arc<Self>, depth: Depth) -> Round<()> {
        let mut round = Round::new(self);
        for (tag, slot) in self.slots().enumerate() {
            let offline = self.offline_at(slot);
            let mut status = slot.status.lock();
            if let Some(device) = offline.filter(|_| status.connection.is_none()) {
                status.trouble = Some(Trouble::Offline(device));
                continue;
            }
            let rested = self.clock().elapsed() >= status.since + REST_AFTER_FAILURE;
            let due = match status.state {
                DeviceState::Online => depth > Depth::Quick || status.probing_since.is_none(),
                _ if depth == Depth::FreeSpace => false,
                DeviceState::Failed if !rested && depth == Depth::Quick => false,
                _ => status.probing_since.is_none() && slot.queue.is_idle(),
            };
            if !due {
                continue;
            }
            status.probing_since.get_or_insert(self.clock().elapsed());
            let was_online = status.state == DeviceState::Online;
            drop(status);
            let (devices, probed) = (self.clone(), slot.clone());
            let accepted = round.enqueue(tag, slot, move || {
                let outcome = if was_online { devices.check(&probed, depth) } else { devices.admit(&probed) };
                probed.status.lock().probing_since = None;
                outcome
                    .inspect_err(|error| probed.meter.note_error(error))
                    .inspect_err(|error| probed.report(error))
            });
            if !accepted {
                slot.status.lock().probing_since = None;
            }
        }
        round
    }

    fn check(&self, slot: &Slot, depth: Depth) -> Result<(), DeviceError> {
        let Some(connection) = slot.connection() else { return Ok(()) };
        let changes = connection.device.changes();
        let is_as_at = |then: &Mutex<Option<u64>>| {
            depth < Depth::Listing && changes.is_some() && *then.lock() == changes
        };
        if is_as_at(&connection.checked_at) {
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
        if depth > Depth::Quick && !is_as_at(&connection.listed_at) {
            self.list(slot, &connection, depth)?;
            *connection.listed_at.lock() = changes;
            if slot.medium == Medium::Bucket {
                // Only a listing tells how full it is.
                slot.status.lock().space = connection.device.space()?;
            }
        }
        Ok(())
    }

    fn admit(&self, slot: &Slot) -> Result<(), DeviceError> {
        let returning = slot.connection().is_some();
        if !returning && let Err(trouble) = self.attach(slot) {
            let mut status = slot.status.lock();
            status.trouble = Some(trouble);
            return Ok(());
        }
        if let Some(connection) = slot.connection().filter(|_| returning) {
            slot.note_check(check_past_cache(slot, &connection))?;
            connection.device.hold()?;
        }
        if !self.passes_gate(slot)? {
            return Ok(());
        }
        if returning && self.write_quorum() > 0 {
            self.try_writing(slot)?;
        }
        self.check(slot, if self.write_quorum() > 0 { Depth::Syncing } else { Depth::Listing })?;
        if self.write_quorum() > 0 {
            log::info!("{:?} is online", slot.location);
        }
        slot.set_state(DeviceState::Online, None);
        self.inventory.clear_unreadable();
        self.arrivals.fetch_add(1, Ordering::AcqRel);
        Ok(())
    }

    fn attach(&self, slot: &Slot) -> Result<(), Trouble> {
        let connection =
            Connection::new(self.platform.connector.connect(&slot.location)?, slot.meter.clone())?;
        if connection.label.pool != self.pool {
            return Err(Trouble::Stranger(connection.label));
        }
        let check_vacancy = || {
            let members = self.members.lock();
            if members.as_ref().is_some_and(|members| !members.contains(&connection.label.device)) {
                return Err(Trouble::Retired(connection.label.device));
            }
            self.check_not_offline(connection.label.device, slot)?;
            match self.slot_of(connection.label.device) {
                Some(other) => {
                    Err(Trouble::Duplicate { device: connection.label.device, other: other.location.clone() })
                }
                None => Ok(members),
            }
        };
        drop(check_vacancy()?);
        connection.device.hold()?;
        let _members = check_vacancy()?;
        slot.status.lock().connection = Some(Arc::new(connection));
        Ok(())
    }

    fn try_writing(&self, slot: &Slot) -> Result<(), DeviceError> {
        let connection = slot.connection().ok_or(DeviceError::Gone)?;
        let started = self.clock().elapsed();
        let path = format!("{STAGING_DIRECTORY}/probe");
        let written =
            connection.create(&path).and_then(|file| file.write(0, b"probe").and_then(|()| file.sync()));
        match written.and(connection.device.remove_if_present(&path)) {
            // A full device is not a broken one, and can only be emptied while it is online.
            Ok(()) | Err(DeviceError::Full) => {}
            Err(error) => return Err(error),
        }
        // A slow device is better than too few.
        if self.clock().elapsed() - started > slot.timeout(PROMPT_ANSWER) && self.check_write_quorum().is_ok()
        {
            Err(DeviceError::TimedOut)
        } else {
            Ok(())
        }
    }

    fn list(&self, slot: &Slot, connection: &Connection, depth: Depth) -> Result<(), DeviceError> {
        let started = self.inventory.tick();
        let mut archives = Vec::new();
        // A probe that gets on at a normal pace is not late, however long it takes.
        let mut last_step = self.clock().elapsed();
        let mut note_step = || {
            let now = self.clock().elapsed();
            if now - std::mem::replace(&mut last_step, now) < LATE_ANSWER {
                slot.status.lock().probing_since = Some(now);
            }
        };
        // What could be listed is still good for reading.
        let outcome = list_archives(&*connection.device, &mut archives, &mut note_step);
        let unsynced = archives.iter().filter(|_| depth == Depth::Syncing);
        let directories: BTreeSet<String> = unsynced.map(ArchiveName::directory).collect();
        self.inventory.replace_listing(connection.label.device, archives, started, outcome.is_ok());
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

/// Goes on past a directory that cannot be read, and reports it at the end.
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
