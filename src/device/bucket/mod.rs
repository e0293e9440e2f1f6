//! A device that is a prefix in an S3 bucket.
//!
//! A file appears whole when it is synced. A journal is a key for each append. The root record gets
//! a new key each time, so a request that lands late cannot take the place of a newer one.

mod address;
mod ballast;
mod dialer;
mod http;
mod lease;
mod marker;
mod s3;
pub mod service;
mod store;
mod transfer;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use twox_hash::XxHash3_64;

use super::lease::Relation;
use super::{Device, DeviceError, DeviceFile, Holder, JOURNAL_DIRECTORY, LABEL_PATHS, ROOT_PATH, Space};
use crate::archive::parse_policy_directory;
use crate::clock::since_boot;
use crate::fence;
use crate::locks::{Mutex, rank};
pub use address::BucketAddress;
use ballast::Ballast;
pub use dialer::Dialer;
use lease::Lease;
use marker::{Marker, Trail};
use service::{Listed, Service};
use store::{ALWAYS, Permit, Store};

const USUAL_CAPACITY: u64 = 1 << 50;
/// How often the bucket is checked for changes by others, while this process changes it and while it does not.
/// Seldom, since a listing takes a paid request for each thousand keys.
const BUSY_LOOK_INTERVAL: Duration = Duration::from_secs(3600);
const IDLE_LOOK_INTERVAL: Duration = Duration::from_secs(7 * 24 * 3600);
/// An upload adds at most this part of its length to the ballast.
const BALLAST_SHARE: u64 = 8;
/// Serials stay below this, since the first release counts upward from the serials that it finds.
const MAX_ROOT_SERIAL: u64 = 1 << 62;
const MAX_FOLDER_DEPTH: usize = 8;

pub struct Bucket(Arc<Shared>);

struct Shared {
    store: Arc<Store>,
    ballast: Arc<Ballast>,
    holder: Holder,
    trail: Arc<Trail>,
    taking: Mutex<(), rank::DeviceHold>,
    hold: Mutex<Hold>,
    capacity: u64,
    volume: u64,
    /// The bytes below each top directory that has been listed or written to.
    used: Mutex<BTreeMap<String, u64>>,
    looks: Mutex<Looks>,
}

#[derive(Clone)]
enum Hold {
    NotYet,
    Leased(Arc<Lease>),
    /// No lease is needed, as no other process can know of the pool.
    Needless,
}

struct Looks {
    count: u64,
    last: Duration,
    has_changed: bool,
}

struct Upload {
    bucket: Arc<Shared>,
    path: String,
    /// What has been written so far; `None` once it has been sent.
    bytes: Mutex<Option<Vec<u8>>>,
}

fn top_of(path: &str) -> &str {
    path.split_once('/').map_or("", |(top, _)| top)
}

fn is_journal(path: &str) -> bool {
    top_of(path) == JOURNAL_DIRECTORY
}

fn is_in_a_policy(path: &str) -> bool {
    parse_policy_directory(top_of(path)).is_some()
}

/// The epoch and the serial in a root record's key.
fn parse_root_name(name: &str) -> Option<(u32, u64)> {
    let (epoch, serial) = name.split_once('-')?;
    Some((epoch.parse().ok()?, serial.parse().ok()?))
}

fn root_key((epoch, serial): (u32, u64)) -> String {
    format!("{ROOT_PATH}/{epoch}-{serial}")
}

fn place_of(address: &BucketAddress) -> String {
    format!("{}/{}/{}", address.service(), address.bucket, address.prefix)
}

impl Bucket {
    fn new(address: &BucketAddress, service: Arc<dyn Service>, holder: Holder, trail: Arc<Trail>) -> Self {
        let store = Arc::new(Store::new(service, format!("s3://{}/{}", address.bucket, address.prefix)));
        let capacity = address.capacity.unwrap_or(USUAL_CAPACITY);
        Self(Arc::new(Shared {
            ballast: Ballast::new(store.clone(), capacity).into(),
            store,
            holder,
            trail,
            taking: Mutex::default(),
            hold: Mutex::new(Hold::NotYet),
            capacity,
            volume: XxHash3_64::oneshot(place_of(address).as_bytes()),
            used: Mutex::default(),
            looks: Mutex::new(Looks { count: 0, last: since_boot(), has_changed: false }),
        }))
    }

    /// For erasing a pool that could not be created, perhaps because the service refuses every PUT.
    pub fn without_lease(self) -> Self {
        *self.0.hold.lock() = Hold::Needless;
        self
    }
}

impl Shared {
    /// The lease, if it has been taken.
    fn held(&self) -> Option<Arc<Lease>> {
        if let Hold::Leased(lease) = &*self.hold.lock() { Some(lease.clone()) } else { None }
    }

    /// Takes the lease if need be. `None` if none is needed.
    fn lease(&self) -> Result<Option<Arc<Lease>>, DeviceError> {
        let _one_at_a_time = self.taking.lock();
        if !matches!(*self.hold.lock(), Hold::NotYet) {
            return Ok(self.held());
        }
        if !self.holder.may_write {
            return Err(DeviceError::remote("it was opened only for reading"));
        }
        // A writer that has been superseded must not disturb its successor's lease.
        if self.holder.epoch() > 0 {
            self.roots_not_later()?;
        }
        let lease = Lease::take(&self.store, &self.ballast, &self.holder, &self.trail)?;
        self.roots_not_later()?;
        *self.hold.lock() = Hold::Leased(lease.clone());
        Ok(Some(lease))
    }

    /// Succeeds only if the change was made while no one else could have held the bucket.
    fn change(&self, request: impl FnOnce(Permit) -> Result<(), DeviceError>) -> Result<(), DeviceError> {
        self.looks.lock().has_changed = true;
        let Some(lease) = self.lease()? else { return request(ALWAYS) };
        request(&|| lease.permit()).and_then(|()| lease.confirm())
    }

    fn put_record(&self, path: &str, bytes: Bytes) -> Result<(), DeviceError> {
        let length = bytes.len() as u64;
        self.change(|permit| self.ballast.put_record(length, &|| self.store.put(path, bytes.clone(), permit)))
    }

    fn put(&self, path: &str, bytes: Vec<u8>) -> Result<(), DeviceError> {
        let (length, bytes) = (bytes.len() as u64, Bytes::from(bytes));
        let is_archive = length > 0 && is_in_a_policy(path);
        if is_archive {
            self.change(|permit| {
                self.ballast.put_archive(length, &|| self.store.put(path, bytes.clone(), permit))
            })?;
        } else {
            self.put_record(path, bytes)?;
        }
        *self.used.lock().entry(top_of(path).into()).or_default() += length;
        if is_archive {
            self.ballast
                .grow(self.used_bytes(), length / BALLAST_SHARE, &|path, length| self.fill(path, length));
        }
        Ok(())
    }

    fn fill(&self, path: &str, length: u64) -> Result<(), DeviceError> {
        self.change(|permit| self.store.put(path, vec![0; length as usize].into(), permit))
    }

    fn used_bytes(&self) -> u64 {
        self.used.lock().values().sum()
    }

    /// Whether all below a top directory is markers, and the empty keys that consoles make for folders.
    fn holds_nothing(&self, directory: &str) -> Result<bool, DeviceError> {
        let entries = self.store.entries_of(directory)?;
        let is_marker = |file: &Listed| directory == marker::DIRECTORY && Marker::of(file).is_some();
        let mut holds_nothing =
            entries.files.iter().all(is_marker) && directory.matches('/').count() < MAX_FOLDER_DEPTH;
        for below in entries.directories {
            holds_nothing = holds_nothing && self.holds_nothing(&format!("{directory}/{below}"))?;
        }
        Ok(holds_nothing)
    }

    /// The epoch and serial of each root record, the latest epoch last.
    fn roots(&self) -> Result<Vec<(u32, u64)>, DeviceError> {
        let mut roots: Vec<_> =
            self.store.all_below(ROOT_PATH)?.iter().filter_map(|file| parse_root_name(&file.name)).collect();
        roots.sort_unstable();
        Ok(roots)
    }

    fn roots_not_later(&self) -> Result<Vec<(u32, u64)>, DeviceError> {
        let (roots, own) = (self.roots()?, self.holder.epoch());
        let is_superseded = own > 0 && roots.last().is_some_and(|(epoch, _)| *epoch > own);
        if is_superseded && fence::stands("later epoch") { Err(DeviceError::Superseded) } else { Ok(roots) }
    }

    fn replace_root(&self, bytes: &[u8]) -> Result<(), DeviceError> {
        let older = self.roots_not_later()?;
        // A request that was given up on may still land, even from another process with this epoch, so the
        // serial is random.
        let serial = if fence::stands("new root key") { fastrand::u64(..MAX_ROOT_SERIAL) } else { 0 };
        let key = (self.holder.epoch(), serial);
        self.put_record(&root_key(key), Bytes::copy_from_slice(bytes))?;
        self.change(|permit| {
            self.store.delete(older.into_iter().filter(|old| *old != key).map(root_key), permit)
        })
    }

    /// A piece that is missing reads as zeros, as a lost sector would.
    fn read_journal(&self, path: &str, max_bytes: usize) -> Result<Vec<u8>, DeviceError> {
        let mut pieces = self.store.all_below(path)?;
        let start = |name: &str| name.parse::<usize>().unwrap_or(usize::MAX);
        pieces.retain(|piece| start(&piece.name).saturating_add(piece.bytes as usize) < max_bytes);
        let mut journal = Vec::new();
        for (piece, bytes) in pieces.iter().zip(self.store.get_all(path, &pieces)?) {
            write_into(&mut journal, start(&piece.name), &bytes);
        }
        if pieces.is_empty() { Err(DeviceError::NotFound) } else { Ok(journal) }
    }
}

fn write_into(file: &mut Vec<u8>, position: usize, bytes: &[u8]) {
    file.resize(file.len().max(position + bytes.len()), 0);
    file[position..][..bytes.len()].copy_from_slice(bytes);
}

impl Device for Bucket {
    fn is_remote(&self) -> bool {
        true
    }

    fn create(&self, path: &str) -> Result<Box<dyn DeviceFile>, DeviceError> {
        Ok(Box::new(Upload {
            bucket: self.0.clone(),
            path: path.into(),
            bytes: Mutex::new(Some(Vec::new())),
        }))
    }

    fn read(&self, path: &str, position: u64, length: usize) -> Result<Vec<u8>, DeviceError> {
        self.0.store.get(path, position..position + length as u64)
    }

    fn read_file(&self, path: &str, max_bytes: usize) -> Result<Vec<u8>, DeviceError> {
        if is_journal(path) { self.0.read_journal(path, max_bytes) } else { self.read(path, 0, max_bytes) }
    }

    fn read_roots(&self, max_bytes: usize) -> Result<Vec<Vec<u8>>, DeviceError> {
        let mut keys = self.0.store.all_below(ROOT_PATH)?;
        keys.retain(|key| parse_root_name(&key.name).is_some() && key.bytes <= max_bytes as u64);
        self.0.store.get_all(ROOT_PATH, &keys)
    }

    fn replace_file(&self, name: &str, bytes: &[u8]) -> Result<(), DeviceError> {
        if name == ROOT_PATH { self.0.replace_root(bytes) } else { self.0.put(name, bytes.into()) }
    }

    fn size(&self, path: &str) -> Result<u64, DeviceError> {
        self.0.store.size(path)
    }

    fn rename(&self, _: &str, _: &str) -> Result<(), DeviceError> {
        Err(DeviceError::remote("a bucket cannot rename"))
    }

    fn remove(&self, path: &str) -> Result<(), DeviceError> {
        let (paths, bytes) = if path == ROOT_PATH || is_journal(path) {
            let pieces = self.0.store.all_below(path)?;
            let paths = pieces.iter().map(|piece| format!("{path}/{}", piece.name)).collect();
            (paths, pieces.iter().map(|piece| piece.bytes).fold(0, u64::saturating_add))
        } else {
            (vec![path.to_string()], self.size(path)?)
        };
        self.0.change(|permit| self.0.store.delete(paths, permit))?;
        self.0.used.lock().entry(top_of(path).into()).and_modify(|used| *used = used.saturating_sub(bytes));
        if bytes > 0 && is_in_a_policy(path) {
            self.0.ballast.note_freed(self.0.used_bytes());
        }
        Ok(())
    }

    /// A bucket has no directories to make, remove or sync: one is there whenever a key is below it.
    fn make_directory(&self, _: &str) -> Result<(), DeviceError> {
        Ok(())
    }

    fn remove_directory(&self, _: &str) -> Result<(), DeviceError> {
        Ok(())
    }

    fn sync_directory(&self, _: &str) -> Result<(), DeviceError> {
        self.check_location()
    }

    fn list(&self, path: &str) -> Result<Vec<String>, DeviceError> {
        let entries = self.0.store.entries_of(path)?;
        let mut names = Vec::from_iter(entries.files.into_iter().map(|file| file.name));
        // Directories that hold nothing are sought only in a prefix without a label, which may be blank.
        let may_be_blank = path.is_empty() && !names.iter().any(|name| LABEL_PATHS.contains(&&**name));
        for directory in entries.directories {
            if !(may_be_blank && self.0.holds_nothing(&directory)?) {
                names.push(directory);
            }
        }
        Ok(names)
    }

    fn list_below(&self, path: &str, each: &mut dyn FnMut(&str, String)) -> Result<(), DeviceError> {
        let mut bytes = 0_u64;
        self.0.store.each_below(path, |file| {
            bytes = bytes.saturating_add(file.bytes);
            file.name.split_once('/').inspect(|(directory, name)| each(directory, name.to_string()));
        })?;
        self.0.used.lock().insert(path.into(), bytes.min(USUAL_CAPACITY));
        Ok(())
    }

    /// The inventory knows this process's own changes, so the count grows only with time.
    fn changes(&self) -> Option<u64> {
        let (now, mut looks) = (since_boot(), self.0.looks.lock());
        if now >= looks.last + if looks.has_changed { BUSY_LOOK_INTERVAL } else { IDLE_LOOK_INTERVAL } {
            *looks = Looks { count: looks.count + 1, last: now, has_changed: false };
        }
        Some(looks.count)
    }

    fn space(&self) -> Result<Space, DeviceError> {
        let Shared { ballast, capacity, volume, .. } = &*self.0;
        if self.0.held().is_some() {
            ballast.refill(self.0.used_bytes(), &|path, length| self.0.fill(path, length));
        }
        let free_bytes = if ballast.is_full() {
            0
        } else {
            capacity.saturating_sub(self.0.used_bytes() + ballast.bytes())
        };
        Ok(Space { total_bytes: *capacity, free_bytes, free_files: None, volume: *volume })
    }

    fn check_location(&self) -> Result<(), DeviceError> {
        self.0.held().map_or(Ok(()), |lease| lease.check())
    }

    fn hold(&self) -> Result<(), DeviceError> {
        let Shared { holder, store, .. } = &*self.0;
        if holder.may_write {
            return self.0.lease().map(drop);
        }
        // A reader writes no marker, and so has only its own clock to go by.
        marker::check_vacant(&Marker::all_in(store)?, holder, SystemTime::now())
    }

    fn release(&self) {
        let (Shared { holder, store, .. }, hold) = (&*self.0, self.0.hold.lock().clone());
        match hold {
            Hold::NotYet => {}
            Hold::Leased(lease) => lease.release(),
            Hold::Needless => {
                let names = Marker::all_in(store).into_iter().flatten().map(|marker| marker.name);
                let own = names.filter(|name| name.relation_to(holder) == Relation::Predecessor);
                let _ = store.delete(own.map(|name| name.path()), ALWAYS);
            }
        }
    }
}

impl DeviceFile for Upload {
    fn write(&self, position: u64, bytes: &[u8]) -> Result<(), DeviceError> {
        let mut file = self.bytes.lock();
        write_into(file.as_mut().ok_or(DeviceError::Reconnected)?, position as usize, bytes);
        Ok(())
    }

    fn sync(&self) -> Result<(), DeviceError> {
        let bytes = self.bytes.lock().take().ok_or(DeviceError::Reconnected)?;
        self.bucket.put(&self.path, bytes)
    }

    fn append(&self, position: u64, bytes: &[u8]) -> Result<(), DeviceError> {
        self.bucket.put(&format!("{}/{position}", self.path), bytes.into())
    }
}
