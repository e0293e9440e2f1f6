//! Holds written bytes until they are published, since other mounts cannot read this one's memory.
//!
//! Each file has packs of its own, which are published in the order that they were written. No row
//! knows of them before that.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use parking_lot::Mutex;

use super::publish::Target;
use crate::clock::Timestamp;
use crate::fs::buffer::Way;
use crate::fs::pack::Pack;
use crate::fs::{AttributeChanges, Filesystem, FsError, Inode, InodeId};
use crate::ids::PolicyId;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Author {
    File(InodeId),
    Compaction(PolicyId),
}

/// What some of a pack's bytes are for.
pub enum Use {
    Write(Range<u64>),
    Copy(Vec<Way>),
}

pub struct Draft {
    pub pack: Arc<Pack>,
    /// Each with its offset in the pack.
    pub uses: Vec<(u64, Use)>,
    /// Kept while the database fails, or each retry would leave another object.
    pub stored: Mutex<Option<Target>>,
    /// How many of the uses have been published.
    pub done: AtomicUsize,
    pub begun: Duration,
    pub last_written: Timestamp,
}

/// What a file's attributes lack.
#[derive(Clone, Copy)]
pub struct Unpublished {
    end: u64,
    bytes: u64,
    last_written: Timestamp,
}

pub struct Queue {
    pub sealed: VecDeque<Arc<Draft>>,
    pub open: Option<Draft>,
    /// Held while it is being published.
    pub turn: Arc<Mutex<()>>,
    policy: PolicyId,
    has_privileges: bool,
    writes: Unpublished,
}

#[derive(Default)]
pub struct Drafts {
    pub queues: BTreeMap<Author, Queue>,
    pub bytes: usize,
}

impl Unpublished {
    pub fn shown_in(self, inode: Inode) -> Inode {
        let size = inode.size.max(self.end);
        Inode {
            size,
            allocated: size.min(inode.allocated + self.bytes),
            modified: self.last_written,
            changed: inode.changed.max(self.last_written),
            ..inode
        }
    }
}

impl Queue {
    pub fn seal(&mut self) {
        self.sealed.extend(self.open.take().map(Arc::new));
    }

    pub fn drafts(&self) -> impl Iterator<Item = &Draft> {
        self.sealed.iter().map(Arc::as_ref).chain(&self.open)
    }
}

impl Filesystem {
    fn with_queue<T>(&self, id: InodeId, read: impl FnOnce(&Queue) -> T) -> Option<T> {
        self.sharing.as_ref()?.drafts.lock().queues.get(&Author::File(id)).map(read)
    }

    pub(in crate::fs) fn has_drafts(&self) -> bool {
        self.sharing.as_ref().is_some_and(|sharing| !sharing.drafts.lock().queues.is_empty())
    }

    pub(in crate::fs) fn unpublished(&self, id: InodeId) -> Option<Unpublished> {
        self.with_queue(id, |queue| queue.writes)
    }

    pub(in crate::fs) fn policy_of(&self, id: InodeId) -> Result<PolicyId, FsError> {
        self.with_queue(id, |queue| queue.policy).map_or_else(|| Ok(self.inode(id)?.policy), Ok)
    }

    pub(in crate::fs) fn raw_bytes_in_drafts(&self) -> u64 {
        let Some(drafts) = self.sharing.as_ref().map(|sharing| sharing.drafts.lock()) else { return 0 };
        let packs = drafts.queues.values().flat_map(Queue::drafts).map(|draft| &draft.pack);
        packs.map(|pack| pack.policy.layout.raw_bytes(pack.length() as u64)).sum()
    }

    /// Returns whether the file's mode changed.
    pub(in crate::fs) fn draft_write(
        &self,
        id: InodeId,
        offset: u64,
        bytes: &[u8],
        drops_privileges: bool,
    ) -> Result<bool, FsError> {
        self.drain_drafts()?;
        let load = || {
            self.meta
                .view(|view| Inode::load_file(view, id))
                .map(|inode| (inode.policy, inode.has_privileges()))
        };
        let (policy, has_privileges) =
            self.with_queue(id, |queue| (queue.policy, queue.has_privileges)).map_or_else(load, Ok)?;
        let changes_mode = drops_privileges && has_privileges;
        if changes_mode {
            self.set_attributes(id, &AttributeChanges { drops_privileges, ..AttributeChanges::default() })?;
        }
        let write = Use::Write(offset..offset + bytes.len() as u64);
        self.draft(Author::File(id), (policy, has_privileges && !changes_mode), bytes, write);
        Ok(changes_mode)
    }

    pub(in crate::fs) fn draft_copy(
        &self,
        policy: PolicyId,
        bytes: &[u8],
        ways: Vec<Way>,
    ) -> Result<(), FsError> {
        self.drain_drafts()?;
        self.objects.topology().policy(policy)?;
        self.draft(Author::Compaction(policy), (policy, false), bytes, Use::Copy(ways));
        Ok(())
    }

    fn draft(&self, author: Author, (policy, has_privileges): (PolicyId, bool), bytes: &[u8], purpose: Use) {
        let Some(sharing) = &self.sharing else { return };
        let (mut drafts, now) = (sharing.drafts.lock(), self.now());
        drafts.bytes += bytes.len();
        let queue = drafts.queues.entry(author).or_insert_with(|| {
            self.admission.withdraw_credit();
            let writes = Unpublished { end: 0, bytes: 0, last_written: now };
            Queue {
                sealed: VecDeque::new(),
                open: None,
                turn: Arc::default(),
                policy,
                has_privileges,
                writes,
            }
        });
        let draft = queue.open.get_or_insert_with(|| Draft {
            // It gets its number when it is published.
            pack: Pack::new(0, self.objects.topology().policy_or_strongest(policy)).into(),
            uses: Vec::new(),
            stored: Mutex::default(),
            done: AtomicUsize::new(0),
            begun: self.objects.devices.clock().elapsed(),
            last_written: now,
        });
        if let Use::Write(range) = &purpose {
            let Unpublished { end, bytes: so_far, .. } = queue.writes;
            queue.writes = Unpublished {
                end: end.max(range.end),
                bytes: so_far + bytes.len() as u64,
                last_written: now,
            };
        }
        match (draft.uses.last_mut(), purpose) {
            (Some((_, Use::Write(before))), Use::Write(range)) if before.end == range.start => {
                before.end = range.end
            }
            (_, purpose) => draft.uses.push((draft.pack.length() as u64, purpose)),
        }
        draft.last_written = now;
        let (filled_segment, pack) = (draft.pack.append(bytes), draft.pack.clone());
        if pack.length() >= self.limits.pack_bytes(&pack.policy) {
            queue.seal();
        }
        drop(drafts);
        if filled_segment {
            pack.stream(&self.objects, &self.cipher);
        }
    }
}
