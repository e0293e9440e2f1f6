//! Walks one source. It holds only the names of the directories that it is in, and never enters what must stay.

use std::fs::Metadata;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::FileType;

use super::error::Reason;
use super::handle::{Handle, Listed, identity};
use super::pool_files::is_lookalike;
use super::trees::{Name, Trees, check_changeable, has_label};

/// Why something is no part of what is to be moved.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum Skip {
    #[error("a mounted pool needs it")]
    Protected,
    #[error("it looks like a key or a pool file, which a pool may need in order to open")]
    Lookalike,
    #[error("it is a device of another pool")]
    Device,
    #[error("it is another filesystem")]
    Mount,
    #[error("it belongs to its filesystem")]
    LostAndFound,
}

pub enum Visit {
    /// A directory, before what is in it. The source's top is not visited.
    Enter(Handle),
    /// A directory, after what is in it.
    Leave,
    /// Anything but a directory.
    File(Handle, Metadata),
    Skipped(Skip),
    Failed(Reason),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    All,
    /// Spares the disk a look at each file.
    Directories,
}

pub struct Walk<'a> {
    trees: &'a Trees,
    source: usize,
    scope: Scope,
    has_started: bool,
    /// Each directory that has been entered, with its entries that are still to come, the next one last.
    levels: Vec<(PathBuf, Vec<Listed>)>,
}

impl<'a> Walk<'a> {
    pub fn new(trees: &'a Trees, source: usize, scope: Scope) -> Self {
        Self { trees, source, scope, has_started: false, levels: Vec::new() }
    }

    /// Passes over the directory that has just been entered. No `Visit::Leave` follows for it.
    pub fn prune(&mut self) {
        self.levels.pop();
    }

    fn enter(&mut self, path: &Path, directory: &Handle) -> Result<(), Reason> {
        let mut entries = directory.list().map_err(Reason::failed("list it"))?;
        if self.scope == Scope::Directories {
            entries.retain(|entry| matches!(entry.kind, FileType::Directory | FileType::Unknown));
        }
        // Inodes, and mostly their data, lie on a disk in the order of their numbers.
        entries.sort_unstable_by_key(|entry| std::cmp::Reverse(entry.inode));
        self.levels.push((path.into(), entries));
        Ok(())
    }

    /// `None` if there is nothing to say of the name.
    fn visit(&mut self, name: &Name) -> Result<Option<Visit>, Reason> {
        let source = &self.trees.sources[self.source];
        let (handle, found) = match source.top.find(&name.path) {
            Ok(Some(found)) => found,
            Ok(None) => return Ok(None),
            Err(error) if error.kind() == ErrorKind::CrossesDevices => {
                return Ok(Some(Visit::Skipped(Skip::Mount)));
            }
            Err(error) => return Err(Reason::Failed("look at it", error)),
        };
        let skip = if self.trees.protected.contains(&identity(&found)) {
            Skip::Protected
        } else if is_lookalike(&name.path, &handle, &found) {
            Skip::Lookalike
        } else if !found.is_dir() {
            return Ok((self.scope == Scope::All).then_some(Visit::File(handle, found)));
        } else if self.trees.barred.contains(name) {
            return Ok(None);
        } else if found.dev() != source.device_number {
            // A Btrfs subvolume, which may be a snapshot of all the rest.
            Skip::Mount
        } else if name.path == Path::new("lost+found") {
            Skip::LostAndFound
        } else if has_label(&handle).map_err(Reason::failed("look into it"))? {
            Skip::Device
        } else {
            check_changeable(&handle).map_err(Reason::failed("take files out of it"))?;
            return self.enter(&name.path, &handle).map(|()| Some(Visit::Enter(handle)));
        };
        Ok(Some(Visit::Skipped(skip)))
    }
}

impl Iterator for Walk<'_> {
    type Item = (Name, Visit);

    fn next(&mut self) -> Option<Self::Item> {
        let (source, trees) = (self.source, self.trees);
        if !std::mem::replace(&mut self.has_started, true)
            && let Err(reason) = self.enter(Path::new(""), &trees.sources[source].top)
        {
            return Some((Name { source, path: PathBuf::new() }, Visit::Failed(reason)));
        }
        loop {
            let (directory, entries) = self.levels.last_mut()?;
            let Some(entry) = entries.pop() else {
                let (path, _) = self.levels.pop()?;
                return (!self.levels.is_empty()).then_some((Name { source, path }, Visit::Leave));
            };
            let name = Name { source, path: directory.join(entry.name) };
            if let Some(visit) = self.visit(&name).unwrap_or_else(|reason| Some(Visit::Failed(reason))) {
                return Some((name, visit));
            }
        }
    }
}
