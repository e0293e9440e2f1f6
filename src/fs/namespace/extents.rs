//! A file's extents, kept in step with the slices that they point into. Callers save the inode.

use std::ops::Range;

use super::schema::{self, Extent, Origin};
use super::{Inode, InodeId, Transaction, fragmentation, reservations, slices};
use crate::fs::FsError;
use crate::meta::View;

/// Bounds the size of a transaction, and the time that it holds others up.
/// Tiny in the simulation, whose files are small.
pub const EXTENTS_AT_ONCE: usize = if cfg!(test) { 4 } else { 1024 };
const MAX_FILE_BYTES: u64 = super::table::MAX_NUMBER;

impl Extent {
    /// The part of an extent at `start` that lies within `range`, with its own start.
    fn within(self, start: u64, range: &Range<u64>) -> Option<(u64, Self)> {
        let (from, to) = (start.max(range.start), (start + self.length).min(range.end));
        (from < to).then(|| (from, Self { length: to - from, origin: self.origin.skip(from - start) }))
    }
}

/// The range of `length` bytes at `offset`, if a file may be that long.
pub fn file_range(offset: u64, length: u64) -> Result<Range<u64>, FsError> {
    let end = offset.checked_add(length).filter(|&end| end <= MAX_FILE_BYTES).ok_or(FsError::FileTooLarge)?;
    Ok(offset..end)
}

/// The extents that overlap `range`, cut to fit it.
pub fn within(view: &dyn View, file: InodeId, range: &Range<u64>) -> Result<Vec<(u64, Extent)>, FsError> {
    let rows = schema::extents(file).overlapping(view, range, usize::MAX)?;
    Ok(rows.into_iter().filter_map(|(start, extent)| extent.within(start, range)).collect())
}

/// Makes a hole of up to `limit` extents, from the end of `range`. Returns the part that is left.
pub fn punch(
    transaction: &mut Transaction,
    file: InodeId,
    inode: &mut Inode,
    range: Range<u64>,
    limit: usize,
) -> Result<Range<u64>, FsError> {
    let table = schema::extents(file);
    let rows =
        if inode.allocated == 0 { Vec::new() } else { table.overlapping(transaction, &range, limit)? };
    let reached = if rows.len() < limit { range.start } else { rows[0].0.max(range.start) };
    for (start, extent) in rows {
        table.delete(transaction, &start);
        let kept = [extent.within(start, &(0..range.start)), extent.within(start, &(range.end..u64::MAX))];
        kept.iter().flatten().for_each(|(start, part)| table.put(transaction, start, part));
        if let Some((_, gone)) = extent.within(start, &range) {
            slices::release(transaction, gone.origin, gone.length)?;
            inode.allocated = inode.allocated.saturating_sub(gone.length);
        }
    }
    Ok(range.start..reached)
}

/// Points a hole in the file at `extent`. Returns whether it carries on from the extent before.
pub fn fill(
    transaction: &mut Transaction,
    file: InodeId,
    inode: &mut Inode,
    offset: u64,
    extent: Extent,
) -> Result<bool, FsError> {
    let table = schema::extents(file);
    let before = table.overlapping(transaction, &(offset.saturating_sub(1)..offset), 1)?.pop();
    let before = before.filter(|(_, before)| before.origin.skip(before.length) == extent.origin);
    match before {
        Some((start, before)) => {
            table.put(transaction, &start, &Extent { length: before.length + extent.length, ..before })
        }
        None => table.put(transaction, &offset, &extent),
    }
    inode.allocated += extent.length;
    reservations::release(transaction, file, inode, offset..offset + extent.length, usize::MAX)?;
    Ok(before.is_some())
}

/// Makes `range` a hole that is within the file.
pub fn clear(
    transaction: &mut Transaction,
    file: InodeId,
    inode: &mut Inode,
    range: &Range<u64>,
) -> Result<(), FsError> {
    punch(transaction, file, inode, range.start..range.end.min(inode.size), usize::MAX)?;
    resize(transaction, file, inode, inode.size.max(range.end))
}

/// Replaces `range` with bytes that were just written at `origin`. Returns whether they carry on from
/// the extent before.
pub fn overwrite(
    transaction: &mut Transaction,
    file: InodeId,
    inode: &mut Inode,
    range: &Range<u64>,
    origin: Origin,
) -> Result<bool, FsError> {
    let length = range.end - range.start;
    clear(transaction, file, inode, range)?;
    let follows_on = fill(transaction, file, inode, range.start, Extent { length, origin })?;
    slices::add(transaction, origin, length, follows_on).map(|()| follows_on)
}

/// Makes `range` the bytes that a user wrote at `origin`. The caller saves the inode.
pub fn point_at(
    transaction: &mut Transaction,
    id: InodeId,
    inode: &mut Inode,
    range: &Range<u64>,
    origin: Origin,
) -> Result<(), FsError> {
    if !overwrite(transaction, id, inode, range, origin)? {
        fragmentation::count_write(transaction, id, inode, range.end - range.start);
    }
    Ok(())
}

/// `length`, shortened so that the range has no more extents than one transaction takes.
pub fn length_for_one_transaction(
    view: &dyn View,
    file: InodeId,
    offset: u64,
    length: u64,
) -> Result<u64, FsError> {
    let ahead = schema::extents(file).page(view, &offset, EXTENTS_AT_ONCE)?;
    Ok(ahead.get(EXTENTS_AT_ONCE - 1).map_or(length, |(start, _)| length.min(start - offset)))
}

/// Makes the file, from `offset` on, share the extents that some file has within `source`.
pub fn replace_with_shared(
    transaction: &mut Transaction,
    (file, inode): (InodeId, &mut Inode),
    offset: u64,
    source: &Range<u64>,
    shared: Vec<(u64, Extent)>,
) -> Result<(), FsError> {
    // The slices are shared before the file lets go of anything, in case it is the same bytes.
    shared.iter().try_for_each(|(_, extent)| slices::share(transaction, extent.origin, extent.length))?;
    clear(transaction, file, inode, &file_range(offset, source.end - source.start)?)?;
    shared.into_iter().try_for_each(|(start, extent)| {
        fill(transaction, file, inode, offset + (start - source.start), extent).map(drop)
    })
}

/// Points `range` at a copy of its bytes, unless it has changed since it was at `old`, or the file
/// no longer has the copy's policy.
pub fn repoint(
    transaction: &mut Transaction,
    file: InodeId,
    range: &Range<u64>,
    old: Origin,
    new: Origin,
) -> Result<(), FsError> {
    let policy = schema::usage().get(transaction, &new.pack)?.map(|usage| usage.policy);
    let inode = schema::inode(file).get(transaction, &())?;
    let Some(mut inode) = inode.filter(|inode| range.end <= inode.size && Some(inode.policy) == policy)
    else {
        return Ok(());
    };
    if let [(_, extent)] = within(transaction, file, range)?[..]
        && (extent.origin, extent.length) == (old, range.end - range.start)
    {
        overwrite(transaction, file, &mut inode, range, new)?;
    }
    Ok(())
}

/// Sets the size at once. Shrinking may leave the file untrimmed, for `trim_step` to finish.
pub fn resize(
    transaction: &mut Transaction,
    file: InodeId,
    inode: &mut Inode,
    size: u64,
) -> Result<(), FsError> {
    file_range(size, 0)?;
    let shrinks = size < inode.size;
    if size > inode.size && inode.is_untrimmed {
        trim_step(transaction, file, inode, u64::MAX, usize::MAX)?;
    }
    inode.size = size;
    if shrinks {
        trim_step(transaction, file, inode, u64::MAX, EXTENTS_AT_ONCE)?;
    }
    Ok(())
}

/// Like `resize`. Unless the file grows, the reservations beyond its size end too.
pub fn truncate(
    transaction: &mut Transaction,
    file: InodeId,
    inode: &mut Inode,
    size: u64,
) -> Result<(), FsError> {
    if size == inode.size && inode.reserved > 0 {
        trim_step(transaction, file, inode, u64::MAX, EXTENTS_AT_ONCE).map(drop)
    } else {
        resize(transaction, file, inode, size)
    }
}

/// Drops up to `limit` extents and as many reservations, from the end of `range`. Returns the part that is left.
pub fn deallocate(
    transaction: &mut Transaction,
    file: InodeId,
    inode: &mut Inode,
    range: Range<u64>,
    limit: usize,
) -> Result<Range<u64>, FsError> {
    let with_data = punch(transaction, file, inode, range.clone(), limit)?;
    let reserved = reservations::release(transaction, file, inode, range.clone(), limit)?;
    Ok(range.start..with_data.end.max(reserved.end))
}

/// Deallocates a part of what lies between the file's size and `end`, beyond which it has nothing. Returns the `end`
/// for the next step.
pub fn trim_step(
    transaction: &mut Transaction,
    file: InodeId,
    inode: &mut Inode,
    end: u64,
    limit: usize,
) -> Result<u64, FsError> {
    let left = deallocate(transaction, file, inode, inode.size..end, limit)?;
    match (std::mem::replace(&mut inode.is_untrimmed, !left.is_empty()), inode.is_untrimmed) {
        (false, true) => schema::untrimmed().put(transaction, &file.0, &()),
        (true, false) => schema::untrimmed().delete(transaction, &file.0),
        _ => {}
    }
    Ok(left.end)
}
