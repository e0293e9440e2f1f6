//! Keeps what snapshots need of the rows that change, and shows the metadata as they saw it.
//!
//! The first change to an inode's row after a snapshot saves the old value as a version, or notes
//! that there was none. A saved extent holds its slices as a live one does. So compaction, migration
//! and freeing need not know of snapshots.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};

use super::SnapshotId;
use crate::format::FormatError;
use crate::fs::schema::{self, Counters, Version};
use crate::fs::table::{MAX_NUMBER, decode};
use crate::fs::{Filesystem, FsError, InodeId, slices};
use crate::meta::{Direction, Key, MetaError, Transaction, View, Visitor};

/// Most scans want one row, and a few want thousands.
const PAGE_ROWS: Range<usize> = 4..512;

/// A transaction that saves versions. After a failure to, it must not take effect.
struct Saving<'a> {
    inner: &'a mut dyn Transaction,
    has_snapshots: Option<bool>,
    outcome: Result<(), FsError>,
}

struct Past<'a> {
    present: &'a dyn View,
    snapshot: SnapshotId,
}

impl Filesystem {
    /// Runs a transaction that takes effect if it returns `Ok`. Every change to an inode goes through here.
    pub(in crate::fs) fn change<T>(
        &self,
        mut body: impl FnMut(&mut dyn Transaction) -> Result<T, FsError>,
    ) -> Result<T, FsError> {
        self.meta.change(|inner| {
            let mut saving = Saving { inner, has_snapshots: None, outcome: Ok(()) };
            let value = body(&mut saving);
            saving.outcome.and(value)
        })
    }

    /// Runs `body` on the state that `id` belongs to, with the number that the inode has there.
    pub(in crate::fs) fn view_of<T>(
        &self,
        id: InodeId,
        mut body: impl FnMut(&dyn View, InodeId) -> Result<T, FsError>,
    ) -> Result<T, FsError> {
        self.meta.view(|view| seen_from(view, id, &mut body))
    }
}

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

/// Snapshots that were taken after an inode lost its last name cannot reach it.
fn newest_reaching(view: &dyn View, inode: InodeId) -> Result<Option<SnapshotId>, FsError> {
    newest_with(view, inode, schema::orphans().get(view, &inode.0)?.unwrap_or(MAX_NUMBER))
}

impl Saving<'_> {
    fn save(&mut self, key: &[u8], is_deletion: bool) -> Result<(), FsError> {
        let Some(inode) = schema::inode_of_key(key) else { return Ok(()) };
        let transaction = &mut *self.inner;
        if self.has_snapshots.is_none() {
            self.has_snapshots = Some(Counters::load(transaction)?.snapshots > 0);
        }
        if self.has_snapshots == Some(false) {
            return Ok(());
        }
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
}

impl View for Saving<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, MetaError> {
        self.inner.get(key)
    }

    fn scan(
        &self,
        start: &[u8],
        end: &[u8],
        direction: Direction,
        visit: &mut Visitor,
    ) -> Result<(), MetaError> {
        self.inner.scan(start, end, direction, visit)
    }
}

impl Transaction for Saving<'_> {
    fn put(&mut self, key: Key, value: Vec<u8>) {
        if self.outcome.is_ok() {
            self.outcome = self.save(&key, false);
        }
        self.inner.put(key, value);
    }

    fn delete(&mut self, key: Key) {
        if self.outcome.is_ok() {
            self.outcome = self.save(&key, true);
        }
        self.inner.delete(key);
    }
}

type Rows = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

fn until_full(page: &Rows, limit: usize) -> ControlFlow<()> {
    if page.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
}

impl Past<'_> {
    /// Up to `limit` of the keys that have changed since the snapshot, with their values then.
    fn saved(&self, keys: &Range<Vec<u8>>, direction: Direction, limit: usize) -> Result<Rows, MetaError> {
        let (mut rows, mut outcome) = (Rows::new(), Ok::<_, FormatError>(()));
        let (start, end) = schema::history_around(keys);
        self.present.scan(&start, &end, direction, &mut |stored_key, value| {
            match schema::split_history_key(&stored_key[1..])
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
