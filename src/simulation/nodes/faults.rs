//! What can go wrong with nodes and the network. Each fault ends by itself, and none damages what was synced.

use std::sync::Arc;
use std::time::Duration;

use super::cluster::Cluster;
use super::network::{Machine, Mishap, Noise};
use crate::clock;
use crate::stage::{self, Process};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Death {
    /// The kernel runs on, so it keeps what was written and refuses connections.
    Killed,
    PowerCut,
}

/// A random time up to `longest`, and mostly far less.
pub fn some_of(longest: Duration) -> Duration {
    longest.mul_f64(fastrand::f64().powi(3))
}

impl Cluster {
    /// Brings a random fault that lasts for `length`. A partition may cut off a host whose number is below `hosts`.
    pub fn inject_fault(self: &Arc<Self>, hosts: usize, length: Duration) {
        let node = fastrand::usize(..self.nodes);
        let some_node = Machine::Node(node);
        let other = fastrand::usize(..self.nodes + 2 * hosts);
        let other =
            other.checked_sub(self.nodes).map_or(Machine::Node(other), |host| Machine::Host(host / 2));
        match fastrand::u8(..20) {
            0..3 => self.restart(node, Death::Killed, length),
            3..6 => self.restart(node, Death::PowerCut, length),
            6 => {
                let death = if fastrand::bool() { Death::Killed } else { Death::PowerCut };
                (0..self.nodes).for_each(|node| self.restart(node, death, some_of(length)));
            }
            7..9 => {
                self.begin_fault("node paused", node, length);
                self.server(node).process.pause(length);
            }
            9..11 => self.isolate(other, length),
            11..14 => {
                let (from, to) = if fastrand::bool() { (some_node, other) } else { (other, some_node) };
                let until = self.begin_fault("one-way partition", (from, to), length);
                self.state().network.cut((Some(from), Some(to)), until);
            }
            14..16 => self.stall_disk(fastrand::usize(self.disks_of(node)), length),
            _ => self.make_noise(node, Mishap::ALL, length),
        }
    }

    pub fn make_noise(&self, node: usize, mishaps: &'static [Mishap], length: Duration) {
        let (odds, max_delay) = (fastrand::u32(1..8), length.mul_f32(fastrand::f32() / 2.0));
        let until = self.begin_fault("noisy network", (node, odds), length) - max_delay;
        self.state().network.noise.push(Noise { node, until, odds, mishaps, max_delay });
    }

    /// Counts a fault, and returns when it ends.
    pub fn begin_fault(
        &self,
        name: &'static str,
        details: impl std::fmt::Debug,
        length: Duration,
    ) -> Duration {
        let (state, until) = (&mut *self.state(), stage::now() + length);
        state.tally.count_fault(name, (details, length));
        state.troubled_until = state.troubled_until.max(until);
        until
    }

    pub fn isolate(&self, machine: Machine, length: Duration) {
        let until = self.begin_fault("machine cut off", machine, length);
        self.silence(machine, until);
    }

    pub fn silence(&self, machine: Machine, until: Duration) {
        let network = &mut self.state().network;
        network.cut((Some(machine), None), until);
        network.cut((None, Some(machine)), until);
    }

    /// Stalls the next change to the disk, if one comes in the first quarter of `length`.
    pub fn stall_disk(&self, disk: usize, length: Duration) {
        self.begin_fault("disk stalled", disk, length);
        self.disks.machine().drives[disk].next_change_takes = length.mul_f32(0.75);
        let disks = self.disks.clone();
        Process::start(0).spawn("disk", move || {
            clock::sleep(length / 4);
            disks.machine().drives[disk].next_change_takes = Duration::ZERO;
        });
    }

    /// Kills a node, and starts it again after `length`. Does nothing to a node that is down.
    pub fn restart(self: &Arc<Self>, node: usize, death: Death, length: Duration) {
        let process = self.server(node).process;
        if process.is_dead() {
            return;
        }
        let name = if death == Death::Killed { "node killed" } else { "node's power cut" };
        let until = self.begin_fault(name, node, length);
        process.kill();
        for disk in self.disks_of(node) {
            let machine = &mut *self.disks.machine();
            machine.drives[disk].end_connections();
            if death == Death::PowerCut {
                machine.drives[disk].disk.cut_power(&mut machine.random);
                self.silence(Machine::Node(node), until);
            }
        }
        self.close_all_of(process);
        let cluster = self.clone();
        Process::start(0).spawn("init", move || {
            clock::sleep(length);
            let server = cluster.boot(node);
            let former = std::mem::replace(&mut cluster.state().servers[node], server);
            drop(former);
        });
    }
}
