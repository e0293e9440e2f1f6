//! What a node and its clients say to each other.
//!
//! Each request is `POST /v1/devices/NAME` with a [`Call`] as JSON in a header. Bodies carry only
//! a file's bytes, so that they need no decoding. Other answers, and every [`Fault`], are JSON.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::device::{DeviceError, Reserve, Space, printable};
use crate::ids::PolicyId;

pub const ROUTE: &str = "/v1/devices/";
pub const CALL_HEADER: &str = "ecfs-call";
pub const NAME_RULE: &str = "up to 100 letters, digits, dots, dashes and underscores";
/// The limit on the body of a request, and of an answer.
pub const MAX_BODY_BYTES: usize = 4 << 20;
/// A session that is not renewed for this long may be replaced by another.
pub const LEASE: Duration = Duration::from_secs(8);
/// A connection is closed when no request has arrived whole for this long.
pub const IDLE_LIMIT: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Call {
    /// Without a session, a client can only read.
    pub session: Option<u64>,
    /// The writer's epoch; zero for a client that has not claimed one.
    pub epoch: u32,
    pub operation: Operation,
}

/// What a session keeps from others.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Scope {
    Device,
    /// For mounts whose metadata is in a database. Only other shared sessions are let in.
    Shared,
    /// For nodes' own repair. The session sees and changes no other partition, and gives way to a mount.
    Partition(PolicyId, u32),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Operation {
    /// Gives the session's id.
    Open {
        holder: u64,
        scope: Scope,
    },
    /// The lease also ends with the connection that last renewed it.
    Renew,
    /// Closes all that the node has open on the device, until the next session or change.
    LetGo,
    /// Gives a [`State`].
    State,
    Read {
        path: String,
        position: u64,
        length: usize,
        is_uncached: bool,
    },
    Size {
        path: String,
    },
    /// Gives a [`Page`] of names.
    List {
        path: String,
        after: Option<String>,
    },
    /// Gives a [`Page`] of the directories in `path`, each with a name in it.
    ListBelow {
        path: String,
        after: Option<(String, String)>,
    },
    /// Gives a [`Page`] of assignments, each with a hash of the objects that have a durable archive there.
    Digests {
        after: Option<Assignment>,
    },
    /// The body is the footer that the archive should have. Gives whether it is intact.
    Verify {
        path: String,
    },
    /// A repeat of a number gets the first outcome, and does nothing.
    Change {
        number: u64,
        change: Change,
    },
}

/// A file is known by the number of the change that created it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    Create {
        path: String,
    },
    Write {
        file: u64,
        position: u64,
        syncs: bool,
    },
    Close {
        file: u64,
    },
    /// A rename commits an archive, whose footer must then fit its name and length.
    Rename {
        from: String,
        to: String,
    },
    Remove {
        path: String,
    },
    MakeDirectory {
        path: String,
    },
    RemoveDirectory {
        path: String,
    },
    SyncDirectory {
        path: String,
    },
    /// Only for a node whose [`State`] has a reserve.
    KeepReserve {
        bytes: u64,
    },
}

/// A policy, a partition and a fragment index.
pub type Assignment = (PolicyId, u32, u8);

#[derive(Serialize, Deserialize)]
pub struct State {
    pub changes: Option<u64>,
    pub space: Space,
    /// A node of the first release keeps no reserve.
    pub reserve: Option<Reserve>,
    /// The newest format version that the node can serve. The first release does not say.
    pub format: Option<u16>,
}

/// One page of a listing. Entries are in order, and the next page is asked for with the last entry.
#[derive(Serialize, Deserialize)]
pub struct Page<T> {
    pub entries: Vec<T>,
    pub has_more: bool,
    /// Why entries were left out, if any were.
    pub fault: Option<Fault>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fault {
    NotFound,
    Full,
    InUse,
    Gone,
    Superseded,
    /// The session was replaced, or the node has restarted and may have lost what was not synced.
    SessionEnded,
    /// The request is at fault.
    Refused(String),
    /// The disk is at fault.
    Io(String),
}

pub fn is_device_name(name: &str) -> bool {
    let is_allowed = |letter: char| letter.is_ascii_alphanumeric() || "._-".contains(letter);
    (1..=100).contains(&name.len())
        && name.chars().all(is_allowed)
        && !name.chars().all(|letter| letter == '.')
}

impl Fault {
    pub fn refused(reason: impl ToString) -> Self {
        Self::Refused(reason.to_string())
    }
}

impl From<DeviceError> for Fault {
    fn from(error: DeviceError) -> Self {
        match error {
            DeviceError::NotFound => Self::NotFound,
            DeviceError::Full => Self::Full,
            DeviceError::InUse => Self::InUse,
            DeviceError::Gone => Self::Gone,
            DeviceError::Superseded => Self::Superseded,
            DeviceError::Io(error) => Self::Io(error.to_string()),
            DeviceError::Reconnected
            | DeviceError::TimedOut
            | DeviceError::Evicted
            | DeviceError::Remote(_) => Self::refused(error),
        }
    }
}

impl From<Fault> for DeviceError {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::NotFound => Self::NotFound,
            Fault::Full => Self::Full,
            Fault::InUse => Self::InUse,
            Fault::Gone => Self::Gone,
            Fault::Superseded => Self::Superseded,
            Fault::SessionEnded => Self::remote("its node has restarted, or has given it to another process"),
            Fault::Refused(reason) => Self::remote(format!("its node refused: {reason}")),
            Fault::Io(cause) => std::io::Error::other(printable(&cause)).into(),
        }
    }
}
