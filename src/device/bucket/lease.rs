//! Keeps a second writer from a bucket, with no need of conditional writes.
//!
//! A writer puts a marker of its own, and then lists the markers. Of two that try at once, at least
//! one sees the other. It stops trusting its marker well before anyone else may ignore it.

use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::store::{Listed, Store};
use crate::clock::since_boot;
use crate::device::node::Scope;
use crate::device::{DeviceError, Holder};

pub const DIRECTORY: &str = "holders";
const RENEWAL_INTERVAL: Duration = Duration::from_secs(6);
/// By this host's clock, from when a marker was sent.
const TRUSTED_FOR: Duration = Duration::from_secs(24);
/// By the service's clock, from when it was stored.
const HEEDED_FOR: Duration = Duration::from_secs(30);

pub struct Lease {
    store: Arc<Store>,
    marker: String,
    /// Never extended once it has passed.
    trusted_until: Mutex<Duration>,
    /// Keeps a renewal from landing after the marker was removed.
    writing: Mutex<()>,
}

/// Any other key is someone else's, and is left alone.
fn is_marker(key: &Listed) -> bool {
    let is_id = |part: &str| part.len() == 16 && part.bytes().all(|digit| digit.is_ascii_hexdigit());
    key.bytes == 0 && key.name.split_once('-').is_some_and(|(holder, lease)| is_id(holder) && is_id(lease))
}

fn markers(store: &Store) -> Result<impl Iterator<Item = Listed>, DeviceError> {
    Ok(store.all_below(DIRECTORY)?.into_iter().filter(is_marker))
}

pub fn has_only_markers(store: &Store) -> Result<bool, DeviceError> {
    Ok(store.all_below(DIRECTORY)?.iter().all(is_marker))
}

/// Mounts that share a database pass for one holder.
fn prefix_for(holder: &Holder) -> String {
    format!("{:016x}-", if holder.scope == Scope::Shared { 0 } else { holder.id })
}

fn is_heeded(marker: &Listed, now: SystemTime) -> bool {
    marker.modified + HEEDED_FOR > now
}

fn is_in_the_way(marker: &Listed, holder: &Holder, now: SystemTime) -> bool {
    !marker.name.starts_with(&prefix_for(holder)) && is_heeded(marker, now)
}

/// For a reader, which writes no marker and so has only its own clock to go by.
pub fn check_vacant(store: &Store, holder: &Holder) -> Result<(), DeviceError> {
    let is_held = markers(store)?.any(|marker| is_in_the_way(&marker, holder, SystemTime::now()));
    if is_held { Err(DeviceError::InUse) } else { Ok(()) }
}

impl Lease {
    pub fn take(store: &Arc<Store>, holder: &Holder) -> Result<Arc<Self>, DeviceError> {
        let name = format!("{}{:016x}", prefix_for(holder), fastrand::u64(..));
        let (marker, trusted_until) = (format!("{DIRECTORY}/{name}"), Mutex::new(since_boot() + TRUSTED_FOR));
        store.put(&marker, Vec::new())?;
        let lease = Arc::new(Self { store: store.clone(), marker, trusted_until, writing: Mutex::default() });
        let (own, others): (Vec<_>, Vec<_>) = markers(store)?.partition(|marker| marker.name == name);
        let own =
            own.first().ok_or(DeviceError::remote("its service does not list what was just written"))?;
        if others.iter().any(|marker| is_in_the_way(marker, holder, own.modified)) {
            return Err(DeviceError::InUse);
        }
        let dead =
            others.iter().filter(|marker| holder.scope != Scope::Shared || !is_heeded(marker, own.modified));
        store.delete(dead.map(|marker| format!("{DIRECTORY}/{}", marker.name)))?;
        let weak = Arc::downgrade(&lease);
        let spawned = std::thread::Builder::new().name("lease".into()).spawn(move || keep_renewing(&weak));
        spawned.map(|_| lease).map_err(DeviceError::remote)
    }

    pub fn check(&self) -> Result<(), DeviceError> {
        let trusted_until = self.trusted_until.lock();
        if since_boot() < *trusted_until {
            Ok(())
        } else {
            Err(DeviceError::remote("the hold on it has run out"))
        }
    }

    pub fn release(&self) {
        let was_trusted = since_boot() < std::mem::take(&mut *self.trusted_until.lock());
        if was_trusted && let Some(_writing) = self.writing.try_lock_for(RENEWAL_INTERVAL) {
            // One that stays is soon ignored.
            let _ = self.store.delete([self.marker.clone()].into_iter());
        }
    }

    fn renew(&self) {
        let (_writing, sent) = (self.writing.lock(), since_boot());
        if self.check().is_ok() && self.store.put(&self.marker, Vec::new()).is_ok() {
            let mut trusted_until = self.trusted_until.lock();
            if since_boot() < *trusted_until {
                *trusted_until = sent + TRUSTED_FOR;
            }
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.release();
    }
}

fn keep_renewing(lease: &Weak<Lease>) {
    loop {
        std::thread::sleep(RENEWAL_INTERVAL);
        let Some(lease) = lease.upgrade().filter(|lease| lease.check().is_ok()) else { return };
        lease.renew();
    }
}
