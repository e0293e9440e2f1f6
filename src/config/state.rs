//! A pool's local state: the index, the health record, paused jobs, notes on disks and lost devices, the
//! daemon's socket and its log. All of it can be deleted. Its contents are trusted, so the directory is used
//! only if no other user can write to it.

use std::fs::{DirBuilder, File, Metadata, TryLockError};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use twox_hash::XxHash3_64;

use super::{ConfigError, PoolFile, temporary_index};
use crate::device::node::Scope;
use crate::device::{Holder, boot_id};
use crate::ids::PoolId;

const TOP_OF_ROOT: &str = "/var/lib/ecfs";
/// The place for state of a user who has no home. It is never made, so such a user can only read pools.
const NOWHERE: &str = "/nonexistent/ecfs";
const GROUP_WRITES: u32 = 0o020;
const OTHERS_WRITE: u32 = 0o002;
const STICKY: u32 = 0o1000;

pub struct StateDirectory(pub PathBuf);

impl StateDirectory {
    /// Where all pools keep their state.
    pub fn top() -> Result<PathBuf, ConfigError> {
        let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        let top = variable("ECFS_STATE_DIR")
            .or_else(|| rustix::process::geteuid().is_root().then(|| TOP_OF_ROOT.into()))
            .or_else(|| Some(variable("XDG_STATE_HOME")?.join("ecfs")))
            // mount(8) clears HOME for its helpers, and then this asks the password database.
            .or_else(|| Some(std::env::home_dir()?.join(".local/state/ecfs")))
            .unwrap_or_else(|| NOWHERE.into());
        std::path::absolute(&top).map_err(ConfigError::io("find", &top))
    }

    pub fn of(pool: PoolId) -> Result<Self, ConfigError> {
        Ok(Self(Self::top()?.join(pool.to_string())))
    }

    /// The state directory for a pool file. For another user's pool, root uses a directory of its own if the
    /// usual one is not root's alone, so that it neither takes over nor trusts that user's state.
    pub fn of_file(file: &PoolFile) -> Result<Self, ConfigError> {
        let usual = Self::of(file.id)?;
        let is_guest =
            rustix::process::geteuid().is_root() && file.path.metadata().is_ok_and(|file| file.uid() != 0);
        let is_roots_alone = || {
            let nearest = usual.0.ancestors().find_map(|above| above.metadata().ok());
            nearest.is_some_and(|found| found.uid() == 0 && found.mode() & (GROUP_WRITES | OTHERS_WRITE) == 0)
        };
        let state = if is_guest && !is_roots_alone() {
            Self(Path::new(TOP_OF_ROOT).join(file.id.to_string()))
        } else {
            usual
        };
        state.check_trust().map(|()| state)
    }

    /// Fails if another user could alter the state directory. A path that does not exist yet is accepted.
    fn check_trust(&self) -> Result<(), ConfigError> {
        let (user, group) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let is_private =
            |found: &Metadata| found.uid() == user && found.mode() & (GROUP_WRITES | OTHERS_WRITE) == 0;
        let keeps_names = |found: &Metadata| {
            // A group with the user's own number is taken to have no other member.
            let is_own_group = found.gid() == group && group == user;
            let writers =
                found.mode() & if is_own_group { OTHERS_WRITE } else { GROUP_WRITES | OTHERS_WRITE };
            [0, user].contains(&found.uid()) && (writers == 0 || found.mode() & STICKY != 0)
        };
        let check = |path: &Path, is_safe: &dyn Fn(&Metadata) -> bool| {
            let is_foreign = path.symlink_metadata().is_ok_and(|name| ![0, user].contains(&name.uid()));
            match is_foreign || path.metadata().is_ok_and(|found| !is_safe(&found)) {
                true => Err(ConfigError::UntrustedState(path.into())),
                false => Ok(()),
            }
        };
        self.0.parent().map_or(Ok(()), |top| check(top, &keeps_names))?;
        check(&self.0, &is_private)
    }

    pub fn socket(&self) -> PathBuf {
        self.0.join("socket")
    }

    pub fn health(&self) -> PathBuf {
        self.0.join("health")
    }

    pub fn paused_jobs(&self) -> PathBuf {
        self.0.join("paused_jobs")
    }

    pub fn log(&self) -> PathBuf {
        self.0.join("log")
    }

    fn index(&self) -> PathBuf {
        self.0.join("index")
    }

    /// Like `lock_index`, but makes do with a temporary file if the state directory cannot be written to.
    pub fn index_for_reading(&self, is_encrypted: bool) -> Result<File, ConfigError> {
        let cause = match self.lock_index() {
            Err(cause @ (ConfigError::Io { .. } | ConfigError::NoStateDirectory)) => cause,
            locked => return locked,
        };
        log::info!("reading with a temporary index: {cause}");
        let failed = || ConfigError::io("make a temporary index in the place of", self.index());
        let mut index = temporary_index::create(is_encrypted).map_err(failed())?;
        // An index that is there spares a rebuild, and may be the last whole copy of the metadata.
        if let Ok(mut old) = File::open(self.index()) {
            if let Err(TryLockError::WouldBlock) = old.try_lock_shared() {
                return Err(ConfigError::InUse(self.index()));
            }
            std::io::copy(&mut old, &mut index).map(drop).or_else(|_| index.set_len(0)).map_err(failed())?;
        }
        Ok(index)
    }

    /// The index file, locked for as long as it is open.
    pub fn lock_index(&self) -> Result<File, ConfigError> {
        if self.0.starts_with(NOWHERE) {
            return Err(ConfigError::NoStateDirectory);
        }
        // The directory must be private, as the index holds every name in the pool.
        self.check_trust()?;
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&self.0);
        made.map_err(ConfigError::io("make the state directory", &self.0))?;
        // Checked again, as another user may have made the directory first.
        self.check_trust()?;
        let path = self.index();
        let opened =
            File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(&path);
        let file = opened.map_err(ConfigError::io("open", &path))?;
        match file.try_lock() {
            Ok(()) => Ok(file),
            Err(TryLockError::WouldBlock) => Err(ConfigError::InUse(path)),
            Err(TryLockError::Error(error)) => Err(ConfigError::io("lock", &path)(error)),
        }
    }
}

/// This process's identity to nodes and buckets. It is derived from the index file, which no other live
/// process has locked, so the next mount here takes over at once from one that was killed.
pub fn holder_with(index: &File, may_write: bool, scope: Scope) -> Holder {
    let file = index.metadata().ok().map(|found| [found.dev(), found.ino()].map(u64::to_le_bytes));
    let id = file.map(|file| XxHash3_64::oneshot(&[file.as_flattened(), &boot_id()].concat()));
    let mut holder = Holder::new(id.unwrap_or_else(|| fastrand::u64(..)), may_write, scope);
    holder.host = host_id();
    holder.is_told_to_take_over = std::env::var_os("ECFS_TAKE_OVER").is_some_and(|value| value == "1");
    holder
}

/// Tells this host and its place for local state from others, across reboots.
fn host_id() -> u64 {
    let (machine, system) = (std::fs::read("/etc/machine-id").unwrap_or_default(), rustix::system::uname());
    let top = StateDirectory::top().unwrap_or_default();
    XxHash3_64::oneshot(
        &[&machine, system.nodename().to_bytes(), top.as_os_str().as_encoded_bytes()].concat(),
    )
}
