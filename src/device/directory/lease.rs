//! Keeps a writer on another host from a directory on a network, where `flock` holds on one host only.
//!
//! A writer makes a marker of its own, and then lists the markers. Of two that try at once, at least
//! one sees the other. Ages are differences between mtimes, so hosts need not agree on the time. A writer
//! stops trusting its marker well before anyone else may ignore it.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use rustix::fs::{self, AtFlags, OFlags, StatxFlags};
use rustix::io::Errno;

use super::lock::Sharing;
use super::top::Top;
use crate::clock::{Timestamp, since_boot};
use crate::device::DeviceError;

/// In the top directory, as a full disk may have no room for another.
const PREFIX: &str = "holder.";

#[derive(Clone, Copy)]
pub struct Terms {
    renewal_interval: Duration,
    /// By this host's clock, from when a marker was sent.
    trusted_for: Duration,
    /// By the server's clock, from when it was written.
    heeded_for: Duration,
}

/// What a marker's name says of its writer.
#[derive(Clone, Copy)]
pub struct Writer {
    pub sharing: Sharing,
    /// Stands for the `flock` that it has. Whoever has that one next knows that this writer has gone.
    pub lock: u64,
    /// The same for the lock on its state directory.
    pub holder: u64,
    /// The directory's, which NFS passes on from its server.
    pub inode: u64,
}

pub struct Lease {
    top: Arc<Top>,
    marker: String,
    terms: Terms,
    /// Never extended once it has passed.
    trusted_until: Mutex<Duration>,
}

struct Marker {
    name: String,
    writer: Writer,
    written: SystemTime,
}

impl Terms {
    pub const USUAL: Self = Self {
        renewal_interval: Duration::from_secs(6),
        trusted_for: Duration::from_secs(24),
        heeded_for: Duration::from_secs(30),
    };
}

impl Writer {
    fn new_marker(self) -> String {
        let Self { sharing, lock, holder, inode } = self;
        let sharing = if sharing == Sharing::Shared { "shared" } else { "sole" };
        format!("{PREFIX}{sharing}.{lock:x}.{holder:x}.{inode:x}.{:x}", fastrand::u64(..))
    }

    fn of_marker(name: &str) -> Option<Self> {
        let number = |digits| u64::from_str_radix(digits, 16).ok();
        let parts: Vec<_> = name.strip_prefix(PREFIX)?.split('.').collect();
        let [sharing @ ("shared" | "sole"), lock, holder, inode, _] = parts[..] else { return None };
        let sharing = if sharing == "shared" { Sharing::Shared } else { Sharing::Exclusive };
        Some(Self { sharing, lock: number(lock)?, holder: number(holder)?, inode: number(inode)? })
    }

    fn shares_with(self, other: Self) -> bool {
        self.sharing == Sharing::Shared && other.sharing == Sharing::Shared
    }

    fn has_outlived(self, other: Self) -> bool {
        self.holder == other.holder || self.lock == other.lock && !self.shares_with(other)
    }
}

impl Marker {
    fn is_live(&self, writer: Writer, now: SystemTime, terms: Terms) -> bool {
        !writer.has_outlived(self.writer)
            && !now.duration_since(self.written).is_ok_and(|age| age >= terms.heeded_for)
    }

    fn is_in_the_way(&self, writer: Writer, now: SystemTime, terms: Terms) -> bool {
        self.is_live(writer, now, terms) && !writer.shares_with(self.writer)
    }
}

pub fn is_marker(name: &str) -> bool {
    Writer::of_marker(name).is_some()
}

fn markers(top: &Top) -> Result<Vec<Marker>, DeviceError> {
    let mut markers = Vec::new();
    for name in super::names_in(top.open("", OFlags::RDONLY | OFlags::DIRECTORY)?)? {
        let Some(writer) = Writer::of_marker(&name) else { continue };
        match written_at(&top.directory, &name) {
            Ok(written) => markers.push(Marker { name, writer, written }),
            Err(Errno::NOENT) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok(markers)
}

/// Asks the server, as a cached mtime can be a minute old.
fn written_at(directory: &OwnedFd, name: &str) -> Result<SystemTime, Errno> {
    let flags = AtFlags::STATX_FORCE_SYNC | AtFlags::SYMLINK_NOFOLLOW;
    let time = fs::statx(directory, name, flags, StatxFlags::MTIME)?.stx_mtime;
    Ok(Timestamp { seconds: time.tv_sec, nanoseconds: time.tv_nsec }.into())
}

/// For one that writes no marker, and so has only its own clock to go by.
pub fn check_vacant(top: &Top, writer: Writer, terms: Terms) -> Result<(), DeviceError> {
    let mut markers = markers(top)?;
    // On a local disk, a marker that names another directory came with a copy.
    markers.retain(|marker| top.is_on_network() || marker.writer.inode == writer.inode);
    let is_held = markers.iter().any(|marker| marker.is_in_the_way(writer, SystemTime::now(), terms));
    if is_held { Err(DeviceError::InUse) } else { Ok(()) }
}

impl Lease {
    pub fn take(top: &Arc<Top>, writer: Writer, terms: Terms) -> Result<Arc<Self>, DeviceError> {
        let trusted_until = Mutex::new(since_boot() + terms.trusted_for);
        let lease = Arc::new(Self { top: top.clone(), marker: writer.new_marker(), terms, trusted_until });
        lease.stamp(OFlags::CREATE)?;
        let (own, others): (Vec<_>, Vec<_>) =
            markers(top)?.into_iter().partition(|marker| marker.name == lease.marker);
        let now =
            own.first().ok_or(DeviceError::remote("its server does not list what was just written"))?.written;
        if others.iter().any(|marker| marker.is_in_the_way(writer, now, terms)) {
            return Err(DeviceError::InUse);
        }
        others
            .iter()
            .filter(|marker| !marker.is_live(writer, now, terms))
            .for_each(|dead| lease.remove(&dead.name));
        let weak = Arc::downgrade(&lease);
        std::thread::Builder::new().name("lease".into()).spawn(move || keep_renewing(&weak, terms))?;
        Ok(lease)
    }

    pub fn check(&self) -> Result<(), DeviceError> {
        let trusted_until = self.trusted_until.lock();
        if since_boot() < *trusted_until {
            Ok(())
        } else {
            Err(DeviceError::remote("the lease on it has run out"))
        }
    }

    pub fn release(&self) {
        let trusted_until = std::mem::take(&mut *self.trusted_until.lock());
        if !trusted_until.is_zero() {
            self.remove(&self.marker);
        }
    }

    /// A marker that stays is soon ignored.
    fn remove(&self, marker: &str) {
        let _ = self.top.change(|directory| fs::unlinkat(directory, marker, AtFlags::empty()));
    }

    /// A write gets the server's time where setting the mtime would, on CIFS, get this host's.
    fn stamp(&self, flags: OFlags) -> Result<(), DeviceError> {
        let file = File::from(self.top.open_to_write(&self.marker, flags)?);
        match file.write_all_at(b"\n", 0).and_then(|()| file.sync_data()).map_err(DeviceError::from) {
            Err(DeviceError::Full) => self.top.open_to_write(&self.marker, OFlags::TRUNC).map(drop),
            outcome => outcome,
        }
    }

    fn renew(&self) {
        let sent = since_boot();
        let stamped = self.stamp(OFlags::empty());
        let (mut trusted_until, now) = (self.trusted_until.lock(), since_boot());
        match stamped {
            Ok(()) if now < *trusted_until => *trusted_until = sent + self.terms.trusted_for,
            Err(DeviceError::NotFound) => *trusted_until = Duration::ZERO,
            _ => {}
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.release();
    }
}

fn keep_renewing(lease: &Weak<Lease>, terms: Terms) {
    loop {
        std::thread::sleep(terms.renewal_interval);
        let Some(lease) = lease.upgrade().filter(|lease| lease.check().is_ok()) else { return };
        lease.renew();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);
    /// No renewal comes unasked, and nothing runs out by itself.
    const LONG: Terms = Terms { renewal_interval: HOUR, trusted_for: HOUR, heeded_for: HOUR };

    fn share() -> (tempfile::TempDir, Arc<Top>) {
        let directory = tempfile::tempdir().unwrap();
        let top = Top::at(directory.path().to_str().unwrap()).unwrap();
        (directory, top.into())
    }

    fn on_host(host: u64, sharing: Sharing) -> Writer {
        Writer { sharing, lock: host, holder: host, inode: 7 }
    }

    fn is_refused(top: &Arc<Top>, writer: Writer) -> bool {
        let is_in_use = |outcome| matches!(outcome, Err(DeviceError::InUse));
        let for_reader = is_in_use(check_vacant(top, writer, LONG));
        assert_eq!(is_in_use(Lease::take(top, writer, LONG).map(drop)), for_reader);
        for_reader
    }

    #[test]
    fn only_shared_mounts_have_a_directory_side_by_side() {
        use Sharing::{Exclusive, Shared};
        for (first, second) in
            [(Exclusive, Exclusive), (Exclusive, Shared), (Shared, Exclusive), (Shared, Shared)]
        {
            let (_directory, top) = share();
            let lease = Lease::take(&top, on_host(1, first), LONG).unwrap();
            assert_eq!(is_refused(&top, on_host(2, second)), (first, second) != (Shared, Shared));
            lease.renew();
            lease.check().unwrap();
            drop(lease);
            assert!(markers(&top).unwrap().is_empty());
        }
    }

    #[test]
    fn whoever_has_a_dead_writers_lock_or_state_directory_takes_over_at_once() {
        let dead = on_host(1, Sharing::Exclusive);
        for successor in [Writer { lock: 2, ..dead }, Writer { holder: 2, ..dead }] {
            let (_directory, top) = share();
            std::mem::forget(Lease::take(&top, dead, LONG).unwrap());
            assert!(!is_refused(&top, successor));
            assert!(markers(&top).unwrap().is_empty());
        }
    }

    #[test]
    fn an_old_marker_is_ignored_unless_it_is_renewed_and_its_writer_learns_of_that() {
        let (directory, top) = share();
        let lease = Lease::take(&top, on_host(1, Sharing::Exclusive), LONG).unwrap();
        let age = || {
            let marker = File::open(directory.path().join(&lease.marker)).unwrap();
            marker.set_modified(SystemTime::now() - 2 * HOUR).unwrap()
        };
        age();
        lease.renew();
        assert!(is_refused(&top, on_host(2, Sharing::Exclusive)));
        age();
        assert!(!is_refused(&top, on_host(2, Sharing::Exclusive)));
        lease.renew();
        assert!(lease.check().is_err());
    }

    #[test]
    fn a_lease_that_has_run_out_is_not_renewed() {
        let (_directory, top) = share();
        let lease = Lease::take(&top, on_host(1, Sharing::Exclusive), LONG).unwrap();
        *lease.trusted_until.lock() = since_boot();
        lease.renew();
        assert!(lease.check().is_err());
    }
}
