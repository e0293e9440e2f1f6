//! Locks that each have a rank, which debug builds check. In a release build they are parking_lot's.
//!
//! A thread may wait only for a lock that ranks after all that it holds, so no two threads can deadlock.
//! It may wait for a disk or the network only while each lock that it holds has a rank that allows it.

mod held;
pub mod rank;
#[cfg(test)]
mod tests;

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use held::Held;
#[cfg(test)]
pub use held::as_another_thread;
pub use held::{assert_may_block, assert_not_held};
pub use parking_lot::Condvar;
use rank::{Leaf, Rank};

/// Unless it is given another rank, it is a [`Leaf`].
pub struct Mutex<T, R = Leaf>(parking_lot::Mutex<T>, PhantomData<R>);

/// Unless it is given another rank, it is a [`Leaf`].
pub struct RwLock<T, R = Leaf>(parking_lot::RwLock<T>, PhantomData<R>);

pub struct Guard<G> {
    inner: G,
    _held: Held,
}

pub type MutexGuard<'a, T> = Guard<parking_lot::MutexGuard<'a, T>>;
pub type RwLockReadGuard<'a, T> = Guard<parking_lot::RwLockReadGuard<'a, T>>;
pub type RwLockWriteGuard<'a, T> = Guard<parking_lot::RwLockWriteGuard<'a, T>>;

/// A simulated thread must not block, as the lock's holder needs a turn to let go. So it polls `attempt`
/// between turns. Returns `None` on any other thread.
#[cfg_attr(not(test), expect(unused_variables))]
fn in_turn<G>(timeout: Option<Duration>, attempt: impl FnMut() -> Option<G>) -> Option<Option<G>> {
    #[cfg(test)]
    return match timeout {
        Some(timeout) => crate::stage::wait_for(timeout, attempt),
        None => crate::stage::wait_until(attempt).map(Some),
    };
    #[cfg(not(test))]
    None
}

impl<G> Guard<G> {
    /// The order is checked before `lock` runs, so a deadlock is reported rather than entered.
    #[cfg_attr(debug_assertions, track_caller)]
    fn waiting<R: Rank>(lock: impl FnOnce() -> G) -> Self {
        let _held = Held::in_order::<R>();
        Self { inner: lock(), _held }
    }

    /// For an attempt that gives up. It cannot deadlock, so it may come in any order.
    #[cfg_attr(debug_assertions, track_caller)]
    fn tried<R: Rank>(inner: Option<G>) -> Option<Self> {
        Some(Self { inner: inner?, _held: Held::in_any_order::<R>() })
    }
}

impl<T, R: Rank> Mutex<T, R> {
    pub const fn new(value: T) -> Self {
        Self(parking_lot::Mutex::new(value), PhantomData)
    }

    #[cfg_attr(debug_assertions, track_caller)]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        Guard::waiting::<R>(|| in_turn(None, || self.0.try_lock()).flatten().unwrap_or_else(|| self.0.lock()))
    }

    /// Returns once `condition` holds, and waits on `changed` until then.
    #[cfg_attr(debug_assertions, track_caller)]
    pub fn lock_when(&self, changed: &Condvar, condition: impl Fn(&T) -> bool) -> MutexGuard<'_, T> {
        Guard::waiting::<R>(|| {
            let simulated = in_turn(None, || self.0.try_lock().filter(|value| condition(value)));
            simulated.flatten().unwrap_or_else(|| {
                let mut guard = self.0.lock();
                changed.wait_while(&mut guard, |value| !condition(value));
                guard
            })
        })
    }

    /// Like `lock_when`, but stops waiting for `condition` after `timeout`.
    #[cfg_attr(debug_assertions, track_caller)]
    pub fn lock_when_or_after(
        &self,
        changed: &Condvar,
        timeout: Duration,
        condition: impl Fn(&T) -> bool,
    ) -> MutexGuard<'_, T> {
        if in_turn(Some(timeout), || self.0.try_lock().filter(|value| condition(value)).map(drop)).is_some() {
            return self.lock();
        }
        let mut guard = self.lock();
        changed.wait_while_for(&mut guard.inner, |value| !condition(value), timeout);
        guard
    }

    #[cfg_attr(debug_assertions, track_caller)]
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        Guard::tried::<R>(self.0.try_lock())
    }

    #[cfg_attr(debug_assertions, track_caller)]
    pub fn try_lock_for(&self, timeout: Duration) -> Option<MutexGuard<'_, T>> {
        Guard::tried::<R>(
            in_turn(Some(timeout), || self.0.try_lock()).unwrap_or_else(|| self.0.try_lock_for(timeout)),
        )
    }
}

impl<T, R: Rank> RwLock<T, R> {
    pub const fn new(value: T) -> Self {
        Self(parking_lot::RwLock::new(value), PhantomData)
    }

    #[cfg_attr(debug_assertions, track_caller)]
    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        Guard::waiting::<R>(|| in_turn(None, || self.0.try_read()).flatten().unwrap_or_else(|| self.0.read()))
    }

    #[cfg_attr(debug_assertions, track_caller)]
    pub fn write(&self) -> RwLockWriteGuard<'_, T> {
        Guard::waiting::<R>(|| {
            in_turn(None, || self.0.try_write()).flatten().unwrap_or_else(|| self.0.write())
        })
    }

    #[cfg_attr(debug_assertions, track_caller)]
    pub fn try_read(&self) -> Option<RwLockReadGuard<'_, T>> {
        Guard::tried::<R>(self.0.try_read())
    }

    #[cfg_attr(debug_assertions, track_caller)]
    pub fn try_write_for(&self, timeout: Duration) -> Option<RwLockWriteGuard<'_, T>> {
        Guard::tried::<R>(
            in_turn(Some(timeout), || self.0.try_write()).unwrap_or_else(|| self.0.try_write_for(timeout)),
        )
    }
}

impl<T: Default, R: Rank> Default for Mutex<T, R> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T: Default, R: Rank> Default for RwLock<T, R> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T, R> std::fmt::Debug for Mutex<T, R> {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("Mutex")
    }
}

impl<T, R> std::fmt::Debug for RwLock<T, R> {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("RwLock")
    }
}

impl<G: Deref> Deref for Guard<G> {
    type Target = G::Target;

    fn deref(&self) -> &Self::Target {
        &self.inner
    }
}

impl<G: DerefMut> DerefMut for Guard<G> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.inner
    }
}
