//! One daemon on a host: it opens the pool as soon as it can, and runs the background workers and a user.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::cluster::{Cluster, POOL, skewed_process};
use super::history::History;
use super::tally::trace;
use super::user::{User, read_tree};
use crate::clock;
use crate::config::JobSettings;
use crate::device::DeviceError;
use crate::device::node::Scope;
use crate::fs::FsError;
use crate::meta::Roots;
use crate::object::{Devices, ObjectError, Takeover, Trouble};
use crate::pool::{Access, Pool, Setup};
use crate::simulation::driver::Driver;
use crate::simulation::world::World;
use crate::stage::{self, Process, Task};

const CACHE_BYTES: usize = 100_000;

/// What all mounts of a run share.
pub struct Scene {
    pub cluster: Arc<Cluster>,
    pub history: Mutex<History>,
    /// While the faults are of a kind that users must not notice: since when, and how long a call may take.
    pub promise: Mutex<Option<(Duration, Duration)>>,
}

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Phase {
    Opening,
    Serving,
    Unmounting,
    Ended,
}

pub struct Mount {
    pub host: usize,
    pub process: Process,
    /// The host's state directory.
    pub index: World,
    pub phase: Mutex<Phase>,
    pool: Mutex<Option<Arc<Pool>>>,
    scene: Arc<Scene>,
}

/// Opens the pool as `ecfs mount` does. Fails with the reason if the pool is not writable.
pub fn open(cluster: &Arc<Cluster>, host: usize, index: &World) -> Result<Pool, String> {
    let devices =
        Devices::discover(&cluster.platform(host, Scope::Device), POOL, &cluster.locations()).unwrap();
    let assemble = || {
        if devices.slots().any(|slot| matches!(slot.trouble(), Some(Trouble::Device(DeviceError::InUse)))) {
            return Err("in use".to_string());
        }
        let roots = Roots::read(&devices).map_err(|error| error.to_string())?;
        assert!(!roots.is_certain() || roots.set_aside.is_empty(), "the pool has two histories");
        let jobs = JobSettings { audit_rate: Some(0), ..JobSettings::default() };
        let setup = Setup { index: Arc::new(index.clone()), cache_bytes: CACHE_BYTES, jobs, host: None };
        let pool = Pool::assemble(devices.clone(), roots, Access::Write, setup)
            .map_err(|error| error.to_string())?;
        let refusal = pool.doubt().map(String::from).or(pool.read_only_reasons().write_refusal.clone());
        refusal.map_or(Ok(pool), Err)
    };
    assemble().inspect_err(|_| devices.release())
}

impl Mount {
    pub fn start(scene: &Arc<Scene>, host: usize, index: World) -> Arc<Self> {
        let (process, phase) = (skewed_process(), Mutex::new(Phase::Opening));
        let mount =
            Arc::new(Self { host, process, index, phase, pool: Mutex::default(), scene: scene.clone() });
        let own = mount.clone();
        process.spawn("mount", move || {
            own.live();
            own.process.kill();
            own.scene.cluster.close_all_of(own.process);
            let pool = own.pool.lock().take();
            drop(pool);
            own.enter(Phase::Ended);
        });
        mount
    }

    pub fn pool(&self) -> Option<Arc<Pool>> {
        self.pool.lock().clone()
    }

    pub fn phase(&self) -> Phase {
        if self.process.is_dead() { Phase::Ended } else { *self.phase.lock() }
    }

    /// A mount never goes back to an earlier phase.
    pub fn enter(&self, phase: Phase) {
        if self.phase() < phase {
            trace(format_args!("host {}: {phase:?}", self.host));
            *self.phase.lock() = phase;
        }
    }

    fn goes_on(&self) -> bool {
        self.phase() < Phase::Unmounting
    }

    /// Tries until it succeeds, or the mount is to end.
    fn persist<T, E: std::fmt::Display>(&self, attempt: impl Fn() -> Result<T, E>) -> Option<T> {
        while self.goes_on() {
            match attempt() {
                Ok(outcome) => return Some(outcome),
                Err(error) => trace(format_args!("host {}: not yet: {error}", self.host)),
            }
            clock::sleep(Duration::from_millis(fastrand::u64(500..3000)));
        }
        None
    }

    fn live(self: &Arc<Self>) {
        let Scene { cluster, history, .. } = &*self.scene;
        let Some(pool) = self.persist(|| open(cluster, self.host, &self.index)).map(Arc::new) else { return };
        let epoch = pool.parts().root.root().version.epoch;
        trace(format_args!("host {}: has epoch {epoch}", self.host));
        *self.pool.lock() = Some(pool.clone());
        let workers = [
            self.repeat(&pool, "committer", 250, |pool| drop(pool.commit_step())),
            self.repeat(&pool, "watcher", 1000, |pool| drop(pool.watch_step())),
            self.repeat(&pool, "tidier", 1000, |pool| drop(pool.tidy_step())),
            self.repeat(&pool, "repairer", 1000, |pool| drop(pool.heal_step())),
        ];
        let tree = self.persist(|| read_tree(pool.fs()));
        let tree = tree.filter(|tree| history.lock().begin(epoch, tree.clone()));
        let has_begun = tree.is_some();
        if let Some(tree) = tree {
            cluster.count("mounts");
            self.enter(Phase::Serving);
            self.serve(&pool, User { fs: pool.fs(), history, epoch, tree });
        }
        self.enter(Phase::Unmounting);
        workers.into_iter().for_each(Task::join);
        if pool.close().is_ok() && has_begun {
            cluster.count("clean unmounts");
            history.lock().acknowledge(epoch);
        }
    }

    fn repeat(
        self: &Arc<Self>,
        pool: &Arc<Pool>,
        name: &str,
        milliseconds: u64,
        step: fn(&Pool),
    ) -> Task<()> {
        let (mount, pool) = (self.clone(), pool.clone());
        self.process.spawn(name, move || {
            while mount.goes_on() {
                step(&pool);
                clock::sleep(Duration::from_millis(milliseconds));
            }
        })
    }

    /// A user who is told of a takeover goes on for a few calls, and then gives the mount up.
    fn serve(&self, pool: &Pool, mut user: User) {
        let (cluster, mut calls_left) = (&self.scene.cluster, fastrand::u8(1..20));
        while self.goes_on() && calls_left > 0 {
            let started = stage::now();
            let outcome = user.act();
            let promise = self.scene.promise.lock().filter(|(since, _)| *since <= started);
            if let Some((_, limit)) = promise {
                assert!(outcome.is_ok(), "a call has failed during a short outage: {outcome:?}");
                assert!(
                    stage::now() - started < limit,
                    "a call was held up for {:?}",
                    stage::now() - started
                );
            }
            match outcome {
                Ok(kind) => cluster.count(kind),
                Err(FsError::Object(ObjectError::TakenOver)) => calls_left -= 1,
                Err(error) => {
                    trace(format_args!("host {}: {error}", self.host));
                    assert!(error.is_lack_of_devices(), "a call has failed for the wrong reason: {error}");
                    cluster.count("calls: failed");
                }
            }
            clock::sleep(Duration::from_millis(if fastrand::bool() { 1 } else { fastrand::u64(..1500) }));
        }
        if pool.parts().objects.devices.takeover() == Some(Takeover::Certain) {
            cluster.count("mounts that learnt of a takeover");
        }
    }
}
