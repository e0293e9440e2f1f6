//! What the rest of the filesystem asks of a write path, whichever one the pool has.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::pack::Pack;
use crate::clock::Timestamp;
use crate::fs::FsError;
use crate::fs::namespace::schema::{Origin, PackId};
use crate::fs::namespace::{Inode, InodeId, Transaction};
use crate::ids::PolicyId;
use crate::meta::View;

#[derive(Clone, Copy, Default)]
pub struct Writer {
    /// Any number that is the same for one writer's writes.
    pub stream: u32,
    pub drops_privileges: bool,
}

/// What a change needs of the pool's space.
#[derive(Clone, Copy)]
pub enum Need {
    /// The change frees space, so it may use the whole reserve.
    Freeing,
    /// The change takes no space for data, and frees none.
    NoSpace,
    /// The change adds this many bytes of data.
    Space(usize),
}

/// Where a copy of stored bytes goes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Destination {
    pub policy: PolicyId,
    /// The bytes are of small files, and go to the tier if that has room.
    pub is_resident: bool,
}

impl From<PolicyId> for Destination {
    fn from(policy: PolicyId) -> Self {
        Self { policy, is_resident: false }
    }
}

/// Makes rows point at a copy of their bytes, which starts at the given origin.
pub type Repoint = Box<dyn Fn(&mut Transaction, Origin) -> Result<(), FsError> + Send + Sync>;

/// Makes rows point at new bytes, which start at the given origin. It may be run more than once.
pub type Refer<'a> = &'a mut dyn FnMut(&mut Transaction, Origin) -> Result<(), FsError>;

/// Takes bytes that users write or that maintenance copies, and makes them durable.
pub trait WritePath: Unstored {
    /// Writes to a file that had `policy` when the write was admitted. Returns whether its mode changed.
    fn write(
        &self,
        file: (InodeId, PolicyId),
        offset: u64,
        bytes: &[u8],
        writer: Writer,
    ) -> Result<bool, FsError>;
    /// Like `write`, at the file's end. `end` is where that is, unless another mount moves it.
    fn append(
        &self,
        file: (InodeId, PolicyId),
        end: u64,
        bytes: &[u8],
        writer: Writer,
    ) -> Result<bool, FsError> {
        self.write(file, end, bytes, writer)
    }
    /// Appends a copy of stored bytes, and points rows at it with the first of `choices` that does not fail with
    /// `Apart`. If the source has changed meanwhile, no row points at the copy. It has taken effect after the next
    /// `flush`.
    fn copy(&self, to: Destination, bytes: &[u8], choices: Vec<Repoint>) -> Result<(), FsError>;
    /// Stores bytes that a command brings in. The transaction that refers to them has ended on return.
    fn load(&self, policy: PolicyId, bytes: &[u8], refer: Refer) -> Result<(), FsError>;
    /// How many bytes `load` is best given at once.
    fn load_bytes(&self, policy: PolicyId) -> usize;

    /// Makes the rows show all that has been written to one file, or with `None` to any.
    fn publish(&self, file: Option<InodeId>) -> Result<(), FsError>;
    /// Returns once every earlier change is durable. With a file, it may leave out the writes to others.
    fn sync(&self, file: Option<InodeId>) -> Result<(), FsError>;
    /// Like `sync`, and leaves no earlier file data in the journal or in memory.
    fn flush(&self) -> Result<(), FsError>;
    /// Like `flush`, but may leave open the packs of streams, which would otherwise end in small objects.
    fn flush_around_streams(&self) -> Result<(), FsError> {
        self.flush()
    }
    /// Returns once the rows as they are now would be recovered from the devices alone.
    fn sync_to_devices(&self) -> Result<(), FsError>;
    /// Writes a checkpoint that has every row so far.
    fn checkpoint(&self) -> Result<(), FsError>;

    /// Fails if an earlier failure to make changes durable keeps out a change with this need.
    fn check_stall(&self, need: Need) -> Result<(), FsError>;
    /// Does, on a writer's own time, the work that the background is too far behind on.
    fn catch_up(&self, need: Need) -> Result<(), FsError>;
    /// Makes durable the changes that have waited long enough. To be called many times a second.
    fn commit_if_due(&self) -> Result<(), FsError>;
    /// Stores the packs that wait for nothing else. To be called as often as `commit_if_due`, on another thread:
    /// slow devices must not put off the next commit.
    fn store_closed_packs(&self) -> Result<(), FsError>;
}

/// What readers need to know of the data that is in no object yet. None of it waits for a device.
pub trait Unstored: Send + Sync {
    /// A pack that rows point into, but that is not in the catalog yet.
    fn buffered_pack(&self, id: PackId) -> Option<Arc<Pack>>;
    /// The writes to a file that its rows do not show yet.
    fn unpublished(&self, file: InodeId) -> Option<Unpublished>;
    fn has_unpublished(&self) -> bool;
    fn backlog(&self) -> Backlog;
    /// Shows one state of the rows, with the length that each unstored pack had in it.
    fn inspect(&self, body: &mut Inspector);
}

pub type Inspector<'a> = dyn FnMut(&dyn View, &BTreeMap<PackId, u64>) + 'a;

#[derive(Clone, Copy, Default)]
pub struct Backlog {
    /// What the data will take on the devices, if nothing compresses.
    pub raw_bytes: u64,
    /// Some packs stay in memory until they are full or flushed.
    pub awaits_flush: bool,
    /// The packs in memory are not just the open ones that take copies.
    pub has_users_bytes: bool,
}

/// What a file's row lacks of the writes to it.
#[derive(Clone, Copy)]
pub struct Unpublished {
    pub policy: PolicyId,
    pub(super) end: u64,
    pub(super) bytes: u64,
    pub(super) last_written: Timestamp,
}

impl Unpublished {
    pub fn shown_in(self, inode: Inode) -> Inode {
        let size = inode.size.max(self.end);
        Inode {
            size,
            allocated: size.min(inode.allocated + self.bytes),
            reserved: inode.reserved.saturating_sub(self.bytes),
            modified: self.last_written,
            changed: inode.changed.max(self.last_written),
            ..inode
        }
    }
}

/// Runs `attempt` on each choice until one does not say `Apart`. A source that has changed is no failure.
pub(super) fn take_first_choice(
    choices: &[Repoint],
    attempt: impl FnMut(&Repoint) -> Result<(), FsError>,
) -> Result<(), FsError> {
    match choices.iter().map(attempt).find(|outcome| !matches!(outcome, Err(FsError::Apart))) {
        None | Some(Err(FsError::Superseded | FsError::Stale)) => Ok(()),
        Some(outcome) => outcome,
    }
}
