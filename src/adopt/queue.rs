//! The files of one source that are still to be moved: the largest that fits comes first, then the rest by directory.

use std::collections::{BTreeSet, HashSet};

use super::error::Reason;
use super::forecast::with_margin;
use super::handle::Identity;
use super::notes::Notes;
use super::survey::{Candidate, Load};
use super::trees::Trees;
use super::walk::{Scope, Visit, Walk};

/// The walk pauses while this many files wait for room.
const MAX_WAITING: usize = 1024;

pub struct Queue<'a> {
    trees: &'a Trees,
    waiting: BTreeSet<Candidate>,
    /// The files that were waiting from the start, which the walk passes over.
    largest: HashSet<Identity>,
    walk: Walk<'a>,
}

impl<'a> Queue<'a> {
    pub fn new(trees: &'a Trees, source: usize, load: Load) -> Self {
        let waiting: BTreeSet<_> =
            load.largest.into_iter().map(|file| file.0).filter(|file| !trees.is_barred(&file.name)).collect();
        let largest = waiting.iter().map(|file| file.identity).collect();
        Self { trees, waiting, largest, walk: Walk::new(trees, source, Scope::All) }
    }

    /// The next file that fits in `room_bytes`. A file with hard links may come once for each name.
    pub fn next(&mut self, room_bytes: u64, problems: &mut Notes<Reason>) -> Option<Candidate> {
        let fits = |file: &Candidate| with_margin(file.bytes) <= room_bytes;
        if self.waiting.first().is_some_and(fits) {
            let largest = self.waiting.iter().rfind(|file| fits(file))?.clone();
            return self.waiting.take(&largest);
        }
        while self.waiting.len() < MAX_WAITING {
            match self.walk.next()? {
                (name, Visit::File(file, found)) => {
                    let file = Candidate::new(name, &file, &found);
                    if self.largest.contains(&file.identity) {
                        continue;
                    }
                    if fits(&file) {
                        return Some(file);
                    }
                    self.waiting.insert(file);
                }
                (name, Visit::Failed(reason)) => problems.add(self.trees.shown(&name), reason),
                _ => {}
            }
        }
        None
    }

    pub fn put_back(&mut self, file: Candidate) {
        self.waiting.insert(file);
    }

    pub fn smallest_waiting(&self) -> Option<&Candidate> {
        self.waiting.first()
    }

    pub fn take_smallest_waiting(&mut self) -> Option<Candidate> {
        self.waiting.pop_first()
    }
}
