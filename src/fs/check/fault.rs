//! The outcome of a check, and the faults that it found.

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

use super::row::{AnyRow, InodeRow, ListRow, PackRow};

const MAX_LISTED: usize = 100;

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Checked {
    pub rows: u64,
    pub inodes: u64,
    pub snapshots: u64,
    pub packs: u64,
    pub fault_count: u64,
    /// The first few of the `fault_count` faults.
    pub faults: Vec<Fault>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Fault {
    pub rule: Rule,
    /// What is wrong, with any names escaped.
    pub what: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Rule {
    Rows,
    Counters,
    Inodes,
    Entries,
    Links,
    Reachability,
    Orphans,
    Xattrs,
    Extents,
    References,
    Slices,
    Packs,
    Policies,
    Snapshots,
    Locks,
    Volumes,
    Quotas,
}

impl Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

impl Checked {
    pub(super) fn add(&mut self, rule: Rule, what: impl Display) {
        self.fault_count += 1;
        if self.faults.len() < MAX_LISTED {
            self.faults.push(Fault { rule, what: what.to_string() });
        }
    }

    pub(super) fn count(&mut self, row: Option<&AnyRow>) {
        self.rows += 1;
        match row {
            Some(AnyRow::OfInode(id, InodeRow::Attributes(_))) if !id.is_read_only() => self.inodes += 1,
            Some(AnyRow::InList(ListRow::Snapshot(..))) => self.snapshots += 1,
            Some(AnyRow::OfPack(_, PackRow::Usage(_))) => self.packs += 1,
            _ => {}
        }
    }
}
