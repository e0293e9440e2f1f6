//! Serves fallocate: reserves space for a file's holes, and turns data into holes.
//!
//! A request that does not fit changes nothing, unless another takes the space while it is under way.

use std::ops::Range;
use std::sync::Arc;

use crate::fs::data::{Need, WritePath};
use crate::fs::namespace::reservations::{self, Survey};
use crate::fs::namespace::{Inode, InodeId, Namespace, Transaction, extents, usage};
use crate::fs::space::{Admission, Reclaimer, WriteGate};
use crate::fs::{FsError, Parts};

/// A hole over more extents than this is punched in several transactions, from its end.
const PUNCHED_AT_ONCE: usize = 4096;
/// A smaller hole adds rows, and may free too little for compaction to take its pack.
const MIN_FREEING_HOLE_BYTES: u64 = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub enum Allocation {
    /// Sets space aside for the holes in the range.
    Reserve { keeps_size: bool },
    /// Makes all of the range a hole, with space set aside for it.
    Zero { keeps_size: bool },
    /// Makes all of the range a hole, with no space.
    Punch,
}

pub struct Allocator {
    namespace: Arc<Namespace>,
    write_path: Arc<dyn WritePath>,
    admission: Arc<Admission>,
    gate: Arc<WriteGate>,
    reclaimer: Arc<Reclaimer>,
}

/// A request, and how far it has got.
#[derive(Clone)]
struct Work {
    id: InodeId,
    /// The file is to be at least this long.
    size: u64,
    to_punch: Range<u64>,
    to_reserve: Range<u64>,
    /// The most that the file's policy may have reserved in all. `None` if the request needs no more space.
    ceiling: Option<u64>,
}

impl Allocator {
    pub fn new(parts: &Parts) -> Self {
        Self {
            namespace: parts.namespace.clone(),
            write_path: parts.write_path.clone(),
            admission: parts.admission.clone(),
            gate: parts.gate.clone(),
            reclaimer: parts.reclaimer.clone(),
        }
    }

    pub fn allocate(&self, id: InodeId, range: Range<u64>, how: Allocation) -> Result<(), FsError> {
        let frees = matches!(how, Allocation::Punch) && range.end - range.start >= MIN_FREEING_HOLE_BYTES;
        let admit = || {
            self.admission
                .admit(id, if frees { self.gate.need_to_delete(|_| Ok(id))? } else { Need::NoSpace })
        };
        admit()?;
        self.write_path.publish(Some(id))?;
        let mut work = self.plan(id, range, how)?;
        loop {
            work = self.namespace.change(|transaction| self.step(transaction, work.clone(), how))?;
            work.ceiling.inspect(|_| self.admission.note_reserved());
            if work.to_punch.is_empty() && work.to_reserve.is_empty() {
                return Ok(());
            }
            admit()?;
        }
    }

    /// Fails unless the request fits the quotas and the free space.
    fn plan(&self, id: InodeId, range: Range<u64>, how: Allocation) -> Result<Work, FsError> {
        let (zeroes, keeps_size) = match how {
            Allocation::Punch => {
                return Ok(Work { id, size: 0, to_punch: range, to_reserve: 0..0, ceiling: None });
            }
            Allocation::Reserve { keeps_size } => (false, keeps_size),
            Allocation::Zero { keeps_size } => (true, keeps_size),
        };
        let mut inode = self.namespace.inode(id)?;
        check_flags(&inode, how)?;
        if inode.is_untrimmed {
            inode = self.reclaimer.trim(id)?;
        }
        let (mut gap_bytes, mut data_bytes, mut next) = (0, 0, range.start);
        while next < range.end {
            let survey = self.namespace.view(|view| Survey::of(view, id, &(next..range.end)))?;
            (gap_bytes, data_bytes, next) =
                (gap_bytes + survey.gap_bytes(), data_bytes + survey.data_bytes, survey.end);
        }
        if self.namespace.view(|view| usage::room_for(view, &inode))?.is_some_and(|room| gap_bytes > room) {
            return Err(FsError::QuotaExceeded);
        }
        // Zeroed data may leave no space, as copies and snapshots can share it.
        let needed_bytes = gap_bytes + if zeroes { data_bytes } else { 0 };
        let ceiling =
            (needed_bytes > 0).then(|| self.admission.admit_reservation(inode.policy, needed_bytes));
        Ok(Work {
            id,
            size: if keeps_size { 0 } else { range.end },
            to_punch: if zeroes { range.clone() } else { 0..0 },
            to_reserve: range,
            ceiling: ceiling.transpose()?,
        })
    }

    fn step(&self, transaction: &mut Transaction, mut work: Work, how: Allocation) -> Result<Work, FsError> {
        let (id, mut inode) = (work.id, Inode::load_file(transaction, work.id)?);
        check_flags(&inode, how)?;
        transaction.enforce_quotas();
        let punch = if matches!(how, Allocation::Punch) { extents::deallocate } else { extents::punch };
        work.to_punch = punch(transaction, id, &mut inode, work.to_punch, PUNCHED_AT_ONCE)?;
        if work.size > inode.size {
            extents::resize(transaction, id, &mut inode, work.size)?;
        }
        // A pool that has not been upgraded has no rows for reservations.
        if !transaction.has_volumes()? {
            work.to_reserve = 0..0;
        }
        if work.to_punch.is_empty() && !work.to_reserve.is_empty() {
            work.to_reserve.start = reserve(transaction, &mut inode, &work)?;
        }
        inode.touch(self.namespace.now());
        inode.save(transaction, id);
        Ok(work)
    }
}

fn check_flags(inode: &Inode, how: Allocation) -> Result<(), FsError> {
    if let Allocation::Reserve { .. } = how {
        inode.flags.check_addition()
    } else {
        inode.flags.check_change()
    }
}

/// Reserves the first part of what is left, and returns where that ends.
fn reserve(transaction: &mut Transaction, inode: &mut Inode, work: &Work) -> Result<u64, FsError> {
    if inode.is_untrimmed {
        extents::trim_step(transaction, work.id, inode, u64::MAX, usize::MAX)?;
    }
    let survey = Survey::of(transaction, work.id, &work.to_reserve)?;
    let total = usage::reserved_totals(transaction)?.of(inode.policy).saturating_add(survey.gap_bytes());
    if work.ceiling.is_some_and(|ceiling| total > ceiling) {
        return Err(FsError::NoSpace);
    }
    survey.gaps.into_iter().try_for_each(|gap| reservations::add(transaction, work.id, inode, gap))?;
    Ok(survey.end)
}
