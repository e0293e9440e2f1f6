//! Gives a directory, and all that is below it, another policy.
//!
//! The change is a row until it is finished. Each step leaves the tree whole and can be done again,
//! so after a crash it simply starts over, and finds less to do. No time of any inode changes.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::reencode::Reencoder;
use crate::fs::data::Need;
use crate::fs::namespace::directory::Directory;
use crate::fs::namespace::{Namespace, TreeWalk, schema};
use crate::fs::space::{Admission, WriteGate};
use crate::fs::{Filesystem, FsError, Inode, InodeId, Parts, PolicyChange};
use crate::meta::View;
use crate::object::{ObjectStore, Topology};

/// A walk misses what is renamed behind it, so it is repeated until it finds nothing to do.
pub(super) const MAX_PASSES: usize = 8;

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
pub type OnPolicyProgress<'a> = dyn FnMut(&PolicyChanged, u64) -> bool + 'a;

/// One run of a recorded change.
pub(super) struct ChangeRun<'a, 'b> {
    changes: &'a PolicyChanges,
    pub top: InodeId,
    pub change: PolicyChange,
    done: PolicyChanged,
    /// Why the last pass left a volume as it was. The change then stays unfinished, and the rest goes on.
    frozen: Option<FsError>,
    watch: &'a mut OnPolicyProgress<'b>,
}

/// An inode that has gone meanwhile needs nothing.
pub(super) fn unless_gone<T>(outcome: Result<T, FsError>) -> Result<Option<T>, FsError> {
    match outcome {
        Err(FsError::Stale) => Ok(None),
        other => other.map(Some),
    }
}

/// Whether a change that has come down to an inode's directory leaves the inode as it is.
pub(super) fn keeps_its_policy(topology: &Topology, change: PolicyChange, inode: &Inode) -> bool {
    let tolerance = |policy| topology.policy_or_strongest(policy).layout.tolerance();
    // A hard link's other names may be in directories that count on the stronger policy.
    let is_stronger_link =
        !inode.is_directory() && inode.links > 1 && tolerance(inode.policy) > tolerance(change.policy);
    !change.overrides && (inode.has_own_policy || is_stronger_link)
}

/// Fails if a directory above has an unfinished change that overrides, which would undo this one on resuming.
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

/// Records changes of policy, and carries them out.
pub struct PolicyChanges {
    objects: Arc<ObjectStore>,
    namespace: Arc<Namespace>,
    gate: Arc<WriteGate>,
    admission: Arc<Admission>,
    fs: Filesystem,
    reencoder: Reencoder,
}

impl PolicyChanges {
    pub fn new(parts: &Parts) -> Self {
        Self {
            objects: parts.objects.clone(),
            namespace: parts.namespace.clone(),
            gate: parts.gate.clone(),
            admission: parts.admission.clone(),
            fs: Filesystem::new(parts),
            reencoder: Reencoder::new(parts),
        }
    }

    /// Records the change, in the place of an unfinished one. `finish` carries it out.
    pub fn begin(&self, directory: InodeId, change: PolicyChange) -> Result<(), FsError> {
        self.admission.admit(directory, Need::NoSpace)?;
        self.namespace.change(|transaction| {
            let inode = Directory::load(transaction, directory)?.inode;
            refuse_if_overridden(transaction, directory)?;
            Inode { policy: change.policy, has_own_policy: true, ..inode }.save(transaction, directory);
            schema::policy_changes().put(transaction, &directory.0, &change);
            Ok(())
        })
    }

    pub fn unfinished(&self) -> Result<Vec<(InodeId, PolicyChange)>, FsError> {
        let rows = self.namespace.view(|view| schema::policy_changes().all(view))?;
        Ok(rows.into_iter().map(|(id, change)| (InodeId(id), change)).collect())
    }

    /// Durably turns each unfinished change into one that moves no data. Returns whether there was any.
    pub(super) fn drop_migrations(&self) -> Result<bool, FsError> {
        if self.unfinished()?.iter().all(|(_, change)| !change.migrates) {
            return Ok(false);
        }
        // This change is admitted as a deletion would be, since a migration may be what has filled the pool.
        self.gate.admit_freeing()?;
        self.namespace.change(|transaction| {
            for (top, change) in schema::policy_changes().all(transaction)? {
                schema::policy_changes().put(transaction, &top, &PolicyChange { migrates: false, ..change });
            }
            Ok(())
        })?;
        self.fs.sync().map(|()| true)
    }

    /// No two migrations may run at once, or they could pull shared slices to and fro.
    pub fn finish(
        &self,
        top: InodeId,
        change: PolicyChange,
        watch: &mut OnPolicyProgress,
    ) -> Result<PolicyChanged, FsError> {
        let mut run =
            ChangeRun { changes: self, top, change, done: PolicyChanged::default(), frozen: None, watch };
        let outcome = run.run();
        if matches!(outcome, Ok(()) | Err(FsError::Superseded)) {
            run.replace_row(None)?;
        }
        outcome.and_then(|()| self.fs.sync()).map(|()| run.done)
    }
}

impl ChangeRun<'_, '_> {
    fn run(&mut self) -> Result<(), FsError> {
        self.check_on(0)?;
        for _ in 0..MAX_PASSES {
            if !self.pass_down()? {
                break;
            }
        }
        if self.change.overrides && self.frozen.is_none() {
            // A directory that is given a policy from now on keeps it, even if this is resumed.
            let rest = PolicyChange { overrides: false, ..self.change };
            self.replace_row(Some(rest))?;
            self.change = rest;
        }
        if self.change.migrates {
            self.changes.reencoder.run(self)?;
        }
        self.frozen.take().map_or(Ok(()), Err)
    }

    /// Gives the policy to all that lacks it. Returns whether there was any.
    fn pass_down(&mut self) -> Result<bool, FsError> {
        let (mut has_changed, change @ PolicyChange { policy, .. }) = (false, self.change);
        let topology = self.changes.objects.topology();
        let is_kept = |inode: &Inode| keeps_its_policy(&topology, change, inode);
        (self.done, self.frozen) = (PolicyChanged::default(), None);
        self.walk(self.top, |run, parent, id, inode| {
            if is_kept(inode) {
                let kept = if inode.is_directory() {
                    &mut run.done.kept_directories
                } else {
                    &mut run.done.kept_files
                };
                *kept += u64::from(inode.policy != policy);
                return Ok(false);
            }
            run.done.file_bytes += inode.allocated;
            if inode.policy != policy || inode.has_own_policy {
                run.changes.gate.admit_upkeep()?;
                run.changes.admission.check_reserve()?;
                if inode.reserved > 0 {
                    run.changes.admission.admit_moved_reservations(inode, policy)?;
                }
                let changed = unless_gone(run.changes.namespace.change(|transaction| {
                    let inode = Inode::load(transaction, id)?;
                    // A later change may have reached the directory since it was listed.
                    if !is_kept(&inode) && Inode::load(transaction, parent)?.policy == policy {
                        Inode { policy, has_own_policy: false, ..inode }.save(transaction, id);
                    }
                    Ok(())
                }));
                if inode.reserved > 0 {
                    run.changes.admission.note_reserved();
                }
                match changed {
                    Err(error) if error.is_frozen() => {
                        run.frozen = Some(error);
                        return Ok(false);
                    }
                    changed => has_changed = changed.map(|_| true)?,
                }
            }
            Ok(true)
        })?;
        Ok(has_changed)
    }

    /// Shows each inode below `top` with its directory, and enters a directory if that returns true.
    pub fn walk(
        &mut self,
        top: InodeId,
        mut visit: impl FnMut(&mut Self, InodeId, InodeId, &Inode) -> Result<bool, FsError>,
    ) -> Result<(), FsError> {
        let (changes, mut walk) = (self.changes, TreeWalk::new(&self.changes.namespace));
        walk.enter(top, ());
        while let Some(page) = walk.next_page()? {
            self.check_on(0)?;
            for entry in page.entries {
                if let Some(inode) = unless_gone(changes.fs.inode(entry.id))?
                    && visit(self, page.directory, entry.id, &inode)?
                    && inode.is_directory()
                {
                    walk.enter(entry.id, ());
                }
            }
        }
        Ok(())
    }

    /// Counts bytes that have been moved, and fails if the migration is to stop.
    pub fn check_on(&mut self, new_bytes: u64) -> Result<(), FsError> {
        self.done.moved_bytes += new_bytes;
        let is_current = self.changes.namespace.view(|view| {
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

    /// Replaces or deletes this change's row, unless a later change has taken its place.
    fn replace_row(&self, row: Option<PolicyChange>) -> Result<(), FsError> {
        self.changes.gate.admit_upkeep()?;
        self.changes.namespace.change(|transaction| {
            if self.is_recorded(transaction)? {
                schema::policy_changes().delete(transaction, &self.top.0);
                row.inspect(|row| schema::policy_changes().put(transaction, &self.top.0, row));
            }
            Ok(())
        })
    }
}
