//! Adds, replaces and removes devices.
//!
//! A change only records a new topology, from which no device has gone yet. Repair then moves
//! the archives, and a draining device leaves once nothing needs it. So after a crash there is
//! nothing to resume but repair.

mod join;
mod offline;
mod owner;
mod preview;

use std::slice::from_ref;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{AdminError, Losses, PolicyAdmin};
use crate::config::{PoolFile, find_named};
use crate::fs::data::WritePath;
use crate::fs::space::WriteGate;
use crate::ids::{DeviceId, PolicyId};
use crate::maintenance::{JobKind, OnProgress, Pauses, Repairer, Report, Retirer, Scheduler, TopologyLock};
use crate::object::{ObjectStore, Policy, Standing, Topology};
use crate::pool::{ChoiceError, Pool, device_statuses};
use join::Joiner;
pub use offline::{OfflineAdmin, OfflineError, strike_off_offline};
pub use preview::Preview;
pub(super) use preview::Previewer;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct NewDevice {
    /// Both paths are absolute.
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
    /// A replacement that gives up what only the old device has: if the old device is away, it leaves at
    /// once.
    ReplaceLost {
        old: String,
        new: NewDevice,
    },
    /// None joins unless all pass their checks.
    AddSeveral(Vec<NewDevice>),
}

impl Change {
    pub fn new_devices(&self) -> &[NewDevice] {
        match self {
            Self::Add(new) | Self::Replace { new, .. } | Self::ReplaceLost { new, .. } => from_ref(new),
            Self::AddSeveral(new) => new,
            Self::Remove { .. } => &[],
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ChangeError {
    #[error("the pool has no device {0:?}\n  `ecfs status` lists their ids and locations.")]
    NoSuchDevice(String),
    #[error("device {0} is on its way out already\n  `ecfs repair` finishes that.")]
    AlreadyDraining(DeviceId),
    #[error("no device is being drained\n  `ecfs job list` shows the jobs that are running.")]
    NoDrain,
    #[error(
        "device {0} is not online, so it cannot stay in the pool\n  Bring it back first, or let the drain finish."
    )]
    DrainedIsAway(DeviceId),
    #[error("the drain was called off, so device {0} stays in the pool")]
    DrainCalledOff(DeviceId),
    #[error(
        "that would leave {left} devices online, and policy {policy:?} needs {needed}\n  Use `ecfs device replace`, or add a device first. \
         Or run `ecfs policy elastic` on it, or deprecate it and migrate its data to a narrower one."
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
    #[error("{cause}\n  Only these have joined the pool: {joined:?}. Add the others again.")]
    PartlyJoined { joined: Vec<String>, cause: Box<AdminError> },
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

/// The member of the pool that `name` means: an id, or an absolute location.
pub(super) fn find_device(objects: &ObjectStore, name: &str) -> Result<DeviceId, AdminError> {
    let members = device_statuses(objects).into_iter().map(|device| (DeviceId(device.id), device.location));
    Ok(find_named(&members.collect::<Vec<_>>(), name)
        .ok_or_else(|| ChangeError::NoSuchDevice(name.into()))?)
}

pub struct DeviceAdmin<'a> {
    objects: &'a Arc<ObjectStore>,
    gate: &'a WriteGate,
    write_path: &'a dyn WritePath,
    scheduler: &'a Scheduler,
    pauses: &'a Pauses,
    topology: &'a TopologyLock,
    repairer: &'a Repairer,
    retirer: &'a Retirer,
    joiner: Joiner<'a>,
    previewer: Previewer<'a>,
    policies: PolicyAdmin<'a>,
}

impl<'a> DeviceAdmin<'a> {
    pub fn of(pool: &'a Pool) -> Self {
        Self {
            objects: &pool.parts().objects,
            gate: &pool.parts().gate,
            write_path: &*pool.parts().write_path,
            scheduler: &pool.maintenance().scheduler,
            pauses: &pool.maintenance().pauses,
            topology: &pool.maintenance().topology,
            repairer: &pool.maintenance().repairer,
            retirer: &pool.maintenance().retirer,
            joiner: Joiner::of(pool),
            previewer: Previewer::of(pool),
            policies: PolicyAdmin::of(pool),
        }
    }

    /// A removal waits until its device has left. The other changes return once they are recorded.
    pub fn change(
        &self,
        change: &Change,
        is_dry_run: bool,
        watch: &mut OnProgress,
    ) -> Result<Preview, AdminError> {
        let _command = self.scheduler.begin_command()?;
        if !is_dry_run && !self.gate.is_writable() {
            return Err(ChangeError::ReadOnly.into());
        }
        self.objects.devices.inspect();
        if self.gate.check_accepting().is_ok() {
            // A new device may be the cure for lack of space.
            self.write_path
                .flush()
                .or_else(|error| if error.is_lack_of_space() { Ok(()) } else { Err(error) })?;
        }
        let find = |name| find_device(self.objects, name);
        match change {
            Change::Add(new) => self.joiner.join(&self.topology.lock(), from_ref(new), None, is_dry_run),
            Change::AddSeveral(new) => self.joiner.join(&self.topology.lock(), new, None, is_dry_run),
            Change::Replace { old, new } => {
                self.joiner.join(&self.topology.lock(), from_ref(new), Some(find(old)?), is_dry_run)
            }
            Change::Remove { old } => self.remove(find(old)?, is_dry_run, watch),
            Change::ReplaceLost { old, new } => {
                let (editor, old) = (self.topology.lock(), find(old)?);
                let preview = self.joiner.join(&editor, from_ref(new), Some(old), is_dry_run)?;
                if !is_dry_run && self.objects.devices.online_slot_of(old).is_none() {
                    self.retirer.retire(&editor, old)?;
                }
                Ok(preview)
            }
        }
    }

    /// Fails unless a device could be made at a new location.
    pub fn check_new(&self, new: &NewDevice) -> Result<(), AdminError> {
        self.joiner.check_new_device(new).map(drop)
    }

    /// The ids of devices that are to be declared lost. `find_losses` says what that would cost.
    pub fn check_lost(&self, names: &[String], file: &PoolFile) -> Result<Vec<DeviceId>, AdminError> {
        let absent = |name: &String| {
            let device = find_device(self.objects, name)?;
            // A shared pool also looks where other hosts have its devices, and is opened again without those.
            let slot =
                self.objects.devices.slot_of(device).filter(|slot| file.locations.contains(&slot.location));
            if slot.is_some() { Err(ChoiceError::NotLost(device).into()) } else { Ok(device) }
        };
        names.iter().map(absent).collect()
    }

    /// Keeps every draining device in the pool. Each gets its share of the rings again, and repair then
    /// moves archives back to it.
    pub fn call_off_drain(&self) -> Result<(), AdminError> {
        self.objects.devices.refresh();
        let editor = self.topology.lock();
        let mut next = editor.copy();
        let drained = std::mem::take(&mut next.draining);
        if drained.is_empty() {
            return Err(ChangeError::NoDrain.into());
        }
        // A device that is away would become the home of archives that it cannot take.
        let (online, away): (Vec<_>, Vec<_>) =
            drained.into_iter().partition(|device| self.objects.devices.online_slot_of(*device).is_some());
        if online.is_empty() {
            return Err(ChangeError::DrainedIsAway(away[0]).into());
        }
        if !self.gate.is_writable() {
            return Err(ChangeError::ReadOnly.into());
        }
        next.draining.extend(away);
        next.refit(&self.objects.topology());
        Ok(editor.record(next)?)
    }

    fn remove(&self, old: DeviceId, is_dry_run: bool, watch: &mut OnProgress) -> Result<Preview, AdminError> {
        let in_the_way = self.unused_policies_that_need(old);
        let preview = self.begin_drain(old, &in_the_way, true)?;
        if is_dry_run {
            return Ok(preview);
        }
        for (_, name) in in_the_way {
            self.policies.retire(&name)?;
            log::warn!(
                "policy {name:?} is deprecated and unused, and needed this device, so it has been removed"
            );
        }
        let preview = self.begin_drain(old, &[], false)?;
        [JobKind::Repair, JobKind::Drain].into_iter().for_each(|kind| self.pauses.lift(kind));
        let is_called_off = || {
            let topology = self.objects.topology();
            topology.has(old) && !topology.draining.contains(&old)
        };
        let mut report = Report::default();
        // A second round takes what was being written to the device during the first.
        for _ in 0..3 {
            let repaired = self
                .repairer
                .repair_and_drain(&mut report, &mut |progress| !is_called_off() && watch(progress));
            if is_called_off() {
                return Err(ChangeError::DrainCalledOff(old).into());
            }
            repaired?;
            if !self.objects.topology().has(old) {
                // A background repair may be retiring the device, and holds this lock until it has let go of
                // the device.
                drop(self.topology.lock());
                return Ok(preview);
            }
        }
        let reason = report.problem.unwrap_or("some archives have no other device to go to".into());
        Err(ChangeError::StillNeeded { device: old, reason }.into())
    }

    /// How many devices would be online for `policy` without `old`, if that is too few.
    fn too_few_without(&self, topology: &Topology, policy: &Policy, old: DeviceId) -> Option<usize> {
        let is_left = |id| id != old && self.objects.devices.online_slot_of(id).is_some();
        let left = topology.devices_of(policy).filter(|device| is_left(device.id)).count();
        (policy.allows(old) && left < policy.narrowest().scheme.width()).then_some(left)
    }

    fn unused_policies_that_need(&self, old: DeviceId) -> Vec<(PolicyId, String)> {
        let topology = self.objects.topology();
        let is_in_the_way = |policy: &&Policy| {
            policy.standing == Standing::Deprecated
                && self.too_few_without(&topology, policy, old).is_some()
                && self.policies.check_removable(&policy.name).is_ok()
        };
        topology
            .named_policies()
            .filter(is_in_the_way)
            .map(|policy| (policy.id, policy.name.clone()))
            .collect()
    }

    /// Marks `old` as draining. A dry run takes the policies in `going` as removed already.
    fn begin_drain(
        &self,
        old: DeviceId,
        going: &[(PolicyId, String)],
        is_dry_run: bool,
    ) -> Result<Preview, AdminError> {
        let editor = self.topology.lock();
        let mut next = editor.copy();
        for (id, _) in going {
            // A policy that stays refuses the drain below.
            let _ = next.choose_metadata_policy(Some(*id)) && next.remove_policy(*id);
        }
        let before = next.clone();
        // The device may have left since it was looked up.
        if !next.has(old) {
            return Err(ChangeError::NoSuchDevice(old.to_string()).into());
        }
        let is_resumed = !next.draining.insert(old);
        if !is_resumed {
            for policy in next.policies() {
                if let Some(left) = self.too_few_without(&next, policy, old) {
                    let (needed, policy) = (policy.narrowest().scheme.width(), policy.name.clone());
                    return Err(ChangeError::TooFewLeft { policy, left, needed }.into());
                }
            }
            next.refit(&before);
            if let Some(policy) =
                next.policies().find(|policy| policy.ring.devices().any(|device| device == old))
            {
                return Err(ChangeError::TooFewInRegion(policy.name.clone()).into());
            }
        }
        let preview = self.previewer.preview(old, &next, &[])?;
        if !is_resumed {
            preview.check_room_to_remove(self.objects.devices.online_slot_of(old).is_none())?;
        }
        if !is_dry_run {
            editor.record(next)?;
        }
        Ok(preview)
    }
}
