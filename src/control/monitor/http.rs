//! Serves the page and the metrics. No request changes anything.

use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{self, HeaderValue};
use hyper::http::uri::Authority;
use hyper::server::conn::http1;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::sync::Semaphore;

use super::observer::Observer;
use super::{metrics, page};

const MAX_CONNECTIONS: usize = 64;
const CONNECTION_LIMIT: Duration = Duration::from_secs(10);
const READ_BUFFER_BYTES: usize = 32 << 10;
const TEXT: &str = "text/plain; charset=utf-8";
const CONTENT_POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:";

/// Serves until the process ends. Returns the address, with the port that it was given.
pub fn start(listener: TcpListener, observer: Arc<Observer>) -> io::Result<SocketAddr> {
    let address = listener.local_addr()?;
    listener.set_nonblocking(true)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(listener) })?;
    let serve = move || runtime.block_on(accept(listener, observer, address.ip().is_loopback()));
    std::thread::Builder::new().name("page".into()).spawn(serve).map(|_| address)
}

async fn accept(listener: tokio::net::TcpListener, observer: Arc<Observer>, is_private: bool) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_secs(1)).await;
            continue;
        };
        let observer = observer.clone();
        let service = hyper::service::service_fn(move |request| {
            std::future::ready(Ok::<_, Infallible>(respond(answer(&observer, &request, is_private))))
        });
        let mut builder = http1::Builder::new();
        builder.keep_alive(false).max_buf_size(READ_BUFFER_BYTES);
        let connection = builder.serve_connection(TokioIo::new(stream), service);
        tokio::spawn(async move {
            let _ = tokio::time::timeout(CONNECTION_LIMIT, connection).await;
            drop(place);
        });
    }
}

/// A status, a content type and a body.
type Answer = (StatusCode, &'static str, String);

fn answer(observer: &Observer, request: &Request<Incoming>, is_private: bool) -> Answer {
    let refuse = |status, reason: &str| (status, TEXT, format!("{reason}\n"));
    if is_private && !request.headers().get(header::HOST).is_none_or(names_no_site) {
        return refuse(StatusCode::FORBIDDEN, "On loopback, ask for localhost or for an IP address.");
    }
    if ![Method::GET, Method::HEAD].contains(request.method()) {
        return refuse(StatusCode::METHOD_NOT_ALLOWED, "Nothing can be changed here.");
    }
    let path = request.uri().path();
    if !["/", "/metrics"].contains(&path) {
        return refuse(StatusCode::NOT_FOUND, "There are only / and /metrics.");
    }
    match (&observer.look().status, path) {
        (Ok(status), "/") => (StatusCode::OK, page::TYPE, page::of(status, observer.throughput())),
        (Err(reason), "/") => (
            StatusCode::SERVICE_UNAVAILABLE,
            page::TYPE,
            page::of_failure(observer.pool.get().name(), reason),
        ),
        (Ok(status), _) => match metrics::of(status) {
            Ok(text) => (StatusCode::OK, metrics::TYPE, text),
            Err(error) => refuse(StatusCode::INTERNAL_SERVER_ERROR, &error.to_string()),
        },
        (Err(reason), _) => refuse(StatusCode::SERVICE_UNAVAILABLE, reason),
    }
}

/// Whether `host` is localhost or an IP address. A web site could point its own name at loopback, and read
/// the page through a visitor's browser.
fn names_no_site(host: &HeaderValue) -> bool {
    Authority::try_from(host.as_bytes()).is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost") || name.parse::<IpAddr>().is_ok()
    })
}

fn respond((status, content_type, body): Answer) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::from(body));
    *response.status_mut() = status;
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, CONTENT_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
        (header::ALLOW, "GET, HEAD"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
