//! Walks a directory tree a page of entries at a time, while the tree may change.
//!
//! It sees every entry that stays where it is, and enters no directory twice.

use std::collections::BTreeSet;

use super::{DirectoryEntry, InodeId, Namespace};
use crate::fs::FsError;

const ENTRIES_AT_ONCE: usize = 1024;

/// Each directory carries a `Tag` of the caller's, such as its path.
pub struct TreeWalk<'a, Tag> {
    namespace: &'a Namespace,
    /// Directories to list, each with the position after which its next page starts. The last goes first.
    pending: Vec<(InodeId, Tag, u64)>,
    entered: BTreeSet<InodeId>,
}

pub struct Page<Tag> {
    pub directory: InodeId,
    pub tag: Tag,
    pub entries: Vec<DirectoryEntry>,
}

impl<'a, Tag: Clone> TreeWalk<'a, Tag> {
    pub fn new(namespace: &'a Namespace) -> Self {
        Self { namespace, pending: Vec::new(), entered: BTreeSet::new() }
    }

    /// Queues `directory` to be listed, unless the walk has entered it before.
    pub fn enter(&mut self, directory: InodeId, tag: Tag) {
        if self.entered.insert(directory) {
            self.pending.push((directory, tag, 0));
        }
    }

    /// `None` at the end. A directory that has gone meanwhile has an empty page.
    pub fn next_page(&mut self) -> Result<Option<Page<Tag>>, FsError> {
        let Some((directory, tag, after)) = self.pending.pop() else { return Ok(None) };
        let entries = match self.namespace.list(directory, after, ENTRIES_AT_ONCE) {
            Err(FsError::Stale) => Vec::new(),
            entries => entries?,
        };
        self.pending
            .extend(entries.get(ENTRIES_AT_ONCE - 1).map(|last| (directory, tag.clone(), last.position)));
        Ok(Some(Page { directory, tag, entries }))
    }
}
