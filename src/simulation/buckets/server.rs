//! One simulated bucket, with the clock of its service.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;

use crate::device::bucket::service::{Answer, Cursor, Failure, KEYS_IN_A_PAGE, Listed, Page, Query, Request};

pub struct Server {
    pub keys: BTreeMap<String, (Bytes, SystemTime)>,
    /// A PUT that would bring the bucket to this size is refused, even if it is empty.
    pub quota_bytes: Option<u64>,
    started: SystemTime,
    speed: f64,
}

pub fn refusal(status: u16, code: &str) -> Failure {
    Failure::Refused { status, code: code.into(), message: String::new() }
}

impl Server {
    pub fn new() -> Self {
        let started = UNIX_EPOCH + Duration::from_millis(fastrand::u64(..1 << 39));
        Self { keys: BTreeMap::new(), quota_bytes: None, started, speed: 0.98 + fastrand::f64() * 0.04 }
    }

    pub fn used_bytes(&self) -> u64 {
        self.keys.values().map(|(bytes, _)| bytes.len() as u64).sum()
    }

    /// S3 gives whole seconds.
    fn time_at(&self, now: Duration) -> SystemTime {
        self.started + Duration::from_secs(now.mul_f64(self.speed).as_secs())
    }

    pub fn apply(&mut self, request: &Request, now: Duration) -> Result<Answer, Failure> {
        let find = |key| self.keys.get(key).map(|(bytes, _)| bytes).ok_or_else(|| refusal(404, "NoSuchKey"));
        Ok(match request {
            Request::Put(_, bytes)
                if self.quota_bytes.is_some_and(|quota| self.used_bytes() + bytes.len() as u64 >= quota) =>
            {
                return Err(refusal(403, "QuotaExceeded"));
            }
            Request::Put(key, bytes) => {
                self.keys.insert(key.clone(), (bytes.clone(), self.time_at(now)));
                Answer::Done
            }
            Request::Delete(key) => {
                self.keys.remove(key);
                Answer::Done
            }
            Request::Head(key) => Answer::Size(find(key)?.len() as u64),
            Request::Get(key, range) => {
                let bytes = find(key)?;
                let part = bytes.get(range.start as usize..bytes.len().min(range.end as usize));
                Answer::Bytes(
                    part.filter(|part| !part.is_empty()).ok_or(refusal(416, "InvalidRange"))?.into(),
                )
            }
            Request::List(query) => Answer::Page(self.list(query)),
        })
    }

    fn list(&self, Query { start, is_shallow, cursor }: &Query) -> Page {
        let mut page = Page::default();
        let first = if let Cursor::Token(key) = cursor { key } else { start };
        for (key, (bytes, modified)) in self.keys.range(first.clone()..) {
            let Some(name) = key.strip_prefix(start) else { break };
            if page.files.len() == KEYS_IN_A_PAGE {
                page.next = Some(Cursor::Token(key.clone()));
                break;
            }
            match name.split_once('/').filter(|_| *is_shallow) {
                Some((directory, _)) => page.directories.push(directory.into()),
                None => page.files.push(Listed {
                    name: name.into(),
                    bytes: bytes.len() as u64,
                    modified: *modified,
                }),
            }
        }
        page.directories.dedup();
        page
    }
}
