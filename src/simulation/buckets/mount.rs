//! A real pool on simulated buckets, opened as the daemon opens one, with the daemon's workers on one thread.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use super::history::{Tree, contents_of};
use super::host::{Host, is_dead, location_of};
use super::{DAY, SECOND};
use crate::admin;
use crate::archive::{Layout, SegmentSize};
use crate::clock::{Clock, Timestamp, since_boot, sleep};
use crate::codec::CodeType;
use crate::config::JobSettings;
use crate::device::{Connections, Connector, DeviceError, Holder, Label, Platform};
use crate::fs::{FsError, InodeId, Kind, NewInode, Writer};
use crate::ids::{DeviceId, PoolId};
use crate::meta::{IndexFile, Roots};
use crate::object::{Devices, Trouble};
use crate::pool::{Access, Pool, Setup};
use crate::ring::RingDevice;
use crate::simulation::world::OWNER;
use crate::stage::{Process, Task};

const POOL: PoolId = PoolId([9; 16]);

/// A host's index file.
#[derive(Debug, Default)]
pub struct Index(Mutex<Vec<u8>>);

/// Hosts disagree on the date by up to a day.
struct HostClock(i64);

pub struct Mount {
    pub pool: Arc<Pool>,
    /// The seconds between two rounds of the workers; zero once they are to stop.
    pace: Arc<AtomicU64>,
    workers: Mutex<Option<Task<()>>>,
}

#[derive(Debug, PartialEq)]
pub enum Refusal {
    InUse,
    Unreadable(String),
}

/// The buckets of a pool.
#[derive(Clone, Copy)]
pub struct Shape {
    pub scheme: &'static str,
    /// A small capacity makes for small packs and short journals.
    pub options: &'static str,
}

impl Shape {
    pub const USUAL: Self = Self { scheme: "2+1", options: "" };

    fn layout(self) -> Layout {
        Layout {
            code: CodeType::RsVand,
            scheme: self.scheme.parse().unwrap(),
            segment_size: SegmentSize::DEFAULT,
        }
    }

    pub fn buckets(self) -> usize {
        self.layout().scheme.width()
    }

    fn locations(self) -> Vec<String> {
        (0..self.buckets()).map(|bucket| location_of(bucket) + self.options).collect()
    }

    pub fn discover(self, connections: Arc<Connections>) -> Arc<Devices> {
        let platform = Platform::new(connections, Arc::new(HostClock(fastrand::i64(0..86_400))), 0);
        Devices::discover(&platform, POOL, &self.locations()).unwrap()
    }

    pub fn create(self, host: &Host) {
        let (connections, none) = (host.connections(host.holder()), String::new);
        let label = |(number, location): (u16, &String)| {
            let id = DeviceId(number);
            Label { pool: POOL, pool_name: none(), device: id }
                .write(&*connections.connect(location).unwrap())
                .unwrap();
            RingDevice {
                id,
                weight: 1,
                region: none(),
                zone: none(),
                host: location.clone(),
                disk: number.to_string(),
            }
        };
        let members = (0..).zip(&self.locations()).map(label).collect();
        let root = admin::first_root(POOL, none(), members, &self.locations(), self.layout()).unwrap();
        let devices = self.discover(connections);
        admin::format(&devices, root, Arc::<Index>::default(), OWNER).unwrap();
        devices.release();
    }

    pub fn mount(self, host: &Host, holder: Holder, index: Arc<Index>) -> Result<Mount, Refusal> {
        let devices = self.discover(host.connections(holder));
        if devices.slots().any(|slot| matches!(slot.trouble(), Some(Trouble::Device(DeviceError::InUse)))) {
            return Err(Refusal::InUse);
        }
        let roots = Roots::read(&devices).map_err(|error| Refusal::Unreadable(error.to_string()))?;
        assert!(!roots.is_disputed && roots.set_aside.is_empty(), "two histories: the roots have diverged");
        // Audits have no rate limit, as resting would take real time.
        let jobs = JobSettings { audit_rate: Some(0), ..JobSettings::default() };
        let setup = Setup { index, cache_bytes: 100_000, jobs, host: None };
        let pool = Pool::assemble(devices, roots, Access::Write, setup);
        Ok(Mount::start(pool.map_err(|error| Refusal::Unreadable(error.to_string()))?.into()))
    }
}

impl Mount {
    fn start(pool: Arc<Pool>) -> Self {
        let (mut workers, pace) = (pool.maintenance().workers(pool.parts()), Arc::new(AtomicU64::new(1)));
        let seconds = pace.clone();
        let work = move || {
            while let seconds @ 1.. = seconds.load(Ordering::Relaxed)
                && !is_dead()
            {
                workers.iter_mut().for_each(|worker| _ = worker.turn());
                sleep(SECOND * seconds as u32);
            }
        };
        Self { pool, pace, workers: Mutex::new(Some(Process::current().unwrap().spawn("workers", work))) }
    }

    /// Lets `length` pass, in which the workers take `rounds` turns, but at most one a second.
    pub fn idle(&self, length: Duration, rounds: u64) {
        self.pace.store((length.as_secs() / rounds).max(1), Ordering::Relaxed);
        sleep(length);
        self.pace.store(1, Ordering::Relaxed);
    }

    pub fn stop_workers(&self) {
        self.pace.store(0, Ordering::Relaxed);
        self.workers.lock().take().into_iter().for_each(|workers| workers.join_within(DAY));
    }

    pub fn unmount(self) -> Result<(), FsError> {
        self.stop_workers();
        self.pool.close()
    }

    pub fn find(&self, file: u64) -> Result<InodeId, FsError> {
        Ok(self.pool.fs().lookup(InodeId::ROOT, file.to_string().as_bytes())?.0)
    }

    pub fn tree(&self) -> Tree {
        let (fs, name) = (self.pool.fs(), |name| String::from_utf8(name).unwrap().parse().unwrap());
        let entries = fs.list(InodeId::ROOT, 0, 10_000).unwrap().into_iter();
        entries.map(|entry| (name(entry.name), fs.inode(entry.id).unwrap().size)).collect()
    }

    pub fn create(&self, file: u64) -> Result<(), FsError> {
        let new = NewInode::new(Kind::File, 0o644, OWNER);
        self.pool.fs().create(InodeId::ROOT, Some(file.to_string().as_bytes()), &new).map(drop)
    }

    pub fn append(&self, file: u64, bytes: u64) -> Result<(), FsError> {
        let (fs, id) = (self.pool.fs(), self.find(file)?);
        let end = fs.inode(id)?.size;
        fs.write(id, end, &contents_of(file, end..end + bytes), Writer::default()).map(drop)
    }

    pub fn remove(&self, file: u64) -> Result<(), FsError> {
        self.pool.fs().unlink(InodeId::ROOT, file.to_string().as_bytes())
    }

    /// Reads a file. The read may fail, but must not give wrong bytes.
    pub fn verify(&self, file: u64, length: u64) -> Result<(), FsError> {
        let bytes = self.pool.fs().read(self.find(file)?, 0, length as usize + 1)?;
        assert!(bytes == contents_of(file, 0..length), "wrong bytes in file {file}");
        Ok(())
    }
}

impl Clock for HostClock {
    fn now(&self) -> Timestamp {
        let uptime = since_boot();
        Timestamp {
            seconds: 1_000_000 + self.0 + uptime.as_secs() as i64,
            nanoseconds: uptime.subsec_nanos(),
        }
    }

    fn elapsed(&self) -> Duration {
        since_boot()
    }
}

impl Index {
    /// A copy for the next process, since the threads of a killed process run on for a while.
    pub fn copy(&self) -> Self {
        Self(Mutex::new(self.0.lock().clone()))
    }
}

impl IndexFile for Index {
    fn length(&self) -> io::Result<u64> {
        Ok(self.0.lock().len() as u64)
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        let mut file = self.0.lock();
        // Far quicker than `resize` in a build that is not optimised.
        let zeros = vec![0; (length as usize).saturating_sub(file.len())];
        file.extend_from_slice(&zeros);
        file.truncate(length as usize);
        Ok(())
    }

    fn read(&self, position: u64, out: &mut [u8]) -> io::Result<()> {
        io::Read::read_exact(&mut self.0.lock().get(position as usize..).unwrap_or_default(), out)
    }

    fn write(&self, position: u64, bytes: &[u8]) -> io::Result<()> {
        self.set_length(self.length()?.max(position + bytes.len() as u64))?;
        self.0.lock()[position as usize..][..bytes.len()].copy_from_slice(bytes);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn room(&self) -> io::Result<u64> {
        Ok(u64::MAX)
    }

    fn scratch(&self) -> io::Result<Arc<dyn IndexFile>> {
        Ok(Arc::<Self>::default())
    }
}
