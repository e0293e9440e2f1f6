//! Makes a connection to the primary among a database's servers.
//!
//! The server that last worked is asked first. One that is slow to answer keeps its whole deadline, but holds up
//! the next for only a moment, so that a lease outlasts a failover whatever the number of servers.

use std::collections::VecDeque;
use std::error::Error as _;
use std::io;
use std::net::{IpAddr, ToSocketAddrs};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use rustls::CertificateError;
use tokio::runtime::{Builder, Runtime};
use tokio::time::timeout;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Config, NoTls, SimpleQueryMessage};

use super::address::{Target, Transport};
use super::socket::Socket;
use super::{DatabaseAddress, DatabaseError};
use crate::device::printable;

/// How long a server is waited for before the next is asked as well.
const HEAD_START: Duration = Duration::from_millis(500);

pub struct Dialer {
    targets: Vec<Target>,
    deadline: Duration,
    /// The index of the target that last worked, once one has.
    last_good: OnceLock<AtomicUsize>,
}

/// A client, and the future that does its I/O.
type Connected = (Client, BoxFuture<'static, Result<(), tokio_postgres::Error>>);

/// Why one transport did not lead into a server.
enum Failure {
    /// The server does not take this transport, and may take another.
    Transport(String),
    Final(DatabaseError),
}

fn explain(error: &CertificateError) -> String {
    let advice = match error {
        CertificateError::UnknownIssuer
        | CertificateError::BadSignature
        | CertificateError::UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
            return "its certificate is from no authority that is trusted here\n  \
                    Name the authority's certificate, or the server's if that is self-signed, with ?sslrootcert=FILE."
                .into();
        }
        CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. } => {
            "\n  Use the certificate's name as the host. ?hostaddr=ADDRESS says where that host is."
        }
        _ => "",
    };
    format!("its certificate is not valid: {}{advice}", printable(&error.to_string()))
}

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Self {
        let refused = |reason| Self::Final(DatabaseError::Refused(reason));
        if let Some(answer) = error.as_db_error() {
            return match *answer.code() {
                SqlState::INVALID_AUTHORIZATION_SPECIFICATION => Self::Transport(printable(answer.message())),
                _ => Self::Final(error.into()),
            };
        }
        let Some(cause) = error.source() else { return Self::Final(error.into()) };
        // The driver tells its own complaints apart only by their words.
        let Some(cause) = cause.downcast_ref::<io::Error>() else {
            return match &*cause.to_string() {
                "server does not support TLS" => {
                    Self::Transport("it offers no TLS, and ?sslmode=disable is not given".into())
                }
                "password missing" => refused(
                    "it asks for a password, and the password file has no line for this host, port, database and user"
                        .into(),
                ),
                cause => refused(printable(&format!("{error}: {cause}"))),
            };
        };
        match cause.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(rustls::Error::InvalidCertificate(error)) => refused(explain(error)),
            Some(rustls::Error::AlertReceived(alert)) => Self::Transport(format!(
                "it does not take this client's certificate or kind of TLS: {alert:?}"
            )),
            Some(error) => Self::Transport(printable(&format!("TLS failed: {error}"))),
            None => Self::Final(error.into()),
        }
    }
}

/// Returns the first of `count` attempts to succeed, with its index, or else all their errors in order.
async fn first_success<T, F: Future<Output = Result<T, DatabaseError>>>(
    count: usize,
    first: usize,
    attempt: impl Fn(usize) -> F,
) -> Result<(usize, T), Vec<DatabaseError>> {
    let mut waiting: VecDeque<_> = (first..count).chain(0..first).collect();
    let (mut running, mut away, mut errors) = (FuturesUnordered::new(), Vec::new(), vec![None; count]);
    while errors.iter().any(Option::is_none) {
        running.extend(waiting.pop_front().map(|index| attempt(index).map(move |outcome| (index, outcome))));
        match timeout(HEAD_START, running.next()).await {
            Ok(Some((index, Ok(value)))) => return Ok((index, value)),
            Ok(Some((index, Err(error)))) => {
                away.extend(matches!(error, DatabaseError::Away(_)).then_some(index));
                errors[index] = Some(error);
            }
            // A standby may be promoted while a silent server is waited for.
            _ => waiting.extend(away.drain(..)),
        }
    }
    Err(errors.into_iter().flatten().collect())
}

/// Looks a name up on a thread of its own. On a thread of the runtime, a hung lookup would hold up the
/// closing of a connection to another server.
async fn resolve(name: &str) -> io::Result<Vec<IpAddr>> {
    if let Ok(ip) = name.parse() {
        return Ok(vec![ip]);
    }
    let ((sender, receiver), name) = (tokio::sync::oneshot::channel(), name.to_owned());
    let look_up = move || drop(sender.send((name, 0).to_socket_addrs()));
    std::thread::Builder::new().name("resolver".into()).spawn(look_up)?;
    Ok(receiver.await.map_err(io::Error::other)??.map(|address| address.ip()).collect())
}

async fn log_in(
    mut config: Config,
    Target { server, transports, .. }: &Target,
) -> Result<Connected, DatabaseError> {
    let mut reasons = Vec::new();
    for transport in transports {
        let outcome = match (transport, &server.host, server.ip) {
            (Transport::Plain, Host::Unix(directory), None) => {
                let socket = Socket::connect(&directory.join(format!(".s.PGSQL.{}", server.port))).await;
                let socket = socket
                    .map_err(|error| DatabaseError::Away(format!("error connecting to server: {error}")))?;
                let outcome = config.ssl_mode(SslMode::Disable).connect_raw(socket, NoTls).await;
                outcome.map(|(client, driver)| (client, driver.boxed()))
            }
            (Transport::Plain, ..) => {
                let outcome = config.ssl_mode(SslMode::Disable).connect(NoTls).await;
                outcome.map(|(client, driver)| (client, driver.boxed()))
            }
            (Transport::Tls(tls), ..) => {
                let outcome = config.ssl_mode(SslMode::Require).connect(tls.clone()).await;
                outcome.map(|(client, driver)| (client, driver.boxed()))
            }
        };
        match outcome.map_err(Failure::from) {
            Ok(connected) => return Ok(connected),
            Err(Failure::Transport(reason)) => reasons.push(reason),
            Err(Failure::Final(error)) => return Err(error),
        }
    }
    reasons.dedup();
    Err(DatabaseError::Refused(reasons.join("; ")))
}

async fn refuse_standby((client, driver): &mut Connected) -> Result<(), DatabaseError> {
    let answer = tokio::select! {
        biased;
        answer = client.simple_query("SELECT pg_is_in_recovery()") => answer?,
        ended = driver => return Err(ended.map_or_else(Into::into, |()| DatabaseError::Away("it hung up".into()))),
    };
    let is_primary = |message: &_| matches!(message, SimpleQueryMessage::Row(row) if matches!(row.try_get(0), Ok(Some("f"))));
    if answer.iter().any(is_primary) { Ok(()) } else { Err(DatabaseError::standby()) }
}

fn is_refusal(error: &DatabaseError) -> bool {
    !matches!(error, DatabaseError::Away(_))
}

impl Dialer {
    /// Reads the password and the certificates, and does not connect yet.
    pub fn new(address: &DatabaseAddress) -> Result<Self, DatabaseError> {
        Ok(Self {
            targets: address.targets()?,
            deadline: address.connect_deadline(),
            last_good: OnceLock::new(),
        })
    }

    /// The client works only while its caller blocks on the runtime.
    pub fn connect(&self) -> Result<(Client, Runtime), DatabaseError> {
        crate::locks::assert_may_block();
        let runtime = Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| DatabaseError::Away(error.to_string()))?;
        let last_good = self.last_good.get().map(|index| index.load(Relaxed));
        let reach = async |index: usize| {
            let outcome = timeout(self.deadline, self.reach(&self.targets[index])).await;
            outcome.unwrap_or_else(|_| Err(DatabaseError::Away("it did not answer in time".into())))
        };
        let outcome = runtime.block_on(first_success(self.targets.len(), last_good.unwrap_or(0), reach));
        let (index, (client, driver)) = outcome.map_err(|errors| self.sum_up(errors, last_good))?;
        self.last_good.get_or_init(|| index.into()).store(index, Relaxed);
        runtime.spawn(driver);
        Ok((client, runtime))
    }

    /// Connects to one of a target's addresses.
    async fn reach(&self, target: &Target) -> Result<Connected, DatabaseError> {
        let ips = match (target.server.ip, &target.server.host) {
            (Some(ip), _) => vec![ip],
            (None, Host::Unix(_)) => Vec::new(),
            (None, Host::Tcp(name)) => {
                resolve(name).await.map_err(|error| DatabaseError::Away(error.to_string()))?
            }
        };
        let attempt = async |index: usize| {
            let mut config = target.config.clone();
            if let Some(ip) = ips.get(index) {
                config.hostaddr(*ip);
            }
            let mut connected = log_in(config, target).await?;
            // With only one address there is no primary to choose, and each transaction checks for a standby
            // anyway.
            if self.targets.len() > 1 || ips.len() > 1 {
                refuse_standby(&mut connected).await?;
            }
            Ok(connected)
        };
        let outcome = first_success(ips.len().max(1), 0, attempt).await;
        outcome.map(|(_, connected)| connected).map_err(|mut errors| {
            let telling = errors.iter().position(is_refusal).unwrap_or(0);
            errors.swap_remove(telling)
        })
    }

    /// One error for all targets. A refusal is not waited out, unless the server that last worked is merely away.
    fn sum_up(&self, mut errors: Vec<DatabaseError>, last_good: Option<usize>) -> DatabaseError {
        if errors.len() == 1 {
            return errors.swap_remove(0);
        }
        let line = |(target, error): (&Target, &DatabaseError)| match error {
            DatabaseError::Away(reason) | DatabaseError::Refused(reason) => {
                format!("\n  {}: {reason}", target.server)
            }
            error => format!("\n  {}: {error}", target.server),
        };
        let lines: String = self.targets.iter().zip(&errors).map(line).collect();
        let is_refused = last_good.map_or(errors.iter().any(is_refusal), |index| is_refusal(&errors[index]));
        let message = format!("none of its hosts will do{lines}");
        if is_refused { DatabaseError::Refused(message) } else { DatabaseError::Away(message) }
    }
}
