//! Deletes the rows that nothing needs any more, in bounded steps: orphans, extents beyond the end of a
//! file, and the versions of deleted snapshots.
//!
//! All three can be found in the metadata, so the next mount finishes what a crash interrupts.

use std::sync::Arc;

use super::{Checkpointer, Garbage, WriteGate};
use crate::fs::FsError;
use crate::fs::coherence::{Coherence, Deleter, Holds};
use crate::fs::data::{Base, Need, WritePath};
use crate::fs::namespace::extents::{self, EXTENTS_AT_ONCE};
use crate::fs::namespace::remove::delete_if_trimmed;
use crate::fs::namespace::schema::{self, Counters};
use crate::fs::namespace::{Inode, InodeId, Namespace, versions};

pub struct Reclaimer {
    namespace: Arc<Namespace>,
    write_path: Arc<dyn WritePath>,
    coherence: Arc<dyn Coherence>,
    holds: Arc<Holds>,
    gate: Arc<WriteGate>,
    checkpointer: Arc<Checkpointer>,
    garbage: Arc<Garbage>,
}

impl Reclaimer {
    pub fn new(
        base: &Base,
        write_path: Arc<dyn WritePath>,
        coherence: Arc<dyn Coherence>,
        holds: Arc<Holds>,
        gate: Arc<WriteGate>,
        checkpointer: Arc<Checkpointer>,
        garbage: Arc<Garbage>,
    ) -> Self {
        Self { namespace: base.namespace.clone(), write_path, coherence, holds, gate, checkpointer, garbage }
    }

    /// Frees every object that no file and no snapshot uses, without compacting.
    pub fn free_unused(&self) -> Result<(), FsError> {
        self.delete_orphans()?;
        self.sweep_versions()?;
        match self.write_path.flush() {
            // Rows that cannot become durable are no evidence that an object is unused.
            Err(error) if self.write_path.check_stall(Need::NoSpace).is_err() => Err(error),
            flushed => self.garbage.collect().and(flushed),
        }
    }

    /// Deletes every orphan that nothing holds. One that fails stays listed for another try.
    pub fn delete_orphans(&self) -> Result<(), FsError> {
        self.coherence.delete_orphans(self)
    }

    /// Gives other mounts a moment to release what has just been deleted.
    pub fn await_releases(&self) -> Result<(), FsError> {
        self.coherence.await_releases(self)
    }

    /// Lets go of what this mount no longer uses. To be called a few times a second.
    pub fn step(&self) -> Result<(), FsError> {
        self.coherence.step(self)
    }

    /// Drops the versions that no snapshot needs, if one has been deleted since the last whole sweep.
    pub fn sweep_versions(&self) -> Result<(), FsError> {
        let before = self.namespace.view(Counters::load)?;
        if before.swept_snapshots >= before.deleted_snapshots() {
            return Ok(());
        }
        let mut next = Some(Vec::new());
        while let Some(first) = next {
            self.gate.admit_freeing()?;
            next = self.namespace.change(|transaction| versions::sweep_step(transaction, &first))?;
        }
        self.namespace.change(|transaction| transaction.note_swept(before.deleted_snapshots()))
    }

    /// Drops the extents beyond a file's size.
    pub fn trim(&self, id: InodeId) -> Result<Inode, FsError> {
        // Resuming below what was just dropped is right only while the size is unchanged.
        let mut resume = None;
        loop {
            self.admit_reclaiming(id)?;
            let (inode, end) = self.namespace.change(|transaction| {
                let mut inode = Inode::load(transaction, id)?;
                let end =
                    resume.filter(|(changed, _)| *changed == inode.changed).map_or(u64::MAX, |(_, end)| end);
                let end = extents::trim_step(transaction, id, &mut inode, end, EXTENTS_AT_ONCE)?;
                inode.save(transaction, id);
                Ok((inode, end))
            })?;
            if !inode.is_untrimmed {
                return Ok(inode);
            }
            resume = Some((inode.changed, end));
        }
    }

    /// Admits a step of reclaiming. Deleting rows that a snapshot has saves them as versions, which takes room.
    fn admit_reclaiming(&self, id: InodeId) -> Result<(), FsError> {
        self.gate.admit_freeing()?;
        match self.gate.need_to_delete(|_| Ok(id))? {
            Need::NoSpace => self.checkpointer.make_room_for_versions(),
            _ => Ok(()),
        }
    }
}

impl Deleter for Reclaimer {
    fn check_may_delete(&self) -> Result<(), FsError> {
        self.gate.check_freeing()
    }

    fn delete_together(&self, ids: &[InodeId]) -> Result<usize, FsError> {
        if ids.is_empty() {
            return Ok(0);
        }
        ids.iter().try_for_each(|id| self.admit_reclaiming(*id))?;
        self.namespace.change(|transaction| {
            transaction.mark_unseen();
            for (position, &id) in ids.iter().enumerate() {
                if transaction.is_large() || !delete_if_trimmed(transaction, id)? {
                    return Ok(position);
                }
                self.coherence.forget_orphan(transaction, id)?;
            }
            Ok(ids.len())
        })
    }

    fn delete_orphan(&self, id: InodeId) -> Result<(), FsError> {
        loop {
            if self.delete_together(&[id])? == 1 {
                return Ok(());
            }
            match self.trim(id) {
                // Another thread has finished the deletion.
                Err(FsError::Stale) => return Ok(()),
                other => other?,
            };
        }
    }

    fn resume(&self) -> Result<(), FsError> {
        let orphans = self.namespace.view(|view| schema::orphans().all(view))?;
        self.holds.note_abandoned(orphans.into_iter().map(|(id, _)| InodeId(id)));
        for (id, ()) in self.namespace.view(|view| schema::untrimmed().all(view))? {
            // An untrimmed file reads correctly, so a failure here need not keep the pool from mounting.
            if let Some(error) = self.trim(InodeId(id)).err().filter(|error| !error.is_frozen()) {
                log::warn!("cannot finish truncating inode {id}: {error}");
            }
        }
        Ok(())
    }
}
