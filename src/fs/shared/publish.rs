//! Stores drafts, and only then points rows at them.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::drafts::{Author, Draft, Queue, Use};
use crate::fs::buffer::{Way, new_pack, take_first_way};
use crate::fs::pack::{Pack, Unrecorded, Upload};
use crate::fs::schema::{Origin, PackId};
use crate::fs::write::point_at;
use crate::fs::{Filesystem, FsError, Inode, InodeId, xattr};
use crate::meta::{Changes, Transaction};

const WRITES_DELAY: Duration = Duration::from_secs(1);
/// Long enough for compaction to fill a pack.
const COPIES_DELAY: Duration = Duration::from_secs(20);
/// Bounds the time for which a transaction holds others up.
const USES_AT_ONCE: usize = 32;

/// A draft's object, and the pack that it has been recorded as.
pub struct Target {
    pack: Arc<Pack>,
    object: Unrecorded,
    recorded: Option<PackId>,
}

impl Filesystem {
    /// Makes what has been written to a file durable, and visible to other mounts.
    pub fn publish(&self, id: InodeId) -> Result<(), FsError> {
        self.publish_queue(Author::File(id), |_| true)
    }

    pub(in crate::fs) fn publish_all(&self) -> Result<(), FsError> {
        self.publish_each(|_, _| true)
    }

    pub(in crate::fs) fn publish_due(&self) -> Result<(), FsError> {
        let now = self.objects.devices.clock().elapsed();
        self.publish_each(|author, open| {
            now >= open.begun + if matches!(author, Author::File(_)) { WRITES_DELAY } else { COPIES_DELAY }
        })
    }

    /// Publishes until the drafts are within the buffer's limit.
    pub(super) fn drain_drafts(&self) -> Result<(), FsError> {
        while let Some(drafts) = self.sharing.as_ref().map(|sharing| sharing.drafts.lock())
            && drafts.bytes >= self.limits.buffer_bytes
        {
            let rank = |queue: &Queue| {
                (!queue.sealed.is_empty(), queue.open.as_ref().map(|open| open.pack.length()))
            };
            let Some((&author, queue)) = drafts.queues.iter().max_by_key(|(_, queue)| rank(queue)) else {
                break;
            };
            let seals = queue.sealed.is_empty();
            drop(drafts);
            self.publish_queue(author, |_| seals)?;
        }
        Ok(())
    }

    /// One that fails holds up no other. Changes that take space are refused until all have succeeded.
    fn publish_each(&self, seals: impl Fn(Author, &Draft) -> bool) -> Result<(), FsError> {
        let Some(sharing) = &self.sharing else { return Ok(()) };
        let authors: Vec<_> = sharing.drafts.lock().queues.keys().copied().collect();
        let outcomes =
            authors.into_iter().map(|author| self.publish_queue(author, |open| seals(author, open)));
        let outcome = outcomes.fold(Ok(()), Result::and);
        self.admission.note_commit(&outcome);
        outcome
    }

    fn publish_queue(&self, author: Author, seals: impl Fn(&Draft) -> bool) -> Result<(), FsError> {
        let Some(sharing) = &self.sharing else { return Ok(()) };
        let Some(turn) = sharing.drafts.lock().queues.get(&author).map(|queue| queue.turn.clone()) else {
            return Ok(());
        };
        let _turn = turn.lock();
        let due: Vec<_> = match sharing.drafts.lock().queues.get_mut(&author) {
            Some(queue) if Arc::ptr_eq(&queue.turn, &turn) => {
                if queue.open.as_ref().is_some_and(seals) {
                    queue.seal();
                }
                queue.sealed.iter().cloned().collect()
            }
            // Another thread has emptied it.
            _ => Vec::new(),
        };
        for draft in due {
            let outcome = match (author, self.publish_draft(author, &draft)) {
                // Another mount has deleted the file, which this one did not have open.
                (Author::File(_), Err(FsError::Stale)) => Ok(()),
                (Author::File(_), Err(error)) => return Err(error),
                // A copy can be dropped, since its source is still there.
                (_, outcome) => outcome,
            };
            let mut drafts = sharing.drafts.lock();
            drafts.bytes -= draft.pack.length();
            let is_empty =
                |queue: &mut Queue| queue.sealed.pop_front().is_some() && queue.drafts().next().is_none();
            if drafts.queues.get_mut(&author).is_some_and(is_empty) {
                drafts.queues.remove(&author);
            }
            outcome?;
        }
        Ok(())
    }

    fn publish_draft(&self, author: Author, draft: &Draft) -> Result<(), FsError> {
        let mut stored = draft.stored.lock();
        let target = match &mut *stored {
            Some(target) => target,
            None => stored.insert(self.store_for(author, draft.pack.clone())?),
        };
        let Author::File(id) = author else { return self.publish_copies(draft, target) };
        loop {
            match self.publish_writes(id, draft, target) {
                // A migration has passed the file since it was written.
                Err(FsError::Superseded) => {}
                outcome => return outcome,
            }
            let again = Pack::new(0, self.objects.topology().policy(self.inode(id)?.policy)?);
            let mut bytes = Vec::new();
            draft.pack.read(0..draft.pack.length(), &mut bytes).expect("a pack never shrinks");
            again.append(&bytes);
            *target = self.store_for(author, again.into())?;
        }
    }

    fn store_for(&self, author: Author, pack: Arc<Pack>) -> Result<Target, FsError> {
        let mut upload = pack.upload.lock();
        let object = pack.store(&mut upload, &self.objects, &self.cipher);
        // So that a writer that is late starts no other put.
        *upload = Upload::Stored(Changes::default());
        drop(upload);
        if let (Err(_), Author::File(id)) = (&object, author) {
            // Deleting the file is a way out of a draft that cannot be stored.
            self.inode(id)?;
        }
        Ok(Target { pack, object: object?, recorded: None })
    }

    fn publish_writes(&self, id: InodeId, draft: &Draft, target: &mut Target) -> Result<(), FsError> {
        let policy = target.pack.policy.id;
        for uses in draft.uses[draft.done.load(Ordering::Relaxed)..].chunks(USES_AT_ONCE) {
            self.refer_to(target, |transaction, pack| {
                let mut inode = Inode::load_file(transaction, id)?;
                if inode.policy != policy {
                    return Err(FsError::Superseded);
                }
                for (offset, purpose) in uses {
                    if let Use::Write(range) = purpose {
                        point_at(transaction, id, &mut inode, range, Origin { pack, offset: *offset })?;
                    }
                }
                // The kernel leaves that to the daemon for appends, which bypass its cache.
                xattr::store(transaction, id, &mut inode, b"security.capability", None)?;
                (inode.modified, inode.changed) = (draft.last_written, inode.changed.max(draft.last_written));
                inode.save(transaction, id);
                Ok(())
            })?;
            draft.done.fetch_add(uses.len(), Ordering::Relaxed);
        }
        Ok(())
    }

    fn publish_copies(&self, draft: &Draft, target: &mut Target) -> Result<(), FsError> {
        let copies = draft.uses.iter().filter_map(|(offset, purpose)| match purpose {
            Use::Copy(ways) => Some((*offset, &ways[..])),
            Use::Write(_) => None,
        });
        for copies in copies.collect::<Vec<(u64, &[Way])>>().chunks(USES_AT_ONCE) {
            let together = self.refer_to(target, |transaction, pack| {
                copies.iter().try_for_each(|&(offset, ways)| ways[0](transaction, Origin { pack, offset }))
            });
            if !matches!(together, Err(FsError::Apart | FsError::Superseded | FsError::Stale)) {
                together?;
                continue;
            }
            for &(offset, ways) in copies {
                take_first_way(ways, |way| {
                    self.refer_to(target, |transaction, pack| way(transaction, Origin { pack, offset }))
                })?;
            }
        }
        Ok(())
    }

    /// Runs a transaction that may point into the target, and records that with the first.
    fn refer_to(
        &self,
        target: &mut Target,
        refer: impl Fn(&mut dyn Transaction, PackId) -> Result<(), FsError>,
    ) -> Result<(), FsError> {
        let pack = self.change(|transaction| {
            let pack = match target.recorded {
                Some(pack) => pack,
                None => {
                    let pack = new_pack(transaction, target.pack.policy.id)?;
                    target.object.rows_for(pack).apply_to(transaction);
                    pack
                }
            };
            refer(transaction, pack).map(|()| pack)
        })?;
        target.recorded = Some(pack);
        Ok(())
    }
}
