//! Decides whether there is space for a change, and makes room if there is not.
//!
//! A change that was accepted must be able to become durable, so space is checked before it is made.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::{
    Activity, Aim, Checkpointer, Compaction, Demotion, Effort, FreeSpace, Headroom, Reclaimer, Reshaping,
    Urgency, WriteGate,
};
use crate::fs::FsError;
use crate::fs::data::{Base, Claim, Credit, Limits, Need, WritePath, through_outages};
use crate::fs::namespace::schema::ReservedTotals;
use crate::fs::namespace::{Inode, InodeId, Namespace, reservations};
use crate::ids::PolicyId;
use crate::locks::{Mutex, rank};
use crate::meta::{Freshness, Mounts};
use crate::object::{ObjectError, ObjectStore, UsableSpace};

/// What a change is taken to add to the metadata.
const ROW_BYTES: usize = 512;
/// Free space is looked at again after this much has been admitted.
const MAX_CREDIT_BYTES: u64 = 16 << 20;
/// With less free space than this the devices are asked for it. With more, an estimate will do.
const NEARLY_FULL_BYTES: u64 = 1 << 30;

/// A write counts as reserved even if this much of it is not, as the kernel writes a mapping back in whole pages.
const MAX_UNRESERVED_BYTES: u64 = 8 << 10;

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
    free: FreeSpace,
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
        free: FreeSpace,
        remedies: Remedies,
    ) -> Self {
        Self {
            objects: base.objects.clone(),
            namespace: base.namespace.clone(),
            mounts: base.mounts.clone(),
            limits: base.limits,
            credit: base.credit.clone(),
            free,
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
        self.admit_at(id, need, None)
    }

    /// Like `admit`, for new bytes in a range of a file, which may have been reserved.
    pub fn admit_write(&self, id: InodeId, range: &Range<u64>) -> Result<PolicyId, FsError> {
        self.admit_at(id, Need::Space((range.end - range.start) as usize), Some(range))
    }

    /// Whether a change that may as well be left out can be made without a wait.
    pub fn admits_at_once(&self) -> bool {
        !self.is_closed.load(Ordering::Acquire)
            && self.gate.check_accepting().is_ok()
            && self.headroom.fits_a_change()
    }

    /// Admits `bytes` more of reservations. Returns the most that the policy's total may be, for the transaction to check.
    pub fn admit_reservation(&self, policy: PolicyId, bytes: u64) -> Result<u64, FsError> {
        through_outages(&self.objects.devices, || {
            // Devices that are away have no free space, which is not a full pool.
            self.ceiling_for(policy, bytes).or_else(|error| {
                self.objects.devices.check_write_quorum()?;
                self.check_takers(policy).and(Err(error))
            })
        })
    }

    fn ceiling_for(&self, policy: PolicyId, bytes: u64) -> Result<u64, FsError> {
        // Measuring waits for every device, so the estimate has to do while there is plenty of room.
        if self.free.usable(policy, Claim::Unreserved).free_bytes / 2
            < bytes.saturating_add(NEARLY_FULL_BYTES)
        {
            self.headroom.measure();
        }
        self.free.ceiling(policy, bytes).map_or_else(
            || {
                // Compaction is left to the writes, as a request that cannot fit must not set it off.
                let _leading = self.mounts.lead()?;
                self.remedies.reclaimer.free_unused()?;
                self.count_deletions()?;
                self.headroom.measure();
                self.free.ceiling(policy, bytes).ok_or(FsError::NoSpace)
            },
            Ok,
        )
    }

    /// Admits a file's reservations under another policy, where they may take more room.
    pub fn admit_moved_reservations(&self, inode: &Inode, policy: PolicyId) -> Result<(), FsError> {
        let kept = |moving| self.free.kept_after(policy, &ReservedTotals(moving));
        match kept([(inode.policy, inode.reserved)].into()).saturating_sub(kept([].into())) {
            0 => Ok(()),
            more_bytes => self.admit_reservation(policy, more_bytes).map(drop),
        }
    }

    /// To be called once a reservation has been made, as earlier credit may be for the same space.
    pub fn note_reserved(&self) {
        self.credit.withdraw();
    }

    /// Has `promised_space` show all that deleted files have left.
    pub fn count_deletions(&self) -> Result<(), FsError> {
        self.remedies.reclaimer.delete_orphans()?;
        self.free.catch_up()?;
        self.remedies.demotion.count().map(drop)
    }

    fn admit_at(&self, id: InodeId, need: Need, range: Option<&Range<u64>>) -> Result<PolicyId, FsError> {
        let (devices, mut is_retry) = (&self.objects.devices, false);
        through_outages(devices, || {
            if std::mem::replace(&mut is_retry, true) && self.write_path.check_stall(need).is_err() {
                // The background would end the stall too, but may take longer over it than a call waits.
                devices.check_write_quorum()?;
                self.write_path.flush()?;
            }
            match self.admit_now(id, need, range) {
                // Devices that went while the space was being measured are not a full pool.
                Err(FsError::NoSpace) => {
                    Err(devices.check_write_quorum().map_or_else(Into::into, |()| FsError::NoSpace))
                }
                admitted => admitted,
            }
        })
    }

    fn admit_now(&self, id: InodeId, need: Need, range: Option<&Range<u64>>) -> Result<PolicyId, FsError> {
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
            Need::Space(bytes) => {
                let claim = || range.map_or(Ok(Claim::Unreserved), |range| self.claim_of(id, range));
                self.take_credit(policy, bytes, claim, WhenFull::MakeRoom)?
            }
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

    fn claim_of(&self, id: InodeId, range: &Range<u64>) -> Result<Claim, FsError> {
        let reserved = self.namespace.view_as(Freshness::Rough, |view| {
            reservations::bytes_within(view, (id, &Inode::load(view, id)?), range)
        })?;
        let is_reserved = reserved > 0 && reserved + MAX_UNRESERVED_BYTES >= range.end - range.start;
        Ok(if is_reserved { Claim::Reserved } else { Claim::Unreserved })
    }

    /// Admits data that no user wrote, and that may not use the reserve.
    pub fn admit_growth(&self, policy: PolicyId, bytes: usize) -> Result<(), FsError> {
        self.grow(policy, bytes, WhenFull::MakeRoom)
    }

    fn grow(&self, policy: PolicyId, bytes: usize, when_full: WhenFull) -> Result<(), FsError> {
        self.gate.admit_upkeep()?;
        self.activity.note_growth();
        self.take_credit(policy, bytes, || Ok(Claim::Unreserved), when_full)
    }

    /// Fails unless a change that frees nothing leaves the room that deletions need.
    pub fn check_reserve(&self) -> Result<(), FsError> {
        if self.headroom.fits_a_change() { Ok(()) } else { self.make_room_for_rows() }
    }

    /// Admits rows that bring files back, which is how an owner mends a mistake. On a full pool they may use
    /// the reserve, but for the room that deletions need.
    pub fn admit_rewriting(&self, bytes: u64) -> Result<(), FsError> {
        self.gate.admit_freeing()?;
        let fits = || self.headroom.fits_rows(bytes);
        if bytes == 0 && self.headroom.fits_a_change() || fits() {
            return Ok(());
        }
        match self.make_room_for_rows() {
            Ok(()) | Err(FsError::NoSpace) => fits().then_some(()).ok_or(FsError::NoSpace),
            Err(error) => Err(error),
        }
    }

    /// What `df` shows: the free room under one policy, plus what freeing, compaction and reshaping would gain.
    pub fn promised_space(&self, policy: PolicyId) -> UsableSpace {
        self.free.promised(policy)
    }

    pub fn free_space(&self) -> &FreeSpace {
        &self.free
    }

    /// The room for data under one policy as the devices are now, less what is on its way to them or reserved.
    pub fn usable_space(&self, policy: PolicyId) -> UsableSpace {
        self.free.usable(policy, Claim::Unreserved)
    }

    /// `claim` takes a read, so it is asked only when the credit for unreserved space is used up.
    fn take_credit(
        &self,
        policy: PolicyId,
        bytes: usize,
        claim: impl FnOnce() -> Result<Claim, FsError>,
        when_full: WhenFull,
    ) -> Result<(), FsError> {
        self.write_path.check_stall(Need::Space(bytes))?;
        let bytes = (bytes + ROW_BYTES) as u64;
        let has_credit = |claim| self.headroom.fits_a_change() && self.credit.take(policy, claim, bytes);
        if has_credit(Claim::Unreserved) {
            return Ok(());
        }
        let claim = claim()?;
        if claim == Claim::Reserved && has_credit(claim) {
            return Ok(());
        }
        self.check_takers(policy)?;
        if self.free.usable(policy, claim).free_bytes < NEARLY_FULL_BYTES || !self.headroom.fits_a_change() {
            let made = match when_full {
                WhenFull::MakeRoom => self.make_room(policy, claim, bytes),
                WhenFull::Refuse => self.fits(policy, claim, bytes).then_some(()).ok_or(FsError::NoSpace),
            };
            // Looking at the free space may show that devices have gone, which is not a full pool.
            made.or_else(|error| self.check_takers(policy).and(Err(error)))?;
        }
        // The policies draw on the same devices.
        let left = self.free.usable(policy, claim).free_bytes.saturating_sub(bytes);
        let credit = left / 4 / self.objects.topology().policies().count() as u64;
        self.credit.grant(policy, claim, credit.min(MAX_CREDIT_BYTES));
        Ok(())
    }

    fn check_takers(&self, policy: PolicyId) -> Result<(), FsError> {
        match self.objects.takers_for(self.objects.topology().policy_or_strongest(policy)).len() {
            online @ ..2 => Err(ObjectError::TooFewDevices { online, needed: 2 }.into()),
            _ => Ok(()),
        }
    }

    /// Whether the metadata can take a change and `data_bytes` fit under `policy`, as the devices say now.
    fn fits(&self, policy: PolicyId, claim: Claim, data_bytes: u64) -> bool {
        self.headroom.measure();
        self.headroom.fits_a_change() && self.free.usable(policy, claim).free_bytes >= data_bytes
    }

    fn make_room_for_rows(&self) -> Result<(), FsError> {
        self.make_room(PolicyId::DEFAULT, Claim::Reserved, 0)
    }

    /// Frees and compacts until the metadata can take a change, and `data_bytes` fit under `policy`.
    fn make_room(&self, policy: PolicyId, claim: Claim, data_bytes: u64) -> Result<(), FsError> {
        let _one_at_a_time = self.making_room.lock();
        let Remedies { reclaimer, checkpointer, demotion, reshaping, compaction } = &self.remedies;
        let fits = |bytes| self.fits(policy, claim, bytes);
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
        let (mut before, free_bytes) = (None, || Some(self.free.usable(policy, Claim::Reserved).free_bytes));
        while !has_plenty() && before < free_bytes() {
            before = free_bytes();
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
