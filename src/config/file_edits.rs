//! Writes a pool file, and changes single lines of one.

use std::fmt::Write as _;
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use toml_edit::DocumentMut;

use super::file::{DEFAULT_CACHE_BYTES, VERSION, location_in};
use super::locations::{absolute_location, is_remote, resolve};
use super::text::{self, decode};
use super::{ConfigError, PoolFile, replace_file};
use crate::meta::{DatabaseAddress, Root};

/// Replaces the file atomically, and keeps all that `change` does not touch.
fn edit(path: &Path, change: impl FnOnce(&mut DocumentMut) -> Result<(), String>) -> Result<(), ConfigError> {
    let bad = |problem: String| ConfigError::BadPoolFile { path: path.into(), problem };
    let text =
        decode(&text::read(path).map_err(ConfigError::io("read the pool file", path))?).map_err(bad)?;
    let mut document: DocumentMut = text.parse().map_err(|error| bad(format!("{error}")))?;
    change(&mut document).map_err(bad)?;
    replace_file(path, document.to_string().as_bytes(), Some(path))
        .map_err(ConfigError::io("update the pool file", path))
}

impl PoolFile {
    pub fn edit_devices(path: &Path, added: Option<&str>, removed: Option<&str>) -> Result<(), ConfigError> {
        edit(path, |document| {
            let devices = document
                .get_mut("devices")
                .and_then(|devices| devices.as_array_mut())
                .ok_or("it has no `devices`")?;
            let is = |line: &toml_edit::Value, location: &str| {
                line.as_str().is_some_and(|line| location_in(path, line) == Path::new(location))
            };
            devices.retain(|line| removed.is_none_or(|removed| !is(line, removed)));
            if let Some(added) = added.filter(|added| !devices.iter().any(|line| is(line, added))) {
                let is_relative =
                    devices.iter().any(|line| line.as_str().is_some_and(|line| !line.starts_with('/')));
                let below =
                    Path::new(added).strip_prefix(path.with_file_name("")).ok().and_then(Path::to_str);
                devices.push_formatted(
                    toml_edit::Value::from(below.filter(|_| is_relative).unwrap_or(added))
                        .decorated("\n    ", ""),
                );
            }

            Ok(())
        })
    }

    pub fn edit_lost_devices(path: &Path, ids: &[u16]) -> Result<(), ConfigError> {
        edit(path, |document| {
            let list = toml_edit::Array::from_iter(ids.iter().map(|&id| i64::from(id)));
            match list.is_empty() {
                true => drop(document.remove("lost_devices")),
                false => document["lost_devices"] = toml_edit::value(list),
            }
            Ok(())
        })
    }

    pub fn edit_key_file(path: &Path, key_file: Option<&str>) -> Result<(), ConfigError> {
        edit(path, |document| {
            document["encrypted"] = toml_edit::value(true);
            match key_file {
                Some(key_file) => document["key_file"] = toml_edit::value(key_file),
                None => drop(document.remove("key_file")),
            }
            Ok(())
        })
    }

    pub fn edit_secret_file(path: &Path, secret_file: &str) -> Result<(), ConfigError> {
        edit(path, |document| {
            document["secret_file"] = toml_edit::value(secret_file);
            Ok(())
        })
    }

    pub fn edit_meta(path: &Path, meta: Option<&DatabaseAddress>) -> Result<(), ConfigError> {
        edit(&resolve(path)?, |document| {
            match meta {
                Some(address) => document["meta"] = toml_edit::value(address.to_string()),
                None => drop(document.remove("meta")),
            }
            Ok(())
        })
    }

    /// Writes a file that must not exist. A relative device below its directory stays relative.
    pub fn write_new(
        path: &Path,
        root: &Root,
        key_file: Option<&str>,
        secret_file: Option<&Path>,
        devices: &[PathBuf],
    ) -> Result<(), ConfigError> {
        let directory = resolve(path)?.with_file_name("");
        let quoted = |text: &str| toml::Value::from(text).to_string();
        let (name, id, scheme) = (quoted(&root.name), root.pool, root.topology.default_policy.layout.scheme);
        let mut text = format!(
            "# Where the devices of an ecfs pool are. `ecfs import` can write this file again.\n\
             version = {VERSION}\nname = {name}\nid = \"{id}\"\nscheme = \"{scheme}\"\ncache_size = \"{}MiB\"\n",
            DEFAULT_CACHE_BYTES >> 20,
        );
        text.extend(root.wrapped_key.as_ref().map(|_| "encrypted = true\n"));
        text.extend(key_file.map(|file| format!("key_file = {}\n", quoted(file))));
        let secret_file = secret_file.map(absolute_location).transpose()?;
        text.extend(secret_file.map(|file| format!("secret_file = {}\n", quoted(&file))));
        text.push_str("\n# A relative path is relative to this file.\ndevices = [\n");
        for device in devices {
            // Symlinks are kept, since one may follow a disk from one mount point to another.
            let absolute = match is_remote(device) {
                true => device.clone(),
                false => std::path::absolute(device).map_err(ConfigError::io("find", device))?,
            };
            let shown = absolute
                .strip_prefix(&directory)
                .ok()
                .filter(|rest| device.is_relative() && rest != &Path::new(""));
            let _ = writeln!(text, "    {},", quoted(&shown.unwrap_or(&absolute).to_string_lossy()));
        }
        text.push_str("]\n");

        let mut file = File::create_new(path).map_err(ConfigError::io("create", path))?;
        let written = file
            .write_all(text.as_bytes())
            .and_then(|()| file.sync_all())
            .and_then(|()| File::open(&directory)?.sync_all());
        written.inspect_err(|_| drop(std::fs::remove_file(path))).map_err(ConfigError::io("write", path))
    }
}
