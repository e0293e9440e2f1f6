//! A value that many threads borrow, and that one of them may take out to put another in its place.
//!
//! A value is taken only while nobody has it, so no borrower ever uses the old one beside the new.

use std::ops::Deref;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::locks::{Condvar, Mutex};

/// How long a taker holds a new borrower back. Not for good, as an earlier borrower may be waiting for that one.
const HOLD_BACK: Duration = Duration::from_secs(2);
const RECHECK_INTERVAL: Duration = Duration::from_millis(2);

pub struct Replaceable<T> {
    state: Mutex<State<T>>,
    changed: Condvar,
}

struct State<T> {
    value: Option<Arc<T>>,
    is_wanted: bool,
}

/// Keeps the value from being taken.
pub struct Borrowed<T>(Arc<T>);

impl<T> Deref for Borrowed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> Replaceable<T> {
    pub fn new(value: T) -> Self {
        Self {
            state: Mutex::new(State { value: Some(value.into()), is_wanted: false }),
            changed: Condvar::new(),
        }
    }

    /// Borrows the value, and waits for it while it is out.
    pub fn get(&self) -> Borrowed<T> {
        loop {
            let state = self.state.lock_when_or_after(&self.changed, HOLD_BACK, |state| !state.is_wanted);
            if let Some(value) = &state.value {
                return Borrowed(value.clone());
            }
        }
    }

    /// Borrows the value without waiting. `None` while it is out.
    pub fn try_get(&self) -> Option<Borrowed<T>> {
        self.state.lock().value.clone().map(Borrowed)
    }

    /// Takes the value out until `put`. `None` if it was borrowed throughout `timeout`.
    pub fn take(&self, timeout: Duration) -> Option<T> {
        let deadline = Instant::now() + timeout;
        loop {
            let mut state = self.state.lock();
            state.is_wanted = true;
            match Arc::try_unwrap(state.value.take()?) {
                Ok(value) => return Some(value),
                Err(borrowed) => state.value = Some(borrowed),
            }
            if Instant::now() > deadline {
                state.is_wanted = false;
                self.changed.notify_all();
                return None;
            }
            drop(state);
            std::thread::sleep(RECHECK_INTERVAL);
        }
    }

    pub fn put(&self, value: T) {
        *self.state.lock() = State { value: Some(value.into()), is_wanted: false };
        self.changed.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_borrowed_value_is_not_taken_and_borrowers_wait_for_the_next() {
        let cell = Replaceable::new(1);
        let borrowed = cell.get();
        assert_eq!(cell.take(Duration::ZERO), None);
        drop(borrowed);
        assert_eq!(cell.take(Duration::ZERO), Some(1));
        assert!(cell.try_get().is_none());
        std::thread::scope(|threads| {
            let waiter = threads.spawn(|| *cell.get());
            cell.put(2);
            assert_eq!(waiter.join().unwrap(), 2);
        });
    }

    #[test]
    fn a_borrower_that_borrows_again_does_not_deadlock_with_a_taker() {
        let cell = Replaceable::new(1);
        let first = cell.get();
        std::thread::scope(|threads| {
            let taker = threads.spawn(|| cell.take(Duration::from_secs(600)));
            while !cell.state.lock().is_wanted {
                std::thread::yield_now();
            }
            assert_eq!(*cell.get(), 1);
            drop(first);
            assert_eq!(taker.join().unwrap(), Some(1));
        });
    }
}
