//! Keeps what snapshots need of the rows that change, and shows the metadata as they saw it.
//!
//! The first change to an inode's row after a snapshot saves the old value as a version, or notes
//! that there was none. A saved extent holds its slices as a live one does. So compaction, migration
//! and freeing need not know of snapshots.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};

use super::schema::{self, Version};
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

struct Past<'a> {
    present: &'a dyn View,
    snapshot: SnapshotId,
}

/// Runs `body` on the state that `id` belongs to, with the number that the inode has there.
pub fn seen_from<T>(
    present: &dyn View,
    id: InodeId,
    body: impl FnOnce(&dyn View, InodeId) -> Result<T, FsError>,
) -> Result<T, FsError> {
    let Some((snapshot, own_id)) = id.in_a_snapshot() else { return body(present, id) };
    schema::snapshots().get(present, &snapshot)?.ok_or(FsError::Stale)?;
    body(&Past { present, snapshot }, own_id)
}

/// The newest snapshot up to `last` that was taken after the inode was made.
pub fn newest_with(view: &dyn View, inode: InodeId, last: SnapshotId) -> Result<Option<SnapshotId>, FsError> {
    let newest = schema::snapshots().last_up_to(view, last)?;
    Ok(newest.filter(|(_, snapshot)| inode.0 < snapshot.next_inode).map(|(id, _)| id))
}

/// Whether a snapshot has the inode, and so keeps what is deleted from it.
pub fn is_in_a_snapshot(view: &dyn View, inode: InodeId) -> Result<bool, FsError> {
    Ok(newest_reaching(view, inode)?.is_some())
}

/// The newest snapshot in which the inode has a name. Those taken after it lost its last name cannot reach
/// it.
fn newest_reaching(view: &dyn View, inode: InodeId) -> Result<Option<SnapshotId>, FsError> {
    newest_with(view, inode, schema::orphans().get(view, &inode.0)?.unwrap_or(MAX_NUMBER))
}

/// Saves the row under `key`, which is about to change, unless the inode's newest snapshot has a version of it.
pub(super) fn save_version(
    transaction: &mut Transaction,
    inode: InodeId,
    key: &[u8],
    is_deletion: bool,
) -> Result<(), FsError> {
    let Some(until) = newest_reaching(transaction, inode)? else { return Ok(()) };

    let versions = schema::versions(key);
    let after = match versions.last_up_to(transaction, MAX_NUMBER)? {
        Some((saved_until, saved)) if saved_until >= until => {
            // A row that came and went between two snapshots leaves nothing.
            if is_deletion && saved.value.is_none() {
                versions.delete(transaction, &saved_until);
            }
            return Ok(());
        }
        earlier => earlier.map_or(0, |(saved_until, _)| saved_until),
    };
    let version = Version { after, value: transaction.get(key)?.map(Into::into) };
    if let Some(extent) = version.extent(key)? {
        slices::share(transaction, extent.origin, extent.length)?;
    }
    if version.value.is_some() || !is_deletion {
        versions.put(transaction, &until, &version);
    }
    Ok(())
}

/// Drops one page of the versions that no snapshot needs. Returns where the next page starts.
pub fn sweep_step(transaction: &mut Transaction, first: &[u8]) -> Result<Option<Vec<u8>>, FsError> {
    let mut page = schema::all_versions().page(transaction, first, VERSIONS_AT_ONCE + 1)?;
    let next = page.split_off(page.len().min(VERSIONS_AT_ONCE)).pop().map(|(next, _)| next);
    for (version_key, version) in page {
        let (key, until) = schema::split_version_key(&version_key)?;
        let inode = schema::inode_of_key(key).ok_or(FsError::Inconsistent("a version is of no inode"))?;
        if newest_with(transaction, inode, until)?.is_none_or(|newest| newest <= version.after) {
            schema::all_versions().delete(transaction, &version_key);
            if let Some(extent) = version.extent(key)? {
                slices::release(transaction, extent.origin, extent.length)?;
            }
        }
    }
    Ok(next)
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
