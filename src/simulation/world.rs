//! The simulated machine: its disks and their faults, its clock, its local index and its power.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};

use super::disk::{Disk, File, FileNumber, Node};
use crate::admin;
use crate::archive::Layout;
use crate::cipher::Secret;
use crate::clock::{Clock, Timestamp};
use crate::config::JobSettings;
use crate::device::{Connector, Device, DeviceError, DeviceFile, LABEL_PATHS, Label, Platform, Space};
use crate::fs::Owner;
use crate::fs::namespace::{ROOT_VOLUME, schema};
use crate::ids::{DeviceId, PoolId};
use crate::meta::{IndexFile, Roots};
use crate::object::{Compression, Devices};
use crate::pool::{Access, Choice, Pool, PoolError, Setup};
use crate::ring::RingDevice;

pub const OWNER: Owner = Owner { user: 1, group: 1 };
const POOL: PoolId = PoolId([7; 16]);
/// Blank drives, after those that the pool is made on.
const SPARE_DRIVES: usize = 2;
const CACHE_BYTES: usize = 100_000;

#[derive(Clone, Copy, Default)]
pub struct Features {
    pub compression: Compression,
    pub encrypts: bool,
}

/// How a disk is misbehaving now.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Absent,
    /// Nothing answers, though a request may still take effect.
    Hung,
    /// One request in so many fails, perhaps after it has taken effect.
    Erratic(u8),
    FailsWrites(u8),
    /// One sync in so many fails and drops its data.
    FailsSyncs(u8),
    Full,
    /// A directory cannot be synced for lack of space, as on Btrfs.
    #[cfg(test)]
    FullForNames,
}

#[derive(Clone)]
pub struct Drive {
    pub disk: Disk,
    pub fault: Option<Fault>,
    pub capacity_bytes: u64,
    /// Each request that changes something takes this long.
    pub write_time: Duration,
    /// On a stage, the next change sleeps for this long before it takes effect.
    pub next_change_takes: Duration,
    /// Reads that have met a bad sector.
    pub failed_reads: u64,
    /// Counts the times that the drive was unplugged. A connection ends when this changes.
    plug: u64,
}

#[derive(Clone)]
pub struct Machine {
    pub drives: Vec<Drive>,
    pub index: File,
    /// The disk of the state directory has no room.
    pub is_index_full: bool,
    pub random: Rng,
    pub elapsed: Duration,
    pub clock_offset_seconds: i64,
    /// The process dies when this many more requests have been made.
    pub requests_until_crash: Option<u64>,
    /// After this many more requests, this fault comes to these drives.
    pub fault_after: Option<(u64, Fault, Vec<usize>)>,
    pub requests: u64,
    /// The pool is opened as a large one is, before its devices have been listed.
    pub defers_listings: bool,
    pub cache_bytes: usize,
    /// This host's note of the devices that were declared lost.
    given_up: Vec<DeviceId>,
    /// The secrets to try on an encrypted pool.
    pub secrets: Vec<Secret>,
}

#[derive(Clone)]
pub struct World {
    machine: Arc<Mutex<Machine>>,
    workers_for_each_device: usize,
}

#[derive(Clone)]
struct Connection {
    world: World,
    drive: usize,
    plug: u64,
}

struct OpenFile(Connection, FileNumber);

#[derive(Clone, Copy, PartialEq)]
enum Request {
    Read,
    Grow,
    Change,
}

fn broken() -> DeviceError {
    io::Error::other("a simulated fault").into()
}

impl Drive {
    fn blank(capacity_bytes: u64) -> Self {
        Self {
            disk: Disk::default(),
            fault: None,
            capacity_bytes,
            write_time: Duration::ZERO,
            next_change_takes: Duration::ZERO,
            failed_reads: 0,
            plug: 0,
        }
    }

    pub fn end_connections(&mut self) {
        self.plug += 1;
    }

    pub fn unplug(&mut self) {
        self.end_connections();
        self.fault = Some(Fault::Absent);
    }

    pub fn flip_a_bit(&mut self, random: &mut Rng) {
        let names =
            self.disk.names.iter().filter(|(path, _)| {
                !LABEL_PATHS[1..].contains(&path.as_str()) && !path.starts_with("reserve/")
            });
        let files: Vec<_> = names
            .filter_map(|(_, node)| if let Node::File(number) = node { Some(*number) } else { None })
            .collect();
        if let Some(number) = random.choice(files) {
            flip_a_bit(self.disk.files.get_mut(&number).unwrap(), random);
        }
    }
}

pub fn flip_a_bit(file: &mut File, random: &mut Rng) {
    if !file.visible.is_empty() {
        file.flipped.push((random.usize(..file.visible.len()), 1 << random.u8(..8)));
    }
}

impl Machine {
    pub fn has_crashed(&self) -> bool {
        self.requests_until_crash == Some(0)
    }

    pub fn cut_power(&mut self) {
        self.drives.iter_mut().for_each(|drive| drive.disk.cut_power(&mut self.random));
        self.index.cut_power(&mut self.random);
    }
}

impl World {
    pub fn blank(seed: u64, capacities: &[u64]) -> Self {
        let machine = Machine {
            drives: capacities.iter().copied().map(Drive::blank).collect(),
            index: File::default(),
            is_index_full: false,
            random: Rng::with_seed(seed),
            elapsed: Duration::ZERO,
            clock_offset_seconds: 1_000_000,
            requests_until_crash: None,
            fault_after: None,
            requests: 0,
            defers_listings: false,
            cache_bytes: CACHE_BYTES,
            given_up: Vec::new(),
            secrets: Vec::new(),
        };
        Self { machine: Arc::new(Mutex::new(machine)), workers_for_each_device: 0 }
    }

    /// Makes the disks, and an empty pool on them.
    pub fn with_pool(
        seed: u64,
        capacities: &[u64],
        layout: Layout,
        features: Features,
        workers_for_each_device: usize,
    ) -> Self {
        let world = Self::blank(seed, &[capacities, &capacities[..SPARE_DRIVES]].concat());
        let world = Self { workers_for_each_device, ..world };
        world.machine().secrets.extend(Secret::new(b"first".into()).filter(|_| features.encrypts));
        let label = |(number, &weight): (u16, _)| {
            let (id, none) = (DeviceId(number), String::new);
            let label = Label { pool: POOL, pool_name: none(), device: id };
            label.write(&*world.connect(&number.to_string()).unwrap()).unwrap();
            RingDevice { id, weight, region: none(), zone: none(), host: none(), disk: number.to_string() }
        };
        let mut root = admin::first_root(
            POOL,
            String::new(),
            (0..).zip(capacities).map(label).collect(),
            &world.locations(),
            layout,
        )
        .unwrap();
        root.topology.default_policy.compression = features.compression;
        world.machine().secrets.iter().for_each(|secret| root.encrypt(secret));
        admin::format(&world.discover(), root, Arc::new(world.clone()), OWNER).unwrap();
        world
    }

    /// Three small drives, with an empty pool.
    pub fn small() -> Self {
        let (code, segment_size) = (crate::codec::CodeType::RsVand, crate::archive::SegmentSize::DEFAULT);
        let layout = Layout { code, scheme: "2+1".parse().unwrap(), segment_size };
        Self::with_pool(1, &[8 << 20; 3], layout, Features::default(), 0)
    }

    /// Another machine with the same contents.
    pub fn copy(&self) -> Self {
        Self { machine: Arc::new(Mutex::new(self.machine().clone())), ..*self }
    }

    pub fn machine(&self) -> MutexGuard<'_, Machine> {
        self.machine.lock()
    }

    pub fn open(&self, access: Access) -> Result<Pool, PoolError> {
        self.open_with(access, &Choice::default())
    }

    pub fn open_choosing(&self, choice: &Choice) -> Result<Pool, PoolError> {
        self.open_with(Access::Write, choice)
    }

    fn open_with(&self, access: Access, choice: &Choice) -> Result<Pool, PoolError> {
        let (devices, given_up) = (self.discover(), self.machine().given_up.clone());
        let (roots, lost) = choice.apply(self.roots_for(&devices, choice.keep)?, &devices, &given_up)?;
        // Audits have no rate limit, as resting would take real time.
        let jobs = JobSettings { audit_rate: Some(0), ..JobSettings::default() };
        let cache_bytes = self.machine().cache_bytes;
        let setup = Setup { index: Arc::new(self.clone()), cache_bytes, jobs, host: None };
        let pool = Pool::assemble(devices, roots, access, setup)?;
        self.machine().given_up.extend(lost.into_iter().filter(|_| pool.fs().is_writable()));
        Ok(pool)
    }

    /// The roots, unlocked.
    pub fn roots(&self, devices: &Arc<Devices>) -> Result<Roots, PoolError> {
        self.roots_for(devices, None)
    }

    /// The roots, unlocked with a secret that opens the history of device `kept`. Each history may have its
    /// own.
    fn roots_for(
        &self,
        devices: &Arc<Devices>,
        kept: Option<crate::ids::DeviceId>,
    ) -> Result<Roots, PoolError> {
        let (roots, secrets) = (Roots::read(devices)?, self.machine().secrets.clone());
        let opens_kept = |roots: &Roots| {
            kept.and_then(|kept| roots.keeping(kept)).is_none_or(|kept| kept.newest.cipher.is_on())
        };
        let unlock = |secret| {
            roots.unlock(secret).and_then(|roots| {
                if opens_kept(&roots) { Ok(roots) } else { Err(crate::meta::MetaError::WrongKey) }
            })
        };
        Ok(secrets.iter().map(unlock).reduce(Result::or).unwrap_or(Ok(roots))?)
    }

    /// Makes a new pool one that has not been upgraded.
    pub fn turn_features_off(&self) {
        let pool = self.open(Access::Write).unwrap();
        let drop_root_volume = &mut |transaction: &mut dyn crate::meta::Transaction| {
            transaction.delete(schema::volumes().key(&ROOT_VOLUME));
            transaction.delete(schema::tallies().key(&ROOT_VOLUME));
            true
        };
        pool.parts().namespace.damage(drop_root_volume).unwrap();
        pool.close().unwrap();
        drop(pool);
        let devices = self.discover();
        let mut root = self.roots(&devices).unwrap().newest;
        root.features = Default::default();
        root.publish(&devices, &root.topology).unwrap();
    }

    /// Adds a blank drive, and returns its number.
    pub fn add_drive(&self, capacity_bytes: u64) -> usize {
        let drives = &mut self.machine().drives;
        drives.push(Drive::blank(capacity_bytes));
        drives.len() - 1
    }

    pub fn disks(&self) -> Vec<Disk> {
        self.machine().drives.iter().map(|drive| drive.disk.clone()).collect()
    }

    #[track_caller]
    pub fn assert_disks_are(&self, before: &[Disk], suspect: &str) {
        let is_unchanged = self.disks().iter().zip(before).all(|(now, before)| now.reads_as(before));
        assert!(is_unchanged, "{suspect} has changed a disk");
    }

    pub fn discover(&self) -> Arc<Devices> {
        let (connector, clock) = (Arc::new(self.clone()), Arc::new(self.clone()));
        let objects_in_a_large_pool = if self.machine().defers_listings { 0 } else { usize::MAX };
        let platform = Platform {
            objects_in_a_large_pool,
            ..Platform::new(connector, clock, self.workers_for_each_device)
        };
        Devices::discover(&platform, POOL, &self.locations()).unwrap()
    }

    fn locations(&self) -> Vec<String> {
        (0..self.machine().drives.len()).map(|number| number.to_string()).collect()
    }

    fn on_index<T>(&self, act: impl FnOnce(&mut File) -> T) -> io::Result<T> {
        let mut machine = self.machine();
        if machine.has_crashed() {
            Err(io::Error::other("the process has died"))
        } else {
            Ok(act(&mut machine.index))
        }
    }
}

/// An empty pool, for the unit tests of the layers below.
#[cfg(test)]
pub fn compressing_pool() -> Pool {
    let (code, segment_size) = (crate::codec::CodeType::RsVand, crate::archive::SegmentSize::DEFAULT);
    let layout = Layout { code, scheme: "2+1".parse().unwrap(), segment_size };
    let features = Features { compression: Compression::Zstd, encrypts: false };
    World::with_pool(1, &[64 << 20; 3], layout, features, 0).open(Access::Write).unwrap()
}

impl Connection {
    fn run<T>(
        &self,
        request: Request,
        act: impl FnOnce(&mut Drive, &mut Rng) -> Result<T, DeviceError>,
    ) -> Result<T, DeviceError> {
        if request != Request::Read {
            let stall = std::mem::take(&mut self.world.machine().drives[self.drive].next_change_takes);
            if !stall.is_zero() {
                crate::clock::sleep(stall);
            }
        }
        let machine = &mut *self.world.machine();
        if machine.has_crashed() {
            return Err(DeviceError::Gone);
        }
        machine.requests += 1;
        // A crash between two reads is the same as one before them.
        if request != Request::Read {
            machine.requests_until_crash.iter_mut().for_each(|left| *left -= 1);
            machine.elapsed += machine.drives[self.drive].write_time;
        }
        machine.fault_after.iter_mut().for_each(|(left, ..)| *left -= 1);
        if let Some((_, fault, drives)) = machine.fault_after.take_if(|(left, ..)| *left == 0) {
            drives.into_iter().for_each(|drive| machine.drives[drive].fault = Some(fault));
        }
        let (drive, random) = (&mut machine.drives[self.drive], &mut machine.random);
        let error = match drive.fault {
            _ if drive.plug != self.plug => return Err(DeviceError::Gone),
            Some(Fault::Absent) => return Err(DeviceError::Gone),
            Some(Fault::Full) if request == Request::Grow => return Err(DeviceError::Full),
            Some(Fault::Hung) => DeviceError::TimedOut,
            Some(Fault::Erratic(odds)) if random.u8(..odds) == 0 => broken(),
            Some(Fault::FailsWrites(odds)) if request != Request::Read && random.u8(..odds) == 0 => broken(),
            _ => return act(drive, random),
        };
        if random.bool() {
            let _ = act(drive, random);
        }
        Err(error)
    }
}

impl Connector for World {
    fn connect(&self, location: &str) -> Result<Box<dyn Device>, DeviceError> {
        let drive = location.parse::<usize>().unwrap();
        let plug = self.machine().drives[drive].plug;
        let connection = Connection { world: self.clone(), drive, plug };
        connection.check_location()?;
        Ok(Box::new(connection))
    }
}

impl Device for Connection {
    fn create(&self, path: &str) -> Result<Box<dyn DeviceFile>, DeviceError> {
        Ok(Box::new(OpenFile(self.clone(), self.run(Request::Grow, |drive, _| drive.disk.create(path))?)))
    }

    fn read(&self, path: &str, position: u64, length: usize) -> Result<Vec<u8>, DeviceError> {
        self.run(Request::Read, |drive, _| {
            let (file, start) = (drive.disk.file(path)?, position as usize);
            let sectors = start / 4096..(start + length).div_ceil(4096);
            if file.bad_sectors.iter().any(|sector| sectors.contains(sector)) {
                drive.failed_reads += 1;
                return Err(broken());
            }
            Ok(file.read(start, length))
        })
    }

    fn size(&self, path: &str) -> Result<u64, DeviceError> {
        self.run(Request::Read, |drive, _| Ok(drive.disk.file(path)?.visible.len() as u64))
    }

    fn rename(&self, from: &str, to: &str) -> Result<(), DeviceError> {
        self.run(Request::Change, |drive, _| drive.disk.rename(from, to))
    }

    fn remove(&self, path: &str) -> Result<(), DeviceError> {
        self.run(Request::Change, |drive, _| drive.disk.remove(path))
    }

    fn make_directory(&self, path: &str) -> Result<(), DeviceError> {
        self.run(Request::Change, |drive, _| drive.disk.make_directory(path))
    }

    fn remove_directory(&self, path: &str) -> Result<(), DeviceError> {
        self.remove(path)
    }

    fn sync_directory(&self, path: &str) -> Result<(), DeviceError> {
        self.run(Request::Change, |drive, _| match drive.fault {
            #[cfg(test)]
            Some(Fault::FullForNames) => Err(DeviceError::Full),
            _ => drive.disk.sync_directory(path),
        })
    }

    fn list(&self, path: &str) -> Result<Vec<String>, DeviceError> {
        self.run(Request::Read, |drive, _| drive.disk.list(path))
    }

    fn space(&self) -> Result<Space, DeviceError> {
        self.run(Request::Read, |drive, _| {
            let free_bytes = drive.capacity_bytes.saturating_sub(drive.disk.used_bytes());
            Ok(Space {
                total_bytes: drive.capacity_bytes,
                free_bytes,
                free_files: None,
                volume: self.drive as u64,
            })
        })
    }

    fn check_location(&self) -> Result<(), DeviceError> {
        self.run(Request::Read, |_, _| Ok(()))
    }
}

impl DeviceFile for OpenFile {
    fn write(&self, position: u64, bytes: &[u8]) -> Result<(), DeviceError> {
        self.0.run(Request::Grow, |drive, _| {
            let free_bytes = drive.capacity_bytes.saturating_sub(drive.disk.used_bytes());
            let file = drive.disk.files.get_mut(&self.1).ok_or(DeviceError::Gone)?;
            if position + bytes.len() as u64 > file.visible.len() as u64 + free_bytes {
                return Err(DeviceError::Full);
            }
            file.write(position as usize, bytes);
            Ok(())
        })
    }

    fn sync(&self) -> Result<(), DeviceError> {
        self.0.run(Request::Change, |drive, random| {
            // A directory device, too, fails the sync of a file that was deleted under it.
            let is_named = drive.disk.names.values().any(|node| *node == Node::File(self.1));
            let file = drive.disk.files.get_mut(&self.1).filter(|_| is_named).ok_or(DeviceError::Gone)?;
            if matches!(drive.fault, Some(Fault::FailsSyncs(odds)) if random.u8(..odds) == 0) {
                file.drop_unsynced();
                return Err(broken());
            }
            file.sync();
            Ok(())
        })
    }
}

impl Clock for World {
    fn now(&self) -> Timestamp {
        let mut machine = self.machine();
        machine.elapsed += Duration::from_nanos(1);
        Timestamp {
            seconds: machine.clock_offset_seconds + machine.elapsed.as_secs() as i64,
            nanoseconds: machine.elapsed.subsec_nanos(),
        }
    }

    fn elapsed(&self) -> Duration {
        self.machine().elapsed
    }
}

impl std::fmt::Debug for World {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("the simulated index file")
    }
}

impl IndexFile for World {
    fn length(&self) -> io::Result<u64> {
        self.on_index(|file| file.visible.len() as u64)
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.on_index(|file| file.set_length(length as usize))
    }

    fn read(&self, position: u64, out: &mut [u8]) -> io::Result<()> {
        io::Read::read_exact(&mut &self.on_index(|file| file.read(position as usize, out.len()))?[..], out)
    }

    fn write(&self, position: u64, bytes: &[u8]) -> io::Result<()> {
        if self.room()? == 0 {
            return Err(io::ErrorKind::StorageFull.into());
        }
        self.on_index(|file| {
            file.flipped.retain(|(at, _)| !(position..position + bytes.len() as u64).contains(&(*at as u64)));
            file.write(position as usize, bytes);
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.on_index(File::sync)
    }

    fn room(&self) -> io::Result<u64> {
        Ok(if self.machine().is_index_full { 0 } else { u64::MAX })
    }

    fn scratch(&self) -> io::Result<Arc<dyn IndexFile>> {
        let other = self.copy();
        let mut machine = other.machine();
        (machine.index, machine.requests_until_crash) = (File::default(), None);
        drop(machine);
        Ok(Arc::new(other))
    }
}
