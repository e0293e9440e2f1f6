//! The move of one file with all its names, in steps that the caller separates by a flush and an fsync.
//!
//! A name in the pool is never replaced, and leads only to a whole copy with all its attributes. A name in a source
//! is removed only while the file is as it was when it was copied. So a kill at any point leaves each name in the
//! source, in the pool, or in both with equal files, which the next run takes for a copy that it has made.

use std::fs::Metadata;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;

use rustix::fs::OFlags;

use super::attributes::{Attributes, modified};
use super::contents;
use super::error::Reason;
use super::handle::{Handle, Identity, identity};
use super::lease::Lease;
use super::trees::{Name, Trees};

/// A file as it was found in the sources.
pub struct Wanted {
    pub identity: Identity,
    /// Counts names outside the sources too.
    pub links: u64,
    /// At least one.
    pub names: Vec<Name>,
}

pub struct Transfer<'a> {
    trees: &'a Trees,
    names: Vec<Name>,
    original: Handle,
    /// The original's metadata, from before it was read.
    seen: Metadata,
    copy: Handle,
    copy_identity: Identity,
    /// The copy was in the pool before this transfer began.
    is_resumed: bool,
    /// The positions in `names` of those that this transfer has made in the pool.
    made: Vec<usize>,
}

fn failed_to_place(error: io::Error) -> Reason {
    match error.kind() {
        ErrorKind::AlreadyExists => Reason::Conflict,
        // The file's directory appeared in the source after the directories were made in the pool.
        ErrorKind::NotFound => Reason::Changed,
        _ => Reason::failed("put it in the pool")(error),
    }
}

fn metadata_of(file: &Handle) -> Result<Metadata, Reason> {
    file.0.metadata().map_err(Reason::failed("look at it"))
}

fn open_original(trees: &Trees, wanted: &Wanted, name: &Name) -> Result<(Handle, Metadata), Reason> {
    let found = trees.top_of(name).find(&name.path).map_err(Reason::failed("open it"))?;
    let is_as_wanted = |found: &Metadata| (identity(found), found.nlink()) == (wanted.identity, wanted.links);
    let (original, found) =
        found.filter(|(_, found)| is_as_wanted(found) && !found.is_dir()).ok_or(Reason::Changed)?;
    if !found.is_file() {
        return Ok((original, found));
    }
    let original = original.reopen(OFlags::NONBLOCK).map_err(|error| match error.kind() {
        // A file server has let a client cache its writes.
        ErrorKind::WouldBlock => Reason::InUse,
        _ => Reason::Failed("open it", error),
    })?;
    // A process that has the file mapped could write to it without changing its times.
    let seen = Lease::take(&original.0).and_then(|_lease| metadata_of(&original))?;
    Ok((original, seen))
}

/// The file that the pool has under any of these names. There must be only one.
fn find_existing(trees: &Trees, names: &[Name]) -> Result<Option<(Handle, Metadata)>, Reason> {
    let mut existing: Option<(Handle, Metadata)> = None;
    for name in names {
        match (trees.destination.find(&name.path).map_err(failed_to_place)?, &existing) {
            (Some((_, found)), Some((_, first))) if identity(&found) != identity(first) => {
                return Err(Reason::Conflict);
            }
            (found @ Some(_), None) => existing = found,
            _ => {}
        }
    }
    Ok(existing)
}

impl<'a> Transfer<'a> {
    /// Makes a copy, or finds one. A new copy of a regular file has no name yet.
    pub fn stage(trees: &'a Trees, wanted: &Wanted, on_copied: &mut dyn FnMut(u64)) -> Result<Self, Reason> {
        let first = wanted.names.first().ok_or(Reason::Changed)?;
        if wanted.names.iter().any(|name| trees.is_barred(name)) {
            return Err(Reason::LinkStays);
        }
        if wanted.names.iter().any(|name| trees.conflicts.contains(name)) {
            return Err(Reason::Conflict);
        }
        let (original, seen) = open_original(trees, wanted, first)?;
        let (attributes, existing) = (Attributes::of(&original)?, find_existing(trees, &wanted.names)?);
        let (is_resumed, mut made) = (existing.is_some(), Vec::new());
        let entry = trees.destination.entry(&first.path).map_err(failed_to_place)?;
        let copy = match existing {
            Some((copy, _)) if attributes.difference(&Attributes::of(&copy)?).is_some() => {
                return Err(Reason::Conflict);
            }
            Some((copy, found)) if found.is_file() => {
                copy.reopen(trees.copy_flags).map_err(Reason::failed("read its copy"))?
            }
            Some((copy, _)) => copy,
            None if seen.is_file() => {
                let copy = entry.make_unnamed(trees.copy_flags).map_err(failed_to_place)?;
                contents::copy(&original.0, &copy.0, seen.len(), on_copied)?;
                attributes.give_to(&copy)?;
                copy
            }
            None => {
                made.push(0);
                entry.make_like(&original, |copy| attributes.give_to(copy), failed_to_place)?
            }
        };
        let (names, copy_identity) = (wanted.names.clone(), identity(&metadata_of(&copy)?));
        Ok(Self { trees, names, original, seen, copy, copy_identity, is_resumed, made })
    }

    /// Reads the copy back, and gives it all its names. Call this once its data is on the devices.
    pub fn publish(&mut self) -> Result<(), Reason> {
        self.verify().and_then(|()| self.link()).inspect_err(|_| self.withdraw())
    }

    /// Removes the original's names. Call this once the copy's names are durable.
    pub fn finish(&self) -> Result<(), Reason> {
        self.remove_original().inspect_err(|reason| {
            if !matches!(reason, Reason::NotRemoved(_)) {
                self.withdraw();
            }
        })
    }

    fn check_unchanged(&self) -> Result<(), Reason> {
        let version = |one: &Metadata| (one.ctime(), one.ctime_nsec(), modified(one), one.len(), one.nlink());
        if version(&metadata_of(&self.original)?) == version(&self.seen) {
            Ok(())
        } else {
            Err(Reason::Changed)
        }
    }

    fn verify(&self) -> Result<(), Reason> {
        let is_equal = if self.seen.is_file() {
            contents::are_equal(&self.original.0, &self.seen, &self.copy.0)?
        } else if self.seen.is_symlink() {
            let target = |link: &Handle| link.symlink_target().map_err(Reason::failed("read it"));
            target(&self.original)? == target(&self.copy)?
        } else {
            metadata_of(&self.copy)?.rdev() == self.seen.rdev()
        };
        self.check_unchanged()?;
        match (is_equal, self.is_resumed) {
            (true, _) => Ok(()),
            (false, true) => Err(Reason::Conflict),
            (false, false) => Err(Reason::BadCopy),
        }
    }

    fn link(&mut self) -> Result<(), Reason> {
        let pool = &self.trees.destination;
        for (position, name) in self.names.iter().enumerate() {
            if !pool.leads_to(&name.path, self.copy_identity) {
                pool.entry(&name.path).and_then(|entry| entry.link(&self.copy)).map_err(failed_to_place)?;
                self.made.push(position);
            }
        }
        Ok(())
    }

    fn remove_original(&self) -> Result<(), Reason> {
        let (trees, original) = (self.trees, identity(&self.seen));
        let is_in_both = |name: &Name| {
            trees.destination.leads_to(&name.path, self.copy_identity)
                && trees.top_of(name).leads_to(&name.path, original)
        };
        if !self.names.iter().all(is_in_both) {
            return Err(Reason::Changed);
        }
        let lease = if self.seen.is_file() { Lease::take(&self.original.0)? } else { None };
        self.check_unchanged()?;
        for name in &self.names {
            let entry = trees.top_of(name).entry(&name.path).map_err(Reason::NotRemoved)?;
            if lease.as_ref().is_some_and(Lease::has_waiting_writer) {
                return Err(Reason::InUse);
            }
            if !entry.remove(original).map_err(Reason::NotRemoved)? {
                return Err(Reason::Changed);
            }
        }
        Ok(())
    }

    /// Takes back the names that this transfer has made, so that they are no conflict for the next run. A name stays
    /// if its source has gone, or if someone has written to the copy: the pool may then have the only one.
    fn withdraw(&self) {
        let version = |one: &Metadata| (modified(one), one.len());
        if !self.copy.0.metadata().is_ok_and(|copy| version(&copy) == version(&self.seen)) {
            return;
        }
        for name in self.made.iter().map(|position| &self.names[*position]) {
            if self.trees.top_of(name).open(&name.path).is_ok() {
                // If this fails, the next run reports a conflict.
                let _ = self
                    .trees
                    .destination
                    .entry(&name.path)
                    .and_then(|entry| entry.remove(self.copy_identity));
            }
        }
    }
}
