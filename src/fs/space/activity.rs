//! Counts what users do, so that background work can tell a quiet pool from a busy one.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crate::fs::data::Base;
use crate::meta::Mounts;

pub struct Activity {
    mounts: Arc<dyn Mounts>,
    reads: AtomicU64,
    changes: AtomicU64,
    growths: AtomicU64,
    has_synced: AtomicBool,
}

impl Activity {
    pub fn new(base: &Base) -> Self {
        Self {
            mounts: base.mounts.clone(),
            reads: AtomicU64::new(0),
            changes: AtomicU64::new(0),
            growths: AtomicU64::new(0),
            has_synced: AtomicBool::new(false),
        }
    }

    pub fn note_read(&self) {
        self.reads.fetch_add(1, Relaxed);
    }

    pub fn note_sync(&self) {
        self.has_synced.store(true, Relaxed);
    }

    /// Whether a user has synced since the last call.
    pub fn take_sync(&self) -> bool {
        self.has_synced.swap(false, Relaxed)
    }

    pub(super) fn note_change(&self) {
        self.changes.fetch_add(1, Relaxed);
    }

    pub(super) fn note_growth(&self) {
        self.growths.fetch_add(1, Relaxed);
    }

    /// Grows with each change that a user makes, on any mount.
    pub fn changes(&self) -> u64 {
        self.changes.load(Relaxed) + self.mounts.commits_elsewhere()
    }

    /// Grows with each read and each change that a user makes.
    pub fn requests(&self) -> u64 {
        self.reads.load(Relaxed) + self.changes()
    }

    /// Grows with each change that a user makes, and while a migration runs.
    pub fn changes_and_migrations(&self) -> u64 {
        self.growths.load(Relaxed) + self.changes()
    }
}
