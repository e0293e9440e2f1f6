//! Checks the counters, and the tables that list inodes or snapshots.

use super::row::ListRow;
use super::{Checker, Rule};
use crate::fs::namespace::schema::{self, ROOT_VOLUME, Transition};
use crate::fs::namespace::shards::Sums;
use crate::fs::{FsError, Inode, InodeId, Kind};

pub fn check(checker: &Checker, row: ListRow) -> Result<(), FsError> {
    let counters = &checker.counters;
    let is = |id, holds: fn(&Inode) -> bool| {
        checker.get(schema::inode(id), &()).map(|inode| inode.as_ref().is_some_and(holds))
    };
    let (rule, id, what) = match row {
        ListRow::Orphan(id, _) if !is(id, |inode| inode.links == 0)? => {
            (Rule::Orphans, id, "is listed for deletion, but is missing or has links")
        }
        ListRow::Orphan(id, snapshot) if snapshot >= counters.next_snapshot => {
            (Rule::Orphans, id, "had its last name in a snapshot that there never was")
        }
        ListRow::Release(id) if !is(id, |inode| inode.links == 0)? => {
            (Rule::Orphans, id, "has been released by a mount, but is no orphan")
        }
        ListRow::Untrimmed(id) if !is(id, |inode| inode.is_untrimmed)? => {
            (Rule::Extents, id, "is listed for trimming, but is missing or trimmed")
        }
        ListRow::Protected(id) if !is(id, |inode| inode.flags.protects())? => {
            (Rule::Inodes, id, "is listed as immutable or append-only, but is missing or is neither")
        }
        ListRow::Scattered(id)
            if !is(id, |inode| inode.kind == Kind::File && inode.fragmentation_count > 0)? =>
        {
            (Rule::Extents, id, "is listed for defragmenting, but is missing or is not fragmented")
        }
        // A lock may outlast its file, and a change of policy may outlast its directory or its policy, until they
        // are next looked at.
        ListRow::Locks(id, locks)
            if locks.is_empty() || locks.iter().any(|(_, one)| one.first > one.last) =>
        {
            (Rule::Locks, id, "has a row of locks with nothing locked")
        }
        ListRow::PolicyChange(id, change)
            if !checker.policies.contains(&change.policy)
                && checker
                    .get(schema::inode(id), &())?
                    .is_some_and(|inode| inode.policy == change.policy) =>
        {
            (Rule::Policies, id, "is being given a policy that does not exist")
        }
        ListRow::Snapshot(id, snapshot) => {
            let (name, fault) = (&snapshot.name, |rule, what: &str| {
                checker.fault(rule, format_args!("snapshot {:?} {what}", snapshot.name))
            });
            if id >= counters.next_snapshot || snapshot.next_inode > counters.next_inode {
                fault(Rule::Counters, "has numbers that have not been given out");
            }
            let entry =
                checker.get(schema::entries(InodeId::snapshots_of(snapshot.volume)), name.as_bytes())?;
            let is_shown = matches!(
                checker.get(schema::transitions(), &snapshot.volume)?,
                Some(Transition::Rewriting { shown, .. }) if shown == id
            );
            if entry.map(|entry| entry.inode) != Some(InodeId(snapshot.volume).within(id))
                && !(name.is_empty() && is_shown)
            {
                fault(Rule::Snapshots, "is not in the directory of snapshots");
            }
            let has_volumes = snapshot.volume != ROOT_VOLUME || !checker.volumes.is_empty();
            if has_volumes && checker.get(schema::snapshots_of(snapshot.volume), &id)?.is_none() {
                fault(Rule::Volumes, "is not among those of its volume");
            }
            return Ok(());
        }
        ListRow::Shard(epoch, shard) => {
            let fault =
                |rule, what: &str| checker.fault(rule, format_args!("the shard of mount {epoch} {what}"));
            if shard.free_inodes.end > counters.next_inode || shard.free_packs.end > counters.next_pack {
                fault(Rule::Counters, "has numbers that have not been given out");
            }
            if shard
                .open_packs
                .iter()
                .any(|open| checker.buffered.get(&open.pack).is_some_and(|length| *length != open.length))
            {
                fault(Rule::Packs, "has the wrong length for a staged pack");
            }
            return Ok(());
        }
        _ => return Ok(()),
    };
    checker.fault(rule, format_args!("inode {} {what}", id.0));
    Ok(())
}

/// Compares the counters with the rows, once all have been counted.
pub fn check_counters(checker: &Checker) -> Result<(), FsError> {
    let (counters, checked) = (&checker.counters, checker.checked.borrow());
    let inodes = super::unless_damaged(Sums::load(checker.view))?.inodes(counters);
    let counts = [("inodes", inodes, checked.inodes), ("snapshots", counters.snapshots, checked.snapshots)];
    drop(checked);
    for (what, recorded, found) in counts.into_iter().filter(|(_, recorded, found)| recorded != found) {
        checker
            .fault(Rule::Counters, format_args!("the count of {what} is {recorded}, but there are {found}"));
    }
    if counters.swept_snapshots > counters.deleted_snapshots() {
        checker.fault(Rule::Counters, "more snapshots have been swept than deleted");
    }
    for id in [InodeId::ROOT, InodeId::SNAPSHOTS] {
        let is_top = |inode: Inode| inode.is_directory() && inode.links > 0 && inode.parent == InodeId::ROOT;
        if !checker.get(schema::inode(id), &())?.is_some_and(is_top) {
            checker.fault(Rule::Reachability, format_args!("inode {} is not a top directory", id.0));
        }
    }
    Ok(())
}
