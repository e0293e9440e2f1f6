//! Slices: which bytes are in use, by how many extents, and where they are now.
//!
//! A slice is split wherever its bytes stop having the same users or the same place. A pack's live
//! bytes always equal the sum of its slices, so a pack at zero can be freed.

use std::ops::Range;

use super::Transaction;
use super::schema::{self, Origin, PackId, Slice, VolumeId};
use crate::fs::FsError;
use crate::meta::View;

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
    /// The slice's bytes in the pack where it is now.
    pub fn range(&self) -> Range<usize> {
        self.offset as usize..(self.offset + self.length) as usize
    }

    /// The part of a slice at `start` that lies within `range`, with its own start.
    fn within(&self, start: u64, range: &Range<u64>) -> Option<(u64, Self)> {
        let (from, to) = (start.max(range.start), (start + self.length).min(range.end));
        (from < to)
            .then(|| (from, Self { length: to - from, offset: self.offset + (from - start), ..self.clone() }))
    }

    /// How many of its references are from files as they are now.
    pub fn live_references(&self) -> u64 {
        self.references.saturating_sub(self.version_references.iter().map(|(_, count)| count).sum())
    }

    /// The volume whose snapshots count as holding the slice, if no file has it any more.
    pub fn holder(&self) -> Option<VolumeId> {
        self.version_references.first().filter(|_| self.live_references() == 0).map(|(volume, _)| *volume)
    }

    /// Adds `references` to the slice's count. `of_versions` is a volume, and the change in the references from its
    /// versions.
    fn counted(mut self, references: i64, of_versions: Option<(VolumeId, i64)>) -> Self {
        self.references = self.references.saturating_add_signed(references);
        if let Some((volume, change)) = of_versions {
            let at = self.version_references.partition_point(|(other, _)| *other < volume);
            if self.version_references.get(at).is_none_or(|(other, _)| *other != volume) {
                self.version_references.insert(at, (volume, 0));
            }
            self.version_references[at].1 = self.version_references[at].1.saturating_add_signed(change);
            self.version_references.retain(|(_, count)| *count > 0);
        }
        self
    }
}

/// Where the bytes from `origin` on are now, in order, as far as they are in use.
pub fn in_use(view: &dyn View, origin: Origin, length: u64) -> Result<Vec<(Origin, Slice)>, FsError> {
    let range = origin.range(length);
    let rows = schema::slices(origin.pack).overlapping(view, &range, usize::MAX)?;
    let parts = rows.into_iter().filter_map(|(start, slice)| slice.within(start, &range));
    Ok(parts.map(|(offset, slice)| (Origin { offset, ..origin }, slice)).collect())
}

/// Like `in_use`, for the bytes of an extent, which must all be in use.
pub fn resolve(view: &dyn View, origin: Origin, length: u64) -> Result<Vec<(Origin, Slice)>, FsError> {
    let parts = in_use(view, origin, length)?;
    if parts.iter().map(|(_, part)| part.length).sum::<u64>() == length { Ok(parts) } else { Err(GAP) }
}

/// Records newly written bytes. With `follows_on`, they may join the slice before them.
pub fn add(
    transaction: &mut Transaction,
    origin: Origin,
    length: u64,
    follows_on: bool,
) -> Result<(), FsError> {
    let table = schema::slices(origin.pack);
    let byte_before = origin.offset.saturating_sub(follows_on.into())..origin.offset;
    let before = table.overlapping(transaction, &byte_before, 1)?.pop();
    match before.filter(|(_, slice)| {
        slice.references == 1 && slice.version_references.is_empty() && slice.pack == origin.pack
    }) {
        Some((start, slice)) => {
            table.put(transaction, &start, &Slice { length: slice.length + length, ..slice })
        }
        None => {
            let Origin { pack, offset } = origin;
            table.put(
                transaction,
                &offset,
                &Slice { length, references: 1, pack, offset, version_references: Vec::new() },
            );
        }
    }
    transaction.count_live(origin.pack, length as i64)
}

pub fn share(transaction: &mut Transaction, origin: Origin, length: u64) -> Result<(), FsError> {
    count(transaction, origin, length, 1, None)
}

pub fn release(transaction: &mut Transaction, origin: Origin, length: u64) -> Result<(), FsError> {
    count(transaction, origin, length, -1, None)
}

/// Changes the references to `length` bytes from `origin` on, as `Slice::counted` does for one slice.
pub(super) fn count(
    transaction: &mut Transaction,
    origin: Origin,
    length: u64,
    references: i64,
    of_versions: Option<(VolumeId, i64)>,
) -> Result<(), FsError> {
    let covered = edit(transaction, origin, length, |_, slice| slice.counted(references, of_versions))?;
    if covered == length { Ok(()) } else { Err(GAP) }
}

/// Points the bytes from `origin` on at their copy at `to`, as far as they are still in use and in pack `from`.
pub fn relocate(
    transaction: &mut Transaction,
    origin: Origin,
    length: u64,
    from: PackId,
    to: Origin,
) -> Result<(), FsError> {
    schema::guests(to.pack).put(transaction, &origin.pack, &());
    let moved = |start, slice: Slice| match slice.pack == from {
        true => Slice { pack: to.pack, offset: to.offset + (start - origin.offset), ..slice },
        false => slice,
    };
    edit(transaction, origin, length, moved).map(drop)
}

/// Splits slices at both ends of a range and edits those inside. Returns how many bytes they cover.
fn edit(
    transaction: &mut Transaction,
    origin: Origin,
    length: u64,
    change: impl Fn(u64, Slice) -> Slice,
) -> Result<u64, FsError> {
    let (table, range) = (schema::slices(origin.pack), origin.range(length));
    let mut covered = 0;
    for (start, slice) in table.overlapping(transaction, &range, usize::MAX)? {
        let (inner_start, old) = slice.within(start, &range).ok_or(GAP)?;
        let new = Some(change(inner_start, old.clone())).filter(|new| new.references > 0);
        table.delete(transaction, &start);
        let parts = [
            slice.within(start, &(0..range.start)),
            new.clone().map(|new| (inner_start, new)),
            slice.within(start, &(range.end..u64::MAX)),
        ];
        parts.iter().flatten().for_each(|(start, part)| table.put(transaction, start, part));
        transaction.count_held(old.holder(), -(old.length as i64));
        transaction.count_held(new.as_ref().and_then(Slice::holder), old.length as i64);
        if new.as_ref().is_none_or(|new| new.pack != old.pack) {
            transaction.count_live(old.pack, -(old.length as i64))?;
            new.map_or(Ok(()), |new| transaction.count_live(new.pack, new.length as i64))?;
        }
        covered += old.length;
    }
    Ok(covered)
}
