//! The background threads of a mounted pool. Each calls one step at an interval.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};

use super::Scheduler;

const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(500);

pub struct Worker {
    /// The name of its thread, which also starts its lines in the log.
    name: &'static str,
    interval: Duration,
    step: Box<dyn Fn() -> Result<(), String> + Send>,
}

pub struct Workers {
    scheduler: Arc<Scheduler>,
    /// Dropping it tells the threads to stop.
    running: Sender<()>,
    threads: Vec<JoinHandle<()>>,
}

impl Worker {
    /// Calls `step` on `part`, with so many milliseconds between the end of one call and the next.
    pub fn new<P: Send + Sync + ?Sized + 'static, E: ToString + 'static>(
        name: &'static str,
        milliseconds: u64,
        part: &Arc<P>,
        step: fn(&P) -> Result<(), E>,
    ) -> Self {
        let (part, interval) = (part.clone(), Duration::from_millis(milliseconds));
        Self { name, interval, step: Box::new(move || step(&part).map_err(|error| error.to_string())) }
    }

    /// A failure is logged once, however often it is repeated.
    fn repeat(self, stopped: &Receiver<()>) {
        let (mut last_failure, mut interval) = (None, self.interval);
        while stopped.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
            let failure =
                catch_unwind(AssertUnwindSafe(&self.step)).unwrap_or(Err("it panicked".into())).err();
            if let Some(failure) = failure.as_ref().filter(|_| failure != last_failure) {
                log::warn!("{}: {failure}", self.name);
            }
            interval = if failure.is_some() { self.interval.max(PAUSE_AFTER_FAILURE) } else { self.interval };
            last_failure = failure;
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
