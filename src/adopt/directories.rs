//! Makes the sources' directories in the pool before any file moves, and finishes them after the last.
//!
//! A directory has its owner, mode and xattrs from the moment it has its name. Its modification time changes as it
//! is filled, as does its source's, so a marker on it holds that time until the end, across a kill too.

use std::collections::BTreeSet;
use std::fs::Metadata;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;

use rustix::fs::{self, AtFlags, CWD, Timespec, Timestamps, UTIME_OMIT, XattrFlags};
use rustix::io::Errno;

use super::attributes::{Attributes, MARKER, modified};
use super::error::Reason;
use super::handle::{Handle, identity};
use super::notes::Notes;
use super::trees::{Name, Trees};
use super::walk::{Scope, Visit, Walk};

/// Notes `time` in the directory's marker, unless an earlier run has left one.
fn mark(directory: &Handle, time: Timespec) -> Result<(), Reason> {
    let text = format!("{} {}", time.tv_sec, time.tv_nsec);
    match fs::setxattr(directory.path(), MARKER, text.as_bytes(), XattrFlags::CREATE) {
        Err(Errno::EXIST) => Ok(()),
        marked => marked.map_err(Reason::failed("write to its directory in the pool")),
    }
}

/// Gives a directory the time in its marker, if it has one, and removes the marker.
fn unmark(directory: &Handle) -> Result<(), Errno> {
    let (path, mut text) = (directory.path(), [0; 64]);
    let length = match fs::getxattr(&path, MARKER, &mut text[..]) {
        Err(Errno::NODATA) => return Ok(()),
        length => length?,
    };
    let parse = || {
        let (seconds, nanoseconds) = str::from_utf8(&text[..length]).ok()?.split_once(' ')?;
        Some(Timespec { tv_sec: seconds.parse().ok()?, tv_nsec: nanoseconds.parse().ok()? })
    };
    let last_access = Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT };
    let times = Timestamps { last_access, last_modification: parse().ok_or(Errno::INVAL)? };
    fs::utimensat(CWD, &path, &times, AtFlags::empty())?;
    fs::removexattr(&path, MARKER)
}

/// Fails unless the files of `directory` may go into `other`, whose metadata is `found`.
pub fn check_merge(directory: &Handle, other: &Handle, found: &Metadata) -> Result<(), Reason> {
    if !found.is_dir() {
        return Err(Reason::Conflict);
    }
    if Attributes::of(directory)?.guards_more_than(&Attributes::of(other)?) {
        Err(Reason::Private)
    } else {
        Ok(())
    }
}

fn make(trees: &Trees, name: &Name, original: &Handle) -> Result<(), Reason> {
    if trees.conflicts.contains(name) {
        return Err(Reason::Conflict);
    }
    let failed = |error| Reason::failed("make it in the pool")(error);
    if let Some((existing, found)) = trees.destination.find(&name.path).map_err(failed)? {
        check_merge(original, &existing, &found)?;
        // Only root and the directory's owner could restore its time from a marker.
        let may_set_time = [0, found.uid()].contains(&rustix::process::geteuid().as_raw());
        return if may_set_time { mark(&existing, modified(&found)) } else { Ok(()) };
    }
    let attributes = Attributes::of(original)?;
    let prepare = |made: &Handle| mark(made, attributes.modified).and_then(|()| attributes.give_to(made));
    trees.destination.entry(&name.path).map_err(failed)?.make_like(original, prepare, failed).map(drop)
}

/// Of directories with one path, the first source's gives the attributes. Returns the directories that must
/// stay in their sources.
pub fn make_all(trees: &Trees, problems: &mut Notes<Reason>) -> BTreeSet<Name> {
    let mut barred = BTreeSet::new();
    for source in 0..trees.sources.len() {
        let mut walk = Walk::new(trees, source, Scope::Directories);
        while let Some((name, visit)) = walk.next() {
            let made = match visit {
                Visit::Enter(original) => make(trees, &name, &original).inspect_err(|_| walk.prune()),
                Visit::Failed(reason) => Err(reason),
                _ => Ok(()),
            };
            if let Err(reason) = made {
                problems.add(trees.shown(&name), reason);
                barred.insert(name);
            }
        }
    }
    barred
}

fn walk_all(trees: &Trees, scope: Scope) -> impl Iterator<Item = (Name, Visit)> {
    (0..trees.sources.len()).flat_map(move |source| Walk::new(trees, source, scope))
}

/// Returns the directories whose times could not be set, which must stay so that the next run tries again.
pub fn restore_times(trees: &Trees, problems: &mut Notes<Reason>) -> BTreeSet<Name> {
    let mut unfinished = BTreeSet::new();
    for (name, _) in walk_all(trees, Scope::Directories).filter(|(_, visit)| matches!(visit, Visit::Leave)) {
        let copy = trees.destination.find(&name.path);
        if let Err(error) = copy.and_then(|copy| copy.map_or(Ok(()), |(copy, _)| Ok(unmark(&copy)?))) {
            problems.add(trees.shown(&name), Reason::Failed("keep its times", error));
            unfinished.insert(name);
        }
    }
    unfinished
}

fn remove_if_empty(trees: &Trees, name: &Name) -> Result<(), Reason> {
    let find = |top: &Handle| top.find(&name.path).map_err(Reason::failed("look at it"));
    let Some((original, found)) = find(trees.top_of(name))?.filter(|(_, found)| found.is_dir()) else {
        return Ok(());
    };
    if !original.list().map_err(Reason::failed("list it"))?.is_empty() {
        return Ok(());
    }
    let (copy, _) = find(&trees.destination)?.filter(|(_, found)| found.is_dir()).ok_or(Reason::Changed)?;
    if let Some(what) = Attributes::of(&original)?.difference_but_for_times(&Attributes::of(&copy)?) {
        return Err(Reason::Merged(what));
    }
    match trees.top_of(name).entry(&name.path).and_then(|entry| entry.remove(identity(&found))) {
        Err(error) if error.kind() == ErrorKind::DirectoryNotEmpty => Err(Reason::Changed),
        removed => removed.map(drop).map_err(Reason::NotRemoved),
    }
}

/// Removes the sources' empty directories, whose copies must be durable. Returns how many files are still there.
pub fn remove_emptied(trees: &Trees, problems: &mut Notes<Reason>) -> u64 {
    let mut files = 0;
    for (name, visit) in walk_all(trees, Scope::All) {
        match visit {
            Visit::File(..) => files += 1,
            Visit::Leave => remove_if_empty(trees, &name)
                .unwrap_or_else(|reason| problems.add(trees.shown(&name), reason)),
            _ => {}
        }
    }
    files
}
