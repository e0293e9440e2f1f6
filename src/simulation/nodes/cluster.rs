//! Storage nodes on a stage: the real node code, each in a process of its own, on simulated disks.
//!
//! The cluster knows nothing of what its hosts do, so any kind of mount can run over it.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::network::{Machine, Network, Wire};
use super::tally::Tally;
use super::witness::Witness;
use crate::archive::Layout;
use crate::clock::{self, Clock, Timestamp};
use crate::device::node::Scope;
use crate::device::{Connections, Connector, Device, DeviceError, Holder, Label, Platform};
use crate::ids::{DeviceId, PoolId};
use crate::node::{Node, Reach, Repairer};
use crate::object::Devices;
use crate::ring::RingDevice;
use crate::simulation::world::{OWNER, World};
use crate::stage::{self, Process};

pub const POOL: PoolId = PoolId([9; 16]);
const DISK_BYTES: u64 = 24 << 20;
const REPAIR_INTERVAL: Duration = Duration::from_secs(10);
/// The largest error in a clock's rate, in millionths. A real clock is a thousand times better.
const MAX_DRIFT: i64 = 50_000;

pub struct Cluster {
    pub disks: World,
    pub nodes: usize,
    disks_on_each: usize,
    state: Mutex<State>,
}

#[derive(Default)]
pub struct State {
    pub servers: Vec<Server>,
    pub network: Network,
    pub witness: Witness,
    pub tally: Tally,
    /// When the last fault so far ends, and its last late message has arrived.
    pub troubled_until: Duration,
}

/// A node from one start until its death.
#[derive(Clone)]
pub struct Server {
    pub process: Process,
    pub node: Arc<Node>,
}

impl Server {
    /// Runs `work` as the node, whose threads would hold none of the caller's locks.
    pub fn visit<T>(&self, work: impl FnOnce() -> T) -> T {
        crate::locks::as_another_thread(|| self.process.visit(work))
    }
}

/// A host's clock, which is off by up to a day, and drifts with its process.
struct HostClock {
    offset_seconds: i64,
}

impl Clock for HostClock {
    fn now(&self) -> Timestamp {
        let time = self.elapsed();
        Timestamp { seconds: self.offset_seconds + time.as_secs() as i64, nanoseconds: time.subsec_nanos() }
    }

    fn elapsed(&self) -> Duration {
        clock::since_boot()
    }
}

fn skewed_clock() -> Arc<dyn Clock> {
    Arc::new(HostClock { offset_seconds: 1_000_000 + fastrand::i64(0..86_400) })
}

/// A process whose clock runs fast or slow.
pub fn skewed_process() -> Process {
    Process::start(fastrand::i64(-MAX_DRIFT..=MAX_DRIFT))
}

/// The disks as one process of a node sees them. Its threads may run on after its death, but reach nothing.
struct DisksOf(Process, World);

impl Connector for DisksOf {
    fn connect(&self, location: &str) -> Result<Box<dyn Device>, DeviceError> {
        if self.0.is_dead() { Err(DeviceError::Gone) } else { self.1.connect(location) }
    }
}

impl Cluster {
    /// Starts the nodes, on blank disks. `stop` must follow, or the stage never ends.
    pub fn start(nodes: usize, disks_on_each: usize) -> Arc<Self> {
        let disks = World::blank(fastrand::u64(..), &vec![DISK_BYTES; nodes * disks_on_each]);
        let cluster = Arc::new(Self { disks, nodes, disks_on_each, state: Mutex::default() });
        let servers = (0..nodes).map(|node| cluster.boot(node)).collect();
        cluster.state().servers = servers;
        cluster
    }

    pub fn stop(&self) {
        self.await_calm();
        self.state().servers.iter().for_each(|server| server.process.kill());
    }

    /// The guard must not be held over a sleep.
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn count(&self, event: &'static str) {
        self.state().tally.count(event);
    }

    pub fn server(&self, node: usize) -> Server {
        self.state().servers[node].clone()
    }

    pub fn disks_of(&self, node: usize) -> Range<usize> {
        node * self.disks_on_each..(node + 1) * self.disks_on_each
    }

    pub fn node_of(&self, disk: usize) -> usize {
        disk / self.disks_on_each
    }

    pub fn locations(&self) -> Vec<String> {
        let location = |disk| format!("ecfs://node{}:1/{disk}", self.node_of(disk));
        (0..self.nodes * self.disks_on_each).map(location).collect()
    }

    /// The outside world for a process on `host`, which may be any number.
    pub fn platform(self: &Arc<Self>, host: usize, scope: Scope) -> Platform {
        let wire = Arc::new(Wire { cluster: self.clone(), from: Machine::Host(host) });
        let connections = Connections::over(wire, Holder::new(host as u64, true, scope));
        Platform::new(Arc::new(connections), skewed_clock(), 0)
    }

    /// Makes an empty pool from `host`, with the embedded engine.
    pub fn format(self: &Arc<Self>, host: usize, layout: Layout, is_elastic: bool) {
        let (platform, locations) = (self.platform(host, Scope::Device), self.locations());
        let label = |(disk, location): (usize, &String)| {
            let (id, none) = (DeviceId(disk as u16), String::new);
            let device = platform.connector.connect(location).unwrap();
            Label { pool: POOL, pool_name: none(), device: id }.write(&*device).unwrap();
            let host = self.node_of(disk).to_string();
            RingDevice { id, weight: DISK_BYTES, region: none(), zone: none(), host, disk: disk.to_string() }
        };
        let members = locations.iter().enumerate().map(label).collect();
        let mut root = crate::admin::first_root(POOL, String::new(), members, &locations, layout).unwrap();
        root.topology.default_policy.max_data = is_elastic.then_some(layout.scheme.data() as u8);
        let devices = Devices::discover(&platform, POOL, &locations).unwrap();
        crate::admin::format(&devices, root, Arc::new(World::blank(0, &[])), OWNER).unwrap();
        devices.release();
    }

    pub fn await_calm(&self) {
        loop {
            let until = self.state().troubled_until;
            let Some(left) = until.checked_sub(stage::now()) else { return };
            clock::sleep(left + Duration::from_millis(1));
        }
    }

    /// Starts a node with the threads that `ecfs node serve` has.
    pub(super) fn boot(self: &Arc<Self>, number: usize) -> Server {
        let directories: Vec<_> = self.disks_of(number).map(|disk| PathBuf::from(disk.to_string())).collect();
        let process = skewed_process();
        let node = Arc::new(Node::new(&directories, Arc::new(DisksOf(process, self.disks.clone()))).unwrap());
        for name in node.names() {
            let transport = Arc::new(Wire { cluster: self.clone(), from: Machine::Node(number) });
            let reach = Reach { transport, clock: skewed_clock(), workers_for_each_device: 0 };
            let (mut repairer, node, name) =
                (Repairer::new(node.clone(), name, reach), node.clone(), name.to_string());
            process.spawn("repair", move || {
                let mut rest = Duration::from_secs(2);
                while !process.is_dead() {
                    clock::sleep(rest);
                    node.watch(&name);
                    rest = repairer.pass(REPAIR_INTERVAL);
                }
            });
        }
        Server { process, node }
    }
}
