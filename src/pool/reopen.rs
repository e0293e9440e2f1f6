//! Opens a pool again, for a mount that has been reading it and is to write.
//!
//! The kernel keeps its inode numbers, names and open files meanwhile. So the pool is opened for writing only in the
//! state that the mount has shown: in any other, a number or a name could stand for another file.

use super::found::Found;
use super::{Access, Choice, Pool, PoolError};
use crate::cipher::Cipher;
use crate::config::PoolFile;
use crate::fs::Holds;
use crate::meta::{Root, Version};

#[derive(Debug, thiserror::Error)]
pub enum ReopenError {
    #[error("{0}\n  Unmount it, bring its devices back, and mount it again.")]
    InDoubt(&'static str),
    #[error("fewer than a majority of its devices are there\n  Bring them back, and try again.")]
    NoMajority,
    #[error("it has changed since it was mounted\n  Unmount it, and mount it again.")]
    Changed,
    #[error(
        "files are open, and would lose their locks in the database\n  `fuser -vm` lists their programs."
    )]
    FilesOpen,
}

/// Which state of a pool a mount has shown.
#[derive(Clone, Copy, PartialEq)]
pub enum Shown {
    /// Every writer begins with a new root record.
    Root { version: Version, promised_epoch: u32 },
    /// The mount has followed every change in these tables.
    Database(u64),
}

/// What a read-only pool passes on to its next opening.
pub struct Handover {
    shown: Shown,
    /// A passphrase that was typed cannot be asked for again.
    cipher: Cipher,
    references: Holds,
}

impl Shown {
    pub fn by(pool: &Pool) -> Self {
        Self::of(&pool.parts.root.root())
    }

    fn of(root: &Root) -> Self {
        root.database
            .map_or(Self::Root { version: root.version, promised_epoch: root.promised_epoch }, Self::Database)
    }
}

impl Handover {
    /// Fails, and leaves `reader` as it is, where opening it for writing is known to be of no use.
    pub fn from(reader: &Pool, shown: Shown) -> Result<Self, PoolError> {
        if let Some(doubt) = reader.doubt() {
            return Err(ReopenError::InDoubt(doubt).into());
        }
        let parts = &reader.parts;
        parts.objects.devices.inspect();
        if parts.objects.devices.online().count() < parts.objects.topology().majority() {
            return Err(ReopenError::NoMajority.into());
        }
        if parts.coherence.has_open_files() {
            return Err(ReopenError::FilesOpen.into());
        }
        // Without its database the pool could not even be opened for reading again.
        parts.mounts.list()?;
        // A copy, as closing the reader drops its references.
        let references = Holds::default();
        references.take_over(&parts.holds);
        Ok(Self { shown, cipher: parts.cipher.clone(), references })
    }

    /// The reader must have been closed and dropped.
    pub fn open(&self, file: &PoolFile, access: Access) -> Result<Pool, PoolError> {
        let find = |scope| {
            let found = Found::with_cipher(file, access, scope, &self.cipher)?;
            if access == Access::Write && Shown::of(&found.roots.newest) != self.shown {
                found.devices.release();
                return Err(ReopenError::Changed.into());
            }
            Ok(found)
        };
        let pool = Pool::open_with(file, access, &Choice::default(), false, find)?;
        pool.parts.holds.take_over(&self.references);
        Ok(pool)
    }
}
