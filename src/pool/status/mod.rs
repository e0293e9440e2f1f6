//! The state of a pool, from where its archives really are.

mod advice;
mod dead_mount;
mod devices;
mod lost_files;

use serde::{Deserialize, Serialize};

use super::{Doubt, JobStatus, Pool, PoolError};
use crate::fs::{FsError, InodeId};
use crate::ids::PoolId;
use crate::meta::{MetaError, Mount};
use crate::object::{Compression, Devices, Policy, Standing, Topology, Trouble};
use advice::Step;
pub use advice::quoted;
pub use devices::DeviceStatus;
pub use lost_files::{Losses, LostFile, readable};

const FULL_STATE_DISK: &str = "the disk of the state directory is full, so the local index grows in memory";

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
    /// The address of the daemon's page and metrics, if it serves them.
    pub status_page: Option<String>,
    /// The root directory's, as are the next three.
    pub policy: Option<String>,
    pub scheme: Option<String>,
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// Of the devices that are online, before parity is taken off.
    pub raw_total_bytes: u64,
    pub raw_free_bytes: u64,
    pub objects: u64,
    pub degraded_objects: u64,
    pub unreadable_objects: u64,
    pub lost_files: Vec<LostFile>,
    /// When the last audit of everything ended, in seconds since 1970.
    pub last_scrub: Option<i64>,
    pub next_scrub: Option<i64>,
    pub scrubbing: bool,
    pub jobs: Vec<JobStatus>,
    pub encrypted: bool,
    /// Those that are on. A pool that has not been upgraded has none.
    pub features: Vec<String>,
    /// The database's URL, unless the metadata is embedded.
    pub meta: Option<String>,
    /// With a database: each mount, and each command that has opened a pool file.
    pub mounts: Vec<MountStatus>,
    pub policies: Vec<PolicyStatus>,
    pub warnings: Vec<String>,
    /// What to do about whatever is wrong, the most urgent first.
    pub next_steps: Vec<Step>,
    pub devices: Vec<DeviceStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct MountStatus {
    pub host: String,
    /// It heals, frees and checkpoints for all.
    #[serde(rename = "keeper")]
    pub leader: bool,
    /// It is the one that answered.
    pub this: bool,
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

impl Health {
    pub const ALL: [Self; 3] = [Self::Healthy, Self::Degraded, Self::Damaged];

    pub fn name(self) -> &'static str {
        match self {
            Self::Healthy => "healthy",
            Self::Degraded => "degraded",
            Self::Damaged => "damaged",
        }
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
        Self {
            warnings: vec![cause.to_string()],
            next_steps: vec![advice::bring_devices_back()],
            ..Self::of_devices(name, devices.pool, devices::without_topology(devices, device_count))
        }
    }

    pub(super) fn advise_on_unreadable(&mut self, cause: &MetaError, pool_file: &str) {
        if matches!(cause, MetaError::Disputed) {
            self.next_steps = vec![advice::choose_a_history(pool_file)];
        } else if self.devices.iter().all(DeviceStatus::is_working) {
            self.next_steps = vec![advice::find_the_metadata()];
        }
    }

    fn of_devices(name: &str, id: PoolId, devices: Vec<DeviceStatus>) -> Self {
        Self {
            name: name.into(),
            id: id.to_string(),
            health: Health::Damaged,
            margin: -1,
            pid: None,
            mount_point: None,
            status_page: None,
            policy: None,
            scheme: None,
            encrypted: false,
            features: Vec::new(),
            meta: None,
            mounts: Vec::new(),
            policies: Vec::new(),
            total_bytes: 0,
            free_bytes: 0,
            raw_total_bytes: devices.iter().filter_map(|device| device.total_bytes).sum(),
            raw_free_bytes: devices.iter().filter_map(|device| device.free_bytes).sum(),
            objects: 0,
            degraded_objects: 0,
            unreadable_objects: 0,
            lost_files: Vec::new(),
            last_scrub: None,
            next_scrub: None,
            scrubbing: false,
            jobs: Vec::new(),
            warnings: Vec::new(),
            next_steps: Vec::new(),
            devices,
        }
    }

    /// One line, as in "healthy: any 2 devices can fail".
    pub fn verdict(&self) -> String {
        let detail = match (self.health, self.margin) {
            (Health::Damaged, _) => "some data cannot be read".into(),
            (_, ..=0) => "no other device can fail without loss".into(),
            (_, 1) => "any 1 device can fail".into(),
            (_, margin) => format!("any {margin} devices can fail"),
        };
        format!("{}: {detail}", self.health.name())
    }

    pub fn describe_absent_devices(&self) -> String {
        devices::describe_absent(&self.devices)
    }
}

impl Pool {
    pub fn status(&self) -> Result<Status, PoolError> {
        self.parts.root.verify_records();
        self.with_lost_files(self.status_without_files()?)
    }

    /// Leaves out the lost files, and so reads no archive.
    pub fn status_without_files(&self) -> Result<Status, PoolError> {
        match self.status_from_census() {
            Err(PoolError::Fs(FsError::Meta(cause @ (MetaError::Index(_) | MetaError::Checkpoint(_))))) => {
                Ok(Status {
                    warnings: vec![format!("no file can be looked up: {cause}")],
                    next_steps: vec![advice::mend_the_index()],
                    ..Status::of_devices(&self.name, self.parts.objects.devices.pool, self.device_statuses())
                })
            }
            status => status,
        }
    }

    fn status_from_census(&self) -> Result<Status, PoolError> {
        let (census, topology) = (self.parts.catalog.census()?, self.parts.objects.topology());
        let strongest = topology.metadata_policy().layout.tolerance() as isize;
        let metadata_margin = self.parts.root.margin().min(strongest);
        let main = topology.policy_or_strongest(self.fs.inode(InodeId::ROOT)?.policy);
        let devices = self.device_statuses();
        let all_online = devices.iter().all(|device| device.is_working());
        let refusal = self.parts.gate.check_accepting().err().filter(|_| self.fs.is_writable());
        let refusal =
            refusal.map(|cause| format!("changes are refused: {cause}")).or(self.write_refusal.clone());
        let full_disk = self.parts.namespace.lacks_local_space().then(|| FULL_STATE_DISK.to_string());
        let refusal = refusal.or(full_disk);
        let lacks_margin = census.degraded > 0 || metadata_margin < strongest;
        let health = if census.unreadable > 0 || self.doubt == Some(Doubt::LostJournal) {
            Health::Damaged
        } else if lacks_margin || !all_online || refusal.is_some() || self.doubt.is_some() {
            Health::Degraded
        } else {
            Health::Healthy
        };
        let space = self.fs.usable_space(main.id);
        let unfinished = self.policy_changes.unfinished()?.into_iter().map(|(_, change)| {
            format!("a change of a directory to policy {:?} is not finished", self.policy_name(change.policy))
        });
        let describe = |policy: &Policy| {
            self.policy_status(&topology, policy, census.stored_bytes.get(&policy.id).copied().unwrap_or(0))
        };
        let (schedule, mounts) = (self.audit_schedule(), self.mount_statuses()?);
        let is_scrubber = mounts.iter().all(|mount| mount.leader || !mount.this);
        let status = Status {
            last_scrub: schedule.last_finished,
            next_scrub: schedule.due(self.healing.settings.audit_interval).filter(|_| is_scrubber),
            scrubbing: schedule.cursor.is_some(),
            jobs: self.jobs.list(),
            health,
            margin: census.lowest_margin.unwrap_or(strongest).min(metadata_margin) as i64,
            policy: Some(main.name.clone()),
            scheme: Some(main.layout.scheme.to_string()),
            encrypted: self.parts.cipher.is_on(),
            features: self.parts.root.root().features.names(),
            meta: self.local.as_ref().and_then(|local| Some(local.database.as_ref()?.0.to_string())),
            mounts,
            policies: topology.named_policies().map(describe).collect(),
            total_bytes: space.total_bytes,
            free_bytes: space.free_bytes,
            objects: census.objects,
            degraded_objects: census.degraded,
            unreadable_objects: census.unreadable,
            warnings: self
                .doubt()
                .map(String::from)
                .into_iter()
                .chain(refusal)
                .chain(unfinished)
                .chain(self.outsiders())
                .collect(),
            ..Status::of_devices(&self.name, self.parts.objects.devices.pool, devices)
        };
        Ok(Status { next_steps: self.next_steps(&status, lacks_margin), ..status })
    }

    /// A warning for each location whose device was once the pool's, or is a copy's.
    fn outsiders(&self) -> impl Iterator<Item = String> {
        self.parts.objects.devices.slots().filter_map(|slot| {
            let trouble = slot
                .trouble()
                .filter(|trouble| matches!(trouble, Trouble::OtherHistory(_) | Trouble::Retired(_)))?;
            Some(format!("{:?} is set aside: {trouble}", slot.location))
        })
    }

    fn mount_statuses(&self) -> Result<Vec<MountStatus>, PoolError> {
        let mounts = &self.parts.mounts;
        let describe = |mount: Mount| MountStatus {
            this: mount.epoch == mounts.own_epoch(),
            host: mount.host,
            leader: mount.is_leader,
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

    /// A warning, if what can be read may not be the newest state.
    pub fn doubt(&self) -> Option<&'static str> {
        self.doubt.map(|doubt| match doubt {
            Doubt::Minority => {
                "without a majority of its devices the pool is read-only, and may not be the newest state"
            }
            Doubt::Abandoned => {
                "these devices were declared lost and the pool has gone on without them, so they are read-only"
            }
            Doubt::LostJournal => {
                "without a whole copy of its journal the pool is read-only, and may not be the newest state"
            }
        })
    }
}
