//! One run: three hosts work on a shared pool through short faults, then long ones, and perhaps a database that goes
//! back or becomes two. Then the owner does what the manual says, and the pool must be whole.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::history::{History, Subject};
use super::mount::Mount;
use super::scene::{HOSTS, Scene};
use super::script::{Disaster, Fault, Script, draw};
use super::server::Server;
use super::user::{LOGS, REGISTERS, User, name_of, new_inode};
use crate::clock;
use crate::fs::namespace::schema;
use crate::fs::{InodeId, Kind};
use crate::maintenance::Task;
use crate::meta::MetaError;
use crate::pool::{Pool, PoolError};
use crate::simulation::driver::Driver;
use crate::simulation::nodes::{Tally, some_of, trace};
use crate::simulation::observe::{assert_consistent, describe_objects};
use crate::stage;

pub const UNREADABLE: &str = "a file cannot be read after the faults have ended";
const SHORT: Duration = Duration::from_secs(4);
const LONG: Duration = Duration::from_secs(50);
/// Longer than a lease, and than a node's session.
const EXPIRY_WAIT: Duration = Duration::from_secs(20);

struct Run {
    scene: Arc<Scene>,
    mounts: Vec<Arc<Mount>>,
    /// Mounts that have been killed, and whose threads may still run.
    former: Vec<Arc<Mount>>,
}

pub fn play(script: Script) -> Tally {
    let scene = Scene::start(script);
    make_files(&scene);
    let mounts = (0..HOSTS).map(|host| Mount::start(&scene, host)).collect();
    let mut run = Run { scene: scene.clone(), mounts, former: Vec::new() };
    for _ in 0..script.short_faults {
        run.bring_fault(true);
        scene.cluster.await_calm();
        run.rest(Duration::from_secs(2));
    }
    scene.is_mild.store(false, Ordering::Relaxed);
    let (disaster, last) = (fastrand::choice(script.disasters).copied().flatten(), script.long_faults);
    let disaster_at = fastrand::usize(last * 2 / 3..last.max(1));
    for step in 0..last {
        match disaster.filter(|_| step == disaster_at) {
            Some(disaster) => run.break_database(disaster),
            None => run.bring_fault(false),
        }
        run.rest(some_of(Duration::from_secs(10)));
    }
    scene.cluster.await_calm();
    run.rest(Duration::from_secs(5));
    run.finish();
    scene.cluster.stop();
    scene.cluster.state().tally.clone()
}

fn make_files(scene: &Scene) {
    let pool = scene.open(0).unwrap();
    for subject in (0..LOGS).map(Subject::Log).chain([Subject::Counter]) {
        pool.fs().close_file(
            pool.fs().create(InodeId::ROOT, Some(&name_of(subject)), &new_inode(Kind::File)).unwrap().0,
        );
    }
    pool.fs().create(InodeId::ROOT, Some(b"tree"), &new_inode(Kind::Directory)).unwrap();
    pool.close().unwrap();
}

impl Run {
    /// Lets time pass, and mounts again where a mount has ended.
    fn rest(&mut self, length: Duration) {
        clock::sleep(length);
        for (host, mount) in self.mounts.iter_mut().enumerate() {
            if mount.process.is_dead() {
                self.former.push(std::mem::replace(mount, Mount::start(&self.scene, host)));
            }
        }
    }

    fn bring_fault(&mut self, is_short: bool) {
        let Scene { cluster, network, .. } = &*self.scene;
        let (host, length) =
            (fastrand::usize(..HOSTS), if is_short { SHORT.mul_f64(fastrand::f64()) } else { some_of(LONG) });
        let route = |edit: &dyn Fn(&mut super::network::Route)| edit(&mut network.routes.lock()[host]);
        let Some(fault) = draw(self.scene.script.faults) else { return };
        match fault {
            Fault::Noise => {
                let until = cluster.begin_fault("noise on the way to the database", host, length);
                route(&|route| route.noise = (until - length / 3, fastrand::u32(2..8), length / 3));
            }
            Fault::Cut => {
                let until = cluster.begin_fault("cut off from the database", host, length);
                route(&|route| route.cut_until = route.cut_until.max(until));
            }
            Fault::CutAfterCommit if is_short => {}
            Fault::CutAfterCommit => {
                let length = LONG.mul_f64(fastrand::f64());
                cluster.begin_fault("cut off just after a commit", host, length + SHORT);
                route(&|route| route.cut_after_commit = Some(length));
            }
            Fault::Restart => {
                cluster.begin_fault("database restarted", (), length);
                network.primary().restart(length, None);
            }
            Fault::Promotion => {
                cluster.begin_fault("database a standby, and promoted", (), length);
                network.primary().restart(length / 4, Some(length * 3 / 4));
            }
            Fault::Pause => {
                cluster.begin_fault("mount paused", host, length);
                self.mounts[host].process.pause(length);
            }
            Fault::Kill => {
                cluster.begin_fault("mount killed", host, Duration::ZERO);
                self.mounts[host].kill();
            }
            Fault::Unmount => self.mounts[host].unmount(),
            Fault::OfNodes => cluster.inject_fault(HOSTS, length),
        }
    }

    fn break_database(&self, disaster: Disaster) {
        let Scene { cluster, network, history, .. } = &*self.scene;
        let copy = if disaster == Disaster::Loss {
            Server::start()
        } else {
            network.primary().copy(fastrand::usize(..40))
        };
        let (name, first_host) = match disaster {
            Disaster::Rewind => ("database rewound in place", 0),
            Disaster::LaggingStandby => ("database replaced by a standby that lags", 0),
            Disaster::Fork => ("database forked", fastrand::usize(1..HOSTS)),
            Disaster::Loss => ("database lost", 0),
        };
        if disaster != Disaster::Rewind {
            copy.restart(Duration::ZERO, Some(Duration::ZERO));
        }
        cluster.begin_fault(name, first_host, Duration::ZERO);
        history.lock().broken_at = Some(stage::now());
        network.redirect(first_host, copy);
    }

    fn finish(self) {
        let scene = &self.scene;
        scene
            .network
            .routes
            .lock()
            .iter_mut()
            .for_each(|route| (route.cut_after_commit, route.cut_until) = (None, Duration::ZERO));
        // Some mounts are killed, and leave their staged packs and their orphans to others.
        self.mounts.iter().for_each(|mount| if fastrand::bool() { mount.unmount() } else { mount.kill() });
        stage::wait_until(|| {
            self.mounts.iter().chain(&self.former).all(|mount| mount.has_ended()).then_some(())
        });
        clock::sleep(EXPIRY_WAIT);
        scene.cluster.await_calm();
        let pool = Arc::new(recover(scene));
        let mut user =
            User { scene: scene.clone(), pool: pool.clone(), names: Arc::default(), mount: 0, held: None };
        for subject in (0..REGISTERS).map(Subject::Register).chain((0..LOGS).map(Subject::Log)) {
            user.read(subject).unwrap_or_else(|error| panic!("{UNREADABLE}: {error}"));
        }
        user.let_go();
        History::check(&scene.history.lock());
        assert_consistent(&pool);
        assert_heals_and_empties(scene, &pool);
        pool.close().unwrap();
    }
}

/// The owner names the new primary everywhere, and mounts. If the mount is refused, they run `--restore`.
fn recover(scene: &Scene) -> Pool {
    scene.network.unite();
    let refusal = match scene.open(0) {
        Ok(pool) => return pool,
        Err(refusal) => refusal,
    };
    trace(format_args!("refused: {refusal}"));
    let is_lost = matches!(&refusal, PoolError::Meta(MetaError::Database(cause)) if cause.may_mean_loss());
    assert!(is_lost || refusal.to_string().contains("--restore"), "the way out is not named: {refusal}");
    if !is_lost && scene.adopt_copy() {
        scene.cluster.count("databases chosen");
    } else {
        scene.cluster.count("databases restored from a checkpoint");
        scene.restore();
    }
    scene.open(0).unwrap()
}

fn assert_heals_and_empties(scene: &Scene, pool: &Pool) {
    // The mounts that were killed are given up meanwhile.
    clock::sleep(EXPIRY_WAIT);
    pool.watch_step().and(pool.tidy_step()).unwrap();
    let troubles = Vec::from_iter(pool.parts().objects.devices.slots().filter_map(|slot| slot.trouble()));
    // The loser of a fork may have written its root to one device, which then has to be replaced.
    let is_one_set_aside = troubles.len() == 1
        && troubles[0].to_string().contains("another history")
        && scene.history.lock().broken_at.is_some();
    assert!(troubles.is_empty() || is_one_set_aside, "a device stays out: {}", troubles[0]);
    if is_one_set_aside {
        scene.cluster.count("devices set aside after a fork");
    }
    pool.heal_now(Task::Repair, &mut |_| true).unwrap();
    let census = pool.parts().census.census().unwrap();
    assert!(
        census.unreadable == 0 && (census.degraded == 0 || is_one_set_aside),
        "{UNREADABLE}:\n{}",
        describe_objects(pool)
    );
    for (_, snapshot) in pool.snapshots().all(InodeId::ROOT.0).unwrap() {
        pool.delete_snapshot(&snapshot.name).unwrap();
    }
    for file in pool
        .fs()
        .list(InodeId::ROOT, 0, usize::MAX)
        .unwrap()
        .into_iter()
        .filter(|entry| entry.kind == Kind::File)
    {
        pool.fs().unlink(InodeId::ROOT, &file.name).unwrap();
    }
    pool.gc().unwrap();
    assert_consistent(pool);
    let tables = scene.network.primary().tables();
    let left: Vec<_> = tables.entries.keys().filter(|key| b"ghlorstuw".contains(&key[0])).collect();
    assert!(left.is_empty(), "rows have leaked: {left:?}");
    assert!(pool.parts().namespace.view(|view| schema::shards().all(view)).unwrap().len() <= 1);
}
