//! A pool as a whole: its file, how it is made and opened, its reports and its background threads.

mod changing;
mod choice;
mod create;
mod engine;
mod error;
mod export;
mod extract;
mod file;
mod file_edits;
mod found;
mod given_up;
mod healing;
mod import;
mod jobs;
mod key;
mod listen;
mod locate;
mod locations;
mod offline;
mod open;
mod owner;
mod policies;
mod recover;
mod shared;
mod snapshots;
mod state;
mod status;
mod text;
mod upgrade;
mod workers;

use std::sync::Arc;

use crate::clock::SystemClock;
use crate::device::{Connections, Platform};
use crate::fs::{Filesystem, Parts};
use crate::maintenance::{DeviceWatcher, PolicyChanges, SnapshotTimer, Tidier};
use crate::meta::DatabaseAddress;

pub use changing::{Change, ChangeError, NewDevice, Preview};
pub use choice::{Choice, RecoverError};
pub use create::{NewPool, create};
pub use engine::{Engine, check_database, migrate_meta};
pub use error::PoolError;
pub use export::Item;
pub use extract::Extractor;
pub use file::PoolFile;
pub use healing::{Progress, Report, Task};
pub use import::import;
pub use jobs::{JobKind, JobStatus};
pub use key::Key;
pub use listen::ListenAddress;
pub use locate::{FileName, Located};
pub use locations::{
    MAX_DEVICES, absolute_location, check_apart, check_key_file_outside, check_mount_point, make_directories,
    resolve, shares_a_directory,
};
pub use offline::{bring_online, strike_off_offline, take_offline};
pub use open::Access;
pub use policies::{NewPolicy, SwiftPolicy, read_swift_conf};
pub use recover::{Contents, Diagnosis, HistoryReport, diagnose, find_device, recover};
pub use snapshots::SnapshotChange;
pub use state::StateDirectory;
pub use status::{DeviceStatus, Health, Losses, PolicyStatus, Status, quoted};
pub use upgrade::upgrade;
pub use workers::Workers;
#[cfg(any(test, fuzzing))]
pub use {create::first_root, create::format, key::KeyError, policies::PolicyError};

/// Enough that a read or a journal append need not wait behind one long sync.
const WORKERS_FOR_EACH_DEVICE: usize = 4;

pub struct Pool {
    pub name: String,
    fs: Arc<Filesystem>,
    parts: Parts,
    pub tidier: Tidier,
    pub watcher: DeviceWatcher,
    snapshot_timer: Arc<SnapshotTimer>,
    pub policy_changes: PolicyChanges,
    pub jobs: jobs::Jobs,
    /// Why what can be read may not be the newest state.
    doubt: Option<Doubt>,
    /// Why it is read-only, although it was opened for writing and had a majority.
    write_refusal: Option<String>,
    healing: healing::Healing,
    migrations: policies::Migrations,
    /// `None` in the simulation.
    local: Option<Local>,
}

/// The pool's own files on this host.
struct Local {
    file: std::path::PathBuf,
    state: StateDirectory,
    connections: Arc<Connections>,
    /// With the id of the pool's tables there.
    database: Option<(DatabaseAddress, u64)>,
    /// On the index, which keeps other processes from this state directory.
    _lock: Arc<std::fs::File>,
}

#[derive(Clone, Copy, PartialEq)]
enum Doubt {
    Minority,
    /// Its devices were declared lost.
    Abandoned,
    LostJournal,
}

fn platform_with(connections: &Arc<Connections>) -> Platform {
    Platform {
        connector: connections.clone(),
        clock: Arc::new(SystemClock::start()),
        workers_for_each_device: WORKERS_FOR_EACH_DEVICE,
    }
}
