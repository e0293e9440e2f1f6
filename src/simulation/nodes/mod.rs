//! A seeded simulation of mounts and storage nodes, with the real code on both sides of a faulty network.
//!
//! `Cluster` is the nodes, their network and their faults. In the other modules, hosts take an embedded pool
//! over from each other on a cluster.

mod cluster;
mod faults;
mod history;
mod mount;
mod network;
mod run;
mod tally;
mod user;
mod witness;

use std::ops::Range;

use super::seeds::play_all;
use crate::stage;
pub use cluster::{Cluster, POOL, skewed_process};
pub use faults::some_of;
pub use tally::{Tally, trace};

const FIXED_SEEDS: Range<u64> = 0..20;
/// Any change to the code gives a seed another run, so this many are searched for one that needs a fence.
const SEARCHED_SEEDS: u64 = 400;

fn play(seed: u64) -> Tally {
    stage::run(seed, None, run::play).unwrap_or_else(|failure| panic!("seed {seed}: {failure}"))
}

/// The first seed that fails with these words when `fences` are left out.
fn seed_that_needs(fences: &'static str, words: &str) -> u64 {
    let fails =
        |seed: &u64| stage::run(*seed, Some(fences), run::play).is_err_and(|failure| failure.contains(words));
    let seed = (0..SEARCHED_SEEDS).find(fails).unwrap_or_else(|| panic!("no seed needs {fences:?}"));
    println!("without {fences:?}, seed {seed}: {words}");
    seed
}

fn assert_needed(fence: &'static str, words: &str) {
    play(seed_that_needs(fence, words));
}

/// For a fence that is needed only when the nodes' check of epochs is left out too.
fn assert_needed_behind_epochs(fences: &'static str, words: &str) {
    let outcome = stage::run(seed_that_needs(fences, words), Some("epoch"), run::play);
    assert!(!outcome.is_err_and(|failure| failure.contains(words)), "that happens with the fence too");
}

#[test]
fn hosts_take_over_from_each_other_and_nothing_acknowledged_is_lost() {
    play_all(FIXED_SEEDS, play, Tally::add);
}

#[test]
fn a_seed_gives_the_same_messages_at_the_same_times() {
    let first = play(3);
    assert!(first.faults > 0 && first.events["calls: fsync"] > 0);
    assert_eq!(first, play(3));
}

#[test]
fn without_epochs_a_deposed_writer_changes_a_device() {
    assert_needed("epoch", witness::AFTER_A_CLAIM);
}

#[test]
fn without_the_end_of_sessions_an_acknowledged_change_is_lost() {
    assert_needed("session end", history::LOST);
}

#[test]
fn without_draining_a_slow_change_lands_after_a_takeover() {
    assert_needed("draining", "a deposed writer has changed");
}

#[test]
fn without_change_numbers_a_repeated_call_fails_a_device() {
    assert_needed("change numbers", run::REPEATED);
}

#[test]
fn without_leases_a_second_host_displaces_a_live_mount() {
    assert_needed("lease", run::DISPLACED);
}

#[test]
fn without_the_comparison_of_roots_a_deposed_writer_replaces_one() {
    assert_needed_behind_epochs("epoch, root comparison", witness::OVER_A_ROOT);
}

#[test]
fn without_the_check_of_histories_a_deposed_writer_uses_its_successors_devices() {
    assert_needed_behind_epochs("epoch, history", witness::AFTER_A_ROOT);
}
