//! Finds the pool that `status` is asked about: by its file, by any path in it, or by its name.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::cli::CliError;
use crate::cli::target::{mount_at, mount_holding};
use crate::config::{self, PoolFile};
use crate::fuse::{MountEntry, ecfs_mounts};

/// Where a pool that is not mounted is looked for by its name.
const POOL_FILES: &str = "/etc/ecfs";

/// The pool file or the mount point that `word` stands for. A word that stands for none comes back as it is.
pub fn target_of(word: &Path) -> Result<PathBuf, CliError> {
    let path = config::resolve(word)?;
    if let Some(entry) = mount_at(&path) {
        return Ok(whole_pool(entry));
    }
    let holder = match word.metadata() {
        Ok(found) => mount_holding(found.dev()),
        Err(error) if error.kind() == std::io::ErrorKind::NotConnected => path.ancestors().find_map(mount_at),
        Err(_) => None,
    };
    // One pool may hold the file of another. A mistake in that file must not pass for the holder's health.
    let is_pool_file = || word.extension().is_some_and(|end| end == "toml") || PoolFile::read(word).is_ok();
    match holder {
        Some(entry) if !(word.is_file() && is_pool_file()) => Ok(whole_pool(entry)),
        _ if word.exists() && !word.is_dir() => Ok(word.into()),
        _ => Ok(by_name(word)?.unwrap_or_else(|| word.into())),
    }
}

/// A bind mount of one directory does not lead to the daemon, but another mount of that daemon may.
fn whole_pool(entry: MountEntry) -> PathBuf {
    let mut mounts = ecfs_mounts().into_iter().filter(|other| other.is_of_same_daemon(&entry));
    let whole = entry.socket().is_err().then(|| mounts.find(|other| other.socket().is_ok())).flatten();
    whole.unwrap_or(entry).mount_point
}

/// One entry for each daemon of a pool, the oldest first.
pub fn mounted_pools() -> Vec<MountEntry> {
    let mut seen = std::collections::BTreeSet::new();
    let mut mounts = ecfs_mounts();
    mounts.retain(|entry| !entry.is_snapshot && seen.insert(entry.device_number.clone()));
    mounts
}

fn by_name(word: &Path) -> Result<Option<PathBuf>, CliError> {
    let Some(name) = word.to_str().filter(|name| !name.contains('/')) else { return Ok(None) };
    // Any user can mount something under any name. So another user's mount is the last resort, and the file
    // that it names is not opened.
    let users = [0, rustix::process::geteuid().as_raw()];
    let (trusted, others): (Vec<_>, Vec<_>) =
        mounted_pools().into_iter().partition(|entry| users.contains(&entry.owner.0));
    let file_has_name = |entry: &MountEntry| entry.pool_file.file_stem().is_some_and(|stem| stem == name);
    let has_name = |entry: &MountEntry| {
        PoolFile::read(&entry.pool_file).map_or_else(|_| file_has_name(entry), |file| file.name == name)
    };
    let mut named: Vec<_> = trusted.into_iter().filter(has_name).collect();
    if named.is_empty() {
        let file = Path::new(POOL_FILES).join(format!("{name}.toml"));
        if file.exists() {
            return Ok(Some(file));
        }
        named.extend(others.into_iter().filter(file_has_name));
    }
    match &named[..] {
        [] if !word.exists() && word.extension().is_none() => Err(CliError::NoSuchPool(name.into())),
        [first, rest @ ..] if rest.iter().any(|other| other.pool_file != first.pool_file) => Err(
            CliError::AmbiguousName(name.into(), named.into_iter().map(|entry| entry.mount_point).collect()),
        ),
        _ => Ok(named.pop().map(whole_pool)),
    }
}
