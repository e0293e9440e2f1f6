//! The reference filesystem: a tree in memory, with each operation done the plainest way.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::operation::{Name, Operation};
use crate::fs::{InodeId, Kind, RenameMode};

#[derive(Clone, PartialEq)]
pub struct Node {
    pub kind: Kind,
    pub permissions: u16,
    /// A file's bytes, or a symlink's target.
    pub bytes: Rc<Vec<u8>>,
    pub xattr: Option<Vec<u8>>,
    pub entries: BTreeMap<Vec<u8>, InodeId>,
}

#[derive(Clone, PartialEq)]
pub struct Model {
    pub nodes: BTreeMap<InodeId, Node>,
}

impl Node {
    pub fn new(kind: Kind, permissions: u16, bytes: Vec<u8>) -> Self {
        Self { kind, permissions, bytes: Rc::new(bytes), xattr: None, entries: BTreeMap::new() }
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
        Self { nodes: [(InodeId::ROOT, directory(0o755)), (InodeId::SNAPSHOTS, directory(0o555))].into() }
    }

    /// A copy of the model without the inodes that have no name and are not in `held`.
    pub fn pruned(&self, held: &BTreeSet<InodeId>) -> Self {
        let mut kept = self.below(InodeId::ROOT);
        kept.extend(self.below(InodeId::SNAPSHOTS));
        kept.extend(held.iter().filter(|id| !id.is_read_only()));
        Self { nodes: kept.into_iter().map(|id| (id, self.nodes[&id].clone())).collect() }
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

    /// The state after an operation, or `None` if it must be refused. `new` is the inode that it makes.
    pub fn after(&self, operation: &Operation, new: InodeId) -> Option<Self> {
        if operation.changed_inodes().iter().any(|id| id.is_read_only()) {
            return None;
        }
        let mut next = self.clone();
        match operation {
            Operation::Create { name, kind, target } => {
                next.nodes.insert(new, Node::new(*kind, 0o640, target.clone()));
                if name.as_ref().is_some_and(|name| next.set(name, Some(new)).is_some()) {
                    return None;
                }
            }
            Operation::Link { id, name } => {
                if next.set(name, Some(*id)).is_some() {
                    return None;
                }
            }
            Operation::Remove { name, is_directory } => {
                let node = &self.nodes[&next.set(name, None)?];
                if (node.kind == Kind::Directory) != *is_directory || !node.entries.is_empty() {
                    return None;
                }
            }
            Operation::Rename { from, to, mode } => next.rename(from, to, *mode)?,
            Operation::Write { id, offset, bytes, .. } => next.node(*id).write(*offset, &bytes.0),
            Operation::Truncate { id, size } => Rc::make_mut(&mut next.node(*id).bytes).resize(*size, 0),
            Operation::Zero { id, offset, length, keeps_size } => {
                let size = self.nodes[id].bytes.len();
                next.node(*id).write(*offset, &vec![0; *length]);
                if *keeps_size {
                    Rc::make_mut(&mut next.node(*id).bytes).truncate(size);
                }
            }
            Operation::Clone { from, to, length } => {
                let rest = self.nodes[&from.0].bytes.get(from.1..).unwrap_or_default();
                if let copied @ [_, ..] = &rest[..rest.len().min(*length)] {
                    next.node(to.0).write(to.1, copied);
                }
            }
            Operation::TakeSnapshot { name } => {
                let copy = |id: InodeId| InodeId(id.0 + new.0.saturating_sub(InodeId::ROOT.0));
                if next.set(&(InodeId::SNAPSHOTS, name.clone().into()), Some(new)).is_some() {
                    return None;
                }
                for id in self.below(InodeId::ROOT) {
                    let mut node = self.nodes[&id].clone();
                    node.entries.values_mut().for_each(|child| *child = copy(*child));
                    next.nodes.insert(copy(id), node);
                }
            }
            Operation::DeleteSnapshot { name } => {
                next.set(&(InodeId::SNAPSHOTS, name.clone().into()), None)?;
            }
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
        self.set(from, left_behind);
        self.set(to, Some(source));
        Some(())
    }
}
