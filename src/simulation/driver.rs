//! Runs by hand, on the caller's thread, the commands and the background steps that a daemon would.

use crate::admin::{AdminError, Reporter, Status};
use crate::fs::namespace::ROOT_VOLUME;
use crate::fs::{Check, Checked, FsError, InodeId, Snapshots};
use crate::maintenance::{Collected, FullCollector, JobError, OnProgress, Report, Task, TaskRunner};
use crate::pool::Pool;

pub trait Driver {
    /// The committer's step, and then the storer's.
    fn commit_step(&self) -> Result<(), FsError>;
    /// The watcher's step, and then the lister's.
    fn watch_step(&self) -> Result<(), FsError>;
    /// The finisher's step, the reclaimer's, and then the tidier's.
    fn tidy_step(&self) -> Result<(), FsError>;
    /// Repairs, and then scrubs, as far as either is due.
    fn heal_step(&self) -> Result<(), AdminError>;
    fn migrate_step(&self) -> Result<(), AdminError>;
    /// Moves what is due off the tier, and caches what is hot.
    fn tier_step(&self) -> Result<(), AdminError>;
    fn reshape_step(&self) -> Result<(), AdminError>;
    fn heal_now(&self, task: Task, watch: &mut OnProgress) -> Result<Report, AdminError>;
    fn status(&self) -> Result<Status, AdminError>;
    fn gc(&self) -> Result<Collected, FsError>;
    fn check(&self, goes_on: &mut dyn FnMut(u64) -> bool) -> Result<Checked, FsError>;
    fn snapshots(&self) -> Snapshots;

    fn take_snapshot(&self, name: &str) -> Result<InodeId, FsError> {
        self.snapshots().take(ROOT_VOLUME, name, None)
    }

    fn delete_snapshot(&self, name: &str) -> Result<(), FsError> {
        self.snapshots().delete(ROOT_VOLUME, name, name).map(drop)
    }
}

impl Driver for Pool {
    fn commit_step(&self) -> Result<(), FsError> {
        let write_path = &self.parts().write_path;
        write_path.commit_if_due().and_then(|()| write_path.store_closed_packs())
    }

    fn watch_step(&self) -> Result<(), FsError> {
        self.maintenance().watcher.step().and(self.maintenance().lister.step())
    }

    fn tidy_step(&self) -> Result<(), FsError> {
        let reclaimed = self.maintenance().finisher.step().and(self.parts().reclaimer.step());
        self.maintenance().tidier.step().and(reclaimed)
    }

    fn heal_step(&self) -> Result<(), AdminError> {
        Ok(self.maintenance().repairer.step().and(self.maintenance().scrubber.step())?)
    }

    fn migrate_step(&self) -> Result<(), AdminError> {
        Ok(self.maintenance().migrator.step()?)
    }

    fn tier_step(&self) -> Result<(), AdminError> {
        self.maintenance().tierer.tend_cache()?;
        Ok(self.maintenance().tierer.step()?)
    }

    fn reshape_step(&self) -> Result<(), AdminError> {
        Ok(self.maintenance().reshaper.step()?)
    }

    fn heal_now(&self, task: Task, watch: &mut OnProgress) -> Result<Report, AdminError> {
        Ok(TaskRunner::new(self.parts(), self.maintenance()).run(task, watch)?)
    }

    fn status(&self) -> Result<Status, AdminError> {
        Reporter::of(self).status()
    }

    fn gc(&self) -> Result<Collected, FsError> {
        FullCollector::new(self.parts(), self.maintenance()).run(&mut |_| true).map_err(|error| match error {
            JobError::Fs(error) => error,
            other => panic!("nothing interrupts a collection here: {other}"),
        })
    }

    fn check(&self, goes_on: &mut dyn FnMut(u64) -> bool) -> Result<Checked, FsError> {
        Check::new(self.parts()).run(goes_on)
    }

    fn snapshots(&self) -> Snapshots {
        Snapshots::new(self.parts())
    }
}
