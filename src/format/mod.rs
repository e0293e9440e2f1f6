//! What is stored, apart from the types that the program works with.
//!
//! The types in `v1` are never edited. A record grows by a tail of named fields after its version 1
//! bytes. A field that an earlier program must not overlook comes with a feature.

mod binding;
mod envelope;
mod features;
pub mod root;
pub mod shards;
pub mod stream;
pub mod tails;
pub mod v1;
pub mod volumes;

pub use binding::{Binding, Server};
pub use envelope::{Format, FormatError, encode_into};
pub use features::Features;

/// The format version of an upgraded pool.
pub const NEWEST_VERSION: u16 = 2;
