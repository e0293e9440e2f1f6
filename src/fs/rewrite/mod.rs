//! Changes a whole volume as if in one step: for a rollback, a clone or a receive.
//!
//! The volume is frozen, and its readers are shown a snapshot, while many transactions rewrite its rows. One
//! more thaws it. A row records all that, so a crash leaves work that can be finished or undone.

pub mod edit;
mod restore;
mod revert;
mod rollback;
mod transition;

pub use rollback::{Forecast, Rollback, RolledBack};
pub use transition::{Fates, Rewrite, Rewriter};
