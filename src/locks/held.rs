//! The rules for locks, checked against the list of those that the thread holds. Only in debug builds.

use std::cell::RefCell;
use std::panic::Location;

use super::rank::{Level, Rank};

#[derive(Clone, Copy, PartialEq)]
struct Entry {
    level: Level,
    taken_at: &'static Location<'static>,
}

thread_local! {
    static HELD: RefCell<Vec<Entry>> = const { RefCell::new(Vec::new()) };
}

/// Keeps a lock on its thread's list.
pub struct Held(Option<Entry>);

/// The first lock of this thread's that `is_wrong` picks. None while the thread is ending.
fn find(is_wrong: impl Fn(Level) -> bool) -> Option<Entry> {
    HELD.try_with(|held| held.borrow().iter().copied().find(|entry| is_wrong(entry.level))).ok()?
}

#[cold]
fn report(Entry { level, taken_at }: Entry, what: std::fmt::Arguments) {
    let message = format!("{what}, while holding a lock of rank {level:?} from {taken_at}");
    if cfg!(test) {
        panic!("{message}");
    }
    // A daemon contains panics, so a test of one might never notice.
    log::error!("a bug in ecfs: {message}");
    std::process::abort();
}

impl Held {
    /// The first rule: a lock is waited for only if it ranks after all that the thread holds.
    #[cfg_attr(debug_assertions, track_caller)]
    pub fn in_order<R: Rank>() -> Self {
        if cfg!(debug_assertions)
            && let Some(entry) = find(|held| held >= R::LEVEL)
        {
            report(
                entry,
                format_args!("waiting for a lock of rank {:?} at {}", R::LEVEL, Location::caller()),
            );
        }
        Self::in_any_order::<R>()
    }

    #[cfg_attr(debug_assertions, track_caller)]
    pub fn in_any_order<R: Rank>() -> Self {
        if !cfg!(debug_assertions) {
            return Self(None);
        }
        let entry = Entry { level: R::LEVEL, taken_at: Location::caller() };
        Self(HELD.try_with(|held| held.borrow_mut().push(entry)).ok().map(|()| entry))
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if cfg!(debug_assertions)
            && let Some(own) = self.0
        {
            let _ = HELD.try_with(|held| {
                let mut held = held.borrow_mut();
                held.iter().rposition(|entry| *entry == own).map(|position| held.remove(position))
            });
        }
    }
}

/// Runs `work` as if on a thread that holds no lock.
#[cfg(test)]
pub fn as_another_thread<T>(work: impl FnOnce() -> T) -> T {
    let (held, outcome) = (HELD.take(), work());
    HELD.set(held);
    outcome
}

/// The second rule: no short lock is held over I/O. To be called before each wait for a disk or the network.
#[cfg_attr(debug_assertions, track_caller)]
pub fn assert_may_block() {
    if cfg!(debug_assertions)
        && let Some(entry) = find(Level::is_short)
    {
        report(entry, format_args!("waiting for I/O at {}", Location::caller()));
    }
}

/// The third rule: no lock of rank `R` is held during a wait that may be long. `what` names the wait.
#[cfg_attr(debug_assertions, track_caller)]
pub fn assert_not_held<R: Rank>(what: &str) {
    if cfg!(debug_assertions)
        && let Some(entry) = find(|held| held == R::LEVEL)
    {
        report(entry, format_args!("waiting for {what} at {}", Location::caller()));
    }
}
