//! Accepts connections, and speaks TLS and HTTP on them.
//!
//! Each connection has a thread, which also does its disk I/O. So a request never changes threads, and a disk
//! that hangs holds up only the connections that use it.

use std::cell::Cell;
use std::convert::Infallible;
use std::io;
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Bytes, Incoming};
use hyper::server::conn::http1;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, BufReader};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_rustls::TlsAcceptor;

use super::Node;
use super::sessions::ConnectionId;
use crate::device::Aligned;
use crate::device::node::wire::{CALL_HEADER, Call, Fault, IDLE_LIMIT, MAX_BODY_BYTES, ROUTE};
use crate::device::node::{ClusterSecret, SOCKET_BUFFER_BYTES};
use crate::locks::{Condvar, Mutex};

const MAX_CONNECTIONS: usize = 4096;
/// The limit on connections that have not proved the secret yet.
const MAX_HANDSHAKES: usize = 128;
const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(3);
const MAX_HEADERS: usize = 16;
const MAX_CALL_BYTES: usize = 2048;
/// The largest buffer of a connection, which also bounds the size of a request's head.
const READ_BUFFER_BYTES: usize = 256 << 10;

/// Counts the permits that are taken.
#[derive(Default)]
struct Semaphore(Mutex<usize>, Condvar);

struct Permit(Arc<Semaphore>);

impl Semaphore {
    fn acquire(self: &Arc<Self>, limit: usize) -> Permit {
        let mut taken = self.0.lock_when(&self.1, |taken| *taken < limit);
        *taken += 1;
        Permit(self.clone())
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        *self.0.0.lock() -= 1;
        self.0.1.notify_one();
    }
}

/// Never returns. Connections beyond the limits wait to be accepted.
pub fn listen(node: &Arc<Node>, listener: &TcpListener, secret: &ClusterSecret) {
    let (connections, handshakes) = (Arc::<Semaphore>::default(), Arc::<Semaphore>::default());
    for id in 0.. {
        let permits = (connections.acquire(MAX_CONNECTIONS), handshakes.acquire(MAX_HANDSHAKES));
        let (node, tls) = (node.clone(), TlsAcceptor::from(secret.server.clone()));
        let started = listener.accept().and_then(|(socket, peer)| {
            std::thread::Builder::new().name("connection".into()).spawn(move || {
                let (_connection, handshake) = permits;
                if let Err(error) = serve_connection(&node, id, socket, &tls, handshake) {
                    log::debug!("{peer}: {error}");
                }
                node.note_closed(id);
            })
        });
        if let Err(error) = started {
            log::warn!("cannot take a connection: {error}");
            std::thread::sleep(Duration::from_secs(1));
        }
    }
}

fn serve_connection(
    node: &Node,
    id: ConnectionId,
    socket: TcpStream,
    tls: &TlsAcceptor,
    handshake: Permit,
) -> io::Result<()> {
    socket.set_nodelay(true)?;
    socket.set_nonblocking(true)?;
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let socket = BufReader::with_capacity(SOCKET_BUFFER_BYTES, tokio::net::TcpStream::from_std(socket)?);
        let stream = timeout(HANDSHAKE_DEADLINE, tls.accept(socket)).await??;
        drop(handshake);
        serve_http(node, id, stream).await
    })
}

pub async fn serve_http(
    node: &Node,
    id: ConnectionId,
    stream: impl AsyncRead + AsyncWrite + Unpin,
) -> io::Result<()> {
    let last_answer = &Cell::new(Instant::now());
    let service = hyper::service::service_fn(|request| async move {
        let outcome = handle(node, id, request).await;
        last_answer.set(Instant::now());
        Ok::<_, Infallible>(respond(outcome))
    });
    let mut builder = http1::Builder::new();
    builder.max_headers(MAX_HEADERS).max_buf_size(READ_BUFFER_BYTES).auto_date_header(false).half_close(true);
    // A single time limit covers a client that is idle, sends slowly or does not take its answer.
    let watchdog = async {
        while last_answer.get().elapsed() < IDLE_LIMIT {
            sleep_until(last_answer.get() + IDLE_LIMIT).await;
        }
    };
    tokio::select! {
        biased;
        served = builder.serve_connection(TokioIo::new(stream), service) => served.map_err(io::Error::other),
        () = watchdog => Err(io::ErrorKind::TimedOut.into()),
    }
}

async fn handle(node: &Node, id: ConnectionId, request: Request<Incoming>) -> Result<Bytes, Fault> {
    let (head, mut body) = request.into_parts();
    let length = body.size_hint().exact().filter(|&length| length <= MAX_BODY_BYTES as u64);
    let length = length.ok_or_else(|| Fault::refused("a body has a stated length of at most 4 MiB"))?;
    let mut bytes = if length > 0 { Aligned::with_capacity(length as usize) } else { Aligned::default() };
    while let Some(frame) = body.frame().await {
        bytes.extend(&frame.map_err(Fault::refused)?.into_data().unwrap_or_default());
    }
    let name = head.uri.path().strip_prefix(ROUTE).filter(|_| head.method == Method::POST);
    let name = name.ok_or_else(|| Fault::refused(format!("it answers only POST {ROUTE}NAME")))?;
    node.served(name)?;
    let call = head.headers.get(CALL_HEADER).filter(|call| call.len() <= MAX_CALL_BYTES);
    let call = call.ok_or_else(|| Fault::refused("a request has a call of at most 2 KiB"))?;
    node.answer(name, id, serde_json::from_slice::<Call>(call.as_bytes()).map_err(Fault::refused)?, &bytes)
}

fn respond(outcome: Result<Bytes, Fault>) -> Response<Full<Bytes>> {
    let status = match outcome {
        Ok(_) => StatusCode::OK,
        Err(Fault::NotFound) => StatusCode::NOT_FOUND,
        Err(Fault::Full) => StatusCode::INSUFFICIENT_STORAGE,
        Err(Fault::InUse) => StatusCode::LOCKED,
        Err(Fault::Gone) => StatusCode::GONE,
        Err(Fault::Superseded | Fault::SessionEnded) => StatusCode::CONFLICT,
        Err(Fault::Refused(_)) => StatusCode::BAD_REQUEST,
        Err(Fault::Io(_)) => StatusCode::INTERNAL_SERVER_ERROR,
    };
    let body = outcome.unwrap_or_else(|fault| serde_json::to_vec(&fault).unwrap_or_default().into());
    let mut response = Response::new(Full::new(body));
    *response.status_mut() = status;
    response
}
