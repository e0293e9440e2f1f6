//! Makes some paths of frozen volumes as a snapshot has them. Data is shared, and never copied.
//!
//! First every name that differs from the snapshot is removed, and then all that the snapshot has is put in. An
//! inode that has lost its names comes back under its own number. A volume that is not frozen is left as it is.

use std::collections::HashMap;

use super::{Fates, Rewrite, Rewriter, edit};
use crate::fs::history::{Path, Seen, Tree, differing_ranges, joined};
use crate::fs::namespace::directory::{Directory, find};
use crate::fs::namespace::extents::{self, length_for_one_transaction};
use crate::fs::namespace::steps::{ENTRIES_AT_ONCE, GoesOn, Steps, next_page};
use crate::fs::namespace::{Inode, InodeId, Kind, Transaction, remove, schema, versions, xattr};
use crate::fs::{FsError, VolumeError};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    WholeVolume,
    SomePaths,
    /// The inodes are another volume's, so none can come back.
    Clone,
}

/// A name in a live directory, and what the snapshot has at that path.
#[derive(Clone)]
struct Spot {
    directory: InodeId,
    path: Path,
    source: Option<InodeId>,
}

/// A live directory, and the snapshot's at that path.
#[derive(Clone)]
struct Pair {
    live: InodeId,
    source: Option<InodeId>,
    path: Path,
}

#[derive(Clone)]
enum Task {
    Clear(Spot),
    /// Clears the entries after a position.
    ClearEntries(Pair, u64),
    RemoveIfEmpty(Spot),
    /// Puts in a path that was asked for, with the directories above it. The first so many of its names exist, and
    /// lead to this directory.
    Reach(Path, InodeId, usize),
    Put(Spot),
    PutEntries(Pair, u64),
    /// Gives a live inode the attributes and the contents of the snapshot's.
    Match(InodeId, InodeId, Path),
    /// Gives a live file the extents of the snapshot's, from an offset on.
    MatchData(InodeId, InodeId, u64),
}

#[derive(Default)]
struct Notes {
    fates: Fates,
    copies: HashMap<InodeId, InodeId>,
}

struct Restoring<'a> {
    rewriter: &'a Rewriter,
    rewrite: &'a Rewrite,
    source: &'a Tree,
    purpose: Purpose,
    /// What has taken the place of each of the snapshot's files with several names.
    copies: HashMap<InodeId, InodeId>,
}

/// `paths` are valid, and the snapshot has each. An empty one stands for the top.
pub(super) fn restore(
    (rewriter, rewrite): (&Rewriter, &Rewrite),
    source: &Tree,
    paths: &[Path],
    purpose: Purpose,
    goes_on: GoesOn,
) -> Result<(), FsError> {
    let (namespace, top) = (&rewriter.namespace, InodeId(rewrite.volume));
    let (mut clearing, mut putting) = (Vec::new(), Vec::new());
    for path in paths {
        let names = names_of(path);
        let Some((_, above)) = names.split_last() else {
            clearing
                .push(Task::ClearEntries(Pair { live: top, source: Some(source.top), path: Path::new() }, 0));
            putting.push(Task::Match(top, source.top, Path::new()));
            continue;
        };
        let spot = namespace.view(|view| {
            let mut directory = top;
            for name in above {
                let Some(entry) = find(view, directory, name)? else { return Ok(None) };
                directory = entry.inode;
            }
            let source = source.seen_in(view)?.find(&names)?;
            let is_frozen = rewrite.frozen.contains(&Inode::load(view, directory)?.volume);
            Ok::<_, FsError>(is_frozen.then(|| Spot { directory, path: path.clone(), source }))
        })?;
        clearing.extend(spot.map(Task::Clear));
        putting.push(Task::Reach(path.clone(), top, 0));
    }
    putting.extend(clearing);
    Restoring { rewriter, rewrite, source, purpose, copies: HashMap::new() }.run(namespace, putting, goes_on)
}

fn names_of(path: &[u8]) -> Vec<&[u8]> {
    path.split(|byte| *byte == b'/').filter(|name| !name.is_empty()).collect()
}

fn text(path: &[u8]) -> String {
    String::from_utf8_lossy(path).into_owned()
}

impl Spot {
    fn name(&self) -> &[u8] {
        self.path.rsplit(|byte| *byte == b'/').next().unwrap_or_default()
    }

    fn live(&self, transaction: &Transaction) -> Result<Option<(InodeId, Inode)>, FsError> {
        let entry = schema::entries(self.directory).get(transaction, self.name())?;
        entry.map(|entry| Ok((entry.inode, Inode::load(transaction, entry.inode)?))).transpose()
    }
}

impl Restoring<'_> {
    fn then<T>(
        &self,
        transaction: &Transaction,
        read: impl FnOnce(Seen) -> Result<T, FsError>,
    ) -> Result<T, FsError> {
        read(self.source.seen_in(transaction)?)
    }

    fn is_stub(&self, source: Option<InodeId>) -> bool {
        source.is_some_and(|source| self.source.stubs.contains_key(&source))
    }

    fn clear(
        &self,
        transaction: &mut Transaction,
        spot: Spot,
        tasks: &mut Vec<Task>,
        fates: &mut Fates,
    ) -> Result<(), FsError> {
        let Some((id, inode)) = spot.live(transaction)? else { return Ok(()) };
        if !self.rewrite.frozen.contains(&inode.volume) || self.is_stub(spot.source) {
            return Ok(());
        }
        if !inode.is_directory() {
            return if spot.source == Some(id) {
                Ok(())
            } else {
                self.remove(transaction, &spot, false, fates)
            };
        }
        // A volume that came to this place later has nothing to do with what the snapshot has here.
        if inode.volume == id.0 && spot.source != Some(id) {
            return Ok(());
        }
        let pair = Pair { live: id, source: spot.source, path: spot.path.clone() };
        tasks.extend((spot.source != Some(id)).then_some(Task::RemoveIfEmpty(spot)));
        tasks.push(Task::ClearEntries(pair, 0));
        Ok(())
    }

    fn remove(
        &self,
        transaction: &mut Transaction,
        spot: &Spot,
        is_directory: bool,
        fates: &mut Fates,
    ) -> Result<(), FsError> {
        let (directory, now) = (Directory::load(transaction, spot.directory)?, self.rewriter.namespace.now());
        let orphan = remove::remove(transaction, directory.keeping_mtime(), spot.name(), is_directory, now)?;
        orphan.into_iter().for_each(|id| fates.note_orphaned(id));
        Ok(())
    }

    fn reach(
        &self,
        transaction: &mut Transaction,
        (path, directory, depth): (Path, InodeId, usize),
        tasks: &mut Vec<Task>,
        notes: &mut Notes,
    ) -> Result<(), FsError> {
        let names = names_of(&path);
        let source = self.then(transaction, |then| then.find(&names[..=depth]))?.ok_or(FsError::Stale)?;
        let spot = Spot { directory, path: names[..=depth].join(&b'/'), source: Some(source) };
        let live = spot.live(transaction)?;
        if live.as_ref().is_some_and(|(_, inode)| !self.rewrite.frozen.contains(&inode.volume)) {
            return Err(VolumeError::NotCovered(text(&spot.path)).into());
        }
        let next = match live {
            _ if depth + 1 == names.len() => return self.put(transaction, spot, tasks, notes),
            Some((id, inode)) if inode.is_directory() => id,
            Some(_) => return Err(VolumeError::BelowAFile(text(&path)).into()),
            None => {
                let then = self.then(transaction, |then| then.inode(source))?;
                let id = self.bring_in(transaction, &spot, (source, &then), notes)?;
                self.match_attributes(transaction, id, (source, &then))?;
                id
            }
        };
        tasks.push(Task::Reach(path, next, depth + 1));
        Ok(())
    }

    fn put(
        &self,
        transaction: &mut Transaction,
        spot: Spot,
        tasks: &mut Vec<Task>,
        notes: &mut Notes,
    ) -> Result<(), FsError> {
        let Some(source) = spot.source else { return Ok(()) };
        if self.is_stub(spot.source) && self.purpose != Purpose::Clone {
            let is_deleted =
                schema::volumes().get(transaction, &source.0)?.is_some_and(|volume| volume.is_deleted);
            if !is_deleted || spot.live(transaction)?.is_some() {
                return Ok(());
            }
        }
        let then = self.then(transaction, |then| then.inode(source))?;
        let id = match spot.live(transaction)? {
            None => self.bring_in(transaction, &spot, (source, &then), notes)?,
            Some((id, inode)) if inode.kind != then.kind || inode.volume == id.0 && id != source => {
                return Err(VolumeError::InTheWay(text(&spot.path)).into());
            }
            Some((_, inode)) if !self.rewrite.frozen.contains(&inode.volume) => return Ok(()),
            Some((id, _)) => id,
        };
        tasks.push(Task::Match(id, source, spot.path));
        Ok(())
    }

    /// Gives the spot an inode: the source's own or an earlier copy of it, if that can be used, or else a new one.
    fn bring_in(
        &self,
        transaction: &mut Transaction,
        spot: &Spot,
        (source, then): (InodeId, &Inode),
        notes: &mut Notes,
    ) -> Result<InodeId, FsError> {
        let directory = Directory::load(transaction, spot.directory)?;
        let id = notes.copies.get(&source).or(self.copies.get(&source)).copied().unwrap_or(source);
        let now = schema::inode(id).get(transaction, &())?;
        // If the inode has been in another volume since, this volume's versions tell only part of what happened to
        // it.
        let has_stayed = match &now {
            Some(now) => now.volume == directory.inode.volume,
            None => {
                self.purpose != Purpose::Clone
                    && versions::are_all_of(transaction, id, directory.inode.volume)?
            }
        };
        // An earlier orphan may be open, and a revert could not give it back what it had.
        let is_earlier_orphan =
            schema::orphans().get(transaction, &id.0)?.is_some_and(|last| last < self.rewrite.shown);
        let is_at_hand = !is_earlier_orphan
            && (self.purpose != Purpose::Clone || id != source)
            && has_stayed
            && schema::volumes().get(transaction, &id.0)?.is_none();
        let is_same_file = |now: &Inode| {
            let is_unchanged = (now.size, now.modified) == (then.size, then.modified) && then.links > 1;
            // A protected file must not gain a name, or take on the snapshot's attributes.
            let may_be_linked = is_unchanged && !now.flags.protects();
            !now.is_directory() && (id != source || self.purpose == Purpose::WholeVolume || may_be_linked)
        };
        let mut blank = edit::blank(then, &directory.inode);
        if then.has_own_policy && self.rewriter.has_policy(then.policy) {
            (blank.policy, blank.has_own_policy) = (then.policy, true);
        }
        let (id, mut inode) = match now {
            Some(now) if is_at_hand && now.links > 0 && is_same_file(&now) => (id, now),
            now if is_at_hand && now.as_ref().is_none_or(|now| now.links == 0) => {
                let left = edit::revive(transaction, id, &mut notes.fates)?;
                let inode = left.map_or(blank.clone(), |left| Inode { links: blank.links, ..left });
                inode.save(transaction, id);
                (id, inode)
            }
            _ => (transaction.add_inode()?, blank),
        };
        if then.kind == Kind::Symlink {
            let target = self.then(transaction, |then| schema::symlink_target(source).get(&then, &()))?;
            edit::set_target(transaction, id, &mut inode, &target.unwrap_or_default());
        }
        notes.copies.extend((then.links > 1 && !then.is_directory() && id != source).then_some((source, id)));
        edit::attach(transaction, (id, inode), directory, spot.name(), self.rewriter.namespace.now())
            .map(|()| id)
    }

    fn match_attributes(
        &self,
        transaction: &mut Transaction,
        id: InodeId,
        (source, then): (InodeId, &Inode),
    ) -> Result<(), FsError> {
        let before = Inode::load(transaction, id)?;
        let Inode { permissions, owner, accessed, modified, flags, .. } = *then;
        let mut inode = Inode { permissions, owner, accessed, modified, flags, ..before.clone() };
        let mut wanted = self.then(transaction, |seen| seen.xattrs(source, then))?;
        let had =
            if inode.xattr_name_bytes == 0 { Vec::new() } else { schema::xattrs(id).all(transaction)? };
        let mut is_changed = false;
        for (name, value) in had {
            if wanted.get(&name).is_some_and(|wanted| *wanted == *value) {
                wanted.remove(&name);
            } else {
                xattr::store(transaction, id, &mut inode, &name, None)?;
                is_changed = true;
            }
        }
        wanted
            .iter()
            .try_for_each(|(name, value)| xattr::store(transaction, id, &mut inode, name, Some(value)))?;
        if then.kind == Kind::File {
            extents::resize(transaction, id, &mut inode, then.size)?;
        }
        if is_changed || inode != before {
            Inode { changed: self.rewriter.namespace.now(), ..inode }.save(transaction, id);
        }
        Ok(())
    }

    /// Returns the offset to go on from, if there is more to do.
    fn match_data(
        &self,
        transaction: &mut Transaction,
        id: InodeId,
        source: InodeId,
        offset: u64,
    ) -> Result<Option<u64>, FsError> {
        let mut inode = Inode::load(transaction, id)?;
        if inode.is_untrimmed {
            extents::trim_step(transaction, id, &mut inode, u64::MAX, extents::EXTENTS_AT_ONCE)?;
            inode.save(transaction, id);
            return Ok(Some(offset));
        }
        let length = length_for_one_transaction(transaction, id, offset, inode.size.saturating_sub(offset))?;
        let (range, wanted) = self.then(transaction, |then| {
            let range = offset..offset + length_for_one_transaction(&then, source, offset, length)?;
            Ok((range.clone(), extents::within(&then, source, &range)?))
        })?;
        let differing = differing_ranges(&extents::within(transaction, id, &range)?, &wanted);
        for (part, origin) in &differing {
            let shared =
                origin.map(|origin| (part.start, schema::Extent { length: part.end - part.start, origin }));
            extents::replace_with_shared(
                transaction,
                (id, &mut inode),
                part.start,
                part,
                Vec::from_iter(shared),
            )?;
        }
        if !differing.is_empty() {
            Inode { changed: self.rewriter.namespace.now(), ..inode.clone() }.save(transaction, id);
        }
        Ok(Some(range.end).filter(|end| *end < inode.size))
    }
}

impl Steps for Restoring<'_> {
    type Task = Task;
    type Notes = Notes;

    fn admit(&mut self) -> Result<(), FsError> {
        self.rewriter.admit_restoring()
    }

    fn prepare(&self, transaction: &mut Transaction) -> Result<(), FsError> {
        self.rewrite.enter(transaction)
    }

    fn perform(
        &self,
        transaction: &mut Transaction,
        task: Task,
        tasks: &mut Vec<Task>,
        notes: &mut Notes,
    ) -> Result<(), FsError> {
        match task {
            Task::Clear(spot) => self.clear(transaction, spot, tasks, &mut notes.fates)?,
            Task::ClearEntries(pair, after) => {
                let page = schema::listing(pair.live).page(transaction, &(after + 1), ENTRIES_AT_ONCE)?;
                tasks.extend(next_page(&page).map(|after| Task::ClearEntries(pair.clone(), after)));
                for (_, listed) in page {
                    let entry = |source| self.then(transaction, |then| then.entry(source, &listed.name));
                    let source = pair.source.map(entry).transpose()?.flatten();
                    tasks.push(Task::Clear(Spot {
                        directory: pair.live,
                        path: joined(&pair.path, &listed.name),
                        source,
                    }));
                }
            }
            Task::RemoveIfEmpty(spot) => {
                if spot.live(transaction)?.is_some_and(|(_, inode)| inode.size == 0) {
                    self.remove(transaction, &spot, true, &mut notes.fates)?;
                }
            }
            Task::Reach(path, directory, depth) => {
                self.reach(transaction, (path, directory, depth), tasks, notes)?
            }
            Task::Put(spot) => self.put(transaction, spot, tasks, notes)?,
            Task::PutEntries(pair, after) => {
                let list = |source| self.then(transaction, |then| then.list(source, after, ENTRIES_AT_ONCE));
                let page = pair.source.map(list).transpose()?.unwrap_or_default();
                tasks.extend(next_page(&page).map(|after| Task::PutEntries(pair.clone(), after)));
                tasks.extend(page.into_iter().rev().map(|(_, listed)| {
                    let path = joined(&pair.path, &listed.name);
                    Task::Put(Spot { directory: pair.live, path, source: Some(listed.inode) })
                }));
            }
            Task::Match(id, source, path) => {
                let then = self.then(transaction, |then| then.inode(source))?;
                self.match_attributes(transaction, id, (source, &then))?;
                match then.kind {
                    Kind::File => tasks.push(Task::MatchData(id, source, 0)),
                    Kind::Directory => {
                        tasks.push(Task::PutEntries(Pair { live: id, source: Some(source), path }, 0))
                    }
                    _ => {}
                }
            }
            Task::MatchData(id, source, offset) => tasks.extend(
                self.match_data(transaction, id, source, offset)?
                    .map(|next| Task::MatchData(id, source, next)),
            ),
        }
        Ok(())
    }

    fn note(&mut self, notes: Notes) {
        self.rewriter.note(notes.fates);
        self.copies.extend(notes.copies);
    }
}
