//! Notices devices that have gone, and takes in those that have come or recovered.
//!
//! A device comes back only once its old requests have drained and it has been listed again, so
//! nothing that was given up on can land behind the inventory's back.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::bay::{Bay, DeviceState, Trouble};
use super::round::{DEADLINE, LATE_ANSWER, RECHECK_INTERVAL, STRAGGLER_GRACE};
use super::{Devices, Link, Round};
use crate::archive::{ArchiveName, parse_policy_directory};
use crate::device::{Device, DeviceError, LABEL_PATHS, Medium, STAGING_DIRECTORY};

const REST_AFTER_FAILURE: Duration = Duration::from_secs(10);
/// A device that takes longer over a small write stays out of service.
const PROMPT_ANSWER: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Depth {
    /// A glance at the online devices only.
    FreeSpace,
    /// Reads nothing from a device that has not changed, so that disks can sleep.
    Glance,
    /// A listing of those that may have changed.
    Changes,
    Listing,
    /// Also makes durable the names that it finds, which a process that died may have left unsynced.
    Settling,
}

impl Devices {
    /// Checks every bay and its free space, without waiting for the answers.
    pub fn poll(self: &Arc<Self>) {
        // Hedged reads go around a device that hangs, so without writes only this would notice it.
        let is_late = |bay: &Arc<Bay>| self.has_stalled(bay, 2 * STRAGGLER_GRACE);
        if self.can_spare(is_late) {
            self.online()
                .filter(|(_, bay)| is_late(bay))
                .for_each(|(_, bay)| bay.report(&DeviceError::TimedOut));
        }
        drop(self.start_probes(Depth::Glance));
    }

    /// Checks the online devices and their free space, and waits.
    pub fn refresh(self: &Arc<Self>) {
        self.await_probes(self.start_probes(Depth::FreeSpace));
    }

    /// Waits until `wanted` devices are online, as long as any is still being looked at.
    /// Returns whether one came.
    pub fn await_late_devices(&self, wanted: usize) -> bool {
        let (started, arrivals) = (Instant::now(), self.arrivals());
        let is_pending = |bay: &Arc<Bay>| bay.status.lock().probing_since.is_some();
        while self.online().count() < wanted && self.bays().any(is_pending) && started.elapsed() < DEADLINE {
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
    pub fn settle(self: &Arc<Self>) {
        self.await_probes(self.start_probes(Depth::Settling));
    }

    fn has_stalled(&self, bay: &Bay, patience: Duration) -> bool {
        bay.status
            .lock()
            .probing_since
            .is_some_and(|since| self.clock().elapsed() > since + bay.patience(patience))
    }

    /// Listings differ too much in length to be compared, so a device is late only if it has stalled.
    fn await_probes(&self, mut round: Round<()>) {
        let started = Instant::now();
        while round.waiting().len() > 0 {
            // Two probes of one bay share its clock, which the first to end stops.
            let is_late = |bay: &Arc<Bay>, patience| {
                self.has_stalled(bay, patience)
                    || bay.status.lock().probing_since.is_none() && started.elapsed() > DEADLINE
            };
            if round.next(RECHECK_INTERVAL).is_none() {
                let patience = if self.can_spare(|bay| is_late(bay, STRAGGLER_GRACE)) {
                    STRAGGLER_GRACE
                } else {
                    DEADLINE
                };
                if round.waiting().all(|bay| is_late(bay, patience)) {
                    return round.waiting().for_each(|bay| bay.report(&DeviceError::TimedOut));
                }
            }
        }
    }

    fn start_probes(self: &Arc<Self>, depth: Depth) -> Round<()> {
        let mut round = Round::new(self);
        for (tag, bay) in self.bays().enumerate() {
            let offline = self.offline_at(bay);
            let mut status = bay.status.lock();
            if let Some(device) = offline.filter(|_| status.link.is_none()) {
                status.trouble = Some(Trouble::Offline(device));
                continue;
            }
            let rested = self.clock().elapsed() >= status.since + REST_AFTER_FAILURE;
            let due = match status.state {
                DeviceState::Online => depth > Depth::Glance || status.probing_since.is_none(),
                _ if depth == Depth::FreeSpace => false,
                DeviceState::Failed if !rested && depth == Depth::Glance => false,
                _ => status.probing_since.is_none() && bay.queue.is_idle(),
            };
            if !due {
                continue;
            }
            status.probing_since.get_or_insert(self.clock().elapsed());
            let was_online = status.state == DeviceState::Online;
            drop(status);
            let (devices, probed) = (self.clone(), bay.clone());
            let accepted = round.enqueue(tag, bay, move || {
                let outcome = if was_online { devices.check(&probed, depth) } else { devices.admit(&probed) };
                probed.status.lock().probing_since = None;
                outcome
                    .inspect_err(|error| probed.meter.note_error(error))
                    .inspect_err(|error| probed.report(error))
            });
            if !accepted {
                bay.status.lock().probing_since = None;
            }
        }
        round
    }

    fn check(&self, bay: &Bay, depth: Depth) -> Result<(), DeviceError> {
        let Some(link) = bay.link() else { return Ok(()) };
        let changes = link.device.changes();
        let is_as_at = |then: &Mutex<Option<u64>>| {
            depth < Depth::Listing && changes.is_some() && *then.lock() == changes
        };
        if is_as_at(&link.checked_at) {
            bay.note_check(link.device.check_location())?
        } else {
            bay.note_check(if depth < Depth::Listing { link.check() } else { check_past_cache(bay, &link) })?
        }
        *link.checked_at.lock() = changes;
        let space = link.device.space()?;
        bay.status.lock().space = space;
        if depth > Depth::Glance && !is_as_at(&link.listed_at) {
            self.list(bay, &link, depth)?;
            *link.listed_at.lock() = changes;
            if bay.medium == Medium::Bucket {
                // Only a listing tells how full it is.
                bay.status.lock().space = link.device.space()?;
            }
        }
        Ok(())
    }

    fn admit(&self, bay: &Bay) -> Result<(), DeviceError> {
        let returning = bay.link().is_some();
        if !returning && let Err(trouble) = self.attach(bay) {
            let mut status = bay.status.lock();
            status.trouble = Some(trouble);
            return Ok(());
        }
        if let Some(link) = bay.link().filter(|_| returning) {
            bay.note_check(check_past_cache(bay, &link))?;
            link.device.hold()?;
        }
        if !self.passes_gate(bay)? {
            return Ok(());
        }
        if returning && self.write_quorum() > 0 {
            self.try_writing(bay)?;
        }
        self.check(bay, if self.write_quorum() > 0 { Depth::Settling } else { Depth::Listing })?;
        if self.write_quorum() > 0 {
            log::info!("{:?} is online", bay.location);
        }
        bay.set_state(DeviceState::Online, None);
        self.inventory.clear_unreadable();
        self.arrivals.fetch_add(1, Ordering::AcqRel);
        Ok(())
    }

    fn attach(&self, bay: &Bay) -> Result<(), Trouble> {
        let link = Link::new(self.platform.connector.connect(&bay.location)?, bay.meter.clone())?;
        if link.label.pool != self.pool {
            return Err(Trouble::Stranger(link.label));
        }
        let check_vacancy = || {
            let members = self.members.lock();
            if members.as_ref().is_some_and(|members| !members.contains(&link.label.device)) {
                return Err(Trouble::Retired(link.label.device));
            }
            self.check_not_offline(link.label.device, bay)?;
            match self.bay_of(link.label.device) {
                Some(other) => {
                    Err(Trouble::Duplicate { device: link.label.device, other: other.location.clone() })
                }
                None => Ok(members),
            }
        };
        drop(check_vacancy()?);
        link.device.hold()?;
        let _members = check_vacancy()?;
        bay.status.lock().link = Some(Arc::new(link));
        Ok(())
    }

    fn try_writing(&self, bay: &Bay) -> Result<(), DeviceError> {
        let link = bay.link().ok_or(DeviceError::Gone)?;
        let started = self.clock().elapsed();
        let path = format!("{STAGING_DIRECTORY}/probe");
        let written = link.create(&path).and_then(|file| file.write(0, b"probe").and_then(|()| file.sync()));
        match written.and(link.device.remove_if_present(&path)) {
            // A full device is not a broken one, and can only be emptied while it is online.
            Ok(()) | Err(DeviceError::Full) => {}
            Err(error) => return Err(error),
        }
        // A slow device is better than too few.
        if self.clock().elapsed() - started > bay.patience(PROMPT_ANSWER) && self.check_write_quorum().is_ok()
        {
            Err(DeviceError::TimedOut)
        } else {
            Ok(())
        }
    }

    fn list(&self, bay: &Bay, link: &Link, depth: Depth) -> Result<(), DeviceError> {
        let started = self.inventory.tick();
        let mut archives = Vec::new();
        // A probe that gets on at a normal pace is not late, however long it takes.
        let mut last_step = self.clock().elapsed();
        let mut note_step = || {
            let now = self.clock().elapsed();
            if now - std::mem::replace(&mut last_step, now) < LATE_ANSWER {
                bay.status.lock().probing_since = Some(now);
            }
        };
        // What could be listed is still good for reading.
        let outcome = list_archives(&*link.device, &mut archives, &mut note_step);
        let unsettled = archives.iter().filter(|_| depth == Depth::Settling);
        let directories: BTreeSet<String> = unsettled.map(ArchiveName::directory).collect();
        self.inventory.replace_listing(link.label.device, archives, started, outcome.is_ok());
        outcome?;
        directories.iter().try_for_each(|directory| link.sync_partition(directory).map(|()| note_step()))
    }
}

/// The kernel's cache can answer for a dead disk for days, so this reads a copy of the label from the disk itself.
fn check_past_cache(bay: &Bay, link: &Link) -> Result<(), DeviceError> {
    link.check()?;
    let mut outcome = Ok(());
    for path in LABEL_PATHS.iter().filter(|_| bay.medium != Medium::Bucket) {
        match link.device.read_uncached(path, 0, 1) {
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
