//! A seeded simulation of a shared pool: several mounts with the real engine, on simulated nodes and a simulated database.

mod history;
mod mount;
mod network;
mod run;
mod scene;
mod server;
mod tables;
mod user;

use std::ops::Range;

use super::nodes::Tally;
use super::seeds::play_all;
use crate::stage;

const FIXED_SEEDS: Range<u64> = 0..8;

fn play(seed: u64) -> Tally {
    stage::run(seed, None, run::play).unwrap_or_else(|failure| panic!("seed {seed}: {failure}"))
}

#[test]
fn mounts_share_a_pool_and_see_one_history() {
    play_all(FIXED_SEEDS, play, Tally::add);
}
