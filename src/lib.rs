//! ecfs, a FUSE filesystem that erasure-codes files across directories.
//!
//! The product's interface is the `ecfs` command, which [`main`] runs. Each module below uses only
//! those that are listed after it.

mod cli;

mod control;

mod fuse;

mod pool;

mod fs;

mod heal;

mod meta;

mod object;

mod device;

mod archive;
mod codec;
mod ring;

mod clock;
mod format;
mod ids;

pub use cli::main;
