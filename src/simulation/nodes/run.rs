//! Directs one seed: a series of eras, each of which must begin and end with one mount of a healthy pool.

use std::sync::Arc;
use std::time::Duration;

use super::cluster::{Cluster, skewed_process};
use super::faults::{Death, some_of};
use super::mount::{self, Mount, Phase, Scene};
use super::network::{Machine, Mishap};
use super::tally::{Tally, trace};
use super::user::read_tree;
use crate::admin::Health;
use crate::archive::{Layout, SegmentSize};
use crate::clock::sleep;
use crate::codec::CodeType;
use crate::device::node::wire::LEASE;
use crate::maintenance::Task;
use crate::pool::Pool;
use crate::simulation::driver::Driver;
use crate::simulation::world::World;
use crate::stage;

pub const DISPLACED: &str = "a second host has taken the pool from a mount that was being heard";
pub const REPEATED: &str = "a device has failed, though calls were only repeated";

/// Nodes, the disks on each, and a scheme that can do without any one node.
const SHAPES: [(usize, usize, &str); 4] = [(3, 1, "2+1"), (3, 2, "4+2"), (4, 1, "2+2"), (5, 1, "3+2")];
const HOSTS: usize = 3;
const ERAS: usize = 3;
const SECOND: Duration = Duration::from_secs(1);
/// Just under the time for which calls wait for nodes, as the fastest clock measures it.
const SHORT_OUTAGE: Duration = Duration::from_secs(28);
const MAX_FAULT_LENGTH: Duration = Duration::from_secs(50);
const TIME_TO_HEAL: Duration = Duration::from_secs(300);

struct Run {
    scene: Arc<Scene>,
    cluster: Arc<Cluster>,
    /// Each host's last mount.
    mounts: [Option<Arc<Mount>>; HOSTS],
}

/// Plays one seed. Must run on a stage.
pub fn play() -> Tally {
    let (nodes, disks_on_each, scheme) = fastrand::choice(SHAPES).unwrap();
    trace(format_args!("{scheme} on {nodes} nodes"));
    let cluster = Cluster::start(nodes, disks_on_each);
    let (code, segment_size) = (CodeType::RsVand, SegmentSize::DEFAULT);
    cluster.format(0, Layout { code, scheme: scheme.parse().unwrap(), segment_size }, fastrand::bool());
    let scene = Scene { cluster: cluster.clone(), history: Default::default(), promise: Default::default() };
    let mut run = Run { scene: scene.into(), cluster, mounts: Default::default() };
    let mut mount = run.heal();
    for _ in 0..ERAS {
        match fastrand::u8(..12) {
            0 => run.lose_a_spare_node(),
            1 => run.repeat_calls(&mount),
            2..5 => run.bring_a_short_outage(&mount),
            _ => run.bring_chaos(),
        }
        mount = run.heal();
    }
    run.turn_a_rival_away(&mount);
    run.unmount_all();
    run.examine();
    run.cluster.stop();
    run.cluster.state().tally.clone()
}

#[track_caller]
fn await_that(what: &str, holds: impl Fn() -> bool) {
    let deadline = stage::now() + TIME_TO_HEAL;
    while !holds() {
        assert!(stage::now() < deadline, "it never happened that {what}");
        sleep(SECOND);
    }
}

fn crash(cluster: &Cluster, mount: &Mount, death: Death) {
    let name = if death == Death::Killed { "mount killed" } else { "host's power cut" };
    let until = cluster.begin_fault(name, mount.host, SECOND);
    mount.process.kill();
    if death == Death::PowerCut {
        cluster.silence(Machine::Host(mount.host), until);
    }
    cluster.close_all_of(mount.process);
}

fn pause(cluster: &Cluster, mount: &Mount, length: Duration) {
    cluster.begin_fault("mount paused", mount.host, length);
    mount.process.pause(length);
}

impl Run {
    fn live_mounts(&self) -> Vec<Arc<Mount>> {
        self.mounts.iter().flatten().filter(|mount| mount.phase() < Phase::Ended).cloned().collect()
    }

    /// Starts a mount on a host that has none, if there is such a host.
    fn start_mount(&mut self) -> Option<Arc<Mount>> {
        let is_free = |host: &usize| self.live_mounts().iter().all(|mount| mount.host != *host);
        let host = fastrand::choice(Vec::from_iter((0..HOSTS).filter(is_free)))?;
        // A copy, as the threads of a killed daemon may still write to its index.
        let index = self.mounts[host].as_ref().map_or_else(|| World::blank(0, &[]), |last| last.index.copy());
        if fastrand::bool() {
            index.machine().cut_power();
        }
        Some(self.mounts[host].insert(Mount::start(&self.scene, host, index)).clone())
    }

    /// Runs `faults`. Until 15 seconds after they have ended, no call may fail or take longer than `limit`.
    fn promising(&self, limit: Duration, faults: impl FnOnce()) {
        *self.scene.promise.lock() = Some((stage::now(), limit));
        faults();
        self.cluster.await_calm();
        sleep(15 * SECOND);
        *self.scene.promise.lock() = None;
    }

    fn lose_a_spare_node(&self) {
        trace(format_args!("-- a spare node is lost"));
        let node = fastrand::usize(..self.cluster.nodes);
        self.promising(2 * SECOND, || self.cluster.restart(node, Death::Killed, 40 * SECOND));
    }

    fn repeat_calls(&self, mount: &Mount) {
        trace(format_args!("-- calls are repeated"));
        let (pool, node) = (mount.pool().unwrap(), fastrand::usize(..self.cluster.nodes));
        let devices = &pool.parts().objects.devices;
        let arrivals = devices.arrivals();
        self.promising(2 * SECOND, || self.cluster.make_noise(node, &[Mishap::Repeated], 20 * SECOND));
        let is_whole = devices.online().count() == self.cluster.locations().len();
        assert!(is_whole && devices.arrivals() == arrivals, "{REPEATED}");
    }

    fn bring_a_short_outage(&self, mount: &Mount) {
        trace(format_args!("-- a short outage"));
        let end = stage::now() + SHORT_OUTAGE;
        self.promising(SHORT_OUTAGE + 15 * SECOND, || {
            while let Some(left) = end.checked_sub(stage::now()) {
                match fastrand::u8(..12) {
                    0 => pause(&self.cluster, mount, some_of(left)),
                    1 => self.cluster.inject_fault(HOSTS, left),
                    _ => self.cluster.inject_fault(HOSTS, some_of(left)),
                }
                sleep(some_of(4 * SECOND));
            }
        });
    }

    fn bring_chaos(&mut self) {
        trace(format_args!("-- chaos"));
        let longest = fastrand::choice([3 * SECOND, 12 * SECOND, MAX_FAULT_LENGTH]).unwrap();
        for _ in 0..fastrand::u8(30..70) {
            let length = some_of(longest);
            let Some(mount) = fastrand::choice(self.live_mounts()) else {
                // The nodes may have time to repair.
                sleep(some_of(20 * SECOND));
                self.start_mount();
                continue;
            };
            match fastrand::u8(..40) {
                0 => crash(&self.cluster, &mount, Death::Killed),
                1 => crash(&self.cluster, &mount, Death::PowerCut),
                2..4 => mount.enter(Phase::Unmounting),
                4..6 => pause(&self.cluster, &mount, length),
                6..9 if mount.phase() == Phase::Serving => self.take_over_from(&mount),
                _ => self.cluster.inject_fault(HOSTS, length),
            }
            sleep(some_of(longest / 4));
        }
    }

    /// A second host mounts while the first is silent, and may stumble in the middle of its claim.
    fn take_over_from(&mut self, first: &Mount) {
        let (cluster, silence) = (self.cluster.clone(), LEASE + SECOND + 6 * SECOND.mul_f32(fastrand::f32()));
        if fastrand::u8(..3) == 0 {
            let nodes = cluster.clone();
            let stall = move |disk| nodes.stall_disk(disk, 2 * silence);
            cluster.state().network.traps.insert(first.process, (fastrand::u32(..5), Box::new(stall)));
            sleep(2 * SECOND);
        }
        match fastrand::bool() {
            true => pause(&cluster, first, silence),
            false => cluster.isolate(Machine::Host(first.host), silence),
        }
        sleep(LEASE + SECOND / 2);
        let Some(second) = self.start_mount() else { return };
        let process = second.process;
        let stumble = move |_| match fastrand::u8(..4) {
            0 => crash(&cluster, &second, Death::Killed),
            1 => second.enter(Phase::Unmounting),
            _ => pause(&cluster, &second, 12 * SECOND.mul_f32(fastrand::f32())),
        };
        let changes = if fastrand::u8(..3) == 0 { 0 } else { fastrand::u32(..150) };
        self.cluster.state().network.traps.insert(process, (changes, Box::new(stumble)));
        sleep(silence - LEASE + 2 * SECOND);
    }

    fn unmount_all(&self) {
        self.live_mounts().iter().for_each(|mount| mount.enter(Phase::Unmounting));
        await_that("the mounts have ended", || self.live_mounts().is_empty());
    }

    /// With no more faults, background work alone must make the pool healthy. The owner does only what `status`
    /// says: to mount again where another host has claimed a device.
    fn heal(&mut self) -> Arc<Mount> {
        trace(format_args!("-- healing"));
        let traps = std::mem::take(&mut self.cluster.state().network.traps);
        drop(traps);
        let opening = self.live_mounts().into_iter().filter(|mount| mount.phase() != Phase::Serving);
        opening.for_each(|mount| mount.enter(Phase::Unmounting));
        self.cluster.await_calm();
        // Until its next renewal and probe, a mount may not know that a node has restarted.
        sleep(5 * SECOND);
        await_that("those have ended", || {
            self.live_mounts().iter().all(|mount| mount.phase() == Phase::Serving)
        });
        let deadline = stage::now() + TIME_TO_HEAL;
        loop {
            let mounts = self.live_mounts();
            if mounts.is_empty() {
                self.start_mount();
            }
            for (mount, pool) in mounts.iter().filter_map(|mount| Some((mount, mount.pool()?))) {
                let status = mount.process.visit(|| pool.status());
                let is_healthy = status.as_ref().is_ok_and(|status| status.health == Health::Healthy);
                if is_healthy && mounts.len() == 1 && mount.phase() == Phase::Serving {
                    return mount.clone();
                }
                if pool.parts().objects.devices.slots().any(|slot| slot.is_superseded()) {
                    mount.enter(Phase::Unmounting);
                }
                assert!(stage::now() < deadline, "the pool does not heal: {status:#?}");
            }
            assert!(stage::now() < deadline + SECOND * 10, "the pool cannot be mounted");
            sleep(2 * SECOND);
        }
    }

    fn turn_a_rival_away(&self, mount: &Mount) {
        let (cluster, host) = (self.cluster.clone(), (mount.host + 1) % HOSTS);
        let attempt = move || mount::open(&cluster, host, &World::blank(0, &[])).err();
        assert_eq!(skewed_process().spawn("rival", attempt).join().as_deref(), Some("in use"), "{DISPLACED}");
    }

    fn open_from_the_devices_alone(&self) -> Pool {
        let pool = mount::open(&self.cluster, 0, &World::blank(0, &[])).unwrap();
        let tree = read_tree(pool.fs()).unwrap();
        assert!(self.scene.history.lock().begin(pool.parts().root.root().version.epoch, tree));
        pool
    }

    fn examine(&self) {
        let pool = self.open_from_the_devices_alone();
        let checked = pool.check(&mut |_| true).unwrap();
        assert_eq!(checked.fault_count, 0, "{checked:#?}");
        let report = pool.heal_now(Task::Scrub, &mut |_| true).unwrap();
        assert!(
            report.findings.is_empty() && report.problem.is_none(),
            "no disk has failed, and yet: {report:#?}"
        );
        pool.close().unwrap();
        self.cluster.restart(fastrand::usize(..self.cluster.nodes), Death::Killed, 5 * SECOND);
        self.open_from_the_devices_alone().close().unwrap();
        let breaches = self.cluster.state().witness.breaches.clone();
        assert!(breaches.is_empty(), "{breaches:?}");
    }
}
