//! Operations on a file's data: open, read, seek, write, allocate, punch and clone.

use super::{Allocation, Filesystem};
use crate::allocator;
use crate::fs::FsError;
use crate::fs::data::{Need, Writer};
use crate::fs::namespace::extents::{self, file_range, length_for_one_transaction};
use crate::fs::namespace::{Inode, InodeId, schema, slices};
use crate::ids::PolicyId;

impl Filesystem {
    /// Reads that follow see all that other mounts have published. `close_file` must follow a success.
    pub fn open_file(&self, id: InodeId) -> Result<(), FsError> {
        self.coherence.open_file(id)
    }

    pub fn close_file(&self, id: InodeId) {
        self.coherence.close_file(id);
    }

    pub fn read(&self, id: InodeId, offset: u64, length: usize) -> Result<Vec<u8>, FsError> {
        self.activity.note_read();
        self.reader.read(id, offset, length)
    }

    /// The first offset from `offset` on that holds data.
    pub fn seek_data(&self, id: InodeId, offset: u64) -> Result<u64, FsError> {
        self.reader.seek_data(id, offset)
    }

    /// The first offset from `offset` on that is in a hole, or else the end of the file.
    pub fn seek_hole(&self, id: InodeId, offset: u64) -> Result<u64, FsError> {
        self.reader.seek_hole(id, offset)
    }

    /// Returns whether the file's mode changed.
    pub fn write(&self, id: InodeId, offset: u64, bytes: &[u8], writer: Writer) -> Result<bool, FsError> {
        let Some(policy) = self.admit_write(id, offset, bytes)? else { return Ok(false) };
        self.write_path.write((id, policy), offset, bytes, writer)
    }

    /// Like `write`, at the end of the file, wherever other mounts will have left that when the bytes are published.
    pub fn append(&self, id: InodeId, bytes: &[u8], writer: Writer) -> Result<bool, FsError> {
        let (unpublished, inode) = (self.write_path.unpublished(id), self.namespace.open_inode(id)?);
        let end = unpublished.into_iter().fold(inode, |inode, writes| writes.shown_in(inode)).size;
        let Some(policy) = self.admit_write(id, end, bytes)? else { return Ok(false) };
        self.write_path.append((id, policy), end, bytes, writer)
    }

    /// `None` if there is nothing to write.
    fn admit_write(&self, id: InodeId, offset: u64, bytes: &[u8]) -> Result<Option<PolicyId>, FsError> {
        let range = file_range(offset, bytes.len() as u64)?;
        if range.is_empty() {
            return Ok(None);
        }
        let policy = self.admission.admit_write(id, &range)?;
        allocator::note_allocation(bytes.len());
        Ok(Some(policy))
    }

    /// Serves fallocate.
    pub fn allocate(&self, id: InodeId, offset: u64, length: u64, how: Allocation) -> Result<(), FsError> {
        self.allocator.allocate(id, file_range(offset, length)?, how)
    }

    /// Makes a range of `target` share the slices of a range of `source`, and returns how many bytes it
    /// cloned. Fails if that would leave `target` with data under another policy than its own.
    pub fn clone_range(
        &self,
        (source, source_offset): (InodeId, u64),
        (target, target_offset): (InodeId, u64),
        length: u64,
    ) -> Result<u64, FsError> {
        self.admission.admit(target, Need::Space(0))?;
        self.write_path.publish(Some(source)).and(self.write_path.publish(Some(target)))?;
        self.namespace.change(|transaction| {
            transaction.enforce_quotas();
            let mut inode = Inode::load_file(transaction, target)?;
            inode.flags.check_write(target_offset, inode.size)?;
            let length = length_for_one_transaction(transaction, target, target_offset, length)?;
            let (length, shared) =
                self.namespace.shown().seen_from(transaction, source, |view, source| {
                    let length =
                        length.min(Inode::load_file(view, source)?.size.saturating_sub(source_offset));
                    let length = length_for_one_transaction(view, source, source_offset, length)?;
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
            let source_range = source_offset..source_offset + length;
            extents::replace_with_shared(
                transaction,
                (target, &mut inode),
                target_offset,
                &source_range,
                shared,
            )?;
            inode.touch(self.namespace.now());
            inode.save(transaction, target);
            Ok(length)
        })
    }
}
