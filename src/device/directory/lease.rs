//! The lease markers of a directory on a network, where `flock` holds on one host only: files whose names
//! describe their writer, and whose mtimes are the server's.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::SystemTime;

use rustix::fs::{self, AtFlags, OFlags, StatxFlags};
use rustix::io::Errno;

use super::lock::Sharing;
use super::top::Top;
use crate::clock::Timestamp;
use crate::device::DeviceError;
use crate::device::lease::{self, Marker, Markers, Relation, Renewal, Terms};

/// Markers are in the top directory, as a full disk may have no room for another.
const PREFIX: &str = "holder.";

pub type Lease = lease::Lease<MarkerFiles>;

/// What a marker's name says of its writer.
#[derive(Clone, Copy)]
pub struct Writer {
    pub sharing: Sharing,
    /// Identifies the writer's `flock`. Whoever has that lock next knows that this writer has gone.
    pub lock: u64,
    /// Identifies the lock on the writer's state directory, whose next holder also knows that this writer has gone.
    pub holder: u64,
    /// The directory's inode number, which NFS passes on from its server.
    pub inode: u64,
}

pub struct MarkerFiles {
    top: Arc<Top>,
    writer: Writer,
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

    fn relation_to(self, other: Self) -> Relation {
        let both_share = self.sharing == Sharing::Shared && other.sharing == Sharing::Shared;
        if self.holder == other.holder || self.lock == other.lock && !both_share {
            Relation::Predecessor
        } else if both_share {
            Relation::Sharer
        } else {
            Relation::Rival
        }
    }
}

pub fn is_marker(name: &str) -> bool {
    Writer::of_marker(name).is_some()
}

/// The markers in `top`, as `own` sees them.
fn markers(top: &Top, own: Writer) -> Result<Vec<Marker>, DeviceError> {
    let mut markers = Vec::new();
    for name in super::names_in(top.open("", OFlags::RDONLY | OFlags::DIRECTORY)?)? {
        let Some(writer) = Writer::of_marker(&name) else { continue };
        match written_at(&top.directory, &name) {
            Ok(written) => markers.push(Marker { name, written, relation: own.relation_to(writer) }),
            Err(Errno::NOENT) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok(markers)
}

/// A marker's mtime, fetched from the server, as a cached one can be a minute old.
fn written_at(directory: &OwnedFd, name: &str) -> Result<SystemTime, Errno> {
    let flags = AtFlags::STATX_FORCE_SYNC | AtFlags::SYMLINK_NOFOLLOW;
    let time = fs::statx(directory, name, flags, StatxFlags::MTIME)?.stx_mtime;
    Ok(Timestamp { seconds: time.tv_sec, nanoseconds: time.tv_nsec }.into())
}

/// Fails if a rival holds the directory. The caller writes no marker, and so has only its own clock to go by.
pub fn check_vacant(top: &Top, writer: Writer, terms: Terms) -> Result<(), DeviceError> {
    let mut markers = markers(top, writer)?;
    // On a local disk, a marker that names another directory came with a copy.
    let is_of_this_directory =
        |marker: &Marker| Writer::of_marker(&marker.name).is_some_and(|other| other.inode == writer.inode);
    markers.retain(|marker| top.is_on_network() || is_of_this_directory(marker));
    lease::check_vacant(&markers, SystemTime::now(), terms)
}

pub fn take(top: &Arc<Top>, writer: Writer, terms: Terms) -> Result<Arc<Lease>, DeviceError> {
    Lease::take(MarkerFiles { top: top.clone(), writer }, terms)
}

impl MarkerFiles {
    /// Updates a marker's mtime by writing to it. That gets the server's time, where setting the mtime would,
    /// on CIFS, get this host's.
    fn stamp(&self, name: &str, flags: OFlags) -> Result<(), DeviceError> {
        let file = File::from(self.top.open_to_write(name, flags)?);
        match file.write_all_at(b"\n", 0).and_then(|()| file.sync_data()).map_err(DeviceError::from) {
            Err(DeviceError::Full) => self.top.open_to_write(name, OFlags::TRUNC).map(drop),
            outcome => outcome,
        }
    }

    /// A marker that cannot be removed is soon ignored.
    fn remove(&self, name: &str) {
        let _ = self.top.change(|directory| fs::unlinkat(directory, name, AtFlags::empty()));
    }
}

impl Markers for MarkerFiles {
    const EXPIRED: &str = "the lease on it has run out";
    const NOT_LISTED: &str = "its server does not list what was just written";

    fn list(&self) -> Result<Vec<Marker>, DeviceError> {
        markers(&self.top, self.writer)
    }

    fn create(&self) -> Result<String, DeviceError> {
        let name = self.writer.new_marker();
        self.stamp(&name, OFlags::CREATE).inspect_err(|_| self.remove(&name))?;
        Ok(name)
    }

    fn renew(&self, name: &str) -> Renewal {
        match self.stamp(name, OFlags::empty()) {
            Ok(()) => Renewal::Written,
            Err(DeviceError::NotFound) => Renewal::MarkerGone,
            Err(_) => Renewal::Failed,
        }
    }

    fn remove_dead(&self, names: Vec<String>) -> Result<(), DeviceError> {
        names.iter().for_each(|name| self.remove(name));
        Ok(())
    }

    fn withdraw(&self, name: &str) {
        self.remove(name);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);
    /// Terms so long that no lease is renewed or expires during a test.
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
        assert_eq!(is_in_use(take(top, writer, LONG).map(drop)), for_reader);
        for_reader
    }

    #[test]
    fn only_shared_mounts_have_a_directory_side_by_side() {
        use Sharing::{Exclusive, Shared};
        for (first, second) in
            [(Exclusive, Exclusive), (Exclusive, Shared), (Shared, Exclusive), (Shared, Shared)]
        {
            let (_directory, top) = share();
            let lease = take(&top, on_host(1, first), LONG).unwrap();
            assert_eq!(is_refused(&top, on_host(2, second)), (first, second) != (Shared, Shared));
            lease.renew();
            lease.check().unwrap();
            drop(lease);
            assert!(markers(&top, on_host(0, Sharing::Exclusive)).unwrap().is_empty());
        }
    }

    #[test]
    fn whoever_has_a_dead_writers_lock_or_state_directory_takes_over_at_once() {
        let dead = on_host(1, Sharing::Exclusive);
        for successor in [Writer { lock: 2, ..dead }, Writer { holder: 2, ..dead }] {
            let (_directory, top) = share();
            std::mem::forget(take(&top, dead, LONG).unwrap());
            assert!(!is_refused(&top, successor));
            assert!(markers(&top, on_host(0, Sharing::Exclusive)).unwrap().is_empty());
        }
    }

    #[test]
    fn an_old_marker_is_ignored_unless_renewed_and_its_writer_learns_that_the_lease_is_lost() {
        let (directory, top) = share();
        let lease = take(&top, on_host(1, Sharing::Exclusive), LONG).unwrap();
        let age = || {
            let marker = File::open(directory.path().join(lease.marker_name())).unwrap();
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
        let lease = take(&top, on_host(1, Sharing::Exclusive), LONG).unwrap();
        lease.run_out();
        lease.renew();
        assert!(lease.check().is_err());
    }
}
