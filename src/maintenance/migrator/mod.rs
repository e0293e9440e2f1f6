//! Changes the policy of directories, and moves their data to it.

mod policy_change;
mod reencode;

pub use policy_change::{PolicyChanged, PolicyChanges};
