//! Lists the devices' archives into the inventory: a small pool at once, and a large one a partition at a time.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::backlog::Need;
use super::{Connection, Devices, Round};
use crate::archive::{ArchiveName, Partition, parse_policy_directory, partition_directory};
use crate::device::{Device, DeviceError, Medium, note_progress};
use crate::ids::{DeviceId, PolicyId, parse_number};

/// Why a device is to be listed.
#[derive(Clone, Copy, PartialEq)]
pub enum Reason {
    /// The device is listed only if it may have changed.
    Changes,
    Request,
    /// Nothing that is known of the device can be relied on.
    Arrival {
        must_sync: bool,
    },
}

/// The listing of one device. It runs on that device's queue.
pub struct Listing<'a> {
    devices: &'a Devices,
    connection: &'a Connection,
    id: DeviceId,
}

impl<'a> Listing<'a> {
    pub fn new(devices: &'a Devices, connection: &'a Connection) -> Self {
        Self { devices, connection, id: connection.label.device }
    }

    /// Lists the device, or in a large pool leaves that to the backlog. `changes` is the device's count from
    /// just before. Returns false if no listing was called for.
    pub fn begin(&self, reason: Reason, changes: Option<u64>) -> Result<bool, DeviceError> {
        let Self { devices, connection, id } = *self;
        let is_bucket = devices.slot_of(id).is_some_and(|slot| slot.medium == Medium::Bucket);
        let defers = devices.defers_listings() && !is_bucket;
        let removals = connection.device.removals();
        let (changes_then, removals_then) = *connection.listed_at.lock();
        let need = match reason {
            Reason::Arrival { .. } => Need::Unlisted,
            Reason::Request => Need::Suspected,
            Reason::Changes if changes.is_some() && changes == changes_then => return Ok(false),
            Reason::Changes if !defers => Need::Routine,
            Reason::Changes if devices.backlog.next(id).is_some() => return Ok(false),
            Reason::Changes if removals.is_none() => Need::Routine,
            Reason::Changes if removals == removals_then => return Ok(false),
            Reason::Changes => Need::Suspected,
        };
        let must_sync = reason == Reason::Arrival { must_sync: true };
        if connection.device.is_remote() && !defers {
            self.list_in_one_go(must_sync)?;
        } else {
            let planned = self.plan(need, must_sync);
            self.list_what_cannot_wait().and(planned)?;
        }
        *connection.listed_at.lock() = (changes, removals);
        Ok(true)
    }

    /// Puts the device's partitions into the backlog, and those too that it is only believed to have.
    fn plan(&self, need: Need, must_sync: bool) -> Result<(), DeviceError> {
        let (device, mut outcome) = (&self.connection.device, Ok(()));
        let mut found = BTreeSet::new();
        let believed = self.devices.inventory.partitions_on(self.id);
        for (policy, top) in policy_directories(&**device)? {
            match device.list(&top) {
                Ok(names) => {
                    found.extend(names.iter().filter_map(|name| Some((policy, parse_number(name)?))))
                }
                Err(error) => outcome = Err(error),
            }
        }
        self.devices.backlog.add(self.id, &found | &believed, need, must_sync);
        // A partition that has gone costs no seek to list, and its loss should show at once.
        outcome.and_then(|()| believed.difference(&found).try_for_each(|gone| self.list(*gone)))
    }

    /// Goes on past a directory that cannot be read, as the others are still good for reading, and fails at the end.
    fn list_what_cannot_wait(&self) -> Result<(), DeviceError> {
        let mut outcome = Ok(());
        for (need, partition) in self.devices.backlog.of(self.id) {
            if need == Need::Failed || !self.devices.defers_listings() {
                outcome = self.list(partition).and(outcome);
            }
        }
        outcome
    }

    fn list(&self, partition: Partition) -> Result<(), DeviceError> {
        let (backlog, outcome) = (&self.devices.backlog, self.take_in(partition));
        note_progress();
        match outcome {
            Ok(()) => backlog.remove(self.id, partition),
            Err(_) => backlog.add(self.id, BTreeSet::from([partition]), Need::Failed, false),
        }
        outcome
    }

    fn take_in(&self, partition: Partition) -> Result<(), DeviceError> {
        let Self { devices, connection, id } = *self;
        let (begun, directory) = (devices.inventory.begin_listing(), partition_directory(partition));
        let archives = match connection.device.list(&directory) {
            // A partition goes when its last archive does.
            Err(DeviceError::NotFound) => Vec::new(),
            names => ArchiveName::parse_listing(partition, &names?),
        };
        let must_sync = !archives.is_empty() && devices.backlog.must_sync(id);
        let synced = if must_sync { self.sync(partition) } else { Ok(()) };
        begun.found(id, partition, &archives);
        synced
    }

    /// A disk that is too full even to sync a directory has to stay in service, or nothing on it could be freed.
    fn sync(&self, partition: Partition) -> Result<(), DeviceError> {
        match self.connection.sync_partition(&partition_directory(partition)) {
            Err(DeviceError::Full) => Ok(()),
            outcome => outcome,
        }
    }

    /// A node or a bucket lists many partitions in one request.
    fn list_in_one_go(&self, must_sync: bool) -> Result<(), DeviceError> {
        let Self { devices, connection, id } = *self;
        let begun = devices.inventory.begin_listing();
        let (mut unseen, mut seen) = (devices.inventory.partitions_on(id), Vec::new());
        each_partition(&*connection.device, &mut |partition, archives, coverage| {
            match coverage {
                Coverage::Whole => begun.found(id, partition, &archives),
                Coverage::Partial => begun.found_some(id, &archives),
            }
            unseen.remove(&partition);
            seen.push(partition);
            note_progress();
        })?;
        unseen.into_iter().for_each(|partition| begun.found(id, partition, &[]));
        for partition in seen.into_iter().filter(|_| must_sync) {
            self.sync(partition)?;
            note_progress();
        }
        devices.backlog.clear(id);
        Ok(())
    }
}

/// Lists on each online device the partition that `choose` gives for it, and waits. Returns whether any
/// listing has succeeded.
pub fn list_on_each(devices: &Arc<Devices>, choose: impl Fn(DeviceId) -> Option<Partition>) -> bool {
    let (mut round, mut was_unlisted) = (Round::new(devices).unjudged(), false);
    for (device, slot) in devices.online() {
        let (Some(partition), devices) = (choose(device), devices.clone()) else { continue };
        was_unlisted |= devices.backlog.lacking(partition).contains(&device);
        // Sent as a write, so that a device that cannot be listed goes out of service.
        round.write(device.0.into(), slot, move |connection| {
            Listing::new(&devices, connection).list(partition)
        });
    }
    let has_listed = round.finish().iter().any(|(_, outcome)| outcome.is_ok());
    if was_unlisted {
        // Repair passes over a partition until it has been listed.
        devices.inventory.note_loss();
    }
    has_listed
}

fn policy_directories(device: &dyn Device) -> Result<Vec<(PolicyId, String)>, DeviceError> {
    Ok(device.list("")?.into_iter().filter_map(|top| Some((parse_policy_directory(&top)?, top))).collect())
}

/// How much of a partition a listing has seen.
#[derive(Clone, Copy, PartialEq)]
pub enum Coverage {
    Whole,
    /// The listing failed, perhaps in the middle of this partition.
    Partial,
}

/// Visits each partition of a device with its archives. It goes on past a directory that cannot be read, and
/// fails at the end.
pub fn each_partition(
    device: &dyn Device,
    visit: &mut dyn FnMut(Partition, Vec<ArchiveName>, Coverage),
) -> Result<(), DeviceError> {
    let mut outcome = Ok(());
    for (policy, top) in policy_directories(device)? {
        let mut take = |(directory, names): (String, Vec<String>), coverage| {
            if let Some(partition) = parse_number(&directory).map(|number| (policy, number)) {
                visit(partition, ArchiveName::parse_listing(partition, &names), coverage);
            }
        };
        let mut current = (String::new(), Vec::new());
        let listed = device.list_below(&top, &mut |directory, name| {
            if directory != current.0 {
                take(std::mem::replace(&mut current, (directory.into(), Vec::new())), Coverage::Whole);
            }
            current.1.push(name);
        });
        take(current, if listed.is_ok() { Coverage::Whole } else { Coverage::Partial });
        outcome = outcome.and(listed);
    }
    outcome
}
