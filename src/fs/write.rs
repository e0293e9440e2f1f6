//! Changes to a file's data: write, allocate, punch and clone.

use std::ops::Range;

use super::admission::Need;
use super::buffer::Lane;
use super::extents::{self, EXTENTS_AT_ONCE, file_range};
use super::schema::Origin;
use super::snapshot::seen_from;
use super::{Filesystem, FsError, Inode, InodeId, defragment, schema, slices};
use crate::meta::{Transaction, View};

/// A write this large is taken for part of a stream, and kept apart from other writers' data.
const STREAMED_WRITE_BYTES: usize = 64 << 10;

/// A hole over more extents than this is punched in several transactions, from its end.
const PUNCHED_AT_ONCE: usize = 4096;
/// A smaller hole adds rows, and may free too little for compaction to take its pack.
const MIN_FREEING_HOLE_BYTES: u64 = 1 << 20;

#[derive(Clone, Copy, Default)]
pub struct Writer {
    /// Any number that is the same for one writer's writes.
    pub stream: u32,
    pub drops_privileges: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Allocation {
    pub zeroes: bool,
    pub keeps_size: bool,
}

/// As much of `length` as has no more extents than one transaction takes.
fn within_reach(view: &dyn View, file: InodeId, offset: u64, length: u64) -> Result<u64, FsError> {
    let ahead = schema::extents(file).page(view, &offset, EXTENTS_AT_ONCE)?;
    Ok(ahead.get(EXTENTS_AT_ONCE - 1).map_or(length, |(start, _)| length.min(start - offset)))
}

/// Makes `range` the bytes that a user wrote at `origin`. The caller saves the inode.
pub(super) fn point_at(
    transaction: &mut dyn Transaction,
    id: InodeId,
    inode: &mut Inode,
    range: &Range<u64>,
    origin: Origin,
) -> Result<(), FsError> {
    if !extents::overwrite(transaction, id, inode, range, origin)? {
        defragment::note_seam(transaction, id, inode, range.end - range.start);
    }
    Ok(())
}

impl Filesystem {
    /// Returns whether the file's mode changed.
    pub fn write(&self, id: InodeId, offset: u64, bytes: &[u8], writer: Writer) -> Result<bool, FsError> {
        let range = file_range(offset, bytes.len() as u64)?;
        if bytes.is_empty() {
            return Ok(false);
        }
        let mut policy = self.admit(id, Need::Space(bytes.len()))?;
        if self.is_shared() {
            return self.draft_write(id, offset, bytes, writer.drops_privileges);
        }
        let lane =
            if bytes.len() >= STREAMED_WRITE_BYTES { Lane::Stream(writer.stream) } else { Lane::Small };
        loop {
            let written = self.append(lane, policy, bytes, |transaction, origin| {
                let mut inode = Inode::load_file(transaction, id)?;
                // A migration may have passed this file since the write was admitted.
                if inode.policy != policy {
                    return Err(FsError::Superseded);
                }
                point_at(transaction, id, &mut inode, &range, origin)?;
                let mode_changed = writer.drops_privileges && inode.drop_privileges();
                inode.touch(self.now());
                inode.save(transaction, id);
                Ok(mode_changed)
            });
            match written {
                Err(FsError::Superseded) => policy = self.inode(id)?.policy,
                written => return written,
            }
        }
    }

    /// Nothing is overwritten in place, so space cannot be set aside: a range that is allocated is
    /// checked against the free space, and stays a hole.
    pub fn allocate(&self, id: InodeId, offset: u64, length: u64, how: Allocation) -> Result<(), FsError> {
        let range = file_range(offset, length)?;
        let frees = how.zeroes && length >= MIN_FREEING_HOLE_BYTES;
        let admit = || self.admit(id, if frees { self.need_to_delete(|_| Ok(id))? } else { Need::NoSpace });
        let policy = admit()?;
        self.publish(id)?;
        if !how.zeroes
            && length.saturating_sub(self.inode(id)?.allocated) > self.usable_space(policy).free_bytes
        {
            return Err(FsError::NoSpace);
        }
        let mut left = if how.zeroes { range.clone() } else { 0..0 };
        loop {
            left = self.change(|transaction| {
                let mut inode = Inode::load_file(transaction, id)?;
                let left = extents::punch(transaction, id, &mut inode, left.clone(), PUNCHED_AT_ONCE)?;
                if !how.keeps_size && range.end > inode.size {
                    extents::resize(transaction, id, &mut inode, range.end)?;
                }
                inode.touch(self.now());
                inode.save(transaction, id);
                Ok(left)
            })?;
            if left.is_empty() {
                return Ok(());
            }
            admit()?;
        }
    }

    /// Makes a range of `target` share the slices of a range of `source`. Returns how much it did.
    /// It is refused if that would leave `target` with data under another policy than its own.
    pub fn clone_range(
        &self,
        (source, source_offset): (InodeId, u64),
        (target, target_offset): (InodeId, u64),
        length: u64,
    ) -> Result<u64, FsError> {
        self.admit(target, Need::Space(0))?;
        self.publish(source).and(self.publish(target))?;
        self.change(|transaction| {
            let mut inode = Inode::load_file(transaction, target)?;
            let length = within_reach(transaction, target, target_offset, length)?;
            let (length, shared) = seen_from(transaction, source, |view, source| {
                let length = length.min(Inode::load_file(view, source)?.size.saturating_sub(source_offset));
                let length = within_reach(view, source, source_offset, length)?;
                Ok((length, extents::within(view, source, &file_range(source_offset, length)?)?))
            })?;
            if length == 0 {
                return Ok(0);
            }
            for (_, extent) in &shared {
                for (_, slice) in slices::resolve(transaction, extent.origin, extent.length)? {
                    let usage = schema::usage().get(transaction, &slice.pack)?;
                    usage.filter(|usage| usage.policy == inode.policy).ok_or(FsError::Apart)?;
                }
            }
            // Shared before the target lets go of anything, in case it is the same bytes.
            shared
                .iter()
                .try_for_each(|(_, extent)| slices::share(transaction, extent.origin, extent.length))?;
            extents::clear(transaction, target, &mut inode, &file_range(target_offset, length)?)?;
            for (start, extent) in shared {
                extents::fill(
                    transaction,
                    target,
                    &mut inode,
                    target_offset + (start - source_offset),
                    extent,
                )?;
            }
            inode.touch(self.now());
            inode.save(transaction, target);
            Ok(length)
        })
    }
}
