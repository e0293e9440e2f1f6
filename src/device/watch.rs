//! Tells when a local directory changes, so that an idle device need not be read to find out.
//!
//! One inotify instance serves all devices, as a user may have only a few.

use std::collections::{HashMap, VecDeque};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, LazyLock, Weak};

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use crate::locks::{Mutex, rank};

/// A removal in a directory that is not watched gives no event, so only so many are awaited.
const MAX_EXPECTED_REMOVALS: usize = 1 << 14;

/// `None` once a change could go unseen.
type Count = Mutex<Option<Counts>>;

struct Counts {
    changes: u64,
    /// Names that other processes have removed or renamed, as far as can be told.
    removals: u64,
    /// The names that this process is removing or renaming, the oldest first.
    expected: VecDeque<String>,
}

impl Counts {
    fn forget_expected(&mut self, name: &str) -> bool {
        let position = self.expected.iter().position(|expected| expected == name);
        position.and_then(|position| self.expected.remove(position)).is_some()
    }

    fn note(&mut self, event: &inotify::Event) {
        let is_removal = event.events().intersects(ReadFlags::DELETE | ReadFlags::MOVED_FROM);
        let name = event.file_name().and_then(|name| name.to_str().ok());
        let is_foreign = is_removal && !name.is_some_and(|name| self.forget_expected(name));
        self.changes += 1;
        self.removals += u64::from(is_foreign || event.events().contains(ReadFlags::QUEUE_OVERFLOW));
    }
}

/// Counts the changes in some directories of one device.
pub struct Watch {
    count: Arc<Count>,
    has_directories: AtomicBool,
}

struct Inotify {
    events: OwnedFd,
    counts: Mutex<HashMap<i32, Weak<Count>>, rank::Watches>,
}

static INOTIFY: LazyLock<Option<Inotify>> = LazyLock::new(|| {
    let events = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok()?;
    Some(Inotify { events, counts: Mutex::default() })
});

impl Watch {
    pub fn new(is_watchable: bool) -> Self {
        // Each watch starts far from the last one's count, so that a change between the two is not missed.
        static NEXT_START: AtomicU64 = AtomicU64::new(0);
        let start = is_watchable.then(|| NEXT_START.fetch_add(1 << 32, Ordering::Relaxed));
        let counts = start.map(|start| Counts { changes: start, removals: start, expected: VecDeque::new() });
        Self { count: Arc::new(Mutex::new(counts)), has_directories: false.into() }
    }

    pub fn add(&self, directory: &OwnedFd) {
        let Some(inotify) = INOTIFY.as_ref().filter(|_| self.count.lock().is_some()) else { return };
        self.has_directories.store(true, Ordering::Relaxed);
        let changes = WatchFlags::CREATE
            | WatchFlags::DELETE
            | WatchFlags::MOVE
            | WatchFlags::CLOSE_WRITE
            | WatchFlags::ATTRIB;
        match inotify::add_watch(&inotify.events, format!("/proc/self/fd/{}", directory.as_raw_fd()), changes)
        {
            Ok(number) => drop(inotify.counts.lock().insert(number, Arc::downgrade(&self.count))),
            Err(error) => {
                log::warn!("cannot watch a device for changes, so it is listed at intervals: {error}");
                *self.count.lock() = None;
            }
        }
    }

    pub fn changes(&self) -> Option<u64> {
        INOTIFY.as_ref()?.count_events();
        self.count.lock().as_ref().map(|counts| counts.changes)
    }

    pub fn removals(&self) -> Option<u64> {
        INOTIFY.as_ref()?.count_events();
        self.count.lock().as_ref().map(|counts| counts.removals)
    }

    /// Tells that this process is about to remove or rename `name`, in any directory.
    pub fn expect_removal(&self, name: &str) {
        if let Some(Counts { expected, .. }) = &mut *self.count.lock() {
            expected.drain(..(expected.len() + 1).saturating_sub(MAX_EXPECTED_REMOVALS));
            expected.push_back(name.into());
        }
    }

    pub fn expect_no_removal(&self, name: &str) {
        self.count.lock().as_mut().map(|counts| counts.forget_expected(name));
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let Some(inotify) = self.has_directories.get_mut().then(|| INOTIFY.as_ref()).flatten() else {
            return;
        };
        let own = Arc::downgrade(&self.count);
        for (number, _) in inotify.counts.lock().iter().filter(|(_, count)| count.ptr_eq(&own)) {
            // Removal fails only if the kernel has removed the watch itself.
            let _ = inotify::remove_watch(&inotify.events, *number);
        }
    }
}

impl Inotify {
    fn count_events(&self) {
        let (mut counts, mut buffer) = (self.counts.lock(), [MaybeUninit::uninit(); 4096]);
        let mut events = inotify::Reader::new(&self.events, &mut buffer);
        while let Ok(event) = events.next() {
            let count_one = |count: &Weak<Count>| {
                count
                    .upgrade()
                    .inspect(|count| count.lock().iter_mut().for_each(|counts| counts.note(&event)));
            };
            match counts.get(&event.wd()) {
                Some(count) => count_one(count),
                // The queue overflowed, or the watch is so new that its device is not known yet.
                None => counts.values().for_each(count_one),
            }
            if event.events().contains(ReadFlags::IGNORED) {
                counts.remove(&event.wd());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::device::{Connector, Directories, LABEL_PATHS};

    #[test]
    fn only_what_another_process_takes_away_counts_as_a_removal() {
        let top = tempfile::tempdir().unwrap();
        for name in [LABEL_PATHS[0], "renamed", "removed", "stolen"] {
            std::fs::write(top.path().join(name), "").unwrap();
        }
        let device = Directories.connect(top.path().to_str().unwrap()).unwrap();
        device.list("").unwrap();
        let (changes, removals) = (device.changes().unwrap(), device.removals().unwrap());
        device.rename("renamed", "new").and(device.remove("removed")).unwrap();
        assert!(device.changes() > Some(changes) && device.removals() == Some(removals));
        std::fs::remove_file(top.path().join("stolen")).unwrap();
        assert_eq!(device.removals(), Some(removals + 1));

        // A directory that the pool has made is watched without a listing.
        device.make_directory("partition").and_then(|()| device.create("partition/archive")).unwrap();
        std::fs::remove_file(top.path().join("partition/archive")).unwrap();
        assert_eq!(device.removals(), Some(removals + 2));
    }
}
