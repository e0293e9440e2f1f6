//! The background threads of a mounted pool. Each calls one step at an interval.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};

use super::Scheduler;
use crate::backoff::Backoff;
use crate::clock::since_boot;
use crate::fs::FsError;
use crate::maintenance::JobError;

const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(500);
const RETRIES_WHEN_FULL: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(300));

/// A count that changes with anything that may have made room. `None` if attempts cost too little to be spaced.
pub type Changes = Arc<dyn Fn() -> Option<u64> + Send + Sync>;

pub struct Worker {
    /// The name of its thread, which also starts its lines in the log.
    name: &'static str,
    interval: Duration,
    step: Box<dyn Fn() -> Result<(), Failure> + Send>,
    last_failure: Option<String>,
    changes: Changes,
    /// The count of changes when a step last failed for lack of space.
    full_at: Option<u64>,
    retries: Backoff,
}

pub struct Failure {
    words: String,
    is_lack_of_space: bool,
}

impl From<FsError> for Failure {
    fn from(error: FsError) -> Self {
        Self { words: error.to_string(), is_lack_of_space: error.is_lack_of_space() }
    }
}

impl From<JobError> for Failure {
    fn from(error: JobError) -> Self {
        match error {
            JobError::Fs(error) => error.into(),
            other => Self { words: other.to_string(), is_lack_of_space: false },
        }
    }
}

pub struct Workers {
    scheduler: Arc<Scheduler>,
    /// Dropping it tells the threads to stop.
    running: Sender<()>,
    threads: Vec<JoinHandle<()>>,
}

impl Worker {
    /// Calls `step` on `part`, with so many milliseconds between the end of one call and the next.
    pub fn new<P: Send + Sync + ?Sized + 'static, E: Into<Failure> + 'static>(
        name: &'static str,
        milliseconds: u64,
        part: &Arc<P>,
        step: fn(&P) -> Result<(), E>,
    ) -> Self {
        let (part, interval) = (part.clone(), Duration::from_millis(milliseconds));
        let (step, changes) = (Box::new(move || step(&part).map_err(E::into)), Arc::new(|| None));
        Self { name, interval, step, last_failure: None, changes, full_at: None, retries: RETRIES_WHEN_FULL }
    }

    /// Backs off from steps that fail for lack of space, until `changes` gives another count.
    pub fn backing_off(self, changes: Changes) -> Self {
        Self { changes, ..self }
    }

    /// Takes one step, and returns the pause before the next. A failure is logged once, however often it is repeated.
    pub fn turn(&mut self) -> Duration {
        let changes = (self.changes)();
        if self.full_at.is_some() && self.full_at != changes {
            self.full_at = None;
            self.retries.reset();
        } else if self.retries.is_waiting(since_boot()) {
            return self.interval.max(PAUSE_AFTER_FAILURE);
        }
        let failure = (self.step)().err();
        if changes.is_some() && failure.as_ref().is_some_and(|failure| failure.is_lack_of_space) {
            self.full_at = changes;
            self.retries.fail(since_boot());
        }
        self.note(failure.map(|failure| failure.words))
    }

    fn note(&mut self, failure: Option<String>) -> Duration {
        if let Some(failure) = failure.as_ref().filter(|_| failure != self.last_failure) {
            log::warn!("{}: {failure}", self.name);
        }
        self.last_failure = failure;
        if self.last_failure.is_some() { self.interval.max(PAUSE_AFTER_FAILURE) } else { self.interval }
    }

    fn repeat(mut self, stopped: &Receiver<()>) {
        let mut pause = self.interval;
        while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
            let turned = catch_unwind(AssertUnwindSafe(|| self.turn()));
            pause = turned.unwrap_or_else(|_| self.note(Some("it panicked".into())));
        }
    }
}

impl Workers {
    pub fn start(scheduler: &Arc<Scheduler>, workers: Vec<Worker>) -> std::io::Result<Self> {
        let (running, stopped) = crossbeam_channel::bounded(0);
        let spawn = |worker: Worker| {
            let stopped = stopped.clone();
            std::thread::Builder::new().name(worker.name.into()).spawn(move || worker.repeat(&stopped))
        };
        let threads = workers.into_iter().map(spawn).collect::<Result<_, _>>()?;
        Ok(Self { scheduler: scheduler.clone(), running, threads })
    }

    /// A job ends within one segment of its work.
    pub fn stop(self) {
        drop(self.running);
        self.scheduler.stop();
        self.threads.into_iter().for_each(|thread| drop(thread.join()));
    }
}
