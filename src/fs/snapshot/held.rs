//! Works out how much file data the snapshots keep from being freed.

use std::collections::BTreeMap;
use std::ops::Bound;

use serde::{Deserialize, Serialize};

use super::{Schedule, SnapshotId, VERSIONS_AT_ONCE};
use crate::fs::schema::{self, Extent, PackId};
use crate::fs::{Filesystem, FsError};

/// Sizes are of plain file data, before compression and parity.
#[derive(Serialize, Deserialize)]
pub struct Snapshots {
    /// Oldest first.
    pub snapshots: Vec<SnapshotUse>,
    /// What deleting all of them would free.
    pub held_bytes: u64,
    pub schedule: Schedule,
}

#[derive(Serialize, Deserialize)]
pub struct SnapshotUse {
    pub name: String,
    /// In seconds since 1970.
    pub taken: i64,
    pub scheduled: bool,
    /// What deleting it alone would free.
    pub held_bytes: u64,
}

/// At each origin, by how much the number of some extents that cover it changes.
#[derive(Default)]
struct Coverage(BTreeMap<(PackId, u64), i64>);

impl Coverage {
    fn add(&mut self, Extent { origin, length }: Extent) {
        *self.0.entry((origin.pack, origin.offset)).or_default() += 1;
        *self.0.entry((origin.pack, origin.offset + length)).or_default() -= 1;
    }
}

impl Filesystem {
    /// It holds no lock for long, so while files change the sizes are near rather than exact.
    pub fn snapshots(&self) -> Result<Snapshots, FsError> {
        let snapshots = BTreeMap::from_iter(self.meta.view(|view| schema::snapshots().all(view))?);
        let (mut by_all, mut by_one) = (Coverage::default(), BTreeMap::<SnapshotId, Coverage>::new());
        let mut next = Some(Vec::new());
        while let Some(first) = next {
            let page = self.meta.view(|view| schema::history().page(view, &first, VERSIONS_AT_ONCE))?;
            next = page.get(VERSIONS_AT_ONCE - 1).map(|(last, _)| [last, &[0][..]].concat());
            for (history_key, version) in page {
                let (key, until) = schema::split_history_key(&history_key)?;
                let (Some(extent), Some(inode)) = (version.extent(key)?, schema::inode_of_key(key)) else {
                    continue;
                };
                by_all.add(extent);
                let covered =
                    snapshots.range((Bound::Excluded(version.after.min(until)), Bound::Included(until)));
                let mut users = covered.rev().take_while(|(_, snapshot)| inode.0 < snapshot.next_inode);
                if let (Some((&only, _)), None) = (users.next(), users.next()) {
                    by_one.entry(only).or_default().add(extent);
                }
            }
        }
        let describe = |(id, snapshot): (SnapshotId, super::Snapshot)| {
            Ok(SnapshotUse {
                name: snapshot.name,
                taken: snapshot.taken.seconds,
                scheduled: snapshot.period.is_some(),
                held_bytes: self.used_only_by(by_one.remove(&id).unwrap_or_default())?,
            })
        };
        Ok(Snapshots {
            snapshots: snapshots.into_iter().map(describe).collect::<Result<_, FsError>>()?,
            held_bytes: self.used_only_by(by_all)?,
            schedule: self.schedule()?,
        })
    }

    /// The bytes that have no references but those of these extents.
    fn used_only_by(&self, coverage: Coverage) -> Result<u64, FsError> {
        let (mut bytes, mut count, mut start) = (0, 0, 0);
        for ((pack, end), change) in coverage.0 {
            if count > 0 {
                let slices = self
                    .meta
                    .view(|view| schema::slices(pack).overlapping(view, &(start..end), usize::MAX))?;
                let alone = slices.into_iter().filter(|(_, slice)| slice.references == count as u64);
                bytes += alone
                    .map(|(at, slice)| end.min(at + slice.length).saturating_sub(start.max(at)))
                    .sum::<u64>();
            }
            (count, start) = (count + change, end);
        }
        Ok(bytes)
    }
}
