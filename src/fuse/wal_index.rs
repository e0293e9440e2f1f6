//! Keeps an SQLite database in WAL mode to one host at a time.
//!
//! Its users share memory by mapping the file `DATABASE-shm`. Two hosts would each have their own copy, and
//! overwrite each other's commits. FUSE is not told of a mapping, but each user holds a shared lock on one byte
//! of that file for as long as it has one. So that lock is shared only within a mount. On another host SQLite
//! sees an exclusive lock, tries again for ten seconds, and then fails.

use std::num::NonZeroUsize;

use lru::LruCache;

use crate::fs::{Filesystem, FsError, InodeId, Lock, Sharers};
use crate::locks::Mutex;

/// The byte that SQLite calls the dead man's switch.
const SWITCH: u64 = 128;
/// A name need only be remembered from the open to the lock that follows it.
const MAX_NAMES: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();

/// The `-shm` files that have lately been looked up or made. An inode does not know its name.
pub struct WalIndexes(Mutex<LruCache<InodeId, Database>>);

#[derive(Clone)]
struct Database {
    directory: InodeId,
    name: Vec<u8>,
    is_warned_of: bool,
}

impl Default for WalIndexes {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(MAX_NAMES)))
    }
}

impl WalIndexes {
    /// To be called with every name by which the kernel may open a file.
    pub fn note_name(&self, fs: &Filesystem, directory: InodeId, name: &[u8], id: InodeId) {
        if let Some(name) = name.strip_suffix(b"-shm").filter(|_| fs.file_locks().is_some()) {
            self.0.lock().put(id, Database { directory, name: name.into(), is_warned_of: false });
        }
    }

    pub fn sharers(&self, id: InodeId, lock: &Lock) -> Sharers {
        let is_switch = (lock.first, lock.last) == (SWITCH, SWITCH) && self.0.lock().get(&id).is_some();
        if is_switch { Sharers::OneMount } else { Sharers::AnyMount }
    }

    /// The database and the log of an index. SQLite opens them first, so they may have changed since.
    pub fn described_by(&self, fs: &Filesystem, id: InodeId) -> Result<Vec<InodeId>, FsError> {
        let Some(database) = self.0.lock().get(&id).cloned() else { return Ok(Vec::new()) };
        let find = |suffix: &[u8]| match fs.lookup(database.directory, &[&database.name, suffix].concat()) {
            Err(FsError::NotFound | FsError::Invalid) => None,
            found => Some(found.map(|(id, _)| id)),
        };
        [find(b""), find(b"-wal")].into_iter().flatten().collect()
    }

    /// Logs the cause once for each open, as SQLite's own error does not give it.
    pub fn warn_of_other_host(&self, id: InodeId) {
        let unwarned = self.0.lock().get_mut(&id).and_then(|database| {
            (!std::mem::replace(&mut database.is_warned_of, true)).then(|| database.name.clone())
        });
        if let Some(name) = unwarned {
            let name = String::from_utf8_lossy(&name);
            log::warn!(
                "another host has the SQLite database {name:?} open in WAL mode, so this one is kept out. \
                 `PRAGMA journal_mode=DELETE` lets hosts share it."
            );
        }
    }
}
