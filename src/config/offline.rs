//! The list of devices that this host keeps out of service, in a file beside the pool file.
//!
//! With a local list, those devices are known before any is opened, and one can be brought back even when the
//! pool cannot be opened without it.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::{ConfigError, PoolFile, replace_file};
use crate::ids::{DeviceId, PoolId};
use crate::object::OfflineDevices;

const HEADING: &str =
    "# The devices that `ecfs device offline` keeps out of the pool. Without this file, none is.\n";

#[derive(Serialize, Deserialize)]
struct Contents {
    pool: String,
    device: Vec<Line>,
}

#[derive(Serialize, Deserialize)]
struct Line {
    id: u16,
    location: Option<String>,
}

pub struct OfflineList<'a> {
    pool_file: &'a Path,
    pool: PoolId,
}

impl<'a> OfflineList<'a> {
    pub fn new(pool_file: &'a Path, pool: PoolId) -> Self {
        Self { pool_file, pool }
    }

    pub fn of(file: &'a PoolFile) -> Self {
        Self { pool_file: &file.path, pool: file.id }
    }

    pub fn path(&self) -> PathBuf {
        self.pool_file.with_added_extension("offline")
    }

    pub fn read(&self) -> Result<OfflineDevices, ConfigError> {
        let path = self.path();
        let bytes = match super::text::read(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(OfflineDevices::new()),
            read => read.map_err(ConfigError::io("read", &path))?,
        };
        let contents: Contents =
            toml::from_slice(&bytes).map_err(|error| ConfigError::BadOfflineList(path, error))?;
        // An earlier pool may have had a file of the same name.
        let lines = contents.device.into_iter().filter(|_| contents.pool == self.pool.to_string());
        Ok(lines.map(|line| (DeviceId(line.id), line.location)).collect())
    }

    pub fn write(&self, offline: &OfflineDevices) -> Result<(), ConfigError> {
        let path = self.path();
        let lines = offline.iter().map(|(id, location)| Line { id: id.0, location: location.clone() });
        let contents = Contents { pool: self.pool.to_string(), device: lines.collect() };
        let write = || {
            if !offline.is_empty() {
                let text = toml::to_string(&contents).map_err(std::io::Error::other)?;
                return replace_file(&path, format!("{HEADING}{text}").as_bytes(), Some(self.pool_file));
            }
            if path.try_exists()? {
                std::fs::remove_file(&path)?;
            }
            std::fs::File::open(path.with_file_name(""))?.sync_all()
        };
        write().map_err(ConfigError::io("update", &path))
    }
}
