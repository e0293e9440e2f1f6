//! Works out how much file data the snapshots keep from being freed.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};

use serde::{Deserialize, Serialize};

use crate::fs::FsError;
use crate::fs::namespace::schema::{self, Extent, PackId};
use crate::fs::namespace::snapshot::{Snapshot, SnapshotId};
use crate::fs::namespace::versions::VERSIONS_AT_ONCE;
use crate::fs::namespace::{Namespace, Schedule};

/// Sizes are of plain file data, before compression and parity.
#[derive(Serialize, Deserialize)]
pub struct SnapshotList {
    /// Oldest first.
    pub snapshots: Vec<SnapshotUse>,
    /// The bytes that deleting all snapshots would free.
    pub held_bytes: u64,
    pub schedule: Schedule,
}

#[derive(Serialize, Deserialize)]
pub struct SnapshotUse {
    pub name: String,
    /// When the snapshot was taken, in seconds since 1970.
    pub taken: i64,
    pub scheduled: bool,
    /// The bytes that deleting only this snapshot would free.
    pub held_bytes: u64,
}

/// Bounds the memory that a count takes. With more edges, the versions are read again for the later packs.
const MAX_EDGES: usize = if cfg!(test) { 2 } else { 1 << 20 };

/// The one snapshot that has an extent, or `None` for all of them together.
type Holder = Option<SnapshotId>;

/// How many saved extents of each holder cover each byte of `packs`. It is kept as edges: the change in that
/// number at each offset where an extent starts or ends.
struct Coverage {
    packs: Range<PackId>,
    edges: BTreeMap<(PackId, Holder, u64), i64>,
}

impl Coverage {
    fn add(&mut self, holder: Holder, Extent { origin, length }: Extent) {
        if !self.packs.contains(&origin.pack) {
            return;
        }
        for (offset, change) in [(origin.offset, 1), (origin.offset + length, -1)] {
            let edge = (origin.pack, holder, offset);
            let sum = self.edges.remove(&edge).unwrap_or(0) + change;
            self.edges.extend((sum != 0).then_some((edge, sum)));
        }
        if self.edges.len() > MAX_EDGES
            && let Some((&(last, ..), _)) =
                self.edges.last_key_value().filter(|(last, _)| last.0 > self.packs.start)
        {
            self.edges.split_off(&(last, None, 0));
            self.packs.end = last;
        }
    }
}

pub fn list(namespace: &Namespace, schedule: Schedule) -> Result<SnapshotList, FsError> {
    let snapshots = BTreeMap::from_iter(namespace.view(|view| schema::snapshots().all(view))?);
    let (mut held, mut first) = (BTreeMap::new(), 0);
    while first < PackId::MAX {
        let coverage = cover(namespace, &snapshots, first)?;
        first = coverage.packs.end;
        count_held(namespace, coverage, &mut held)?;
    }
    let held_by = |holder| held.get(&holder).copied().unwrap_or(0);
    let describe = |(id, snapshot): (SnapshotId, Snapshot)| SnapshotUse {
        name: snapshot.name,
        taken: snapshot.taken.seconds,
        scheduled: snapshot.period.is_some(),
        held_bytes: held_by(Some(id)),
    };
    Ok(SnapshotList {
        snapshots: snapshots.into_iter().map(describe).collect(),
        held_bytes: held_by(None),
        schedule,
    })
}

/// Builds the coverage of as many packs as `MAX_EDGES` allows, from `first_pack` on.
fn cover(
    namespace: &Namespace,
    snapshots: &BTreeMap<SnapshotId, Snapshot>,
    first_pack: PackId,
) -> Result<Coverage, FsError> {
    let mut coverage = Coverage { packs: first_pack..PackId::MAX, edges: BTreeMap::new() };
    let mut next = Some(Vec::new());
    while let Some(first) = next {
        let page = namespace.view(|view| schema::all_versions().page(view, &first, VERSIONS_AT_ONCE))?;
        next = page.get(VERSIONS_AT_ONCE - 1).map(|(last, _)| [last, &[0][..]].concat());
        for (version_key, version) in page {
            let (key, until) = schema::split_version_key(&version_key)?;
            let (Some(extent), Some(inode)) = (version.extent(key)?, schema::inode_of_key(key)) else {
                continue;
            };
            coverage.add(None, extent);
            let covered =
                snapshots.range((Bound::Excluded(version.after.min(until)), Bound::Included(until)));
            let mut users = covered.rev().take_while(|(_, snapshot)| inode.0 < snapshot.next_inode);
            if let (Some((&only, _)), None) = (users.next(), users.next()) {
                coverage.add(Some(only), extent);
            }
        }
    }
    Ok(coverage)
}

/// Adds to `held`, for each holder, the bytes that only that holder's extents refer to.
fn count_held(
    namespace: &Namespace,
    coverage: Coverage,
    held: &mut BTreeMap<Holder, u64>,
) -> Result<(), FsError> {
    let (mut count, mut start) = (0, 0);
    for ((pack, holder, end), change) in coverage.edges {
        if count > 0 {
            let slices =
                namespace.view(|view| schema::slices(pack).overlapping(view, &(start..end), usize::MAX))?;
            let alone = slices.into_iter().filter(|(_, slice)| slice.references == count as u64);
            *held.entry(holder).or_default() += alone
                .map(|(at, slice)| end.min(at + slice.length).saturating_sub(start.max(at)))
                .sum::<u64>();
        }
        (count, start) = (count + change, end);
    }
    Ok(())
}
