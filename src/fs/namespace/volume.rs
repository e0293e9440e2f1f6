//! Which trees are volumes, and which snapshots cover each.
//!
//! A volume's snapshot covers that volume alone. One of the pool covers every volume that is not left out.
//! Where a snapshot has the name of a volume that it does not cover, it shows an empty directory: a stub.

use std::collections::{BTreeMap, BTreeSet};

use super::schema::{self, Counters, Era, Freeze, ROOT_VOLUME, Tally, Transition, Volume, VolumeId, Work};
use super::shards::{self, Sums};
use super::snapshot::{Snapshot, SnapshotId};
use super::{Inode, InodeId, Kind, Owner, Transaction};
use crate::clock::Timestamp;
use crate::fs::{FsError, VolumeError};
use crate::meta::View;

impl Volume {
    /// A volume that has not been deleted.
    pub fn load(view: &dyn View, id: VolumeId) -> Result<Self, FsError> {
        match schema::volumes().get(view, &id)? {
            Some(volume) if !volume.is_deleted => Ok(volume),
            None if id == ROOT_VOLUME => Err(VolumeError::NeedsUpgrade.into()),
            _ => Err(VolumeError::NotAVolume.into()),
        }
    }

    /// Whether snapshot `id`, which is one of volume `of`, has this volume's files.
    pub fn is_covered_by(&self, id: SnapshotId, of: VolumeId) -> bool {
        let era = self.eras.iter().rfind(|era| era.from <= id);
        era.is_some_and(|era| if of == ROOT_VOLUME { era.is_in_pool_snapshots } else { era.volume == of })
    }

    /// What a snapshot shows for the volume's top, unless it covers the volume or is older than it.
    pub fn stub_in(&self, own: VolumeId, id: SnapshotId, snapshot: &Snapshot) -> Option<Inode> {
        (self.since <= id && !self.is_covered_by(id, snapshot.volume))
            .then(|| self.stub(own, snapshot.volume))
    }

    pub fn stub(&self, own: VolumeId, shown_in: VolumeId) -> Inode {
        let created = Timestamp { seconds: self.created, nanoseconds: 0 };
        let empty = Inode::new(Kind::Directory, 0o755, Owner { user: 0, group: 0 }, created);
        Inode { links: 2, parent: InodeId(shown_in), volume: own, ..empty }
    }

    /// The newest snapshot up to `last` that covers the volume, with the first inode number that it lacks.
    pub(super) fn newest_snapshot(
        &self,
        view: &dyn View,
        mut last: SnapshotId,
    ) -> Result<Option<(SnapshotId, u64)>, FsError> {
        for era in self.eras.iter().rev() {
            if era.from > last {
                continue;
            }
            let mut newest = None;
            if era.volume != ROOT_VOLUME {
                newest = schema::snapshots_of(era.volume).last_up_to(view, last)?;
            }
            if era.is_in_pool_snapshots {
                newest = newest.max(schema::snapshots_of(ROOT_VOLUME).last_up_to(view, last)?);
            }
            if newest.is_some_and(|(id, _)| id >= era.from) {
                return Ok(newest);
            }
            last = era.from.saturating_sub(1);
        }
        Ok(None)
    }

    /// Starts an era, and forgets those that have no snapshot left.
    fn enter(&mut self, view: &dyn View, new: Era) -> Result<(), FsError> {
        let (mut eras, mut end) = (vec![new], new.from);
        for era in self.eras.iter().rev().filter(|era| era.from < new.from) {
            if schema::snapshots().last_up_to(view, end - 1)?.is_some_and(|(id, _)| id >= era.from) {
                eras.push(*era);
            }
            end = era.from.max(1);
        }
        eras.reverse();
        eras.dedup_by_key(|era| (era.volume, era.is_in_pool_snapshots));
        eras[0].from = 0;
        self.eras = eras;
        Ok(())
    }
}

impl Work {
    pub fn freeze(&self) -> Freeze {
        if let Self::Receiving(_) = self { Freeze::Receiving } else { Freeze::Brief }
    }
}

/// Gives the pool its root volume, in whose accounts nothing is counted yet.
pub fn begin(transaction: &mut Transaction, now: Timestamp) -> Result<(), FsError> {
    if schema::volumes().get(transaction, &ROOT_VOLUME)?.is_some() {
        return Ok(());
    }
    let root = Volume {
        within: ROOT_VOLUME,
        created: now.seconds,
        since: 0,
        placed: 0,
        is_deleted: false,
        wants_pool_snapshots: true,
        eras: vec![Era { from: 0, volume: ROOT_VOLUME, is_in_pool_snapshots: true }],
    };
    schema::volumes().put(transaction, &ROOT_VOLUME, &root);
    schema::tallies().put(transaction, &ROOT_VOLUME, &Tally { counted_below: 0, ..Tally::EMPTY });
    for (id, snapshot) in schema::snapshots().all(transaction)? {
        schema::snapshots_of(ROOT_VOLUME).put(transaction, &id, &snapshot.next_inode);
    }
    Ok(())
}

/// Makes a directory the top of a new volume. What is below it is still to be moved there.
pub fn split_off(transaction: &mut Transaction, top: InodeId, now: Timestamp) -> Result<(), FsError> {
    let inode = Inode::load(transaction, top)?;
    let (outer, since) =
        (Volume::load(transaction, inode.volume)?, Counters::load(transaction)?.next_snapshot);
    let mut volume = Volume {
        within: inode.volume,
        created: now.seconds,
        since,
        placed: since,
        wants_pool_snapshots: true,
        ..outer
    };
    // The pool's next snapshot starts another era, if the volume is left out of it.
    volume.enter(transaction, Era { from: since, volume: top.0, is_in_pool_snapshots: true })?;
    schema::volumes().put(transaction, &top.0, &volume);
    schema::tallies().put(transaction, &top.0, &Tally { is_dividing: true, ..Tally::EMPTY });
    let snapshots = Inode::new(Kind::Directory, 0o555, inode.owner, now);
    Inode { links: 2, parent: top, volume: top.0, ..snapshots }
        .save(transaction, InodeId::snapshots_of(top.0));
    Inode { volume: top.0, ..inode }.save(transaction, top);
    Ok(())
}

/// Records that a volume has another place from now on. `edit` says what else changes.
pub fn note_placed(
    transaction: &mut Transaction,
    id: VolumeId,
    edit: impl FnOnce(&mut Volume),
) -> Result<(), FsError> {
    let mut volume = Volume::load(transaction, id)?;
    volume.placed = Counters::load(transaction)?.next_snapshot;
    edit(&mut volume);
    schema::volumes().put(transaction, &id, &volume);
    Ok(())
}

/// Ends a volume whose top has been removed.
pub(super) fn retire(transaction: &mut Transaction, id: VolumeId) -> Result<(), FsError> {
    if schema::transitions().get(transaction, &id)?.is_some() {
        return Err(FsError::Busy);
    }
    if !schema::snapshots_of(id).page(transaction, &0, 1)?.is_empty() {
        return Err(FsError::NotEmpty);
    }
    schema::inode(InodeId::snapshots_of(id)).delete(transaction, &());
    schema::schedule(id).delete(transaction, &());
    note_placed(transaction, id, |volume| volume.is_deleted = true)
}

/// Whether nothing refers to a deleted volume any more.
pub fn is_forgettable(view: &dyn View, id: VolumeId, volume: &Volume) -> Result<bool, FsError> {
    if !volume.is_deleted {
        return Ok(false);
    }
    let newest = schema::snapshots().last_up_to(view, volume.placed.saturating_sub(1))?;
    Ok(newest.is_none_or(|(snapshot, _)| snapshot < volume.since)
        && Sums::load(view)?.tally(view, id)?.account.files == 0
        && schema::inode(InodeId(id)).get(view, &())?.is_none_or(|top| top.volume != id)
        && schema::changes(id).page(view, &[], 1)?.is_empty())
}

pub fn forget(transaction: &mut Transaction, id: VolumeId) -> Result<(), FsError> {
    shards::fold(transaction)?;
    let accounts = schema::accounts(id);
    accounts.all(transaction)?.iter().for_each(|(user, _)| accounts.delete(transaction, user));
    schema::tallies().delete(transaction, &id);
    schema::volumes().delete(transaction, &id);
    Ok(())
}

pub fn is_top(view: &dyn View, directory: InodeId) -> Result<bool, FsError> {
    Ok(directory == InodeId::ROOT
        || schema::volumes().get(view, &directory.0)?.is_some_and(|volume| !volume.is_deleted))
}

/// The volumes that a snapshot of `volume` would cover, if it were taken now.
///
/// A volume that is half received has no state to show, so the pool's snapshots leave it out. They also leave out
/// the volumes within one that is left out, as no path leads to them.
pub fn covered_now(view: &dyn View, volume: VolumeId) -> Result<BTreeSet<VolumeId>, FsError> {
    let mut covered = BTreeSet::from([volume]);
    if volume != ROOT_VOLUME {
        return Ok(covered);
    }
    let mut inner = BTreeMap::<_, Vec<_>>::new();
    for (id, one) in schema::volumes().all(view)? {
        if !one.is_deleted
            && one.wants_pool_snapshots
            && Tally::load(view, id)?.freeze != Some(Freeze::Receiving)
        {
            inner.entry(one.within).or_default().push(id);
        }
    }
    let mut pending = vec![volume];
    while let Some(outer) = pending.pop() {
        pending.extend(inner.remove(&outer).into_iter().flatten().filter(|id| covered.insert(*id)));
    }
    Ok(covered)
}

/// Fails while a snapshot of `volume` would show work that is half done.
pub fn check_at_rest(view: &dyn View, volume: VolumeId) -> Result<(), FsError> {
    for covered in covered_now(view, volume)? {
        schema::tallies().get(view, &covered)?.map_or(Ok(()), |tally| tally.check_thawed())?;
    }
    for top in dividing(view)? {
        let outer = schema::volumes().get(view, &top.0)?.map(|new| new.within);
        let is_involved = outer == Some(volume) || Inode::load(view, top)?.volume == volume;
        if volume == ROOT_VOLUME || is_involved {
            return Err(FsError::Busy);
        }
    }
    Ok(())
}

/// Records which volumes the pool's snapshot `id` covers.
pub(super) fn note_pool_snapshot(transaction: &mut Transaction, id: SnapshotId) -> Result<(), FsError> {
    let covered = covered_now(transaction, ROOT_VOLUME)?;
    for (own, mut volume) in schema::volumes().all(transaction)? {
        let is_in_pool_snapshots = covered.contains(&own);
        if !volume.is_deleted && volume.is_covered_by(id, ROOT_VOLUME) != is_in_pool_snapshots {
            volume.enter(transaction, Era { from: id, volume: own, is_in_pool_snapshots })?;
            schema::volumes().put(transaction, &own, &volume);
        }
    }
    Ok(())
}

/// The directories that are becoming volumes.
pub fn dividing(view: &dyn View) -> Result<Vec<InodeId>, FsError> {
    let all = schema::transitions().all(view)?.into_iter();
    Ok(all.filter(|(_, one)| matches!(one, Transition::Dividing { .. })).map(|(id, _)| InodeId(id)).collect())
}

/// Whether a directory is one of `tops`, or lies below one.
pub fn is_below(view: &dyn View, directory: InodeId, tops: &[InodeId]) -> Result<bool, FsError> {
    let (mut at, mut on_the_way) = (Some(directory), BTreeSet::new());
    while let Some(directory) = at.filter(|directory| on_the_way.insert(*directory)) {
        if tops.contains(&directory) {
            return Ok(true);
        }
        at = schema::inode(directory).get(view, &())?.map(|inode| inode.parent);
    }
    Ok(false)
}

/// Fails for a rename between volumes, and for a rename below a directory that is becoming a volume, whose walk
/// could miss it.
pub(super) fn check_rename(transaction: &mut Transaction, from: InodeId, to: InodeId) -> Result<(), FsError> {
    if !transaction.has_volumes()? {
        return Ok(());
    }
    let volume = Inode::load(transaction, from)?.volume;
    if transaction.tally(volume)?.is_dividing {
        let tops = dividing(transaction)?;
        if is_below(transaction, from, &tops)? || is_below(transaction, to, &tops)? {
            return Err(FsError::Busy);
        }
    }
    if from == to || Inode::load(transaction, to)?.volume == volume { Ok(()) } else { Err(FsError::Apart) }
}

/// Fails for a hard link between volumes, and for any link in a volume that is being divided, as it could end up
/// between two.
pub fn check_link(transaction: &mut Transaction, file: &Inode, directory: &Inode) -> Result<(), FsError> {
    if transaction.tally(directory.volume)?.is_dividing {
        return Err(FsError::Busy);
    }
    if file.volume == directory.volume { Ok(()) } else { Err(FsError::Apart) }
}
