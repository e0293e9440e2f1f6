//! A real service, spoken to through object_store.

use std::sync::{Arc, LazyLock};

use futures_util::future::join_all;
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use object_store::{ObjectStoreExt, PutPayload, RetryConfig};
use tokio::runtime::{Builder, Runtime};

use super::BucketAddress;
use super::http::Http;
use super::service::{Answer, Cursor, Failure, KEYS_IN_A_PAGE, Listed, Page, Query, Request, Service};
use super::transfer::{Line, MIN_TELLING_BYTES, Slowness};
use crate::device::DeviceError;

/// An upload is handed over in pieces, since each piece that is taken shows progress.
const PIECE_BYTES: usize = 32 << 10;

static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    // Installing fails only if a TLS provider is installed already.
    let _ = crate::device::tls_provider().install_default();
    Builder::new_multi_thread().worker_threads(2).thread_name("bucket").enable_all().build()
});

pub struct S3 {
    client: AmazonS3,
    /// Empty, or ending in a slash.
    prefix: String,
    line: Line,
    runtime: &'static Runtime,
}

impl From<object_store::Error> for Failure {
    fn from(error: object_store::Error) -> Self {
        let causes = || std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
        let known = causes().find_map(|cause| cause.downcast_ref::<Self>()).cloned();
        known.unwrap_or_else(|| Self::Unusable(causes().last().unwrap_or(&error).to_string()))
    }
}

impl S3 {
    /// Sends no request.
    pub fn new(address: &BucketAddress, slowness: Arc<Slowness>) -> Result<Self, DeviceError> {
        let runtime = RUNTIME.as_ref().map_err(DeviceError::remote)?;
        let settings = address.settings().map_err(DeviceError::remote)?;
        let is_plain = settings.endpoint.as_ref().is_some_and(|endpoint| endpoint.starts_with("http:"));
        let mut builder = AmazonS3Builder::new()
            .with_bucket_name(&address.bucket)
            .with_http_connector(Http::new(is_plain).map_err(DeviceError::remote)?)
            // Not every service has bulk deletion.
            .with_disable_bulk_delete(true)
            // The lease must be checked before a change is sent again.
            .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() });
        if let Some(endpoint) = settings.endpoint {
            builder = builder.with_endpoint(endpoint);
        }
        if let Some(region) = settings.region {
            builder = builder.with_region(region);
        }
        // Without keys the library asks the metadata address, and `settings` has none only when told to.
        if let Some(keys) = settings.keys {
            builder = builder.with_access_key_id(keys.id).with_secret_access_key(keys.secret);
            builder = keys.token.into_iter().fold(builder, AmazonS3Builder::with_token);
        }
        let prefix = if address.prefix.is_empty() { String::new() } else { format!("{}/", address.prefix) };
        let client = builder.build().map_err(Failure::from)?;
        Ok(Self { client, prefix, line: Line::new(address.timeout, slowness), runtime })
    }

    fn key(&self, path: &str) -> object_store::Result<Path> {
        Ok(Path::parse(format!("{}{path}", self.prefix))?)
    }

    async fn ask(&self, request: &Request) -> Result<Answer, Failure> {
        Ok(match request {
            Request::Put(path, bytes) => {
                let pieces = bytes.chunks(PIECE_BYTES).map(|piece| bytes.slice_ref(piece));
                self.client
                    .put(&self.key(path)?, PutPayload::from_iter(pieces))
                    .await
                    .map(|_| Answer::Done)?
            }
            Request::Get(path, range) => {
                Answer::Bytes(self.client.get_range(&self.key(path)?, range.clone()).await?.into())
            }
            Request::Head(path) => Answer::Size(self.client.head(&self.key(path)?).await?.size),
            Request::Delete(path) => self.client.delete(&self.key(path)?).await.map(|()| Answer::Done)?,
            Request::List(query) => Answer::Page(self.list(query).await?),
        })
    }

    async fn list(&self, query: &Query) -> object_store::Result<Page> {
        let start = format!("{}{}", self.prefix, query.start);
        let mut options = PaginatedListOptions {
            delimiter: query.is_shallow.then_some("/".into()),
            max_keys: Some(KEYS_IN_A_PAGE),
            ..PaginatedListOptions::default()
        };
        match &query.cursor {
            Cursor::First => {}
            Cursor::Token(token) => options.page_token = Some(token.clone()),
            Cursor::AfterKey(key) => options.offset = Some(key.clone()),
        }
        let listed =
            self.client.list_paginated(Some(&*start).filter(|start| !start.is_empty()), options).await?;
        let (objects, directories) = (listed.result.objects, listed.result.common_prefixes);
        // Some services end a full page with no token, and the rest must not pass for absent.
        let last = objects.last().filter(|_| objects.len() >= KEYS_IN_A_PAGE && !query.is_shallow);
        let next = listed
            .page_token
            .map(Cursor::Token)
            .or(last.map(|file| Cursor::AfterKey(file.location.to_string())));
        // The library drops a final slash, so the key that a console makes for the listed folder has no name.
        let name_of =
            |key: &Path| key.as_ref().strip_prefix(&start).filter(|name| !name.is_empty()).map(String::from);
        let files = objects.iter().filter_map(|file| {
            Some(Listed {
                name: name_of(&file.location)?,
                bytes: file.size,
                modified: file.last_modified.into(),
            })
        });
        Ok(Page {
            files: files.collect(),
            directories: directories.iter().filter_map(name_of).collect(),
            next,
        })
    }
}

impl Service for S3 {
    fn send(&self, requests: &[Request]) -> Vec<Result<Answer, Failure>> {
        let all = join_all(requests.iter().map(|request| self.ask(request)));
        let greeting = requests.iter().find_map(|request| match request {
            Request::Put(path, bytes) if bytes.len() >= MIN_TELLING_BYTES => {
                Some(async { self.ask(&Request::Head(path.clone())).await })
            }
            _ => None,
        });
        self.runtime.block_on(self.line.carry(greeting, all)).unwrap_or_else(|| {
            let silence = format!("nothing moved for {}", humantime::format_duration(self.line.timeout));
            requests.iter().map(|_| Err(Failure::Unanswered(silence.clone()))).collect()
        })
    }
}
