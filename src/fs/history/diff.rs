//! Lists the paths that differ between two states of a volume.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::changes::links_in;
use super::{Changes, Path, Paths, Tree, is_at_or_below, joined};
use crate::fs::data::WritePath;
use crate::fs::namespace::{Inode, InodeId, Kind, Namespace, VolumeId, snapshot};
use crate::fs::{FsError, Parts, VolumeError};

/// Paths are from the volume's top, whose own is empty.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Difference {
    Removed(Path),
    Renamed {
        from: Path,
        to: Path,
    },
    Added(Path),
    /// A directory counts only for its mode, owner, flags or xattrs. Changes to its entries are listed separately.
    Modified(Path),
}

impl Difference {
    pub fn path(&self) -> &[u8] {
        match self {
            Self::Removed(path)
            | Self::Renamed { from: path, .. }
            | Self::Added(path)
            | Self::Modified(path) => path,
        }
    }

    /// The part of this difference that a rollback of `paths` undoes, or of everything if `paths` is empty. The
    /// rollback skips the volumes at `left_alone`.
    pub fn undone_by(self, paths: &[Path], left_alone: &[Path]) -> Option<Self> {
        let goes_back = |path: &[u8]| {
            (paths.is_empty() || paths.iter().any(|top| is_at_or_below(path, top)))
                && !left_alone.iter().any(|top| is_at_or_below(path, top))
        };
        let can_go = |path: &[u8]| goes_back(path) && !left_alone.iter().any(|top| is_at_or_below(top, path));
        match self {
            Self::Renamed { from, to } => match (goes_back(&from), can_go(&to)) {
                (true, true) => Some(Self::Renamed { from, to }),
                (true, false) => Some(Self::Removed(from)),
                (false, can_go) => can_go.then_some(Self::Added(to)),
            },
            Self::Added(ref path) => can_go(path).then_some(self),
            _ => goes_back(self.path()).then_some(self),
        }
    }
}

pub struct History {
    namespace: Arc<Namespace>,
    write_path: Arc<dyn WritePath>,
}

impl History {
    pub fn new(parts: &Parts) -> Self {
        Self { namespace: parts.namespace.clone(), write_path: parts.write_path.clone() }
    }

    /// The differences from snapshot `old` to snapshot `new`, or to the present, in the order of their paths.
    pub fn diff(&self, volume: VolumeId, old: &str, new: Option<&str>) -> Result<Vec<Difference>, FsError> {
        if new.is_none() {
            self.write_path.publish(None)?;
        }
        let (before, after) = self.namespace.view(|view| {
            let (first, _) = snapshot::named(view, volume, old)?;
            let Some(new) = new else {
                return Ok((Tree::of_snapshot(view, first)?, Tree::live(view, volume)?));
            };
            let (last, _) = snapshot::named(view, volume, new)?;
            if last < first {
                return Err(FsError::from(VolumeError::NotOlder(old.into(), new.into())));
            }
            Ok((Tree::of_snapshot(view, first)?, Tree::of_snapshot(view, last)?))
        })?;
        differences(&self.namespace, &Changes::between(&self.namespace, &before, &after)?)
    }
}

/// The names that each inode has lost and gained.
type Moves = BTreeMap<InodeId, (Vec<Path>, Vec<Path>)>;

pub fn differences(namespace: &Namespace, changes: &Changes) -> Result<Vec<Difference>, FsError> {
    let mut old_paths = Paths::new(namespace, changes.old, []);
    let mut new_paths = Paths::new(namespace, changes.new, changes.touched.keys().copied());
    let mut moves = Moves::new();
    for link in &changes.removed {
        moves.entry(link.id).or_default().0.extend(old_paths.of_link(link)?);
    }
    let mut pending = Vec::new();
    for link in &changes.added {
        pending.extend(new_paths.of_link(link)?.map(|path| (link.id, path)));
    }
    while let Some((id, path)) = pending.pop() {
        let is_new_directory = changes.view(|old, new| {
            Ok(new.real(id)?.is_some_and(|one| one.is_directory()) && old.real(id)?.is_none())
        })?;
        let gained = &mut moves.entry(id).or_default().1;
        if is_new_directory && gained.is_empty() {
            let links = links_in(namespace, changes.new, id)?;
            pending.extend(links.into_iter().map(|link| (link.id, joined(&path, &link.name))));
        }
        gained.push(path);
    }

    let mut found = BTreeSet::new();
    for &id in changes.touched.keys() {
        if let Some(pair) = changes.kept(id)?
            && is_modified(changes, id, &pair)?
        {
            let known = moves
                .get(&id)
                .map(|(_, gained)| gained)
                .filter(|gained| gained.len() == pair.1.links as usize);
            found.extend(
                known.cloned().map_or_else(|| new_paths.of(id), Ok)?.into_iter().map(Difference::Modified),
            );
        }
    }
    add_moves(moves, &mut found);
    // A listing ends early if its snapshot is deleted, so both snapshots must still exist.
    changes.view(|_, _| Ok(()))?;
    let mut found = Vec::from_iter(found);
    found.sort_by(|one, other| one.path().cmp(other.path()));
    Ok(found)
}

fn add_moves(moves: Moves, found: &mut BTreeSet<Difference>) {
    let mut added = Vec::new();
    for (lost, gained) in moves.into_values() {
        let [lost, gained] = [lost, gained].map(BTreeSet::from_iter);
        let (mut from, mut to) = (lost.difference(&gained).cloned(), gained.difference(&lost).cloned());
        loop {
            match (from.next(), to.next()) {
                (Some(from), Some(to)) => drop(found.insert(Difference::Renamed { from, to })),
                (Some(path), None) => drop(found.insert(Difference::Removed(path))),
                (None, Some(path)) => added.push(path),
                (None, None) => break,
            }
        }
    }
    // An editor saves by putting a new file in the old one's place.
    for path in added {
        let is_replaced = found.remove(&Difference::Removed(path.clone()));
        found.remove(&Difference::Modified(path.clone()));
        found.insert(if is_replaced { Difference::Modified(path) } else { Difference::Added(path) });
    }
}

fn is_modified(changes: &Changes, id: InodeId, pair: &(Inode, Inode)) -> Result<bool, FsError> {
    let (before, after) = pair;
    if (before.permissions, before.owner, before.flags) != (after.permissions, after.owner, after.flags)
        || !before.is_directory() && (before.size, before.modified) != (after.size, after.modified)
        || changes.view(|old, new| Ok(old.xattrs(id, before)? != new.xattrs(id, after)?))?
    {
        return Ok(true);
    }
    // A migration gives a file other extents with the same bytes, and leaves its ctime.
    Ok(before.kind == Kind::File
        && before.changed != after.changed
        && !changes.changed_ranges(id, pair)?.is_empty())
}
