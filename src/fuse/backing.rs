//! The filesystem behind a mount. A remount may replace it, under the kernel's open files and caches.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fuser::Notifier;

use super::kernel_cache;
use crate::fs::Filesystem;
use crate::replaceable::{Borrowed, Replaceable};

pub struct Backing {
    fs: Replaceable<Arc<Filesystem>>,
    notifier: OnceLock<Notifier>,
    /// The kernel's flag. The pool of a mount that was remounted read-only is still open for writing.
    is_read_only: AtomicBool,
}

impl Backing {
    pub(super) fn new(fs: Arc<Filesystem>) -> Self {
        Self { is_read_only: (!fs.is_writable()).into(), fs: Replaceable::new(fs), notifier: OnceLock::new() }
    }

    /// For one request, as the filesystem cannot be replaced while this is held.
    pub(super) fn fs(&self) -> Borrowed<Arc<Filesystem>> {
        self.fs.get()
    }

    pub(super) fn notifier(&self) -> Option<&Notifier> {
        self.notifier.get()
    }

    pub(super) fn connect(&self, kernel: Notifier) {
        connect(&self.fs(), self.notifier.get_or_init(|| kernel));
    }

    pub(super) fn is_read_only(&self) -> bool {
        self.is_read_only.load(Ordering::Relaxed)
    }

    pub fn set_read_only(&self, is_read_only: bool) {
        self.is_read_only.store(is_read_only, Ordering::Relaxed);
    }

    /// Lets go of the filesystem, and has requests wait until `resume`. False if they kept it throughout `timeout`.
    pub fn suspend(&self, timeout: Duration) -> bool {
        self.fs.take(timeout).is_some()
    }

    pub fn resume(&self, fs: &Arc<Filesystem>) {
        self.notifier().inspect(|kernel| connect(fs, kernel));
        self.fs.put(fs.clone());
    }
}

fn connect(fs: &Filesystem, kernel: &Notifier) {
    let kernel = kernel.clone();
    fs.connect_kernel(Box::new(move |outdated| kernel_cache::drop_outdated(&kernel, outdated)));
}
