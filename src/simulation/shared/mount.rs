//! One daemon on a host: it joins the pool as soon as it can, and runs the background workers and two users.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::scene::{HOSTS, Scene};
use super::user::{Names, User};
use crate::admin;
use crate::clock;
use crate::fs::FsError;
use crate::meta::{DatabaseError, MetaError};
use crate::pool::Pool;
use crate::simulation::driver::Driver;
use crate::simulation::nodes::{skewed_process, trace};
use crate::stage::{self, Process, Task};

pub const FAILED: &str = "a call has failed during short outages";
/// Hosts take turns at being the only one that writes, so that the others' caches come into play.
const PERIOD: Duration = Duration::from_secs(9);

pub struct Mount {
    pub process: Process,
    host: usize,
    scene: Arc<Scene>,
    is_ending: AtomicBool,
    has_ended: AtomicBool,
}

impl Mount {
    pub fn start(scene: &Arc<Scene>, host: usize) -> Arc<Self> {
        let (process, scene) = (skewed_process(), scene.clone());
        let mount = Arc::new(Self { process, host, scene, is_ending: false.into(), has_ended: false.into() });
        let own = mount.clone();
        process.spawn("mount", move || {
            own.live();
            own.kill();
            own.has_ended.store(true, Ordering::Relaxed);
        });
        mount
    }

    pub fn unmount(&self) {
        self.is_ending.store(true, Ordering::Relaxed);
    }

    pub fn kill(&self) {
        self.unmount();
        self.process.kill();
        self.scene.cluster.close_all_of(self.process);
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended.load(Ordering::Relaxed)
    }

    fn goes_on(&self) -> bool {
        !self.is_ending.load(Ordering::Relaxed)
    }

    fn open(&self) -> Option<Arc<Pool>> {
        while self.goes_on() {
            match self.scene.open(self.host) {
                Ok(pool) if pool.fs().is_writable() => return Some(pool.into()),
                Ok(pool) => drop(pool.close()),
                Err(error) => trace(format_args!("host {}: not mounted: {error}", self.host)),
            }
            clock::sleep(Duration::from_millis(fastrand::u64(500..3000)));
        }
        None
    }

    fn live(self: &Arc<Self>) {
        let Some(pool) = self.open() else { return };
        let (names, mount) = (Arc::<Names>::default(), self.scene.new_value() as u32);
        trace(format_args!(
            "host {}: mount {mount}, of epoch {}",
            self.host,
            pool.parts().mounts.own_epoch()
        ));
        self.scene.cluster.count("mounts");
        let use_it = |name| {
            let (own, names) = (self.clone(), names.clone());
            let user = User { scene: self.scene.clone(), pool: pool.clone(), names, mount, held: None };
            self.process.spawn(name, move || own.serve(user))
        };
        let threads = [
            use_it("user 1"),
            use_it("user 2"),
            self.repeat(&pool, "committer", 300, |pool| drop(pool.commit_step())),
            self.repeat(&pool, "tidier", 700, |pool| drop(pool.tidy_step())),
            self.repeat(&pool, "watcher", 1000, |pool| drop(pool.watch_step())),
            self.repeat(&pool, "repairer", 3000, |pool| drop(pool.heal_step())),
            self.repeat(&pool, "owner", 5000, |pool| {
                if fastrand::u8(..30) == 0 {
                    let _ = admin::upgrade(pool, false, &mut |_| true);
                }
            }),
        ];
        threads.into_iter().for_each(Task::join);
        let _ = pool.close();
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

    /// A user whose mount has lost its lease goes on for a few calls, and then unmounts.
    fn serve(&self, mut user: User) {
        let (cluster, mut calls_left) = (&self.scene.cluster, fastrand::u8(1..20));
        while self.goes_on() {
            let period = stage::now().as_secs() / PERIOD.as_secs();
            match user
                .act(period % 5 < self.scene.script.quiet_periods && period as usize % HOSTS != self.host)
            {
                Ok(kind) => cluster.count(kind),
                Err(error) => {
                    trace(format_args!("host {}: {error}", self.host));
                    self.judge(&error);
                    cluster.count("calls: failed");
                    calls_left -= u8::from(user.pool.parts().mounts.check_lease().is_err());
                }
            }
            if calls_left == 0 {
                cluster.count("mounts that lost their lease");
                self.unmount();
            }
            clock::sleep(Duration::from_millis(if fastrand::u8(..3) > 0 {
                fastrand::u64(1..40)
            } else {
                fastrand::u64(..2000)
            }));
        }
        user.let_go();
    }

    fn judge(&self, error: &FsError) {
        if self.process.is_dead() {
            return;
        }
        assert!(!self.scene.is_mild.load(Ordering::Relaxed), "{FAILED}: {error}");
        let is_of_outage = match error {
            FsError::Meta(MetaError::Database(error)) => !matches!(error, DatabaseError::Damaged),
            other => other.is_lack_of_devices(),
        };
        assert!(is_of_outage, "a call has failed for the wrong reason: {error}");
    }
}
