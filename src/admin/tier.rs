//! Names a policy as the tier, empties it, and turns it off.

use std::sync::Arc;
use std::time::Duration;

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};

use super::AdminError;
use super::devices::Previewer;
use super::policies::{PolicyError, choose_metadata_policy, find_settable};
use crate::fs::InodeId;
use crate::fs::data::{Landing, WritePath};
use crate::fs::namespace::Namespace;
use crate::fs::space::{Checkpointer, Demotion, Obstacle, WriteGate};
use crate::maintenance::{Flushed, JobKind, OnProgress, Pauses, Scheduler, Tierer, TopologyLock};
use crate::meta::RootStore;
use crate::object::{ObjectStore, Policy, Tier, Topology, is_weaker};
use crate::pool::Pool;
use crate::ring::DISK_LEVEL;

#[derive(Debug, thiserror::Error)]
pub enum TierError {
    #[error("a pool with its metadata in a database cannot have a tier")]
    InDatabase,
    #[error("a pool with a tier cannot have its metadata in a database\n  Run `ecfs tier off` first.")]
    InTheWay,
    #[error(
        "policy {0:?} may use every device, so it is no faster than the rest\n  \
         Add one that is limited to the fast devices, with `ecfs policy add --devices`."
    )]
    NotLimited(String),
    #[error(
        "policy {name:?} survives fewer failures than the pool: {own} of its devices, where the pool survives \
         {pool}{domains}\n  The newest files and changes would be only on it. To accept that, add --allow-weaker."
    )]
    Weaker { name: String, own: usize, pool: usize, domains: &'static str },
    #[error("the pool has no tier\n  `ecfs tier set` gives it one.")]
    Missing,
    #[error("{} is still on the tier, {}", .0, match .1 {
        Some(Obstacle::NoRoom) => "as the other devices have no room for it\n  Delete files or add a device.",
        Some(Obstacle::DevicesAway) => "as too many other devices are away\n  `ecfs status` says what to do.",
        None => "and cannot all be read\n  `ecfs status` says what to do.",
    })]
    Left(ByteSize, Option<Obstacle>),
    #[error(
        "without the tier's devices the pool would hold {room}, and it has {stored}\n  Delete files or add a device."
    )]
    TooLittleRoom { room: ByteSize, stored: ByteSize },
}

#[derive(Clone, Serialize, Deserialize)]
pub struct NewTier {
    pub policy: String,
    pub keep: Duration,
    pub small_bytes: u64,
    pub allows_weaker: bool,
}

#[derive(Serialize, Deserialize)]
pub enum TierCommand {
    Set(NewTier),
    Flush { is_dry_run: bool },
    Off { is_dry_run: bool },
}

#[derive(Default, Serialize, Deserialize)]
pub struct TierChanged {
    /// What has moved off the tier, or in a dry run would.
    pub moved_bytes: u64,
    /// The policies that need the tier's devices for their own width.
    pub sharing: Vec<String>,
    /// The other devices are too few for a majority, which writing needs.
    pub is_needed_to_write: bool,
    pub warning: Option<String>,
    /// What the root directory's policy can hold.
    pub usable_bytes: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct TierStatus {
    pub policy: String,
    pub keep_seconds: u64,
    pub small_bytes: u64,
    pub allows_weaker: bool,
    /// False while the tier lacks a device, and new data goes past it.
    pub active: bool,
    /// Data that is only on the tier, and the part of that which is small files that stay.
    pub stored_bytes: u64,
    pub small_file_bytes: u64,
    /// Copies of data that is read often.
    pub cached_bytes: u64,
    pub free_bytes: u64,
}

impl TierStatus {
    pub(super) fn of(objects: &ObjectStore, landing: &Landing) -> Option<Self> {
        let (topology, holdings, fill) = (objects.topology(), landing.holdings(), landing.fill());
        let (tier, policy) = topology.tier.zip(topology.tier_policy())?;
        Some(Self {
            policy: policy.name.clone(),
            keep_seconds: tier.keep.as_secs(),
            small_bytes: tier.small_bytes,
            allows_weaker: tier.allows_weaker,
            active: fill.is_some(),
            stored_bytes: holdings.bytes,
            small_file_bytes: holdings.resident_bytes,
            cached_bytes: objects.tier_cache().bytes(),
            free_bytes: fill.map_or(0, |fill| fill.free_bytes),
        })
    }
}

/// A margin counts devices, so it does not show a tier whose devices are lost together.
pub(super) fn shared_disk_warning(topology: &Topology) -> Option<String> {
    let outlasts_a_disk = |policy| topology.caps_of(policy).at(DISK_LEVEL).is_some();
    (!outlasts_a_disk(topology.tier_policy()?) && outlasts_a_disk(topology.metadata_policy())).then(|| {
        "the tier's devices share a disk, and what is only on the tier is lost if that one fails".into()
    })
}

pub struct TierAdmin<'a> {
    objects: &'a Arc<ObjectStore>,
    namespace: &'a Namespace,
    root: &'a dyn RootStore,
    gate: &'a WriteGate,
    write_path: &'a dyn WritePath,
    checkpointer: &'a Checkpointer,
    demotion: &'a Demotion,
    scheduler: &'a Scheduler,
    pauses: &'a Pauses,
    topology: &'a TopologyLock,
    tierer: &'a Tierer,
    previewer: Previewer<'a>,
}

impl<'a> TierAdmin<'a> {
    pub fn of(pool: &'a Pool) -> Self {
        Self {
            objects: &pool.parts().objects,
            namespace: &pool.parts().namespace,
            root: &*pool.parts().root,
            gate: &pool.parts().gate,
            write_path: &*pool.parts().write_path,
            checkpointer: &pool.parts().checkpointer,
            demotion: &pool.parts().demotion,
            scheduler: &pool.maintenance().scheduler,
            pauses: &pool.maintenance().pauses,
            topology: &pool.maintenance().topology,
            tierer: &pool.maintenance().tierer,
            previewer: Previewer::of(pool),
        }
    }

    pub fn run(&self, command: &TierCommand, watch: &mut OnProgress) -> Result<TierChanged, AdminError> {
        let _command = self.scheduler.begin_command()?;
        let is_dry_run = match command {
            TierCommand::Set(new) => return self.set(new),
            TierCommand::Flush { is_dry_run } | TierCommand::Off { is_dry_run } => *is_dry_run,
        };
        // After an `off` that was interrupted, packs are still on the tier.
        self.demotion.begin()?;
        let tiered_bytes = self.demotion.count()?.iter().map(|stock| stock.live_bytes).sum();
        if self.objects.topology().tier.is_none() && tiered_bytes == 0 {
            return Err(TierError::Missing.into());
        }
        if is_dry_run {
            return Ok(TierChanged { moved_bytes: tiered_bytes, ..TierChanged::default() });
        }
        if let TierCommand::Off { .. } = command {
            self.record(|_| Ok(None))?;
        }
        self.pauses.lift(JobKind::Tier);
        match self.tierer.flush(watch)? {
            Flushed { moved_bytes, left_bytes: 0, .. } => {
                Ok(TierChanged { moved_bytes, ..TierChanged::default() })
            }
            Flushed { left_bytes, obstacle, .. } => {
                Err(TierError::Left(ByteSize(left_bytes), obstacle).into())
            }
        }
    }

    fn set(&self, new: &NewTier) -> Result<TierChanged, AdminError> {
        if self.root.root().database.is_some() {
            return Err(TierError::InDatabase.into());
        }
        if !self.root.features().has_tier() {
            return Err(PolicyError::NeedsUpgrade.into());
        }
        self.record(|topology| {
            let (policy, strongest) = (find_settable(topology, &new.policy)?, topology.metadata_policy());
            if topology.staying().all(|device| policy.allows(device.id)) || policy.devices.is_none() {
                return Err(TierError::NotLimited(policy.name.clone()).into());
            }
            if !new.allows_weaker && is_weaker(topology, policy, strongest) {
                let (own, pool) = (policy.layout.tolerance(), strongest.layout.tolerance());
                let domains = if own < pool { "" } else { " and a whole host, zone or region" };
                return Err(TierError::Weaker { name: policy.name.clone(), own, pool, domains }.into());
            }
            let NewTier { keep, small_bytes, allows_weaker, .. } = *new;
            Ok(Some(Tier { policy: policy.id, keep, small_bytes, allows_weaker }))
        })?;
        self.demotion.count()?;
        // The checkpoints are to outlast the tier, so they leave its devices now.
        self.checkpointer.widen_checkpoints()?;
        let topology = self.objects.topology();
        let fast: Vec<_> =
            topology.tier_policy().into_iter().flat_map(|tier| topology.devices_of(tier)).collect();
        let sharing = (topology.named_policies())
            .filter(|policy| policy.devices.is_none() && fast.iter().any(|device| policy.allows(device.id)));
        let main = topology.policy_or_strongest(self.namespace.inode(InodeId::ROOT)?.policy);
        Ok(TierChanged {
            moved_bytes: 0,
            sharing: sharing.map(|policy| policy.name.clone()).collect(),
            is_needed_to_write: topology.devices.len() - fast.len() < topology.majority(),
            warning: shared_disk_warning(&topology),
            usable_bytes: self.objects.usable_space(main).total_bytes,
        })
    }

    fn record(
        &self,
        choose: impl FnOnce(&Topology) -> Result<Option<Tier>, AdminError>,
    ) -> Result<(), AdminError> {
        self.gate.check_accepting()?;
        let (policies, editor) = (self.topology.lock_policies(), self.topology.lock());
        let (before, mut topology, cache) =
            (self.objects.topology(), editor.copy(), self.objects.tier_cache());
        topology.tier = choose(&topology)?;
        topology.refit(&before);
        choose_metadata_policy(&mut topology, None)?;
        let avoids_more = |new: &Policy| before.policy(new.id).is_ok_and(|old| old.avoided != new.avoided);
        if topology.policies().any(avoids_more) {
            let preview = self.previewer.preview(topology.next_device, &topology, &[])?;
            let [room, stored] = [preview.usable_bytes_after, preview.stored_bytes].map(ByteSize);
            preview.check_room().map_err(|_| TierError::TooLittleRoom { room, stored })?;
        }
        let is_another = before.tier.map(|tier| tier.policy) != topology.tier.map(|tier| tier.policy);
        // Only the tier's own devices are searched for copies, so none may be left on a former tier's.
        let clear = || is_another.then(|| cache.clear());
        cache.list_new_devices();
        clear();
        editor.record(topology)?;
        drop((editor, policies));
        clear();
        // The open packs were begun under the former tier, or under none.
        Ok(self.write_path.flush()?)
    }
}
