//! ecfs, a FUSE filesystem that erasure-codes files across directories, storage nodes and buckets.
//!
//! The product's interface is the `ecfs` command, which [`main`] runs. Each module below uses only
//! those that are listed after it.

#[cfg(test)]
mod layers;

#[cfg(any(test, fuzzing))]
mod simulation;
#[cfg(fuzzing)]
pub use simulation::{damage, requests::node_request, volumes::hostile::received_stream};

mod cli;

mod adopt;

mod control;

mod fuse;

mod admin;

mod pool;

mod maintenance;

mod config;

mod node;

mod fs;

mod heal;

mod plan;

mod meta;

mod object;

mod device;

mod archive;
mod cipher;
mod codec;
mod ring;

mod oom_score;
mod replaceable;

mod allocator;
mod backoff;
mod clock;
mod fence;
mod format;
mod ids;
mod locks;
mod mount_table;
mod plural;
mod size;

#[cfg(test)]
mod stage;

/// Runs the `ecfs` command with the arguments of this process.
pub fn main() -> std::process::ExitCode {
    allocator::tune();
    cli::main()
}
