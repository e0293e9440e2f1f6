//! Adds, grows, deprecates and removes policies, and gives them to directories. The metadata is always as
//! strong as the strongest policy.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::devices::find_device;
use super::locate::resolve;
use super::{AdminError, FileName, MigrationPreview};
use crate::archive::Layout;
use crate::codec::{CodeError, MAX_FRAGMENTS_OF_A_KIND, Scheme};
use crate::config::NewPolicy;
use crate::fs::data::WritePath;
use crate::fs::namespace::Namespace;
use crate::fs::space::{Checkpointer, Reclaimer, WriteGate};
use crate::fs::{Filesystem, FsError, PolicyChange};
use crate::ids::PolicyId;
use crate::maintenance::{
    JobError, JobKind, Migrator, OnProgress, Pauses, PolicyChanged, Scheduler, TopologyEditor, TopologyLock,
};
use crate::meta::RootStore;
use crate::object::{ObjectStore, Policy, Standing, Topology, widest_on};
use crate::pool::Pool;
use crate::ring::RingDevice;

const MAX_POLICIES: usize = 64;
const MAX_NAME_BYTES: usize = 64;

#[derive(Debug, thiserror::Error)]
pub enum PolicyError {
    #[error("the pool has no policy {0:?}\n  `ecfs policy list` shows those that it has.")]
    Unknown(String),
    #[error(
        "{0:?} cannot name a policy: use up to {MAX_NAME_BYTES} letters, digits, dots, dashes and underscores"
    )]
    BadName(String),
    #[error("the pool has another policy {0:?} already, and a policy is never altered")]
    Exists(String),
    #[error("the policy has scheme {0}, and can only gain copies, up to 128 fragments in all")]
    NoGrowth(Scheme),
    #[error(
        "the regions have too few devices for metadata that is both in each of them and as strong as the strongest policy"
    )]
    RegionsTooSmall,
    #[error("the pool has as many policies as it can have")]
    TooMany,
    #[error("scheme {} needs {} devices, and it would have {given}", .layout.scheme, .layout.scheme.width())]
    TooFewDevices { layout: Layout, given: usize },
    #[error("policy {0:?} is deprecated, so no directory can be given it")]
    Deprecated(String),
    #[error("policy {0:?} is not deprecated\n  Run `ecfs policy deprecate` first.")]
    NotDeprecated(String),
    #[error("a pool needs a policy, and this is its only one")]
    Last,
    #[error("policy {0:?} is the tier\n  Run `ecfs tier off` first.")]
    IsTier(String),
    #[error("{0} cannot be elastic: only rs_vand and rs_cauchy without duplication can")]
    NotElastic(Layout),
    #[error("that needs an upgraded pool\n  Run `ecfs upgrade` first.")]
    NeedsUpgrade,
    #[error(
        "files or snapshots still have policy {0:?}\n  Move them with `ecfs policy set --migrate --all`, and delete snapshots that are older than that."
    )]
    InUse(String),
    #[error(
        "{0}\n  The change stays on record, and a mounted pool tries it again. Another `ecfs policy set` replaces it."
    )]
    Unfinished(FsError),
    #[error("the migration cannot fit, so nothing was changed\n  {}", .0.shortfall())]
    DoesNotFit(MigrationPreview),
    #[error(
        "the pool is too full for the rest of the migration, which has stopped to leave room for writes\n  \
         The change stays on record, and a mounted pool goes on once there is room: delete files or snapshots, or add a device. \
         `ecfs job cancel TARGET migrate` ends it."
    )]
    OutOfRoom,
    #[error(transparent)]
    Code(#[from] CodeError),
}

/// Finds a policy by its name, in which case does not matter, as in Swift.
pub(super) fn find_policy<'a>(topology: &'a Topology, name: &str) -> Result<&'a Policy, PolicyError> {
    let found = topology.named_policies().find(|policy| policy.name.eq_ignore_ascii_case(name));
    found.ok_or_else(|| PolicyError::Unknown(name.into()))
}

/// A policy that a directory can be given.
pub(super) fn find_settable<'a>(topology: &'a Topology, name: &str) -> Result<&'a Policy, PolicyError> {
    match find_policy(topology, name)? {
        policy if policy.standing == Standing::Deprecated => {
            Err(PolicyError::Deprecated(policy.name.clone()))
        }
        policy => Ok(policy),
    }
}

/// The `chosen` threshold, if `layout` allows it. By default, archives are rebuilt at the first loss.
pub(super) fn repair_threshold(chosen: Option<u8>, layout: Layout) -> Result<u8, AdminError> {
    let highest = layout.tolerance() as u8 - 1;
    Some(chosen.unwrap_or(highest)).filter(|chosen| *chosen <= highest).ok_or(AdminError::Threshold(layout))
}

fn too_few(layout: Layout, given: usize) -> AdminError {
    match given < layout.scheme.width() {
        true => PolicyError::TooFewDevices { layout, given }.into(),
        false => AdminError::TooFewRegions(layout.scheme),
    }
}

/// The widest layout of a new elastic policy with the parity of `like`.
pub(super) fn elastic_layout(
    like: Layout,
    max_data: usize,
    devices: &[RingDevice],
) -> Result<Layout, AdminError> {
    let (parity, given) = (like.scheme.parity(), devices.len());
    let on = |data| Layout { scheme: Scheme::new(data, parity).unwrap_or(like.scheme), ..like };
    let widest = widest_on(devices, parity).ok_or_else(|| too_few(on(1), given))?;
    Ok(on(widest.data().min(max_data)))
}

pub(super) fn choose_metadata_policy(
    topology: &mut Topology,
    leaving: Option<PolicyId>,
) -> Result<(), PolicyError> {
    topology.choose_metadata_policy(leaving).then_some(()).ok_or(PolicyError::RegionsTooSmall)
}

pub struct PolicyAdmin<'a> {
    objects: &'a Arc<ObjectStore>,
    fs: &'a Filesystem,
    namespace: &'a Namespace,
    root: &'a dyn RootStore,
    gate: &'a WriteGate,
    write_path: &'a dyn WritePath,
    reclaimer: &'a Reclaimer,
    checkpointer: &'a Checkpointer,
    scheduler: &'a Scheduler,
    pauses: &'a Pauses,
    topology: &'a TopologyLock,
    migrator: &'a Migrator,
}

impl<'a> PolicyAdmin<'a> {
    pub fn of(pool: &'a Pool) -> Self {
        Self {
            objects: &pool.parts().objects,
            fs: pool.fs(),
            namespace: &pool.parts().namespace,
            root: &*pool.parts().root,
            gate: &pool.parts().gate,
            write_path: &*pool.parts().write_path,
            reclaimer: &pool.parts().reclaimer,
            checkpointer: &pool.parts().checkpointer,
            scheduler: &pool.maintenance().scheduler,
            pauses: &pool.maintenance().pauses,
            topology: &pool.maintenance().topology,
            migrator: &pool.maintenance().migrator,
        }
    }

    /// Gives a directory a policy, and returns when all that is below it has that too.
    pub fn set(
        &self,
        directory: &FileName,
        name: &str,
        migrates: bool,
        overrides: bool,
        watch: &mut OnProgress,
    ) -> Result<PolicyChanged, AdminError> {
        let (_command, foreground) = (self.scheduler.begin_command()?, self.migrator.take_over());
        let policies = self.topology.lock_policies();
        let (topology, (top, _)) = (self.objects.topology(), resolve(self.fs, directory)?);
        let policy = find_settable(&topology, name)?;
        self.strengthen_metadata()?;
        let change = PolicyChange { policy: policy.id, migrates, overrides };
        self.migrator.changes().begin(top, change)?;
        drop(policies);

        self.fs.sync()?;
        if migrates {
            self.pauses.lift(JobKind::Migrate);
        }
        self.migrator.finish_now(&foreground, top, change, watch).map_err(|error| match error {
            JobError::Fs(error) if migrates && error.is_lack_of_space() => PolicyError::OutOfRoom.into(),
            JobError::Fs(error) if !matches!(error, FsError::Superseded) => {
                PolicyError::Unfinished(error).into()
            }
            error => error.into(),
        })
    }

    /// Returns false, and changes nothing, if the pool has this very policy already.
    pub fn add(&self, new: &NewPolicy) -> Result<bool, AdminError> {
        let is_allowed = |letter: char| letter.is_ascii_alphanumeric() || "._-".contains(letter);
        if !(1..=MAX_NAME_BYTES).contains(&new.name.len()) || !new.name.chars().all(is_allowed) {
            return Err(PolicyError::BadName(new.name.clone()).into());
        }
        new.layout.code.check(new.layout.scheme).map_err(PolicyError::Code)?;
        let max_data = new.is_elastic.then_some(new.layout.scheme.data() as u8);
        if new.is_elastic {
            self.check_can_be_elastic(new.layout)?;
        }
        let (_policies, editor) = (self.topology.lock_policies(), self.topology.lock());
        let mut topology = editor.copy();
        let chosen: BTreeSet<_> =
            new.devices.iter().map(|name| find_device(self.objects, name)).collect::<Result<_, _>>()?;
        let devices = Some(chosen).filter(|chosen| !chosen.is_empty());
        let compression = new.compression.unwrap_or(topology.default_policy.compression);
        if let Ok(known) = find_policy(&topology, &new.name) {
            let ceiling = known
                .max_data
                .and_then(|max| known.layout_on(usize::from(max) + known.layout.scheme.parity()));
            let is_same =
                (ceiling.unwrap_or(known.layout), known.max_data, known.compression, &known.devices)
                    == (new.layout, max_data, compression, &devices);
            return if is_same { Ok(false) } else { Err(PolicyError::Exists(known.name.clone()).into()) };
        }
        if topology.named_policies().count() >= MAX_POLICIES || topology.next_policy.0 > u16::MAX - 8 {
            return Err(PolicyError::TooMany.into());
        }
        let mut policy = Policy {
            name: new.name.clone(),
            layout: new.layout,
            max_data,
            compression,
            repair_threshold: repair_threshold(new.repair_threshold, new.layout)?,
            devices,
            avoided: BTreeSet::new(),
            standing: if new.is_deprecated { Standing::Deprecated } else { Standing::Active },
            ..topology.default_policy.clone()
        };
        topology.keep_off_the_tier(&mut policy);
        let own: Vec<_> = topology.devices_of(&policy).cloned().collect();
        let layout = max_data.map_or(Ok(new.layout), |max| elastic_layout(new.layout, max.into(), &own))?;
        let ring = Policy::ring_for(layout, &own).ok_or_else(|| too_few(layout, own.len()))?.into();
        topology.add_policy(Policy { layout, ring, ..policy });
        choose_metadata_policy(&mut topology, None)?;
        self.record_policies(editor, topology)?;
        // The policy is recorded, so a failure here only warns. No directory gets the policy until the
        // metadata has been strengthened.
        if let Err(error) = self.strengthen_metadata() {
            log::warn!("the metadata is not yet as strong as policy {:?}: {error}", new.name);
        }
        Ok(true)
    }

    /// Gives a policy more copies of each fragment. Its objects are then too narrow, and are written again.
    pub fn grow(&self, name: &str, duplication: usize) -> Result<(), AdminError> {
        let (_policies, editor) = (self.topology.lock_policies(), self.topology.lock());
        let mut topology = editor.copy();
        let old = find_policy(&topology, name)?.clone();
        let scheme = old.layout.scheme.duplicated(duplication).ok();
        let scheme = scheme.filter(|scheme| scheme.width() > old.layout.scheme.width());
        let layout = Layout { scheme: scheme.ok_or(PolicyError::NoGrowth(old.layout.scheme))?, ..old.layout };
        let own: Vec<_> = topology.staying().filter(|device| old.allows(device.id)).cloned().collect();
        let ring = old.ring.grown(&own, layout.scheme.distinct(), duplication);
        let grown = Policy {
            ring: ring.ok_or_else(|| too_few(layout, own.len()))?.into(),
            // Repair waits for as many losses as it did before.
            repair_threshold: old
                .repair_threshold
                .saturating_add((layout.tolerance() - old.layout.tolerance()) as u8),
            layout,
            max_data: None,
            ..old
        };
        topology
            .policies_mut()
            .filter(|policy| policy.id == grown.id)
            .for_each(|policy| *policy = grown.clone());
        choose_metadata_policy(&mut topology, None)?;
        self.record_policies(editor, topology)?;
        if let Err(error) = self.strengthen_metadata() {
            log::warn!("the metadata is not yet as strong as policy {name:?}: {error}");
        }
        Ok(())
    }

    /// Lets a policy's width follow the devices, up to the most that a scheme has. Its objects stay as they are.
    pub fn make_elastic(&self, name: &str) -> Result<(), AdminError> {
        let (_policies, editor) = (self.topology.lock_policies(), self.topology.lock());
        let (before, mut topology) = (self.objects.topology(), editor.copy());
        let Policy { id, layout, .. } = *find_policy(&topology, name)?;
        self.check_can_be_elastic(layout)?;
        for policy in topology.policies_mut().filter(|policy| policy.id == id) {
            policy.max_data = Some(MAX_FRAGMENTS_OF_A_KIND as u8);
        }
        topology.refit(&before);
        self.record_policies(editor, topology)
    }

    fn check_can_be_elastic(&self, layout: Layout) -> Result<(), PolicyError> {
        if !Policy::can_be_elastic(layout) {
            return Err(PolicyError::NotElastic(layout));
        }
        self.check_upgraded()
    }

    fn check_upgraded(&self) -> Result<(), PolicyError> {
        self.root.features().has_elastic_policies().then_some(()).ok_or(PolicyError::NeedsUpgrade)
    }

    pub fn deprecate(&self, name: &str) -> Result<(), AdminError> {
        let (_policies, editor) = (self.topology.lock_policies(), self.topology.lock());
        let mut topology = editor.copy();
        let id = find_policy(&topology, name)?.id;
        topology
            .policies_mut()
            .filter(|policy| policy.id == id)
            .for_each(|policy| policy.standing = Standing::Deprecated);
        self.record_policies(editor, topology)
    }

    /// Removes a policy that nothing uses. The devices that were left to it as the tier are everyone's again.
    pub fn remove(&self, name: &str) -> Result<(), AdminError> {
        let _policies = self.topology.lock_policies();
        let own = find_policy(&self.objects.topology(), name)?.devices.clone().unwrap_or_default();
        self.remove_then(name, |topology| {
            let before = topology.clone();
            topology.policies_mut().for_each(|policy| policy.avoided.retain(|device| !own.contains(device)));
            if *topology != before {
                topology.refit(&before);
            }
        })
    }

    /// Removes a policy that nothing uses, and that would keep a device from leaving.
    pub(super) fn retire(&self, name: &str) -> Result<(), AdminError> {
        let _policies = self.topology.lock_policies();
        self.remove_then(name, |_| ())
    }

    /// Fails unless the policy can be removed. It must be deprecated, so that it gains no users meanwhile.
    pub(super) fn check_removable(&self, name: &str) -> Result<PolicyId, AdminError> {
        let topology = self.objects.topology();
        let Policy { id, standing, .. } = *find_policy(&topology, name)?;
        if topology.named_policies().count() == 1 {
            return Err(PolicyError::Last.into());
        }
        if topology.tier.is_some_and(|tier| tier.policy == id) {
            return Err(PolicyError::IsTier(name.into()).into());
        }
        if standing != Standing::Deprecated {
            return Err(PolicyError::NotDeprecated(name.into()).into());
        }
        if id == topology.default_policy.id {
            self.check_upgraded()?;
        }
        if self.gate.is_writable() {
            self.reclaimer.free_unused()?;
        }
        if self.namespace.policies_in_use()?.contains(&id) {
            return Err(PolicyError::InUse(name.into()).into());
        }
        Ok(id)
    }

    fn remove_then(&self, name: &str, edit: impl FnOnce(&mut Topology)) -> Result<(), AdminError> {
        let id = self.check_removable(name)?;
        // Until the state that was walked is durable, a crash could bring back files that have the policy.
        self.write_path.sync_to_devices()?;
        let editor = self.topology.lock();
        let mut topology = editor.copy();
        choose_metadata_policy(&mut topology, Some(id))?;
        self.record_policies(editor, topology)?;
        self.strengthen_metadata()?;
        let editor = self.topology.lock();
        let mut topology = editor.copy();
        if !topology.remove_policy(id) {
            return Err(PolicyError::Last.into());
        }
        edit(&mut topology);
        self.record_policies(editor, topology)
    }

    /// Records `topology` and releases the editor's lock, as the caller's next steps may take long.
    fn record_policies(&self, editor: TopologyEditor, topology: Topology) -> Result<(), AdminError> {
        self.gate.check_accepting()?;
        Ok(editor.record(topology)?)
    }

    /// Rewrites the checkpoints under the metadata's policy. Fails if any is left with another policy.
    fn strengthen_metadata(&self) -> Result<(), FsError> {
        self.gate.check_accepting()?;
        self.checkpointer.widen_checkpoints()?;
        let policy = self.objects.topology().metadata_policy;
        if self.root.root().objects().iter().all(|object| object.policy == policy) {
            Ok(())
        } else {
            Err(FsError::NoSpace)
        }
    }
}
