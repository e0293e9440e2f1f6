//! The background threads of a mounted pool. Each calls one step at an interval.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};

use super::healing::Throttle;
use super::{Pool, PoolError};

const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(500);

pub struct Workers {
    /// Dropping it tells them to stop.
    running: Sender<()>,
    threads: Vec<JoinHandle<()>>,
}

type Step = Box<dyn FnMut(&Pool) -> Result<(), PoolError> + Send>;

impl Workers {
    pub fn start(pool: &Arc<Pool>) -> std::io::Result<Self> {
        let (running, stopped) = crossbeam_channel::bounded(0);
        let [healing, migrating] = [stopped.clone(), stopped.clone()];
        let steps: [(&str, u64, Step); 6] = [
            ("committer", 25, Box::new(|pool| Ok(pool.parts.write_path.step()?))),
            ("watcher", 1000, Box::new(|pool| Ok(pool.watcher.step()?))),
            ("reclaimer", 200, Box::new(|pool| Ok(pool.parts.reclaimer.step()?))),
            ("tidier", 200, Box::new(|pool| Ok(pool.tidier.step()?))),
            ("healer", 1000, Box::new(move |pool| heal(pool, &healing))),
            (
                "migrator",
                1000,
                Box::new(move |pool| {
                    pool.migrate_step(&mut pace(pool, pool.healing.settings.repair_rate, &migrating))
                }),
            ),
        ];
        let spawn = |(name, milliseconds, step): (&'static str, u64, Step)| {
            let (pool, stopped) = (pool.clone(), stopped.clone());
            let interval = Duration::from_millis(milliseconds);
            std::thread::Builder::new()
                .name(name.into())
                .spawn(move || repeat(name, interval, step, &pool, &stopped))
        };
        Ok(Self { threads: steps.into_iter().map(spawn).collect::<Result<_, _>>()?, running })
    }

    pub fn stop(self) {
        drop(self.running);
        self.threads.into_iter().for_each(|thread| drop(thread.join()));
    }
}

fn pace(pool: &Pool, rate: u64, stopped: &Receiver<()>) -> impl FnMut(u64) -> bool {
    let mut throttle = Throttle::new(&pool.parts, rate);
    move |bytes| stopped.recv_timeout(throttle.pause_after(bytes)) == Err(RecvTimeoutError::Timeout)
}

fn heal(pool: &Pool, stopped: &Receiver<()>) -> Result<(), PoolError> {
    let settings = &pool.healing.settings;
    pool.heal_step(
        &mut pace(pool, settings.repair_rate, stopped),
        &mut pace(pool, settings.audit_rate, stopped),
    )
}

fn repeat(name: &str, interval: Duration, mut step: Step, pool: &Pool, stopped: &Receiver<()>) {
    let mut last_failure = None;
    while stopped.recv_timeout(if last_failure.is_some() {
        interval.max(PAUSE_AFTER_FAILURE)
    } else {
        interval
    }) == Err(RecvTimeoutError::Timeout)
    {
        let failure = match catch_unwind(AssertUnwindSafe(|| step(pool))) {
            Ok(outcome) => outcome.err().map(|error| error.to_string()),
            Err(_) => Some("it panicked".into()),
        };
        if let Some(failure) = failure.as_ref().filter(|_| failure != last_failure) {
            log::warn!("{name}: {failure}");
        }
        last_failure = failure;
    }
}
