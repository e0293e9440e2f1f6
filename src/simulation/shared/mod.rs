//! A seeded simulation of a shared pool: several mounts with the real engine, on simulated nodes and a simulated database.

mod costs;
mod fences;
mod history;
mod leases;
mod mount;
mod network;
mod run;
mod scene;
mod script;
mod server;
mod tables;
mod user;

use std::ops::Range;

use super::nodes::Tally;
use super::seeds::play_all;
use crate::stage;
use script::Script;

const FIXED_SEEDS: Range<u64> = 0..16;

fn play(seed: u64) -> Tally {
    stage::run(seed, None, || run::play(Script::USUAL))
        .unwrap_or_else(|failure| panic!("seed {seed}: {failure}"))
}

#[test]
fn mounts_share_a_pool_and_see_one_history() {
    play_all(FIXED_SEEDS, play, Tally::add);
}

#[test]
fn a_seed_gives_the_same_messages_at_the_same_times() {
    let first = play(1);
    assert!(first.faults > 0 && first.events["calls: append"] > 0);
    assert_eq!(first, play(1));
}
