//! The state of a pool, from where its archives really are.

mod advice;
mod dead_mount;
mod lost_files;
mod takeover;

use serde::{Deserialize, Serialize};

use std::sync::Arc;

use super::capacity::Addressee;
use super::tier::shared_disk_warning;
use super::{AdminError, Capacity, TierStatus};
use crate::cipher::Cipher;
use crate::config::Host;
use crate::fs::data::{CensusTaker, Landing};
use crate::fs::namespace::Namespace;
use crate::fs::space::{Demotion, Reshaping, WriteGate};
use crate::fs::{Filesystem, FsError, InodeId};
use crate::ids::PoolId;
use crate::maintenance::{JobStatus, Migrator, Scheduler, Scrubber};
use crate::meta::{MetaError, Mount, Mounts, RootStore};
use crate::object::{self, Compression, ObjectStore, Policy, Takeover, Topology, Trouble};
use crate::pool::{DeviceStatus, Doubt, Pool, ReadOnlyReasons, Unreadable, device_statuses, name_disks};
use advice::Situation;
pub use advice::{NEW as NEW_DEVICE, Step, quoted};
pub use lost_files::{LossReporter, Losses, LostFile, readable};

const MAX_LOST_FILES: usize = 1000;
const FULL_STATE_DISK: &str = "the disk of the state directory is full, so the local index grows in memory";

/// From the best to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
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
    /// The lowest margin of any object and of the metadata; negative when something has too few archives.
    pub margin: i64,
    /// Another host has the pool now, and this mount knows nothing more of it.
    #[serde(default)]
    pub taken_over: bool,
    pub pid: Option<u32>,
    pub mount_point: Option<String>,
    /// The address of the daemon's page and metrics, if it serves them.
    pub status_page: Option<String>,
    /// The release of ecfs that the daemon runs.
    pub daemon_version: Option<String>,
    /// The root directory's policy. The scheme and the two sizes below are those of this policy.
    pub policy: Option<String>,
    /// For an elastic policy, the widest scheme.
    pub scheme: Option<String>,
    #[serde(default)]
    pub elastic: bool,
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// What fallocate has set aside, under all policies.
    #[serde(default)]
    pub reserved_bytes: u64,
    #[serde(default)]
    pub capacity: Option<Capacity>,
    /// The space of the devices that are online, before parity is taken off.
    pub raw_total_bytes: u64,
    pub raw_free_bytes: u64,
    pub objects: u64,
    pub degraded_objects: u64,
    pub unreadable_objects: u64,
    /// Objects of a large pool whose archives have not been looked for since it was opened. They count as they were
    /// last seen.
    #[serde(default)]
    pub objects_awaiting_listing: u64,
    pub lost_files: Vec<LostFile>,
    /// When the last scrub ended, in seconds since 1970.
    pub last_scrub: Option<i64>,
    pub next_scrub: Option<i64>,
    pub scrubbing: bool,
    pub jobs: Vec<JobStatus>,
    pub encrypted: bool,
    /// The features that are on. A pool that has not been upgraded has none.
    pub features: Vec<String>,
    /// The database's URL, unless the metadata is embedded.
    pub meta: Option<String>,
    /// With a database: each mount, and each command that has opened a pool file.
    pub mounts: Vec<MountStatus>,
    pub policies: Vec<PolicyStatus>,
    #[serde(default)]
    pub tier: Option<TierStatus>,
    pub warnings: Vec<String>,
    /// What to do about whatever is wrong, the most urgent first.
    pub next_steps: Vec<Step>,
    pub devices: Vec<DeviceStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct MountStatus {
    pub host: String,
    /// The leader repairs, frees and checkpoints for all.
    #[serde(rename = "keeper")]
    pub leader: bool,
    /// This mount is the one that answered.
    pub this: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PolicyStatus {
    pub name: String,
    #[serde(rename = "type")]
    pub code: String,
    pub scheme: String,
    #[serde(default)]
    pub elastic: bool,
    pub segment_size: u64,
    pub compression: Compression,
    /// How many devices can fail, whichever they are.
    pub tolerance: usize,
    /// The devices that the policy is limited to. `None` if it may use all.
    pub devices: Option<Vec<u16>>,
    pub deprecated: bool,
    /// The size of the policy's objects: after compression, and before parity.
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
    pub fn of_unreadable(Unreadable { name, id, cause, devices, pool_file }: Unreadable) -> Self {
        let step = match (pool_file, &cause) {
            (Some(file), MetaError::Disputed) => advice::choose_a_history(&file.to_string_lossy()),
            (Some(_), _) if devices.iter().all(DeviceStatus::is_working) => advice::find_the_metadata(),
            _ => advice::bring_devices_back(),
        };
        Self {
            warnings: vec![cause.to_string()],
            next_steps: vec![step],
            ..Self::of_devices(&name, id, devices)
        }
    }

    fn of_devices(name: &str, id: PoolId, devices: Vec<DeviceStatus>) -> Self {
        Self {
            name: name.into(),
            id: id.to_string(),
            health: Health::Damaged,
            margin: -1,
            taken_over: false,
            pid: None,
            mount_point: None,
            status_page: None,
            daemon_version: None,
            policy: None,
            scheme: None,
            elastic: false,
            capacity: None,
            encrypted: false,
            features: Vec::new(),
            meta: None,
            mounts: Vec::new(),
            policies: Vec::new(),
            tier: None,
            total_bytes: 0,
            free_bytes: 0,
            reserved_bytes: 0,
            raw_total_bytes: devices.iter().filter_map(|device| device.total_bytes).sum(),
            raw_free_bytes: devices.iter().filter_map(|device| device.free_bytes).sum(),
            objects: 0,
            degraded_objects: 0,
            unreadable_objects: 0,
            objects_awaiting_listing: 0,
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
            _ if self.taken_over => "another host has taken the pool over".into(),
            (Health::Damaged, _) => "some data cannot be read".into(),
            (_, ..=0) => "no other device can fail without loss".into(),
            (_, 1) => "any 1 device can fail".into(),
            (_, margin) => format!("any {margin} devices can fail"),
        };
        format!("{}: {detail}", self.health.name())
    }
}

pub struct Reporter<'a> {
    name: &'a str,
    objects: &'a Arc<ObjectStore>,
    fs: &'a Filesystem,
    namespace: &'a Namespace,
    census: &'a CensusTaker,
    cipher: &'a Cipher,
    root: &'a dyn RootStore,
    mounts: &'a dyn Mounts,
    gate: &'a WriteGate,
    landing: &'a Landing,
    demotion: &'a Demotion,
    reshaping: &'a Reshaping,
    scheduler: &'a Scheduler,
    scrubber: &'a Scrubber,
    migrator: &'a Migrator,
    read_only_reasons: &'a ReadOnlyReasons,
    host: Option<&'a Host>,
    losses: LossReporter<'a>,
}

impl<'a> Reporter<'a> {
    pub fn of(pool: &'a Pool) -> Self {
        Self {
            name: pool.name(),
            objects: &pool.parts().objects,
            fs: pool.fs(),
            namespace: &pool.parts().namespace,
            census: &pool.parts().census,
            cipher: &pool.parts().cipher,
            root: &*pool.parts().root,
            mounts: &*pool.parts().mounts,
            gate: &pool.parts().gate,
            landing: &pool.parts().landing,
            demotion: &pool.parts().demotion,
            reshaping: &pool.parts().reshaping,
            scheduler: &pool.maintenance().scheduler,
            scrubber: &pool.maintenance().scrubber,
            migrator: &pool.maintenance().migrator,
            read_only_reasons: pool.read_only_reasons(),
            host: pool.host(),
            losses: LossReporter::of(pool),
        }
    }

    pub fn status(&self) -> Result<Status, AdminError> {
        self.root.verify_records();
        // If the catalog cannot be read, the census says so.
        let _ = self.census.cover_everything();
        self.objects.tier_cache().list_new_devices();
        let mut status = self.status_without_files()?;
        if status.degraded_objects + status.unreadable_objects > 0 && self.losses.survey_suspects()? {
            status = self.status_without_files()?;
        }
        if status.unreadable_objects > 0 {
            status.lost_files = self.losses.lost_files(MAX_LOST_FILES)?;
        }
        Ok(status)
    }

    /// Leaves out the lost files, and so reads no archive.
    pub fn status_without_files(&self) -> Result<Status, AdminError> {
        if self.objects.devices.takeover() == Some(Takeover::Certain) {
            let devices = self.device_statuses();
            return Ok(Status::of_devices(self.name, self.objects.devices.pool, devices).after_takeover());
        }
        match self.status_from_census() {
            Err(AdminError::Fs(FsError::Meta(cause @ (MetaError::Index(_) | MetaError::Checkpoint(_))))) => {
                Ok(Status {
                    warnings: vec![format!("no file can be looked up: {cause}")],
                    next_steps: vec![advice::mend_the_index()],
                    ..Status::of_devices(self.name, self.objects.devices.pool, self.device_statuses())
                })
            }
            status => status,
        }
    }

    fn status_from_census(&self) -> Result<Status, AdminError> {
        let (census, topology) = (self.census.census()?, self.objects.topology());
        self.demotion.count()?;
        self.reshaping.assess_after_a_change()?;
        // The next write goes to the tier, so the pool is no stronger than the tier, even while the tier is
        // empty.
        let tier = self
            .objects
            .whole_tier(&topology)
            .filter(|_| topology.tier.is_some_and(|tier| tier.allows_weaker));
        let tolerances =
            tier.into_iter().chain([topology.metadata_policy()]).map(|policy| policy.layout.tolerance());
        let strongest = tolerances.min().unwrap_or(0) as isize;
        let metadata_margin = self.root.margin().min(strongest);
        let main = topology.policy_or_strongest(self.fs.inode(InodeId::ROOT)?.policy);
        let devices = self.device_statuses();
        let all_online = devices.iter().all(|device| device.is_working());
        let refusal = self.gate.check_accepting().err().filter(|_| self.fs.is_writable());
        let refusal = refusal
            .map(|cause| format!("changes are refused: {cause}"))
            .or(self.read_only_reasons.write_refusal.clone());
        let full_disk = self.namespace.lacks_local_space().then(|| FULL_STATE_DISK.to_string());
        let refusal = refusal.or(full_disk);
        let lacks_margin = census.degraded > 0 || metadata_margin < strongest;
        let health = if census.unreadable > 0 || self.read_only_reasons.doubt == Some(Doubt::LostJournal) {
            Health::Damaged
        } else if lacks_margin || !all_online || refusal.is_some() || self.read_only_reasons.doubt.is_some() {
            Health::Degraded
        } else {
            Health::Healthy
        };
        let space = self.fs.promised_space(main.id);
        let unfinished = self.migrator.changes().unfinished()?;
        let is_migrating = unfinished.iter().any(|(_, change)| change.migrates);
        let unfinished = unfinished.into_iter().map(|(_, change)| {
            format!(
                "a change of a directory to policy {:?} is not finished{}",
                topology.policy_or_strongest(change.policy).name,
                if change.migrates { "" } else { "; what is left of it moves no data" }
            )
        });
        let describe = |policy: &Policy| {
            self.policy_status(&topology, policy, census.stored_bytes.get(&policy.id).copied().unwrap_or(0))
        };
        let (schedule, mounts) = (self.scrubber.schedule(), self.mount_statuses()?);
        let paused = self.scheduler.paused();
        let is_scrubber = mounts.iter().all(|mount| mount.leader || !mount.this);
        let status = Status {
            last_scrub: schedule.last_finished,
            next_scrub: self.scrubber.next_due().filter(|_| is_scrubber),
            scrubbing: schedule.cursor.is_some(),
            jobs: self.scheduler.list().iter().map(|job| job.status).collect(),
            health,
            margin: census.lowest_margin.unwrap_or(strongest).min(metadata_margin) as i64,
            policy: Some(main.name.clone()),
            scheme: Some(main.layout.scheme.to_string()),
            elastic: main.is_elastic(),
            capacity: self.host.filter(|_| all_online).map(|host| {
                let addressee = Addressee::of(host, self.root);
                Capacity::of(&topology, main, &self.objects.models(main).total, addressee)
            }),
            encrypted: self.cipher.is_on(),
            features: self.root.root().features.names(),
            meta: self.host.and_then(|host| Some(host.database.as_ref()?.0.to_string())),
            mounts,
            policies: topology.named_policies().map(describe).collect(),
            tier: TierStatus::of(self.objects, self.landing),
            total_bytes: space.total_bytes,
            free_bytes: space.free_bytes,
            reserved_bytes: self.fs.reserved_bytes(),
            objects: census.objects,
            degraded_objects: census.degraded,
            unreadable_objects: census.unreadable,
            objects_awaiting_listing: census.unlisted,
            warnings: self
                .read_only_reasons
                .doubt
                .map(|doubt| doubt.warning().into())
                .into_iter()
                .chain(refusal)
                .chain(unfinished)
                .chain(paused.iter().map(|kind| format!("{} is paused", kind.name())))
                .chain(self.outsiders())
                .chain(shared_disk_warning(&topology))
                .collect(),
            ..Status::of_devices(self.name, self.objects.devices.pool, devices)
        };
        let next_steps = self.host.map(|host| {
            let situation = Situation {
                read_only_reasons: self.read_only_reasons,
                lacks_margin,
                lacks_local_space: self.namespace.lacks_local_space(),
                can_upgrade: !self.root.root().features.available().is_empty(),
                is_migrating,
                paused,
            };
            advice::next_steps(&status, &situation, self.objects, host)
        });
        Ok(Status { next_steps: next_steps.unwrap_or_default(), ..status })
    }

    fn device_statuses(&self) -> Vec<DeviceStatus> {
        let mut devices = device_statuses(self.objects);
        if let Some(host) = self.host {
            host.disks.update(&self.objects.devices, self.gate.is_writable());
            name_disks(&mut devices, &host.disks);
        }
        devices
    }

    /// A warning for each location whose device was once the pool's, or is a copy's.
    fn outsiders(&self) -> impl Iterator<Item = String> {
        self.objects.devices.slots().filter_map(|slot| {
            let trouble = slot
                .trouble()
                .filter(|trouble| matches!(trouble, Trouble::OtherHistory(_) | Trouble::Retired(_)))?;
            Some(format!("{:?} is set aside: {trouble}", slot.location))
        })
    }

    fn mount_statuses(&self) -> Result<Vec<MountStatus>, AdminError> {
        let mounts = &self.mounts;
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
            elastic: policy.is_elastic(),
            segment_size: policy.layout.segment_size.into(),
            compression: policy.compression,
            tolerance: policy.layout.tolerance(),
            devices: (policy.devices.is_some() || !policy.avoided.is_empty()).then(|| members.collect()),
            deprecated: policy.standing == object::Standing::Deprecated,
            stored_bytes,
            free_bytes: self.fs.promised_space(policy.id).free_bytes,
        }
    }
}
