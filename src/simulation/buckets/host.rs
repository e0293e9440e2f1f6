//! A simulated host, and the faults that befall hosts.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::cloud::Cloud;
use super::{MINUTE, SECOND, some_time};
use crate::clock::sleep;
use crate::device::bucket::{BucketAddress, Dialer};
use crate::device::node::Scope;
use crate::device::{Connections, Holder};
use crate::stage::{self, Process, Task};

#[derive(Clone)]
pub struct Host {
    pub cloud: Cloud,
    number: usize,
    /// How much faster than true time the host's clock runs, in millionths.
    drift: i64,
    life: Arc<Mutex<Life>>,
}

#[derive(Default)]
struct Life {
    boots: u64,
    process: Option<Process>,
}

pub fn location_of(bucket: usize) -> String {
    format!("s3://{bucket}/pool?endpoint=http://127.0.0.1:{}", 9000 + bucket)
}

impl Host {
    pub fn new(cloud: &Cloud, number: usize) -> Self {
        Self { cloud: cloud.clone(), number, drift: fastrand::i64(-100_000..=100_000), life: Arc::default() }
    }

    /// Host 0, with the calling process on it.
    pub fn of_this_process(cloud: &Cloud) -> Self {
        let host = Self::new(cloud, 0);
        host.life.lock().process = Process::current();
        host
    }

    /// Runs `work` in a new process, which dies when `work` returns.
    pub fn start<T: Send + 'static>(&self, work: impl FnOnce(Self) -> T + Send + 'static) -> Task<T> {
        let (process, host) = (Process::start(self.drift), self.clone());
        self.life.lock().process = Some(process);
        trace!("host {} starts {process:?}", self.number);
        process.spawn("main", move || {
            let outcome = work(host);
            process.kill();
            outcome
        })
    }

    pub fn reboot(&self) {
        let mut life = self.life.lock();
        life.process.iter().for_each(|process| process.kill());
        life.boots += 1;
    }

    /// The identity under which the calling process takes leases.
    pub fn holder(&self) -> Holder {
        let mut holder =
            Holder::new((self.number as u64 + 1) << 32 | self.life.lock().boots, true, Scope::Device);
        holder.host = self.number as u64;
        holder
    }

    /// The calling process's way to the buckets.
    pub fn connections(&self, holder: Holder) -> Arc<Connections> {
        let (Self { cloud, number, .. }, process) = (self.clone(), Process::current().unwrap());
        let dial = move |address: &BucketAddress| {
            Ok(Arc::new(cloud.connect(process, number, address.bucket.parse().unwrap())) as _)
        };
        Connections::with_buckets(holder, Dialer::through(Box::new(dial))).into()
    }

    /// Brings one fault upon the host.
    fn inject_fault(&self) {
        let process = self.life.lock().process.filter(|process| !process.is_dead());
        let length = some_time(20 * MINUTE).max(some_time(3 * MINUTE));
        let (mut state, until) = (self.cloud.state(), stage::now() + length);
        let bucket = fastrand::usize(..state.servers.len());
        let fault = match (fastrand::u8(..12), process) {
            (0..=4, Some(process)) => {
                process.pause(length);
                "pauses"
            }
            (5, Some(process)) => {
                process.kill();
                "kills"
            }
            (6, Some(_)) => {
                self.reboot();
                "reboots"
            }
            (7, _) => {
                let every = 0..state.servers.len();
                state.partitions.extend(every.map(|bucket| ((self.number, bucket), until)));
                "partitions from all buckets"
            }
            (8 | 9, _) => {
                state.partitions.insert((self.number, bucket), until);
                "partitions from one bucket"
            }
            (10, _) => {
                let server = &mut state.servers[bucket];
                server.quota_bytes =
                    Some(server.used_bytes() + fastrand::u64(..2) * fastrand::u64(..100_000));
                "quotas"
            }
            _ => return state.servers.iter_mut().for_each(|server| server.quota_bytes = None),
        };
        trace!("host {}: {fault}, bucket {bucket}, {length:.1?}", self.number);
        state.tally.count_fault(fault);
    }
}

/// Brings faults upon random hosts for `length`, while the network's faults come and go.
pub fn inject_faults(hosts: &[Host], length: Duration) {
    let (end, max_gap) = (stage::now() + length, SECOND * fastrand::u32(30..300));
    while stage::now() < end {
        sleep(max_gap.mul_f64(fastrand::f64()));
        let host = fastrand::choice(hosts).unwrap();
        host.cloud.state().odds = fastrand::choice([0, 4, 10, 30, 100]).unwrap();
        host.inject_fault();
    }
}

pub fn is_dead() -> bool {
    Process::current().unwrap().is_dead()
}
