//! Moves existing trees into a mounted pool, whose devices may be on the same disks.
//!
//! It is a client of the mount, and keeps no state but what it leaves in the pool. An original is removed only when
//! an equal copy is durable and has been read back, and nothing in the pool is overwritten. So a run may be killed
//! at any point, and the same command goes on from there.

mod attributes;
mod contents;
mod daemon;
mod directories;
mod error;
mod forecast;
mod handle;
mod lease;
mod mover;
mod notes;
mod pool_files;
mod queue;
mod survey;
mod transfer;
mod trees;
mod walk;

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use crate::maintenance::Progress;
use mover::Mover;
use trees::Trees;

pub use daemon::Daemon;
pub use error::{AdoptError, Reason};
pub use forecast::{Forecast, Verdict};
pub use notes::Notes;
pub use survey::Survey;

/// A move that has been looked into, and has changed nothing yet.
pub struct Adoption {
    daemon: Daemon,
    trees: Trees,
    pub survey: Survey,
    pub forecast: Forecast,
}

#[derive(Default)]
pub struct Outcome {
    /// A file with hard links counts once for each name.
    pub moved_files: u64,
    pub moved_bytes: u64,
    /// The files that are still in the sources, but for those in directories that are skipped or are problems.
    pub left_files: u64,
    /// The run stopped for lack of room.
    pub is_full: bool,
    pub problems: Notes<Reason>,
}

impl Adoption {
    pub fn prepare(
        daemon: Daemon,
        destination: &Path,
        sources: &[PathBuf],
        show: &mut dyn FnMut(Progress),
    ) -> Result<Self, AdoptError> {
        let mut trees = Trees::open(destination, sources, &daemon.room()?)?;
        let survey = Survey::take(&mut trees, show);
        // The survey may have taken long, so the room is asked for again.
        let forecast = Forecast::new(&daemon.room()?, trees.disks()?, &survey.loads, survey.metadata_bytes());
        Ok(Self { daemon, trees, survey, forecast })
    }

    pub fn run(self, show: &mut dyn FnMut(Progress)) -> Result<Outcome, AdoptError> {
        let (Self { daemon, mut trees, survey, .. }, mut outcome) = (self, Outcome::default());
        if trees
            .destination
            .make_unnamed(trees.copy_flags)
            .is_err_and(|error| error.kind() == ErrorKind::Unsupported)
        {
            return Err(AdoptError::OldKernel);
        }
        trees.check_apart()?;
        trees.barred = directories::make_all(&trees, &mut outcome.problems);
        Mover::new(&trees, &daemon, survey, show, &mut outcome).run()?;
        let unfinished = directories::restore_times(&trees, &mut outcome.problems);
        trees.barred.extend(unfinished);
        trees.sync()?;
        outcome.left_files = directories::remove_emptied(&trees, &mut outcome.problems);
        Ok(outcome)
    }
}

impl Outcome {
    pub fn is_complete(&self) -> bool {
        self.left_files == 0 && self.problems.count == 0
    }
}

#[cfg(test)]
mod tests;
