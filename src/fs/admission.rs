//! Decides whether a change may be made now, and holds writers back while memory is full.
//!
//! A change that was accepted must be able to become durable. So space is checked up front, and
//! once a commit has failed no change is accepted until one succeeds. The exception is a deletion after
//! a commit has failed for lack of space, since that may be the cure.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock};

use super::snapshot::is_in_a_snapshot;
use super::{Filesystem, FsError, InodeId};
use crate::ids::PolicyId;
use crate::meta::{Pressure, View};
use crate::object::{ObjectError, UsableSpace};

/// What a change is taken to add to the metadata.
const ROW_BYTES: usize = 512;
/// Free space is looked at again after this much has been admitted.
const MAX_CREDIT_BYTES: u64 = 16 << 20;
/// Below this the devices are asked for their free space, which is otherwise an estimate.
const NEARLY_FULL_BYTES: u64 = 1 << 30;
/// Bounds the memory that deletions take while they cannot be committed.
const MAX_STALLED_BYTES: u64 = 64 << 20;

#[derive(Clone, Copy)]
pub enum Need {
    /// It frees space, so it may use the whole reserve.
    Freeing,
    /// It takes no space for data, and frees none.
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
}

impl Admission {
    pub fn close(&self) {
        self.is_closed.store(true, Ordering::Release);
    }

    pub fn is_stalled(&self) -> bool {
        self.stall.read().is_some()
    }

    pub fn is_stalled_for_space(&self) -> bool {
        self.stall.read().as_ref().is_some_and(FsError::is_lack_of_space)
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
        if matches!(need, Need::Freeing) {
            self.admit_freeing()?
        } else {
            self.admit_upkeep()?
        }
        let has_others = !self.objects.topology().other_policies.is_empty();
        let policy = if has_others { self.policy_of(id)? } else { PolicyId::DEFAULT };
        match need {
            Need::Space(bytes) => self.take_credit(policy, bytes)?,
            Need::NoSpace => self.check_reserve()?,
            Need::Freeing => {}
        }
        self.admission.note_change();
        if self.admission.is_closed.load(Ordering::Acquire) { Err(FsError::ReadOnly) } else { Ok(policy) }
    }

    /// What it needs to delete from the inode that `find` gives. That frees nothing while a snapshot has it.
    pub(super) fn need_to_delete(
        &self,
        find: impl Fn(&dyn View) -> Result<InodeId, FsError>,
    ) -> Result<Need, FsError> {
        let is_kept = !self.fits_a_change() && self.meta.view(|view| is_in_a_snapshot(view, find(view)?))?;
        Ok(if is_kept { Need::NoSpace } else { Need::Freeing })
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

    /// Why deletions are refused, if they are. In a shared pool no change waits for a draft.
    pub(super) fn check_freeing(&self) -> Result<(), FsError> {
        let may_cure = self.is_shared()
            || self.admission.is_stalled_for_space()
                && self.meta.unsaved_bytes().unwrap_or(0) < MAX_STALLED_BYTES;
        if may_cure { self.check_writing() } else { self.check_accepting() }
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
        if self.is_shared() {
            self.check_writing()?
        } else {
            self.check_accepting()?
        }
        self.drain_buffer()?;

        if self.meta.persist_pressure() == Pressure::Overdue {
            self.sync()?;
        }
        if self.meta.checkpoint_pressure() == Pressure::Overdue {
            self.checkpoint(Pressure::Overdue)?;
        }
        self.keep_room_for_deletions()
    }

    /// Like `admit_upkeep`, but goes on where that work fails for lack of space.
    pub(super) fn admit_freeing(&self) -> Result<(), FsError> {
        match self.admit_upkeep() {
            Err(error) if error.is_lack_of_space() => self.check_freeing(),
            admitted => admitted,
        }
    }

    /// For a change that frees nothing. It must leave the room that deletions need.
    pub(super) fn check_reserve(&self) -> Result<(), FsError> {
        if self.fits_a_change() { Ok(()) } else { self.make_room(PolicyId::DEFAULT, 0) }
    }

    /// What `df` shows: the room for data under one policy.
    pub fn usable_space(&self, policy: PolicyId) -> UsableSpace {
        let topology = self.objects.topology();
        let policy = topology.policy_or_strongest(policy);
        let (space, scheme) = (self.objects.usable_space(policy), policy.layout.scheme);
        let promised = (self.buffer.lock().raw_bytes() + self.raw_bytes_in_drafts()) * scheme.data() as u64
            / scheme.width() as u64;
        UsableSpace { free_bytes: space.free_bytes.saturating_sub(promised), ..space }
    }

    fn take_credit(&self, policy: PolicyId, bytes: usize) -> Result<(), FsError> {
        self.admission.check_not_stalled()?;
        let bytes = (bytes + ROW_BYTES) as u64;
        if self.fits_a_change()
            && let Some(credit) =
                self.admission.credit_bytes.lock().get_mut(&policy).filter(|credit| **credit >= bytes)
        {
            *credit -= bytes;
            return Ok(());
        }
        let topology = self.objects.topology();
        let check_takers = || match self.objects.takers_for(topology.policy_or_strongest(policy)).len() {
            online @ ..2 => Err(FsError::from(ObjectError::TooFewDevices { online, needed: 2 })),
            _ => Ok(()),
        };
        check_takers()?;
        if self.usable_space(policy).free_bytes < NEARLY_FULL_BYTES || !self.fits_a_change() {
            // Looking at the free space may show that devices have gone, which is not a full pool.
            self.make_room(policy, bytes).or_else(|error| check_takers().and(Err(error)))?;
        }
        // The policies draw on the same devices.
        let left = self.usable_space(policy).free_bytes.saturating_sub(bytes);
        let credit = left / 4 / topology.policies().count() as u64;
        self.admission.credit_bytes.lock().insert(policy, credit.min(MAX_CREDIT_BYTES));
        Ok(())
    }
}
