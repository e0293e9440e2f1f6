//! Keeps a second writer from a bucket, with no conditional writes, and with few requests while idle.
//!
//! A newcomer puts a marker, lists the markers, and removes all rivals' before it reads anything. So a writer
//! whose marker is still there has had the bucket to itself. Nobody removes a marker under 30 seconds old, so a
//! new one is *trusted* for a while without a look. Outside that time the markers are listed before a change is
//! sent, and again before it counts as done. Longer times decide only when a newcomer gives way.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;

use super::ballast::Ballast;
use super::marker::{Kind, Marker, Name, Trail, check_vacant};
use super::store::{ALWAYS, Store};
use crate::backoff::Backoff;
use crate::clock::{awake, since_boot};
use crate::device::lease::{Relation, Terms, keep_renewing};
use crate::device::{DeviceError, Holder};
use crate::fence;
use crate::locks::{Mutex, rank};

const TRUSTED_FOR: Duration = Terms::USUAL.trusted_for;
/// How often the background looks at the time, and how long a listing of the markers allows changes to be sent.
const TICK: Duration = Terms::USUAL.renewal_interval;
const RETRIES: Backoff = Backoff::new(TICK, Duration::from_secs(600));
/// A bucket goes out of service once renewals in the background have failed so often in a row.
const MAX_FAILURES: u32 = 3;

pub struct Lease {
    store: Arc<Store>,
    ballast: Arc<Ballast>,
    holder: Holder,
    trail: Arc<Trail>,
    last_serial: AtomicU64,
    /// The error is why the lease has ended.
    tenure: Mutex<Result<Tenure, DeviceError>>,
    renewing: Mutex<(), rank::DeviceRenewal>,
}

/// Times are those of `since_boot`.
#[derive(Clone, Copy)]
struct Tenure {
    marker: Marker,
    /// When the marker was sent.
    sent: Duration,
    /// When a renewal last ended that found the marker in place.
    seen: Duration,
}

/// What the background remembers from one tick to the next.
struct Background {
    retries: Backoff,
    /// How many renewals in a row have failed.
    failures: u32,
    last_tick: Duration,
}

impl Tenure {
    fn is_trusted(&self) -> bool {
        since_boot() < self.sent + TRUSTED_FOR
    }

    /// A PUT that lands late can bring back a marker which a rival has removed, but only with a later time.
    fn is_among(&self, markers: &[Marker]) -> bool {
        let is_original =
            |found: &Marker| self.marker.age(found.written) < TRUSTED_FOR || !fence::stands("marker's time");
        markers.iter().any(|found| found.name == self.marker.name && is_original(found))
    }
}

/// Grows while this process is stopped or its machine sleeps.
fn missed_time() -> Duration {
    since_boot().saturating_sub(awake())
}

fn not_listed() -> DeviceError {
    DeviceError::remote("its service does not list what was just written")
}

impl Lease {
    pub fn take(
        store: &Arc<Store>,
        ballast: &Arc<Ballast>,
        holder: &Holder,
        trail: &Arc<Trail>,
    ) -> Result<Arc<Self>, DeviceError> {
        let lease = Arc::new(Self {
            store: store.clone(),
            ballast: ballast.clone(),
            holder: holder.clone(),
            trail: trail.clone(),
            last_serial: fastrand::u64(..).into(),
            tenure: Mutex::new(Err(DeviceError::Gone)),
            renewing: Mutex::default(),
        });
        let (name, sent) = (lease.next_name(Kind::Brief), since_boot());
        let marker = lease.displace_rivals(name).inspect_err(|_| lease.discard([name]))?;
        *lease.tenure.lock() = Ok(Tenure { marker, sent, seen: sent });
        // If taking the lease was slow, the last writer may have removed this marker as litter, and gone on
        // under a new one.
        if fence::stands("check after taking") {
            lease.confirm()?;
        }
        let mut background = Background { retries: RETRIES, failures: 0, last_tick: since_boot() };
        let tick = move |lease: &Self| lease.renew_if_due(&mut background);
        // `Io` would blame the stored bytes for a thread that could not be started.
        keep_renewing(&lease, TICK, |lease| lease.check().is_ok(), tick).map_err(DeviceError::remote)?;
        Ok(lease)
    }

    fn next_name(&self, kind: Kind) -> Name {
        Name::new(&self.holder, kind, self.last_serial.fetch_add(1, Ordering::Relaxed))
    }

    fn relation_of(&self, marker: &Marker) -> Relation {
        if self.trail.has(marker.name) {
            Relation::Predecessor
        } else {
            marker.name.relation_to(&self.holder)
        }
    }

    fn put(&self, name: Name) -> Result<(), DeviceError> {
        self.trail.note(name);
        self.ballast.put_record(0, &|| self.store.put(&name.path(), Bytes::new(), ALWAYS))
    }

    /// Tries to remove markers, unless the service does not answer. The next renewal or writer removes those that stay.
    fn discard(&self, names: impl IntoIterator<Item = Name>) {
        if !self.store.is_silent() {
            let _ = self.store.delete(names.into_iter().map(Name::path), ALWAYS);
        }
    }

    fn displace_rivals(&self, name: Name) -> Result<Marker, DeviceError> {
        self.put(name)?;
        let (own, others): (Vec<_>, Vec<_>) =
            Marker::all_in(&self.store)?.into_iter().partition(|marker| marker.name == name);
        let own = own.first().copied().ok_or_else(not_listed)?;
        if fence::stands("give way") {
            check_vacant(&others, &self.holder, own.written)?;
        }
        let is_dead = |marker: &&Marker| {
            let is_sharer = self.relation_of(marker) == Relation::Sharer;
            !(is_sharer && marker.is_heeded_by(&self.holder, own.written)) && fence::stands("remove rivals")
        };
        self.store.delete(others.iter().filter(is_dead).map(|marker| marker.name.path()), ALWAYS)?;
        Ok(own)
    }

    fn tenure(&self) -> Result<Tenure, DeviceError> {
        self.tenure.lock().clone()
    }

    /// Fails if the lease is known to have ended. Sends no request.
    pub fn check(&self) -> Result<(), DeviceError> {
        self.tenure().map(drop)
    }

    /// Must come before a change is sent.
    pub fn permit(&self) -> Result<(), DeviceError> {
        let is_fresh = |tenure: &Tenure| tenure.is_trusted() || since_boot() < tenure.seen + TICK;
        while fence::stands("check before") && !is_fresh(&self.tenure()?) {
            self.renew_unless(is_fresh)?;
        }
        Ok(())
    }

    /// Succeeds only if any later writer will see the changes that have been answered so far.
    pub fn confirm(&self) -> Result<(), DeviceError> {
        if !fence::stands("check after") || self.tenure()?.is_trusted() {
            return Ok(());
        }
        self.renew_unless(Tenure::is_trusted)
    }

    /// Renews the marker when it is due, and at once after a pause, to learn whether another writer has come
    /// meanwhile.
    fn renew_if_due(&self, Background { retries, failures, last_tick }: &mut Background) {
        let was_paused = since_boot() > *last_tick + TRUSTED_FOR;
        let is_early = |tenure: &Tenure| {
            since_boot() < tenure.sent + if was_paused { TICK } else { tenure.marker.name.renewal_interval() }
        };
        if self.tenure().is_ok_and(|tenure| is_early(&tenure)) {
            (*retries, *failures) = (RETRIES, 0);
        } else if !retries.is_waiting(since_boot()) {
            match self.renew_unless(is_early) {
                Err(error) if *failures + 1 >= MAX_FAILURES => drop(self.end(error)),
                outcome => *failures = if outcome.is_ok() { 0 } else { *failures + 1 },
            }
            retries.fail(since_boot());
        }
        *last_tick = since_boot();
    }

    /// Makes sure that the marker is in place, and replaces it with a new one. A full bucket or a rival's marker
    /// prevents only the replacement.
    fn renew_unless(&self, is_needless: impl Fn(&Tenure) -> bool) -> Result<(), DeviceError> {
        let _one_at_a_time = self.renewing.lock();
        let mut tenure = self.tenure()?;
        if is_needless(&tenure) {
            return Ok(());
        }
        let (old, name) = (tenure.marker.name, self.next_name(Kind::Lasting));
        // A full bucket refuses any number of new names, which must not push the current name out of the trail.
        self.trail.note(old);
        let (sent, missed) = (since_boot(), missed_time());
        match self.put(name) {
            Ok(()) | Err(DeviceError::Full) => {}
            Err(error) => return Err(error),
        }
        let mut markers = Marker::all_in(&self.store).inspect_err(|_| self.discard([name]))?;
        if !tenure.is_among(&markers) && fence::stands("marker in place") {
            self.end(DeviceError::Evicted);
            self.discard([name]);
            return Err(DeviceError::Evicted);
        }
        let mut spent = Vec::new();
        if let Some(new) = markers.iter().find(|marker| marker.name == name).copied() {
            markers.retain(|marker| marker.name != name && marker.name != old);
            let relation = |marker: &Marker| self.relation_of(marker);
            // A rival may have listed before the new marker was there, and would then remove only the old one.
            if markers.iter().any(|marker| relation(marker) == Relation::Rival) && fence::stands("no rival") {
                spent.push(name);
            } else {
                (tenure.marker, tenure.sent) = (new, sent);
                spent.push(old);
            }
            let is_litter = |marker: &&Marker| match relation(marker) {
                Relation::Sharer => !marker.is_heeded_by(&self.holder, new.written),
                Relation::Rival | Relation::Predecessor => !marker.may_be_trusted(new.written),
            };
            spent.extend(markers.iter().filter(is_litter).map(|marker| marker.name));
        }
        self.discard(spent);
        // If the process was paused during this renewal, its listing may be of any age.
        if missed_time() < missed + TICK || !fence::stands("no pause") {
            tenure.seen = since_boot();
        }
        let kept = self.tenure.lock().as_mut().map(|kept| *kept = tenure).map_err(|error| error.clone());
        kept.inspect_err(|_| self.discard([name]))
    }

    /// Ends the lease. Returns its marker's name, unless the lease had ended before.
    fn end(&self, reason: DeviceError) -> Option<Name> {
        let mut tenure = self.tenure.lock();
        let name = tenure.as_ref().ok()?.marker.name;
        *tenure = Err(reason);
        Some(name)
    }

    /// Lets others in at once. A renewal that is under way removes its own marker.
    pub fn release(&self) {
        self.discard(self.end(DeviceError::remote("the lease on it has been given up")));
        // A renewal that is under way is awaited, since the process may be about to exit.
        drop(self.renewing.try_lock_for(TICK));
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.release();
    }
}
