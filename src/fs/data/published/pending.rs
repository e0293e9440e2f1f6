//! Holds written bytes until they are published, since other mounts cannot read this one's memory.
//!
//! Each file has pending packs of its own, which are published in the order that they were written. No row
//! knows of them before that.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crate::clock::{Clock, Timestamp};
use crate::fs::data::pack::{Pack, Unrecorded};
use crate::fs::data::write_path::{Repoint, Unpublished};
use crate::fs::namespace::InodeId;
use crate::fs::namespace::schema::PackId;
use crate::ids::PolicyId;
use crate::locks::{Mutex, rank};
use crate::meta::Verdict;
use crate::object::Policy;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Author {
    File(InodeId),
    Compaction(PolicyId),
}

/// What some of a pack's bytes are for.
pub enum Use {
    Write(Range<u64>),
    /// The range is where the bytes would go if no other mount changed the file's size.
    Append(Range<u64>),
    Copy(Vec<Repoint>),
}

pub struct PendingPack {
    pub pack: Arc<Pack>,
    /// Each use with its offset in the pack.
    pub uses: Vec<(u64, Use)>,
    pub begun: Duration,
    pub last_written: Timestamp,
}

/// How far the publication of a queue's oldest pack has got. Its lock is held while that goes on.
#[derive(Default)]
pub struct Progress {
    /// The stored object. It is kept while the database fails, or each retry would store another.
    pub target: Option<Target>,
    pub published_uses: usize,
    /// A transaction that has failed, and may have landed all the same.
    pub doubt: Option<Doubt>,
}

pub struct Doubt {
    pub verdict: Verdict,
    /// How many uses the transaction was to publish.
    pub uses: usize,
    /// The pack number that the transaction gave to the target, if there is one.
    pub pack: Option<PackId>,
}

/// A pending pack's object, and the pack that it has been recorded as.
pub struct Target {
    pub pack: Arc<Pack>,
    pub object: Unrecorded,
    pub recorded: Option<PackId>,
}

/// Held while one author's packs are published.
pub type QueueLock = Arc<Mutex<Progress, rank::Committer>>;

struct Queue {
    closed: VecDeque<Arc<PendingPack>>,
    open: Option<PendingPack>,
    lock: QueueLock,
    is_plain: bool,
    writes: Unpublished,
}

#[derive(Default)]
pub struct Queues {
    by_author: BTreeMap<Author, Queue>,
    bytes: usize,
}

/// Bytes to add to an author's queue.
pub struct Addition<'a> {
    pub bytes: &'a [u8],
    pub purpose: Use,
    /// `policy` and `is_plain` count only for a queue that is new.
    pub policy: PolicyId,
    /// The file has no set-ID bits and is not protected, so further writes need not look at its inode.
    pub is_plain: bool,
}

impl Queue {
    fn close(&mut self) {
        self.closed.extend(self.open.take().map(Arc::new));
    }

    fn packs(&self) -> impl Iterator<Item = &PendingPack> {
        self.closed.iter().map(Arc::as_ref).chain(&self.open)
    }
}

impl Queues {
    pub fn authors(&self) -> impl Iterator<Item = Author> {
        self.by_author.keys().copied()
    }

    /// A file's unpublished writes, and whether it was plain at the first of them.
    pub fn of_file(&self, file: InodeId) -> Option<(Unpublished, bool)> {
        self.by_author.get(&Author::File(file)).map(|queue| (queue.writes, queue.is_plain))
    }

    pub fn lock_of(&self, author: Author) -> Option<QueueLock> {
        self.by_author.get(&author).map(|queue| queue.lock.clone())
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn raw_bytes(&self) -> u64 {
        self.by_author.values().flat_map(Queue::packs).map(|pending| pending.pack.raw_bytes()).sum()
    }

    /// If the queues have `limit` bytes or more: whose to publish, and whether its open pack must be closed.
    pub fn next_to_drain(&self, limit: usize) -> Option<(Author, bool)> {
        let rank =
            |queue: &Queue| (!queue.closed.is_empty(), queue.open.as_ref().map(|open| open.pack.length()));
        let queues = (self.bytes >= limit).then_some(&self.by_author)?;
        queues
            .iter()
            .max_by_key(|(_, queue)| rank(queue))
            .map(|(author, queue)| (*author, queue.closed.is_empty()))
    }

    /// The packs to publish, for the holder of `lock`. The open one is among them if `closes` says so.
    pub fn due(
        &mut self,
        author: Author,
        lock: &QueueLock,
        closes: impl Fn(&PendingPack) -> bool,
    ) -> Vec<Arc<PendingPack>> {
        // If the queue has another lock, it has been emptied and begun again since the caller looked.
        let Some(queue) = self.by_author.get_mut(&author).filter(|queue| Arc::ptr_eq(&queue.lock, lock))
        else {
            return Vec::new();
        };
        if queue.open.as_ref().is_some_and(closes) {
            queue.close();
        }
        queue.closed.iter().cloned().collect()
    }

    pub fn remove_oldest(&mut self, author: Author) {
        let Some(queue) = self.by_author.get_mut(&author) else { return };
        self.bytes -= queue.closed.pop_front().map_or(0, |oldest| oldest.pack.length());
        if queue.packs().next().is_none() {
            self.by_author.remove(&author);
        }
    }

    /// A new pack gets `layout`, and is closed at `pack_bytes`. Returns the pack if a segment of it became full.
    pub fn add(
        &mut self,
        author: Author,
        addition: Addition,
        (layout, pack_bytes): (&Policy, usize),
        clock: &dyn Clock,
    ) -> Option<Arc<Pack>> {
        let (Addition { bytes, purpose, policy, is_plain }, now) = (addition, clock.now());
        self.bytes += bytes.len();
        let queue = self.by_author.entry(author).or_insert_with(|| Queue {
            closed: VecDeque::new(),
            open: None,
            lock: QueueLock::default(),
            is_plain,
            writes: Unpublished { policy, end: 0, bytes: 0, last_written: now },
        });
        let pending = queue.open.get_or_insert_with(|| PendingPack {
            // A pack gets its number when it is published.
            pack: Pack::new(0, layout).into(),
            uses: Vec::new(),
            begun: clock.elapsed(),
            last_written: now,
        });
        if let Use::Write(range) | Use::Append(range) = &purpose {
            let writes = &mut queue.writes;
            (writes.end, writes.last_written) = (writes.end.max(range.end), now);
            writes.bytes += bytes.len() as u64;
        }
        match (pending.uses.last_mut(), purpose) {
            (Some((_, Use::Write(before))), Use::Write(range)) if before.end == range.start => {
                before.end = range.end
            }
            (Some((_, Use::Append(before))), Use::Append(range)) => before.end += range.end - range.start,
            (_, purpose) => pending.uses.push((pending.pack.length() as u64, purpose)),
        }
        pending.last_written = now;
        let (filled_a_segment, pack) = (pending.pack.append(bytes), pending.pack.clone());
        if pack.length() >= pack_bytes {
            queue.close();
        }
        filled_a_segment.then_some(pack)
    }
}
