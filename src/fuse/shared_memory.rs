//! Keeps a database whose users share memory to one host at a time: SQLite in WAL mode, and LMDB.
//!
//! They share it by mapping a file. Two hosts would each have their own copy, and overwrite each other's commits.
//! FUSE is not told of a mapping, but each user holds a shared lock on one byte of that file for as long as it
//! has one. So that lock is shared only within a mount, and another host sees an exclusive lock.

use std::num::NonZeroUsize;

use lru::LruCache;

use crate::fs::{Filesystem, FsError, InodeId, Lock, Sharers};
use crate::locks::Mutex;

/// A name need only be remembered from the open to the lock that follows it.
const MAX_NAMES: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();

/// How one program names and locks its file of shared memory.
struct Convention {
    suffix: &'static [u8],
    locked_byte: u64,
    /// The files that the memory describes have these in the place of `suffix`.
    data_suffixes: &'static [&'static [u8]],
}

static CONVENTIONS: [Convention; 3] = [
    // SQLite tries again for ten seconds, and then fails.
    Convention { suffix: b"-shm", locked_byte: 128, data_suffixes: &[b"", b"-wal"] },
    // LMDB waits. It has the second name where the database is not a directory.
    Convention { suffix: b"lock.mdb", locked_byte: 0, data_suffixes: &[b"data.mdb"] },
    Convention { suffix: b".mdb-lock", locked_byte: 0, data_suffixes: &[b".mdb"] },
];

/// The files of shared memory that have lately been looked up or made. An inode does not know its name.
pub struct MemoryFiles(Mutex<LruCache<InodeId, MemoryFile>>);

#[derive(Clone)]
struct MemoryFile {
    directory: InodeId,
    /// The name without the convention's suffix.
    stem: Vec<u8>,
    convention: &'static Convention,
    is_warned_of: bool,
}

impl Default for MemoryFiles {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(MAX_NAMES)))
    }
}

impl MemoryFiles {
    /// To be called with every name by which the kernel may open a file.
    pub fn note_name(&self, fs: &Filesystem, directory: InodeId, name: &[u8], id: InodeId) {
        let fitting = CONVENTIONS.iter().find_map(|each| Some((name.strip_suffix(each.suffix)?, each)));
        if let Some((stem, convention)) = fitting.filter(|_| fs.file_locks().is_some() && !id.is_read_only())
        {
            let mut files = self.0.lock();
            let is_warned_of = files.peek(&id).is_some_and(|known| known.is_warned_of);
            files.put(id, MemoryFile { directory, stem: stem.into(), convention, is_warned_of });
        }
    }

    pub fn sharers(&self, id: InodeId, lock: &Lock) -> Sharers {
        let byte = self.0.lock().get(&id).map(|file| file.convention.locked_byte);
        if lock.first == lock.last && byte == Some(lock.first) {
            Sharers::OneMount
        } else {
            Sharers::AnyMount
        }
    }

    /// The files that the memory describes. They may have been opened before the lock, and changed since.
    pub fn described_by(&self, fs: &Filesystem, id: InodeId) -> Result<Vec<InodeId>, FsError> {
        let Some(file) = self.0.lock().get(&id).cloned() else { return Ok(Vec::new()) };
        let find = |suffix: &&[u8]| match fs.lookup(file.directory, &[&file.stem, *suffix].concat()) {
            Err(FsError::NotFound | FsError::Invalid | FsError::Stale) => None,
            found => Some(found.map(|(id, _)| id)),
        };
        file.convention.data_suffixes.iter().filter_map(find).collect()
    }

    /// Logs why a program is kept out, once for each file. Its own error does not say.
    pub fn warn_of_other_host(&self, id: InodeId) {
        let unwarned = self.0.lock().get_mut(&id).and_then(|file| {
            let was_warned_of = std::mem::replace(&mut file.is_warned_of, true);
            (!was_warned_of).then(|| [&file.stem, file.convention.suffix].concat())
        });
        if let Some(name) = unwarned {
            log::warn!(
                "another host uses {:?} as shared memory, so this one is kept out of that database. \
                 Hosts can share an SQLite database after `PRAGMA journal_mode=DELETE`.",
                String::from_utf8_lossy(&name)
            );
        }
    }
}
