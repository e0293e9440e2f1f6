//! Brings the rows of frozen volumes back to the snapshot that is shown. It reads only the rows that have changed.
//!
//! First the inodes that the snapshot lacks become orphans, and then each other row gets its old value. Both steps
//! are idempotent, so after a crash the work starts over.

use std::collections::BTreeSet;

use super::{Fates, Rewrite, Rewriter, edit};
use crate::fs::FsError;
use crate::fs::history::{Tree, each_changed_key};
use crate::fs::namespace::schema::{self, Extent, Part};
use crate::fs::namespace::steps::{ENTRIES_AT_ONCE, GoesOn, Steps};
use crate::fs::namespace::table::{MAX_NUMBER, decode};
use crate::fs::namespace::{Inode, InodeId, Transaction, slices};
use crate::ids::PolicyId;
use crate::meta::View;

#[derive(Clone)]
enum Task {
    /// Looks at what a changed name leads to.
    Inspect(InodeId, Vec<u8>),
    /// Makes an orphan of an inode that the snapshot lacks, and of each such inode below it.
    Discard(InodeId),
    /// Drops an entry of a directory that is being discarded.
    Unlist(InodeId, u64),
    Revert(InodeId, Vec<u8>),
}

struct Reverting<'a> {
    rewriter: &'a Rewriter,
    rewrite: &'a Rewrite,
    shown: Tree,
}

pub(super) fn revert(rewriter: &Rewriter, rewrite: &Rewrite, goes_on: GoesOn) -> Result<(), FsError> {
    let namespace = &rewriter.namespace;
    let shown = namespace.view(|view| Tree::of_snapshot(view, rewrite.shown))?;
    let (mut reverting, mut done) = (Reverting { rewriter, rewrite, shown }, 0);
    let inspect: fn(_, Vec<u8>) -> _ = |id, key| match Part::of_key(&key) {
        Part::Entry(name) => Some(Task::Inspect(id, name.into())),
        _ => None,
    };
    for task_for in [inspect, |id, key| Some(Task::Revert(id, key))] {
        each_changed_key(namespace, rewrite.frozen.iter().copied(), rewrite.shown..MAX_NUMBER, |keys| {
            let tasks = Vec::from_iter(keys.into_iter().rev().filter_map(|(id, key)| task_for(id, key)));
            done += tasks.len() as u64;
            reverting.run(namespace, tasks, &mut |_| goes_on(done))
        })?;
    }
    Ok(())
}

impl Reverting<'_> {
    /// An inode of the frozen volumes, as the snapshot has it.
    fn then(&self, view: &dyn View, id: InodeId) -> Result<Option<Inode>, FsError> {
        Ok(self.shown.seen_in(view)?.real(id)?.filter(|inode| self.rewrite.frozen.contains(&inode.volume)))
    }

    /// An inode of the frozen volumes that the snapshot lacks.
    fn surplus(&self, view: &dyn View, id: InodeId) -> Result<Option<Inode>, FsError> {
        let now =
            schema::inode(id).get(view, &())?.filter(|inode| self.rewrite.frozen.contains(&inode.volume));
        Ok(if now.is_some() && self.then(view, id)?.is_none() { now } else { None })
    }

    fn discard(
        &self,
        transaction: &mut Transaction,
        id: InodeId,
        tasks: &mut Vec<Task>,
        fates: &mut Fates,
    ) -> Result<(), FsError> {
        let Some(inode) = self.surplus(transaction, id)? else { return Ok(()) };
        let page = match inode.is_directory() {
            true => schema::listing(id).page(transaction, &0, ENTRIES_AT_ONCE)?,
            false => Vec::new(),
        };
        if page.is_empty() {
            return edit::orphan(transaction, id, inode, fates);
        }
        // A name goes only after what it leads to, so that a walk that starts over finds the rest.
        tasks.push(Task::Discard(id));
        tasks.extend(
            page.iter()
                .flat_map(|(position, listed)| [Task::Unlist(id, *position), Task::Discard(listed.inode)]),
        );
        Ok(())
    }

    /// The attributes come before an inode's other rows, which are charged to its volume through them.
    fn revert_attributes(
        &self,
        transaction: &mut Transaction,
        id: InodeId,
        mut then: Inode,
        fates: &mut Fates,
    ) -> Result<(), FsError> {
        let now = match schema::inode(id).get(transaction, &())? {
            Some(now) if now.links > 0 => Some(now),
            _ => edit::revive(transaction, id, fates)?,
        };
        // An inode's policy is not rolled back, and neither is the place of the volume's top.
        match now.as_ref().filter(|now| now.links > 0) {
            Some(now) => (then.policy, then.has_own_policy) = (now.policy, now.has_own_policy),
            None if then.has_own_policy && self.rewriter.has_policy(then.policy) => {}
            None => (then.policy, then.has_own_policy) = (self.inherited_policy(transaction, &then)?, false),
        }
        if let Some(now) = now.as_ref().filter(|_| id.0 == self.rewrite.volume) {
            (then.parent, then.position) = (now.parent, now.position);
        }
        if now.as_ref() == Some(&then) {
            return Ok(());
        }
        then.save(transaction, id);
        match (now.as_ref().is_some_and(|now| now.is_untrimmed), then.is_untrimmed) {
            (false, true) => schema::untrimmed().put(transaction, &id.0, &()),
            (true, false) => schema::untrimmed().delete(transaction, &id.0),
            _ => {}
        }
        if then.fragmentation_count == 0 && now.is_some_and(|now| now.fragmentation_count > 0) {
            schema::scattered().delete(transaction, &id.0);
        }
        Ok(())
    }

    /// The policy of the directory that a deleted inode comes back to, which may be coming back itself.
    fn inherited_policy(&self, view: &dyn View, inode: &Inode) -> Result<PolicyId, FsError> {
        let (mut above, mut on_the_way) = (inode.parent, BTreeSet::new());
        while let Some(then) = self.then(view, above)?.filter(|_| on_the_way.insert(above)) {
            match schema::inode(above).get(view, &())? {
                Some(now) if now.links > 0 => return Ok(now.policy),
                _ if then.has_own_policy && self.rewriter.has_policy(then.policy) => return Ok(then.policy),
                _ => above = then.parent,
            }
        }
        let has_its_own = self.rewriter.has_policy(inode.policy);
        Ok(if has_its_own { inode.policy } else { Inode::load(view, InodeId(inode.volume))?.policy })
    }

    fn revert_row(&self, transaction: &mut Transaction, key: &[u8]) -> Result<(), FsError> {
        let (then, now) = (self.shown.seen_in(transaction)?.get(key)?, transaction.get(key)?);
        if then == now {
            return Ok(());
        }
        let is_extent = matches!(Part::of_key(key), Part::Extent(_));
        let extent =
            |row: &Option<Vec<u8>>| row.as_deref().filter(|_| is_extent).map(decode::<Extent>).transpose();
        let (gained, lost) = (extent(&then)?, extent(&now)?);
        gained.map_or(Ok(()), |extent| slices::share(transaction, extent.origin, extent.length))?;
        transaction.set(key.into(), then);
        lost.map_or(Ok(()), |extent| slices::release(transaction, extent.origin, extent.length))
    }
}

impl Steps for Reverting<'_> {
    type Task = Task;
    type Notes = Fates;

    fn admit(&mut self) -> Result<(), FsError> {
        self.rewriter.admit_reverting()
    }

    fn prepare(&self, transaction: &mut Transaction) -> Result<(), FsError> {
        self.rewrite.enter(transaction)
    }

    fn perform(
        &self,
        transaction: &mut Transaction,
        task: Task,
        tasks: &mut Vec<Task>,
        fates: &mut Fates,
    ) -> Result<(), FsError> {
        match task {
            Task::Inspect(directory, name) => tasks.extend(
                schema::entries(directory).get(transaction, &name)?.map(|entry| Task::Discard(entry.inode)),
            ),
            Task::Discard(id) => self.discard(transaction, id, tasks, fates)?,
            Task::Unlist(directory, position) => {
                if let Some(listed) = schema::listing(directory).get(transaction, &position)? {
                    schema::entries(directory).delete(transaction, &listed.name);
                    schema::listing(directory).delete(transaction, &position);
                }
            }
            Task::Revert(id, key) => {
                let Some(then) = self.then(transaction, id)? else { return Ok(()) };
                self.revert_attributes(transaction, id, then, fates)?;
                if Part::of_key(&key) != Part::Attributes {
                    self.revert_row(transaction, &key)?;
                }
            }
        }
        Ok(())
    }

    fn note(&mut self, fates: Fates) {
        self.rewriter.note(fates);
    }
}
