//! Shows that each check against a late or deposed writer is needed.

use super::cloud::Tally;
use super::{pools, writers};
use crate::stage;

/// Any change of timing gives a seed another run, so up to this many are tried after the known seed.
const SPARE_SEEDS: u64 = 2000;

/// Requires a run that passes with `fence`, and fails with these words without it.
fn assert_needed(fence: &'static str, (play, known_seed): (fn() -> Tally, u64), words: &str) {
    let breach =
        |seed| Some((seed, stage::run(seed, Some(fence), play).err().filter(|why| why.contains(words))?));
    let found = [known_seed].into_iter().chain(0..SPARE_SEEDS).find_map(breach);
    let (seed, why) = found.unwrap_or_else(|| panic!("no run needs the fence {fence:?}"));
    println!("without {fence:?}, seed {seed} gives: {why}");
    stage::run(seed, None, play).unwrap();
}

#[test]
fn without_any_one_fence_a_bucket_loses_a_change_or_has_two_writers() {
    for (fence, seed, words) in [
        ("give way", 0, "lost:"),
        ("remove rivals", 0, "lost:"),
        ("check before", 0, "two writers"),
        ("check after", 5, "lost:"),
        ("check after taking", 154, "lost:"),
        ("marker in place", 0, "two writers"),
        ("marker's time", 27, "lost:"),
        ("no rival", 66, "lost:"),
        ("no pause", 51, "two writers"),
        ("later epoch", 0, "two histories"),
        ("new root key", 50, "lost:"),
    ] {
        assert_needed(fence, (writers::play, seed), words);
    }
}

#[test]
fn without_the_lease_a_whole_pool_loses_what_fsync_acknowledged() {
    for (fence, seed) in [("give way", 3), ("marker in place", 2)] {
        assert_needed(fence, (pools::play, seed), "lost:");
    }
}
