//! The one scheduler of background work: its threads, and the priorities, rates and progress of long jobs.
//!
//! A *worker* is a thread that calls one step at an interval. A *job* is long work, started by a worker or
//! by a command, that can be listed, paused, pre-empted and cancelled. Restoring margin comes before moving
//! archives and migrating, and those before verifying.

mod board;
mod job;
mod status;
#[cfg(test)]
mod tests;
mod throttle;
mod workers;

use std::collections::BTreeSet;
use std::sync::Arc;

pub use board::{Interrupt, Priority, StartedBy};
pub use job::Job;
pub use status::{JobKind, JobListing, JobState, JobStatus, OnProgress, Progress};
pub use throttle::Rate;
pub use workers::{Worker, Workers};

use crate::fs::Parts;
use crate::locks::{Mutex, RwLock, RwLockReadGuard, rank};
use board::Board;
use throttle::{Gauge, Throttle};

pub struct Scheduler {
    board: Arc<Mutex<Board>>,
    gauge: Gauge,
    /// Shared by each command that runs jobs, so that closing the pool can wait for them all.
    commands: RwLock<(), rank::Commands>,
}

/// The pool is not closed while one of these lives.
pub struct Command<'a> {
    scheduler: &'a Scheduler,
    _running: RwLockReadGuard<'a, ()>,
}

impl Scheduler {
    pub fn new(parts: &Parts, paused: BTreeSet<JobKind>) -> Self {
        let board = Board { paused, ..Board::default() };
        Self { board: Arc::new(Mutex::new(board)), gauge: Gauge::new(parts), commands: RwLock::default() }
    }

    /// A job that works on at most `bytes_a_second`, or with zero at any rate.
    pub fn job(&self, kind: JobKind, started_by: StartedBy, bytes_a_second: u64) -> Job {
        Job::start(&self.board, kind, started_by, Throttle::new(self.gauge.clone(), bytes_a_second))
    }

    pub fn begin_command(&self) -> Result<Command<'_>, Interrupt> {
        let command = Command { scheduler: self, _running: self.commands.read() };
        if self.is_stopping() { Err(Interrupt::Stopped) } else { Ok(command) }
    }

    pub fn list(&self) -> Vec<JobListing> {
        self.board.lock().list()
    }

    pub fn paused(&self) -> BTreeSet<JobKind> {
        self.board.lock().paused.clone()
    }

    pub fn is_paused(&self, kind: JobKind) -> bool {
        self.board.lock().paused.contains(&kind)
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.board.lock().is_stopping
    }

    /// Grows whenever work that gave way may be able to go on.
    pub fn generation(&self) -> u64 {
        self.board.lock().generation
    }

    fn change<T>(&self, change: impl FnOnce(&mut Board) -> T) -> T {
        let mut board = self.board.lock();
        let outcome = change(&mut board);
        board.wake_all();
        outcome
    }

    /// Holds up the jobs of one kind, those that start later too, or lets them go on.
    pub(super) fn set_paused(&self, kind: JobKind, is_paused: bool) {
        self.change(|board| {
            let _ = if is_paused { board.paused.insert(kind) } else { board.paused.remove(&kind) };
            board.generation += 1;
        });
    }

    /// Tells the present jobs of one kind to end. Returns whether any of them had found work.
    pub fn cancel(&self, kind: JobKind) -> bool {
        self.change(|board| {
            let jobs =
                board.entries.values_mut().filter(|entry| entry.status.kind == kind && entry.shown.is_some());
            jobs.map(|entry| entry.is_cancelled = true).count() > 0
        })
    }

    /// Tells every job, now and later, to end.
    pub(super) fn stop(&self) {
        self.change(|board| board.is_stopping = true);
    }

    /// Stops every job, and returns when no command runs one any more.
    pub fn close(&self) {
        self.stop();
        drop(self.commands.write());
    }
}

impl Drop for Command<'_> {
    fn drop(&mut self) {
        self.scheduler.change(|board| board.generation += 1);
    }
}
