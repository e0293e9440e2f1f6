//! Keeps a writer on another host from a directory whose lock does not reach it. Buckets have a lease of their
//! own, with the same terms.
//!
//! A writer makes a marker of its own, and then lists the markers. Of two that try at once, at least one
//! sees the other. A marker's age is a difference between two of the server's times, so hosts need not agree
//! on the time. A writer stops trusting its marker well before anyone else may ignore it.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::DeviceError;
use crate::clock::{self, since_boot};
use crate::locks::Mutex;

#[derive(Clone, Copy)]
pub struct Terms {
    pub renewal_interval: Duration,
    /// How long a writer relies on its marker: by this host's clock, from when the marker was sent.
    pub trusted_for: Duration,
    /// How long others give way to a marker: by the server's clock, from when the marker was written.
    pub heeded_for: Duration,
}

impl Terms {
    pub const USUAL: Self = Self {
        renewal_interval: Duration::from_secs(6),
        trusted_for: Duration::from_secs(24),
        heeded_for: Duration::from_secs(30),
    };
}

/// What a marker's writer is to the process that has listed the marker.
#[derive(Clone, Copy, PartialEq)]
pub enum Relation {
    /// The two must not use the device at once.
    Rival,
    /// Both are mounts of a shared pool, and use the device side by side.
    Sharer,
    /// The writer is known to have gone, so its marker counts for nothing.
    Predecessor,
}

pub struct Marker {
    pub name: String,
    /// When the marker was written, by the server's clock.
    pub written: SystemTime,
    pub relation: Relation,
}

impl Marker {
    fn is_live(&self, now: SystemTime, terms: Terms) -> bool {
        self.relation != Relation::Predecessor
            && !now.duration_since(self.written).is_ok_and(|age| age >= terms.heeded_for)
    }
}

pub enum Renewal {
    Written,
    /// The lease stands until its trust runs out, and a later renewal may succeed.
    Failed,
    /// Another writer has removed the marker, which ends the lease.
    MarkerGone,
}

/// Where one kind of device keeps its markers, as one process sees them.
pub trait Markers: Send + Sync + 'static {
    /// The error for a lease that is no longer trusted.
    const EXPIRED: &str;
    /// The error for a listing that lacks the marker which was just made.
    const NOT_LISTED: &str;

    fn list(&self) -> Result<Vec<Marker>, DeviceError>;
    /// Makes a marker for this process under a new name, and returns the name.
    fn create(&self) -> Result<String, DeviceError>;
    fn renew(&self, name: &str) -> Renewal;
    /// Removes other writers' markers that count no longer.
    fn remove_dead(&self, names: Vec<String>) -> Result<(), DeviceError>;
    /// Tries to remove this process's marker. A marker that stays is soon ignored.
    fn withdraw(&self, name: &str);
}

/// The time since boot until which a writer may rely on its marker. Once it has passed it is never extended.
struct Trust(Mutex<Duration>);

impl Trust {
    fn stands(&self) -> bool {
        let until = self.0.lock();
        since_boot() < *until
    }

    fn extend_to(&self, time: Duration) {
        let mut until = self.0.lock();
        if since_boot() < *until {
            *until = time;
        }
    }

    /// Ends the trust. Returns false if it had been ended before.
    fn end(&self) -> bool {
        !std::mem::take(&mut *self.0.lock()).is_zero()
    }
}

/// Renews itself in the background, and is released when it is dropped.
pub struct Lease<M: Markers> {
    markers: M,
    name: String,
    terms: Terms,
    trust: Trust,
}

/// Fails if a rival has a live marker at the time `now`.
pub fn check_vacant(markers: &[Marker], now: SystemTime, terms: Terms) -> Result<(), DeviceError> {
    let is_held =
        markers.iter().any(|marker| marker.relation == Relation::Rival && marker.is_live(now, terms));
    if is_held { Err(DeviceError::InUse) } else { Ok(()) }
}

impl<M: Markers> Lease<M> {
    pub fn take(markers: M, terms: Terms) -> Result<Arc<Self>, DeviceError> {
        debug_assert!(terms.trusted_for <= terms.heeded_for, "two writers could trust their markers at once");
        let trust = Trust(Mutex::new(since_boot() + terms.trusted_for));
        let lease = Arc::new(Self { name: markers.create()?, markers, terms, trust });
        let (own, others): (Vec<_>, Vec<_>) =
            lease.markers.list()?.into_iter().partition(|marker| marker.name == lease.name);
        let now = own.first().ok_or_else(|| DeviceError::remote(M::NOT_LISTED))?.written;
        check_vacant(&others, now, terms)?;
        let dead = others.into_iter().filter(|marker| !marker.is_live(now, terms));
        lease.markers.remove_dead(dead.map(|marker| marker.name).collect())?;
        keep_renewing(&lease, terms.renewal_interval, |lease| lease.trust.stands(), Self::renew)?;
        Ok(lease)
    }

    pub fn check(&self) -> Result<(), DeviceError> {
        if self.trust.stands() { Ok(()) } else { Err(DeviceError::remote(M::EXPIRED)) }
    }

    pub fn release(&self) {
        if self.trust.end() {
            self.markers.withdraw(&self.name);
        }
    }

    pub fn renew(&self) {
        let sent = since_boot();
        match self.markers.renew(&self.name) {
            Renewal::Written => self.trust.extend_to(sent + self.terms.trusted_for),
            Renewal::Failed => {}
            Renewal::MarkerGone => _ = self.trust.end(),
        }
    }

    #[cfg(test)]
    pub fn marker_name(&self) -> &str {
        &self.name
    }

    #[cfg(test)]
    pub fn run_out(&self) {
        *self.trust.0.lock() = since_boot();
    }
}

impl<M: Markers> Drop for Lease<M> {
    fn drop(&mut self) {
        self.release();
    }
}

/// Starts a thread that calls `renew` after each `interval`, until `hold` is dropped or no longer `stands`.
pub fn keep_renewing<T: Send + Sync + 'static>(
    hold: &Arc<T>,
    interval: Duration,
    stands: fn(&T) -> bool,
    mut renew: impl FnMut(&T) + Send + 'static,
) -> std::io::Result<()> {
    let hold = Arc::downgrade(hold);
    let run = move || {
        loop {
            clock::sleep(interval);
            let Some(hold) = hold.upgrade().filter(|hold| stands(hold)) else { return };
            renew(&hold);
        }
    };
    clock::spawn("lease", run)
}
