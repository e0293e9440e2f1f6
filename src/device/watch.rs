//! Tells when a local directory changes, so that an idle device need not be read to find out.
//!
//! One inotify instance serves all devices, as a user may have only a few.

use std::collections::HashMap;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, LazyLock, Weak};

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use crate::locks::{Mutex, rank};

/// `None` once a change could go unseen.
type Count = Mutex<Option<u64>>;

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
        Self { count: Arc::new(Mutex::new(start)), has_directories: false.into() }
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
        *self.count.lock()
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
        let count_one = |count: &Weak<Count>| {
            count.upgrade().inspect(|count| count.lock().iter_mut().for_each(|count| *count += 1));
        };
        let mut events = inotify::Reader::new(&self.events, &mut buffer);
        while let Ok(event) = events.next() {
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
