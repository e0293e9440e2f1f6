//! All work that no request from the kernel waits for, under one scheduler.
//!
//! Each kind of work is a type that owns its state, with a `step` that a worker calls or a method that a
//! command calls. The simulation calls the same steps on its own thread.

mod audit_pace;
mod collector;
mod compactor;
mod defragmenter;
mod error;
mod finisher;
mod health_record;
mod lister;
mod migrator;
mod paid;
mod pauses;
mod repair_pass;
mod repair_queue;
mod repairer;
mod report;
mod reshaper;
mod retirer;
mod sampling;
mod scheduler;
mod scrubber;
mod snapshot_timer;
mod task;
mod tidier;
mod tierer;
mod topology;
mod watcher;

use std::sync::Arc;

pub use collector::{Collected, FullCollector};
#[cfg(test)]
pub use defragmenter::Defragmenter;
pub use error::JobError;
pub use finisher::Finisher;
pub use health_record::HealthRecord;
pub use lister::Lister;
pub use migrator::{Forecast, Forecaster, Migrator, PolicyChanged};
pub use pauses::Pauses;
#[cfg(test)]
pub use repair_pass::{Outcome, RepairPass, Scope, Terms};
pub use repairer::Repairer;
pub use report::Report;
pub use reshaper::Reshaper;
pub use retirer::Retirer;
pub use scheduler::{
    Interrupt, JobKind, JobListing, JobState, JobStatus, OnProgress, Progress, Scheduler, Workers,
};
#[cfg(test)]
pub use scheduler::{Priority, StartedBy};
pub use scrubber::Scrubber;
pub use snapshot_timer::SnapshotTimer;
pub use task::{Task, TaskRunner};
pub use tidier::Tidier;
pub use tierer::{Flushed, Tierer};
pub use topology::{TopologyEditor, TopologyLock};
pub use watcher::DeviceWatcher;

use crate::config::{Host, JobSettings};
use crate::fs::Parts;
use repairer::Helpers;
use scheduler::Worker;

/// Every part of maintenance. A constructor in a higher layer takes only those that it needs.
pub struct Maintenance {
    pub scheduler: Arc<Scheduler>,
    pub pauses: Arc<Pauses>,
    pub topology: Arc<TopologyLock>,
    pub watcher: Arc<DeviceWatcher>,
    pub lister: Arc<Lister>,
    pub finisher: Arc<Finisher>,
    pub snapshot_timer: Arc<SnapshotTimer>,
    pub tidier: Arc<Tidier>,
    pub retirer: Arc<Retirer>,
    pub repairer: Arc<Repairer>,
    pub scrubber: Arc<Scrubber>,
    pub migrator: Arc<Migrator>,
    pub tierer: Arc<Tierer>,
    pub reshaper: Arc<Reshaper>,
    pub health_record: Arc<HealthRecord>,
}

impl Maintenance {
    /// Starts no thread. Without a `host`, nothing is remembered from one open to the next.
    pub fn new(parts: &Parts, settings: JobSettings, host: Option<Arc<Host>>) -> Self {
        let scheduler = Arc::new(Scheduler::new(parts, pauses::load(host.as_deref())));
        let (topology, snapshot_timer) =
            (Arc::new(TopologyLock::new(parts)), Arc::new(SnapshotTimer::new(parts)));
        let retirer = Arc::new(Retirer::new(parts, topology.clone(), host.clone()));
        let scrubber = Arc::new(Scrubber::new(parts, scheduler.clone(), settings));
        let tierer = Arc::new(Tierer::new(parts, scheduler.clone(), settings));
        let reshaper = Arc::new(Reshaper::new(parts, scheduler.clone(), topology.clone(), settings));
        let helpers =
            Helpers { retirer: retirer.clone(), tierer: tierer.clone(), reshaper: reshaper.clone() };
        Self {
            pauses: Arc::new(Pauses::new(scheduler.clone(), host.clone())),
            watcher: Arc::new(DeviceWatcher::new(parts)),
            lister: Arc::new(Lister::new(parts)),
            finisher: Arc::new(Finisher::new(parts, scheduler.clone())),
            tidier: Arc::new(Tidier::new(parts, snapshot_timer.clone())),
            repairer: Arc::new(Repairer::new(parts, scheduler.clone(), topology.clone(), helpers, settings)),
            migrator: Arc::new(Migrator::new(parts, scheduler.clone(), settings)),
            health_record: Arc::new(HealthRecord::load(parts, scrubber.clone(), host)),
            scheduler,
            topology,
            snapshot_timer,
            retirer,
            scrubber,
            tierer,
            reshaper,
        }
    }

    /// Starts the threads of a mounted pool.
    pub fn start_workers(&self, parts: &Parts) -> std::io::Result<Workers> {
        Workers::start(&self.scheduler, self.workers(parts))
    }

    /// Each worker has one line here, with its interval in milliseconds.
    pub fn workers(&self, parts: &Parts) -> Vec<Worker> {
        let workers = [
            Worker::new("committer", 25, &parts.write_path, |write_path| write_path.commit_if_due()),
            Worker::new("storer", 25, &parts.write_path, |write_path| write_path.store_closed_packs()),
            Worker::new("reclaimer", 200, &parts.reclaimer, |reclaimer| reclaimer.step()),
            Worker::new("tidier", 200, &self.tidier, Tidier::step),
            Worker::new("finisher", 200, &self.finisher, Finisher::step),
            Worker::new("watcher", 1000, &self.watcher, DeviceWatcher::look),
            Worker::new("mender", 1000, &self.watcher, DeviceWatcher::mend),
            Worker::new("lister", 100, &self.lister, Lister::step),
            Worker::new("repairer", 1000, &self.repairer, Repairer::step),
            Worker::new("scrubber", 1000, &self.scrubber, Scrubber::step),
            Worker::new("migrator", 1000, &self.migrator, Migrator::step),
            Worker::new("tierer", 250, &self.tierer, Tierer::step),
            Worker::new("cacher", 200, &self.tierer, Tierer::tend_cache),
            Worker::new("reshaper", 250, &self.reshaper, Reshaper::step),
            Worker::new("recorder", 1000, &self.health_record, |record| {
                record.step().map_err(JobError::from)
            }),
        ];
        let (devices, namespace) = (parts.objects.devices.clone(), parts.namespace.clone());
        let changes = Arc::new(move || {
            paid::has_bucket(&devices).then(|| namespace.version().wrapping_add(devices.arrivals()))
        });
        workers.into_iter().map(|worker| worker.backing_off(changes.clone())).collect()
    }
}
