//! Looks at every file before any is moved, and changes nothing on disk.
//!
//! Of different files at one path, the first source's is the one to move. The survey decides that, so that a dry
//! run and the move agree. It remembers only the names that lose, each source's largest files, and hard links.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, HashMap};
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::OFlags;

use super::attributes::modified;
use super::contents::{allocated_bytes, data_bytes};
use super::directories::check_merge;
use super::error::Reason;
use super::handle::{Handle, Identity, identity};
use super::notes::Notes;
use super::trees::{Name, Trees};
use super::walk::{Scope, Skip, Visit, Walk};
use crate::maintenance::Progress;

/// So many of each source's largest files go first, while there is most room.
const LARGEST_FILES: usize = 256;
/// What the pool's metadata takes for one name, counted as data.
const METADATA_BYTES: u64 = 512;

/// A file that is to be moved, by one of its names.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Candidate {
    /// The data that its copy adds to the pool. The order of candidates is by this.
    pub bytes: u64,
    /// What its source's disk gets back.
    pub freed_bytes: u64,
    pub identity: Identity,
    pub name: Name,
}

/// A file with hard links.
pub struct Group {
    /// Fewer than `links` if it has names outside the sources.
    pub names: Vec<Name>,
    pub links: u64,
    bytes: u64,
    allocated_bytes: u64,
}

/// What one source holds.
#[derive(Default)]
pub struct Load {
    pub largest: BinaryHeap<Reverse<Candidate>>,
    /// `other_bytes` and `other_freed_bytes` are sums over the files that are not in `largest`.
    pub other_bytes: u64,
    pub other_freed_bytes: u64,
}

#[derive(Default)]
pub struct Survey {
    /// Names of anything but directories.
    pub files: u64,
    pub directories: u64,
    /// The data that is not in the pool yet.
    pub bytes: u64,
    /// One for each source.
    pub loads: Vec<Load>,
    pub groups: HashMap<Identity, Group>,
    pub skipped: Notes<Skip>,
    /// The names that will stay, as far as that shows without reading any file.
    pub problems: Notes<Reason>,
}

/// The data in a file, without its holes.
fn bytes_in(file: &Handle, found: &Metadata) -> u64 {
    let size = if found.is_file() { found.len() } else { 0 };
    if allocated_bytes(found) >= size {
        return size;
    }
    // The file has holes, or its filesystem compresses it.
    file.reopen(OFlags::NONBLOCK).and_then(|opened| data_bytes(&opened.0, size)).unwrap_or(size)
}

impl Candidate {
    pub fn new(name: Name, file: &Handle, found: &Metadata) -> Self {
        Self {
            bytes: bytes_in(file, found),
            freed_bytes: allocated_bytes(found),
            identity: identity(found),
            name,
        }
    }
}

impl Load {
    fn add(&mut self, candidate: Candidate) {
        self.largest.push(Reverse(candidate));
        if self.largest.len() > LARGEST_FILES
            && let Some(Reverse(smallest)) = self.largest.pop()
        {
            self.other_bytes = self.other_bytes.saturating_add(smallest.bytes);
            self.other_freed_bytes = self.other_freed_bytes.saturating_add(smallest.freed_bytes);
        }
    }
}

/// What has this path in the first of `trees` that has it.
fn find_first(trees: &[&Handle], path: &Path) -> Option<(Handle, Metadata)> {
    trees.iter().find_map(|top| top.find(path).ok().flatten())
}

impl Survey {
    /// Also sets `trees.conflicts`, which the move obeys.
    pub fn take(trees: &mut Trees, show: &mut dyn FnMut(Progress)) -> Self {
        let mut survey = Self::default();
        for source in 0..trees.sources.len() {
            survey.loads.push(Load::default());
            let conflicts = survey.look_at(trees, source, show);
            trees.conflicts.extend(conflicts);
        }
        for (identity, group) in &survey.groups {
            let Some(name) = group.names.first().cloned() else { continue };
            let freed_bytes = if group.names.len() as u64 == group.links { group.allocated_bytes } else { 0 };
            survey.loads[name.source].add(Candidate {
                bytes: group.bytes,
                freed_bytes,
                identity: *identity,
                name,
            });
        }
        survey
    }

    /// Returns the source's names at whose paths the pool or an earlier source has something else.
    fn look_at(&mut self, trees: &Trees, source: usize, show: &mut dyn FnMut(Progress)) -> BTreeSet<Name> {
        let earlier = trees.sources[..source].iter().map(|source| &source.top);
        // For each directory that has been entered, the trees that have it too and have a claim to its names.
        let mut rivals = vec![Vec::from_iter([&trees.destination].into_iter().chain(earlier))];
        let (mut walk, mut conflicts) = (Walk::new(trees, source, Scope::All), BTreeSet::new());
        while let Some((name, visit)) = walk.next() {
            let here = rivals.last().map_or(&[][..], Vec::as_slice);
            match visit {
                Visit::Enter(directory) => {
                    let rival = find_first(here, &name.path);
                    if let Some(Err(reason)) =
                        rival.map(|(rival, found)| check_merge(&directory, &rival, &found))
                    {
                        conflicts.extend(matches!(reason, Reason::Conflict).then(|| name.clone()));
                        self.problems.add(trees.shown(&name), reason);
                        walk.prune();
                        continue;
                    }
                    self.directories += 1;
                    rivals.push(here.iter().copied().filter(|top| top.open(&name.path).is_ok()).collect());
                }
                Visit::Leave => drop(rivals.pop()),
                Visit::File(file, found) => {
                    let likeness = |one: &Metadata| (one.mode(), one.len(), modified(one));
                    match find_first(here, &name.path) {
                        Some((_, rival)) if likeness(&rival) != likeness(&found) => {
                            self.problems.add(trees.shown(&name), Reason::Conflict);
                            conflicts.insert(name.clone());
                            // The move must know every name of a file, to leave them all.
                            self.note_link(name, &found, 0);
                        }
                        Some(_) => {
                            self.add(Candidate { bytes: 0, ..Candidate::new(name, &file, &found) }, &found)
                        }
                        None => self.add(Candidate::new(name, &file, &found), &found),
                    }
                    show(Progress { stage: "files".into(), done: self.files, total: 0 });
                }
                Visit::Skipped(skip) => self.skipped.add(trees.shown(&name), skip),
                Visit::Failed(reason) => self.problems.add(trees.shown(&name), reason),
            }
        }
        conflicts
    }

    fn add(&mut self, candidate: Candidate, found: &Metadata) {
        self.files += 1;
        if !self.groups.contains_key(&candidate.identity) {
            self.bytes = self.bytes.saturating_add(candidate.bytes);
        }
        if found.nlink() > 1 {
            self.note_link(candidate.name, found, candidate.bytes);
        } else {
            self.loads[candidate.name.source].add(candidate);
        }
    }

    fn note_link(&mut self, name: Name, found: &Metadata, bytes: u64) {
        if found.nlink() > 1 {
            let (links, allocated_bytes) = (found.nlink(), allocated_bytes(found));
            let new = || Group { names: Vec::with_capacity(2), links, bytes, allocated_bytes };
            self.groups.entry(identity(found)).or_insert_with(new).names.push(name);
        }
    }

    pub fn metadata_bytes(&self) -> u64 {
        (self.files + self.directories) * METADATA_BYTES
    }
}
