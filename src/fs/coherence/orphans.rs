//! Keeps a file that has lost its last name for as long as any mount has it open.
//!
//! Opening writes no row. Instead each mount *releases* an orphan that it does not have open, and does not open
//! that orphan afterwards. The last mount to release it deletes it. A mount that has lost its lease is not waited
//! for.
//!
//! Mounts look only at their own orphans, and at those that another mount has released. A mount that has an orphan
//! open withdraws the others' releases, so they hear no more of it until it is closed.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::{Deleter, Holds};
use crate::fs::FsError;
use crate::fs::data::Base;
use crate::fs::namespace::{InodeId, Kind, Namespace, Transaction, schema};
use crate::locks::{Mutex, RwLock, RwLockReadGuard, rank};
use crate::meta::{Mount, Mounts};

const ORPHANS_AT_ONCE: usize = if cfg!(test) { 3 } else { 128 };

pub struct Orphans {
    namespace: Arc<Namespace>,
    mounts: Arc<dyn Mounts>,
    holds: Arc<Holds>,
    open_counts: Mutex<HashMap<InodeId, Opens>>,
    has_closed_a_file: AtomicBool,
    /// Held for reading from a change that may make an orphan until `Holds` knows of that orphan.
    releasing: RwLock<(), rank::Releasing>,
    /// The orphans that this mount has to come back to, each with its kind if this mount was using it.
    kept: Mutex<BTreeMap<InodeId, Option<Kind>>>,
}

#[derive(Default)]
struct Opens {
    /// Includes the opens that are still under way.
    count: u64,
    /// An open has succeeded, so this mount has not released the inode.
    has_succeeded: bool,
}

/// Which orphans to look at.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Reach {
    Own,
    /// Also those that other mounts have released.
    Offered,
    All,
}

#[derive(Clone, Copy, PartialEq)]
enum Standing {
    NoOrphan,
    InUse(Kind),
    AwaitsOthers,
    Unused,
}

pub fn withdraw_releases(transaction: &mut Transaction, id: InodeId) -> Result<(), FsError> {
    let releases = schema::releases_of(id);
    releases.all(transaction)?.iter().for_each(|(epoch, ())| releases.delete(transaction, epoch));
    Ok(())
}

/// Whether any mount runs the first release of ecfs. Such a mount looks at every orphan, and would release it again
/// after each withdrawal.
fn has_first_release(all: &[Mount]) -> bool {
    all.iter().any(|mount| mount.is_of_first_release)
}

impl Orphans {
    pub fn new(base: &Base, holds: Arc<Holds>) -> Self {
        Self {
            namespace: base.namespace.clone(),
            mounts: base.mounts.clone(),
            holds,
            open_counts: Mutex::default(),
            has_closed_a_file: AtomicBool::new(false),
            releasing: RwLock::default(),
            kept: Mutex::default(),
        }
    }

    fn is_open(&self, id: InodeId) -> bool {
        self.open_counts.lock().contains_key(&id)
    }

    pub fn is_any_open(&self) -> bool {
        !self.open_counts.lock().is_empty()
    }

    /// Counts an open that may yet fail. Returns whether the inode is open already.
    pub fn begin_opening(&self, id: InodeId) -> bool {
        let mut counts = self.open_counts.lock();
        let opens = counts.entry(id).or_default();
        opens.count += 1;
        opens.has_succeeded
    }

    pub fn end_opening(&self, id: InodeId) {
        self.open_counts.lock().entry(id).and_modify(|opens| opens.has_succeeded = true);
    }

    pub fn has_been_opened(&self, id: InodeId) -> bool {
        self.open_counts.lock().get(&id).is_some_and(|opens| opens.has_succeeded)
    }

    pub fn note_closed(&self, id: InodeId) {
        let mut counts = self.open_counts.lock();
        match counts.get_mut(&id) {
            Some(opens) if opens.count > 1 => opens.count -= 1,
            _ => {
                counts.remove(&id);
                self.has_closed_a_file.store(true, Ordering::Release);
            }
        }
    }

    /// Whether this mount may have stopped using an orphan since the last call.
    pub fn may_have_let_go(&self) -> bool {
        self.has_closed_a_file.swap(false, Ordering::AcqRel) | self.holds.next_released(InodeId(0)).is_some()
    }

    /// How many of this mount's orphans it has yet to look at, or still holds.
    pub fn count_new(&self) -> usize {
        self.holds.orphans().len()
    }

    pub fn delay_releases(&self) -> RwLockReadGuard<'_, ()> {
        self.releasing.read()
    }

    /// A regular file is in use only while it is open, as the kernel may hold it for good under a name that another
    /// mount has removed. The kernel does not report the opening of other kinds, so they are in use while it holds
    /// them.
    fn is_in_use(&self, id: InodeId, kind: Kind) -> bool {
        self.is_open(id) || kind != Kind::File && self.holds.is_held_orphan(id)
    }

    /// Releases the orphans that this mount does not use, and deletes those that no mount uses. An orphan that
    /// fails holds up no other. Returns whether any awaits another mount.
    pub fn release(&self, reach: Reach, deleter: &dyn Deleter) -> Result<bool, FsError> {
        let (mut awaits_others, mut outcome) = (false, Ok(()));
        for some in Vec::from_iter(self.due(reach, deleter)?).chunks(ORPHANS_AT_ONCE) {
            let standings = self.release_together(some, deleter)?;
            awaits_others |= standings.contains(&Standing::AwaitsOthers);
            let unused = some.iter().zip(standings).filter(|(_, standing)| *standing == Standing::Unused);
            let unused: Vec<_> = unused.map(|(id, _)| *id).collect();
            let deleted = deleter.delete_together(&unused).unwrap_or(0);
            for (position, id) in unused.into_iter().enumerate() {
                match if position < deleted { Ok(()) } else { deleter.delete_orphan(id) } {
                    Ok(()) => _ = self.kept.lock().remove(&id),
                    Err(error) if error.is_frozen() => {}
                    Err(error) => outcome = Err(error),
                }
            }
        }
        outcome.map(|()| awaits_others)
    }

    fn due(&self, reach: Reach, deleter: &dyn Deleter) -> Result<BTreeSet<InodeId>, FsError> {
        let (mut own, mut due) = (self.kept.lock().clone(), BTreeSet::new());
        self.holds.orphans().into_iter().for_each(|id| _ = own.entry(id).or_default());
        let is_still_used =
            |id: &InodeId| own.get(id).copied().flatten().is_some_and(|kind| self.is_in_use(*id, kind));
        due.extend(own.keys().filter(|id| !is_still_used(id)));
        if reach == Reach::All {
            self.namespace.walk(schema::orphans(), |id, _| {
                due.extend(Some(InodeId(id)).filter(|id| !is_still_used(id)));
                Ok(())
            })?;
        }
        let releases = if reach > Reach::Own {
            self.namespace.view(|view| schema::releases().all(view))?
        } else {
            Vec::new()
        };
        let all = if releases.is_empty() { Vec::new() } else { self.mounts.list()? };
        let may_delete = deleter.check_may_delete().is_ok();
        for of_one in releases.chunk_by(|((one, _), ()), ((other, _), ())| one == other) {
            let has_released = |epoch: u32| of_one.iter().any(|((_, by), ())| *by == u64::from(epoch));
            let id = InodeId(of_one[0].0.0);
            let is_due = match is_still_used(&id) {
                true => !has_first_release(&all),
                false => {
                    !has_released(self.mounts.own_epoch())
                        || may_delete && all.iter().all(|mount| has_released(mount.epoch))
                }
            };
            due.extend(is_due.then_some(id));
        }
        Ok(due)
    }

    fn release_together(&self, ids: &[InodeId], deleter: &dyn Deleter) -> Result<Vec<Standing>, FsError> {
        // A mount that joins after this listing cannot open the orphans.
        let (all, may_delete) = (self.mounts.list()?, deleter.check_may_delete().is_ok());
        let _alone = self.releasing.write();
        let standings: Vec<_> = self.namespace.change(|transaction| {
            ids.iter().map(|id| self.release_one(transaction, *id, &all, may_delete)).collect()
        })?;
        for (&id, standing) in ids.iter().zip(&standings) {
            match standing {
                Standing::InUse(kind) => self.kept.lock().insert(id, Some(*kind)),
                Standing::Unused => self.kept.lock().insert(id, None),
                Standing::NoOrphan | Standing::AwaitsOthers => self.kept.lock().remove(&id),
            };
            if !matches!(standing, Standing::InUse(kind) if *kind != Kind::File) {
                self.holds.forget_orphan(id);
            }
        }
        Ok(standings)
    }

    fn release_one(
        &self,
        transaction: &mut Transaction,
        id: InodeId,
        all: &[Mount],
        may_delete: bool,
    ) -> Result<Standing, FsError> {
        let Some(orphan) = schema::inode(id).get(transaction, &())?.filter(|inode| inode.links == 0) else {
            return Ok(Standing::NoOrphan);
        };
        if self.is_in_use(id, orphan.kind) {
            if !has_first_release(all) {
                withdraw_releases(transaction, id)?;
            }
            return Ok(Standing::InUse(orphan.kind));
        }
        let (releases, own) = (schema::releases_of(id), self.mounts.own_epoch());
        let released = releases.all(transaction)?;
        let has_released = |epoch: u32| released.iter().any(|(by, ())| *by == u64::from(epoch));
        let is_released = |mount: &Mount| {
            mount.epoch == own || has_released(mount.epoch) || !crate::fence::stands("releases")
        };
        if may_delete && all.iter().all(is_released) {
            return Ok(Standing::Unused);
        }
        if !has_released(own) {
            releases.put(transaction, &own.into(), &());
        }
        Ok(Standing::AwaitsOthers)
    }
}
