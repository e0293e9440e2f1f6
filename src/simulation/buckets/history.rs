//! Every state that a mount has passed through, and what the documented consistency says of them.
//!
//! A mount finds a state that existed. A writer finds all that writers of earlier epochs have had acknowledged,
//! even where the acknowledgement came after it mounted.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::LazyLock;

/// The length of each file, by its number. No two changes lead to the same tree.
pub type Tree = BTreeMap<u64, u64>;

const PATTERN_BYTES: usize = 1_000_003;

#[derive(Default)]
pub struct History {
    /// For each tree, the tree that it was changed from. The empty first tree has none.
    parents: BTreeMap<Tree, Tree>,
    /// The writer of each epoch.
    writers: BTreeMap<u32, Writer>,
    last_file: u64,
}

struct Writer {
    found: Tree,
    acknowledged: Tree,
}

pub fn contents_of(file: u64, range: Range<u64>) -> Vec<u8> {
    static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut pattern = vec![0; PATTERN_BYTES];
        fastrand::Rng::with_seed(1).fill(&mut pattern);
        pattern
    });
    let (mut bytes, length) = (Vec::new(), (range.end - range.start) as usize);
    while bytes.len() < length {
        let rest = &PATTERN[((file * 7919 + range.start) as usize + bytes.len()) % PATTERN_BYTES..];
        bytes.extend_from_slice(&rest[..rest.len().min(length - bytes.len())]);
    }
    bytes
}

impl History {
    pub fn new_file(&mut self) -> u64 {
        self.last_file += 1;
        self.last_file
    }

    /// Must come before the change, which the background may commit at any moment.
    pub fn note_change(&mut self, before: &Tree, after: &Tree) {
        self.parents.insert(after.clone(), before.clone());
    }

    pub fn note_reader(&self, found: &Tree) {
        assert!(found.is_empty() || self.parents.contains_key(found), "a state that never was: {found:?}");
    }

    pub fn note_writer(&mut self, epoch: u32, found: &Tree) {
        self.note_reader(found);
        let earlier =
            self.writers.insert(epoch, Writer { found: found.clone(), acknowledged: found.clone() });
        assert!(earlier.is_none(), "two writers have epoch {epoch}");
        self.check(epoch);
    }

    pub fn note_acknowledged(&mut self, epoch: u32, tree: &Tree) {
        self.writers.get_mut(&epoch).unwrap().acknowledged = tree.clone();
        self.check(epoch);
    }

    /// Compares a writer with those before and after it.
    fn check(&self, epoch: u32) {
        let (before, after) =
            (self.writers.range(..=epoch).rev().take(2), self.writers.range(epoch + 1..).take(1));
        let neighbours: BTreeMap<_, _> = before.chain(after).collect();
        for ((old, earlier), (new, later)) in neighbours.iter().zip(neighbours.iter().skip(1)) {
            let mut line = std::iter::successors(Some(&later.found), |tree| self.parents.get(*tree));
            assert!(
                line.any(|tree| *tree == earlier.acknowledged),
                "lost: epoch {old} acknowledged {:?}, but epoch {new} found {:?}",
                earlier.acknowledged,
                later.found
            );
        }
    }
}
