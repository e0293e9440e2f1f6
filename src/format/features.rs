//! The features that a pool has turned on. Its root record names them.
//!
//! A program refuses to read, or to write, a pool that has a feature which it does not know and needs for that.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::FormatError;

/// What a program must not do unless it knows the feature.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum NeededTo {
    Read,
    Write,
}

const PREFIXES: &str = "durable_prefixes";
const VOLUMES: &str = "volumes";
const ELASTIC: &str = "elastic_policies";
const TIER: &str = "fast_tier";
const SHARDS: &str = "mount_shards";

const KNOWN: [(&str, NeededTo); 9] = [
    // Inodes have the flags of chattr(1), and those that are immutable or append-only are listed.
    ("inode_flags", NeededTo::Write),
    // Files may have ranges for which space is set aside.
    ("reservations", NeededTo::Write),
    // Each mount of a shared pool keeps counts of its own and stages small files, in tables of their second format.
    (SHARDS, NeededTo::Read),
    // Objects of a policy may be narrower than it is, and lie on any of its devices. The first policy may have gone.
    (ELASTIC, NeededTo::Write),
    // Packs may be stored under another policy than their own, and policies may avoid devices.
    (TIER, NeededTo::Write),
    // Rows may keep the start of a pack in an object that is still being written.
    (PREFIXES, NeededTo::Read),
    // Every root names its ancestors, so that two histories are told apart.
    ("lineage", NeededTo::Write),
    // Checkpoints survive the loss of more devices than the data does, some of them through a second copy.
    ("sturdy_checkpoints", NeededTo::Write),
    // Trees have their own accounts and snapshots, and may be in the middle of a rollback or a receive.
    (VOLUMES, NeededTo::Read),
];

/// Empty until a pool has been upgraded.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Features(BTreeMap<String, NeededTo>);

impl Features {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn has_prefixes(&self) -> bool {
        self.0.contains_key(PREFIXES)
    }

    pub fn has_volumes(&self) -> bool {
        self.0.contains_key(VOLUMES)
    }

    pub fn has_elastic_policies(&self) -> bool {
        self.0.contains_key(ELASTIC)
    }

    pub fn has_tier(&self) -> bool {
        self.0.contains_key(TIER)
    }

    pub fn has_shards(&self) -> bool {
        self.0.contains_key(SHARDS)
    }

    pub fn names(&self) -> Vec<String> {
        self.0.keys().cloned().collect()
    }

    /// The features of this release that the pool has not turned on.
    pub fn available(&self) -> Vec<String> {
        KNOWN.iter().filter(|(name, _)| !self.0.contains_key(*name)).map(|(name, _)| (*name).into()).collect()
    }

    pub fn turn_all_on(&mut self) {
        self.0.extend(KNOWN.map(|(name, need)| (name.into(), need)));
    }

    pub fn absorb(&mut self, other: &Self) {
        self.0.extend(other.0.clone());
    }

    pub fn check_readable(&self) -> Result<(), FormatError> {
        self.check(|need| need == NeededTo::Read)
    }

    pub fn check_writable(&self) -> Result<(), FormatError> {
        self.check(|_| true)
    }

    fn check(&self, matters: impl Fn(NeededTo) -> bool) -> Result<(), FormatError> {
        let is_known = |name: &str| KNOWN.iter().any(|(known, _)| *known == name);
        let unknown = self.0.iter().find(|(name, need)| !is_known(name) && matters(**need));
        unknown.map_or(Ok(()), |(name, _)| Err(FormatError::UnknownFeature(name.clone())))
    }

    /// Turns on a feature that this release does not know, as a later release would.
    #[cfg(test)]
    pub fn turn_on_unknown(&mut self, name: &str, is_needed_to_read: bool) {
        self.0.insert(name.into(), if is_needed_to_read { NeededTo::Read } else { NeededTo::Write });
    }
}
