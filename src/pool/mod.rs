//! Opens a pool: finds its devices, elects its root, and assembles the layers over them.

mod choice;
mod copies;
mod device_status;
mod error;
mod found;
mod open;
mod reopen;
mod shared;

use std::sync::Arc;

pub use choice::{Choice, ChoiceError};
pub use device_status::{DeviceStatus, describe_absent, device_statuses, name_disks};
pub use error::{PoolError, Unreadable};
pub use found::{Found, platform_with, unlock_with};
pub use open::Access;
#[cfg(any(test, fuzzing))]
pub use open::Setup;
pub use reopen::Handover;
pub use shared::check_alone;

use crate::config::{Host, JobSettings};
use crate::fs::{Filesystem, FsError, Parts};
use crate::maintenance::Maintenance;

/// Owns the parts of an open pool. The commands on it are in `admin`.
pub struct Pool {
    name: String,
    fs: Arc<Filesystem>,
    parts: Parts,
    maintenance: Maintenance,
    read_only_reasons: ReadOnlyReasons,
    /// The pool's files on this host. `None` in the simulation.
    host: Option<Arc<Host>>,
}

/// Why a pool is read-only, other than having been opened so.
#[derive(Default)]
pub struct ReadOnlyReasons {
    pub doubt: Option<Doubt>,
    /// Why the pool is read-only, although it was opened for writing and had a majority.
    pub write_refusal: Option<String>,
}

/// Why what can be read may not be the newest state.
#[derive(Clone, Copy, PartialEq)]
pub enum Doubt {
    Minority,
    /// The devices that are here were declared lost.
    Abandoned,
    LostJournal,
}

impl Doubt {
    pub fn warning(self) -> &'static str {
        match self {
            Self::Minority => {
                "without a majority of its devices the pool is read-only, and may not be the newest state"
            }
            Self::Abandoned => {
                "these devices were declared lost and the pool has gone on without them, so they are read-only"
            }
            Self::LostJournal => {
                "without a whole copy of its journal the pool is read-only, and may not be the newest state"
            }
        }
    }
}

impl Pool {
    fn new(
        name: String,
        parts: Parts,
        read_only_reasons: ReadOnlyReasons,
        jobs: JobSettings,
        host: Option<Arc<Host>>,
    ) -> Self {
        host.iter().for_each(|host| host.disks.update(&parts.objects.devices, parts.gate.is_writable()));
        let (fs, maintenance) =
            (Arc::new(Filesystem::new(&parts)), Maintenance::new(&parts, jobs, host.clone()));
        Self { name, fs, parts, maintenance, read_only_reasons, host }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn fs(&self) -> &Arc<Filesystem> {
        &self.fs
    }

    pub fn parts(&self) -> &Parts {
        &self.parts
    }

    pub fn maintenance(&self) -> &Maintenance {
        &self.maintenance
    }

    pub fn read_only_reasons(&self) -> &ReadOnlyReasons {
        &self.read_only_reasons
    }

    pub fn host(&self) -> Option<&Host> {
        self.host.as_deref()
    }

    /// A warning, if what can be read may not be the newest state.
    pub fn doubt(&self) -> Option<&'static str> {
        self.read_only_reasons.doubt.map(Doubt::warning)
    }

    pub fn lacks_majority(&self) -> bool {
        let (objects, doubt) = (&self.parts.objects, self.read_only_reasons.doubt);
        let is_minority = || objects.devices.online().count() < objects.topology().majority();
        doubt == Some(Doubt::Minority) || doubt == Some(Doubt::Abandoned) && is_minority()
    }

    /// Leaves the pool so that the next mount has nothing to recover.
    pub fn close(&self) -> Result<(), FsError> {
        // A command that still runs a job is told to stop, and does so within a segment.
        self.maintenance.scheduler.close();
        let _no_more_changes = self.maintenance.topology.lock();
        self.parts.holds.release_all();
        let closed = self.parts.close();
        self.maintenance.health_record.save_on_closing();
        self.parts.objects.devices.release();
        closed
    }
}
