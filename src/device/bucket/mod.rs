//! A device that is a prefix in an S3 bucket.
//!
//! A file appears whole when it is synced. A journal is a key for each append. The root record gets
//! a new key each time, so a request that lands late cannot take the place of a newer one.

mod address;
mod lease;
mod store;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use twox_hash::XxHash3_64;

use super::{Device, DeviceError, DeviceFile, Holder, JOURNAL_DIRECTORY, ROOT_PATH, Space};
pub use address::BucketAddress;
use lease::Lease;
use store::Store;

use crate::locks::{Mutex, rank};

const USUAL_CAPACITY: u64 = 1 << 50;
/// How often the bucket is checked for changes by others. Seldom, since requests cost money.
const SECONDS_BETWEEN_LOOKS: u64 = 3600;

pub struct Bucket(Arc<Shared>);

struct Shared {
    store: Arc<Store>,
    holder: Holder,
    lease: Mutex<Option<Arc<Lease>>, rank::DeviceHold>,
    capacity: Option<u64>,
    volume: u64,
    /// The bytes below each top directory that has been listed or written to.
    used: Mutex<BTreeMap<String, u64>>,
    changes: AtomicU64,
    connected: Instant,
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

/// The epoch and the serial in a root record's key.
fn parse_root_name(name: &str) -> Option<(u32, u64)> {
    let (epoch, serial) = name.split_once('-')?;
    Some((epoch.parse().ok()?, serial.parse().ok()?))
}

fn root_key((epoch, serial): (u32, u64)) -> String {
    format!("{ROOT_PATH}/{epoch}-{serial}")
}

impl Bucket {
    pub fn connect(address: &BucketAddress, holder: Holder) -> Result<Self, DeviceError> {
        let place = format!("{}/{}/{}", address.service(), address.bucket, address.prefix);
        Ok(Self(Arc::new(Shared {
            store: Store::new(address)?.into(),
            holder,
            lease: Mutex::default(),
            capacity: address.capacity,
            volume: XxHash3_64::oneshot(place.as_bytes()),
            used: Mutex::default(),
            changes: AtomicU64::new(0),
            connected: Instant::now(),
        })))
    }
}

impl Shared {
    fn lease(&self) -> Result<Arc<Lease>, DeviceError> {
        let mut held = self.lease.lock();
        if let Some(lease) = &*held {
            return Ok(lease.clone());
        }
        if !self.holder.may_write {
            return Err(DeviceError::remote("it was opened only for reading"));
        }
        let lease = lease::take(&self.store, &self.holder)?;
        self.roots_not_later()?;
        Ok(held.insert(lease).clone())
    }

    /// Succeeds only if the change was made while no one else could have held the bucket.
    fn change(&self, request: impl FnOnce(&Store) -> Result<(), DeviceError>) -> Result<(), DeviceError> {
        let lease = self.lease()?;
        lease.check()?;
        let outcome = request(&self.store);
        self.changes.fetch_add(1, Ordering::Relaxed);
        outcome.and(lease.check())
    }

    fn put(&self, path: &str, bytes: Vec<u8>) -> Result<(), DeviceError> {
        let length = bytes.len() as u64;
        self.change(|store| store.put(path, bytes))?;
        *self.used.lock().entry(top_of(path).into()).or_default() += length;
        Ok(())
    }

    /// The epoch and serial of each root record, oldest first.
    fn roots(&self) -> Result<Vec<(u32, u64)>, DeviceError> {
        let mut roots: Vec<_> =
            self.store.all_below(ROOT_PATH)?.iter().filter_map(|file| parse_root_name(&file.name)).collect();
        roots.sort_unstable();
        Ok(roots)
    }

    fn roots_not_later(&self) -> Result<Vec<(u32, u64)>, DeviceError> {
        let (roots, own) = (self.roots()?, self.holder.epoch());
        let is_superseded = own > 0 && roots.last().is_some_and(|(epoch, _)| *epoch > own);
        if is_superseded { Err(DeviceError::Superseded) } else { Ok(roots) }
    }

    fn replace_root(&self, bytes: &[u8]) -> Result<(), DeviceError> {
        // The serial is shared by all connections, since a key that was given up on may still land.
        static LAST_SERIAL: AtomicU64 = AtomicU64::new(0);
        let older = self.roots_not_later()?;
        LAST_SERIAL.fetch_max(older.last().map_or(0, |(_, serial)| *serial).min(1 << 62), Ordering::Relaxed);
        let key = root_key((self.holder.epoch(), LAST_SERIAL.fetch_add(1, Ordering::Relaxed) + 1));
        self.change(|store| store.put(&key, bytes.into()))?;
        self.change(|store| store.delete(older.into_iter().map(root_key)))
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
            (paths, pieces.iter().map(|piece| piece.bytes).sum())
        } else {
            (vec![path.to_string()], if self.0.capacity.is_some() { self.size(path)? } else { 0 })
        };
        self.0.change(|store| store.delete(paths.into_iter()))?;
        self.0.used.lock().entry(top_of(path).into()).and_modify(|used| *used = used.saturating_sub(bytes));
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
        let mut names = self.0.store.names_in(path)?;
        if path.is_empty() && lease::has_only_markers(&self.0.store)? {
            names.retain(|name| name != lease::DIRECTORY);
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

    fn changes(&self) -> Option<u64> {
        Some(
            self.0.changes.load(Ordering::Relaxed)
                + self.0.connected.elapsed().as_secs() / SECONDS_BETWEEN_LOOKS,
        )
    }

    fn space(&self) -> Result<Space, DeviceError> {
        let total_bytes = self.0.capacity.unwrap_or(USUAL_CAPACITY);
        let free_bytes = total_bytes.saturating_sub(self.0.used.lock().values().sum());
        Ok(Space { total_bytes, free_bytes, free_files: None, volume: self.0.volume })
    }

    fn check_location(&self) -> Result<(), DeviceError> {
        self.0.lease.lock().as_ref().map_or(Ok(()), |lease| lease.check())
    }

    fn hold(&self) -> Result<(), DeviceError> {
        let Shared { holder, store, .. } = &*self.0;
        if holder.may_write { self.0.lease().map(drop) } else { lease::check_vacant(store, holder) }
    }

    fn release(&self) {
        self.0.lease.lock().iter().for_each(|lease| lease.release());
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
