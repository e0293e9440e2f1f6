//! Decides whether there is space for a change, and makes room if there is not.
//!
//! A change that was accepted must be able to become durable, so space is checked before it is made.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::{
    Activity, Aim, Checkpointer, Compaction, Demotion, Effort, Headroom, Reclaimer, Reshaping, Urgency,
    WriteGate,
};
use crate::fs::FsError;
use crate::fs::data::{Base, Credit, Landing, Limits, Need, WritePath, through_outages};
use crate::fs::namespace::{InodeId, Namespace};
use crate::ids::PolicyId;
use crate::locks::{Mutex, rank};
use crate::meta::Mounts;
use crate::object::{ObjectError, ObjectStore, UsableSpace};

/// What a change is taken to add to the metadata.
const ROW_BYTES: usize = 512;
/// Free space is looked at again after this much has been admitted.
const MAX_CREDIT_BYTES: u64 = 16 << 20;
/// With less free space than this the devices are asked for it. With more, an estimate will do.
const NEARLY_FULL_BYTES: u64 = 1 << 30;

/// The ways to make room, in the order in which they are tried.
pub struct Remedies {
    pub reclaimer: Arc<Reclaimer>,
    pub checkpointer: Arc<Checkpointer>,
    pub demotion: Arc<Demotion>,
    pub reshaping: Arc<Reshaping>,
    pub compaction: Arc<Compaction>,
}

/// What to do when there is too little room.
#[derive(Clone, Copy)]
enum WhenFull {
    MakeRoom,
    /// For compaction that is itself making room.
    Refuse,
}

pub struct Admission {
    objects: Arc<ObjectStore>,
    namespace: Arc<Namespace>,
    mounts: Arc<dyn Mounts>,
    limits: Limits,
    credit: Arc<Credit>,
    landing: Arc<Landing>,
    write_path: Arc<dyn WritePath>,
    gate: Arc<WriteGate>,
    headroom: Arc<Headroom>,
    activity: Arc<Activity>,
    remedies: Remedies,
    /// One caller makes room, and the others wait for it.
    making_room: Mutex<(), rank::MakingRoom>,
    is_closed: AtomicBool,
}

impl Admission {
    pub fn new(
        base: &Base,
        write_path: Arc<dyn WritePath>,
        gate: Arc<WriteGate>,
        headroom: Arc<Headroom>,
        activity: Arc<Activity>,
        remedies: Remedies,
    ) -> Self {
        Self {
            objects: base.objects.clone(),
            namespace: base.namespace.clone(),
            mounts: base.mounts.clone(),
            limits: base.limits,
            credit: base.credit.clone(),
            landing: base.landing.clone(),
            write_path,
            gate,
            headroom,
            activity,
            remedies,
            making_room: Mutex::default(),
            is_closed: AtomicBool::new(false),
        }
    }

    /// Admits no more changes from users.
    pub fn close(&self) {
        self.is_closed.store(true, Ordering::Release);
    }

    /// Admits a user's change to an inode, and returns the inode's policy.
    pub fn admit(&self, id: InodeId, need: Need) -> Result<PolicyId, FsError> {
        let (devices, mut is_retry) = (&self.objects.devices, false);
        through_outages(devices, || {
            if std::mem::replace(&mut is_retry, true) && self.write_path.check_stall(need).is_err() {
                // The background would end the stall too, but may take longer over it than a call waits.
                devices.check_write_quorum()?;
                self.write_path.flush()?;
            }
            match self.admit_now(id, need) {
                // Devices that went while the space was being measured are not a full pool.
                Err(FsError::NoSpace) => {
                    Err(devices.check_write_quorum().map_or_else(Into::into, |()| FsError::NoSpace))
                }
                admitted => admitted,
            }
        })
    }

    fn admit_now(&self, id: InodeId, need: Need) -> Result<PolicyId, FsError> {
        if id.is_read_only() {
            return Err(FsError::InSnapshot);
        }
        if matches!(need, Need::Freeing) {
            self.gate.admit_freeing()?
        } else {
            self.gate.admit_upkeep()?
        }
        let policy = self.policy_of(id)?;
        match need {
            Need::Space(bytes) => self.take_credit(policy, bytes, WhenFull::MakeRoom)?,
            Need::NoSpace => self.check_reserve()?,
            Need::Freeing => {}
        }
        self.activity.note_change();
        if self.is_closed.load(Ordering::Acquire) { Err(FsError::ReadOnly) } else { Ok(policy) }
    }

    fn policy_of(&self, id: InodeId) -> Result<PolicyId, FsError> {
        // Once a policy has been removed, a snapshot may bring back inodes that still name it.
        if self.objects.topology().next_policy.0 == PolicyId::DEFAULT.0 + 1 {
            return Ok(PolicyId::DEFAULT);
        }
        self.write_path
            .unpublished(id)
            .map_or_else(|| Ok(self.namespace.open_inode(id)?.policy), |writes| Ok(writes.policy))
    }

    /// Admits data that no user wrote, and that may not use the reserve.
    pub fn admit_growth(&self, policy: PolicyId, bytes: usize) -> Result<(), FsError> {
        self.grow(policy, bytes, WhenFull::MakeRoom)
    }

    fn grow(&self, policy: PolicyId, bytes: usize, when_full: WhenFull) -> Result<(), FsError> {
        self.gate.admit_upkeep()?;
        self.activity.note_growth();
        self.take_credit(policy, bytes, when_full)
    }

    /// Fails unless a change that frees nothing leaves the room that deletions need.
    pub fn check_reserve(&self) -> Result<(), FsError> {
        if self.headroom.fits_a_change() { Ok(()) } else { self.make_room(PolicyId::DEFAULT, 0) }
    }

    /// Admits rows that bring files back, which is how an owner mends a mistake. On a full pool they may use
    /// the reserve, but for the room that deletions need.
    pub fn admit_rewriting(&self, bytes: u64) -> Result<(), FsError> {
        self.gate.admit_freeing()?;
        let fits = || self.headroom.fits_rows(bytes);
        if bytes == 0 && self.headroom.fits_a_change() || fits() {
            return Ok(());
        }
        match self.make_room(PolicyId::DEFAULT, 0) {
            Ok(()) | Err(FsError::NoSpace) => fits().then_some(()).ok_or(FsError::NoSpace),
            Err(error) => Err(error),
        }
    }

    /// What `df` shows: the room for data under one policy, with that which a writer would have made.
    pub fn promised_space(&self, policy: PolicyId) -> UsableSpace {
        let UsableSpace { total_bytes, free_bytes } = self.usable_space(policy);
        let gain =
            self.remedies.reshaping.pending_gain(self.objects.topology().policy_or_strongest(policy).id);
        UsableSpace { total_bytes, free_bytes: (free_bytes + gain).min(total_bytes.max(free_bytes)) }
    }

    /// The room for data under one policy as the devices are now, less what is on its way to them.
    pub fn usable_space(&self, policy: PolicyId) -> UsableSpace {
        let topology = self.objects.topology();
        let policy = topology.policy_or_strongest(policy);
        let space = self.objects.usable_space(policy);
        let promised = policy.layout.data_bytes(self.write_path.backlog().raw_bytes)
            + self.landing.owed_bytes(&topology, policy);
        UsableSpace { free_bytes: space.free_bytes.saturating_sub(promised), ..space }
    }

    fn take_credit(&self, policy: PolicyId, bytes: usize, when_full: WhenFull) -> Result<(), FsError> {
        self.write_path.check_stall(Need::Space(bytes))?;
        let bytes = (bytes + ROW_BYTES) as u64;
        if self.headroom.fits_a_change() && self.credit.take(policy, bytes) {
            return Ok(());
        }
        let topology = self.objects.topology();
        let check_takers = || match self.objects.takers_for(topology.policy_or_strongest(policy)).len() {
            online @ ..2 => Err(FsError::from(ObjectError::TooFewDevices { online, needed: 2 })),
            _ => Ok(()),
        };
        check_takers()?;
        if self.usable_space(policy).free_bytes < NEARLY_FULL_BYTES || !self.headroom.fits_a_change() {
            let made = match when_full {
                WhenFull::MakeRoom => self.make_room(policy, bytes),
                WhenFull::Refuse => self.fits(policy, bytes).then_some(()).ok_or(FsError::NoSpace),
            };
            // Looking at the free space may show that devices have gone, which is not a full pool.
            made.or_else(|error| check_takers().and(Err(error)))?;
        }
        // The policies draw on the same devices.
        let left = self.usable_space(policy).free_bytes.saturating_sub(bytes);
        let credit = left / 4 / topology.policies().count() as u64;
        self.credit.grant(policy, credit.min(MAX_CREDIT_BYTES));
        Ok(())
    }

    /// Whether the metadata can take a change and `data_bytes` fit under `policy`, as the devices say now.
    fn fits(&self, policy: PolicyId, data_bytes: u64) -> bool {
        self.headroom.measure();
        self.headroom.fits_a_change() && self.usable_space(policy).free_bytes >= data_bytes
    }

    /// Frees and compacts until the metadata can take a change, and `data_bytes` fit under `policy`.
    fn make_room(&self, policy: PolicyId, data_bytes: u64) -> Result<(), FsError> {
        let _one_at_a_time = self.making_room.lock();
        let Remedies { reclaimer, checkpointer, demotion, reshaping, compaction } = &self.remedies;
        let fits = |bytes| self.fits(policy, bytes);
        if fits(data_bytes) {
            return Ok(());
        }
        let _leading = self.mounts.lead()?;
        // More is freed than is needed now, as each round ends the open packs early.
        let topology = self.objects.topology();
        let own = topology.policy_or_strongest(policy);
        let pack_bytes = self.limits.pack_bytes(own) as u64;
        let has_plenty = || fits(if data_bytes == 0 { 0 } else { data_bytes + 2 * pack_bytes });
        let admit_growth = |policy, bytes| self.grow(policy, bytes, WhenFull::Refuse);
        reclaimer.free_unused()?;
        demotion.count()?;
        if !has_plenty() {
            checkpointer.shrink_metadata(Urgency::Thrift)?;
        }
        let shares_the_tier = |tier| topology.devices_of(tier).any(|device| own.allows(device.id));
        if !has_plenty() && topology.tier_policy().is_some_and(shares_the_tier) {
            demotion.give_way(has_plenty, &admit_growth)?;
        }
        if !has_plenty() && own.is_elastic() {
            reshaping.run(Aim::Room(own.id), &mut |_, _| !has_plenty(), &admit_growth)?;
        }
        // A pass leaves dead bytes behind it while others go on writing, so it is repeated while it gains.
        let mut free_bytes = None;
        while !has_plenty() && free_bytes < Some(self.usable_space(policy).free_bytes) {
            free_bytes = Some(self.usable_space(policy).free_bytes);
            compaction.compact_until(Effort::Thorough, policy, |_| has_plenty(), &admit_growth)?;
        }
        if !fits(data_bytes) {
            self.write_path.flush()?;
            checkpointer.checkpoint_what_fits()?;
            checkpointer.shrink_metadata(Urgency::LastResort)?;
        }
        if fits(data_bytes) { Ok(()) } else { Err(FsError::NoSpace) }
    }
}
