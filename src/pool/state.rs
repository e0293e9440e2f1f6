//! A pool's local state: the index, the health record, the daemon's socket and its log.
//! All of it can be deleted.

use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::PathBuf;

use twox_hash::XxHash3_64;

use super::PoolError;
use crate::device::node::Scope;
use crate::device::{Holder, boot_id};
use crate::ids::PoolId;

pub struct StateDirectory(pub PathBuf);

impl StateDirectory {
    /// Where all pools keep their state.
    pub fn top() -> Result<PathBuf, PoolError> {
        let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        let top = variable("ECFS_STATE_DIR")
            .or_else(|| rustix::process::geteuid().is_root().then(|| "/var/lib/ecfs".into()))
            .or_else(|| Some(variable("XDG_STATE_HOME")?.join("ecfs")))
            // mount(8) clears HOME for its helpers, and then this asks the password database.
            .or_else(|| Some(std::env::home_dir()?.join(".local/state/ecfs")))
            .ok_or(PoolError::NoStateDirectory)?;
        std::path::absolute(&top).map_err(PoolError::io("find", &top))
    }

    pub fn of(pool: PoolId) -> Result<Self, PoolError> {
        Ok(Self(Self::top()?.join(pool.to_string())))
    }

    pub fn socket(&self) -> PathBuf {
        self.0.join("socket")
    }

    pub fn health(&self) -> PathBuf {
        self.0.join("health")
    }

    pub fn log(&self) -> PathBuf {
        self.0.join("log")
    }

    /// The index file, locked for as long as it is open.
    pub(super) fn lock_index(&self) -> Result<File, PoolError> {
        // The index holds every name in the pool.
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&self.0);
        made.map_err(PoolError::io("make the state directory", &self.0))?;
        let path = self.0.join("index");
        let opened =
            File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(&path);
        let file = opened.map_err(PoolError::io("open", &path))?;
        match file.try_lock() {
            Ok(()) => Ok(file),
            Err(TryLockError::WouldBlock) => Err(PoolError::InUse(path)),
            Err(TryLockError::Error(error)) => Err(PoolError::io("lock", &path)(error)),
        }
    }
}

/// No other live process has the lock on this index, so it names this one to nodes and buckets.
/// The next mount here thus takes over at once from one that was killed.
pub(super) fn holder_with(index: &File, may_write: bool, scope: Scope) -> Holder {
    let file = index.metadata().ok().map(|found| [found.dev(), found.ino()].map(u64::to_le_bytes));
    let id = file.map(|file| XxHash3_64::oneshot(&[file.as_flattened(), &boot_id()].concat()));
    Holder::new(id.unwrap_or_else(|| fastrand::u64(..)), may_write, scope)
}
