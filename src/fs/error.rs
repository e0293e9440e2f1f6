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
    #[error("the quota is used up")]
    QuotaExceeded,
    #[error("a volume is being made or rolled back there\n  Try again when that has ended.")]
    Busy,
    #[error(
        "the volume has received only part of a stream, and takes no other changes\n  \
         Receive the stream again to go on, or give it up with `ecfs receive --abort`."
    )]
    Receiving,
    #[error("another command has taken over the work on the volume")]
    TakenOver,
    #[error(transparent)]
    Volume(#[from] VolumeError),
    #[error("they lie in different snapshots, volumes or policies")]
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

/// Why a command on volumes or their snapshots was refused.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum VolumeError {
    #[error("the pool has no volumes yet, which this needs\n  Turn them on with `ecfs upgrade`.")]
    NeedsUpgrade,
    #[error(
        "the pool's files are still being counted after its upgrade\n  Run `ecfs upgrade` again, or mount it for writing."
    )]
    Uncounted,
    #[error(
        "that directory is not a volume\n  `ecfs volume list` shows the volumes, and `ecfs volume create` makes one."
    )]
    NotAVolume,
    #[error("that directory is a volume already")]
    AlreadyAVolume,
    #[error("the root volume cannot be deleted, or left out of the pool's snapshots")]
    Root,
    #[error(
        "the directory has something named .snapshots, where the volume's snapshots would be\n  Rename that first."
    )]
    NameInTheWay,
    #[error(
        "{0:?} has a hard link outside the volume that would be made\n  Replace it with a copy, or move the other name in."
    )]
    LinkedOutside(String),
    #[error("there is a snapshot {0:?} already")]
    SnapshotExists(String),
    #[error(
        "there is no snapshot {0:?}\n  `ecfs snapshot list` shows those that there are. The pool's own go by its mount point."
    )]
    UnknownSnapshot(String),
    #[error("{0:?} cannot name a snapshot: it must be a file name of up to 255 bytes, without a slash")]
    BadName(String),
    #[error("snapshot {name:?} is held, as {holds:?}\n  `ecfs snapshot release --tag TAG` lifts a hold.")]
    Held { name: String, holds: Vec<String> },
    #[error(
        "snapshot {name:?} has no hold {tag:?}, and its holds are {holds:?}\n  Name one of those with --tag."
    )]
    NotHeld { name: String, tag: String, holds: Vec<String> },
    #[error("a snapshot has up to 64 holds, each with a tag of 1 to 255 bytes")]
    BadHold,
    #[error("snapshot {0:?} is not older than {1:?}")]
    NotOlder(String, String),
    #[error("the volume has snapshots or other volumes in it\n  Delete those first, or add --recursive.")]
    HasMore,
    #[error(
        "the pool has no room even for the metadata of that rollback, so nothing was changed\n  \
         Delete a file or a snapshot, or roll back fewer paths at once."
    )]
    NoRoomToRollBack,
    #[error("{0:?} is not a path below the volume's top")]
    BadPath(String),
    #[error(
        "{0:?} is a volume that this rollback does not cover, so nothing was changed\n  \
         Roll it back by itself. If it was left out only after that snapshot, set it to --pool-snapshots yes first."
    )]
    NotCovered(String),
    #[error(
        "{0:?} is not in that snapshot, so nothing was changed\n  A path is from the volume's top, unless it starts with `/` or `./`."
    )]
    NotInSnapshot(String),
    #[error("{0:?} is or holds another volume, which is in the way\n  Move that volume aside, or delete it.")]
    InTheWay(String),
    #[error(
        "{0:?} is immutable or append-only, so nothing was changed\n  `chattr -ia` lifts that, and with -R for a whole tree."
    )]
    Protected(String),
    #[error("{0:?} lies below something that is not a directory now\n  Roll that back too.")]
    BelowAFile(String),
}

impl FsError {
    /// Whether a volume refused the change because it is being rewritten.
    pub fn is_frozen(&self) -> bool {
        matches!(self, Self::Busy | Self::Receiving)
    }

    /// Whether the only cause may be that devices are away, or that another host has taken them over.
    pub fn is_lack_of_devices(&self) -> bool {
        let is_of_devices = match self {
            Self::Object(error) | Self::Meta(MetaError::Checkpoint(error) | MetaError::Devices(error)) => {
                matches!(
                    error,
                    ObjectError::Unreadable { .. }
                        | ObjectError::TooFewDevices { .. }
                        | ObjectError::TakenOver
                        | ObjectError::NoQuorum { .. }
                )
            }
            Self::Unlisted(_) | Self::Meta(MetaError::JournalWrite(_) | MetaError::NoMajority { .. }) => true,
            _ => false,
        };
        is_of_devices && !self.is_lack_of_space()
    }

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
