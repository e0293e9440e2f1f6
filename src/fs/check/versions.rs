//! The versions that snapshots keep, and each inode as they make it.

use std::collections::BTreeSet;

use super::tree::Tree;
use super::{AnyRow, Checker, Rule, unless_damaged};
use crate::fs::namespace::schema::{self, Version};
use crate::fs::namespace::snapshot::SnapshotId;
use crate::fs::namespace::versions::{newest_with, seen_from};
use crate::fs::{FsError, InodeId};

/// Checks the versions, which it must be given in the order of their keys.
pub struct Versions<'a, 'b> {
    checker: &'a Checker<'b>,
    /// The previous version's row, and the last snapshot that it is good for.
    previous: (Vec<u8>, SnapshotId),
    /// The snapshots in which the present inode has been checked.
    seen_in: BTreeSet<SnapshotId>,
}

impl<'a, 'b> Versions<'a, 'b> {
    pub fn new(checker: &'a Checker<'b>) -> Self {
        Self { checker, previous: (Vec::new(), 0), seen_in: BTreeSet::new() }
    }

    pub fn take(
        &mut self,
        key: &[u8],
        inode: InodeId,
        until: SnapshotId,
        version: &Version,
    ) -> Result<(), FsError> {
        let (checker, counters) = (self.checker, &self.checker.counters);
        let fault = |what| checker.fault(Rule::Snapshots, format_args!("inode {} has {what}", inode.0));
        let (previous_key, previous_until) = std::mem::replace(&mut self.previous, (key.into(), until));
        if schema::inode_of_key(&previous_key) != Some(inode) {
            self.seen_in.clear();
        }
        if previous_key == key && version.after < previous_until {
            fault("two versions of a row for one snapshot");
        }
        if version.after >= until || until >= counters.next_snapshot || inode.is_read_only() {
            fault("a version for snapshots that there never were");
            return Ok(());
        }
        match unless_damaged(newest_with(checker.view, inode, until))?.filter(|id| *id > version.after) {
            // Any other snapshot has the inode as one in `seen_in` has it, or as it is now.
            Some(snapshot) if self.seen_in.insert(snapshot) => self.check_in(snapshot, inode)?,
            None if counters.swept_snapshots >= counters.deleted_snapshots() => {
                fault("a version that no snapshot needs, and that no sweep will drop")
            }
            _ => {}
        }
        Ok(())
    }

    fn check_in(&self, snapshot: SnapshotId, inode: InodeId) -> Result<(), FsError> {
        let name = self.checker.get(schema::snapshots(), &snapshot)?.map(|one| one.name).unwrap_or_default();
        let outcome = seen_from(self.checker.view, inode.within(snapshot), |past, inode| {
            let (mut tree, keys) = (Tree::of_snapshot(self.checker, past, &name), schema::keys_of(inode));
            self.checker.each_row(past, &keys.start, &keys.end, |_, row| match row {
                Some(AnyRow::OfInode(id, row)) => tree.take(id, row),
                _ => Ok(()),
            })?;
            tree.finish()
        });
        // The snapshot's number is too high for an inode to show, which its own row reports.
        if matches!(outcome, Err(FsError::Stale)) { Ok(()) } else { unless_damaged(outcome) }
    }
}
