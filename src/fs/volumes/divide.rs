//! Turns a directory into a volume, in place and while it is in use.
//!
//! A survey first looks for hard links that would cross the new border. Then each inode moves to the new
//! volume, a directory before what it holds, so that new files are born there. Renames below the directory and
//! the hard links in its volume wait meanwhile, as a walk could miss them. After a crash the walk starts over.

use std::collections::HashMap;
use std::sync::Arc;

use super::path_of;
use crate::fs::coherence::{Invalidator, Outdated};
use crate::fs::history::joined;
use crate::fs::namespace::directory::Directory;
use crate::fs::namespace::schema::{self, Tally, Transition};
use crate::fs::namespace::snapshot::DIRECTORY_NAME;
use crate::fs::namespace::steps::{ENTRIES_AT_ONCE, GoesOn, Steps, next_page};
use crate::fs::namespace::{Inode, InodeId, Kind, Namespace, Transaction, TreeWalk, names, usage, volume};
use crate::fs::space::{Admission, WriteGate};
use crate::fs::{FsError, Parts, VolumeError};
use crate::meta::View;

pub struct Divider {
    namespace: Arc<Namespace>,
    gate: Arc<WriteGate>,
    admission: Arc<Admission>,
    invalidator: Arc<Invalidator>,
}

/// Moves what is below `top` to its volume.
struct Moving<'a> {
    divider: &'a Divider,
    top: InodeId,
}

fn check_divisible(view: &dyn View, top: InodeId) -> Result<(), FsError> {
    usage::check_counted(view)?;
    if top.is_read_only() {
        return Err(FsError::InSnapshot);
    }
    let inode = Directory::load(view, top)?.inode;
    if inode.volume == top.0 {
        return Err(VolumeError::AlreadyAVolume.into());
    }
    Tally::load(view, inode.volume)?.check_thawed()?;
    schema::entries(top).get(view, DIRECTORY_NAME)?.map_or(Ok(()), |_| Err(VolumeError::NameInTheWay.into()))
}

impl Divider {
    pub fn new(parts: &Parts) -> Self {
        Self {
            namespace: parts.namespace.clone(),
            gate: parts.gate.clone(),
            admission: parts.admission.clone(),
            invalidator: parts.invalidator.clone(),
        }
    }

    pub fn divide(&self, top: InodeId, goes_on: GoesOn) -> Result<(), FsError> {
        let _claim = self.namespace.shown().claim(top.0).ok_or(FsError::Busy)?;
        self.gate.admit_upkeep()?;
        self.admission.check_reserve()?;
        self.namespace.change(|transaction| {
            check_divisible(transaction, top)?;
            // Two walks could take the same inodes from each other.
            if !volume::dividing(transaction)?.is_empty() {
                return Err(FsError::Busy);
            }
            schema::transitions().put(transaction, &top.0, &Transition::Dividing { is_surveyed: false });
            let outer = Inode::load(transaction, top)?.volume;
            Tally::edit(transaction, outer, |tally| tally.is_dividing = true)
        })?;
        let begun = self.survey(top, goes_on).and_then(|()| {
            self.namespace.change(|transaction| {
                check_divisible(transaction, top)?;
                // The leader of a shared pool may have called the survey off, and let hard links be made.
                schema::transitions().get(transaction, &top.0)?.ok_or(FsError::Busy)?;
                schema::transitions().put(transaction, &top.0, &Transition::Dividing { is_surveyed: true });
                volume::split_off(transaction, top, self.namespace.now())
            })
        });
        self.finish(top, goes_on).and(begun)
    }

    /// Finishes a division that has passed its survey, and calls off any other. The caller has claimed `top`.
    pub fn finish(&self, top: InodeId, goes_on: GoesOn) -> Result<(), FsError> {
        let row = self.namespace.view(|view| schema::transitions().get(view, &top.0))?;
        match row {
            Some(Transition::Dividing { is_surveyed: true }) => {
                Moving { divider: self, top }.run(&self.namespace, vec![(top, 0)], goes_on)?
            }
            Some(Transition::Dividing { is_surveyed: false }) => {}
            _ => return Ok(()),
        }
        self.gate.admit_freeing()?;
        self.namespace.change(|transaction| {
            // Another mount may have got further meanwhile.
            if schema::transitions().get(transaction, &top.0)? == row {
                schema::transitions().delete(transaction, &top.0);
                for (id, tally) in
                    schema::tallies().all(transaction)?.into_iter().filter(|(_, one)| one.is_dividing)
                {
                    schema::tallies().put(transaction, &id, &Tally { is_dividing: false, ..tally });
                }
            }
            Ok(())
        })?;
        let mut outdated = Outdated::default();
        outdated.add_name(top, DIRECTORY_NAME);
        self.invalidator.invalidate(outdated);
        Ok(())
    }

    fn survey(&self, top: InodeId, goes_on: GoesOn) -> Result<(), FsError> {
        // For each file with names that are still to be met: one name that has been met, and how many have.
        let (mut linked, mut seen) = (HashMap::<InodeId, (InodeId, Vec<u8>, u32)>::new(), 0);
        let (own, mut walk) = (self.namespace.inode(top)?.volume, TreeWalk::new(&self.namespace));
        let load = |id| self.namespace.view(|view| schema::inode(id).get(view, &()));
        walk.enter(top, ());
        while let Some(page) = walk.next_page()? {
            seen += page.entries.len() as u64;
            for entry in page.entries {
                let Some(inode) = load(entry.id)?.filter(|inode| inode.volume == own) else { continue };
                if entry.kind == Kind::Directory {
                    walk.enter(entry.id, ());
                } else if inode.links > 1 {
                    let (.., met) = linked.entry(entry.id).or_insert((page.directory, entry.name, 0));
                    *met += 1;
                    // A name that was met may have been removed since, so the count alone is no proof.
                    if *met >= inode.links && self.is_all_below(entry.id, top)? {
                        linked.remove(&entry.id);
                    }
                }
            }
            if !goes_on(seen) {
                return Err(FsError::Stopped);
            }
        }
        let Some((directory, name, _)) = linked.into_values().min() else { return Ok(()) };
        let path = joined(&self.namespace.view(|view| path_of(view, directory))?, &name);
        Err(VolumeError::LinkedOutside(format!("/{}", String::from_utf8_lossy(&path))).into())
    }

    /// Whether none of a file's recorded names is outside `top`.
    fn is_all_below(&self, file: InodeId, top: InodeId) -> Result<bool, FsError> {
        self.namespace.view(|view| {
            let Some(inode) = schema::inode(file).get(view, &())? else { return Ok(true) };
            let places = names::places(view, file, &inode)?.unwrap_or_default();
            places
                .iter()
                .try_fold(true, |all, place| Ok(all && volume::is_below(view, place.directory, &[top])?))
        })
    }
}

impl Steps for Moving<'_> {
    /// A directory, and the position after which its next page starts.
    type Task = (InodeId, u64);
    type Notes = ();

    fn admit(&mut self) -> Result<(), FsError> {
        // Renames wait until the division ends, so it may use some of the reserve.
        self.divider.admission.admit_rewriting(0)
    }

    fn perform(
        &self,
        transaction: &mut Transaction,
        (directory, after): Self::Task,
        tasks: &mut Vec<Self::Task>,
        (): &mut (),
    ) -> Result<(), FsError> {
        // If another mount has finished the walk, this directory may be anywhere by now.
        if schema::transitions().get(transaction, &self.top.0)?
            != Some(Transition::Dividing { is_surveyed: true })
        {
            return Ok(());
        }
        let page = schema::listing(directory).page(transaction, &(after + 1), ENTRIES_AT_ONCE)?;
        tasks.extend(next_page(&page).map(|after| (directory, after)));
        for (_, listed) in page {
            let (id, inode) = (listed.inode, Inode::load(transaction, listed.inode)?);
            if inode.volume == id.0 {
                volume::note_placed(transaction, id.0, |inner| inner.within = self.top.0)?;
                continue;
            }
            tasks.extend((inode.is_directory() && inode.parent == directory).then_some((id, 0)));
            if inode.volume != self.top.0 {
                Inode { volume: self.top.0, ..inode }.save(transaction, id);
            }
        }
        Ok(())
    }

    fn note(&mut self, (): ()) {}
}
