//! The keys below a bucket's prefix, through blocking calls.

use std::ops::Range;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use object_store::{BackoffConfig, ClientOptions, ObjectStore, ObjectStoreExt, RetryConfig};
use tokio::runtime::{Builder, Runtime};

use super::BucketAddress;
use crate::device::DeviceError;

const KEYS_IN_A_PAGE: usize = 1000;
const READS_AT_ONCE: usize = 32;
const REQUEST_DEADLINE: Duration = Duration::from_secs(60);
/// Throttling, server errors and broken connections are tried again, at growing intervals, for this long.
const RETRY_TIME: Duration = Duration::from_secs(15);

static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    // Installing fails only if a TLS provider is installed already.
    let _ = crate::device::tls_provider().install_default();
    Builder::new_multi_thread().worker_threads(2).thread_name("bucket").enable_all().build()
});

pub struct Store {
    client: AmazonS3,
    /// Empty, or ending in a slash.
    prefix: String,
    runtime: &'static Runtime,
}

pub struct Listed {
    /// The key, without the directory that was listed.
    pub name: String,
    pub bytes: u64,
    /// When the key was written, by the service's clock.
    pub modified: SystemTime,
}

/// Converts a failed request's error. Never to `Io`, since the failure says nothing of the stored bytes.
fn explain(error: object_store::Error) -> DeviceError {
    let text = error.to_string();
    let code = text.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<')).map(|(code, _)| code);
    let cause = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source()).last();
    match (&error, code) {
        (_, Some("NoSuchBucket")) => DeviceError::remote("there is no such bucket"),
        (_, Some("QuotaExceeded" | "XMinioStorageFull" | "InsufficientCapacity")) => DeviceError::Full,
        (object_store::Error::NotFound { .. }, _) => DeviceError::NotFound,
        (_, Some(code)) => DeviceError::remote(format!("its service answered {code}")),
        _ => DeviceError::remote(format!("a request to its service failed: {}", cause.unwrap_or(&error))),
    }
}

impl Store {
    /// Sends no request.
    pub fn new(address: &BucketAddress) -> Result<Self, DeviceError> {
        let runtime = RUNTIME.as_ref().map_err(DeviceError::remote)?;
        let settings = address.settings().map_err(DeviceError::remote)?;
        let is_plain = settings.endpoint.as_ref().is_some_and(|endpoint| endpoint.starts_with("http:"));
        let options = ClientOptions::new()
            .with_timeout(REQUEST_DEADLINE)
            .with_allow_http(is_plain)
            .with_no_system_certificates(is_plain);
        let backoff =
            BackoffConfig { init_backoff: Duration::from_millis(50), max_backoff: RETRY_TIME / 8, base: 2.0 };
        let mut builder = AmazonS3Builder::new()
            .with_bucket_name(&address.bucket)
            .with_client_options(options)
            // Not every service has bulk deletion.
            .with_disable_bulk_delete(true)
            .with_retry(RetryConfig { backoff, max_retries: 10, retry_timeout: RETRY_TIME });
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
        Ok(Self { client: builder.build().map_err(explain)?, prefix, runtime })
    }

    fn key(&self, path: &str) -> Result<Path, DeviceError> {
        Path::parse(format!("{}{path}", self.prefix)).map_err(DeviceError::remote)
    }

    fn wait<T>(&self, request: impl Future<Output = object_store::Result<T>>) -> Result<T, DeviceError> {
        crate::locks::assert_may_block();
        self.runtime.block_on(request).map_err(explain)
    }

    pub fn put(&self, path: &str, bytes: Vec<u8>) -> Result<(), DeviceError> {
        self.wait(self.client.put(&self.key(path)?, bytes.into())).map(drop)
    }

    pub fn size(&self, path: &str) -> Result<u64, DeviceError> {
        Ok(self.wait(self.client.head(&self.key(path)?))?.size)
    }

    pub fn get(&self, path: &str, range: Range<u64>) -> Result<Vec<u8>, DeviceError> {
        match self.wait(self.client.get_range(&self.key(path)?, range.clone())) {
            // A service refuses a range that starts past the end.
            Err(DeviceError::Remote(cause)) if cause.contains("InvalidRange") || range.is_empty() => {
                Ok(Vec::new())
            }
            bytes => Ok(bytes?.into()),
        }
    }

    /// The contents of `files`, which lie in `directory`, in their order.
    pub fn get_all(&self, directory: &str, files: &[Listed]) -> Result<Vec<Vec<u8>>, DeviceError> {
        let key = |file: &Listed| Ok((self.key(&format!("{directory}/{}", file.name))?, file.bytes));
        let keys = files.iter().map(key).collect::<Result<Vec<_>, DeviceError>>()?;
        let get = async |(key, bytes): (Path, u64)| match bytes {
            0 => Ok(Vec::new()),
            _ => self.client.get_range(&key, 0..bytes).await.map(Vec::from),
        };
        self.wait(stream::iter(keys).map(get).buffered(READS_AT_ONCE).try_collect())
    }

    /// Keys that are not there count as deleted.
    pub fn delete(&self, paths: impl Iterator<Item = String>) -> Result<(), DeviceError> {
        let keys = paths.map(|path| self.key(&path)).collect::<Result<Vec<_>, _>>()?;
        let outcomes = self.client.delete_stream(stream::iter(keys).map(Ok).boxed());
        let is_failure =
            |outcome: &_| std::future::ready(!matches!(outcome, Err(object_store::Error::NotFound { .. })));
        self.wait(outcomes.filter(is_failure).try_for_each(async |_| Ok(())))
    }

    /// The files in a directory, and the directories that have any.
    pub fn names_in(&self, directory: &str) -> Result<Vec<String>, DeviceError> {
        let found = self.wait(self.client.list_with_delimiter(Some(&self.key(directory)?)))?;
        let keys =
            found.common_prefixes.into_iter().chain(found.objects.into_iter().map(|file| file.location));
        Ok(keys.filter_map(|key| key.filename().map(String::from)).collect())
    }

    /// Every file below a directory, in order.
    pub fn each_below(&self, directory: &str, mut each: impl FnMut(Listed)) -> Result<(), DeviceError> {
        let start = format!("{}{directory}/", self.prefix);
        let (mut offset, mut page_token) = (None, None);
        loop {
            let asked = (offset.clone(), page_token.clone());
            let options = PaginatedListOptions {
                offset: offset.clone().filter(|_| page_token.is_none()),
                page_token,
                max_keys: Some(KEYS_IN_A_PAGE),
                ..PaginatedListOptions::default()
            };
            let page = self.wait(self.client.list_paginated(Some(&start), options))?;
            // Some services end a full page with no token, and the rest must not pass for absent.
            let is_last = page.page_token.is_none() && page.result.objects.len() < KEYS_IN_A_PAGE;
            page_token = page.page_token;
            for file in page.result.objects {
                if let Some(name) = offset.insert(file.location.into()).strip_prefix(&start) {
                    each(Listed { name: name.into(), bytes: file.size, modified: file.last_modified.into() });
                }
            }
            if is_last {
                return Ok(());
            }
            if asked == (offset.clone(), page_token.clone()) {
                return Err(DeviceError::remote("its service gives the same page of a listing again"));
            }
        }
    }

    pub fn all_below(&self, directory: &str) -> Result<Vec<Listed>, DeviceError> {
        let mut files = Vec::new();
        self.each_below(directory, |file| files.push(file)).map(|()| files)
    }
}
