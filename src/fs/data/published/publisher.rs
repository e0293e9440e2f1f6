//! Stores or stages one pending pack, and only then points rows at it.

use std::sync::Arc;

use super::pending::{Author, Doubt, PendingPack, Progress, Target, Use};
use super::staging::Stager;
use crate::cipher::Cipher;
use crate::fence;
use crate::fs::FsError;
use crate::fs::data::Base;
use crate::fs::data::pack::{Pack, Upload};
use crate::fs::data::write_path::{Refer, Repoint, take_first_choice};
use crate::fs::namespace::extents::{file_range, point_at};
use crate::fs::namespace::schema::{Origin, PackId};
use crate::fs::namespace::{Inode, InodeId, Namespace, PackRecord, Transaction, xattr};
use crate::meta::{DatabaseError, MetaError};
use crate::object::ObjectStore;

/// Bounds the time for which a transaction holds others up.
const USES_AT_ONCE: usize = 32;

pub struct Publisher {
    objects: Arc<ObjectStore>,
    namespace: Arc<Namespace>,
    cipher: Cipher,
    stager: Arc<Stager>,
}

impl Publisher {
    pub fn new(base: &Base, stager: Arc<Stager>) -> Self {
        Self {
            objects: base.objects.clone(),
            namespace: base.namespace.clone(),
            cipher: base.cipher.clone(),
            stager,
        }
    }

    /// Sends a pack's full segments to the devices early.
    pub fn stream(&self, pack: &Pack) {
        pack.stream(&self.objects, &self.cipher);
    }

    /// After a failure, another call with the same `progress` goes on from there.
    pub fn publish(
        &self,
        author: Author,
        pending: &PendingPack,
        progress: &mut Progress,
    ) -> Result<(), FsError> {
        let Author::File(id) = author else {
            return self.publish_copies(pending, &mut self.store_for(author, pending.pack.clone())?);
        };
        self.resolve_doubt(progress)?;
        let is_small = pending.uses.len() <= USES_AT_ONCE
            && matches!(*pending.pack.upload.lock(), Upload::Waiting)
            && self.stager.has_room_for(pending.pack.length());
        while progress.published_uses < pending.uses.len() {
            match progress.target.is_some().then(|| self.publish_writes(id, pending, progress)) {
                None if is_small => self.stage_writes(id, pending, progress)?,
                None => progress.target = Some(self.store_for(author, pending.pack.clone())?),
                // A migration has passed the file since it was written.
                Some(Err(FsError::Superseded)) => {
                    let again =
                        Pack::new(0, self.objects.topology().policy(self.namespace.inode(id)?.policy)?);
                    let mut bytes = Vec::new();
                    pending
                        .pack
                        .read(0..pending.pack.length(), &mut bytes)
                        .expect("a pending pack has its bytes");
                    again.append(&bytes);
                    progress.target = Some(self.store_for(author, again.into())?);
                }
                Some(outcome) => outcome?,
            }
        }
        Ok(())
    }

    /// Finds out whether a transaction in doubt has landed. Repeating one that has would append twice, or enter one
    /// object as two packs.
    fn resolve_doubt(&self, progress: &mut Progress) -> Result<(), FsError> {
        let Some(Doubt { verdict, uses, pack }) = progress.doubt.as_ref().filter(|_| fence::stands("doubt"))
        else {
            return Ok(());
        };
        self.namespace.change(|_| Ok(()))?;
        if verdict.get() == Some(&true) {
            progress.published_uses += uses;
            progress.target.iter_mut().for_each(|target| target.recorded = *pack);
        }
        progress.doubt = None;
        Ok(())
    }

    pub fn load(&self, pack: Pack, refer: Refer) -> Result<(), FsError> {
        let mut target = self.store_for(Author::Compaction(pack.policy.id), pack.into())?;
        self.refer_to(&mut target, |transaction, pack| refer(transaction, Origin { pack, offset: 0 }))
    }

    fn store_for(&self, author: Author, pack: Arc<Pack>) -> Result<Target, FsError> {
        let mut upload = pack.upload.lock();
        let object = pack.store(&mut upload, &self.objects, &self.cipher);
        // Marking the pack as stored keeps a late writer from starting another put. It keeps its bytes, as it may
        // be stored again.
        *upload = Upload::Stored(PackRecord::default());
        drop(upload);
        if let (Err(_), Author::File(id)) = (&object, author) {
            // Deleting the file is a way out of a pack that cannot be stored.
            self.namespace.inode(id)?;
        }
        Ok(Target { pack, object: object?, recorded: None })
    }

    fn stage_writes(
        &self,
        id: InodeId,
        pending: &PendingPack,
        progress: &mut Progress,
    ) -> Result<(), FsError> {
        let (row, length) = (self.stager.encode(&pending.pack), pending.pack.length() as u64);
        let staged = self.namespace.change(|transaction| {
            let inode = Inode::load_file(transaction, id)?;
            let (policy, origin) =
                (inode.policy, self.stager.stage(transaction, inode.policy, (&row, length))?);
            point_uses_at(transaction, (id, inode), (pending, &pending.uses), origin)
                .map(|()| (policy, origin))
        });
        let (policy, origin) = progress.note(staged, pending.uses.len(), None)?;
        self.stager.note_staged(policy, origin, (row, length));
        Ok(())
    }

    /// Publishes the next few uses, from the target.
    fn publish_writes(
        &self,
        id: InodeId,
        pending: &PendingPack,
        progress: &mut Progress,
    ) -> Result<(), FsError> {
        let (Some(target), mut given) = (&mut progress.target, None) else { return Ok(()) };
        let (policy, left) = (target.pack.policy.id, &pending.uses[progress.published_uses..]);
        let uses = &left[..left.len().min(USES_AT_ONCE)];
        let outcome = self.refer_to(target, |transaction, pack| {
            let inode = Inode::load_file(transaction, id)?;
            if inode.policy != policy {
                return Err(FsError::Superseded);
            }
            given = Some(pack);
            point_uses_at(transaction, (id, inode), (pending, uses), Origin { pack, offset: 0 })
        });
        progress.note(outcome, uses.len(), given)
    }

    fn publish_copies(&self, pending: &PendingPack, target: &mut Target) -> Result<(), FsError> {
        let copies = pending.uses.iter().filter_map(|(offset, purpose)| match purpose {
            Use::Copy(choices) => Some((*offset, &choices[..])),
            Use::Write(_) | Use::Append(_) => None,
        });
        for copies in copies.collect::<Vec<(u64, &[Repoint])>>().chunks(USES_AT_ONCE) {
            let together = self.refer_to(target, |transaction, pack| {
                copies
                    .iter()
                    .try_for_each(|&(offset, choices)| choices[0](transaction, Origin { pack, offset }))
            });
            if !matches!(
                together,
                Err(FsError::Apart
                    | FsError::Superseded
                    | FsError::Stale
                    | FsError::Busy
                    | FsError::Receiving)
            ) {
                together?;
                continue;
            }
            for &(offset, choices) in copies {
                take_first_choice(choices, |repoint| {
                    self.refer_to(target, |transaction, pack| repoint(transaction, Origin { pack, offset }))
                })?;
            }
        }
        Ok(())
    }

    /// Runs a transaction that may point rows into the target. The first such transaction also enters the target in
    /// the catalog.
    fn refer_to(
        &self,
        target: &mut Target,
        mut refer: impl FnMut(&mut Transaction, PackId) -> Result<(), FsError>,
    ) -> Result<(), FsError> {
        let pack = self.namespace.change(|transaction| {
            let pack = match target.recorded {
                Some(pack) => pack,
                None => {
                    let pack = transaction.add_pack(target.pack.policy.id)?;
                    let mut record = PackRecord::default();
                    target.object.add_to(&mut record, pack);
                    transaction.record_pack(&record);
                    pack
                }
            };
            refer(transaction, pack).map(|()| pack)
        })?;
        target.recorded = Some(pack);
        Ok(())
    }
}

impl Progress {
    /// Records the outcome of a transaction that was to publish `uses` uses.
    fn note<T>(
        &mut self,
        outcome: Result<T, FsError>,
        uses: usize,
        pack: Option<PackId>,
    ) -> Result<T, FsError> {
        match &outcome {
            Ok(_) => self.published_uses += uses,
            Err(FsError::Meta(MetaError::Database(DatabaseError::InDoubt(_, verdict)))) => {
                self.doubt = Some(Doubt { verdict: verdict.clone(), uses, pack })
            }
            Err(_) => {}
        }
        outcome
    }
}

/// Makes the file show some uses of a pending pack, whose bytes start at `start`.
fn point_uses_at(
    transaction: &mut Transaction,
    (id, mut inode): (InodeId, Inode),
    (pending, uses): (&PendingPack, &[(u64, Use)]),
    start: Origin,
) -> Result<(), FsError> {
    for (offset, purpose) in uses {
        let range = match purpose {
            Use::Append(range) if fence::stands("append") => file_range(inode.size, range.end - range.start)?,
            Use::Write(range) | Use::Append(range) => range.clone(),
            Use::Copy(_) => continue,
        };
        point_at(transaction, id, &mut inode, &range, start.skip(*offset))?;
    }
    // The kernel leaves dropping capabilities to the daemon for appends, which bypass its cache.
    xattr::store(transaction, id, &mut inode, xattr::CAPABILITIES, None)?;
    (inode.modified, inode.changed) = (pending.last_written, inode.changed.max(pending.last_written));
    inode.save(transaction, id);
    Ok(())
}
