//! Checks the versions that snapshots keep, and each inode as a snapshot shows it.

use std::collections::BTreeSet;

use super::tree::Tree;
use super::{AnyRow, Checker, Rule, unless_damaged};
use crate::fs::namespace::schema::{self, Version};
use crate::fs::namespace::snapshot::SnapshotId;
use crate::fs::namespace::versions::{Past, newest_with};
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
        let change = version
            .volume
            .map(|volume| checker.get(schema::changes(volume), &schema::change_key(until, key)));
        if change.transpose()?.map_or(checker.counted_below > 0, |change| change.is_none()) {
            checker
                .fault(Rule::Volumes, format_args!("inode {} has a version that no volume lists", inode.0));
        }
        match unless_damaged(newest_with(checker.view, (inode, version.volume), until))?
            .filter(|id| *id > version.after)
        {
            // Any other snapshot shows the inode as a snapshot in `seen_in` does, or as it is now.
            Some(snapshot) if self.seen_in.insert(snapshot) => self.check_in(snapshot, inode)?,
            None if counters.swept_snapshots >= counters.deleted_snapshots() => {
                fault("a version that no snapshot needs, and that no sweep will drop")
            }
            _ => {}
        }
        Ok(())
    }

    fn check_in(&self, snapshot: SnapshotId, inode: InodeId) -> Result<(), FsError> {
        let Some(row) = self.checker.get(schema::snapshots(), &snapshot)? else { return Ok(()) };
        let (past, keys) = (Past { present: self.checker.view, snapshot }, schema::keys_of(inode));
        let mut tree = Tree::of_snapshot(self.checker, &past, (snapshot, &row));
        let outcome = self.checker.each_row(&past, &keys.start, &keys.end, |_, row| match row {
            Some(AnyRow::OfInode(id, row)) => tree.take(id, row),
            _ => Ok(()),
        });
        unless_damaged(outcome.and_then(|()| tree.finish()))
    }
}
