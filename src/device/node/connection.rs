//! The transport over TLS and HTTP. A connection runs on its caller's thread, which spares a hand-off for each request.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::time::{Duration, Instant};

use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Bytes};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use tokio::io::BufReader;
use tokio::net::TcpStream;
use tokio::runtime::{Builder, Runtime};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::transport::{Answer, CONNECT_DEADLINE, Connection, Ending, Endpoint, Transport};
use super::wire::{CALL_HEADER, Call, Fault, IDLE_LIMIT, MAX_BODY_BYTES, ROUTE};
use super::{ClusterSecret, NodeAddress};
use crate::device::DeviceError;

/// TLS alone would read a few KiB at a time.
pub const SOCKET_BUFFER_BYTES: usize = 64 << 10;

struct TlsEndpoint {
    addresses: Vec<SocketAddr>,
    tls: TlsConnector,
    route: String,
}

struct TlsConnection {
    route: String,
    sender: SendRequest<Full<Bytes>>,
    runtime: Runtime,
    last_used: Instant,
}

/// Why a node could not be heard.
pub fn explain(error: &io::Error) -> DeviceError {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(_)) => DeviceError::remote("its node has another secret"),
        _ => DeviceError::remote(format!("its node cannot be reached: {error}")),
    }
}

impl Transport for ClusterSecret {
    fn resolve(&self, address: &NodeAddress) -> io::Result<Box<dyn Endpoint>> {
        Ok(Box::new(TlsEndpoint {
            addresses: (&*address.host, address.port).to_socket_addrs()?.collect(),
            tls: self.client.clone().into(),
            route: format!("{ROUTE}{}", address.name),
        }))
    }
}

impl Endpoint for TlsEndpoint {
    fn connect(&self) -> io::Result<Box<dyn Connection>> {
        crate::locks::assert_may_block();
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let mut sender = Err(io::ErrorKind::AddrNotAvailable.into());
        for &address in &self.addresses {
            let attempt = async { timeout(CONNECT_DEADLINE, self.connect_to(address)).await? };
            sender = sender.or_else(|_| runtime.block_on(attempt));
        }
        Ok(Box::new(TlsConnection {
            route: self.route.clone(),
            sender: sender?,
            runtime,
            last_used: Instant::now(),
        }))
    }
}

impl TlsEndpoint {
    async fn connect_to(&self, address: SocketAddr) -> io::Result<SendRequest<Full<Bytes>>> {
        let socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        let buffered = BufReader::with_capacity(SOCKET_BUFFER_BYTES, socket);
        let stream = self.tls.connect(address.ip().into(), buffered).await?;
        let (sender, driver) = handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
        tokio::spawn(driver);
        Ok(sender)
    }
}

impl Connection for TlsConnection {
    fn is_stale(&self) -> bool {
        self.last_used.elapsed() > IDLE_LIMIT / 2
    }

    fn exchange(
        &mut self,
        call: &Call,
        body: Bytes,
        deadline: Duration,
        mut ending: Ending,
    ) -> io::Result<Answer> {
        let request = hyper::Request::post(&self.route)
            .header(hyper::header::HOST, "node")
            .header(CALL_HEADER, serde_json::to_vec(call)?)
            .body(Full::new(body))
            .map_err(io::Error::other)?;
        crate::locks::assert_may_block();
        let answer = self.runtime.block_on(async {
            tokio::select! {
                biased;
                answer = timeout(deadline, send(&mut self.sender, request)) => answer?,
                _ = ending.wait_for(Option::is_some) => Err(io::ErrorKind::TimedOut.into()),
            }
        });
        self.last_used = Instant::now();
        answer
    }
}

async fn send(
    sender: &mut SendRequest<Full<Bytes>>,
    request: hyper::Request<Full<Bytes>>,
) -> io::Result<Answer> {
    sender.ready().await.map_err(io::Error::other)?;
    let (head, mut body) = sender.send_request(request).await.map_err(io::Error::other)?.into_parts();
    let length = body.size_hint().exact().filter(|&length| length <= MAX_BODY_BYTES as u64);
    let mut bytes = Vec::with_capacity(length.ok_or(io::ErrorKind::InvalidData)? as usize);
    while let Some(frame) = body.frame().await {
        bytes.extend_from_slice(&frame.map_err(io::Error::other)?.into_data().unwrap_or_default());
    }
    if head.status.is_success() {
        return Ok(Ok(bytes));
    }
    Ok(Err(serde_json::from_slice(&bytes).unwrap_or_else(|_| Fault::refused(head.status))))
}
