//! Tells when a local directory changes, so that an idle device need not be read to find out.
//!
//! One inotify instance serves all devices, as a user may have only a few.

use std::collections::HashMap;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::{Arc, LazyLock, Weak};

use parking_lot::Mutex;
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

/// By statfs type: ext4, XFS, Btrfs, ZFS, F2FS, bcachefs, tmpfs and overlayfs. Others, such as NFS
/// and FUSE, can change without this kernel knowing.
const LOCAL_FILESYSTEMS: [u32; 8] =
    [0xef53, 0x5846_5342, 0x9123_683e, 0x2fc1_2fc1, 0xf2f5_2010, 0xca45_1a4e, 0x0102_1994, 0x794c_7630];

/// `None` once a change could go unseen.
type Count = Mutex<Option<u64>>;

/// Counts the changes in some directories of one device.
pub struct Watch(Arc<Count>);

struct Inotify {
    events: OwnedFd,
    counts: Mutex<HashMap<i32, Weak<Count>>>,
}

static INOTIFY: LazyLock<Option<Inotify>> = LazyLock::new(|| {
    let events = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok()?;
    Some(Inotify { events, counts: Mutex::default() })
});

impl Watch {
    pub fn on_filesystem_of(directory: &OwnedFd) -> Self {
        let is_local = rustix::fs::fstatfs(directory)
            .is_ok_and(|found| LOCAL_FILESYSTEMS.contains(&(found.f_type as u32)));
        Self(Arc::new(Mutex::new(is_local.then_some(0))))
    }

    pub fn add(&self, directory: &OwnedFd) {
        let Some(inotify) = INOTIFY.as_ref().filter(|_| self.0.lock().is_some()) else { return };
        let changes = WatchFlags::CREATE
            | WatchFlags::DELETE
            | WatchFlags::MOVE
            | WatchFlags::CLOSE_WRITE
            | WatchFlags::ATTRIB;
        match inotify::add_watch(&inotify.events, format!("/proc/self/fd/{}", directory.as_raw_fd()), changes)
        {
            Ok(number) => drop(inotify.counts.lock().insert(number, Arc::downgrade(&self.0))),
            Err(error) => {
                log::warn!("cannot watch a device for changes, so it is listed at intervals: {error}");
                *self.0.lock() = None;
            }
        }
    }

    pub fn changes(&self) -> Option<u64> {
        INOTIFY.as_ref()?.count_events();
        *self.0.lock()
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
