//! Stores one pending pack, and only then points rows at it.

use std::sync::Arc;

use super::pending::{Author, PendingPack, Progress, Target, Use};
use crate::cipher::Cipher;
use crate::fs::FsError;
use crate::fs::data::Base;
use crate::fs::data::pack::{Pack, Upload};
use crate::fs::data::write_path::{Refer, Repoint, take_first_choice};
use crate::fs::namespace::extents::point_at;
use crate::fs::namespace::schema::{Origin, PackId};
use crate::fs::namespace::{Inode, InodeId, Namespace, PackRecord, Transaction, xattr};
use crate::object::ObjectStore;

/// Bounds the time for which a transaction holds others up.
const USES_AT_ONCE: usize = 32;

pub struct Publisher {
    objects: Arc<ObjectStore>,
    namespace: Arc<Namespace>,
    cipher: Cipher,
}

impl Publisher {
    pub fn new(base: &Base) -> Self {
        Self { objects: base.objects.clone(), namespace: base.namespace.clone(), cipher: base.cipher.clone() }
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
        let Progress { target: stored, published_uses } = progress;
        let target = match stored {
            Some(target) => target,
            None => stored.insert(self.store_for(author, pending.pack.clone())?),
        };
        let Author::File(id) = author else { return self.publish_copies(pending, target) };
        loop {
            match self.publish_writes(id, pending, target, published_uses) {
                // A migration has passed the file since it was written.
                Err(FsError::Superseded) => {}
                outcome => return outcome,
            }
            let again = Pack::new(0, self.objects.topology().policy(self.namespace.inode(id)?.policy)?);
            let mut bytes = Vec::new();
            pending.pack.read(0..pending.pack.length(), &mut bytes).expect("a pending pack has its bytes");
            again.append(&bytes);
            *target = self.store_for(author, again.into())?;
        }
    }

    pub fn load(&self, pack: Pack, refer: Refer) -> Result<(), FsError> {
        let mut target = self.store_for(Author::Compaction(pack.policy.id), pack.into())?;
        self.refer_to(&mut target, |transaction, pack| refer(transaction, Origin { pack, offset: 0 }))
    }

    fn store_for(&self, author: Author, pack: Arc<Pack>) -> Result<Target, FsError> {
        let mut upload = pack.upload.lock();
        let object = pack.store(&mut upload, &self.objects, &self.cipher);
        // A writer that is late must start no other put. The pack keeps its bytes, as it may be stored again.
        *upload = Upload::Stored(PackRecord::default());
        drop(upload);
        if let (Err(_), Author::File(id)) = (&object, author) {
            // Deleting the file is a way out of a pack that cannot be stored.
            self.namespace.inode(id)?;
        }
        Ok(Target { pack, object: object?, recorded: None })
    }

    fn publish_writes(
        &self,
        id: InodeId,
        pending: &PendingPack,
        target: &mut Target,
        published_uses: &mut usize,
    ) -> Result<(), FsError> {
        let policy = target.pack.policy.id;
        for uses in pending.uses[*published_uses..].chunks(USES_AT_ONCE) {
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
                // The kernel leaves dropping capabilities to the daemon for appends, which bypass its cache.
                xattr::store(transaction, id, &mut inode, b"security.capability", None)?;
                (inode.modified, inode.changed) =
                    (pending.last_written, inode.changed.max(pending.last_written));
                inode.save(transaction, id);
                Ok(())
            })?;
            *published_uses += uses.len();
        }
        Ok(())
    }

    fn publish_copies(&self, pending: &PendingPack, target: &mut Target) -> Result<(), FsError> {
        let copies = pending.uses.iter().filter_map(|(offset, purpose)| match purpose {
            Use::Copy(choices) => Some((*offset, &choices[..])),
            Use::Write(_) => None,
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

    /// Runs a transaction that may point into the target, and enters the target in the catalog with the first.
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
