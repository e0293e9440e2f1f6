//! Why an operation of the filesystem failed.

use crate::device::DeviceError;
use crate::format::FormatError;
use crate::meta::MetaError;
use crate::object::ObjectError;

#[derive(Clone, Debug, thiserror::Error)]
pub enum FsError {
    #[error("no such file or directory")]
    NotFound,
    #[error("the file no longer exists")]
    Stale,
    #[error("the name exists already")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is longer than 255 bytes")]
    NameTooLong,
    #[error("the file would be longer than 2^63 - 1 bytes")]
    FileTooLarge,
    #[error("too many links")]
    TooManyLinks,
    #[error("the file has too many locks")]
    TooManyLocks,
    #[error("no such attribute")]
    NoAttribute,
    #[error("the attribute is too large")]
    AttributeTooLarge,
    #[error("the file has no room for another attribute")]
    TooManyAttributes,
    #[error("no data or hole beyond that offset")]
    BeyondEnd,
    #[error("snapshots cannot be changed")]
    InSnapshot,
    #[error("not permitted")]
    NotPermitted,
    #[error("not supported")]
    Unsupported,
    #[error("invalid argument")]
    Invalid,
    #[error("they lie in different snapshots or policies")]
    Apart,
    #[error("the pool has used every number for an inode or a snapshot")]
    OutOfNumbers,
    #[error("stopped before the end")]
    Stopped,
    #[error("the directory has been removed, or given another policy")]
    Superseded,
    #[error(
        "a directory above is still being given a policy with --all\n  Run that command again, or let the mounted pool finish it."
    )]
    Overridden,
    #[error("data keeps turning up under other policies")]
    Restless,
    #[error("the pool is full")]
    NoSpace,
    #[error("the pool is read-only")]
    ReadOnly,
    #[error("{0:?} is failing or cannot be listed, so nothing was freed\n  Mend or replace it first.")]
    Unlisted(String),
    #[error("the metadata is inconsistent: {0}")]
    Inconsistent(&'static str),
    #[error(transparent)]
    Format(#[from] FormatError),
    #[error(transparent)]
    Meta(#[from] MetaError),
    #[error(transparent)]
    Object(#[from] ObjectError),
}

impl FsError {
    /// Whether freeing space on the devices would cure this error.
    pub fn is_lack_of_space(&self) -> bool {
        match self {
            Self::Object(error) | Self::Meta(MetaError::Checkpoint(error)) => {
                matches!(error, ObjectError::NoQuorum { cause: DeviceError::Full, .. })
            }
            Self::NoSpace | Self::Meta(MetaError::JournalWrite(DeviceError::Full)) => true,
            Self::Meta(MetaError::NoMajority { cause, .. }) => cause.is_lack_of_space(),
            _ => false,
        }
    }
}
