//! Carries calls to the nodes in the place of TLS and HTTP, and loses, delays and repeats them.
//!
//! A call that nothing holds up runs on its caller's thread, as the node's process. Any other gets a thread, and
//! so can take effect long after its caller has given up.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use hyper::body::Bytes;
use parking_lot::Mutex;

use super::cluster::{Cluster, Server};
use crate::clock::{self, since_boot};
use crate::device::node::transport::{self, Answer, CONNECT_DEADLINE, Ending, Endpoint};
use crate::device::node::wire::{Call, Change, IDLE_LIMIT, Operation};
use crate::device::node::{NodeAddress, Transport};
use crate::node::ConnectionId;
use crate::stage::{self, Process};

const MAX_POLL_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Machine {
    Node(usize),
    Host(usize),
}

/// The way from one machine to another, where `None` is any machine.
pub type Path = (Option<Machine>, Option<Machine>);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mishap {
    /// The connection breaks before the node has the call.
    Lost,
    /// The connection breaks once the node has acted.
    Unanswered,
    Slow,
    /// The connection breaks, and the call arrives later all the same.
    Late,
    /// The call arrives now, and again later.
    Repeated,
}

/// A period in which one call to a node in `odds` has one of the `mishaps`.
#[derive(Clone, Copy, Debug)]
pub struct Noise {
    pub node: usize,
    pub until: Duration,
    pub odds: u32,
    pub mishaps: &'static [Mishap],
    pub max_delay: Duration,
}

/// Runs on a host's thread just before one of its changes is sent. The argument is the change's disk.
pub type Trap = Box<dyn FnOnce(usize) + Send>;

#[derive(Default)]
pub struct Network {
    /// Until when packets vanish on a path.
    cuts: BTreeMap<Path, Duration>,
    pub noise: Vec<Noise>,
    /// For a process, how many changes it may still send before its trap springs.
    pub traps: BTreeMap<Process, (u32, Trap)>,
    /// The open connections, each with its client and its node.
    open: BTreeMap<ConnectionId, (Process, Machine, usize)>,
    last_connection: ConnectionId,
    /// By node, the calls that are running on threads of their own, and may hold its locks.
    running: BTreeMap<usize, usize>,
}

impl Network {
    pub fn cut(&mut self, path: Path, until: Duration) {
        let end = self.cuts.entry(path).or_default();
        *end = until.max(*end);
    }

    fn passes(&mut self, from: Machine, to: Machine) -> bool {
        let now = stage::now();
        self.cuts.retain(|_, until| now < *until);
        let paths = [(Some(from), Some(to)), (Some(from), None), (None, Some(to))];
        from == to || !paths.iter().any(|path| self.cuts.contains_key(path))
    }

    fn draw_mishap(&mut self, node: usize) -> Option<(Mishap, Duration)> {
        let now = stage::now();
        self.noise.retain(|noise| now < noise.until);
        let noise = self.noise.iter().find(|noise| noise.node == node && fastrand::u32(..noise.odds) == 0)?;
        Some((*fastrand::choice(noise.mishaps)?, noise.max_delay.mul_f64(fastrand::f64().powi(4))))
    }
}

impl Cluster {
    fn passes(&self, from: Machine, to: Machine) -> bool {
        self.state().network.passes(from, to)
    }

    /// Closes the connections of a process that has died, as its kernel would.
    pub fn close_all_of(&self, process: Process) {
        let open = self.state().network.open.clone();
        open.into_iter().filter(|(_, (client, ..))| *client == process).for_each(|(id, _)| self.close(id));
    }

    fn close(&self, id: ConnectionId) {
        let Some((_, from, node)) = self.state().network.open.remove(&id) else { return };
        let server = self.server(node);
        if self.passes(from, Machine::Node(node)) {
            server.visit(|| server.node.note_closed(id));
        }
    }
}

/// One machine's access to the network.
#[derive(Clone)]
pub struct Wire {
    pub cluster: Arc<Cluster>,
    pub from: Machine,
}

#[derive(Clone)]
struct Route {
    wire: Wire,
    disk: usize,
    node: usize,
}

/// A connection, as both of its ends know it.
#[derive(Clone)]
struct Connection {
    route: Route,
    id: ConnectionId,
    server: Server,
}

struct Socket {
    connection: Connection,
    last_used: Duration,
}

impl Transport for Wire {
    fn resolve(&self, address: &NodeAddress) -> io::Result<Box<dyn Endpoint>> {
        let disk = address.name.parse().map_err(io::Error::other)?;
        Ok(Box::new(Route { wire: self.clone(), disk, node: self.cluster.node_of(disk) }))
    }
}

fn caller() -> Process {
    Process::current().expect("the simulated network is used only on a stage")
}

fn travel() {
    clock::sleep(Duration::from_micros(fastrand::u64(100..900)));
}

/// Waits as a client does, until `outcome` returns a result or `gives_up` returns true.
fn wait<T>(gives_up: impl Fn() -> bool, mut outcome: impl FnMut() -> Option<io::Result<T>>) -> io::Result<T> {
    let mut pause = Duration::from_millis(1);
    loop {
        if caller().is_dead() {
            return Err(ErrorKind::ConnectionRefused.into());
        }
        match outcome() {
            Some(outcome) => return outcome,
            None if gives_up() => return Err(ErrorKind::TimedOut.into()),
            None => clock::sleep(pause),
        }
        pause = MAX_POLL_INTERVAL.min(4 * pause);
    }
}

impl Route {
    fn leads_there(&self) -> bool {
        self.wire.cluster.passes(self.wire.from, Machine::Node(self.node))
    }

    fn leads_back(&self) -> bool {
        self.wire.cluster.passes(Machine::Node(self.node), self.wire.from)
    }
}

impl Endpoint for Route {
    fn connect(&self) -> io::Result<Box<dyn transport::Connection>> {
        let (cluster, deadline) = (&self.wire.cluster, since_boot() + CONNECT_DEADLINE);
        travel();
        let accept = || {
            let server = cluster.server(self.node);
            match self.leads_there() && self.leads_back() {
                true if server.process.is_dead() => Some(Err(ErrorKind::ConnectionRefused.into())),
                true if !server.process.is_paused() => Some(Ok(server)),
                _ => None,
            }
        };
        let server = wait(|| since_boot() > deadline, accept)?;
        let network = &mut cluster.state().network;
        network.last_connection += 1;
        network.open.insert(network.last_connection, (caller(), self.wire.from, self.node));
        let connection = Connection { route: self.clone(), id: network.last_connection, server };
        Ok(Box::new(Socket { connection, last_used: since_boot() }))
    }
}

impl Connection {
    /// Has the node answer a call. Must run as the node's process, and gives `None` if the node has died.
    fn deliver(&self, call: Call, body: &[u8]) -> Option<Answer> {
        let (Route { wire: Wire { cluster, from }, disk, .. }, Server { process, node }) =
            (&self.route, &self.server);
        let author = (call.session, call.epoch);
        let change =
            if let Operation::Change { change, .. } = &call.operation { Some(change.clone()) } else { None };
        let answer = (!process.is_dead()).then(|| node.answer(&disk.to_string(), self.id, call, body))?;
        let mut state = cluster.state();
        state.tally.count_message();
        if let Some(change) = change.filter(|_| answer.is_ok()) {
            state.witness.note(*disk, author, &change);
            if matches!((from, change), (Machine::Node(_), Change::Rename { .. })) {
                state.tally.count("renames by nodes' repair");
            }
        }
        if !state.network.open.contains_key(&self.id) {
            node.note_closed(self.id);
        }
        (!process.is_dead()).then(|| answer.map(Vec::from))
    }

    /// Whether the node would answer without waiting for anything.
    fn is_clear(&self) -> bool {
        let Route { wire: Wire { cluster, .. }, disk, node } = &self.route;
        self.route.leads_there()
            && !self.server.process.is_paused()
            && cluster.disks.machine().drives[*disk].next_change_takes.is_zero()
            && cluster.state().network.running.get(node).is_none_or(|calls| *calls == 0)
    }

    /// Delivers a call after `delay`, or once the network lets it. The answer will be in the cell.
    fn post(&self, call: &Call, body: &Bytes, delay: Duration) -> Arc<Mutex<Option<Answer>>> {
        let cell = Arc::<Mutex<Option<Answer>>>::default();
        let (connection, call, body, answered) = (self.clone(), call.clone(), body.clone(), cell.clone());
        self.server.process.spawn("connection", move || {
            let Route { wire: Wire { cluster, .. }, node, .. } = &connection.route;
            clock::sleep(delay);
            while !connection.route.leads_there() {
                clock::sleep(MAX_POLL_INTERVAL);
            }
            *cluster.state().network.running.entry(*node).or_default() += 1;
            let answer = connection.deliver(call, &body);
            *cluster.state().network.running.entry(*node).or_default() -= 1;
            *answered.lock() = answer;
        });
        cell
    }

    fn spring_trap(&self) {
        let mut state = self.route.wire.cluster.state();
        let Some((changes_left, trap)) = state.network.traps.remove(&caller()) else { return };
        match changes_left.checked_sub(1) {
            Some(left) => drop(state.network.traps.insert(caller(), (left, trap))),
            None => {
                drop(state);
                trap(self.route.disk);
            }
        }
    }
}

impl Mishap {
    pub const ALL: &[Self] = &[Self::Lost, Self::Unanswered, Self::Slow, Self::Late, Self::Repeated];

    fn name(self) -> &'static str {
        match self {
            Self::Lost => "messages: lost",
            Self::Unanswered => "messages: answer lost",
            Self::Slow => "messages: slow",
            Self::Late => "messages: late",
            Self::Repeated => "messages: repeated",
        }
    }
}

impl transport::Connection for Socket {
    fn exchange(
        &mut self,
        call: &Call,
        body: Bytes,
        deadline: Duration,
        ending: Ending,
    ) -> io::Result<Answer> {
        let (connection, deadline) = (&self.connection, since_boot() + deadline);
        let (cluster, broken) = (&connection.route.wire.cluster, || Err(ErrorKind::ConnectionReset.into()));
        if matches!(call.operation, Operation::Change { .. }) {
            connection.spring_trap();
        }
        travel();
        if caller().is_dead() {
            return broken();
        }
        let (mishap, delay) = cluster.state().network.draw_mishap(connection.route.node).unzip();
        mishap.inspect(|mishap| cluster.count(mishap.name()));
        let delay = delay.unwrap_or_default();
        if matches!(mishap, Some(Mishap::Late | Mishap::Repeated)) {
            connection.post(call, &body, delay);
        }
        let cell = match mishap {
            Some(Mishap::Lost | Mishap::Late) => return broken(),
            Some(Mishap::Slow) => connection.post(call, &body, delay),
            _ if connection.is_clear() => {
                Mutex::new(connection.server.visit(|| connection.deliver(call.clone(), &body))).into()
            }
            _ => connection.post(call, &body, Duration::ZERO),
        };
        travel();
        let receive = || match connection.route.leads_back().then(|| cell.lock().take())? {
            Some(_) if mishap == Some(Mishap::Unanswered) => Some(broken()),
            Some(answer) => Some(Ok(answer)),
            None => connection.server.process.is_dead().then(broken),
        };
        let answer = wait(|| since_boot() > deadline || ending.borrow().is_some(), receive);
        self.last_used = since_boot();
        answer
    }

    fn is_stale(&self) -> bool {
        since_boot() > self.last_used + IDLE_LIMIT / 2
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.connection.route.wire.cluster.close(self.connection.id);
    }
}
