//! Gives a directory, and all that is below it, another policy.
//!
//! The change is a row until it is finished. Each step leaves the tree whole and can be done again,
//! so after a crash it simply starts over, and finds less to do. No time of any inode changes.

mod migrate;

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::admission::Need;
use super::directory::Directory;
use super::{Filesystem, FsError, Inode, InodeId, schema};
use crate::ids::PolicyId;
use crate::meta::View;

const ENTRIES_AT_ONCE: usize = 1024;
/// A walk misses what is renamed behind it, so it is repeated until it finds nothing to do.
const MAX_PASSES: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PolicyChange {
    pub policy: PolicyId,
    /// Data that is stored already is encoded again.
    pub migrates: bool,
    /// Directories below that were given a policy of their own lose it.
    pub overrides: bool,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct PolicyChanged {
    /// The data in the files that now have the policy.
    pub file_bytes: u64,
    pub moved_bytes: u64,
    /// Directories that kept a policy of their own.
    pub kept_directories: u64,
    /// Files with several names that kept a stronger policy.
    pub kept_files: u64,
}

/// Is shown what has been done, and told how many of those bytes are new. Returns whether to go on.
pub type PolicyWatcher<'a> = dyn FnMut(&PolicyChanged, u64) -> bool + 'a;

/// One run of a recorded change.
struct Job<'a, 'b> {
    fs: &'a Filesystem,
    top: InodeId,
    change: PolicyChange,
    done: PolicyChanged,
    watch: &'a mut PolicyWatcher<'b>,
}

/// An inode that has gone meanwhile needs nothing.
fn unless_gone<T>(outcome: Result<T, FsError>) -> Result<Option<T>, FsError> {
    match outcome {
        Err(FsError::Stale) => Ok(None),
        other => other.map(Some),
    }
}

/// An unfinished change above that overrides would undo this one when it is resumed.
fn refuse_if_overridden(view: &dyn View, mut directory: InodeId) -> Result<(), FsError> {
    let mut on_the_way = BTreeSet::new();
    while directory != InodeId::ROOT && on_the_way.insert(directory) {
        directory = Inode::load(view, directory)?.parent;
        if schema::policy_changes().get(view, &directory.0)?.is_some_and(|change| change.overrides) {
            return Err(FsError::Overridden);
        }
    }
    Ok(())
}

impl Filesystem {
    /// Records the change, in the place of an unfinished one. `finish_policy_change` carries it out.
    pub fn begin_policy_change(&self, directory: InodeId, change: PolicyChange) -> Result<(), FsError> {
        self.admit(directory, Need::NoSpace)?;
        self.change(|transaction| {
            let inode = Directory::load(transaction, directory)?.inode;
            refuse_if_overridden(transaction, directory)?;
            Inode { policy: change.policy, has_own_policy: true, ..inode }.save(transaction, directory);
            schema::policy_changes().put(transaction, &directory.0, &change);
            Ok(())
        })
    }

    pub fn unfinished_policy_changes(&self) -> Result<Vec<(InodeId, PolicyChange)>, FsError> {
        let rows = self.meta.view(|view| schema::policy_changes().all(view))?;
        Ok(rows.into_iter().map(|(id, change)| (InodeId(id), change)).collect())
    }

    /// No two migrations may run at once, or they could pull shared slices to and fro.
    pub fn finish_policy_change(
        &self,
        top: InodeId,
        change: PolicyChange,
        watch: &mut PolicyWatcher,
    ) -> Result<PolicyChanged, FsError> {
        let mut job = Job { fs: self, top, change, done: PolicyChanged::default(), watch };
        let outcome = job.run();
        if matches!(outcome, Ok(()) | Err(FsError::Superseded)) {
            job.replace_row(None)?;
        }
        outcome.and_then(|()| self.sync()).map(|()| job.done)
    }

    /// The policies of all inodes and packs.
    pub fn policies_in_use(&self) -> Result<BTreeSet<PolicyId>, FsError> {
        // An inode is made after the directory whose policy it takes, so this order misses none.
        let (mut policies, mut first) = (BTreeSet::new(), InodeId(0));
        while let Some((id, inode)) = self.meta.view(|view| schema::next_inode(view, first))? {
            policies.insert(inode.policy);
            first = InodeId(id.0 + 1);
        }
        self.walk(schema::usage(), |_, usage| {
            policies.insert(usage.policy);
            Ok(())
        })?;
        Ok(policies)
    }
}

impl Job<'_, '_> {
    fn run(&mut self) -> Result<(), FsError> {
        self.check_on(0)?;
        for _ in 0..MAX_PASSES {
            if !self.pass_down()? {
                break;
            }
        }
        if self.change.overrides {
            // A directory that is given a policy from now on keeps it, even if this is resumed.
            let rest = PolicyChange { overrides: false, ..self.change };
            self.replace_row(Some(rest))?;
            self.change = rest;
        }
        if self.change.migrates { self.migrate() } else { Ok(()) }
    }

    /// Gives the policy to all that lacks it. Returns whether there was any.
    fn pass_down(&mut self) -> Result<bool, FsError> {
        let (mut has_changed, PolicyChange { policy, overrides, .. }) = (false, self.change);
        let topology = self.fs.objects.topology();
        let tolerance = |policy| topology.policy_or_strongest(policy).layout.tolerance();
        // Its other names may be in directories that count on the stronger policy.
        let is_stronger_link = |inode: &Inode| {
            !inode.is_directory() && inode.links > 1 && tolerance(inode.policy) > tolerance(policy)
        };
        let is_kept = |inode: &Inode| !overrides && (inode.has_own_policy || is_stronger_link(inode));
        self.done = PolicyChanged::default();
        self.walk(self.top, |job, parent, id, inode| {
            if is_kept(inode) {
                let kept = if inode.is_directory() {
                    &mut job.done.kept_directories
                } else {
                    &mut job.done.kept_files
                };
                *kept += u64::from(inode.policy != policy);
                return Ok(false);
            }
            job.done.file_bytes += inode.allocated;
            if inode.policy != policy || inode.has_own_policy {
                job.fs.admit_upkeep()?;
                job.fs.check_reserve()?;
                has_changed = true;
                unless_gone(job.fs.change(|transaction| {
                    let inode = Inode::load(transaction, id)?;
                    // A later change may have reached the directory since it was listed.
                    if !is_kept(&inode) && Inode::load(transaction, parent)?.policy == policy {
                        Inode { policy, has_own_policy: false, ..inode }.save(transaction, id);
                    }
                    Ok(())
                }))?;
            }
            Ok(true)
        })?;
        Ok(has_changed)
    }

    /// Shows each inode below `top` with its directory, and enters a directory if that returns true.
    fn walk(
        &mut self,
        top: InodeId,
        mut visit: impl FnMut(&mut Self, InodeId, InodeId, &Inode) -> Result<bool, FsError>,
    ) -> Result<(), FsError> {
        let (mut directories, mut entered) = (vec![(top, 0)], BTreeSet::from([top]));
        while let Some((directory, after)) = directories.pop() {
            self.check_on(0)?;
            let entries = unless_gone(self.fs.list(directory, after, ENTRIES_AT_ONCE))?.unwrap_or_default();
            directories.extend(entries.get(ENTRIES_AT_ONCE - 1).map(|last| (directory, last.position)));
            for entry in entries {
                if let Some(inode) = unless_gone(self.fs.inode(entry.id))?
                    && visit(self, directory, entry.id, &inode)?
                    && inode.is_directory()
                    && entered.insert(entry.id)
                {
                    directories.push((entry.id, 0));
                }
            }
        }
        Ok(())
    }

    /// Fails if the job is to stop.
    fn check_on(&mut self, new_bytes: u64) -> Result<(), FsError> {
        self.done.moved_bytes += new_bytes;
        let is_current = self.fs.meta.view(|view| {
            let top = unless_gone(Inode::load(view, self.top))?;
            Ok::<_, FsError>(
                self.is_recorded(view)? && top.is_some_and(|top| top.policy == self.change.policy),
            )
        })?;
        if !is_current {
            return Err(FsError::Superseded);
        }
        if (self.watch)(&self.done, new_bytes) { Ok(()) } else { Err(FsError::Stopped) }
    }

    fn is_recorded(&self, view: &dyn View) -> Result<bool, FsError> {
        Ok(schema::policy_changes().get(view, &self.top.0)? == Some(self.change))
    }

    /// Leaves a later change's row as it is.
    fn replace_row(&self, row: Option<PolicyChange>) -> Result<(), FsError> {
        self.fs.admit_upkeep()?;
        self.fs.change(|transaction| {
            if self.is_recorded(transaction)? {
                schema::policy_changes().delete(transaction, &self.top.0);
                row.inspect(|row| schema::policy_changes().put(transaction, &self.top.0, row));
            }
            Ok(())
        })
    }
}
