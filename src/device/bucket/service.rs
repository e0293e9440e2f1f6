//! What a bucket's service is asked, and what it answers. Retries and all meaning of the keys lie above this.

use std::ops::Range;
use std::time::SystemTime;

use bytes::Bytes;

use crate::device::DeviceError;

pub const KEYS_IN_A_PAGE: usize = 1000;

/// Keys lack the device's prefix.
#[derive(Clone)]
pub enum Request {
    Put(String, Bytes),
    Get(String, Range<u64>),
    Head(String),
    Delete(String),
    List(Query),
}

#[derive(Clone, PartialEq)]
pub struct Query {
    /// Empty, or ending in a slash.
    pub start: String,
    /// Keys with a further slash are summed up as directories.
    pub is_shallow: bool,
    pub cursor: Cursor,
}

#[derive(Clone, PartialEq)]
pub enum Cursor {
    First,
    Token(String),
    AfterKey(String),
}

pub enum Answer {
    Done,
    Bytes(Vec<u8>),
    Size(u64),
    Page(Page),
}

/// Names lack the query's `start`.
#[derive(Default)]
pub struct Page {
    pub files: Vec<Listed>,
    pub directories: Vec<String>,
    pub next: Option<Cursor>,
}

#[derive(Clone)]
pub struct Listed {
    pub name: String,
    pub bytes: u64,
    /// When the key was written, by the service's clock.
    pub modified: SystemTime,
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum Failure {
    #[error("its service answered {}", match (code.as_str(), message.as_str()) {
        ("", _) => format!("with status {status}"),
        (code, "") => code.into(),
        (code, message) => format!("{code}: {message}"),
    })]
    Refused { status: u16, code: String, message: String },
    /// The request may have taken effect, or may yet.
    #[error("a request to its service failed: {0}")]
    Unanswered(String),
    #[error("a request to its service failed: {0}")]
    Unusable(String),
}

pub trait Service: Send + Sync {
    /// Sends each request once, all at the same time. Returns an outcome for each, in their order.
    fn send(&self, requests: &[Request]) -> Vec<Result<Answer, Failure>>;
}

impl Failure {
    /// S3 itself has no quotas, so each service that has them has its own words. B2's code is `AccessDenied`.
    pub fn is_lack_of_space(&self) -> bool {
        let Self::Refused { status, code, message } = self else { return false };
        let message = message.to_ascii_lowercase();
        *status == 507
            || ["QuotaExceeded", "StorageFull", "InsufficientCapacity"].iter().any(|end| code.ends_with(end))
            || *status < 500 && message.contains("storage cap exceeded")
    }

    pub fn is_transient(&self) -> bool {
        match self {
            Self::Refused { status, code, .. } => {
                (matches!(status, 408 | 429 | 500..) || code == "RequestTimeout") && !self.is_lack_of_space()
            }
            Self::Unanswered(_) => true,
            Self::Unusable(_) => false,
        }
    }
}

/// Never `Io`, since a failure says nothing of the stored bytes.
impl From<Failure> for DeviceError {
    fn from(failure: Failure) -> Self {
        match &failure {
            Failure::Refused { code, .. } if code == "NoSuchBucket" => {
                Self::remote("there is no such bucket")
            }
            Failure::Refused { status: 404, .. } => Self::NotFound,
            _ if failure.is_lack_of_space() => Self::Full,
            _ => Self::remote(failure),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lack_of_space_is_known_in_the_words_of_each_service_and_is_not_retried() {
        let refused = |status, code: &str, message: &str| Failure::Refused {
            status,
            code: code.into(),
            message: message.into(),
        };
        for full in [
            refused(403, "QuotaExceeded", ""),
            refused(400, "XMinioAdminBucketQuotaExceeded", "Bucket quota exceeded"),
            refused(507, "XMinioStorageFull", ""),
            refused(507, "", ""),
            refused(403, "AccessDenied", "Cannot upload files, storage cap exceeded."),
        ] {
            assert!(!full.is_transient() && matches!(full.into(), DeviceError::Full));
        }
        let denied = refused(403, "AccessDenied", "Transaction cap exceeded");
        assert_eq!(
            DeviceError::from(denied).to_string(),
            "its service answered AccessDenied: Transaction cap exceeded"
        );
        assert!(refused(503, "SlowDown", "").is_transient());
    }
}
