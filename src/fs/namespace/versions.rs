//! Keeps what snapshots need of the rows that change, and shows the metadata as they saw it.
//!
//! The first change to an inode's row after a snapshot saves the old value as a version, or notes
//! that there was none. A saved extent holds its slices as a live one does. So compaction, migration
//! and freeing need not know of snapshots.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};

use super::schema::{self, ROOT_VOLUME, Version, VolumeId};
use super::snapshot::SnapshotId;
use super::table::{MAX_NUMBER, decode};
use super::{InodeId, Transaction, slices};
use crate::format::FormatError;
use crate::fs::FsError;
use crate::meta::{Direction, MetaError, View, Visitor};

/// How many versions one step reads. Tiny in the simulation, which has few.
pub const VERSIONS_AT_ONCE: usize = if cfg!(test) { 4 } else { 512 };
/// The smallest and largest page of a scan. Most scans want one row, and a few want thousands.
const PAGE_ROWS: Range<usize> = 4..512;

/// The rows as a snapshot saw them. They are right only for the inodes of the volumes that it covers.
pub struct Past<'a> {
    pub present: &'a dyn View,
    pub snapshot: SnapshotId,
}

/// An inode, and its volume if the pool has volumes.
pub type Member = (InodeId, Option<VolumeId>);

/// The newest snapshot up to `last` that covers the inode's volume, and was taken after the inode was made.
pub fn newest_with(
    view: &dyn View,
    (inode, volume): Member,
    last: SnapshotId,
) -> Result<Option<SnapshotId>, FsError> {
    let newest = match schema::volumes().get(view, &volume.unwrap_or(ROOT_VOLUME))? {
        Some(volume) => volume.newest_snapshot(view, last)?,
        None => schema::snapshots().last_up_to(view, last)?.map(|(id, snapshot)| (id, snapshot.next_inode)),
    };
    Ok(newest.filter(|(_, next_inode)| inode.0 < *next_inode).map(|(id, _)| id))
}

/// Whether a snapshot has the inode, and so keeps what is deleted from it.
pub fn is_in_a_snapshot(view: &dyn View, inode: InodeId) -> Result<bool, FsError> {
    let volume = schema::inode(inode).get(view, &())?.map(|inode| inode.volume);
    Ok(newest_reaching(view, (inode, volume))?.is_some())
}

/// The newest snapshot in which the inode has a name. A snapshot that was taken after its last name went cannot
/// reach it.
fn newest_reaching(view: &dyn View, member: Member) -> Result<Option<SnapshotId>, FsError> {
    newest_with(view, member, schema::orphans().get(view, &member.0.0)?.unwrap_or(MAX_NUMBER))
}

/// Whether each version of an inode's rows was saved while it was in `volume`.
pub fn are_all_of(view: &dyn View, inode: InodeId, volume: VolumeId) -> Result<bool, FsError> {
    let (keys, mut outcome) = (schema::keys_of(inode), Ok(true));
    let [start, end] = [keys.start, keys.end].map(|key| schema::all_versions().key(&key));
    view.scan(&start, &end, Direction::Ascending, &mut |_, value| {
        outcome = decode::<Version>(value).map(|version| version.volume == Some(volume));
        if outcome == Ok(true) { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    Ok(outcome?)
}

/// Saves the row under `key`, which is about to get `value`, unless the inode's newest snapshot has a version
/// of it.
pub(super) fn save_version(
    transaction: &mut Transaction,
    member: Member,
    key: &[u8],
    value: Option<&[u8]>,
) -> Result<(), FsError> {
    let Some(until) = newest_reaching(transaction, member)? else { return Ok(()) };
    let after = match schema::versions(key).last_up_to(transaction, MAX_NUMBER)? {
        Some((saved_until, saved)) if saved_until >= until => {
            // A row that is back as it was needs no version.
            let is_back = saved.value.as_ref().map(|value| &value[..]) == value;
            return if is_back { drop_version(transaction, key, saved_until, &saved) } else { Ok(()) };
        }
        earlier => earlier.map_or(0, |(saved_until, _)| saved_until),
    };
    let old = transaction.get(key)?;
    if old.as_deref() == value {
        return Ok(());
    }
    put_version(transaction, key, until, &Version { after, value: old.map(Into::into), volume: member.1 }, 1)
}

/// `references` is what the version adds to those of an extent's slices.
fn put_version(
    transaction: &mut Transaction,
    key: &[u8],
    until: SnapshotId,
    version: &Version,
    references: i64,
) -> Result<(), FsError> {
    schema::versions(key).put(transaction, &until, version);
    if let Some(volume) = version.volume {
        schema::changes(volume).put(transaction, &schema::change_key(until, key), &version.after);
    }
    let Some(extent) = version.extent(key)? else { return Ok(()) };
    slices::count(
        transaction,
        extent.origin,
        extent.length,
        references,
        version.volume.map(|volume| (volume, 1)),
    )
}

fn drop_version(
    transaction: &mut Transaction,
    key: &[u8],
    until: SnapshotId,
    version: &Version,
) -> Result<(), FsError> {
    schema::versions(key).delete(transaction, &until);
    if let Some(volume) = version.volume {
        schema::changes(volume).delete(transaction, &schema::change_key(until, key));
    }
    let Some(extent) = version.extent(key)? else { return Ok(()) };
    slices::count(transaction, extent.origin, extent.length, -1, version.volume.map(|volume| (volume, -1)))
}

/// Visits one page of the versions, each with its row's key and its last snapshot. Returns where the next page
/// starts.
fn each_of_page(
    transaction: &mut Transaction,
    first: &[u8],
    visit: impl Fn(&mut Transaction, &[u8], SnapshotId, Version) -> Result<(), FsError>,
) -> Result<Option<Vec<u8>>, FsError> {
    let mut page = schema::all_versions().page(transaction, first, VERSIONS_AT_ONCE + 1)?;
    let next = page.split_off(page.len().min(VERSIONS_AT_ONCE)).pop().map(|(next, _)| next);
    for (version_key, version) in page {
        let (key, until) = schema::split_version_key(&version_key)?;
        visit(transaction, key, until, version)?;
    }
    Ok(next)
}

/// Drops one page of the versions that no snapshot needs. Returns where the next page starts.
pub fn sweep_step(transaction: &mut Transaction, first: &[u8]) -> Result<Option<Vec<u8>>, FsError> {
    each_of_page(transaction, first, |transaction, key, until, version| {
        let inode = schema::inode_of_key(key).ok_or(FsError::Inconsistent("a version is of no inode"))?;
        match newest_with(transaction, (inode, version.volume), until)? {
            Some(newest) if newest > version.after => Ok(()),
            _ => drop_version(transaction, key, until, &version),
        }
    })
}

/// Gives the root volume one page of the versions from before there were volumes. Returns where the next page
/// starts.
pub fn adopt_step(transaction: &mut Transaction, first: &[u8]) -> Result<Option<Vec<u8>>, FsError> {
    each_of_page(transaction, first, |transaction, key, until, version| match version.volume {
        Some(_) => Ok(()),
        None => put_version(transaction, key, until, &Version { volume: Some(ROOT_VOLUME), ..version }, 0),
    })
}

type Rows = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

fn until_full(page: &Rows, limit: usize) -> ControlFlow<()> {
    if page.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
}

impl Past<'_> {
    /// Up to `limit` of the keys that have changed since the snapshot, with their values then.
    fn saved(&self, keys: &Range<Vec<u8>>, direction: Direction, limit: usize) -> Result<Rows, MetaError> {
        let (mut rows, mut outcome) = (Rows::new(), Ok::<_, FormatError>(()));
        let (start, end) = schema::versions_around(keys);
        self.present.scan(&start, &end, direction, &mut |stored_key, value| {
            match schema::split_version_key(&stored_key[1..])
                .and_then(|key| Ok((key, decode::<Version>(value)?)))
            {
                Ok(((key, until), version)) => {
                    let is_wanted = (&keys.start[..]..&keys.end[..]).contains(&key);
                    if is_wanted && version.after < self.snapshot && self.snapshot <= until {
                        rows.insert(key.to_vec(), version.value.map(|value| value.into_vec()));
                    }
                }
                Err(error) => outcome = Err(error),
            }
            until_full(&rows, limit)
        })?;
        Ok(outcome.map(|()| rows)?)
    }
}

impl View for Past<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, MetaError> {
        if schema::inode_of_key(key).is_some()
            && let Some((_, value)) =
                self.saved(&(key.to_vec()..[key, &[0]].concat()), Direction::Descending, 1)?.pop_first()
        {
            return Ok(value);
        }
        self.present.get(key)
    }

    fn scan(
        &self,
        start: &[u8],
        end: &[u8],
        direction: Direction,
        visit: &mut Visitor,
    ) -> Result<(), MetaError> {
        if schema::inode_of_key(start).is_none() {
            return self.present.scan(start, end, direction, visit);
        }
        let (mut left, mut limit) = (start.to_vec()..end.to_vec(), PAGE_ROWS.start);
        while !left.is_empty() {
            let (mut covered, mut rows) = (left.clone(), Rows::new());
            self.present.scan(&left.start, &left.end, direction, &mut |key, value| {
                rows.insert(key.to_vec(), Some(value.to_vec()));
                until_full(&rows, limit)
            })?;
            direction.cut_to_page(&mut covered, &rows, limit);
            let mut saved = self.saved(&covered, direction, limit)?;
            direction.cut_to_page(&mut covered, &saved, limit);
            rows.append(&mut saved);

            let mut page =
                rows.range(covered.clone()).filter_map(|(key, value)| Some((key, value.as_ref()?)));
            while let Some((key, value)) = direction.step(&mut page) {
                if visit(key, value).is_break() {
                    return Ok(());
                }
            }
            left = direction.rest_after(left, covered);
            limit = PAGE_ROWS.end.min(4 * limit);
        }
        Ok(())
    }
}
