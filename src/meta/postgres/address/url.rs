//! Reads a database's URL. No error repeats the URL or an option's value, as either may hold a password.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use percent_encoding::percent_decode_str;
use tokio_postgres::Config;
use tokio_postgres::config::Host;

use super::tls::{Authorities, TlsFiles, TlsMode};
use super::{DatabaseAddress, Server};

const DEFAULT_PORT: u16 = 5432;
/// The options that the driver reads for itself.
const PASSED_ON: [&str; 13] = [
    "application_name",
    "channel_binding",
    "connect_timeout",
    "dbname",
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "keepalives_retries",
    "load_balance_hosts",
    "options",
    "sslnegotiation",
    "tcp_user_timeout",
    "user",
];

#[derive(Debug, thiserror::Error)]
enum UrlError {
    #[error("a database is postgres://USER@HOST:PORT/NAME, or postgres:///NAME?host=/SOCKET/DIRECTORY")]
    Form,
    #[error(
        "a password in the URL would show in `ps` and in the pool file\n  \
         Put it in ~/.pgpass, or in a file like it that ?passfile=FILE names."
    )]
    Password,
    #[error(
        "the option sslpassword would show in `ps` and in the pool file\n  \
         Give sslkey a key without a passphrase, which `openssl pkey` writes."
    )]
    KeyPassword,
    #[error("the option {0:?} is not one that ecfs takes in postgres://USER@HOST:PORT/NAME?OPTION=VALUE")]
    UnknownOption(String),
    #[error("an option in the URL is not of the form OPTION=VALUE")]
    MalformedOption,
    #[error("the option {0} has a value that it cannot take")]
    BadValue(String),
    #[error("the option {0} is {1}")]
    Expected(String, &'static str),
}

/// What follows the `?`.
#[derive(Default)]
struct Options {
    passed_on: Vec<String>,
    hosts: Vec<Host>,
    ips: Vec<IpAddr>,
    ports: Vec<u16>,
    tls_mode: Option<TlsMode>,
    tls_files: TlsFiles,
    password_file: Option<PathBuf>,
}

fn driver_config(options: &str) -> Option<Config> {
    format!("postgres://?{}", options.replace('@', "%40")).parse().ok()
}

impl Options {
    fn add(&mut self, option: &str) -> Result<(), UrlError> {
        let (name, encoded) = option.split_once('=').ok_or(UrlError::MalformedOption)?;
        let name = &*percent_decode_str(name).decode_utf8_lossy();
        let value = &*percent_decode_str(encoded).decode_utf8_lossy();
        let bad_value = || UrlError::BadValue(name.into());
        let expected = |what| UrlError::Expected(name.into(), what);
        let parsed = |option: &str| driver_config(option).ok_or_else(bad_value);
        let path = || match Path::new(value) {
            path if path.is_relative() => Err(expected("an absolute path")),
            path if path.exists() => Ok(Some(path.into())),
            // The first release read a plus sign as a space.
            path => Ok(Some(PathBuf::from(value.replace('+', " ")))
                .filter(|spaced| spaced.exists())
                .or(Some(path.into()))),
        };
        match (name, value) {
            ("password", _) => return Err(UrlError::Password),
            ("sslpassword", _) => return Err(UrlError::KeyPassword),
            ("host", _) if value.starts_with('/') && Path::new(value).is_dir() => {
                self.hosts.extend_from_slice(parsed(option)?.get_hosts())
            }
            ("host", _) => {
                for host in encoded.replace("%2C", ",").replace("%2c", ",").split(',') {
                    self.hosts.extend_from_slice(parsed(&format!("host={host}"))?.get_hosts());
                }
            }
            ("hostaddr", _) => self.ips.extend(parsed(option)?.get_hostaddrs()),
            ("port", _) => self.ports.extend(parsed(option)?.get_ports()),
            ("passfile", _) => self.password_file = path()?,
            ("sslcert", _) => self.tls_files.certificate = path()?,
            ("sslkey", _) => self.tls_files.key = path()?,
            ("sslrootcert", "system") => self.tls_files.authorities = Some(Authorities::System),
            ("sslrootcert", _) => self.tls_files.authorities = path()?.map(Authorities::File),
            ("sslmode", "disable") => self.tls_mode = Some(TlsMode::Disable),
            ("sslmode", "allow") => self.tls_mode = Some(TlsMode::Allow),
            ("sslmode", "prefer") => self.tls_mode = Some(TlsMode::Prefer),
            ("sslmode", "require" | "verify-ca") | ("ssl", "true") => self.tls_mode = Some(TlsMode::Require),
            ("sslmode", "verify-full") => self.tls_mode = Some(TlsMode::VerifyFull),
            ("sslmode", _) => {
                return Err(expected("disable, allow, prefer, require, verify-ca or verify-full"));
            }
            ("target_session_attrs", "any" | "primary" | "read-write") => {}
            ("target_session_attrs", _) => {
                return Err(expected("any, primary or read-write, as ecfs needs the primary"));
            }
            ("gssencmode", "disable" | "prefer") | ("fallback_application_name", _) => {}
            ("gssencmode", _) => return Err(expected("disable or prefer, as ecfs has no GSSAPI")),
            ("keepalives_count", _) => {
                let renamed = format!("keepalives_retries={encoded}");
                parsed(&renamed).map(|_| self.passed_on.push(renamed))?
            }
            _ if PASSED_ON.contains(&name) => parsed(option).map(|_| self.passed_on.push(option.into()))?,
            _ if name.bytes().all(|byte| byte.is_ascii_alphabetic() || b"_-".contains(&byte)) => {
                return Err(UrlError::UnknownOption(name.into()));
            }
            _ => return Err(UrlError::MalformedOption),
        }
        Ok(())
    }

    /// The hosts before the `?`, and then those of the options.
    fn servers(&self, place: &Config) -> Result<Vec<Server>, UrlError> {
        let is_named = |host: &&Host| **host != Host::Tcp(String::new());
        let mut hosts: Vec<_> =
            place.get_hosts().iter().chain(&self.hosts).filter(is_named).cloned().collect();
        if hosts.is_empty() {
            hosts.extend(self.ips.iter().map(|ip| Host::Tcp(ip.to_string())));
        }
        let mut ports = [place.get_ports(), &self.ports].concat();
        if ports.len() != hosts.len() && !self.ports.is_empty() {
            ports.clone_from(&self.ports);
        }
        if hosts.is_empty() {
            return Err(UrlError::Form);
        } else if ports.len() > 1 && ports.len() != hosts.len() {
            return Err(UrlError::Expected("port".into(), "one port, or one for each host"));
        } else if !self.ips.is_empty() && self.ips.len() != hosts.len() {
            return Err(UrlError::Expected("hostaddr".into(), "one address for each host"));
        }
        let server = |(index, host)| Server {
            host,
            ip: self.ips.get(index).copied(),
            port: ports.get(index).or(ports.first()).copied().unwrap_or(DEFAULT_PORT),
        };
        Ok(hosts.into_iter().enumerate().map(server).collect())
    }
}

fn parse(url: &str) -> Result<DatabaseAddress, UrlError> {
    let rest = ["postgres://", "postgresql://"].iter().find_map(|scheme| url.strip_prefix(scheme));
    let rest = rest.ok_or(UrlError::Form)?;
    let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
    // In `USER:PASS?WORD@HOST`, what looks like an option is the rest of a password.
    let may_be_cut_password = place.contains(':') && !place.contains('@') && query.contains('@');
    let hide = |error| if may_be_cut_password { UrlError::Password } else { error };
    let place: Config = format!("postgres://{place}").parse().map_err(|_| hide(UrlError::Form))?;
    if place.get_password().is_some() {
        return Err(UrlError::Password);
    }
    let mut options = Options::default();
    query
        .split('&')
        .filter(|option| !option.is_empty())
        .try_for_each(|option| options.add(option))
        .map_err(hide)?;

    let mut config = driver_config(&options.passed_on.join("&")).ok_or(UrlError::Form)?;
    if let (None, Some(user)) = (config.get_user(), place.get_user().filter(|user| !user.is_empty())) {
        config.user(user);
    }
    if let (None, Some(name)) = (config.get_dbname(), place.get_dbname()) {
        config.dbname(name);
    }
    let servers = options.servers(&place)?;
    let Options { tls_mode, tls_files, password_file, .. } = options;
    let needs_tls = tls_files != TlsFiles::default() || !servers.iter().all(Server::is_on_this_host);
    let tls_mode = tls_mode.unwrap_or(if needs_tls { TlsMode::VerifyFull } else { TlsMode::Disable });
    if matches!(tls_mode, TlsMode::Allow | TlsMode::Prefer)
        && tls_files.authorities == Some(Authorities::System)
    {
        return Err(UrlError::Expected("sslmode".into(), "verify-full with sslrootcert=system"));
    }
    Ok(DatabaseAddress { url: url.into(), config, servers, tls_mode, tls_files, password_file })
}

impl FromStr for DatabaseAddress {
    type Err = String;

    fn from_str(url: &str) -> Result<Self, String> {
        parse(url).map_err(|error| error.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tls_is_the_default_for_another_host() {
        for (url, mode) in [
            ("postgres://db.example/tank", TlsMode::VerifyFull),
            ("postgres://localhost/tank?hostaddr=192.0.2.1", TlsMode::VerifyFull),
            ("postgres://localhost,db.example/tank", TlsMode::VerifyFull),
            ("postgres://localhost/tank?sslrootcert=system", TlsMode::VerifyFull),
            ("postgres://db.example/tank?sslmode=disable", TlsMode::Disable),
            ("postgres://127.0.0.1/tank", TlsMode::Disable),
            ("postgresql:///tank?host=/run/postgresql", TlsMode::Disable),
        ] {
            assert_eq!(parse(url).unwrap().tls_mode, mode, "{url}");
        }
    }

    #[test]
    fn each_host_gets_its_port() {
        for (url, servers) in [
            ("postgres://a:1,[::1],b:3/tank", "a, port 1; ::1, port 5432; b, port 3"),
            ("postgres:///tank?host=a,/run/b&port=1,2", "a, port 1; /run/b, port 2"),
            ("postgres:///tank?host=a%2Cb&port=1", "a, port 1; b, port 1"),
            ("postgres://a/tank?port=1", "a, port 1"),
            ("postgres://a/tank?host=b&port=1", "a, port 5432; b, port 1"),
            ("postgres://:1/tank?host=/run/b", "/run/b, port 1"),
            ("postgres://%2Frun%2Fb/tank", "/run/b, port 5432"),
            ("postgres:///tank?hostaddr=192.0.2.1", "192.0.2.1, port 5432"),
        ] {
            let found: Vec<_> = parse(url).unwrap().servers.iter().map(Server::to_string).collect();
            assert_eq!(found.join("; "), servers, "{url}");
        }
    }

    #[test]
    fn an_option_overrides_the_user_and_the_database() {
        let config =
            parse("postgres://anna@db:1/tank?user=bert@corp&dbname=vat&keepalives_count=3").unwrap().config;
        assert_eq!((config.get_user(), config.get_dbname()), (Some("bert@corp"), Some("vat")));
        assert_eq!(config.get_keepalives_retries(), Some(3));
    }

    #[test]
    fn a_mistake_is_named_and_a_password_is_not_repeated() {
        for (url, words) in [
            ("postgres://anna:hunter2@db/tank", ".pgpass"),
            ("postgres://anna:1?hunter=2@db/tank", ".pgpass"),
            ("postgres://anna:hunter?2@db/tank", ".pgpass"),
            ("postgres://db/tank?password=hunter2", ".pgpass"),
            ("postgres://db/tank?sslpassword=hunter2", "sslpassword"),
            ("postgres://db/tank?pasword=hunter2", "\"pasword\""),
            ("postgres://db/tank?password:hunter2", "OPTION=VALUE"),
            ("postgres://db/tank?password:hunter=2", "OPTION=VALUE"),
            ("host=db password=hunter2", "postgres://USER@"),
            ("postgres:///tank", "postgres://USER@"),
            ("postgres://db/tank?sslcrl=/list", "\"sslcrl\""),
            ("postgres://db/tank?connect_timeout=hunter2", "connect_timeout"),
            ("postgres://db/tank?sslmode=hunter2", "verify-full"),
            ("postgres://db/tank?sslmode=prefer&sslrootcert=system", "verify-full"),
            ("postgres://db/tank?target_session_attrs=standby", "target_session_attrs"),
            ("postgres://a,b,c/tank?port=1,2", "port"),
            ("postgres://db/tank?passfile=here", "absolute"),
        ] {
            let problem = url.parse::<DatabaseAddress>().unwrap_err();
            assert!(problem.contains(words) && !problem.contains("hunter"), "{url}: {problem}");
        }
    }
}
