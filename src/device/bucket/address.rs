//! A bucket's location and options, and the credentials that they lead to.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use crate::size::parse_size;

const OPTIONS: &str = "endpoint, region, credentials, environment, capacity and timeout";
const USUAL_TIMEOUT: Duration = Duration::from_secs(60);

pub struct BucketAddress {
    pub bucket: String,
    /// The keys' prefix, with no slash at either end.
    pub prefix: String,
    endpoint: Option<String>,
    region: Option<String>,
    source: Source,
    pub capacity: Option<u64>,
    /// How long a request may make no progress.
    pub timeout: Duration,
}

/// Where settings come from that the location does not have.
enum Source {
    /// Environment variables whose names start with this prefix and an underscore.
    Environment(String),
    File(String),
    /// The cloud's metadata address.
    Instance,
}

pub struct Settings {
    /// `None` for AWS itself.
    pub endpoint: Option<String>,
    pub region: Option<String>,
    /// `None` to ask the cloud's metadata address.
    pub keys: Option<Keys>,
}

pub struct Keys {
    pub id: String,
    pub secret: String,
    pub token: Option<String>,
}

fn is_word(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|letter| letter.is_ascii_alphanumeric() || "._-".contains(letter))
}

fn checked_endpoint(text: &str) -> Result<String, String> {
    let is_plain = |uri: &hyper::Uri| {
        let has_plain_host = uri.authority().is_some_and(|host| !host.as_str().contains('@'));
        matches!(uri.scheme_str(), Some("http" | "https")) && has_plain_host && uri.query().is_none()
    };
    let uri = text.parse().ok().filter(is_plain).filter(|_| url::Url::parse(text).is_ok());
    uri.map(|_| text.trim_end_matches('/').into())
        .ok_or("an endpoint is https://HOST or http://HOST:PORT".into())
}

fn checked_region(text: &str) -> Result<String, String> {
    if is_word(text) { Ok(text.into()) } else { Err(format!("{text:?} cannot name a region")) }
}

fn checked_timeout(text: &str) -> Result<Duration, String> {
    let timeout =
        humantime::parse_duration(text).ok().filter(|timeout| (1..=3600).contains(&timeout.as_secs()));
    timeout.ok_or("a timeout is from 1s to 1h".into())
}

impl BucketAddress {
    /// `text` is what follows `s3://`.
    pub fn parse(text: &str) -> Result<Self, String> {
        let (place, options) = text.split_once('?').unwrap_or((text, ""));
        let (bucket, prefix) = place.split_once('/').unwrap_or((place, ""));
        if !is_word(bucket) || bucket.starts_with('.') {
            return Err("a bucket is s3://BUCKET/PREFIX".into());
        }
        let prefix = object_store::path::Path::parse(prefix).map_err(|_| "that prefix cannot start a key")?;
        let (mut endpoint, mut region, mut capacity, mut sources) = (None, None, None, Vec::new());
        let mut timeout = USUAL_TIMEOUT;
        for option in options.split('&').filter(|option| !option.is_empty()) {
            match option.split_once('=').unwrap_or((option, "")) {
                ("endpoint", value) => endpoint = Some(checked_endpoint(value)?),
                ("region", value) => region = Some(checked_region(value)?),
                ("capacity", value) => capacity = Some(parse_size(value)?),
                ("timeout", value) => timeout = checked_timeout(value)?,
                ("credentials", "instance") => sources.push(Source::Instance),
                ("credentials", path) if path.starts_with('/') => sources.push(Source::File(path.into())),
                ("credentials", _) => {
                    return Err("credentials is a file's absolute path, or `instance`".into());
                }
                ("environment", start) if is_word(start) => sources.push(Source::Environment(start.into())),
                ("environment", _) => {
                    return Err("environment is how the variables' names start, as AWS".into());
                }
                (name, _) => return Err(format!("there is no option {name:?}; there are {OPTIONS}")),
            }
        }
        if sources.len() > 1 {
            return Err("give only one of credentials and environment".into());
        }
        let source = sources.pop().unwrap_or(Source::Environment("AWS".into()));
        Ok(Self { bucket: bucket.into(), prefix: prefix.into(), endpoint, region, source, capacity, timeout })
    }

    /// The host and port of the bucket's service, or its region at AWS, as far as that can be known.
    pub fn service(&self) -> String {
        let place = |settings: Settings| settings.endpoint.or(settings.region);
        let place = self.endpoint.clone().or_else(|| place(self.settings().ok()?)).unwrap_or_default();
        place.rsplit("://").next().unwrap_or_default().to_ascii_lowercase()
    }

    /// The endpoint, region and keys. Fails rather than fall back on any host that the user has not named.
    pub fn settings(&self) -> Result<Settings, String> {
        let (start, values) = match &self.source {
            Source::Environment(start) => (start.as_str(), environment()),
            Source::File(path) => ("AWS", read_private_file(path)?),
            Source::Instance => ("AWS", BTreeMap::new()),
        };
        let value = |names: &[&str]| {
            let is_in_file = matches!(self.source, Source::File(_));
            let found = names.iter().find_map(|name| {
                values.get(&format!("{start}_{name}")).or(values.get(*name).filter(|_| is_in_file))
            });
            found.filter(|value| !value.is_empty()).cloned()
        };
        let keys = match (&self.source, value(&["ACCESS_KEY_ID"]).zip(value(&["SECRET_ACCESS_KEY"]))) {
            (Source::Instance, _) => None,
            (_, Some((id, secret))) => Some(Keys { id, secret, token: value(&["SESSION_TOKEN"]) }),
            (Source::File(path), None) => {
                return Err(format!("{path:?} lacks aws_access_key_id or aws_secret_access_key"));
            }
            (Source::Environment(_), None) => {
                return Err(format!(
                    "it has no credentials: set {start}_ACCESS_KEY_ID and {start}_SECRET_ACCESS_KEY, \
                     or add ?credentials=FILE"
                ));
            }
        };
        let in_headers = keys.iter().flat_map(|keys| keys.token.iter().chain([&keys.id]));
        if !in_headers.flat_map(|text| text.chars()).all(|letter| letter.is_ascii_graphic()) {
            return Err("its access key id or token has a character that none can have".into());
        }
        let endpoint = self.endpoint.clone().or(value(&["ENDPOINT_URL_S3", "ENDPOINT_URL", "ENDPOINT"]));
        let region = self.region.clone().or(value(&["REGION", "DEFAULT_REGION"]));
        if endpoint.is_none() && region.is_none() {
            return Err("add ?endpoint=https://HOST, or for AWS itself ?region=REGION".into());
        }
        Ok(Settings {
            endpoint: endpoint.as_deref().map(checked_endpoint).transpose()?,
            region: region.as_deref().map(checked_region).transpose()?,
            keys,
        })
    }
}

fn environment() -> BTreeMap<String, String> {
    let as_text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
        name.into_string().ok().zip(value.into_string().ok())
    };
    std::env::vars_os().filter_map(as_text).collect()
}

/// Lines of `NAME=VALUE`, as in a shell's file or in AWS's own with one profile.
fn read_private_file(path: &str) -> Result<BTreeMap<String, String>, String> {
    let mut text = String::new();
    let read = File::open(path)
        .and_then(|file| (&file).take(64 << 10).read_to_string(&mut text).and(file.metadata()));
    if read.map_err(|error| format!("cannot read {path:?}: {error}"))?.mode() & 0o077 != 0 {
        return Err(format!("others may read {path:?}; `chmod 600` mends that"));
    }
    let mut values = BTreeMap::new();
    let lines = text.trim_start_matches('\u{feff}').split(['\r', '\n']).map(str::trim);
    for (name, value) in
        lines.filter(|line| !line.starts_with(['#', ';'])).filter_map(|line| line.split_once('='))
    {
        let name = name.trim_start_matches("export ").trim().to_ascii_uppercase();
        if values.insert(name, value.trim().trim_matches(['"', '\'']).into()).is_some() {
            return Err(format!("{path:?} has a setting twice; give each profile a file of its own"));
        }
    }
    Ok(values)
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    fn from_file(text: &str, mode: u32, options: &str) -> Result<Settings, String> {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        file.write_all(text.as_bytes()).unwrap();
        file.as_file().set_permissions(PermissionsExt::from_mode(mode)).unwrap();
        BucketAddress::parse(&format!("b/p?credentials={}{options}", file.path().display()))?.settings()
    }

    #[test]
    fn a_private_file_is_read_in_either_style() {
        for text in [
            "[default]\r\naws_access_key_id = id\r\naws_secret_access_key = a/b=\r\nregion = here\r\n",
            "# mine\nexport AWS_ACCESS_KEY_ID=id\nAWS_SECRET_ACCESS_KEY='a/b='\nAWS_REGION=here",
        ] {
            let Settings { endpoint, region, keys } = from_file(text, 0o600, "").unwrap();
            let keys = keys.unwrap();
            assert_eq!((endpoint, &*region.unwrap(), &*keys.id, &*keys.secret), (None, "here", "id", "a/b="));
        }
    }

    #[test]
    fn nothing_that_is_left_out_falls_back_on_another_host() {
        let keys = "aws_access_key_id=id\naws_secret_access_key=secret\n";
        let problem = |outcome: Result<Settings, String>| outcome.err().unwrap();
        assert!(problem(from_file(keys, 0o600, "")).contains("?endpoint="));
        assert!(problem(from_file(keys, 0o640, "&region=r")).contains("chmod 600"));
        assert!(problem(from_file(&keys.repeat(2), 0o600, "&region=r")).contains("twice"));
        assert!(problem(from_file("aws_access_key_id=id", 0o600, "&region=r")).contains("lacks"));
        let settings = |options| BucketAddress::parse(&format!("b/p?region=r&{options}")).unwrap().settings();
        assert!(problem(settings("environment=ECFS_UNSET")).contains("ECFS_UNSET_ACCESS_KEY_ID"));
        assert!(settings("credentials=instance").unwrap().keys.is_none());
    }
}
