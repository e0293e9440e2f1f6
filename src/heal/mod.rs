//! Brings objects back to their full margin. Needs the list of live objects, and no other metadata.

mod checker;
mod reconstructor;

pub use checker::{Census, Job};
pub use reconstructor::{clear_staging, repair};
