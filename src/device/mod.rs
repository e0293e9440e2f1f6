//! What ecfs needs of a device: named files, and a way to make them durable.
//!
//! Paths are relative to the device and use `/`. The device's top directory is `""`.

mod aligned;
pub mod bucket;
mod connections;
mod deadlines;
mod directory;
mod disk;
mod label;
mod lease;
mod location;
mod nameplate;
pub mod node;
mod paths;
mod queue;
mod remote;
mod reserve;
mod verify;
mod watch;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::archive::Footer;
use crate::clock::Clock;
pub use aligned::{ALIGNMENT, Aligned};
pub use connections::{Connections, Holder, boot_id};
pub use deadlines::Deadlines;
pub use directory::{Directories, space_of};
pub use disk::disk_under;
pub use label::{Label, LabelError};
pub use location::{Address, Medium};
pub use nameplate::{Nameplate, nameplates_under};
pub use paths::{
    CACHE_DIRECTORY, JOURNAL_DIRECTORY, LABEL_PATHS, QUARANTINE_DIRECTORY, RESERVE_DIRECTORY, ROOT_PATH,
    STAGING_DIRECTORY, erase,
};
pub use queue::{Lane, Queue, note_progress};
pub use remote::{printable, tls_provider};
pub use reserve::{Reserve, Reserving};

#[derive(Clone, Debug, thiserror::Error)]
pub enum DeviceError {
    #[error("no such file or directory")]
    NotFound,
    #[error("no space is left")]
    Full,
    #[error("it is in use by another ecfs process")]
    InUse,
    #[error("it is no longer there")]
    Gone,
    #[error("it went away and came back while a file on it was being written")]
    Reconnected,
    #[error("it did not answer in time")]
    TimedOut,
    #[error("a later writer has taken it over")]
    Superseded,
    /// Unlike `Superseded`, it does not rule out a new connection.
    #[error("another writer has removed this one's lease on it")]
    Evicted,
    /// A node or a bucket cannot be used. Unlike `Io`, it says nothing of the bytes there.
    #[error("{0}")]
    Remote(Arc<str>),
    #[error("{0}")]
    Io(Arc<io::Error>),
}

impl DeviceError {
    pub fn remote(cause: impl ToString) -> Self {
        Self::Remote(printable(&cause.to_string()).into())
    }
}

impl From<io::Error> for DeviceError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::NotFound => Self::NotFound,
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full,
            _ => Self::Io(Arc::new(error)),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Space {
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// `None` where the number of files has no limit.
    pub free_files: Option<u64>,
    /// Devices with the same volume draw on the same free space.
    pub volume: u64,
}

/// A new name is durable only after `sync_directory`, and a file's bytes only after its `sync`.
///
/// `Reserving` stands before each local device, and must pass on every method that such a device overrides,
/// except those with which it allocates the reserve.
pub trait Device: Send + Sync {
    /// Makes an empty file, emptying one that is there.
    fn create(&self, path: &str) -> Result<Box<dyn DeviceFile>, DeviceError>;
    /// Returns fewer bytes only at the end of the file.
    fn read(&self, path: &str, position: u64, length: usize) -> Result<Vec<u8>, DeviceError>;
    /// Like `read`, for bytes that the caller caches itself. Returns a buffer, and the offset in it at which
    /// they start.
    fn read_uncached(
        &self,
        path: &str,
        position: u64,
        length: usize,
    ) -> Result<(Vec<u8>, usize), DeviceError> {
        Ok((self.read(path, position, length)?, 0))
    }
    fn size(&self, path: &str) -> Result<u64, DeviceError>;
    /// Reads a whole file, but no more than `max_bytes` of it.
    fn read_file(&self, path: &str, max_bytes: usize) -> Result<Vec<u8>, DeviceError> {
        self.read(path, 0, self.size(path)?.min(max_bytes as u64) as usize)
    }
    /// The root record. A bucket has several if a request has landed late.
    fn read_roots(&self, max_bytes: usize) -> Result<Vec<Vec<u8>>, DeviceError> {
        match self.read_file(ROOT_PATH, max_bytes) {
            Err(DeviceError::NotFound) => Ok(Vec::new()),
            record => Ok(vec![record?]),
        }
    }
    /// Durably replaces a file in the top directory. A crash leaves the old one or the new.
    fn replace_file(&self, name: &str, bytes: &[u8]) -> Result<(), DeviceError> {
        self.rename(&self.write_temporary(name, bytes)?, name)?;
        self.sync_directory("")
    }
    /// The first half of `replace_file`. Returns the temporary file's name.
    fn write_temporary(&self, name: &str, bytes: &[u8]) -> Result<String, DeviceError> {
        let temporary = format!("{name}.new");
        let file = self.create(&temporary)?;
        file.write(0, bytes)?;
        file.sync().map(|()| temporary)
    }
    /// Whether a file is the archive that `footer` describes. A node verifies the file itself, and sends none
    /// of its bytes.
    fn verify(&self, path: &str, footer: &Footer) -> Result<bool, DeviceError> {
        verify::verify(self, path, footer)
    }
    /// Replaces `to` atomically.
    fn rename(&self, from: &str, to: &str) -> Result<(), DeviceError>;
    fn remove(&self, path: &str) -> Result<(), DeviceError>;
    /// Succeeds if the directory is there already.
    fn make_directory(&self, path: &str) -> Result<(), DeviceError>;
    /// Fails unless the directory is empty.
    fn remove_directory(&self, path: &str) -> Result<(), DeviceError>;
    fn sync_directory(&self, path: &str) -> Result<(), DeviceError>;
    fn list(&self, path: &str) -> Result<Vec<String>, DeviceError>;
    /// Calls `each` with every numbered directory in `path` and every name in it, one directory at a time. It
    /// goes on past a directory that cannot be read, and fails at the end.
    fn list_below(&self, path: &str, each: &mut dyn FnMut(&str, String)) -> Result<(), DeviceError> {
        let mut outcome = Ok(());
        for directory in self.list(path)?.iter().filter(|name| name.parse::<u32>().is_ok()) {
            match self.list(&format!("{path}/{directory}")) {
                Ok(names) => names.into_iter().for_each(|name| each(directory, name)),
                // A partition goes when its last archive does.
                Err(DeviceError::NotFound) => {}
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }
    /// Grows when anything changes in a directory that has been listed. `None` if the device cannot
    /// tell without being read.
    fn changes(&self) -> Option<u64> {
        None
    }
    /// Like `changes`, but grows only when another process removes or renames something.
    fn removals(&self) -> Option<u64> {
        None
    }
    fn space(&self) -> Result<Space, DeviceError>;
    /// Makes an empty file that holds `bytes` of the disk. Returns false if the filesystem cannot.
    fn allocate(&self, _path: &str, _bytes: u64) -> Result<bool, DeviceError> {
        Ok(false)
    }
    /// Makes durable what `allocate` has done.
    fn sync_allocation(&self, _path: &str) -> Result<(), DeviceError> {
        Ok(())
    }
    /// How much of the disk a file holds.
    fn allocated_bytes(&self, path: &str) -> Result<u64, DeviceError> {
        self.size(path)
    }
    /// From now on holds this much of the free space against other programs, as far as there is room.
    fn keep_reserve(&self, _bytes: u64) -> Result<(), DeviceError> {
        Ok(())
    }
    /// The reserve as `space` last found it, without a request. `None` if the device keeps none.
    fn reserve(&self) -> Option<Reserve> {
        None
    }
    /// Whether the device is on a node or in a bucket.
    fn is_remote(&self) -> bool {
        false
    }
    /// How long ago a node last answered.
    fn silent_for(&self) -> Duration {
        Duration::ZERO
    }
    /// The newest format version of a pool that the device can be part of. A node reads the root record itself.
    fn newest_format(&self) -> Result<u16, DeviceError> {
        Ok(crate::format::NEWEST_VERSION)
    }

    /// Fails once the location no longer leads to the device that was connected.
    fn check_location(&self) -> Result<(), DeviceError>;
    /// Keeps other processes out, where that takes a write and so must wait until the label is known.
    fn hold(&self) -> Result<(), DeviceError> {
        Ok(())
    }
    /// Closes all that is open on the device, so that its disk can be unmounted. Until the next `hold` it can
    /// only be read.
    fn let_go(&self) {}
    /// Lets other hosts in at once. The device is not used afterwards.
    fn release(&self) {}
}

pub trait DeviceFile: Send + Sync {
    /// A write is cheapest if the position, the length and the address are all aligned.
    fn write(&self, position: u64, bytes: &[u8]) -> Result<(), DeviceError>;
    fn sync(&self) -> Result<(), DeviceError>;
    /// Says that the file will have at least this length, so that its disk can keep it in one piece.
    fn preallocate(&self, _length: u64) {}
    /// Writes and syncs, for a file that is written in no other way.
    fn append(&self, position: u64, bytes: &[u8]) -> Result<(), DeviceError> {
        self.write(position, bytes).and_then(|()| self.sync())
    }
}

pub trait Connector: Send + Sync {
    /// Opens the device at `location` for this process alone, unless it `has_other_writers`. Writes nothing.
    fn connect(&self, location: &str) -> Result<Box<dyn Device>, DeviceError>;
    /// Opens a device for reading, also while another process holds it.
    fn look_at(&self, _location: &str) -> Result<Box<dyn Device>, DeviceError> {
        Err(DeviceError::InUse)
    }
    /// Whether other mounts may use the devices meanwhile.
    fn has_other_writers(&self) -> bool {
        false
    }
    /// From now on this process is the writer of that epoch, which devices on other hosts check.
    fn set_epoch(&self, _epoch: u32) {}
    fn epoch(&self) -> u32 {
        0
    }
    /// Tells that the pool is open, which ends the owner's permission to take leases over.
    fn finish_opening(&self) {}
}

/// The outside world, as all the layers above see it.
#[derive(Clone)]
pub struct Platform {
    pub connector: Arc<dyn Connector>,
    pub clock: Arc<dyn Clock>,
    /// With zero workers, device requests run on the caller's thread, in a repeatable order.
    pub workers_for_each_device: usize,
    pub deadlines: Deadlines,
    /// A pool with at least so many objects is listed in the background.
    pub objects_in_a_large_pool: usize,
}

impl Platform {
    /// With the usual deadlines, for a caller that needs every device listed at once.
    pub fn new(connector: Arc<dyn Connector>, clock: Arc<dyn Clock>, workers_for_each_device: usize) -> Self {
        let (deadlines, objects_in_a_large_pool) = (Deadlines::default(), usize::MAX);
        Self { connector, clock, workers_for_each_device, deadlines, objects_in_a_large_pool }
    }
}

impl dyn Device + '_ {
    pub fn remove_if_present(&self, path: &str) -> Result<(), DeviceError> {
        match self.remove(path) {
            Err(DeviceError::NotFound) => Ok(()),
            other => other,
        }
    }
}
