//! What an owner can ask of a pool: making it, changing its devices, policies, volumes and keys, steering its jobs,
//! recovering it, and reports.
//!
//! Each group of commands borrows from the pool what it needs. A command may take the topology's lock for a
//! moment, but never waits for a job that it did not start, unless that job is restoring margin.

mod capacity;
mod create;
mod devices;
mod engine;
mod error;
mod export;
mod extract;
mod import;
mod jobs;
mod keys;
mod locate;
mod migration;
mod policies;
mod recover;
mod room;
mod snapshots;
mod status;
mod tier;
mod upgrade;
mod volumes;

pub use capacity::Capacity;
pub use create::{NewPool, create};
pub use devices::{Change, ChangeError, DeviceAdmin, NewDevice, OfflineAdmin, Preview, strike_off_offline};
pub use engine::{Engine, check_database, migrate_meta};
pub use error::AdminError;
pub use export::{Item, export, salvage};
pub use extract::Extractor;
pub use import::import;
pub use jobs::{JobAction, JobAdmin};
pub use keys::change_key;
pub use locate::{FileName, Located, Locator};
pub use migration::{MigrationPreview, MigrationPreviewer};
pub use policies::PolicyAdmin;
pub use recover::{Contents, Diagnosis, HistoryReport, RecoverError, diagnose, find_device, recover};
pub use room::Room;
pub use snapshots::SnapshotChange;
pub use status::{
    Health, LossReporter, Losses, LostFile, MountStatus, PolicyStatus, Reporter, Status, Step, quoted,
    readable,
};
pub use tier::{NewTier, TierAdmin, TierChanged, TierCommand, TierStatus};
pub use upgrade::upgrade;
pub use volumes::{Outcome, VolumeCommand, run_on_volume};
#[cfg(any(test, fuzzing))]
pub use {create::first_root, create::format, keys::KeyChangeError, policies::PolicyError};
