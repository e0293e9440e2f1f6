//! The state of a pool, from where its archives really are.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::lost_files::LostFile;
use super::{Doubt, Pool, PoolError};
use crate::fs::InodeId;
use crate::heal::Census;
use crate::ids::DeviceId;
use crate::meta::{MetaError, Mount};
use crate::object::{Compression, DeviceState, Devices, Policy, Reputation, Standing, Topology, margin_of};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    Healthy,
    Degraded,
    /// Some data cannot be read.
    Damaged,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub name: String,
    pub id: String,
    pub health: Health,
    /// The lowest over all objects and the metadata; negative when something has too few archives.
    pub margin: i64,
    pub pid: Option<u32>,
    pub mount_point: Option<String>,
    /// The root directory's, as are the next three.
    pub policy: Option<String>,
    pub scheme: Option<String>,
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub objects: u64,
    pub degraded_objects: u64,
    pub unreadable_objects: u64,
    pub lost_files: Vec<LostFile>,
    /// When the last audit of everything ended, in seconds since 1970.
    pub last_scrub: Option<i64>,
    pub scrubbing: bool,
    pub encrypted: bool,
    /// The database's URL, unless the metadata is embedded.
    pub meta: Option<String>,
    /// With a database: each mount, and each command that has opened a pool file.
    pub mounts: Vec<MountStatus>,
    pub policies: Vec<PolicyStatus>,
    pub warnings: Vec<String>,
    pub devices: Vec<DeviceStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct MountStatus {
    pub host: String,
    /// It heals, frees and checkpoints for all.
    pub keeper: bool,
    /// It is the one that answered.
    pub this: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct DeviceStatus {
    pub id: u16,
    pub location: String,
    /// Its failure domains; empty where none was given.
    pub region: String,
    pub zone: String,
    pub host: String,
    pub state: DeviceState,
    pub problem: Option<String>,
    pub reputation: Reputation,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PolicyStatus {
    pub name: String,
    #[serde(rename = "type")]
    pub code: String,
    pub scheme: String,
    pub segment_size: u64,
    pub compression: Compression,
    /// Any this many devices can fail.
    pub tolerance: usize,
    /// `None` unless it is limited to some.
    pub devices: Option<Vec<u16>>,
    pub deprecated: bool,
    /// In its objects: after compression, and before parity.
    pub stored_bytes: u64,
    pub free_bytes: u64,
}

/// Each id comes with the location at which it joined, if that is known.
fn device_statuses(devices: &Devices, members: Vec<(DeviceId, Option<&String>)>) -> Vec<DeviceStatus> {
    // A missing device is shown at a location that holds none: where it joined, or else any.
    let mut vacant: Vec<_> = devices.bays().filter(|bay| bay.device().is_none()).collect();
    let mut found: Vec<_> =
        members.into_iter().map(|(id, joined_at)| (id, joined_at, devices.bay_of(id))).collect();
    for is_exact in [true, false] {
        for (_, joined_at, bay) in found.iter_mut().filter(|(.., bay)| bay.is_none()) {
            let free = vacant.iter().position(|bay| !is_exact || Some(&bay.location) == *joined_at);
            *bay = free.map(|position| vacant.remove(position));
        }
    }
    let describe =
        |(id, joined_at, bay): (DeviceId, Option<&String>, Option<&std::sync::Arc<crate::object::Bay>>)| {
            DeviceStatus {
                id: id.0,
                location: bay.map(|bay| &bay.location).or(joined_at).cloned().unwrap_or_default(),
                region: String::new(),
                zone: String::new(),
                host: String::new(),
                state: bay.map_or(DeviceState::Missing, |bay| bay.state()),
                problem: match bay {
                    Some(bay) => bay.trouble().map(|trouble| trouble.to_string()),
                    None => Some("it is at none of the pool file's locations".into()),
                },
                reputation: devices.reputations.of(id),
            }
        };
    found.into_iter().map(describe).collect()
}

impl DeviceStatus {
    fn is_working(&self) -> bool {
        matches!(self.state, DeviceState::Online | DeviceState::Draining)
    }
}

impl Status {
    /// `device_count` is zero when no root record says what it is.
    pub(super) fn of_unreadable(
        name: &str,
        devices: &Devices,
        device_count: usize,
        cause: &MetaError,
    ) -> Self {
        let count = if device_count == 0 { devices.bays().count() } else { device_count };
        // With no topology to go by, a device is taken to be on the line of its number.
        let lines: Vec<_> = devices.bays().map(|bay| &bay.location).collect();
        let found = devices.bays().filter_map(|bay| bay.device()).filter(|id| usize::from(id.0) >= count);
        let members = (0..count as u16)
            .map(DeviceId)
            .chain(found)
            .map(|id| (id, lines.get(usize::from(id.0)).copied()))
            .collect();
        Self { warnings: vec![cause.to_string()], ..Self::of_devices(name, devices, members) }
    }

    fn of_devices(name: &str, devices: &Devices, members: Vec<(DeviceId, Option<&String>)>) -> Self {
        Self {
            name: name.into(),
            id: devices.pool.to_string(),
            health: Health::Damaged,
            margin: -1,
            pid: None,
            mount_point: None,
            policy: None,
            scheme: None,
            encrypted: false,
            meta: None,
            mounts: Vec::new(),
            policies: Vec::new(),
            total_bytes: 0,
            free_bytes: 0,
            objects: 0,
            degraded_objects: 0,
            unreadable_objects: 0,
            lost_files: Vec::new(),
            last_scrub: None,
            scrubbing: false,
            warnings: Vec::new(),
            devices: device_statuses(devices, members),
        }
    }

    /// An indented line for each device that is not online, each after a line break.
    pub fn describe_absent_devices(&self) -> String {
        let mut text = String::new();
        for device in self.devices.iter().filter(|device| !device.is_working()) {
            let (location, problem) =
                (PathBuf::from(&device.location), device.problem.as_deref().unwrap_or("not ready"));
            let _ = write!(text, "\n  device {} at {location:?}: {problem}", device.id);
        }
        text
    }
}

impl Pool {
    pub fn status(&self) -> Result<Status, PoolError> {
        let store = &self.fs.objects;
        let mut census = Census::default();
        let mut stored_bytes = BTreeMap::<_, u64>::new();
        self.fs.each_object(|object| {
            census.count(store, object);
            *stored_bytes.entry(object.policy).or_default() += u64::from(object.length);
        })?;
        let topology = store.topology();
        let strongest = topology.metadata_policy().layout.tolerance() as isize;
        let checkpoints = self
            .fs
            .checkpoints()
            .into_iter()
            .map(|object| margin_of(object.layout, &store.devices.online_places(object.id)));
        let metadata_margin = checkpoints.fold(self.fs.meta.margin().min(strongest), isize::min);
        let margin = census.lowest_margin.unwrap_or(strongest).min(metadata_margin);
        let main = topology.policy_or_strongest(self.fs.inode(InodeId::ROOT)?.policy);
        let status = self.device_status();
        let all_online = status.devices.iter().all(|device| device.is_working());
        let refusal = self.fs.check_accepting().err().filter(|_| self.fs.is_writable());
        let health = if census.unreadable > 0 || self.doubt == Some(Doubt::LostJournal) {
            Health::Damaged
        } else if census.degraded > 0 || metadata_margin < strongest || !all_online || refusal.is_some() {
            Health::Degraded
        } else {
            Health::Healthy
        };
        let space = self.fs.usable_space(main.id);
        let unfinished = self.fs.unfinished_policy_changes()?.into_iter().map(|(_, change)| {
            format!("a change of a directory to policy {:?} is not finished", self.policy_name(change.policy))
        });
        let describe = |policy: &Policy| {
            self.policy_status(&topology, policy, stored_bytes.get(&policy.id).copied().unwrap_or(0))
        };
        let refusal = refusal.map(|cause| format!("changes are refused: {cause}"));
        let (last_scrub, scrubbing) = self.audit_state();
        Ok(Status {
            lost_files: if census.unreadable > 0 { self.lost_files()? } else { Vec::new() },
            last_scrub,
            scrubbing,
            health,
            margin: margin as i64,
            policy: Some(main.name.clone()),
            scheme: Some(main.layout.scheme.to_string()),
            encrypted: self.fs.is_encrypted(),
            meta: self.local.as_ref().and_then(|local| Some(local.database.as_ref()?.0.to_string())),
            mounts: self.mount_statuses()?,
            policies: topology.named_policies().map(describe).collect(),
            total_bytes: space.total_bytes,
            free_bytes: space.free_bytes,
            objects: census.objects,
            degraded_objects: census.degraded,
            unreadable_objects: census.unreadable,
            warnings: self.doubt().map(String::from).into_iter().chain(refusal).chain(unfinished).collect(),
            ..status
        })
    }

    fn mount_statuses(&self) -> Result<Vec<MountStatus>, PoolError> {
        let Some(mounts) = self.fs.meta.mounts() else { return Ok(Vec::new()) };
        let describe = |mount: Mount| MountStatus {
            this: mount.epoch == mounts.own_epoch(),
            host: mount.host,
            keeper: mount.is_keeper,
        };
        Ok(mounts.list()?.into_iter().map(describe).collect())
    }

    fn policy_status(&self, topology: &Topology, policy: &Policy, stored_bytes: u64) -> PolicyStatus {
        let members =
            topology.devices.iter().filter(|device| policy.allows(device.id)).map(|device| device.id.0);
        PolicyStatus {
            name: policy.name.clone(),
            code: policy.layout.code.to_string(),
            scheme: policy.layout.scheme.to_string(),
            segment_size: policy.layout.segment_size.into(),
            compression: policy.compression,
            tolerance: policy.layout.tolerance(),
            devices: policy.devices.as_ref().map(|_| members.collect()),
            deprecated: policy.standing == Standing::Deprecated,
            stored_bytes,
            free_bytes: self.fs.usable_space(policy.id).free_bytes,
        }
    }

    pub fn describe_absent_devices(&self) -> String {
        self.device_status().describe_absent_devices()
    }

    pub(super) fn device_status(&self) -> Status {
        let (store, topology) = (&self.fs.objects, self.fs.objects.topology());
        let members =
            topology.devices.iter().map(|device| (device.id, topology.locations.get(&device.id))).collect();
        let mut status = Status::of_devices(&self.name, &store.devices, members);
        for (device, member) in status.devices.iter_mut().zip(&topology.devices) {
            (device.region, device.zone, device.host) =
                (member.region.clone(), member.zone.clone(), member.host.clone());
        }
        let has_a_spare = topology.staying().count() > topology.metadata_policy().layout.scheme.width();
        for device in status.devices.iter_mut().filter(|device| device.state == DeviceState::Online) {
            if device.reputation.is_poor {
                device.problem = Some("it has failed too many audits; replace it".into());
            }
            if topology.draining.contains(&DeviceId(device.id)) || device.reputation.is_poor && has_a_spare {
                device.state = DeviceState::Draining;
            }
        }
        status
    }

    /// A warning, if what can be read may not be the newest state.
    pub fn doubt(&self) -> Option<&'static str> {
        self.doubt.map(|doubt| match doubt {
            Doubt::Minority => {
                "without a majority of its devices the pool is read-only, and may not be the newest state"
            }
            Doubt::LostJournal => {
                "without a whole copy of its journal the pool is read-only, and may not be the newest state"
            }
        })
    }
}
