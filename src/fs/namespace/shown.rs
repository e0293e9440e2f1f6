//! Decides which state of the rows a reader is shown: the present, a snapshot, or a stub.
//!
//! The rows of a volume that is being rewritten are not a tree, so its readers get the snapshot that the
//! transition names. Looking for transitions would slow each read, so a flag says when there may be any.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::directory::{Directory, check_name};
use super::schema::{self, ROOT_VOLUME, Transition, VolumeId};
use super::snapshot::{self, BY_TIME_NAME, DIRECTORY_NAME, SnapshotId};
use super::table::encode;
use super::versions::Past;
use super::{Inode, InodeId, volume};
use crate::fs::FsError;
use crate::locks::Mutex;
use crate::meta::{Direction, MetaError, View, Visitor};

#[derive(Default)]
pub struct Shown {
    /// Zero while no volume is being rewritten. It grows whenever one may start to be.
    alert: AtomicU64,
    /// The volumes that threads of this process are working on, each with a number for the thread.
    claims: Mutex<BTreeSet<(VolumeId, u64)>>,
}

/// Says, for as long as it lives, that a thread is working on a volume's transition.
pub struct Claim<'a> {
    shown: &'a Shown,
    entry: (VolumeId, u64),
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.shown.claims.lock().remove(&self.entry);
    }
}

/// A state in which one inode has its attributes, and no other rows.
struct Stub(InodeId, Inode);

impl View for Stub {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, MetaError> {
        Ok((key == &schema::inode(self.0).key(&())[..]).then(|| encode(&self.1)))
    }

    fn scan(&self, _: &[u8], _: &[u8], _: Direction, _: &mut Visitor) -> Result<(), MetaError> {
        Ok(())
    }
}

impl Shown {
    /// Claims a volume, unless another thread has.
    pub fn claim(&self, volume: VolumeId) -> Option<Claim<'_>> {
        self.add_claim(volume, true)
    }

    /// Claims a volume even if other threads have. The transition's row says which of them may go on.
    pub fn claim_beside_others(&self, volume: VolumeId) -> impl Sized {
        self.add_claim(volume, false)
    }

    fn add_claim(&self, volume: VolumeId, is_exclusive: bool) -> Option<Claim<'_>> {
        let mut claims = self.claims.lock();
        let last = claims.range((volume, 0)..=(volume, u64::MAX)).next_back().map(|(_, number)| *number);
        if is_exclusive && last.is_some() {
            return None;
        }
        let entry = (volume, last.map_or(0, |last| last + 1));
        claims.insert(entry);
        self.alert.fetch_add(1, SeqCst);
        Some(Claim { shown: self, entry })
    }

    pub(super) fn refresh(&self, has_transitions: impl Fn() -> Result<bool, FsError>) -> Result<(), FsError> {
        let before = self.alert.load(SeqCst);
        if !self.claims.lock().is_empty() || has_transitions()? {
            self.alert.fetch_add(1, SeqCst);
        } else {
            // If the exchange fails, a claim has come meanwhile, and the alert must stay.
            let _ = self.alert.compare_exchange(before, 0, SeqCst, SeqCst);
        }
        Ok(())
    }

    /// Whether a volume may be in a transition, as far as this process has seen.
    pub fn is_alert(&self) -> bool {
        self.alert.load(SeqCst) != 0
    }

    /// The snapshot that stands in for a live inode, if its volume is being rewritten.
    fn substitute_for(&self, present: &dyn View, id: InodeId) -> Result<Option<SnapshotId>, FsError> {
        if !self.is_alert() || id.is_read_only() {
            return Ok(None);
        }
        for (_, transition) in schema::transitions().all(present)? {
            let Transition::Rewriting { frozen, shown, .. } = transition else { continue };
            let is_older = schema::snapshots().get(present, &shown)?.is_some_and(|one| id.0 < one.next_inode);
            let then = schema::inode(id).get(&Past { present, snapshot: shown }, &())?;
            if is_older && then.is_some_and(|then| frozen.contains(&then.volume)) {
                return Ok(Some(shown));
            }
        }
        Ok(None)
    }

    /// Runs `body` on the state that `id` belongs to, with the number that the inode has there.
    pub fn seen_from<T>(
        &self,
        present: &dyn View,
        id: InodeId,
        body: impl FnOnce(&dyn View, InodeId) -> Result<T, FsError>,
    ) -> Result<T, FsError> {
        let Some((slot, own_id)) = id.in_a_snapshot() else {
            return match self.substitute_for(present, id)? {
                Some(snapshot) => body(&Past { present, snapshot }, id),
                None => body(present, id.without_alias()),
            };
        };
        let (snapshot, row) = snapshot::in_slot(present, slot)?.ok_or(FsError::Stale)?;
        let volume = schema::volumes().get(present, &own_id.0)?;
        match volume.and_then(|volume| volume.stub_in(own_id.0, snapshot, &row)) {
            Some(stub) => body(&Stub(own_id, stub), own_id),
            None => body(&Past { present, snapshot }, own_id),
        }
    }

    /// An inode, with the parent and the mode that it has under the number `id`.
    pub fn inode(&self, present: &dyn View, id: InodeId) -> Result<Inode, FsError> {
        let mut inode = self.seen_from(present, id, Inode::load)?;
        let listing = |volume| {
            Some(InodeId::snapshots_of(volume)).map(|one| if id.is_alias() { one.alias() } else { one })
        };
        let above = match id.in_a_snapshot() {
            Some((slot, own_id)) if own_id.0 == inode.volume => {
                let of =
                    snapshot::in_slot(present, slot)?.map_or(ROOT_VOLUME, |(_, snapshot)| snapshot.volume);
                listing(of).filter(|_| of == own_id.0)
            }
            _ => id.is_by_time().then(|| id.without_alias()),
        };
        inode.parent = above.unwrap_or(inode.parent.beside(id));
        if id.is_alias() && !inode.is_directory() {
            inode.drop_privileges();
        }
        Ok(inode)
    }

    /// Finds a name in a directory. `.` and `..` work too, which NFS file handles need.
    pub fn lookup(
        &self,
        view: &dyn View,
        directory: InodeId,
        name: &[u8],
    ) -> Result<(InodeId, Inode), FsError> {
        let id = match name {
            b"." => directory,
            b".." => {
                self.seen_from(view, directory, Directory::load).and(self.inode(view, directory))?.parent
            }
            DIRECTORY_NAME if volume::is_top(view, directory)? => InodeId::snapshots_of(directory.0),
            _ if directory.is_by_time() => {
                let mut all = snapshot::by_time(view, directory)?.into_iter();
                all.find(|entry| entry.name == name).ok_or(FsError::NotFound)?.id
            }
            _ => {
                check_name(name)?;
                match self
                    .seen_from(view, directory, |view, own_id| schema::entries(own_id).get(view, name))?
                {
                    Some(entry) => entry.inode.beside(directory),
                    None if name == BY_TIME_NAME && directory.lists_snapshots_of().is_some() => {
                        directory.alias()
                    }
                    None => return Err(FsError::NotFound),
                }
            }
        };
        let inode = self.inode(view, id)?;
        if inode.links == 0 { Err(FsError::Stale) } else { Ok((id, inode)) }
    }
}
