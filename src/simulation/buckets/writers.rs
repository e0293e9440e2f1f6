//! Writers that compete for one bucket, and use its device as a pool would: each reads all, claims an epoch, and
//! then adds files and root records. Whatever was acknowledged under one lease must be seen under each later one.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use super::cloud::{Cloud, Tally};
use super::host::{Host, inject_faults, is_dead, location_of};
use super::{DAY, MINUTE, SECOND, some_time};
use crate::clock::sleep;
use crate::device::{Connections, Connector, Device, DeviceError, ROOT_PATH};
use crate::simulation::seeds::play_all;
use crate::stage;

const FILES: &str = "staging";

/// An epoch, and a count within it.
type Version = (u32, u32);

#[derive(Clone, Copy, Debug)]
enum Change {
    File(Version),
    Root(Version),
}

struct View {
    files: BTreeSet<String>,
    root: Version,
}

/// Each entry comes with the time at which its lease began.
#[derive(Default)]
struct Observations {
    acknowledged: Vec<(Duration, Change)>,
    views: Vec<(Duration, View)>,
}

struct Writer {
    cloud: Cloud,
    connections: Arc<Connections>,
    observations: Arc<Mutex<Observations>>,
    /// Zero until the writer has chosen its epoch.
    epoch: u32,
    has_claimed: bool,
    count: u32,
}

fn name_of((epoch, count): Version) -> String {
    format!("{epoch}-{count}")
}

impl Observations {
    fn check(&self) {
        for (later, view) in &self.views {
            for (_, change) in self.acknowledged.iter().filter(|(earlier, _)| earlier < later) {
                let is_seen = match *change {
                    Change::File(version) => view.files.contains(&name_of(version)),
                    Change::Root(version) => view.root >= version,
                };
                assert!(
                    is_seen,
                    "lost: {change:?} was acknowledged, but the lease of {later:?} did not see it"
                );
            }
        }
    }
}

impl Writer {
    fn look(&self, device: &dyn Device) -> Result<Version, DeviceError> {
        let parse = |record: &Vec<u8>| postcard::from_bytes::<Version>(record).unwrap();
        let root = device.read_roots(100)?.iter().map(parse).max().unwrap_or_default();
        let view = View { files: device.list(FILES)?.into_iter().collect(), root };
        self.observations.lock().views.push((self.cloud.own_lease(), view));
        Ok(root)
    }

    fn change(&mut self, device: &dyn Device, is_root: bool) -> Result<(), DeviceError> {
        self.count += 1;
        let version = (self.epoch, self.count);
        let change = if is_root {
            device.replace_file(ROOT_PATH, &postcard::to_stdvec(&version).unwrap())?;
            Change::Root(version)
        } else {
            device.replace_file(&format!("{FILES}/{}", name_of(version)), b"file")?;
            Change::File(version)
        };
        self.observations.lock().acknowledged.push((self.cloud.own_lease(), change));
        self.cloud.state().tally.count("acknowledged changes");
        Ok(())
    }

    /// Makes changes over one connection. Like a pool, a writer keeps its epoch when it connects again.
    fn work(&mut self, changes: u32) -> Result<(), DeviceError> {
        let device = self.connections.connect(&location_of(0))?;
        device.hold()?;
        let (lease, (last_epoch, _)) = (self.cloud.own_lease(), self.look(&*device)?);
        if self.has_claimed {
            let is_by_successor = |(earlier, change): &(Duration, Change)| {
                *earlier < lease && matches!(change, Change::Root((epoch, _)) if *epoch > self.epoch)
            };
            let was_superseded = self.observations.lock().acknowledged.iter().any(is_by_successor);
            assert!(!was_superseded, "two histories: a writer came back after its successor");
        } else {
            (self.epoch, self.count) = (last_epoch + 1, 0);
            self.connections.set_epoch(self.epoch);
            self.change(&*device, true)?;
            self.has_claimed = true;
            self.cloud.state().tally.count("claims");
        }
        for _ in 0..changes {
            sleep(some_time(if fastrand::u8(..20) == 0 { 30 * MINUTE } else { MINUTE }));
            self.change(&*device, fastrand::u8(..4) == 0)?;
        }
        Ok(())
    }
}

fn write(
    host: &Host,
    observations: Arc<Mutex<Observations>>,
    takes_over: bool,
    connections: u32,
) -> Result<(), DeviceError> {
    let mut holder = host.holder();
    holder.is_told_to_take_over = takes_over;
    let cloud = host.cloud.clone();
    let mut writer = Writer {
        cloud,
        connections: host.connections(holder),
        observations,
        epoch: 0,
        has_claimed: false,
        count: 0,
    };
    let mut outcome = writer.work(fastrand::u32(1..30));
    for _ in 1..connections {
        if outcome.is_err() && writer.has_claimed && !is_dead() {
            sleep(some_time(MINUTE));
            outcome = writer.work(fastrand::u32(1..30));
        }
    }
    outcome
}

pub fn play() -> Tally {
    let (cloud, observations, is_over) =
        (Cloud::new(1), Arc::<Mutex<Observations>>::default(), Arc::new(AtomicBool::new(false)));
    let hosts: Vec<_> = (0..3).map(|number| Host::new(&cloud, number)).collect();
    let compete = |host: &Host| {
        let (host, observations, is_over) = (host.clone(), observations.clone(), is_over.clone());
        stage::Process::start(0).spawn("owner", move || {
            while !is_over.load(Ordering::Relaxed) {
                sleep(some_time(5 * MINUTE));
                let observations = observations.clone();
                let _ = host
                    .start(move |host| write(&host, observations, fastrand::u8(..4) > 0, 3))
                    .join_within(DAY);
            }
        })
    };
    let owners: Vec<_> = hosts.iter().map(compete).collect();
    inject_faults(&hosts, 30 * MINUTE);
    is_over.store(true, Ordering::Relaxed);
    let last_landing = cloud.calm();
    owners.into_iter().for_each(|owner| owner.join_within(DAY));
    // A service's clock may run slow.
    sleep(last_landing + 15 * MINUTE + 30 * SECOND);
    let shared = observations.clone();
    let last = Host::new(&cloud, hosts.len()).start(move |host| write(&host, shared, false, 1));
    last.join_within(DAY).expect("the bucket cannot be used, although the faults have stopped");
    observations.lock().check();
    cloud.state().tally.clone()
}

#[test]
fn each_lease_sees_all_that_earlier_ones_acknowledged() {
    play_all(0..60, |seed| stage::run(seed, None, play).unwrap(), Tally::add);
}
