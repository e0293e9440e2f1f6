//! Opens a pool again, for a mount that has been reading it and is to write.
//!
//! The kernel keeps its inode numbers, names and open files meanwhile. So the mount goes on only with the
//! state that it has shown: in any other, a number or a name could stand for another file.

use super::found::Found;
use super::{Access, Choice, Pool, PoolError};
use crate::cipher::Cipher;
use crate::config::PoolFile;
use crate::fs::Holds;
use crate::meta::{Position, Roots};

#[derive(Debug, thiserror::Error)]
pub enum ReopenError {
    #[error("{0}\n  Unmount it, bring its devices back, and mount it again.")]
    InDoubt(&'static str),
    #[error("fewer than a majority of its devices are there\n  Bring them back, and try again.")]
    NoMajority,
    #[error("what is on its devices has changed since it was mounted\n  Unmount it, and mount it again.")]
    Changed,
    #[error(
        "files are open, and would lose their locks in the database\n  `fuser -vm` lists their programs."
    )]
    FilesOpen,
}

/// What a read-only pool passes on to its next opening.
pub struct Handover {
    shown: Position,
    /// A passphrase that was typed cannot be asked for again.
    cipher: Cipher,
    references: Holds,
}

impl Handover {
    /// Fails, and leaves `reader` as it is, where opening it for writing is known to be of no use.
    pub fn from(reader: &Pool) -> Result<Self, PoolError> {
        if let Some(doubt) = reader.doubt() {
            return Err(ReopenError::InDoubt(doubt).into());
        }
        let parts = &reader.parts;
        let (devices, shown) = (&parts.objects.devices, parts.root.opened_at());
        devices.inspect();
        // The reader may be the last view of a damaged pool, so it is closed only if another opening would be as good.
        let roots = Roots::read(devices)?;
        let roots = if parts.cipher.is_on() { roots.written_with(&parts.cipher)? } else { roots };
        if !roots.is_certain() {
            return Err(ReopenError::NoMajority.into());
        }
        if roots.is_disputed || Position::on(devices, &roots)? != shown {
            return Err(ReopenError::Changed.into());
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
        let find = |scope| Found::with_cipher(file, access, scope, &self.cipher);
        let pool = Pool::open_with(file, access, &Choice::default(), false, find)?;
        if pool.parts.root.opened_at() != self.shown {
            pool.close()?;
            return Err(ReopenError::Changed.into());
        }
        pool.parts.holds.take_over(&self.references);
        Ok(pool)
    }
}
