//! Hosts that compete for a whole pool, and take it from each other whenever its lease lets them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::cloud::{Cloud, Tally};
use super::history::{History, Tree};
use super::host::{Host, inject_faults, is_dead};
use super::mount::{Index, Mount, Refusal, Shape};
use super::{DAY, MINUTE, SECOND, some_time};
use crate::admin::Health;
use crate::clock::sleep;
use crate::fs::FsError;
use crate::maintenance::Task;
use crate::simulation::driver::Driver;
use crate::simulation::seeds::play_all;
use crate::stage::{self, Process};

const MAX_FILES: usize = 8;

#[derive(Clone)]
struct Run {
    cloud: Cloud,
    shape: Shape,
    history: Arc<Mutex<History>>,
    is_calm: Arc<AtomicBool>,
}

/// A writable mount, and the state that its user has brought about.
struct User<'a> {
    run: &'a Run,
    mount: &'a Mount,
    epoch: u32,
    tree: Tree,
    /// The file that this user has made last. It is never removed, so no state comes twice.
    newest: Option<u64>,
}

impl User<'_> {
    fn change(
        &mut self,
        edit: impl FnOnce(&mut Tree),
        act: impl FnOnce() -> Result<(), FsError>,
    ) -> Result<(), FsError> {
        let mut after = self.tree.clone();
        edit(&mut after);
        self.run.history.lock().note_change(&self.tree, &after);
        let outcome = act().map(|()| self.tree = after);
        assert_eq!(self.mount.tree(), self.tree, "after {outcome:?}");
        outcome
    }

    fn create(&mut self) -> Result<(), FsError> {
        let (mount, file) = (self.mount, self.run.history.lock().new_file());
        self.change(|tree| _ = tree.insert(file, 0), || mount.create(file)).map(|()| self.newest = Some(file))
    }

    fn sync(&self) -> Result<(), FsError> {
        self.mount.pool.fs().sync()?;
        self.run.history.lock().note_acknowledged(self.epoch, &self.tree);
        self.run.count("fsyncs");
        Ok(())
    }

    fn step(&mut self) -> Result<(), FsError> {
        let (Some(newest), mount) = (self.newest, self.mount) else { return self.create() };
        let (&file, &length) = fastrand::choice(&self.tree).unwrap();
        match fastrand::u8(..20) {
            0..=2 if self.tree.len() < MAX_FILES => self.create(),
            0..=3 if file != newest => self.change(|tree| _ = tree.remove(&file), || mount.remove(file)),
            0..=11 => {
                let bytes = fastrand::u64(1..if fastrand::bool() { 100 } else { 60_000 });
                self.change(|tree| _ = tree.insert(file, length + bytes), || mount.append(file, bytes))?;
                if fastrand::bool() { self.sync() } else { Ok(()) }
            }
            12..=13 => self.sync(),
            14..=15 => mount.verify(file, length).map(|()| self.run.count("verified reads")),
            16 => mount.pool.gc().map(drop),
            _ => {
                mount.idle(some_time(20 * MINUTE), 4);
                Ok(())
            }
        }
    }

    /// Once the faults have stopped, a mount must work again unless another has claimed the pool.
    fn recover(&mut self) {
        let is_superseded = || {
            let state = self.run.cloud.state();
            let roots = state.servers.iter().flat_map(|server| server.keys.keys());
            roots.filter_map(|key| key.strip_prefix("root/")?.split_once('-')?.0.parse::<u32>().ok()).max()
                > Some(self.epoch)
        };
        let (mut outcome, mut user) = (Ok(()), User { tree: self.tree.clone(), ..*self });
        // A lease or a late marker of another host may be in the way for a quarter of an hour.
        for _ in 0..60 {
            outcome = user.create().and_then(|()| user.sync());
            if is_dead() || is_superseded() || outcome.is_ok() {
                self.run.count(if outcome.is_ok() {
                    "mounts that outlasted the faults"
                } else {
                    "mounts that did not"
                });
                return self.tree = user.tree;
            }
            self.mount.idle(MINUTE, 3);
        }
        panic!("the mount does not recover: {outcome:?}");
    }
}

impl Run {
    fn count(&self, event: &'static str) {
        self.cloud.state().tally.count(event);
    }

    fn is_calm(&self) -> bool {
        self.is_calm.load(Ordering::Relaxed)
    }

    fn user_of<'a>(&'a self, mount: &'a Mount) -> User<'a> {
        let (epoch, tree) = (mount.pool.parts().root.root().promised_epoch, mount.tree());
        trace!("epoch {epoch} has found {tree:?}");
        self.history.lock().note_writer(epoch, &tree);
        User { run: self, mount, epoch, tree, newest: None }
    }

    fn mount_and_work(&self, host: &Host, index: Arc<Index>) {
        let mut holder = host.holder();
        holder.is_told_to_take_over = fastrand::u8(..4) > 0;
        let mount = match self.shape.mount(host, holder, index) {
            Ok(mount) => mount,
            Err(Refusal::InUse) => return self.count("mounts refused"),
            Err(Refusal::Unreadable(_)) => return self.count("mounts that failed"),
        };
        if !mount.pool.fs().is_writable() {
            self.history.lock().note_reader(&mount.tree());
            self.count("read-only mounts");
            return drop(mount.unmount());
        }
        self.count("writable mounts");
        let (mut user, mut failures) = (self.user_of(&mount), 0);
        for _ in 0..fastrand::u32(5..120) {
            if is_dead() || self.is_calm() || failures > 12 {
                break;
            }
            let outcome = user.step().inspect_err(|error| trace!("epoch {}: {error}", user.epoch));
            failures = if outcome.is_ok() { failures } else { failures + 1 };
            mount.idle(some_time(if outcome.is_ok() { 10 * SECOND } else { 2 * MINUTE }), 2);
        }
        if self.is_calm() {
            user.recover();
        }
        let User { epoch, tree, .. } = user;
        if mount.unmount().is_ok() {
            self.history.lock().note_acknowledged(epoch, &tree);
        }
    }

    fn compete(&self, host: &Host) {
        let mut index = Arc::<Index>::default();
        while !self.is_calm() {
            index = if fastrand::u8(..4) == 0 { Arc::default() } else { index.copy().into() };
            let (run, index) = (self.clone(), index.clone());
            host.start(move |host| run.mount_and_work(&host, index)).join_within(DAY);
            sleep(some_time(3 * MINUTE) + 10 * SECOND);
        }
    }

    /// A host that has never seen the pool gets all of it, and can make it healthy.
    fn inspect(&self, host: &Host) {
        let mount = self.shape.mount(host, host.holder(), Arc::default()).unwrap();
        assert!(mount.pool.fs().is_writable(), "the pool stays read-only: {:?}", mount.pool.doubt());
        let mut user = self.user_of(&mount);
        user.tree.iter().for_each(|(&file, &length)| mount.verify(file, length).unwrap());
        user.create().and_then(|()| user.sync()).unwrap();
        let (pool, tree) = (mount.pool.clone(), user.tree);
        mount.stop_workers();
        pool.heal_now(Task::Repair, &mut |_| true).unwrap();
        pool.gc().unwrap();
        assert_eq!(pool.check(&mut |_| true).unwrap().fault_count, 0);
        assert_eq!(pool.status().unwrap().health, Health::Healthy);
        tree.iter().for_each(|(&file, &length)| mount.verify(file, length).unwrap());
        mount.unmount().unwrap();
        let keys = self
            .cloud
            .state()
            .servers
            .iter()
            .flat_map(|server| server.keys.keys().cloned())
            .collect::<Vec<_>>();
        assert!(!keys.iter().any(|key| key.starts_with("holders/")), "a marker is left: {keys:?}");
    }
}

pub fn play() -> Tally {
    let scheme = fastrand::choice(["2+1", "2+1", "2+2", "4+1"]).unwrap();
    let shape = Shape { scheme, options: fastrand::choice(["", "&capacity=32M"]).unwrap() };
    let run =
        Run { cloud: Cloud::new(shape.buckets()), shape, history: Arc::default(), is_calm: Arc::default() };
    let hosts: Vec<_> = (0..fastrand::usize(2..=3)).map(|number| Host::new(&run.cloud, number)).collect();
    hosts[0].start(move |host| shape.create(&host)).join();
    let compete = |host: &Host| {
        let (run, host) = (run.clone(), host.clone());
        Process::start(0).spawn("owner", move || run.compete(&host))
    };
    let owners: Vec<_> = hosts.iter().map(compete).collect();
    inject_faults(&hosts, 30 * MINUTE);
    run.is_calm.store(true, Ordering::Relaxed);
    let last_landing = run.cloud.calm();
    owners.into_iter().for_each(|owner| owner.join_within(DAY));
    // A service's clock may run slow.
    sleep(last_landing + 15 * MINUTE + 30 * SECOND);
    let inspector = run.clone();
    Host::new(&run.cloud, hosts.len()).start(move |host| inspector.inspect(&host)).join();
    run.cloud.state().tally.clone()
}

#[test]
fn nothing_acknowledged_is_lost_in_any_takeover_and_the_pool_heals() {
    play_all(
        0..20,
        |seed| stage::run(seed, None, play).unwrap_or_else(|why| panic!("seed {seed}: {why}")),
        Tally::add,
    );
}

/// In this seed a mount reads three roots and waits a minute, while another host claims the pool.
#[test]
fn a_takeover_while_the_roots_are_read_is_no_fork() {
    assert_eq!(stage::run(77, None, play).err(), None);
}

#[test]
fn a_seed_gives_the_same_run_each_time() {
    let [first, again, other] = [3, 3, 4].map(|seed| stage::run(seed, None, play).unwrap());
    assert!(first == again && first.digest != other.digest && first.faults > 0, "{first:?} {again:?}");
}
