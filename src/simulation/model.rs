//! The reference filesystem: a tree in memory, with each operation done the plainest way.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::operation::{Name, Operation};
use crate::fs::{Allocation, Flags, InodeId, Kind, RenameMode};

#[derive(Clone, PartialEq)]
pub struct Node {
    pub kind: Kind,
    pub permissions: u16,
    pub flags: Flags,
    /// A file's bytes, or a symlink's target.
    pub bytes: Rc<Vec<u8>>,
    pub xattr: Option<Vec<u8>>,
    pub entries: BTreeMap<Vec<u8>, InodeId>,
    /// The top of its volume.
    pub volume: InodeId,
}

#[derive(Clone, PartialEq)]
pub struct Model {
    pub nodes: BTreeMap<InodeId, Node>,
    /// The tops of all volumes but the root's, each with whether it wants to be in the pool's snapshots.
    pub volumes: BTreeMap<InodeId, bool>,
}

impl Node {
    pub fn new(kind: Kind, permissions: u16, bytes: Vec<u8>) -> Self {
        Self {
            kind,
            permissions,
            flags: Flags::default(),
            bytes: Rc::new(bytes),
            xattr: None,
            entries: BTreeMap::new(),
            volume: InodeId::ROOT,
        }
    }

    fn write(&mut self, offset: usize, bytes: &[u8]) {
        let file = Rc::make_mut(&mut self.bytes);
        file.resize(file.len().max(offset + bytes.len()), 0);
        file[offset..][..bytes.len()].copy_from_slice(bytes);
    }
}

impl Model {
    pub fn empty() -> Self {
        let directory = |permissions| Node::new(Kind::Directory, permissions, Vec::new());
        Self {
            nodes: [(InodeId::ROOT, directory(0o755)), (InodeId::SNAPSHOTS, directory(0o555))].into(),
            volumes: BTreeMap::new(),
        }
    }

    /// A copy of the model without the inodes that have no name and are not in `held`.
    pub fn pruned(&self, held: &BTreeSet<InodeId>) -> Self {
        let mut kept = self.below(InodeId::ROOT);
        kept.extend(self.tops().flat_map(|top| self.below(InodeId::snapshots_of(top.0))));
        kept.extend(held.iter().filter(|id| !id.is_read_only()));
        Self {
            nodes: kept.into_iter().map(|id| (id, self.nodes[&id].clone())).collect(),
            volumes: self.volumes.clone(),
        }
    }

    /// The root, and the top of each other volume.
    pub fn tops(&self) -> impl Iterator<Item = InodeId> {
        [InodeId::ROOT].into_iter().chain(self.volumes.keys().copied())
    }

    /// A volume's snapshots by name, each with its top.
    pub fn snapshots(&self, volume: InodeId) -> &BTreeMap<Vec<u8>, InodeId> {
        &self.nodes[&InodeId::snapshots_of(volume.0)].entries
    }

    /// Whether a snapshot of `volume` that reaches a directory has an empty one in its place.
    pub fn is_left_out(&self, directory: InodeId, volume: InodeId) -> bool {
        self.volumes
            .get(&directory)
            .is_some_and(|wants| directory != volume && !(*wants && volume == InodeId::ROOT))
    }

    fn copy_to_snapshot(&mut self, id: InodeId, volume: InodeId, offset: u64) {
        let mut node = self.nodes[&id].clone();
        if self.is_left_out(id, volume) {
            node = Node { volume: id, ..Node::new(Kind::Directory, 0o755, Vec::new()) };
        }
        for child in node.entries.values_mut() {
            self.copy_to_snapshot(*child, volume, offset);
            child.0 += offset;
        }
        self.nodes.insert(InodeId(id.0 + offset), node);
    }

    /// The state once a directory has become a volume, or `None` if that must be refused.
    pub fn with_volume(&self, top: InodeId) -> Option<Self> {
        let outer = self.nodes[&top].volume;
        let moved = Vec::from_iter(self.below(top).into_iter().filter(|id| self.nodes[id].volume == outer));
        let mut outside = self
            .nodes
            .iter()
            .filter(|(id, _)| !moved.contains(id))
            .flat_map(|(_, node)| node.entries.values());
        if outer == top || outside.any(|id| *id != top && moved.contains(id)) {
            return None;
        }
        let mut next = self.clone();
        moved.iter().for_each(|id| next.node(*id).volume = top);
        next.volumes.insert(top, true);
        let snapshots = Node { volume: top, ..Node::new(Kind::Directory, 0o555, Vec::new()) };
        next.nodes.insert(InodeId::snapshots_of(top.0), snapshots);
        Some(next)
    }

    /// Ends the volume of a directory that has lost its name, if it was the top of one.
    fn retire(&mut self, id: InodeId) -> Option<()> {
        (self.volumes.remove(&id).is_none() || self.snapshots(id).is_empty()).then_some(())
    }

    pub fn links(&self, id: InodeId) -> usize {
        let is_directory = |id: &&InodeId| self.nodes[id].kind == Kind::Directory;
        if is_directory(&&id) {
            return 2 + self.nodes[&id].entries.values().filter(is_directory).count();
        }
        self.nodes.values().flat_map(|node| node.entries.values()).filter(|child| **child == id).count()
    }

    /// The inodes of one kind, leaving out those in snapshots.
    pub fn live(&self, kind: Kind) -> Vec<InodeId> {
        self.nodes
            .range(..InodeId::SNAPSHOTS)
            .filter(|(_, node)| node.kind == kind)
            .map(|(id, _)| *id)
            .collect()
    }

    pub fn below(&self, top: InodeId) -> BTreeSet<InodeId> {
        self.nodes[&top].entries.values().flat_map(|child| self.below(*child)).chain([top]).collect()
    }

    fn node(&mut self, id: InodeId) -> &mut Node {
        self.nodes.get_mut(&id).unwrap()
    }

    fn at(&self, (directory, name): &Name) -> Option<InodeId> {
        self.nodes[directory].entries.get(name).copied()
    }

    fn set(&mut self, (directory, name): &Name, id: Option<InodeId>) -> Option<InodeId> {
        let entries = &mut self.node(*directory).entries;
        match id {
            Some(id) => entries.insert(name.clone(), id),
            None => entries.remove(name),
        }
    }

    /// Whether an immutable or append-only inode is in the operation's way.
    fn is_forbidden(&self, operation: &Operation) -> bool {
        let is_immutable = |id: &InodeId| self.nodes[id].flags.has(Flags::IMMUTABLE);
        let is_protected = |id: &InodeId| self.nodes[id].flags.protects();
        let is_fixed =
            |name: &Name| self.at(name).is_some_and(|id| is_protected(&id) || is_protected(&name.0));
        let refuses_write =
            |id, offset| is_immutable(id) || is_protected(id) && offset < self.nodes[id].bytes.len();
        match operation {
            Operation::Create { name, .. } => {
                is_immutable(&name.as_ref().map_or(InodeId::ROOT, |name| name.0))
            }
            Operation::Link { id, name } => is_protected(id) || is_immutable(&name.0),
            Operation::Remove { name, .. } => is_fixed(name),
            Operation::Rename { from, to, .. } => {
                self.at(from) != self.at(to) && (is_fixed(from) || is_fixed(to) || is_immutable(&to.0))
            }
            Operation::Write { id, offset, .. } | Operation::Clone { to: (id, offset), .. } => {
                refuses_write(id, *offset)
            }
            Operation::Allocate { id, how: Allocation::Reserve { .. }, .. } => is_immutable(id),
            Operation::SetFlags { id, flags } => {
                is_immutable(id) && flags.has(Flags::IMMUTABLE) && *flags != self.nodes[id].flags
            }
            _ => operation.changed_inodes().iter().any(is_protected),
        }
    }

    /// The state after an operation, or `None` if it must be refused. `new` is the inode that it makes.
    pub fn after(&self, operation: &Operation, new: InodeId) -> Option<Self> {
        if operation.changed_inodes().iter().any(|id| id.is_read_only()) || self.is_forbidden(operation) {
            return None;
        }
        let mut next = self.clone();
        match operation {
            Operation::Create { name, kind, target } => {
                let volume = name.as_ref().map_or(InodeId::ROOT, |name| self.nodes[&name.0].volume);
                let flags = self.nodes[&name.as_ref().map_or(InodeId::ROOT, |name| name.0)].flags.inherited();
                next.nodes.insert(new, Node { volume, flags, ..Node::new(*kind, 0o640, target.clone()) });
                if name.as_ref().is_some_and(|name| next.set(name, Some(new)).is_some()) {
                    return None;
                }
            }
            Operation::Link { id, name } => {
                if next.set(name, Some(*id)).is_some() || self.nodes[id].volume != self.nodes[&name.0].volume
                {
                    return None;
                }
            }
            Operation::Remove { name, is_directory } => {
                let id = next.set(name, None)?;
                let node = next.retire(id).map(|()| &self.nodes[&id])?;
                if (node.kind == Kind::Directory) != *is_directory || !node.entries.is_empty() {
                    return None;
                }
            }
            Operation::Rename { from, to, mode } => next.rename(from, to, *mode)?,
            Operation::Write { id, offset, bytes, .. } => next.node(*id).write(*offset, &bytes.0),
            Operation::Truncate { id, size } => Rc::make_mut(&mut next.node(*id).bytes).resize(*size, 0),
            Operation::Allocate { id, offset, length, how } => {
                let (bytes, end) = (Rc::make_mut(&mut next.node(*id).bytes), offset + length);
                if let Allocation::Reserve { keeps_size: false } | Allocation::Zero { keeps_size: false } =
                    how
                {
                    bytes.resize(bytes.len().max(end), 0);
                }
                if !matches!(how, Allocation::Reserve { .. }) {
                    bytes.iter_mut().take(end).skip(*offset).for_each(|byte| *byte = 0);
                }
            }
            Operation::Clone { from, to, length } => {
                let rest = self.nodes[&from.0].bytes.get(from.1..).unwrap_or_default();
                if let copied @ [_, ..] = &rest[..rest.len().min(*length)] {
                    next.node(to.0).write(to.1, copied);
                }
            }
            Operation::TakeSnapshot { volume, name } => {
                if next.set(&(InodeId::snapshots_of(volume.0), name.clone().into()), Some(new)).is_some() {
                    return None;
                }
                next.copy_to_snapshot(*volume, *volume, new.0.saturating_sub(volume.0));
            }
            Operation::DeleteSnapshot { volume, name } => {
                next.set(&(InodeId::snapshots_of(volume.0), name.clone().into()), None)?;
            }
            Operation::SetPoolSnapshots { volume, wants } => drop(next.volumes.insert(*volume, *wants)),
            Operation::SetFlags { id, flags } => next.node(*id).flags = *flags,
            Operation::SetPermissions { id, permissions } => next.node(*id).permissions = *permissions,
            Operation::SetXattr { id, value } => {
                if std::mem::replace(&mut next.node(*id).xattr, value.clone()).is_none() && value.is_none() {
                    return None;
                }
            }
        }
        Some(next)
    }

    fn rename(&mut self, from: &Name, to: &Name, mode: RenameMode) -> Option<()> {
        let (source, target) = (self.at(from)?, self.at(to));
        if self.nodes[&from.0].volume != self.nodes[&to.0].volume {
            return None;
        }
        let is_directory = |id| self.nodes[&id].kind == Kind::Directory;
        let left_behind = match (mode, target) {
            (RenameMode::Exchange, None) | (RenameMode::Move { may_replace: false, .. }, Some(_)) => {
                return None;
            }
            (_, Some(target)) if target == source => return Some(()),
            (RenameMode::Exchange, Some(target)) if self.below(target).contains(&from.0) => return None,
            (RenameMode::Exchange, target) => target,
            (_, Some(target))
                if is_directory(target) != is_directory(source)
                    || !self.nodes[&target].entries.is_empty() =>
            {
                return None;
            }
            _ => None,
        };
        if self.below(source).contains(&to.0) {
            return None;
        }
        target.filter(|_| left_behind.is_none()).map_or(Some(()), |replaced| self.retire(replaced))?;
        self.set(from, left_behind);
        self.set(to, Some(source));
        Some(())
    }
}
