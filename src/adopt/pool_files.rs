//! Recognises the files that a pool needs in order to open. Moved into a pool, they could lock that pool out,
//! or make two pools depend on each other.

use std::fs::Metadata;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::OFlags;

use super::handle::Handle;
use crate::config::PoolFile;
use crate::mount_table::{ECFS, MountTable};

/// `ecfs key generate` writes so many hexadecimal digits and a newline, for the owner's eyes only.
const KEY_DIGITS: usize = 64;
const MAX_POOL_FILE_BYTES: u64 = 64 << 10;

/// The pool files of all mounted pools, and the keys and secrets that those name.
pub fn of_mounted_pools(mounts: &MountTable) -> Vec<PathBuf> {
    let pool_files = mounts.0.iter().filter(|mount| mount.kind == ECFS).map(|mount| &mount.source);
    // Any user can name a mount's source, which might be a pipe.
    let files = pool_files.filter(|path| path.is_file()).filter_map(|path| PoolFile::read(path).ok());
    files.flat_map(|file| [Some(file.path), file.key_file, file.secret_file]).flatten().collect()
}

/// Whether a file looks like a pool file, or like a generated key. Nearly all are ruled out without a read.
pub fn is_lookalike(path: &Path, file: &Handle, found: &Metadata) -> bool {
    let read = || {
        let mut bytes = Vec::new();
        file.reopen(OFlags::NONBLOCK).ok()?.0.take(MAX_POOL_FILE_BYTES).read_to_end(&mut bytes).ok()?;
        Some(bytes)
    };
    let is_key =
        |bytes: Vec<u8>| bytes.strip_suffix(b"\n").is_some_and(|key| key.iter().all(u8::is_ascii_hexdigit));
    let may_be_key = found.len() == KEY_DIGITS as u64 + 1 && found.mode() & 0o077 == 0;
    let may_be_pool_file =
        path.extension().is_some_and(|end| end == "toml") && found.len() < MAX_POOL_FILE_BYTES;
    found.is_file()
        && (may_be_key && read().is_some_and(is_key)
            || may_be_pool_file && read().is_some_and(|bytes| PoolFile::parse(path.into(), &bytes).is_ok()))
}
