//! The documented consistency of a pool that hosts take over from each other.
//!
//! Each writer's changes give a series of trees. Its successor must find one of them, no earlier than the
//! last that the writer had acknowledged or ever goes on to acknowledge.

use std::collections::BTreeMap;
use std::sync::Arc;

pub const LOST: &str = "an acknowledged change is lost";

/// The files of the root directory, by name.
pub type Tree = BTreeMap<Vec<u8>, Arc<Vec<u8>>>;

/// By epoch, each writer that has read the whole tree.
#[derive(Default)]
pub struct History(BTreeMap<u32, Tenure>);

struct Tenure {
    trees: Vec<Tree>,
    acknowledged: usize,
    /// The tree that the successor found.
    inherited: Option<Tree>,
}

fn outline(tree: &Tree) -> Vec<String> {
    tree.iter().map(|(name, bytes)| format!("{}: {}", name.escape_ascii(), bytes.len())).collect()
}

impl History {
    /// Notes that a writer has found `tree`. Returns false if a later writer has already begun.
    pub fn begin(&mut self, epoch: u32, tree: Tree) -> bool {
        assert!(!self.0.contains_key(&epoch), "two writers have epoch {epoch}");
        match self.0.range_mut(..epoch).next_back() {
            None => assert!(tree.is_empty(), "a new pool has files"),
            Some((before, tenure)) => {
                let Some(found) = tenure.trees.iter().rposition(|known| *known == tree) else {
                    panic!("epoch {epoch} has found a tree that {before} never had: {:?}", outline(&tree));
                };
                assert!(found >= tenure.acknowledged, "{LOST}: epoch {epoch} has tree {found} of {before}");
                tenure.inherited.get_or_insert(tree.clone());
            }
        }
        let is_latest = self.0.keys().all(|other| *other < epoch);
        if is_latest {
            self.0.insert(epoch, Tenure { trees: vec![tree], acknowledged: 0, inherited: None });
        }
        is_latest
    }

    /// Notes a change before it is made, since it may be durable before its call returns.
    pub fn propose(&mut self, epoch: u32, tree: Tree) {
        self.tenure(epoch).trees.push(tree);
    }

    /// Notes that the last change was refused.
    pub fn retract(&mut self, epoch: u32) {
        let Tenure { trees, acknowledged, inherited } = self.tenure(epoch);
        trees.pop();
        let is_without_it = inherited.as_ref().is_none_or(|kept| trees[*acknowledged..].contains(kept));
        assert!(is_without_it, "the successor of epoch {epoch} has a change that was refused");
    }

    /// Notes the success of a sync that began after the last change.
    pub fn acknowledge(&mut self, epoch: u32) {
        let Tenure { trees, acknowledged, inherited } = self.tenure(epoch);
        *acknowledged = trees.len() - 1;
        let is_kept = inherited.as_ref().is_none_or(|kept| *kept == trees[*acknowledged]);
        assert!(is_kept, "{LOST}: epoch {epoch} has synced after its successor began");
    }

    fn tenure(&mut self, epoch: u32) -> &mut Tenure {
        self.0.get_mut(&epoch).expect("the writer has begun")
    }
}
