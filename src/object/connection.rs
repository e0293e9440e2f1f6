//! A connection to a labelled device. It marks an archive only below directories that are durable.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::Trouble;
use super::bad_sectors::BadSectors;
use super::meter::Meter;
use crate::archive::{ArchiveName, Mark};
use crate::device::{Device, DeviceError, DeviceFile, LABEL_PATHS, Label, LabelError, Reserving};
use crate::locks::{Mutex, RwLock, rank};

pub struct Connection {
    pub label: Label,
    pub device: Box<dyn Device>,
    pub bad_sectors: BadSectors,
    pub(super) meter: Arc<Meter>,
    /// Tells this connection from an earlier one to the same device.
    pub(super) serial: u64,
    /// The device's count of changes before its label was last checked.
    pub(super) checked_at: Mutex<Option<u64>>,
    /// The device's counts of changes and of removals before its last listing began.
    pub(super) listed_at: Mutex<(Option<u64>, Option<u64>)>,
    durable_directories: Mutex<BTreeSet<String>>,
    /// Shared while a name is made, so that its directory is not removed meanwhile.
    naming: RwLock<(), rank::DeviceNames>,
}

impl Connection {
    pub(super) fn new(device: Box<dyn Device>, meter: Arc<Meter>) -> Result<Self, Trouble> {
        static SERIALS: AtomicU64 = AtomicU64::new(0);
        let serial = SERIALS.fetch_add(1, Ordering::Relaxed);
        Ok(Self {
            label: Label::read(&*device)?,
            device: Reserving::wrap(device),
            bad_sectors: BadSectors::default(),
            meter,
            serial,
            checked_at: Mutex::default(),
            listed_at: Mutex::default(),
            durable_directories: Mutex::default(),
            naming: RwLock::default(),
        })
    }

    /// Fails if the device was taken away, wiped or swapped since it was connected.
    pub fn check(&self) -> Result<(), DeviceError> {
        self.device.check_location()?;
        if self.label.is_at(&*self.device, LABEL_PATHS[0]) {
            return Ok(());
        }
        match Label::read(&*self.device) {
            Ok(label) if label == self.label => Ok(()),
            Err(LabelError::Device(error)) => Err(error),
            _ => Err(DeviceError::Gone),
        }
    }

    /// Creates a file, if the device still has its label.
    pub fn create(&self, path: &str) -> Result<Box<dyn DeviceFile>, DeviceError> {
        self.check()?;
        self.with_parent_of(path, || self.device.create(path))
    }

    /// Runs `make_name` once the directories above `path` are there and durable.
    pub fn with_parent_of<T>(
        &self,
        path: &str,
        make_name: impl Fn() -> Result<T, DeviceError>,
    ) -> Result<T, DeviceError> {
        let _naming = self.naming.read();
        let attempt = || self.make_parents(path).and_then(|()| make_name());
        match attempt() {
            Err(DeviceError::NotFound) => {
                self.check()?;
                self.durable_directories.lock().clear();
                attempt()
            }
            other => other,
        }
    }

    /// Like `create`, but leaves the sync of a new directory to `sync_name_of`, so that it costs no seeks of its own.
    pub(super) fn create_archive(&self, path: &str) -> Result<Box<dyn DeviceFile>, DeviceError> {
        self.check()?;
        let _naming = self.naming.read();
        match self.device.create(path) {
            Err(DeviceError::NotFound) => self.make_directories(path).and_then(|()| self.device.create(path)),
            created => created,
        }
    }

    /// Makes the directories above `path` that are lacking, and syncs none.
    pub fn make_directories(&self, path: &str) -> Result<(), DeviceError> {
        let Some((directory, _)) = path.rsplit_once('/') else { return self.check() };
        // Whatever was durable under this name has gone.
        self.durable_directories.lock().remove(directory);
        match self.device.make_directory(directory) {
            Err(DeviceError::NotFound) => {
                self.make_directories(directory).and_then(|()| self.device.make_directory(directory))
            }
            made => made,
        }
    }

    /// Makes durable the directories that lead to an archive's name, whether or not the archive is there yet.
    pub fn sync_parents_of(&self, name: ArchiveName) -> Result<(), DeviceError> {
        self.with_parent_of(&name.path(), || Ok(()))
    }

    pub(super) fn sync_name_of(&self, name: ArchiveName) -> Result<(), DeviceError> {
        self.sync_parents_of(name)?;
        self.device.sync_directory(&name.directory())
    }

    /// Marks a synced archive as committed. It is at `path`, and is to have `name`. `sync_mark` must follow.
    pub fn mark(&self, path: &str, name: ArchiveName) -> Result<(), DeviceError> {
        if name.mark == Mark::Beside {
            return self.device.create(&name.mark_path())?.sync();
        }
        self.with_parent_of(&name.path(), || self.device.rename(path, &name.path()))
    }

    pub fn sync_mark(&self, name: ArchiveName) -> Result<(), DeviceError> {
        if name.mark == Mark::Beside { Ok(()) } else { self.sync_partition(&name.directory()) }
    }

    /// Syncs a partition's directory. A directory that has gone with its last archive has nothing left to make
    /// durable.
    pub fn sync_partition(&self, directory: &str) -> Result<(), DeviceError> {
        match self.device.sync_directory(directory) {
            Err(DeviceError::NotFound) => self.check(),
            other => other,
        }
    }

    /// Removes a directory if it is empty, since it takes an inode and a block that a small device needs.
    pub(super) fn remove_directory_if_empty(&self, path: &str) {
        let _no_naming = self.naming.write();
        self.durable_directories.lock().remove(path);
        // Removal fails when the directory is not empty, and a directory that stays does no harm.
        let _ = self.device.remove_directory(path);
    }

    fn make_parents(&self, path: &str) -> Result<(), DeviceError> {
        let mut parent = "";
        for (end, _) in path.match_indices('/') {
            let directory = &path[..end];
            // A directory that exists may not be durable yet: whoever made it may have died before the sync.
            if !self.durable_directories.lock().contains(directory) {
                self.device.make_directory(directory)?;
                self.device.sync_directory(parent)?;
                self.durable_directories.lock().insert(directory.into());
            }
            parent = directory;
        }
        Ok(())
    }
}
