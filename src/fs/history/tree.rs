//! One state of a volume: a snapshot, or the present.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::fs::FsError;
use crate::fs::namespace::schema::{self, Extent, Listed, Origin};
use crate::fs::namespace::snapshot::{Snapshot, SnapshotId};
use crate::fs::namespace::versions::Past;
use crate::fs::namespace::{Inode, InodeId, VolumeId, usage, volume};
use crate::meta::{Direction, MetaError, View, Visitor};

pub struct Tree {
    pub top: InodeId,
    /// `None` for the present.
    pub snapshot: Option<(SnapshotId, Snapshot)>,
    pub covered: BTreeSet<VolumeId>,
    /// The tops of the volumes that are not covered, whether or not the tree leads to them.
    pub stubs: BTreeMap<InodeId, Inode>,
}

/// A tree, in one state of the rows.
#[derive(Clone, Copy)]
pub struct Seen<'a> {
    tree: &'a Tree,
    present: &'a dyn View,
}

impl Tree {
    pub fn of_snapshot(view: &dyn View, id: SnapshotId) -> Result<Self, FsError> {
        usage::check_counted(view)?;
        let snapshot = schema::snapshots().get(view, &id)?.ok_or(FsError::Stale)?;
        let (mut covered, mut stubs) = (BTreeSet::new(), BTreeMap::new());
        for (own, volume) in schema::volumes().all(view)? {
            covered.extend((volume.since <= id && volume.is_covered_by(id, snapshot.volume)).then_some(own));
            stubs.extend(volume.stub_in(own, id, &snapshot).map(|stub| (InodeId(own), stub)));
        }
        Ok(Self { top: InodeId(snapshot.volume), snapshot: Some((id, snapshot)), covered, stubs })
    }

    /// What a snapshot of `top` would have now.
    pub fn live(view: &dyn View, top: VolumeId) -> Result<Self, FsError> {
        usage::check_counted(view)?;
        volume::check_at_rest(view, top)?;
        let covered = volume::covered_now(view, top)?;
        let others = schema::volumes().all(view)?.into_iter().filter(|(own, _)| !covered.contains(own));
        let stubs = others.map(|(own, volume)| (InodeId(own), volume.stub(own, top))).collect();
        Ok(Self { top: InodeId(top), snapshot: None, covered, stubs })
    }

    /// Fails if the snapshot has been deleted, as its rows may then be anything.
    pub fn seen_in<'a>(&'a self, present: &'a dyn View) -> Result<Seen<'a>, FsError> {
        if let Some((id, _)) = &self.snapshot {
            schema::snapshots().get(present, id)?.ok_or(FsError::Stale)?;
        }
        Ok(Seen { tree: self, present })
    }

    /// The number under which readers know an inode of this tree.
    pub fn number_of(&self, id: InodeId) -> InodeId {
        self.snapshot.as_ref().map_or(id, |(snapshot, _)| id.within(*snapshot))
    }
}

impl Seen<'_> {
    /// An inode that has a name in the tree, and is no stub.
    pub fn real(&self, id: InodeId) -> Result<Option<Inode>, FsError> {
        let is_later = self.tree.snapshot.as_ref().is_some_and(|(_, snapshot)| id.0 >= snapshot.next_inode);
        if is_later || self.tree.stubs.contains_key(&id) {
            return Ok(None);
        }
        let inode = schema::inode(id).get(self, &())?;
        Ok(inode.filter(|inode| inode.links > 0 && self.tree.covered.contains(&inode.volume)))
    }

    /// What a name of the tree leads to.
    pub fn inode(&self, id: InodeId) -> Result<Inode, FsError> {
        self.real(id)?.or_else(|| self.tree.stubs.get(&id).cloned()).ok_or(FsError::Stale)
    }

    pub fn entry(&self, directory: InodeId, name: &[u8]) -> Result<Option<InodeId>, FsError> {
        if self.tree.stubs.contains_key(&directory) {
            return Ok(None);
        }
        Ok(schema::entries(directory).get(self, name)?.map(|entry| entry.inode))
    }

    /// Up to `limit` entries with positions above `after`.
    pub fn list(&self, directory: InodeId, after: u64, limit: usize) -> Result<Vec<(u64, Listed)>, FsError> {
        if self.tree.stubs.contains_key(&directory) {
            return Ok(Vec::new());
        }
        schema::listing(directory).page(self, &(after + 1), limit)
    }

    /// Follows names from the top. It follows no symlink.
    pub fn find(&self, names: &[&[u8]]) -> Result<Option<InodeId>, FsError> {
        let step =
            |at: Option<InodeId>, name: &&[u8]| at.map_or(Ok(None), |directory| self.entry(directory, name));
        names.iter().try_fold(Some(self.tree.top), step)
    }

    pub fn xattrs(&self, id: InodeId, inode: &Inode) -> Result<BTreeMap<Vec<u8>, Vec<u8>>, FsError> {
        let rows = if inode.xattr_name_bytes == 0 { Vec::new() } else { schema::xattrs(id).all(self)? };
        Ok(rows.into_iter().map(|(name, value)| (name, value.into_vec())).collect())
    }

    fn past(&self) -> Option<Past<'_>> {
        self.tree.snapshot.as_ref().map(|(snapshot, _)| Past { present: self.present, snapshot: *snapshot })
    }
}

impl View for Seen<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, MetaError> {
        self.past().map_or_else(|| self.present.get(key), |past| past.get(key))
    }

    fn scan(
        &self,
        start: &[u8],
        end: &[u8],
        direction: Direction,
        visit: &mut Visitor,
    ) -> Result<(), MetaError> {
        match self.past() {
            Some(past) => past.scan(start, end, direction, visit),
            None => self.present.scan(start, end, direction, visit),
        }
    }
}

/// A range of a file, with where its new bytes start, or `None` if it has become a hole.
pub type ChangedRange = (Range<u64>, Option<Origin>);

/// The ranges in which two lists of extents differ.
pub fn differing_ranges(old: &[(u64, Extent)], new: &[(u64, Extent)]) -> Vec<ChangedRange> {
    let edges = old.iter().chain(new).flat_map(|(start, extent)| [*start, start + extent.length]);
    let edges = Vec::from_iter(BTreeSet::from_iter(edges));
    let origin_at = |extents: &[(u64, Extent)], offset: u64| {
        let (start, extent) = extents[..extents.partition_point(|(start, _)| *start <= offset)].last()?;
        (offset < start + extent.length).then(|| extent.origin.skip(offset - start))
    };
    let mut ranges: Vec<ChangedRange> = Vec::new();
    for pair in edges.windows(2) {
        let origin = origin_at(new, pair[0]);
        match ranges.last_mut() {
            _ if origin == origin_at(old, pair[0]) => {}
            Some((last, first))
                if last.end == pair[0] && first.map(|first| first.skip(last.end - last.start)) == origin =>
            {
                last.end = pair[1]
            }
            _ => ranges.push((pair[0]..pair[1], origin)),
        }
    }
    ranges
}
