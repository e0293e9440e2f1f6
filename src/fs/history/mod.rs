//! Reads the states that a volume has been in, and what changed from one to another. It changes nothing.

mod changes;
mod diff;
mod paths;
pub mod protected;
mod tree;

pub use changes::{Changes, Link, each_changed_key, outdated_since};
pub use diff::{Difference, History, differences};
pub use paths::{Path, Paths, is_at_or_below, joined, parts_of};
pub use tree::{Seen, Tree, differing_ranges};
