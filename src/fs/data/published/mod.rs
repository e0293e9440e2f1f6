//! The write path of a pool that mounts share: bytes are stored or staged first, and only then do rows point at them.
//!
//! A transaction is durable once it is visible, so no row may refer to bytes in one mount's memory.

mod pending;
mod publisher;
mod quota;
mod staging;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::pack::Pack;
use super::stall::Stall;
use super::write_path::{Backlog, Inspector, Need, Refer, Repoint, Unpublished, Unstored, WritePath, Writer};
use super::{Base, Credit, Destination, Limits, through_outages};
use crate::fs::FsError;
use crate::fs::namespace::schema::PackId;
use crate::fs::namespace::{Inode, InodeId, Namespace};
use crate::ids::PolicyId;
use crate::locks::{Mutex, rank};
use crate::meta::{Durability, Freshness};
use crate::object::ObjectStore;
use pending::{Addition, Author, PendingPack, Progress, Queues, Use};
use publisher::Publisher;
use quota::Rooms;
use staging::Stager;

const WRITES_DELAY: Duration = Duration::from_secs(1);
/// Long enough for compaction to fill a pack.
const COPIES_DELAY: Duration = Duration::from_secs(20);

pub struct Published {
    objects: Arc<ObjectStore>,
    namespace: Arc<Namespace>,
    durability: Arc<dyn Durability>,
    limits: Limits,
    credit: Arc<Credit>,
    publisher: Publisher,
    stager: Arc<Stager>,
    queues: Mutex<Queues, rank::BufferedPacks>,
    rooms: Rooms,
    stall: Stall,
}

impl Published {
    pub fn new(base: &Base) -> Self {
        let stager = Arc::new(Stager::new(base));
        Self {
            objects: base.objects.clone(),
            namespace: base.namespace.clone(),
            durability: base.durability.clone(),
            limits: base.limits,
            credit: base.credit.clone(),
            publisher: Publisher::new(base, stager.clone()),
            stager,
            queues: Mutex::default(),
            rooms: Rooms::new(base.namespace.clone()),
            stall: Stall::default(),
        }
    }

    /// Queues a user's write. Returns whether the file's mode changed.
    fn take(
        &self,
        id: InodeId,
        (offset, bytes): (u64, &[u8]),
        writer: Writer,
        use_of: fn(Range<u64>) -> Use,
    ) -> Result<bool, FsError> {
        through_outages(&self.objects.devices, || self.drain())?;
        self.check_quota(id, offset..offset + bytes.len() as u64)?;
        let queued = self.queues.lock().of_file(id);
        let (policy, has_privileges, is_plain) = match queued {
            Some((writes, true)) => (writes.policy, false, true),
            _ => {
                let inode = self.namespace.view_as(Freshness::Rough, |view| Inode::load_file(view, id))?;
                let range = offset..offset + bytes.len() as u64;
                match use_of(range) {
                    Use::Append(_) => inode.flags.check_addition()?,
                    _ => inode
                        .flags
                        .check_write(offset, inode.size.max(queued.map_or(0, |(writes, _)| writes.end)))?,
                }
                (inode.policy, inode.has_privileges(), !inode.has_privileges() && !inode.flags.protects())
            }
        };
        let changes_mode = writer.drops_privileges && has_privileges;
        if changes_mode {
            self.publish(Some(id))?;
            self.namespace.change_inode(id, |_, inode| {
                inode.drop_privileges();
                Ok(())
            })?;
        }
        let purpose = use_of(offset..offset + bytes.len() as u64);
        self.add(Author::File(id), Addition { bytes, purpose, policy, is_plain });
        Ok(changes_mode)
    }

    fn add(&self, author: Author, addition: Addition) {
        let topology = self.objects.topology();
        let policy = topology.policy_or_strongest(addition.policy);
        let mut queues = self.queues.lock();
        let is_new_queue = queues.lock_of(author).is_none();
        let filled =
            queues.add(author, addition, (policy, self.limits.pack_bytes(policy)), self.namespace.clock());
        drop(queues);
        if is_new_queue {
            // A new object takes inodes on the devices, of which credit in bytes says nothing.
            self.credit.withdraw();
        }
        filled.inspect(|pack| self.publisher.stream(pack));
    }

    /// A write that has been accepted is published whatever the limits are by then, so they are checked here.
    /// The exact check is skipped while all of this mount's pending bytes would fit.
    fn check_quota(&self, id: InodeId, range: Range<u64>) -> Result<(), FsError> {
        let Some(room) = self.rooms.for_file(id)? else { return Ok(()) };
        if self.queues.lock().bytes() as u64 + (range.end - range.start) <= room {
            return Ok(());
        }
        self.publish(None)?;
        self.rooms.check_write(id, range)
    }

    /// Publishes until the queues are within the buffer's limit.
    fn drain(&self) -> Result<(), FsError> {
        loop {
            let Some((author, closes)) = self.queues.lock().next_to_drain(self.limits.buffer_bytes) else {
                return Ok(());
            };
            match self.publish_queue(author, |_| closes) {
                // That queue has to wait for its volume, and takes no more meanwhile.
                Err(error) if error.is_frozen() => return self.publish_each(|_, _| true),
                published => published?,
            }
        }
    }

    /// A queue that fails holds up no other. Changes that take space are refused until all have succeeded.
    fn publish_each(&self, closes: impl Fn(Author, &PendingPack) -> bool) -> Result<(), FsError> {
        let authors: Vec<_> = self.queues.lock().authors().collect();
        let outcomes =
            authors.into_iter().map(|author| self.publish_queue(author, |open| closes(author, open)));
        // The writes to a frozen volume wait in their queue, and are no reason to refuse any others.
        let outcome =
            outcomes.filter(|one| !one.as_ref().is_err_and(FsError::is_frozen)).fold(Ok(()), Result::and);
        self.stall.note_commit(&outcome);
        outcome
    }

    fn publish_queue(&self, author: Author, closes: impl Fn(&PendingPack) -> bool) -> Result<(), FsError> {
        let Some(lock) = self.queues.lock().lock_of(author) else { return Ok(()) };
        let mut progress = lock.lock();
        let due = self.queues.lock().due(author, &lock, closes);
        for pending in due {
            let outcome = match (author, self.publisher.publish(author, &pending, &mut progress)) {
                // Another mount has deleted the file, which this one did not have open.
                (Author::File(_), Err(FsError::Stale)) => Ok(()),
                (Author::File(_), Err(error)) => return Err(error),
                // A copy can be dropped, since its source is still there.
                (_, outcome) => outcome,
            };
            self.queues.lock().remove_oldest(author);
            *progress = Progress::default();
            outcome?;
        }
        Ok(())
    }
}

impl WritePath for Published {
    fn write(
        &self,
        (id, _): (InodeId, PolicyId),
        offset: u64,
        bytes: &[u8],
        writer: Writer,
    ) -> Result<bool, FsError> {
        self.take(id, (offset, bytes), writer, Use::Write)
    }

    fn append(
        &self,
        (id, _): (InodeId, PolicyId),
        end: u64,
        bytes: &[u8],
        writer: Writer,
    ) -> Result<bool, FsError> {
        self.take(id, (end, bytes), writer, Use::Append)
    }

    fn copy(
        &self,
        Destination { policy, .. }: Destination,
        bytes: &[u8],
        choices: Vec<Repoint>,
    ) -> Result<(), FsError> {
        self.drain()?;
        self.objects.topology().policy(policy)?;
        let addition = Addition { bytes, purpose: Use::Copy(choices), policy, is_plain: true };
        self.add(Author::Compaction(policy), addition);
        Ok(())
    }

    fn load(&self, policy: PolicyId, bytes: &[u8], refer: Refer) -> Result<(), FsError> {
        let pack = Pack::new(0, self.objects.topology().policy(policy)?);
        pack.append(bytes);
        // A new object takes inodes on the devices, of which credit in bytes says nothing.
        self.credit.withdraw();
        self.publisher.load(pack, refer)
    }

    /// Each load is an object of its own.
    fn load_bytes(&self, policy: PolicyId) -> usize {
        self.limits.pack_bytes(self.objects.topology().policy_or_strongest(policy))
    }

    fn publish(&self, file: Option<InodeId>) -> Result<(), FsError> {
        through_outages(&self.objects.devices, || match file {
            Some(file) => self.publish_queue(Author::File(file), |_| true),
            None => self.publish_each(|_, _| true),
        })
    }

    fn sync(&self, file: Option<InodeId>) -> Result<(), FsError> {
        self.publish(file)
    }

    fn flush(&self) -> Result<(), FsError> {
        let published = self.publish(None);
        self.stager.store_all(true);
        published
    }

    fn sync_to_devices(&self) -> Result<(), FsError> {
        if crate::fence::stands("checkpoint before freeing") { self.checkpoint() } else { Ok(()) }
    }

    fn checkpoint(&self) -> Result<(), FsError> {
        // What stays staged goes into the checkpoint, which only takes more room.
        self.stager.store_all(false);
        Ok(self.durability.checkpoint()?)
    }

    /// Only data waits for a pending pack: every other change is durable by itself.
    fn check_stall(&self, need: Need) -> Result<(), FsError> {
        if let Need::Space(_) = need { self.stall.check() } else { Ok(()) }
    }

    /// Each write drains the queues itself, so other changes do not wait for them.
    fn catch_up(&self, _: Need) -> Result<(), FsError> {
        Ok(())
    }

    fn commit_if_due(&self) -> Result<(), FsError> {
        let now = self.namespace.clock().elapsed();
        self.publish_each(|author, open| {
            now >= open.begun + if matches!(author, Author::File(_)) { WRITES_DELAY } else { COPIES_DELAY }
        })
    }

    fn store_closed_packs(&self) -> Result<(), FsError> {
        self.stager.store_what_is_due()
    }
}

impl Unstored for Published {
    fn buffered_pack(&self, _: PackId) -> Option<Arc<Pack>> {
        None
    }

    fn unpublished(&self, file: InodeId) -> Option<Unpublished> {
        self.queues.lock().of_file(file).map(|(writes, _)| writes)
    }

    fn has_unpublished(&self) -> bool {
        self.queues.lock().authors().next().is_some()
    }

    /// Pending packs are published when their time is up, so none awaits a flush.
    fn backlog(&self) -> Backlog {
        let pending_bytes = self.queues.lock().raw_bytes();
        Backlog { raw_bytes: pending_bytes + self.stager.raw_bytes(), ..Backlog::default() }
    }

    fn inspect(&self, body: &mut Inspector) {
        self.namespace.view(|view| body(view, &self.stager.lengths(view).unwrap_or_default()));
    }
}
