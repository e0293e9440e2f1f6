//! Finds an encrypted pool's secret, in a key file or at the terminal.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::locations::check_key_file_outside;
use super::{ConfigError, PoolFile, StateDirectory};
use crate::cipher::{Secret, random_bytes};

/// The environment variable that names a key file, in the place of the pool file's.
const VARIABLE: &str = "ECFS_KEY_FILE";
const MAX_KEY_FILE_BYTES: u64 = 1 << 20;

#[derive(Clone, Serialize, Deserialize)]
pub struct Key {
    pub secret: Secret,
    /// Absolute. `None` for a passphrase, and for a pipe, which cannot be read again.
    pub file: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error("cannot read the key file {0:?}: {1}")]
    Unreadable(PathBuf, io::Error),
    #[error("the key file {0:?} is empty or larger than 1 MiB\n  `ecfs key generate` makes a new one.")]
    Unfit(PathBuf),
    #[error(
        "the pool is encrypted, and there is no key\n  Set key_file in the pool file or {VARIABLE} in the environment, or type the passphrase at a terminal."
    )]
    Missing,
    #[error(
        "a passphrase can only be typed at a terminal\n  Use --key-file: the file may hold a passphrase."
    )]
    NoTerminal,
    #[error("the passphrase is empty")]
    Empty,
    #[error("the two passphrases differ")]
    Mistyped,
    #[error("{} is wrong: it does not open this pool", .0.as_ref().map_or("the passphrase".into(), |file| format!("the key in {file:?}")))]
    Wrong(Option<String>),
}

fn ask(question: &str) -> Result<Secret, KeyError> {
    let typed = io::stderr().is_terminal().then(|| rpassword::prompt_password(question).ok()).flatten();
    Secret::new(typed.ok_or(KeyError::NoTerminal)?.into_bytes()).ok_or(KeyError::Empty)
}

fn sync_with_directory(file: &File, path: &Path) -> io::Result<()> {
    file.sync_all()?;
    File::open(path.canonicalize()?.with_file_name(""))?.sync_all()
}

impl Key {
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        let read = || {
            let (file, mut bytes) = (File::open(path)?, Vec::with_capacity(256));
            (&file).take(MAX_KEY_FILE_BYTES + 1).read_to_end(&mut bytes)?;
            io::Result::Ok((bytes, file.metadata()?.is_file() && file.metadata()?.nlink() > 0))
        };
        let (bytes, is_regular) = read().map_err(|error| KeyError::Unreadable(path.into(), error))?;
        let secret =
            Some(bytes).filter(|bytes| bytes.len() as u64 <= MAX_KEY_FILE_BYTES).and_then(Secret::new);
        let absolute = std::path::absolute(path).map_err(ConfigError::io("find", path))?;
        let is_lasting =
            is_regular && !["/dev/stdin", "/dev/fd", "/proc"].iter().any(|top| absolute.starts_with(top));
        let file = absolute.into_os_string().into_string().ok().filter(|_| is_lasting);
        Ok(Self { secret: secret.ok_or_else(|| KeyError::Unfit(path.into()))?, file })
    }

    /// A key that a pool is about to depend on. Without a file, a passphrase is asked for twice.
    pub fn new(file: Option<&Path>) -> Result<Self, ConfigError> {
        let Some(path) = file else {
            let secret = ask("New passphrase: ")?;
            return if ask("Once more: ")? == secret {
                Ok(Self { secret, file: None })
            } else {
                Err(KeyError::Mistyped.into())
            };
        };
        let key = Self::read(path)?;
        if key.file.is_some() {
            // A power cut must not keep the pool and lose a key that was written just before.
            if let Err(error) = File::open(path).and_then(|file| sync_with_directory(&file, path)) {
                log::warn!("cannot make sure that {path:?} is durable: {error}");
            }
            if path.metadata().is_ok_and(|found| found.mode() & 0o004 != 0) {
                log::warn!("all users may read the key file {path:?}; `chmod 600` mends that");
            }
        } else {
            log::warn!(
                "{path:?} cannot be read again, so each mount needs {VARIABLE} or key_file in the pool file"
            );
        }
        Ok(key)
    }

    /// The key of an encrypted pool: from the environment's file, the pool file's, or the terminal.
    pub fn of_pool(file: &PoolFile) -> Result<Self, ConfigError> {
        let from_environment = std::env::var_os(VARIABLE).filter(|path| !path.is_empty()).map(PathBuf::from);
        match from_environment.as_ref().or(file.key_file.as_ref()) {
            Some(path) => Self::read(path),
            None => match ask(&format!("Passphrase of pool {:?}: ", file.name)) {
                Err(KeyError::NoTerminal) => Err(KeyError::Missing.into()),
                typed => Ok(Self { secret: typed?, file: None }),
            },
        }
    }

    /// Writes 256 random bits, as text, to a file that must not exist.
    pub fn generate(path: &Path) -> Result<(), ConfigError> {
        let text: String =
            random_bytes().iter().map(|byte| format!("{byte:02x}")).chain(["\n".into()]).collect();
        let directory = path.parent().unwrap_or(path);
        std::fs::create_dir_all(directory).map_err(ConfigError::io("make", directory))?;
        let created = File::options().write(true).create_new(true).mode(0o600).open(path);
        let mut file = created.map_err(ConfigError::io("create", path))?;
        let written = file.write_all(text.as_bytes()).and_then(|()| sync_with_directory(&file, path));
        written.inspect_err(|_| drop(std::fs::remove_file(path))).map_err(ConfigError::io("write", path))
    }

    /// Refuses a key file on a device, where it would be stolen with the disk, or in the state directory,
    /// which may be deleted.
    pub fn check_place(&self, devices: &[impl AsRef<Path>]) -> Result<(), ConfigError> {
        let Some(file) = self.file.as_ref().map(Path::new) else { return Ok(()) };
        devices.iter().try_for_each(|device| check_key_file_outside(file, ("device", device.as_ref())))?;
        check_key_file_outside(file, ("the state directory", &StateDirectory::top()?))
    }
}
