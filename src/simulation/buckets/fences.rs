//! Shows that each check against a late or deposed writer is needed.

use super::cloud::Tally;
use super::{pools, writers};
use crate::stage;

/// Each fence, with a simulation and a seed that pass only with it.
const FENCES: [(&str, fn() -> Tally, u64); 0] = [];

#[test]
fn search() {
    let range: u64 = std::env::var("SEARCH").unwrap().parse().unwrap();
    let play = if std::env::var("POOLS").is_ok() { pools::play } else { writers::play };
    for fence in std::env::var("FENCES").unwrap().leak().split(',') {
        let found = (0..range).find_map(|seed| Some((seed, stage::run(seed, Some(fence), play).err()?)));
        println!("FOUND {fence}: {found:?}");
    }
}
