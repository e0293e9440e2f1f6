//! Immutable objects, erasure-coded across the devices of a pool.
//!
//! A put succeeds only once its object can lose any one archive. A read returns only bytes that have passed
//! their block checksums, or were decoded from such bytes.

mod affinity;
mod appender;
mod backlog;
mod bad_sectors;
mod cache;
mod connection;
mod devices;
mod encoder;
mod fetch;
mod fragments;
mod gate;
mod get;
mod inventory;
mod lateness;
mod listing;
mod locator;
mod membership;
mod meter;
mod model;
mod outage;
mod pattern;
mod pins;
mod placement;
mod pledge;
mod policy;
mod prefixes;
mod probe;
mod put;
mod queued_file;
mod ranges;
mod refit;
mod remove;
mod reputation;
mod round;
mod slot;
mod space;
mod store;
mod stored;
mod sturdy;
mod tier;
mod tier_cache;
mod topology;
mod wave;
mod whole;
mod writers;

use crate::device::DeviceError;
use crate::format::FormatError;
use crate::ids::{ObjectId, PolicyId};

pub use appender::Appender;
pub use backlog::Need as ListingNeed;
pub use bad_sectors::{Retried, Retry, SectorList, retry_bad_sectors};
pub use cache::Loan;
pub use connection::Connection;
pub use devices::Devices;
pub use encoder::Encoder;
pub use fetch::Sources;
pub use fragments::Fragments;
pub use gate::History;
pub use get::{Ahead, Hint, Reading, split};
pub use inventory::{Class, Cohort, Condition, Flaws, Place, Survey, margin_of};
pub use listing::each_partition;
pub use membership::OfflineDevices;
pub use model::{SpaceModel, Spread};
pub use outage::Takeover;
pub use placement::{Choice, JournalPlaces};
pub use pledge::Pledge;
pub use policy::{Compression, Policy, Standing};
pub use put::{Order, Put, Stored};
pub use queued_file::QueuedFile;
pub use ranges::Ranges;
pub use refit::widest_on;
pub use remove::remove_archives;
pub use reputation::{Audit, Reputation};
pub use round::Round;
pub use slot::{DeviceState, Slot, Trouble};
pub use space::{Floor, Models, UsableSpace, spread_among};
pub use store::ObjectStore;
pub use tier::{Tier, is_weaker};
pub use topology::Topology;
pub use wave::sync_together;

#[derive(Clone, Debug, thiserror::Error)]
pub enum ObjectError {
    #[error("object {object} has too few intact fragments in segment {segment}")]
    Unreadable { object: ObjectId, segment: usize },
    #[error("object {0} does not match its own checksum")]
    WrongChecksum(ObjectId),
    #[error("writing needs {needed} devices, and {online} are online")]
    TooFewDevices { online: usize, needed: usize },
    #[error(
        "another host has taken the pool over, and what this mount had not synced is lost\n  \
         Give the mount up with `umount -i`."
    )]
    TakenOver,
    #[error("only {stored} archives of an object could be stored, which is too few: {cause}")]
    NoQuorum { stored: usize, cause: DeviceError },
    #[error("the pool has no policy {}", .0.0)]
    UnknownPolicy(PolicyId),
    #[error(transparent)]
    Format(#[from] FormatError),
}
