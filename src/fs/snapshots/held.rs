//! Works out how much file data the snapshots keep from being freed.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Bound, Range};

use serde::{Deserialize, Serialize};

use crate::fs::FsError;
use crate::fs::namespace::schema::{self, Extent, PackId};
use crate::fs::namespace::snapshot::{Snapshot, SnapshotId};
use crate::fs::namespace::versions::VERSIONS_AT_ONCE;
use crate::fs::namespace::{Namespace, ROOT_VOLUME, Schedule};

/// Sizes are of plain file data, before compression and parity.
#[derive(Serialize, Deserialize)]
pub struct SnapshotList {
    /// Oldest first.
    pub snapshots: Vec<SnapshotUse>,
    /// The bytes that deleting all of them would free.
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
    /// The tags that keep the snapshot from being deleted.
    pub holds: Vec<String>,
}

/// What deleting some snapshots would free.
pub struct Held {
    pub together: u64,
    alone: BTreeMap<Holder, u64>,
}

/// Bounds the memory that a count takes. With more edges, the versions are read again for the later packs.
const MAX_EDGES: usize = if cfg!(test) { 2 } else { 1 << 20 };

/// The only snapshot that has an extent, or `None` for all the chosen snapshots together.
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

pub fn list(
    namespace: &Namespace,
    snapshots: Vec<(SnapshotId, Snapshot)>,
    schedule: Schedule,
) -> Result<SnapshotList, FsError> {
    let held = by(namespace, &snapshots.iter().map(|(id, _)| *id).collect())?;
    let describe = |(id, snapshot): (SnapshotId, Snapshot)| SnapshotUse {
        name: snapshot.name,
        taken: snapshot.taken.seconds,
        scheduled: snapshot.period.is_some(),
        held_bytes: held.alone.get(&Some(id)).copied().unwrap_or(0),
        holds: snapshot.holds,
    };
    Ok(SnapshotList {
        snapshots: snapshots.into_iter().map(describe).collect(),
        held_bytes: held.together,
        schedule,
    })
}

pub fn by(namespace: &Namespace, chosen: &BTreeSet<SnapshotId>) -> Result<Held, FsError> {
    let (mut alone, mut first) = (BTreeMap::new(), 0);
    while first < PackId::MAX && !chosen.is_empty() {
        let coverage = cover(namespace, chosen, first)?;
        first = coverage.packs.end;
        count_held(namespace, coverage, &mut alone)?;
    }
    Ok(Held { together: alone.remove(&None).unwrap_or(0), alone })
}

/// Builds the coverage of as many packs as `MAX_EDGES` allows, from `first_pack` on.
fn cover(
    namespace: &Namespace,
    chosen: &BTreeSet<SnapshotId>,
    first_pack: PackId,
) -> Result<Coverage, FsError> {
    let snapshots = BTreeMap::from_iter(namespace.view(|view| schema::snapshots().all(view))?);
    let volumes = BTreeMap::from_iter(namespace.view(|view| schema::volumes().all(view))?);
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
            let volume = volumes.get(&version.volume.unwrap_or(ROOT_VOLUME));
            let users = snapshots
                .range((Bound::Excluded(version.after.min(until)), Bound::Included(until)))
                .rev()
                .take_while(|(_, snapshot)| inode.0 < snapshot.next_inode)
                .filter(|(id, snapshot)| {
                    volume.is_none_or(|volume| volume.is_covered_by(**id, snapshot.volume))
                })
                .map(|(id, _)| *id);
            let (newest, has_several) = (users.clone().next(), users.clone().nth(1).is_some());
            if newest.is_some() && users.clone().all(|id| chosen.contains(&id)) {
                coverage.add(None, extent);
                if !has_several {
                    coverage.add(newest, extent);
                }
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
