//! The device trait, as requests to a node.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use hyper::body::Bytes;
use serde::de::DeserializeOwned;
use twox_hash::XxHash3_64;

use super::connection::explain;
use super::session::{Session, parse};
use super::wire::{Assignment, Change, MAX_BODY_BYTES, Operation, Page, State};
use super::{NodeAddress, Transport};
use crate::archive::Footer;
use crate::device::{Device, DeviceError, DeviceFile, Holder, Reserve, Space, note_progress};
use crate::locks::Mutex;

/// The most names in one listing, so that a faulty node cannot send pages for ever.
const MAX_LISTED: usize = 1 << 26;

pub struct NodeDevice {
    session: Arc<Session>,
    /// Keeps this device's entry in `OpenDevices` alive while the device is open.
    _token: Arc<()>,
    /// The reserve as the node last reported it.
    reserve: Mutex<Option<Reserve>>,
}

/// Keeps a process from opening a device twice. The node would not, since it lets a holder replace its own
/// session.
#[derive(Default)]
pub struct OpenDevices(Mutex<BTreeMap<NodeAddress, Weak<()>>>);

struct NodeFile {
    session: Arc<Session>,
    file: u64,
}

/// Whether the node reads through its kernel's cache.
#[derive(Clone, Copy, PartialEq)]
enum Caching {
    Cached,
    Uncached,
}

impl NodeDevice {
    pub fn open(
        address: &NodeAddress,
        transport: &dyn Transport,
        holder: &Holder,
        open: &OpenDevices,
    ) -> Result<Self, DeviceError> {
        let token = Arc::new(());
        match open.0.lock().entry(address.clone()).or_default() {
            earlier if earlier.strong_count() > 0 => return Err(DeviceError::InUse),
            vacant => *vacant = Arc::downgrade(&token),
        }
        let endpoint = transport.resolve(address).map_err(|error| explain(&error))?;
        // Two addresses may lead to one node, and must not take its device from each other.
        let authority = format!("{}:{}", address.host, address.port);
        let id = XxHash3_64::oneshot_with_seed(holder.id, authority.as_bytes());
        Ok(Self { session: Session::open(endpoint, holder, id)?, _token: token, reserve: Mutex::default() })
    }

    pub fn peek(address: &NodeAddress, transport: &dyn Transport) -> Result<Self, DeviceError> {
        let endpoint = transport.resolve(address).map_err(|error| explain(&error))?;
        Ok(Self {
            session: Session::for_reading(endpoint).into(),
            _token: Arc::default(),
            reserve: Mutex::default(),
        })
    }

    pub fn digests(&self) -> Result<BTreeMap<Assignment, u64>, DeviceError> {
        let mut digests = BTreeMap::new();
        let next = |last: Option<(Assignment, u64)>| Operation::Digests {
            after: last.map(|(assignment, _)| assignment),
        };
        self.each_listed(next, |entry| digests.extend([entry])).map(|()| digests)
    }

    fn ask<T: DeserializeOwned>(&self, operation: Operation) -> Result<T, DeviceError> {
        parse(&self.session.ask(operation, Bytes::new())?)
    }

    fn change(&self, change: Change) -> Result<(), DeviceError> {
        self.session.change(change, Bytes::new()).map(drop)
    }

    fn each_listed<T: DeserializeOwned + Clone>(
        &self,
        next: impl Fn(Option<T>) -> Operation,
        mut each: impl FnMut(T),
    ) -> Result<(), DeviceError> {
        let (mut last, mut listed, mut fault) = (None, 0, None);
        loop {
            let page: Page<T> = self.ask(next(last))?;
            (last, listed, fault) =
                (page.entries.last().cloned(), listed + page.entries.len(), fault.or(page.fault));
            note_progress();
            page.entries.into_iter().for_each(&mut each);
            if !page.has_more {
                return fault.map_or(Ok(()), |fault| Err(fault.into()));
            }
            if last.is_none() || listed > MAX_LISTED {
                return Err(DeviceError::remote("its node's listing has no end"));
            }
        }
    }

    fn fetch(
        &self,
        path: &str,
        position: u64,
        length: usize,
        caching: Caching,
    ) -> Result<Vec<u8>, DeviceError> {
        let is_uncached = caching == Caching::Uncached;
        let mut bytes = Vec::new();
        loop {
            let (position, asked) =
                (position + bytes.len() as u64, (length - bytes.len()).min(MAX_BODY_BYTES));
            let read = Operation::Read { path: path.into(), position, length: asked, is_uncached };
            let mut piece = self.session.ask(read, Bytes::new())?;
            piece.truncate(asked);
            let is_short = piece.len() < asked;
            if bytes.is_empty() {
                bytes = piece
            } else {
                bytes.extend(piece)
            }
            if is_short || bytes.len() == length {
                return Ok(bytes);
            }
        }
    }
}

impl Drop for NodeDevice {
    fn drop(&mut self) {
        self.release();
    }
}

impl Device for NodeDevice {
    fn create(&self, path: &str) -> Result<Box<dyn DeviceFile>, DeviceError> {
        let file = self.session.change(Change::Create { path: path.into() }, Bytes::new())?;
        Ok(Box::new(NodeFile { session: self.session.clone(), file }))
    }

    fn read(&self, path: &str, position: u64, length: usize) -> Result<Vec<u8>, DeviceError> {
        self.fetch(path, position, length, Caching::Cached)
    }

    fn read_uncached(
        &self,
        path: &str,
        position: u64,
        length: usize,
    ) -> Result<(Vec<u8>, usize), DeviceError> {
        Ok((self.fetch(path, position, length, Caching::Uncached)?, 0))
    }

    fn read_file(&self, path: &str, max_bytes: usize) -> Result<Vec<u8>, DeviceError> {
        self.read(path, 0, max_bytes)
    }

    fn size(&self, path: &str) -> Result<u64, DeviceError> {
        self.ask(Operation::Size { path: path.into() })
    }

    fn verify(&self, path: &str, footer: &Footer) -> Result<bool, DeviceError> {
        parse(&self.session.ask(Operation::Verify { path: path.into() }, footer.encode().into())?)
    }

    fn rename(&self, from: &str, to: &str) -> Result<(), DeviceError> {
        self.change(Change::Rename { from: from.into(), to: to.into() })
    }

    fn remove(&self, path: &str) -> Result<(), DeviceError> {
        self.change(Change::Remove { path: path.into() })
    }

    fn make_directory(&self, path: &str) -> Result<(), DeviceError> {
        self.change(Change::MakeDirectory { path: path.into() })
    }

    fn remove_directory(&self, path: &str) -> Result<(), DeviceError> {
        self.change(Change::RemoveDirectory { path: path.into() })
    }

    fn sync_directory(&self, path: &str) -> Result<(), DeviceError> {
        self.change(Change::SyncDirectory { path: path.into() })
    }

    fn list(&self, path: &str) -> Result<Vec<String>, DeviceError> {
        let mut names = Vec::new();
        self.each_listed(|after| Operation::List { path: path.into(), after }, |name| names.push(name))?;
        Ok(names)
    }

    fn list_below(&self, path: &str, each: &mut dyn FnMut(&str, String)) -> Result<(), DeviceError> {
        let next = |after| Operation::ListBelow { path: path.into(), after };
        self.each_listed(next, |(directory, name): (String, String)| each(&directory, name))
    }

    fn changes(&self) -> Option<u64> {
        self.ask::<State>(Operation::State).ok()?.changes
    }

    fn space(&self) -> Result<Space, DeviceError> {
        let state: State = self.ask(Operation::State)?;
        *self.reserve.lock() = state.reserve;
        Ok(state.space)
    }

    fn keep_reserve(&self, bytes: u64) -> Result<(), DeviceError> {
        self.space()?;
        if self.reserve().is_some() { self.change(Change::KeepReserve { bytes }) } else { Ok(()) }
    }

    fn reserve(&self) -> Option<Reserve> {
        *self.reserve.lock()
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn silent_for(&self) -> Duration {
        self.session.silent_for()
    }

    fn newest_format(&self) -> Result<u16, DeviceError> {
        Ok(self.ask::<State>(Operation::State)?.format.unwrap_or(1))
    }

    fn check_location(&self) -> Result<(), DeviceError> {
        self.space().map(drop)
    }

    fn let_go(&self) {
        // A failure is ignored: a node of the first release refuses `LetGo`, and an unreachable one cannot be
        // told.
        let _ = self.ask::<()>(Operation::LetGo);
    }

    fn release(&self) {
        self.session.end(DeviceError::Gone);
    }
}

/// Whether the node syncs a file after a write.
#[derive(Clone, Copy, PartialEq)]
enum Durability {
    Unsynced,
    Synced,
}

impl NodeFile {
    fn send(&self, position: u64, bytes: &[u8], durability: Durability) -> Result<(), DeviceError> {
        let pieces = bytes.len().div_ceil(MAX_BODY_BYTES).max(1);
        for number in 0..pieces {
            let start = number * MAX_BODY_BYTES;
            let piece = Bytes::copy_from_slice(&bytes[start..bytes.len().min(start + MAX_BODY_BYTES)]);
            let (position, syncs) =
                (position + start as u64, durability == Durability::Synced && number + 1 == pieces);
            self.session.change(Change::Write { file: self.file, position, syncs }, piece)?;
        }
        Ok(())
    }
}

impl DeviceFile for NodeFile {
    fn write(&self, position: u64, bytes: &[u8]) -> Result<(), DeviceError> {
        self.send(position, bytes, Durability::Unsynced)
    }

    fn sync(&self) -> Result<(), DeviceError> {
        self.send(0, &[], Durability::Synced)
    }

    fn append(&self, position: u64, bytes: &[u8]) -> Result<(), DeviceError> {
        self.send(position, bytes, Durability::Synced)
    }
}

impl Drop for NodeFile {
    fn drop(&mut self) {
        // If this fails the session is over, and its files go with it.
        let _ = self.session.change(Change::Close { file: self.file }, Bytes::new());
    }
}
