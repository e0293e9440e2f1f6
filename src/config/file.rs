//! The pool file: TOML that says where the devices are. Besides that it has only settings.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Deserializer};

use super::JobSettings;
use super::locations::{MAX_DEVICES, resolve};
use super::text::{self, decode};
use super::{ConfigError, ListenAddress};
use crate::codec::Scheme;
use crate::device::{Address, Deadlines};
use crate::ids::PoolId;
use crate::meta::DatabaseAddress;
use crate::size::parse_size;

pub(super) const VERSION: i64 = 1;
const DEADLINES: RangeInclusive<Duration> = Duration::from_millis(1)..=Duration::from_secs(24 * 3600);
pub(super) const DEFAULT_CACHE_BYTES: u64 = 256 << 20;

pub struct PoolFile {
    /// Absolute, without symlinks.
    pub path: PathBuf,
    pub name: String,
    pub id: PoolId,
    pub scheme: Option<Scheme>,
    pub is_encrypted: bool,
    /// Absolute.
    pub key_file: Option<PathBuf>,
    /// Absolute.
    pub secret_file: Option<PathBuf>,
    /// Where the metadata is, unless it is embedded.
    pub meta: Option<DatabaseAddress>,
    /// The region that this host is in.
    pub region: Option<String>,
    pub cache_bytes: u64,
    pub jobs: JobSettings,
    pub deadlines: Deadlines,
    pub listen: Option<ListenAddress>,
    /// A program and its arguments, or nothing.
    pub on_health_change: Vec<String>,
    /// Paths are absolute.
    pub locations: Vec<String>,
    /// The ids of devices that were declared lost.
    pub lost_devices: Vec<u16>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Contents {
    #[serde(rename = "version")]
    _version: Option<i64>,
    name: Option<String>,
    #[serde(deserialize_with = "from_text")]
    id: PoolId,
    #[serde(default, deserialize_with = "some_from_text")]
    scheme: Option<Scheme>,
    #[serde(default, deserialize_with = "size")]
    cache_size: Option<u64>,
    #[serde(default, deserialize_with = "duration")]
    audit_interval: Option<Duration>,
    #[serde(default, deserialize_with = "size")]
    audit_rate: Option<u64>,
    #[serde(default, deserialize_with = "size")]
    repair_rate: Option<u64>,
    #[serde(default, deserialize_with = "duration")]
    repair_grace: Option<Duration>,
    #[serde(default, deserialize_with = "deadline")]
    hedge_delay: Option<Duration>,
    #[serde(default, deserialize_with = "deadline")]
    device_timeout: Option<Duration>,
    #[serde(default, deserialize_with = "deadline")]
    needed_device_timeout: Option<Duration>,
    #[serde(default)]
    encrypted: bool,
    key_file: Option<String>,
    secret_file: Option<String>,
    meta: Option<String>,
    region: Option<String>,
    #[serde(default, deserialize_with = "address")]
    listen: Option<ListenAddress>,
    #[serde(default, deserialize_with = "command")]
    on_health_change: Vec<String>,
    devices: Vec<String>,
    #[serde(default)]
    lost_devices: Vec<u16>,
}

fn duration<'de, D: Deserializer<'de>>(value: D) -> Result<Option<Duration>, D::Error> {
    let time = from_text::<_, humantime::Duration>(value)
        .map_err(|_| serde::de::Error::custom(r#"expected a time in quotes, such as "90s" or "2 days""#))?;
    Ok(Some(time.into()))
}

fn deadline<'de, D: Deserializer<'de>>(value: D) -> Result<Option<Duration>, D::Error> {
    match duration(value)? {
        Some(time) if !DEADLINES.contains(&time) => {
            Err(serde::de::Error::custom("expected from 1ms to 1day"))
        }
        time => Ok(time),
    }
}

pub(super) fn location_in(file: &Path, device: &str) -> PathBuf {
    match Address::parse(device) {
        Ok(None) => file.with_file_name("").join(device).components().collect(),
        _ => device.into(),
    }
}

fn from_text<'de, D: Deserializer<'de>, T: std::str::FromStr<Err: std::fmt::Display>>(
    value: D,
) -> Result<T, D::Error> {
    String::deserialize(value)?.trim().parse().map_err(serde::de::Error::custom)
}

fn some_from_text<'de, D: Deserializer<'de>>(value: D) -> Result<Option<Scheme>, D::Error> {
    from_text(value).map(Some)
}

fn text_or_number<'de, D: Deserializer<'de>>(value: D) -> Result<String, D::Error> {
    Ok(match toml::Value::deserialize(value)? {
        toml::Value::String(text) => text,
        other => other.to_string(),
    })
}

fn size<'de, D: Deserializer<'de>>(value: D) -> Result<Option<u64>, D::Error> {
    parse_size(&text_or_number(value)?).map(Some).map_err(serde::de::Error::custom)
}

fn address<'de, D: Deserializer<'de>>(value: D) -> Result<Option<ListenAddress>, D::Error> {
    text_or_number(value)?.trim().parse().map(Some).map_err(serde::de::Error::custom)
}

/// Reads a command: a list of words, or one string, which names a program and is never split.
fn command<'de, D: Deserializer<'de>>(value: D) -> Result<Vec<String>, D::Error> {
    match toml::Value::deserialize(value)? {
        toml::Value::String(program) => Ok(vec![program]),
        list => list.try_into().map_err(|_| {
            serde::de::Error::custom("expected a program, or a list of a program and its arguments")
        }),
    }
}

/// The TOML error's message. It also names any character on that line that only looks like a space or a
/// quote, as one pasted from a web page may.
fn describe_mistake(text: &str, error: &toml::de::Error) -> String {
    let message = error.to_string().trim_end().to_string();
    let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
    let line = text.lines().nth(before.matches('\n').count()).unwrap_or_default();
    let is_lookalike =
        |letter: &char| !letter.is_ascii() && letter.is_whitespace() || "\u{200b}‘’“”".contains(*letter);
    match line.chars().find(is_lookalike).map(u32::from) {
        Some(code) => format!(
            "{message}\n  That line has the character U+{code:04X}, which is not a plain space or quote."
        ),
        None => message,
    }
}

impl PoolFile {
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        let bytes = text::read(path).map_err(ConfigError::io("read the pool file", path))?;
        Self::parse(resolve(path)?, &bytes)
            .map_err(|problem| ConfigError::BadPoolFile { path: path.into(), problem })
    }

    pub fn parse(path: PathBuf, bytes: &[u8]) -> Result<Self, String> {
        let text = decode(bytes)?;
        if text.trim().is_empty() {
            return Err("it is empty\n  Delete it, and write it again with `ecfs import`.".into());
        }
        let describe = |error| describe_mistake(&text, &error);
        // The version is checked first, as a later version may have keys that this release does not know.
        if let Some(found) =
            text.parse::<toml::Table>().map_err(describe)?.get("version").and_then(toml::Value::as_integer)
            && found != VERSION
        {
            return Err(format!("it has version {found}, but this ecfs reads version {VERSION}"));
        }
        let contents: Contents = toml::from_str(&text).map_err(describe)?;
        if !(1..=MAX_DEVICES).contains(&contents.devices.len())
            || contents.devices.iter().any(String::is_empty)
        {
            return Err(format!("`devices` must list from 1 to {MAX_DEVICES} locations"));
        }
        let absolute = |device: &String| {
            Address::parse(device).map_err(|problem| format!("device {device:?}: {problem}"))?;
            location_in(&path, device)
                .into_os_string()
                .into_string()
                .map_err(|path| format!("the path {path:?} is not UTF-8"))
        };
        let mut on_health_change = contents.on_health_change;
        if let Some(program) = on_health_change.first_mut().filter(|program| program.contains('/')) {
            *program = absolute(program)?;
        }
        let (usual, deadlines) = (JobSettings::default(), Deadlines::default());
        Ok(Self {
            deadlines: Deadlines {
                hedge: contents.hedge_delay.unwrap_or(deadlines.hedge),
                device: contents.device_timeout.unwrap_or(deadlines.device),
                needed_device: contents.needed_device_timeout.unwrap_or(deadlines.needed_device),
            },
            jobs: JobSettings {
                audit_interval: contents.audit_interval.unwrap_or(usual.audit_interval),
                is_audit_interval_set: contents.audit_interval.is_some(),
                audit_rate: contents.audit_rate,
                repair_rate: contents.repair_rate.unwrap_or(usual.repair_rate),
                repair_grace: contents.repair_grace.unwrap_or(usual.repair_grace),
            },
            locations: contents.devices.iter().map(absolute).collect::<Result<_, _>>()?,
            name: contents.name.unwrap_or_else(|| Self::name_from(&path)),
            id: contents.id,
            lost_devices: contents.lost_devices,
            scheme: contents.scheme,
            is_encrypted: contents.encrypted || contents.key_file.is_some(),
            key_file: contents.key_file.map(|file| location_in(&path, &file)),
            secret_file: contents.secret_file.map(|file| location_in(&path, &file)),
            meta: contents
                .meta
                .map(|url| url.parse())
                .transpose()
                .map_err(|problem| format!("`meta`: {problem}"))?,
            region: contents.region,
            listen: contents.listen,
            on_health_change,
            cache_bytes: contents.cache_size.unwrap_or(DEFAULT_CACHE_BYTES),
            path,
        })
    }

    pub fn name_from(path: &Path) -> String {
        path.file_stem().unwrap_or_default().to_string_lossy().chars().take(64).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLAIN: &str = "version = 1\nid = \"000102030405060708090a0b0c0d0e0f\"\nscheme = \"4+2\"\n\
                         cache_size = \"1MiB\"\ndevices = [\"disques/é 1\", \"/mnt/b\"]\n";

    fn parse(bytes: &[u8]) -> Result<PoolFile, String> {
        PoolFile::parse("/etc/ecfs/tank.toml".into(), bytes)
    }

    #[test]
    fn a_pool_file_reads_the_same_however_it_was_saved() {
        let marked = format!("\u{feff}{PLAIN}");
        let variants = [
            PLAIN.as_bytes().to_vec(),
            marked.as_bytes().to_vec(),
            PLAIN.replace('\n', "\r\n").into_bytes(),
            PLAIN.replace('\n', "\r").into_bytes(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            PLAIN.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            PLAIN.replace("4+2", "4 + 2").replace("1MiB", "1M").replace("/b\"", "/b//\"").into_bytes(),
            PLAIN.replace("\"1MiB\"", "1048576").replace("\"disques", "\"./disques").into_bytes(),
        ];
        for variant in variants {
            let file = parse(&variant).unwrap();
            assert_eq!(file.locations, ["/etc/ecfs/disques/é 1", "/mnt/b"]);
            assert_eq!(
                (&*file.name, file.scheme, file.cache_bytes),
                ("tank", Scheme::new(4, 2).ok(), 1 << 20)
            );
            assert_eq!(file.id.to_string(), "000102030405060708090a0b0c0d0e0f");
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        let latin1: Vec<u8> = PLAIN.chars().map(|letter| letter as u8).collect();
        let cases: [(Vec<u8>, &[&str]); 10] = [
            (format!("device_timeout = \"0s\"\n{PLAIN}").into(), &["line 1", "from 1ms to 1day"]),
            (format!("hedge_delay = \"soon\"\n{PLAIN}").into(), &["line 1", "such as \"90s\""]),
            (PLAIN.replace("cache_size", "cache_sise").into(), &["line 4", "unknown field `cache_sise`"]),
            (PLAIN.replace("4+2", "4-2").into(), &["line 3", "DATA+PARITY"]),
            (PLAIN.replace("1MiB", "lots").into(), &["line 4", "not a size"]),
            (PLAIN.replace("version = 1", "version = 7\nnew = 1").into(), &["version 7"]),
            (PLAIN.replace("scheme ", "scheme\u{a0}").into(), &["line 3", "U+00A0"]),
            (PLAIN.replace("\"4+2\"", "“4+2”").into(), &["line 3", "U+201C"]),
            (Vec::new(), &["empty", "ecfs import"]),
            (latin1, &["line 5", "UTF-8"]),
        ];
        for (bytes, expected) in cases {
            let problem = parse(&bytes).err().unwrap();
            assert!(expected.iter().all(|words| problem.contains(words)), "{problem}");
        }
    }
}
