//! Adds, replaces and removes devices.
//!
//! A change only records a new topology, which has one device more or none fewer. Repair then moves
//! the archives, and a draining device leaves once nothing needs it. So after a crash there is
//! nothing to resume but repair.

mod join;
mod preview;
mod retire;

use serde::{Deserialize, Serialize};

use super::healing::{Report, Watcher};
use super::{Losses, Pool, PoolError};
use crate::ids::DeviceId;
use crate::object::Topology;
use crate::ring::Ring;
pub use preview::Preview;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct NewDevice {
    /// A path is absolute, as is the next.
    pub location: String,
    pub secret_file: Option<String>,
    pub weight: Option<u64>,
    pub region: Option<String>,
    pub zone: Option<String>,
    pub host: Option<String>,
    /// Limited policies that are to use it.
    pub policies: Vec<String>,
}

/// `old` is a device's id, or its absolute location.
#[derive(Clone, Serialize, Deserialize)]
pub enum Change {
    Add(NewDevice),
    Replace {
        old: String,
        new: NewDevice,
    },
    Remove {
        old: String,
    },
    /// A replacement that gives up what only the old device has: if that is away, it leaves at once.
    ReplaceLost {
        old: String,
        new: NewDevice,
    },
}

#[derive(Debug, thiserror::Error)]
pub enum ChangeError {
    #[error("the pool has no device {0:?}\n  `ecfs status` lists their ids and locations.")]
    NoSuchDevice(String),
    #[error("device {0} is on its way out already\n  `ecfs repair` finishes that.")]
    AlreadyDraining(DeviceId),
    #[error("device {0} is there, so it cannot be declared lost")]
    NotLost(DeviceId),
    #[error(
        "that would leave {left} devices online, and policy {policy:?} needs {needed}\n  Use `ecfs device replace`, or add a device first."
    )]
    TooFewLeft { policy: String, left: usize, needed: usize },
    #[error(
        "that would leave its region too few devices for policy {0:?}\n  Use `ecfs device replace`, or add a device there first."
    )]
    TooFewInRegion(String),
    #[error(
        "the devices could then hold {room}, and the pool has {stored}\n  Delete files and run `ecfs gc`, or add a device first."
    )]
    TooLittleRoom { room: bytesize::ByteSize, stored: bytesize::ByteSize },
    #[error(
        "without the devices that are away some data cannot be read, so none was declared lost\n{0}  \
         Bring back what you can. To give up these bytes and keep all the rest, add --accept-loss."
    )]
    WouldLoseData(Losses),
    #[error("the pool has as many devices as it can have")]
    TooManyDevices,
    #[error(
        "devices can be changed only in a writable pool\n  \
         If it lacks a majority, unmount it and run `ecfs device replace`, naming with --lost any other devices that are gone for good."
    )]
    ReadOnly,
    #[error("{0}\n  To give up the devices that are away, unmount the pool first.")]
    NoMajority(crate::object::ObjectError),
    #[error(
        "device {device} is not safe to pull yet: {reason}\n  It stays draining, and leaves the pool once nothing needs it."
    )]
    StillNeeded { device: DeviceId, reason: String },
}

impl Pool {
    /// A removal waits until its device has left. The others return once they are recorded.
    pub fn change_devices(
        &self,
        change: &Change,
        is_dry_run: bool,
        watch: &mut Watcher,
    ) -> Result<Preview, PoolError> {
        let _healer = self.take_over_healing();
        if !is_dry_run && !self.fs.is_writable() {
            return Err(ChangeError::ReadOnly.into());
        }
        self.parts.objects.devices.rescan();
        if self.parts.gate.check_accepting().is_ok() {
            // A new device may be the cure for lack of space.
            self.parts
                .write_path
                .flush()
                .or_else(|error| if error.is_lack_of_space() { Ok(()) } else { Err(error) })?;
        }
        match change {
            Change::Add(new) => self.join(new, None, is_dry_run),
            Change::Replace { old, new } => self.join(new, Some(self.find_device(old)?), is_dry_run),
            Change::Remove { old } => self.remove_device(self.find_device(old)?, is_dry_run, watch),
            Change::ReplaceLost { old, new } => {
                let old = self.find_device(old)?;
                let preview = self.join(new, Some(old), is_dry_run)?;
                if !is_dry_run && self.parts.objects.devices.slot_of(old).is_none_or(|slot| !slot.is_online())
                {
                    self.retire(old)?;
                }
                Ok(preview)
            }
        }
    }

    /// The ids of devices that are to be declared lost. `find_losses` says what that would cost.
    pub fn check_lost(&self, names: &[String]) -> Result<Vec<DeviceId>, PoolError> {
        let absent = |name: &String| match self.find_device(name)? {
            // A shared pool also looks where other hosts have its devices, and is asked again without those.
            device if !self.has_database() && self.parts.objects.devices.slot_of(device).is_some() => {
                Err(ChangeError::NotLost(device).into())
            }
            device => Ok(device),
        };
        names.iter().map(absent).collect()
    }

    pub(super) fn find_device(&self, name: &str) -> Result<DeviceId, PoolError> {
        let devices = self.device_statuses();
        // Exact spellings first, as resolving a path could wait on a device that hangs.
        let is_alias = |location: &String| {
            name.contains('/') && super::shares_a_directory(std::slice::from_ref(location), &[name.into()])
        };
        let exact = devices
            .iter()
            .find(|device| name.parse() == Ok(device.id) || !name.is_empty() && device.location == name);
        // A bucket's options may be left out, unless they are what tells it from another.
        let mut by_place = devices
            .iter()
            .filter(|device| device.location.split_once('?').is_some_and(|(place, _)| place == name));
        let exact = exact.or(by_place.next().filter(|_| by_place.next().is_none()));
        let found = exact.or_else(|| devices.iter().find(|device| is_alias(&device.location)));
        Ok(DeviceId(found.ok_or_else(|| ChangeError::NoSuchDevice(name.into()))?.id))
    }

    fn remove_device(
        &self,
        old: DeviceId,
        is_dry_run: bool,
        watch: &mut Watcher,
    ) -> Result<Preview, PoolError> {
        let present = self.parts.objects.topology();
        let mut next = Topology::clone(&present);
        let is_resumed = !next.draining.insert(old);
        let devices = &self.parts.objects.devices;
        if !is_resumed {
            for policy in next.policies().filter(|policy| policy.allows(old)) {
                let own = next.staying().filter(|device| policy.allows(device.id));
                let left = own.filter(|device| devices.online_slot_of(device.id).is_some()).count();
                let needed = policy.layout.scheme.width();
                if left < needed {
                    return Err(ChangeError::TooFewLeft { policy: policy.name.clone(), left, needed }.into());
                }
            }
            next.change_rings(Ring::rebalanced);
            if let Some(policy) =
                next.policies().find(|policy| policy.ring.devices().any(|device| device == old))
            {
                return Err(ChangeError::TooFewInRegion(policy.name.clone()).into());
            }
        }
        let preview = self.preview(old, &next, None)?;
        if !is_resumed {
            preview.check_room()?;
        }
        if is_dry_run {
            return Ok(preview);
        }
        self.parts.root.set_topology(next)?;
        let mut report = Report::default();
        // A second round takes what was being written to the device during the first.
        for _ in 0..3 {
            self.repair_everything(&mut report, watch)?;
            if !self.parts.objects.topology().has(old) {
                return Ok(preview);
            }
        }
        let reason = report.problem.unwrap_or("some archives have no other device to go to".into());
        Err(ChangeError::StillNeeded { device: old, reason }.into())
    }
}
