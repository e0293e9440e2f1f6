//! The HTTP client under object_store. It tells its `Transfer` of each piece that moves, and gives refusals a type.

use std::pin::Pin;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Limited};
use hyper::body::Frame;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpResponseBody,
    HttpService,
};

use super::service::Failure;
use super::transfer::Transfer;

/// A handshake takes several round trips, and each waits behind the uploads that fill a slow link.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_REFUSAL_BYTES: usize = 64 << 10;

#[derive(Clone, Debug)]
pub struct Http(reqwest::Client);

impl Http {
    /// A client that `is_plain` does not spend time on loading certificates.
    pub fn new(is_plain: bool) -> reqwest::Result<Self> {
        let builder = reqwest::Client::builder()
            .user_agent(concat!("ecfs/", env!("CARGO_PKG_VERSION")))
            .http1_only()
            // A redirect would take a request to a host that the user has not named.
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            // The kernel would give up on a peer that reads slowly.
            .tcp_user_timeout(None);
        if is_plain { builder.tls_certs_only([]) } else { builder }.build().map(Self)
    }

    async fn exchange(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let (sender, receiver) = (Transfer::current(), Transfer::current());
        let is_for_credentials = !request.headers().contains_key(hyper::header::AUTHORIZATION);
        let note_sent = move |frame: Frame<Bytes>| {
            sender.iter().for_each(|transfer| transfer.advance(frame.data_ref().map_or(0, Bytes::len)));
            frame
        };
        let request = request.map(|body| match body.content_length() {
            0 => reqwest::Body::from(Bytes::new()),
            _ => reqwest::Body::wrap(body.map_frame(note_sent)),
        });
        let response = self.0.execute(request.try_into().map_err(broken)?).await.map_err(broken)?;
        let (head, body) = hyper::Response::<reqwest::Body>::from(response).into_parts();
        receiver.iter().for_each(|transfer| transfer.advance(0));
        let body = body.map_err(broken).map_frame(move |frame| {
            receiver.iter().for_each(|transfer| transfer.advance(0));
            frame
        });
        if head.status.is_success() {
            return Ok(HttpResponse::from_parts(head, HttpResponseBody::new(body)));
        }
        // A refused request for credentials says nothing of any key in the bucket.
        if is_for_credentials {
            let failure =
                Failure::Unanswered(format!("the request for credentials got status {}", head.status));
            return Err(HttpError::new(HttpErrorKind::Unknown, failure));
        }
        let text = Limited::new(body, MAX_REFUSAL_BYTES).collect().await.map(|all| all.to_bytes());
        let refusal = refusal(head.status.as_u16(), &String::from_utf8_lossy(&text.unwrap_or_default()));
        Err(HttpError::new(HttpErrorKind::Unknown, refusal))
    }
}

fn refusal(status: u16, xml: &str) -> Failure {
    let element =
        |tag| xml.split_once(tag).and_then(|(_, rest)| rest.split_once('<')).unwrap_or_default().0.into();
    Failure::Refused { status, code: element("<Code>"), message: element("<Message>") }
}

fn broken(error: reqwest::Error) -> HttpError {
    let cause = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source()).last();
    HttpError::new(HttpErrorKind::Unknown, Failure::Unanswered(cause.unwrap_or(&error).to_string()))
}

impl HttpService for Http {
    fn call<'own, 'call>(
        &'own self,
        request: HttpRequest,
    ) -> Pin<Box<dyn Future<Output = Result<HttpResponse, HttpError>> + Send + 'call>>
    where
        'own: 'call,
        Self: 'call,
    {
        Box::pin(self.exchange(request))
    }
}

impl HttpConnector for Http {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}
