//! Takes, deletes and lists snapshots, and keeps their schedule.

mod held;

use std::sync::Arc;

pub use held::SnapshotList;

use super::data::WritePath;
use super::namespace::snapshot::{self, Period};
use super::namespace::{InodeId, Namespace, Schedule, schema};
use super::space::{Admission, WriteGate};
use super::{FsError, Parts};

pub struct Snapshots {
    namespace: Arc<Namespace>,
    write_path: Arc<dyn WritePath>,
    gate: Arc<WriteGate>,
    admission: Arc<Admission>,
}

impl Snapshots {
    pub fn new(parts: &Parts) -> Self {
        Self {
            namespace: parts.namespace.clone(),
            write_path: parts.write_path.clone(),
            gate: parts.gate.clone(),
            admission: parts.admission.clone(),
        }
    }

    /// The snapshot has every change that was made before the call, and is durable with the next commit.
    /// With a `period`, the schedule will delete it. Returns its top directory.
    pub fn take(&self, name: &str, period: Option<Period>) -> Result<InodeId, FsError> {
        self.gate.admit_upkeep()?;
        self.write_path.publish(None)?;
        self.admission.check_reserve()?;
        self.namespace.change(|transaction| snapshot::take(transaction, name, period, self.namespace.now()))
    }

    /// Deletes a snapshot. What it alone held is freed by the next sweep.
    pub fn delete(&self, name: &str) -> Result<(), FsError> {
        self.gate.admit_freeing()?;
        self.namespace.change(|transaction| snapshot::delete(transaction, name, || self.namespace.now()))
    }

    /// The snapshots, and the space that they hold. While files change, the sizes are approximate.
    pub fn list(&self) -> Result<SnapshotList, FsError> {
        held::list(&self.namespace, self.schedule()?)
    }

    /// The names of the snapshots that the schedule took for `period`, the newest first.
    pub fn scheduled(&self, period: Period) -> Result<Vec<String>, FsError> {
        let all = self.namespace.view(|view| schema::snapshots().all(view))?.into_iter().rev();
        Ok(all
            .filter(|(_, snapshot)| snapshot.period == Some(period))
            .map(|(_, snapshot)| snapshot.name)
            .collect())
    }

    pub fn schedule(&self) -> Result<Schedule, FsError> {
        Ok(self.namespace.view(|view| schema::schedule().get(view, &()))?.unwrap_or_default())
    }

    pub fn set_schedule(&self, schedule: Schedule) -> Result<(), FsError> {
        self.gate.admit_upkeep()?;
        self.namespace.change(|transaction| {
            schema::schedule().delete(transaction, &());
            if schedule != Schedule::default() {
                schema::schedule().put(transaction, &(), &schedule);
            }
            Ok(())
        })
    }
}
