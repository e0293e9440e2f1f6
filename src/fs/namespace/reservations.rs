//! The holes of a file for which `fallocate` has set space aside. Callers save the inode.
//!
//! A byte is never both reserved and in an extent: its first write ends its reservation. A reservation may lie
//! beyond the file's size. The transaction keeps each policy's total in step with the inodes.

use std::ops::Range;

use super::extents::{self, EXTENTS_AT_ONCE};
use super::schema::{self, Reservation};
use super::{Inode, InodeId, Transaction};
use crate::fs::FsError;
use crate::meta::View;

/// What a file has in the first part of a range: as much of it as one transaction takes.
pub struct Survey {
    pub end: u64,
    pub data_bytes: u64,
    /// The ranges that have neither data nor a reservation, in order.
    pub gaps: Vec<Range<u64>>,
}

impl Survey {
    /// The file must be trimmed.
    pub fn of(view: &dyn View, file: InodeId, range: &Range<u64>) -> Result<Self, FsError> {
        let length = extents::length_for_one_transaction(view, file, range.start, range.end - range.start)?;
        let ahead = schema::reservations(file).page(view, &range.start, EXTENTS_AT_ONCE)?;
        let last = ahead.get(EXTENTS_AT_ONCE - 1).map_or(u64::MAX, |(start, _)| *start);
        let range = range.start..last.min(range.start + length);
        let data = extents::within(view, file, &range)?;
        let mut taken = within(view, file, &range)?;
        taken.extend(data.iter().map(|(start, extent)| *start..start + extent.length));
        taken.sort_by_key(|part| part.start);
        let (mut gaps, mut reached) = (Vec::new(), range.start);
        for part in taken.into_iter().chain(std::iter::once(range.end..range.end)) {
            gaps.extend((reached < part.start).then_some(reached..part.start));
            reached = reached.max(part.end);
        }
        Ok(Self { end: range.end, data_bytes: data.iter().map(|(_, extent)| extent.length).sum(), gaps })
    }

    pub fn gap_bytes(&self) -> u64 {
        bytes_in(&self.gaps)
    }
}

fn bytes_in(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(|range| range.end - range.start).sum()
}

/// The reservations that overlap `range`, cut to fit it.
fn within(view: &dyn View, file: InodeId, range: &Range<u64>) -> Result<Vec<Range<u64>>, FsError> {
    let rows = schema::reservations(file).overlapping(view, range, usize::MAX)?.into_iter();
    Ok(rows.map(|(start, row)| start.max(range.start)..range.end.min(start + row.length)).collect())
}

pub fn bytes_within(
    view: &dyn View,
    (file, inode): (InodeId, &Inode),
    range: &Range<u64>,
) -> Result<u64, FsError> {
    Ok(if inode.reserved == 0 { 0 } else { bytes_in(&within(view, file, range)?) })
}

/// Reserves one of a survey's gaps, and joins it to the reservations that it touches.
pub fn add(
    transaction: &mut Transaction,
    file: InodeId,
    inode: &mut Inode,
    gap: Range<u64>,
) -> Result<(), FsError> {
    let (table, mut joined) = (schema::reservations(file), gap.clone());
    for (start, row) in table.overlapping(transaction, &(gap.start.saturating_sub(1)..gap.end + 1), 2)? {
        table.delete(transaction, &start);
        joined = joined.start.min(start)..joined.end.max(start + row.length);
    }
    table.put(transaction, &joined.start, &Reservation { length: joined.end - joined.start });
    inode.reserved += gap.end - gap.start;
    Ok(())
}

/// Ends up to `limit` reservations within `range`, from its end. Returns the part of it that is left.
pub fn release(
    transaction: &mut Transaction,
    file: InodeId,
    inode: &mut Inode,
    range: Range<u64>,
    limit: usize,
) -> Result<Range<u64>, FsError> {
    if inode.reserved == 0 {
        return Ok(range.start..range.start);
    }
    let table = schema::reservations(file);
    let rows = table.overlapping(transaction, &range, limit)?;
    let reached = if rows.len() < limit { range.start } else { rows[0].0.max(range.start) };
    for (start, row) in rows {
        let end = start + row.length;
        table.delete(transaction, &start);
        for kept in [start..range.start, range.end..end].into_iter().filter(|kept| !kept.is_empty()) {
            table.put(transaction, &kept.start, &Reservation { length: kept.end - kept.start });
        }
        inode.reserved = inode.reserved.saturating_sub(end.min(range.end) - start.max(range.start));
    }
    Ok(range.start..reached)
}
