//! Decides whether a change may be made now, and holds writers back while memory is full.
//!
//! A change that was accepted must be able to become durable. So space is checked up front, and
//! once a commit has failed no change is accepted until one succeeds.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};

use parking_lot::RwLock;

use super::compact::Effort;
use super::{Filesystem, FsError};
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
    credit_bytes: AtomicI64,
    is_closed: AtomicBool,
}

impl Admission {
    pub fn close(&self) {
        self.is_closed.store(true, Ordering::Release);
    }

    pub fn is_stalled(&self) -> bool {
        self.stall.read().is_some()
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
        self.credit_bytes.store(0, Ordering::Relaxed);
    }
}

impl Filesystem {
    pub(super) fn admit(&self, need: Need) -> Result<(), FsError> {
        self.admit_upkeep()?;
        if let Need::Space(bytes) = need {
            self.take_credit((bytes + ROW_BYTES) as u64)?;
        }
        if self.admission.is_closed.load(Ordering::Acquire) { Err(FsError::ReadOnly) } else { Ok(()) }
    }

    /// Why changes are refused, if they are.
    pub fn check_accepting(&self) -> Result<(), FsError> {
        if !self.is_writable {
            return Err(FsError::ReadOnly);
        }
        self.objects.devices.check_write_quorum()?;
        // One device is a majority after the others were declared lost, but cannot keep a second copy.
        if self.objects.devices.write_quorum() < 2 {
            return Err(ObjectError::TooFewDevices { online: 1, needed: 2 }.into());
        }
        self.admission.stall.read().clone().map_or(Ok(()), Err)
    }

    /// Admits a change that no user sees. First does the work that the background is behind on.
    pub(super) fn admit_upkeep(&self) -> Result<(), FsError> {
        self.check_accepting()?;
        self.drain_buffer()?;
        if self.meta.persist_pressure() == Pressure::Overdue {
            self.sync()?;
        }
        if self.meta.checkpoint_pressure() == Pressure::Overdue {
            self.checkpoint(Pressure::Overdue)?;
        }
        Ok(())
    }

    /// What `df` shows.
    pub fn usable_space(&self) -> UsableSpace {
        let space = self.objects.usable_space();
        // Checkpoints are written before those that they replace are freed.
        let promised = self.buffer.lock().bytes() as u64 + self.meta.checkpoint_bytes();
        UsableSpace { free_bytes: space.free_bytes.saturating_sub(promised), ..space }
    }

    fn take_credit(&self, bytes: u64) -> Result<(), FsError> {
        let credit = &self.admission.credit_bytes;
        if credit.fetch_sub(bytes as i64, Ordering::Relaxed) >= bytes as i64 {
            return Ok(());
        }
        let mut free = self.usable_space().free_bytes;
        let measure = || {
            self.objects.devices.refresh();
            self.usable_space().free_bytes
        };
        if free < NEARLY_FULL_BYTES {
            free = measure();
        }
        if free < bytes {
            self.reclaim_orphans()?;
            self.flush()?;
            self.collect()?;
            free = measure();
        }
        while free < bytes && self.compact_batch(Effort::Thorough)? > 0 {
            let before = std::mem::replace(&mut free, measure());
            if free <= before {
                break;
            }
        }
        let left = free.checked_sub(bytes);
        credit.store((left.unwrap_or(0) / 4).min(MOST_CREDIT_BYTES) as i64, Ordering::Relaxed);
        left.map(drop).ok_or(FsError::NoSpace)
    }
}
