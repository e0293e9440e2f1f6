//! Finds what changed between two states, from the versions that were saved in between. No unchanged part of
//! the tree is read.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::tree::ChangedRange;
use super::{Seen, Tree, differing_ranges};
use crate::fs::FsError;
use crate::fs::coherence::Outdated;
use crate::fs::namespace::schema::{self, Part};
use crate::fs::namespace::snapshot::SnapshotId;
use crate::fs::namespace::table::MAX_NUMBER;
use crate::fs::namespace::versions::VERSIONS_AT_ONCE;
use crate::fs::namespace::{Inode, InodeId, Namespace, TreeWalk, VolumeId, extents};

/// One name of an inode.
#[derive(Clone)]
pub struct Link {
    pub directory: InodeId,
    pub name: Vec<u8>,
    pub id: InodeId,
}

/// What differs between two states. An inode is *kept* if both have it, and not as a stub.
pub struct Changes<'a> {
    namespace: &'a Namespace,
    pub old: &'a Tree,
    pub new: &'a Tree,
    /// The old state's inodes whose rows may differ, each with the offsets of its extents that may differ.
    pub touched: BTreeMap<InodeId, Vec<u64>>,
    /// Every name that only the old state has.
    pub removed: Vec<Link>,
    /// The names that only the new state has, as far as they are in kept directories.
    pub added: Vec<Link>,
}

/// Visits, a page at a time, the keys of the rows that have changed from snapshot `snapshots.start` to snapshot
/// `snapshots.end`, or to the present if there is none so late. Some may have changed back.
pub fn each_changed_key(
    namespace: &Namespace,
    volumes: impl IntoIterator<Item = VolumeId>,
    snapshots: Range<SnapshotId>,
    mut visit: impl FnMut(Vec<(InodeId, Vec<u8>)>) -> Result<(), FsError>,
) -> Result<(), FsError> {
    let snapshot = namespace.view(|view| schema::snapshots().get(view, &snapshots.start))?;
    let next_inode = snapshot.ok_or(FsError::Stale)?.next_inode;
    for volume in volumes {
        let mut next = Some(schema::change_key(snapshots.start, &[]));
        while let Some(first) = next {
            let page = namespace.view(|view| schema::changes(volume).page(view, &first, VERSIONS_AT_ONCE))?;
            next = page.get(VERSIONS_AT_ONCE - 1).map(|(last, _)| [last, &[0][..]].concat());
            let mut keys = Vec::new();
            for (change_key, after) in &page {
                let (until, key) = schema::split_change_key(change_key)?;
                if until >= snapshots.end {
                    next = None;
                    break;
                }
                let id = schema::inode_of_key(key).filter(|id| id.0 < next_inode && *after < snapshots.start);
                keys.extend(id.map(|id| (id, key.to_vec())));
            }
            visit(keys)?;
        }
    }
    Ok(())
}

/// What the kernel must drop, if it has seen either a snapshot or the present and is to see the other.
pub fn outdated_since(
    namespace: &Namespace,
    volumes: &[VolumeId],
    snapshot: SnapshotId,
) -> Result<Outdated, FsError> {
    let mut outdated = Outdated::default();
    each_changed_key(namespace, volumes.iter().copied(), snapshot..MAX_NUMBER, |keys| {
        for (id, key) in keys {
            match Part::of_key(&key) {
                Part::Entry(name) => outdated.add_name(id, name),
                _ => drop(outdated.inodes.insert(id)),
            }
        }
        Ok(())
    })?;
    Ok(outdated)
}

impl<'a> Changes<'a> {
    /// `old` is a snapshot, and older than `new`.
    pub fn between(namespace: &'a Namespace, old: &'a Tree, new: &'a Tree) -> Result<Self, FsError> {
        let number = |tree: &Tree| tree.snapshot.as_ref().map_or(MAX_NUMBER, |(id, _)| *id);
        let mut changes =
            Self { namespace, old, new, touched: BTreeMap::new(), removed: Vec::new(), added: Vec::new() };
        let volumes = old.covered.union(&new.covered).copied();
        each_changed_key(namespace, volumes, number(old)..number(new), |keys| changes.take_in(&keys))?;
        changes.replace_those_that_changed_sides()?;
        changes.list_removed_directories()?;
        Ok(changes)
    }

    /// Runs `body` on both states, perhaps more than once.
    pub fn view<T>(&self, mut body: impl FnMut(Seen, Seen) -> Result<T, FsError>) -> Result<T, FsError> {
        self.namespace.view(|view| body(self.old.seen_in(view)?, self.new.seen_in(view)?))
    }

    /// An inode in both states, if it is kept.
    pub fn kept(&self, id: InodeId) -> Result<Option<(Inode, Inode)>, FsError> {
        self.view(|old, new| both(old, new, id))
    }

    fn take_in(&mut self, keys: &[(InodeId, Vec<u8>)]) -> Result<(), FsError> {
        let (removed, added) = self.view(|old, new| {
            let (mut removed, mut added, mut last) = (Vec::new(), Vec::new(), None);
            for &(directory, ref key) in keys {
                let Part::Entry(name) = Part::of_key(key) else { continue };
                if last.is_none_or(|(id, _)| id != directory) {
                    last = Some((directory, both(old, new, directory)?.is_some()));
                }
                if last != Some((directory, true)) {
                    continue;
                }
                let (before, after) = (old.entry(directory, name)?, new.entry(directory, name)?);
                if before != after {
                    let link = |id| Link { directory, name: name.into(), id };
                    removed.extend(before.map(link));
                    added.extend(after.map(link));
                }
            }
            Ok((removed, added))
        })?;
        self.removed.extend(removed);
        self.added.extend(added);
        for (id, key) in keys {
            let offsets = self.touched.entry(*id).or_default();
            if let Part::Extent(offset) = Part::of_key(key) {
                offsets.push(offset);
            }
        }
        Ok(())
    }

    /// A directory that is a stub in one state alone counts as removed and made again, though its name stayed.
    fn replace_those_that_changed_sides(&mut self) -> Result<(), FsError> {
        let [old_stubs, new_stubs] =
            [self.old, self.new].map(|tree| BTreeSet::from_iter(tree.stubs.keys().copied()));
        for &id in old_stubs.symmetric_difference(&new_stubs) {
            let link = self.view(|old, new| {
                let (real, other) = if new_stubs.contains(&id) { (old, new) } else { (new, old) };
                let Some(Inode { parent, .. }) = real.real(id)? else { return Ok(None) };
                let Some(name) = super::paths::name_of_directory(real, id)? else { return Ok(None) };
                let has_stayed = both(old, new, parent)?.is_some() && other.entry(parent, &name)? == Some(id);
                Ok(has_stayed.then_some(Link { directory: parent, name, id }))
            })?;
            self.removed.extend(link.clone());
            self.added.extend(link);
        }
        Ok(())
    }

    /// Adds the names in removed directories, as those need not have versions of their own.
    fn list_removed_directories(&mut self) -> Result<(), FsError> {
        let mut next = 0;
        while let Some(&Link { id, .. }) = self.removed.get(next) {
            next += 1;
            let is_gone = self.view(|old, new| {
                Ok(old.real(id)?.is_some_and(|inode| inode.is_directory()) && new.real(id)?.is_none())
            })?;
            if is_gone {
                let links = links_in(self.namespace, self.old, id)?;
                self.removed.extend(links);
            }
        }
        Ok(())
    }

    /// Where a kept file's data differs.
    pub fn changed_ranges(
        &self,
        id: InodeId,
        (before, after): &(Inode, Inode),
    ) -> Result<Vec<ChangedRange>, FsError> {
        let mut suspects = Vec::from_iter(std::iter::once(before.size..after.size));
        for offsets in self.touched.get(&id).map_or(&[][..], Vec::as_slice).chunks(VERSIONS_AT_ONCE) {
            suspects.extend(self.view(|old, new| {
                let mut ranges = Vec::new();
                for (side, &offset) in offsets.iter().flat_map(|offset| [(old, offset), (new, offset)]) {
                    let extent = schema::extents(id).get(&side, &offset)?;
                    ranges.extend(extent.map(|extent| offset..after.size.min(offset + extent.length)));
                }
                Ok(ranges)
            })?);
        }
        suspects.sort_by_key(|range| range.start);
        let (mut ranges, mut reached) = (Vec::new(), 0);
        for Range { start, end } in suspects {
            reached = reached.max(start);
            while reached < end {
                let (differing, next) = self.view(|old, new| {
                    let length = extents::length_for_one_transaction(&old, id, reached, end - reached)?;
                    let range =
                        reached..reached + extents::length_for_one_transaction(&new, id, reached, length)?;
                    let had = extents::within(&old, id, &(range.start..range.end.min(before.size)))?;
                    Ok((differing_ranges(&had, &extents::within(&new, id, &range)?), range.end))
                })?;
                ranges.extend(differing);
                reached = next;
            }
        }
        Ok(ranges)
    }
}

fn both(old: Seen, new: Seen, id: InodeId) -> Result<Option<(Inode, Inode)>, FsError> {
    let Some(before) = old.real(id)? else { return Ok(None) };
    Ok(new.real(id)?.map(|after| (before, after)))
}

/// All the names in one directory.
pub(super) fn links_in(namespace: &Namespace, tree: &Tree, directory: InodeId) -> Result<Vec<Link>, FsError> {
    let (mut links, mut walk) = (Vec::new(), TreeWalk::new(namespace));
    walk.enter(tree.number_of(directory), ());
    while let Some(page) = walk.next_page()? {
        links.extend(page.entries.into_iter().map(|entry| Link {
            directory,
            name: entry.name,
            id: entry.id.own(),
        }));
    }
    Ok(links)
}
