//! Counts the small writes that scatter a file, and lists the files that are worth defragmenting.

use super::{Inode, InodeId, Transaction, schema};

/// A file is defragmented in stretches of this size. Tiny in the simulation, whose files are small.
pub const STRETCH_BYTES: u64 = if cfg!(test) { 32 << 10 } else { 1 << 20 };
/// A stretch is rewritten once its bytes jump from one place to another this often.
pub const MAX_DISCONTINUITIES: usize = if cfg!(test) { 2 } else { 32 };
/// The defragmenter checks about this many bytes of objects for each counted write, which bounds its work.
pub const BYTES_FOR_A_WRITE: u64 = 256 << 10;

/// Counts a write that did not carry on from the extent before it. The caller saves the inode.
pub fn count_write(transaction: &mut Transaction, file: InodeId, inode: &mut Inode, written_bytes: u64) {
    if written_bytes < STRETCH_BYTES / 4 && inode.allocated > STRETCH_BYTES / 2 {
        inode.fragmentation_count = inode.fragmentation_count.saturating_add(1);
        // The file is not listed again at each write, to spare the journal.
        if inode.fragmentation_count.is_multiple_of(MAX_DISCONTINUITIES as u32)
            && is_worth_defragmenting(inode)
        {
            schema::scattered().put(transaction, &file.0, &());
        }
    }
}

pub fn is_worth_defragmenting(inode: &Inode) -> bool {
    u64::from(inode.fragmentation_count)
        >= (inode.allocated / BYTES_FOR_A_WRITE).max(MAX_DISCONTINUITIES as u64)
}
