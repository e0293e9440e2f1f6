//! Runs by hand, on the caller's thread, the commands and the background steps that a daemon would.

use crate::fs::{Check, Checked, FsError, InodeId, Snapshots};
use crate::maintenance::{Collected, FullCollector};
use crate::pool::Pool;

pub trait Driver {
    fn commit_step(&self) -> Result<(), FsError>;
    fn watch_step(&self) -> Result<(), FsError>;
    /// Deletes orphans too, which a daemon does on another thread.
    fn tidy_step(&self) -> Result<(), FsError>;
    fn gc(&self) -> Result<Collected, FsError>;
    fn check(&self, goes_on: &mut dyn FnMut(u64) -> bool) -> Result<Checked, FsError>;
    fn snapshots(&self) -> Snapshots;

    fn take_snapshot(&self, name: &str) -> Result<InodeId, FsError> {
        self.snapshots().take(name, None)
    }

    fn delete_snapshot(&self, name: &str) -> Result<(), FsError> {
        self.snapshots().delete(name)
    }
}

impl Driver for Pool {
    fn commit_step(&self) -> Result<(), FsError> {
        self.parts().write_path.step()
    }

    fn watch_step(&self) -> Result<(), FsError> {
        self.watcher.step()
    }

    fn tidy_step(&self) -> Result<(), FsError> {
        let reclaimed = self.parts().reclaimer.step();
        self.tidier.step().and(reclaimed)
    }

    fn gc(&self) -> Result<Collected, FsError> {
        FullCollector::new(self.parts()).run(&mut || true)
    }

    fn check(&self, goes_on: &mut dyn FnMut(u64) -> bool) -> Result<Checked, FsError> {
        Check::new(self.parts()).run(goes_on)
    }

    fn snapshots(&self) -> Snapshots {
        Snapshots::new(self.parts())
    }
}
