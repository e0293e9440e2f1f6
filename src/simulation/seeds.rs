//! Plays a range of seeds on every core.

use std::fmt::Debug;
use std::ops::Range;
use std::panic::catch_unwind;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::run::{Run, Tally};

const FIXED_SEEDS: Range<u64> = 0..600;

fn seeds(fixed: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var("ECFS_SIM_SEEDS") else { return fixed };
    let (first, end) = text.split_once("..").expect("ECFS_SIM_SEEDS is a range, such as 0..100");
    first.parse().unwrap()..end.parse().unwrap()
}

/// Plays `fixed`, unless the environment names other seeds, and prints the sum of their tallies.
pub fn play_all<T: Debug + Default + Send>(fixed: Range<u64>, play: fn(u64) -> T, add: fn(&mut T, &T)) {
    let seeds = seeds(fixed);
    let next = AtomicU64::new(seeds.start);
    let (total, failed) = (Mutex::new(T::default()), Mutex::new(Vec::new()));
    let work = || {
        while let Some(seed) = Some(next.fetch_add(1, Ordering::Relaxed))
            .filter(|seed| *seed < seeds.end && failed.lock().len() < 5)
        {
            match catch_unwind(|| play(seed)) {
                Ok(tally) => add(&mut total.lock(), &tally),
                Err(_) => failed.lock().push(seed),
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    println!("seeds {seeds:?}: {:#?}", total.lock());
    assert!(failed.lock().is_empty(), "these seeds failed: {:?}", failed.lock());
}

#[test]
fn nothing_acknowledged_is_lost_and_no_byte_is_wrong() {
    play_all(FIXED_SEEDS, |seed| Run::new(seed).play(), Tally::add);
}

#[test]
fn a_seed_gives_the_same_run_each_time() {
    assert_eq!(Run::new(7).play(), Run::new(7).play());
}
