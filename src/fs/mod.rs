//! The filesystem: inodes, directories and file data, over metadata transactions and objects.
//!
//! Each operation is one transaction, and transactions become durable in order. So after a crash
//! the tree is one that really existed. Each module below uses only those that are listed after it.

#[cfg(feature = "stand-ins")]
pub mod stand_ins;

mod filesystem;

mod check;

mod replication;

mod rewrite;

mod volumes;

mod history;

mod snapshots;

mod parts;

pub mod space;

pub mod coherence;

pub mod data;

pub mod namespace;

mod error;

pub use check::{Check, Checked};
pub use coherence::{FileLocks, Holds, KernelCaching, Lock, Locker, Outdated, Sharers};
pub use data::Writer;
pub use error::{FsError, VolumeError};
pub use filesystem::{AccessTimes, Allocation, AttributeChanges, Filesystem, SetIdLoss};
pub use history::{Difference, History};
pub use namespace::schema::Account;
pub use namespace::snapshot::Period;
pub use namespace::{
    DirectoryEntry, Flags, Inode, InodeId, Kind, MAX_NAME_BYTES, NewInode, Owner, PolicyChange, RenameMode,
    SET_GROUP_ID, VolumeId, XattrMode,
};
pub use parts::Parts;
#[cfg(any(test, fuzzing))]
pub use replication::stream;
pub use replication::{Copies, Received, Receiver, Sender, Sending, SnapshotCopy, StreamError};
pub use rewrite::{Forecast, Rewriter, Rollback, RolledBack};
pub use snapshots::{SnapshotList, Snapshots};
pub use volumes::{Deletion, Divider, VolumeDeleter, VolumeSettings, VolumeUse, Volumes};
