//! Where the database is, and how to be let in. An address holds no password, so it may be shown.
//!
//! A URL means what it means to libpq, unless the first release gave it a meaning that is safer.

mod password;
mod tls;
mod url;
mod verifier;

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use tokio_postgres::Config;
use tokio_postgres::config::Host;

use password::{Login, Passwords};
pub(super) use tls::Transport;
use tls::{TlsFiles, TlsMode};

use super::DatabaseError;

const CONNECT_DEADLINE: Duration = Duration::from_secs(5);

#[derive(Clone, Debug)]
pub struct DatabaseAddress {
    url: String,
    /// What all servers have in common. It names no host.
    config: Config,
    /// At least one.
    servers: Vec<Server>,
    tls_mode: TlsMode,
    tls_files: TlsFiles,
    password_file: Option<PathBuf>,
}

/// One of the hosts of a URL.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Server {
    pub host: Host,
    /// Given by `hostaddr`. The host's name is then only for the certificate and the password file.
    pub ip: Option<IpAddr>,
    pub port: u16,
}

/// A server, with all that is needed to be let in there.
pub(super) struct Target {
    pub server: Server,
    pub config: Config,
    /// There is at least one transport. Each is tried if the server refuses the one before.
    pub transports: Vec<Transport>,
}

impl std::fmt::Display for DatabaseAddress {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&self.url)
    }
}

impl std::fmt::Display for Server {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match &self.host {
            Host::Tcp(name) => write!(f, "{name}, port {}", self.port),
            Host::Unix(directory) => write!(f, "{}, port {}", directory.display(), self.port),
        }
    }
}

impl Server {
    fn is_socket(&self) -> bool {
        matches!(self.host, Host::Unix(_)) && self.ip.is_none()
    }

    fn is_on_this_host(&self) -> bool {
        match &self.host {
            _ if self.ip.is_some() => false,
            Host::Tcp(name) => name == "localhost" || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback()),
            Host::Unix(_) => true,
        }
    }
}

/// The value of an environment variable. For libpq an empty one is not set.
fn variable(name: &str) -> Option<std::ffi::OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

/// A text file's bytes, without the byte order mark that some editors put first.
fn read_text(path: &std::path::Path) -> std::io::Result<Vec<u8>> {
    let bytes = std::fs::read(path)?;
    Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).to_vec())
}

impl DatabaseAddress {
    /// How long each server has to let a connection in.
    pub(super) fn connect_deadline(&self) -> Duration {
        self.config.get_connect_timeout().copied().unwrap_or(CONNECT_DEADLINE)
    }

    /// Reads the passwords and the certificates.
    pub(super) fn targets(&self) -> Result<Vec<Target>, DatabaseError> {
        let user = self.user()?;
        let login = Login { database: self.config.get_dbname().unwrap_or(&user), user: &user };
        let passwords = Passwords::read(self.password_file.as_deref())?;
        // A server offers no TLS on a Unix socket.
        let mode = if self.servers.iter().all(Server::is_socket) { TlsMode::Disable } else { self.tls_mode };
        let transports = tls::transports(mode, &self.tls_files)?;
        let target = |server: &Server| {
            let mut config = self.config.clone();
            config.user(&user).port(server.port).application_name("ecfs");
            // The first release gave the first host's password to all, and a failover may depend on that.
            let password = [server, &self.servers[0]].iter().find_map(|server| passwords.find(server, login));
            if let Some(password) = password {
                config.password(password);
            }
            match &server.host {
                Host::Tcp(name) => config.host(name),
                Host::Unix(directory) => config.host_path(directory),
            };
            let transports = if server.is_socket() { vec![Transport::Plain] } else { transports.clone() };
            Target { server: server.clone(), config, transports }
        };
        Ok(self.servers.iter().map(target).collect())
    }

    fn user(&self) -> Result<String, DatabaseError> {
        let named =
            self.config.get_user().map(String::from).or_else(|| variable("PGUSER")?.into_string().ok());
        named.map_or_else(whoami::username, Ok).map_err(|error| {
            DatabaseError::Settings(format!(
                "the URL names no user, and this process has no user name: {error}"
            ))
        })
    }
}
