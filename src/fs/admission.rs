//! Decides whether a change may be made now, and holds writers back while memory is full.
//!
//! A change that was accepted must be able to become durable. So space is checked up front, and
//! once a commit has failed no change is accepted until one succeeds.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock};

use super::compact::Effort;
use super::schema::Counters;
use super::{Filesystem, FsError, InodeId};
use crate::ids::PolicyId;
use crate::meta::Pressure;
use crate::object::{ObjectError, UsableSpace};

/// What a change is taken to add to the metadata.
const ROW_BYTES: usize = 512;
/// Free space is looked at again after this much has been admitted.
const MOST_CREDIT_BYTES: u64 = 16 << 20;
/// Below this the devices are asked for their free space, which is otherwise an estimate.
const NEARLY_FULL_BYTES: u64 = 1 << 30;

#[derive(Clone, Copy)]
pub enum Need {
    /// Frees space or leaves it as it is, so it may use the reserve.
    NoSpace,
    Space(usize),
}

#[derive(Default)]
pub struct Admission {
    /// Why the last commit failed.
    stall: RwLock<Option<FsError>>,
    credit_bytes: Mutex<BTreeMap<PolicyId, u64>>,
    changes: AtomicU64,
    growths: AtomicU64,
    is_closed: AtomicBool,
    /// At the last look, half of the reserve was gone.
    is_reserve_low: AtomicBool,
}

impl Admission {
    pub fn close(&self) {
        self.is_closed.store(true, Ordering::Release);
    }

    pub fn is_stalled(&self) -> bool {
        self.stall.read().is_some()
    }

    fn check_not_stalled(&self) -> Result<(), FsError> {
        self.stall.read().clone().map_or(Ok(()), Err)
    }

    pub fn note_commit(&self, outcome: &Result<(), FsError>) {
        match (std::mem::replace(&mut *self.stall.write(), outcome.clone().err()), outcome) {
            (None, Err(error)) => log::error!("changes are refused until they can be made durable: {error}"),
            (Some(_), Ok(())) => log::info!("changes are accepted again"),
            _ => {}
        }
    }

    /// Makes the next change look at the free space again.
    pub fn withdraw_credit(&self) {
        self.credit_bytes.lock().values_mut().for_each(|credit| *credit = 0);
    }

    /// Grows with each change that a user makes.
    pub fn changes(&self) -> u64 {
        self.changes.load(Ordering::Relaxed)
    }

    /// Grows while a migration runs.
    pub fn growths(&self) -> u64 {
        self.growths.load(Ordering::Relaxed)
    }

    pub fn note_change(&self) {
        self.changes.fetch_add(1, Ordering::Relaxed);
    }
}

impl Filesystem {
    /// Admits a user's change to an inode, and returns the inode's policy.
    pub(super) fn admit(&self, id: InodeId, need: Need) -> Result<PolicyId, FsError> {
        if id.is_read_only() {
            return Err(FsError::InSnapshot);
        }
        self.admit_upkeep()?;
        let has_others = !self.objects.topology().other_policies.is_empty();
        let policy = if has_others { self.policy_of(id)? } else { PolicyId::DEFAULT };
        match need {
            Need::Space(bytes) => self.take_credit(policy, bytes)?,
            // What a snapshot has is not freed, and each change to it saves a version.
            Need::NoSpace if self.is_reserve_low() && self.meta.view(Counters::load)?.snapshots > 0 => {
                self.check_reserve()?
            }
            Need::NoSpace => {}
        }
        self.admission.note_change();
        if self.admission.is_closed.load(Ordering::Acquire) { Err(FsError::ReadOnly) } else { Ok(policy) }
    }

    /// Admits a change that no user sees, and that may not use the reserve.
    pub(super) fn admit_growth(&self, policy: PolicyId, bytes: usize) -> Result<(), FsError> {
        self.admit_upkeep()?;
        self.admission.growths.fetch_add(1, Ordering::Relaxed);
        self.take_credit(policy, bytes)
    }

    /// Why changes are refused, if they are.
    pub fn check_accepting(&self) -> Result<(), FsError> {
        self.check_writing()?;
        self.admission.check_not_stalled()
    }

    /// In a shared pool no change waits for a draft, and freeing space may be what lets that be stored.
    pub(super) fn check_freeing(&self) -> Result<(), FsError> {
        if self.is_shared() { self.check_writing() } else { self.check_accepting() }
    }

    fn check_writing(&self) -> Result<(), FsError> {
        if !self.is_writable {
            return Err(FsError::ReadOnly);
        }
        self.meta.mounts().map_or(Ok(()), |mounts| mounts.check_lease())?;
        self.objects.devices.check_write_quorum()?;
        // One device is a majority after the others were declared lost, but cannot keep a second copy.
        if self.objects.devices.write_quorum() < 2 {
            return Err(ObjectError::TooFewDevices { online: 1, needed: 2 }.into());
        }
        Ok(())
    }

    /// Admits a change that no user sees. First does the work that the background is behind on.
    pub(super) fn admit_upkeep(&self) -> Result<(), FsError> {
        self.check_freeing()?;
        self.drain_buffer()?;

        if self.meta.persist_pressure() == Pressure::Overdue {
            self.sync()?;
        }
        if self.meta.checkpoint_pressure() == Pressure::Overdue {
            self.checkpoint(Pressure::Overdue)?;
        }
        Ok(())
    }

    fn is_reserve_low(&self) -> bool {
        self.admission.is_reserve_low.load(Ordering::Relaxed)
    }

    pub(super) fn look_at_reserve(&self) {
        let is_low = !self.objects.has_room_to_compact(self.objects.topology().metadata_policy());
        self.admission.is_reserve_low.store(is_low, Ordering::Relaxed);
    }

    /// The metadata may grow into half of the reserve. The rest is for freeing space.
    pub(super) fn check_reserve(&self) -> Result<(), FsError> {
        if self.is_reserve_low() {
            self.objects.devices.refresh();
            self.look_at_reserve();
        }
        if self.is_reserve_low() { Err(FsError::NoSpace) } else { Ok(()) }
    }

    /// What `df` shows: the room for data under one policy.
    pub fn usable_space(&self, policy: PolicyId) -> UsableSpace {
        let topology = self.objects.topology();
        let policy = topology.policy_or_strongest(policy);
        let (space, scheme) = (self.objects.usable_space(policy), policy.layout.scheme);
        // Checkpoints are written before those that they replace are freed.
        let checkpoints = topology.metadata_policy().layout.raw_bytes(self.meta.checkpoint_bytes());
        let promised = (self.buffer.lock().raw_bytes() + self.raw_bytes_in_drafts() + checkpoints)
            * scheme.data() as u64
            / scheme.width() as u64;
        UsableSpace { free_bytes: space.free_bytes.saturating_sub(promised), ..space }
    }

    fn take_credit(&self, policy: PolicyId, bytes: usize) -> Result<(), FsError> {
        self.admission.check_not_stalled()?;
        let bytes = (bytes + ROW_BYTES) as u64;
        if let Some(credit) =
            self.admission.credit_bytes.lock().get_mut(&policy).filter(|credit| **credit >= bytes)
        {
            *credit -= bytes;
            return Ok(());
        }
        let topology = self.objects.topology();
        let online = self.objects.takers_for(topology.policy_or_strongest(policy)).len();
        if online < 2 {
            return Err(ObjectError::TooFewDevices { online, needed: 2 }.into());
        }
        let mut free = self.usable_space(policy).free_bytes;
        let measure = || {
            self.objects.devices.refresh();
            self.usable_space(policy).free_bytes
        };
        if free < NEARLY_FULL_BYTES {
            free = measure();
        }
        let _keeping = (free < bytes).then(|| self.meta.keep()).transpose()?;
        if free < bytes {
            self.free_unused()?;
            free = measure();
        }
        while free < bytes && self.compact_batch(Effort::Thorough, policy)? > 0 {
            let before = std::mem::replace(&mut free, measure());
            if free <= before {
                break;
            }
        }
        // This policy's devices may not be all that the metadata needs.
        let left = free.checked_sub(bytes).filter(|_| self.check_reserve().is_ok());
        // The policies draw on the same devices.
        let credit = left.unwrap_or(0) / 4 / topology.policies().count() as u64;
        self.admission.credit_bytes.lock().insert(policy, credit.min(MOST_CREDIT_BYTES));
        left.map(drop).ok_or(FsError::NoSpace)
    }
}
