//! Slices: which bytes are in use, by how many extents, and where they are now.
//!
//! A slice is split wherever its bytes stop having the same users or the same place. A pack's live
//! bytes always equal the sum of its slices, so a pack at zero can be freed.

use std::ops::Range;

use super::FsError;
use super::schema::{self, Encoding, Origin, PackId, Slice};
use crate::meta::{Transaction, View};

const GAP: FsError = FsError::Inconsistent("an extent points to bytes that no slice holds");

impl Origin {
    pub fn skip(self, bytes: u64) -> Self {
        Self { offset: self.offset + bytes, ..self }
    }

    fn range(self, length: u64) -> Range<u64> {
        self.offset..self.offset + length
    }
}

impl Slice {
    /// The part of a slice at `start` that lies within `range`, with its own start.
    fn within(self, start: u64, range: &Range<u64>) -> Option<(u64, Self)> {
        let (from, to) = (start.max(range.start), (start + self.length).min(range.end));
        (from < to).then(|| (from, Self { length: to - from, offset: self.offset + (from - start), ..self }))
    }
}

/// Where the bytes from `origin` on are now, in order.
pub fn resolve(view: &dyn View, origin: Origin, length: u64) -> Result<Vec<Slice>, FsError> {
    let range = origin.range(length);
    let rows = schema::slices(origin.pack).overlapping(view, &range, usize::MAX)?;
    let parts: Vec<_> =
        rows.into_iter().filter_map(|(start, slice)| Some(slice.within(start, &range)?.1)).collect();
    if parts.iter().map(|part| part.length).sum::<u64>() == length { Ok(parts) } else { Err(GAP) }
}

/// Records newly written bytes. With `follows_on`, they may join the slice before them.
pub fn add(
    transaction: &mut dyn Transaction,
    origin: Origin,
    length: u64,
    follows_on: bool,
) -> Result<(), FsError> {
    let table = schema::slices(origin.pack);
    let byte_before = origin.offset.saturating_sub(follows_on.into())..origin.offset;
    let before = table.overlapping(transaction, &byte_before, 1)?.pop();
    match before.filter(|(_, slice)| slice.references == 1 && slice.pack == origin.pack) {
        Some((start, slice)) => {
            table.put(transaction, &start, &Slice { length: slice.length + length, ..slice })
        }
        None => {
            let Origin { pack, offset } = origin;
            table.put(
                transaction,
                &offset,
                &Slice { length, references: 1, pack, offset, encoding: Encoding::Plain },
            );
        }
    }
    count_live(transaction, origin.pack, length as i64)
}

pub fn share(transaction: &mut dyn Transaction, origin: Origin, length: u64) -> Result<(), FsError> {
    let covered =
        edit(transaction, origin, length, |_, slice| Slice { references: slice.references + 1, ..slice })?;
    if covered == length { Ok(()) } else { Err(GAP) }
}

pub fn release(transaction: &mut dyn Transaction, origin: Origin, length: u64) -> Result<(), FsError> {
    let one_less = |_, slice: Slice| Slice { references: slice.references.saturating_sub(1), ..slice };
    if edit(transaction, origin, length, one_less)? == length { Ok(()) } else { Err(GAP) }
}

/// Points the bytes from `origin` on, as far as they are still in use, at their copy in `pack`.
pub fn relocate(
    transaction: &mut dyn Transaction,
    origin: Origin,
    length: u64,
    pack: PackId,
    offset: u64,
) -> Result<(), FsError> {
    schema::guests(pack).put(transaction, &origin.pack, &());
    edit(transaction, origin, length, |start, slice| Slice {
        pack,
        offset: offset + (start - origin.offset),
        ..slice
    })
    .map(drop)
}

/// Splits slices at both ends of a range and edits those inside. Returns how many bytes they cover.
fn edit(
    transaction: &mut dyn Transaction,
    origin: Origin,
    length: u64,
    change: impl Fn(u64, Slice) -> Slice,
) -> Result<u64, FsError> {
    let (table, range) = (schema::slices(origin.pack), origin.range(length));
    let mut covered = 0;
    for (start, slice) in table.overlapping(transaction, &range, usize::MAX)? {
        let (inner_start, old) = slice.within(start, &range).ok_or(GAP)?;
        let new = Some(change(inner_start, old)).filter(|new| new.references > 0);
        table.delete(transaction, &start);
        let parts = [
            slice.within(start, &(0..range.start)),
            new.map(|new| (inner_start, new)),
            slice.within(start, &(range.end..u64::MAX)),
        ];
        parts.iter().flatten().for_each(|(start, part)| table.put(transaction, start, part));
        if new.is_none_or(|new| new.pack != old.pack) {
            count_live(transaction, old.pack, -(old.length as i64))?;
            new.map_or(Ok(()), |new| count_live(transaction, new.pack, new.length as i64))?;
        }
        covered += old.length;
    }
    Ok(covered)
}

fn count_live(transaction: &mut dyn Transaction, pack: PackId, change: i64) -> Result<(), FsError> {
    let live = schema::live_bytes().get(transaction, &pack)?.and_then(|live| live.checked_add_signed(change));
    let live = live.ok_or(FsError::Inconsistent("a pack's slices do not add up to its live bytes"))?;
    schema::live_bytes().put(transaction, &pack, &live);
    Ok(())
}
