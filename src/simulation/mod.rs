//! A seeded simulation of all the code below FUSE, on disks that lose and damage what they can.
//!
//! A run is a series of eras. Each begins at full margin, brings faults, crashes and random work,
//! and ends when the faults stop and the pool must heal. One seed always gives the same run:
//! `ECFS_SIM_SEEDS=17..18` replays one, and `ECFS_SIM_TRACE=1` prints its steps.

// The fuzzer uses only a part.
#![cfg_attr(fuzzing, allow(dead_code, unused_imports))]

#[cfg(test)]
mod bad_blocks;
#[cfg(test)]
mod bad_sectors;
#[cfg(test)]
mod buckets;
#[cfg(test)]
mod changing;
#[cfg(test)]
mod commit_times;
#[cfg(test)]
mod commits;
pub mod damage;
#[cfg(test)]
mod defragmentation;
mod disk;
mod driver;
#[cfg(test)]
mod elastic;
#[cfg(test)]
mod formats;
#[cfg(test)]
mod full_pools;
mod fullness;
#[cfg(test)]
mod jobs;
#[cfg(test)]
mod large_pools;
mod margins;
#[cfg(test)]
mod metadata;
mod model;
#[cfg(test)]
mod nodes;
mod observe;
mod operation;
#[cfg(test)]
mod policies;
#[cfg(test)]
mod races;
pub mod requests;
mod run;
mod seeds;
#[cfg(test)]
mod shared;
#[cfg(test)]
mod snapshots;
#[cfg(test)]
mod streams;
#[cfg(test)]
mod tier;
pub mod volumes;
mod world;

#[cfg(test)]
pub use {driver::Driver, world::compressing_pool};
