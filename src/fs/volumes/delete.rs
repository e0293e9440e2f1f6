//! Deletes a volume with its files, as `rm -r` would: a crash leaves the volume with some of them.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::fs::coherence::{Holds, Invalidator, Outdated};
use crate::fs::history::protected;
use crate::fs::namespace::directory::Directory;
use crate::fs::namespace::schema::{self, Volume};
use crate::fs::namespace::shards::Sums;
use crate::fs::namespace::steps::{ENTRIES_AT_ONCE, GoesOn, Steps};
use crate::fs::namespace::{
    Inode, InodeId, Namespace, ROOT_VOLUME, Transaction, VolumeId, names, remove, snapshot, volume,
};
use crate::fs::space::{Admission, WriteGate};
use crate::fs::{FsError, Parts, VolumeError};
use crate::meta::View;

/// What deleting a volume takes away.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Deletion {
    pub volumes: u64,
    pub snapshots: u64,
    pub files: u64,
    pub bytes: u64,
}

pub struct VolumeDeleter {
    namespace: Arc<Namespace>,
    holds: Arc<Holds>,
    gate: Arc<WriteGate>,
    admission: Arc<Admission>,
    invalidator: Arc<Invalidator>,
}

struct Emptying<'a> {
    deleter: &'a VolumeDeleter,
    volumes: Vec<VolumeId>,
    outdated: Outdated,
}

/// A volume and those within it, if they may all be deleted.
fn doomed(view: &dyn View, id: VolumeId, is_recursive: bool) -> Result<(Vec<VolumeId>, Deletion), FsError> {
    Volume::load(view, id)?;
    if id == ROOT_VOLUME {
        return Err(VolumeError::Root.into());
    }
    if !volume::dividing(view)?.is_empty() {
        return Err(FsError::Busy);
    }
    let (mut volumes, mut deletion) = (Vec::new(), Deletion::default());
    for (inner, _) in schema::volumes().all(view)?.into_iter().filter(|(_, one)| !one.is_deleted) {
        if !volume::is_below(view, InodeId(inner), &[InodeId(id)])? {
            continue;
        }
        let (tally, snapshots) = (Sums::load(view)?.tally(view, inner)?, snapshot::all_of(view, inner)?);
        tally.check_thawed()?;
        snapshots.iter().try_for_each(|(_, snapshot)| snapshot.check_unheld())?;
        deletion.volumes += 1;
        deletion.snapshots += snapshots.len() as u64;
        deletion.files = deletion.files.saturating_add(tally.account.files);
        deletion.bytes = deletion.bytes.saturating_add(tally.account.bytes);
        volumes.push(inner);
    }
    let has_more = deletion.volumes > 1 || deletion.snapshots > 0;
    if has_more && !is_recursive { Err(VolumeError::HasMore.into()) } else { Ok((volumes, deletion)) }
}

impl VolumeDeleter {
    pub fn new(parts: &Parts) -> Self {
        Self {
            namespace: parts.namespace.clone(),
            holds: parts.holds.clone(),
            gate: parts.gate.clone(),
            admission: parts.admission.clone(),
            invalidator: parts.invalidator.clone(),
        }
    }

    pub fn preview(&self, id: VolumeId, is_recursive: bool) -> Result<Deletion, FsError> {
        let (volumes, deletion) = self.namespace.view(|view| doomed(view, id, is_recursive))?;
        if self.namespace.inode(self.namespace.inode(InodeId(id))?.parent)?.flags.protects() {
            return Err(VolumeError::Protected("..".into()).into());
        }
        protected::check_deletion(&self.namespace, &volumes).map(|()| deletion)
    }

    /// With `is_recursive`, its snapshots and the volumes within it go too.
    pub fn delete(&self, id: VolumeId, is_recursive: bool, goes_on: GoesOn) -> Result<Deletion, FsError> {
        self.gate.admit_freeing()?;
        self.preview(id, is_recursive)?;
        let (volumes, deletion) = self.namespace.change(|transaction| {
            let ((volumes, deletion), now) = (doomed(transaction, id, is_recursive)?, self.namespace.now());
            for volume in &volumes {
                for (snapshot, _) in snapshot::all_of(transaction, *volume)? {
                    snapshot::delete(transaction, snapshot, now)?;
                }
                schema::schedule(*volume).delete(transaction, &());
            }
            Ok((volumes, deletion))
        })?;
        let mut emptying = Emptying { deleter: self, volumes, outdated: Outdated::default() };
        let outcome = emptying.run(&self.namespace, vec![InodeId(id)], goes_on);
        self.invalidator.invalidate(emptying.outdated);
        outcome.map(|()| deletion)
    }
}

impl Steps for Emptying<'_> {
    /// A directory to remove, with all that it holds.
    type Task = InodeId;
    /// Each name that was removed, with the inode if that was its last.
    type Notes = Vec<(InodeId, Vec<u8>, Option<InodeId>)>;

    fn admit(&mut self) -> Result<(), FsError> {
        let VolumeDeleter { gate, admission, .. } = self.deleter;
        let top = InodeId(self.volumes[0]);
        admission.admit(InodeId::ROOT, gate.need_to_delete(|_| Ok(top))?).map(drop)
    }

    fn perform(
        &self,
        transaction: &mut Transaction,
        id: InodeId,
        tasks: &mut Vec<InodeId>,
        removed: &mut Self::Notes,
    ) -> Result<(), FsError> {
        let Some(inode) = schema::inode(id).get(transaction, &())?.filter(|inode| inode.links > 0) else {
            return Ok(());
        };
        if !self.volumes.contains(&inode.volume) {
            return Err(VolumeError::HasMore.into());
        }
        let (now, page) =
            (self.deleter.namespace.now(), schema::listing(id).page(transaction, &0, ENTRIES_AT_ONCE)?);
        let mut unlink = |transaction: &mut Transaction, directory, name: Vec<u8>, is_directory| {
            let loaded = Directory::load(transaction, directory)?;
            let orphan = remove::remove(transaction, loaded, &name, is_directory, now)?;
            removed.push((directory, name, orphan));
            Ok::<_, FsError>(())
        };
        if page.is_empty() {
            let name = names::in_parent(transaction, id, (inode.parent, inode.position))?;
            return unlink(transaction, inode.parent, name.ok_or(FsError::NotFound)?, true);
        }
        tasks.push(id);
        for (_, listed) in page {
            match Inode::load(transaction, listed.inode)? {
                inner if !inner.is_directory() => unlink(transaction, id, listed.name.into_vec(), false)?,
                inner if inner.size == 0 && inner.volume != listed.inode.0 => {
                    unlink(transaction, id, listed.name.into_vec(), true)?
                }
                _ => tasks.push(listed.inode),
            }
        }
        Ok(())
    }

    fn note(&mut self, removed: Self::Notes) {
        let holds = &self.deleter.holds;
        for (directory, name, orphan) in removed {
            orphan.inspect(|id| holds.note_orphan(*id));
            // The kernel caches no name for an inode that it does not hold, so such names are not collected.
            if orphan.is_none_or(|id| holds.is_held(id)) {
                self.outdated.add_name(directory, &name);
                self.outdated.inodes.extend(orphan);
            }
            self.outdated.inodes.insert(directory);
        }
    }
}
