//! Each rule for locks is really checked.

use super::*;

#[test]
fn locks_may_be_taken_in_the_order_of_their_ranks_and_dropped_in_any() {
    let (outer, inner) = (Mutex::<u8, rank::Committer>::new(1), RwLock::<u8>::new(2));
    let (first, second) = (outer.lock(), inner.read());
    drop(first);
    assert_eq!((*outer.try_lock().unwrap(), *second), (1, 2));
    drop(second);
    let _again = outer.lock();
    assert_may_block();
}

#[test]
#[cfg(debug_assertions)]
#[should_panic(expected = "waiting for a lock of rank Committer")]
fn waiting_for_a_lock_out_of_order_is_caught() {
    let (outer, inner) = (Mutex::<(), rank::Committer>::default(), Mutex::<(), rank::Lanes>::default());
    let _both = (inner.lock(), outer.lock());
}

#[test]
#[cfg(debug_assertions)]
#[should_panic(expected = "while holding a lock of rank Leaf")]
fn reading_one_lock_twice_is_caught_since_a_writer_may_come_between() {
    let lock = RwLock::<()>::default();
    let _twice = (lock.read(), lock.read());
}

#[test]
#[cfg(debug_assertions)]
#[should_panic(expected = "waiting for I/O")]
fn io_under_a_short_lock_is_caught() {
    let lock = Mutex::<()>::default();
    let _held = lock.lock();
    assert_may_block();
}

#[test]
#[cfg(debug_assertions)]
#[should_panic(expected = "waiting for a turn")]
fn a_long_wait_under_a_lock_that_must_stay_free_is_caught() {
    let lock = Mutex::<(), rank::Topology>::default();
    let _held = lock.lock();
    assert_not_held::<rank::Topology>("a turn");
}
