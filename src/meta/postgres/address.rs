//! Where the database is, and how to be let in. An address holds no password, so it may be shown.

use std::io::ErrorKind;
use std::net::IpAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres_rustls::MakeRustlsConnect;
use url::form_urlencoded;

use crate::device::tls_provider;

const FORM: &str = "a database is postgres://USER@HOST:PORT/NAME, or postgres:///NAME?host=/SOCKET/DIRECTORY";
const NO_PASSWORD: &str = "a password in the URL would show in `ps` and in the pool file\n  \
                           Put it in ~/.pgpass, or in a file like it that ?passfile=FILE names.";

#[derive(Clone, Debug)]
pub struct DatabaseAddress {
    url: String,
    config: Config,
    root_certificates: Option<PathBuf>,
    password_file: Option<PathBuf>,
}

fn is_on_this_host(host: &Host) -> bool {
    match host {
        Host::Tcp(name) => {
            name == "localhost" || name.parse().is_ok_and(|address: IpAddr| address.is_loopback())
        }
        Host::Unix(_) => true,
    }
}

/// No error repeats the URL, as it may have a password in a place that was not foreseen.
impl FromStr for DatabaseAddress {
    type Err = String;

    fn from_str(url: &str) -> Result<Self, String> {
        if !url.starts_with("postgres://") && !url.starts_with("postgresql://") {
            return Err(FORM.into());
        }
        let (place, query) = url.split_once('?').unwrap_or((url, ""));
        let (mut passed_on, mut uses_tls, mut root_certificates, mut password_file) =
            (Vec::new(), None, None, None);
        for option in query.split('&') {
            let Some((name, value)) = form_urlencoded::parse(option.as_bytes()).next() else { continue };
            match (&*name, &*value) {
                ("sslmode", "disable") => uses_tls = Some(false),
                ("sslmode", "require" | "verify-ca" | "verify-full") => uses_tls = Some(true),
                ("sslmode", _) => return Err("sslmode is verify-full or disable".into()),
                ("sslrootcert" | "passfile", path) if !path.starts_with('/') => {
                    return Err(format!("{name} is an absolute path"));
                }
                ("sslrootcert", path) => root_certificates = Some(path.into()),
                ("passfile", path) => password_file = Some(path.into()),
                _ => passed_on.push(option),
            }
        }
        let mut config: Config = format!("{place}?{}", passed_on.join("&")).parse().map_err(|_| FORM)?;
        if config.get_password().is_some() {
            return Err(NO_PASSWORD.into());
        }
        if config.get_hosts().is_empty() {
            return Err(FORM.into());
        }
        let is_near = config.get_hosts().iter().all(is_on_this_host) && config.get_hostaddrs().is_empty();
        let uses_tls = uses_tls.unwrap_or(root_certificates.is_some() || !is_near);
        config.ssl_mode(if uses_tls { SslMode::Require } else { SslMode::Disable }).application_name("ecfs");
        Ok(Self { url: url.into(), config, root_certificates, password_file })
    }
}

impl std::fmt::Display for DatabaseAddress {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&self.url)
    }
}

impl DatabaseAddress {
    /// Reads the password and the certificates.
    pub(super) fn settings(&self) -> Result<(Config, MakeRustlsConnect), String> {
        let mut config = self.config.clone();
        if let Some(password) = self.password()? {
            config.password(password);
        }
        let mut roots = RootCertStore::empty();
        if let Some(path) = &self.root_certificates {
            let read = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
            roots.add_parsable_certificates(read.map_err(|error| format!("cannot read {path:?}: {error}"))?);
        } else if config.get_ssl_mode() == SslMode::Require {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        let tls =
            ClientConfig::builder_with_provider(tls_provider().into()).with_safe_default_protocol_versions();
        let tls = tls.map_err(|error| error.to_string())?.with_root_certificates(roots).with_no_client_auth();
        Ok((config, MakeRustlsConnect::new(tls)))
    }

    fn password(&self) -> Result<Option<String>, String> {
        if let Some(password) = std::env::var("PGPASSWORD").ok().filter(|_| self.password_file.is_none()) {
            return Ok(Some(password));
        }
        let named = self.password_file.clone().or_else(|| std::env::var_os("PGPASSFILE").map(PathBuf::from));
        let Some(path) = named.clone().or_else(|| Some(std::env::home_dir()?.join(".pgpass"))) else {
            return Ok(None);
        };
        match read_private(&path) {
            Ok(text) => Ok(self.password_in(&text)),
            Err(error) if error.kind() == ErrorKind::NotFound && named.is_none() => Ok(None),
            Err(error) => Err(format!("cannot use the password file {path:?}: {error}")),
        }
    }

    /// The password on the first line `HOST:PORT:DATABASE:USER:PASSWORD` that matches. A `*` matches
    /// anything.
    fn password_in(&self, text: &str) -> Option<String> {
        let Self { config, .. } = self;
        let host = match &config.get_hosts()[0] {
            Host::Tcp(name) => name,
            Host::Unix(_) => "localhost",
        };
        let (port, user) = (config.get_ports().first().unwrap_or(&5432).to_string(), config.get_user());
        let wanted = [Some(host), Some(&port), config.get_dbname().or(user), user];
        text.lines().map(fields_of).find_map(|mut fields| {
            let fits =
                fields.iter().zip(wanted).all(|(field, wanted)| field == "*" || Some(&**field) == wanted);
            (fits && fields.len() > wanted.len()).then(|| fields.swap_remove(wanted.len()))
        })
    }
}

fn read_private(path: &Path) -> std::io::Result<String> {
    if path.metadata()?.mode() & 0o077 != 0 {
        return Err(std::io::Error::other("others may read it; `chmod 600` mends that"));
    }
    std::fs::read_to_string(path)
}

/// Splits a line of a password file at its colons. A backslash escapes a colon or a backslash.
fn fields_of(line: &str) -> Vec<String> {
    let (mut fields, mut field, mut letters) = (Vec::new(), String::new(), line.chars());
    while let Some(letter) = letters.next() {
        match letter {
            ':' => fields.push(std::mem::take(&mut field)),
            '\\' => field.extend(letters.next()),
            _ => field.push(letter),
        }
    }
    fields.push(field);
    fields
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tls_is_the_default_for_another_host() {
        for (url, mode) in [
            ("postgres://db.example/tank", SslMode::Require),
            ("postgres://localhost/tank?hostaddr=192.0.2.1", SslMode::Require),
            ("postgres://db.example/tank?sslmode=disable", SslMode::Disable),
            ("postgres://127.0.0.1/tank", SslMode::Disable),
            ("postgresql:///tank?host=/run/postgresql", SslMode::Disable),
        ] {
            assert_eq!(url.parse::<DatabaseAddress>().unwrap().config.get_ssl_mode(), mode, "{url}");
        }
    }

    #[test]
    fn a_mistake_is_named_and_a_password_is_not_repeated() {
        for (url, words) in [
            ("postgres://anna:hunter2@db/tank", ".pgpass"),
            ("postgres://db/tank?password=hunter2", ".pgpass"),
            ("postgres://db/tank?pasword=hunter2", "postgres://USER@"),
            ("host=db password=hunter2", "postgres://USER@"),
            ("postgres:///tank", "postgres://USER@"),
            ("postgres://db/tank?sslmode=prefer", "verify-full"),
            ("postgres://db/tank?passfile=here", "absolute"),
        ] {
            let problem = url.parse::<DatabaseAddress>().unwrap_err();
            assert!(problem.contains(words) && !problem.contains("hunter2"), "{url}: {problem}");
        }
    }

    #[test]
    fn the_first_line_of_a_password_file_that_fits_counts() {
        let address: DatabaseAddress = "postgres://anna@db/tank".parse().unwrap();
        let text = "# note\ndb:1:*:*:no\n*:*:*\ndb:5432:*:anna:a\\:b\\\\\r\n*:*:*:*:later";
        assert_eq!(address.password_in(text).as_deref(), Some("a:b\\"));
    }
}
