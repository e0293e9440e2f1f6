//! Random calls on one mount, each checked against a tree in memory.

use std::sync::Arc;

use parking_lot::Mutex;

use super::history::{History, Tree};
use crate::fs::{AttributeChanges, Filesystem, FsError, InodeId, Kind, NewInode, RenameMode, Writer};
use crate::simulation::world::OWNER;

const NAMES: u8 = 6;
const MAX_FILE_BYTES: usize = 150_000;

pub struct User<'a> {
    pub fs: &'a Filesystem,
    pub history: &'a Mutex<History>,
    pub epoch: u32,
    pub tree: Tree,
}

pub fn read_tree(fs: &Filesystem) -> Result<Tree, FsError> {
    let mut entries = fs.list(InodeId::ROOT, 0, usize::MAX)?;
    entries.retain(|entry| entry.kind == Kind::File);
    entries
        .into_iter()
        .map(|entry| Ok((entry.name, fs.read(entry.id, 0, 4 * MAX_FILE_BYTES)?.into())))
        .collect()
}

fn some_name() -> Vec<u8> {
    vec![b'a' + fastrand::u8(..NAMES)]
}

impl User<'_> {
    /// Makes one call, and returns what kind it was.
    pub fn act(&mut self) -> Result<&'static str, FsError> {
        let (fs, name, mut tree) = (self.fs, some_name(), self.tree.clone());
        let Some(bytes) = tree.get_mut(&name) else {
            tree.insert(name.clone(), Arc::default());
            let new = NewInode::new(Kind::File, 0o600, OWNER);
            return self.change(tree, || fs.create(InodeId::ROOT, Some(&name), &new).map(drop));
        };
        let (id, inode) = fs.lookup(InodeId::ROOT, &name)?;
        assert_eq!(inode.size, bytes.len() as u64, "a file has the wrong size");
        let offset = fastrand::usize(..=bytes.len().min(MAX_FILE_BYTES));
        match fastrand::u8(..20) {
            0..7 => {
                let mut new =
                    vec![0; if fastrand::u8(..5) == 0 { fastrand::usize(1..MAX_FILE_BYTES) } else { 700 }];
                fastrand::fill(&mut new);
                let replaced = offset..bytes.len().min(offset + new.len());
                Arc::make_mut(bytes).splice(replaced, new.iter().copied());
                self.change(tree, || fs.write(id, offset as u64, &new, Writer::default()).map(drop))
            }
            7..13 => {
                fs.sync_inode(id)?;
                self.history.lock().acknowledge(self.epoch);
                Ok("calls: fsync")
            }
            13..17 => {
                let read = fs.read(id, offset as u64, 30_000)?;
                assert!(read == bytes[offset..bytes.len().min(offset + 30_000)], "a read gave wrong bytes");
                Ok("calls: read")
            }
            17 => {
                Arc::make_mut(bytes).truncate(offset);
                let changes = AttributeChanges { size: Some(offset as u64), ..AttributeChanges::default() };
                self.change(tree, || fs.set_attributes(id, &changes).map(drop))
            }
            18 => {
                let (to, mode) = (some_name(), RenameMode::Move { may_replace: true, whiteout: None });
                let moved = tree.remove(&name).unwrap();
                tree.insert(to.clone(), moved);
                self.change(tree, || fs.rename((InodeId::ROOT, &name), (InodeId::ROOT, &to), mode))
            }
            _ => {
                tree.remove(&name);
                self.change(tree, || fs.unlink(InodeId::ROOT, &name))
            }
        }
    }

    fn change(
        &mut self,
        tree: Tree,
        call: impl FnOnce() -> Result<(), FsError>,
    ) -> Result<&'static str, FsError> {
        self.history.lock().propose(self.epoch, tree.clone());
        call().inspect_err(|_| self.history.lock().retract(self.epoch))?;
        self.tree = tree;
        Ok("calls: change")
    }
}
