//! The records of format version 1. They are in postcard, which has no field tags, so no field or
//! variant here may ever be added, removed or moved.

mod records;
pub mod rows;

pub use records::*;
