//! A network of a test's own: namespaces on one bridge, which leads nowhere else.
//!
//! The test's thread, and so each command that it runs, is on one of its hosts.

use std::cell::RefCell;
use std::fs::File;
use std::os::fd::AsFd;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::harness::{Scratch, eventually};

/// Where the test's commands run at first.
pub const CLIENT: usize = 0;

/// A child process that is killed when it is dropped.
pub struct Process(Child);

pub struct Network {
    /// The first field, so that the pool unmounts while the servers still run.
    pub pool: Scratch,
    /// Each host's node, if one is running.
    nodes: RefCell<Vec<Option<Process>>>,
    servers: RefCell<Vec<Process>>,
    hosts: Vec<Process>,
    switch: Process,
    _home: Home,
}

/// Takes the thread back to its first network namespace when it is dropped.
struct Home(File);

impl Drop for Home {
    fn drop(&mut self) {
        move_into(&self.0);
    }
}

fn move_into(namespace: &File) {
    move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
}

impl Process {
    fn with_own_network() -> Self {
        let process = Self(Command::new("unshare").args(["--net", "sleep", "infinity"]).spawn().unwrap());
        let ours = std::fs::read_link("/proc/thread-self/ns/net").unwrap();
        eventually("it has its namespace", || std::fs::read_link(process.namespace()).unwrap() != ours);
        process
    }

    fn namespace(&self) -> String {
        format!("/proc/{}/ns/net", self.0.id())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

impl Network {
    /// The client, and hosts 1 to `others` at 198.18.0.1 and up.
    pub fn new(others: usize) -> Self {
        let network = Self {
            pool: Scratch::empty(),
            nodes: RefCell::new((0..=others).map(|_| None).collect()),
            servers: RefCell::default(),
            hosts: (0..=others).map(|_| Process::with_own_network()).collect(),
            switch: Process::with_own_network(),
            _home: Home(File::open("/proc/thread-self/ns/net").unwrap()),
        };
        network.on_switch("link add bridge type bridge\nlink set bridge up");
        for (host, process) in network.hosts.iter().enumerate() {
            let (pid, address) = (process.0.id(), if host == CLIENT { 100 } else { host });
            network.on_switch(&format!(
                "link add port{host} type veth peer name eth0 netns {pid}\nlink set port{host} master bridge up"
            ));
            network.enter(host);
            network
                .pool
                .sh(&format!(
                    "ip link set lo up; ip address add 198.18.0.{address}/24 dev eth0; ip link set eth0 up"
                ))
                .ok();
        }
        network.enter(CLIENT);
        network.pool.sh("ecfs node secret secret").ok();
        network
    }

    /// Nodes on hosts 1 to `hosts`, each with `disks/HOST/d1` and up.
    pub fn with_nodes(hosts: usize, devices_each: usize) -> Self {
        let network = Self::new(hosts);
        for host in 1..=hosts {
            network.pool.sh(&format!("mkdir -p disks/{host}/d{{1..{devices_each}}}")).ok();
            network.start_node(host);
        }
        network
    }

    fn on_switch(&self, commands: &str) {
        self.pool.sh(&format!("nsenter --net={} ip -batch - <<< '{commands}'", self.switch.namespace())).ok();
    }

    /// From now on the test's commands run on this host.
    pub fn enter(&self, host: usize) {
        move_into(&File::open(self.hosts[host].namespace()).unwrap());
    }

    /// Starts a command on a host, and returns once something listens on the port.
    fn spawn(&self, host: usize, port: u16, command: &str) -> Process {
        let enter = format!("nsenter --net={}", self.hosts[host].namespace());
        let mut shell = self.pool.command("bash");
        shell.args(["-c", &format!("exec {enter} {command}")]).stdout(Stdio::null());
        let process = Process(shell.spawn().unwrap());
        let listeners = format!("{enter} ss -Hltn sport = {port}");
        eventually(command, || !self.pool.sh(&listeners).ok().is_empty());
        process
    }

    pub fn start_node(&self, host: usize) {
        let flags = "--listen 0.0.0.0:7300 --secret-file secret --repair-interval 1s";
        let node =
            self.spawn(host, 7300, &format!("ecfs node serve {flags} disks/{host}/* 2>> node{host}.log"));
        self.nodes.borrow_mut()[host] = Some(node);
    }

    /// Starts a server on the client's host, which runs until the end of the test.
    pub fn start_server(&self, port: u16, command: &str) {
        self.servers.borrow_mut().push(self.spawn(CLIENT, port, command));
    }

    /// Starts `proxy.py`, which describes the arguments.
    pub fn start_proxy(&self, port: u16, arguments: &str) {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/mount/proxy.py");
        self.start_server(port, &format!("/usr/bin/python3 '{script}' {port} {arguments}"));
    }

    pub fn kill_node(&self, host: usize) {
        self.nodes.borrow_mut()[host] = None;
    }

    pub fn signal_node(&self, host: usize, signal: Signal) {
        let pid = Pid::from_child(&self.nodes.borrow()[host].as_ref().unwrap().0);
        rustix::process::kill_process(pid, signal).unwrap();
    }

    /// Makes a host's packets vanish, without telling anyone.
    pub fn cut_off(&self, host: usize) {
        self.on_switch(&format!("link set port{host} nomaster"));
    }

    pub fn reconnect(&self, host: usize) {
        self.on_switch(&format!("link set port{host} master bridge"));
    }

    /// The bytes that a host sends to the others while `work` runs.
    pub fn sent_by(&self, host: usize, work: impl FnOnce()) -> u64 {
        let count = || {
            self.pool
                .number(&format!("awk '/eth0/ {{ print $10 }}' /proc/{}/net/dev", self.hosts[host].0.id()))
        };
        let before = count();
        work();
        count() - before
    }
}
