//! Takes, deletes, holds and lists snapshots, and keeps their schedules.

mod held;

use std::collections::BTreeSet;
use std::sync::Arc;

pub use held::SnapshotList;

use super::data::WritePath;
use super::namespace::schema::Volume;
use super::namespace::snapshot::{self, Period, Snapshot, SnapshotId};
use super::namespace::{InodeId, Namespace, ROOT_VOLUME, Schedule, VolumeId, schema};
use super::space::{Admission, WriteGate};
use super::{FsError, Parts, VolumeError};
use crate::meta::View;

const MAX_HOLDS: usize = 64;
const MAX_TAG_BYTES: usize = 255;

pub struct Snapshots {
    namespace: Arc<Namespace>,
    write_path: Arc<dyn WritePath>,
    gate: Arc<WriteGate>,
    admission: Arc<Admission>,
}

/// The snapshots from `first` to `last`. Fails if any is held.
fn range(
    view: &dyn View,
    volume: VolumeId,
    first: &str,
    last: &str,
) -> Result<Vec<(SnapshotId, Snapshot)>, FsError> {
    let (oldest, newest) = (snapshot::named(view, volume, first)?, snapshot::named(view, volume, last)?.0);
    let ids = oldest.0..=newest;
    if ids.is_empty() {
        return Err(VolumeError::NotOlder(first.into(), last.into()).into());
    }
    let mut all = if first == last { vec![oldest] } else { snapshot::all_of(view, volume)? };
    all.retain(|(id, _)| ids.contains(id));
    all.iter().try_for_each(|(_, snapshot)| snapshot.check_unheld())?;
    Ok(all)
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
    pub fn take(&self, volume: VolumeId, name: &str, period: Option<Period>) -> Result<InodeId, FsError> {
        self.gate.admit_upkeep()?;
        self.write_path.publish(None)?;
        self.admission.check_reserve()?;
        let id = self.namespace.change(|transaction| {
            let now = self.namespace.now();
            snapshot::take(transaction, Snapshot { period, ..Snapshot::new(volume, name, now) }, now)
        })?;
        Ok(InodeId(volume).within(id))
    }

    /// Deletes the snapshots from `first` to `last`, or none if one is held. What they alone held is freed by
    /// the next sweep. Returns their names.
    pub fn delete(&self, volume: VolumeId, first: &str, last: &str) -> Result<Vec<String>, FsError> {
        self.gate.admit_freeing()?;
        self.namespace.change(|transaction| {
            let (doomed, now) = (range(transaction, volume, first, last)?, self.namespace.now());
            doomed.iter().try_for_each(|(id, _)| snapshot::delete(transaction, *id, now))?;
            Ok(doomed.into_iter().map(|(_, snapshot)| snapshot.name).collect())
        })
    }

    /// What `delete` would delete, and how many bytes that would free.
    pub fn preview_deletion(
        &self,
        volume: VolumeId,
        first: &str,
        last: &str,
    ) -> Result<(Vec<String>, u64), FsError> {
        let doomed = self.namespace.view(|view| range(view, volume, first, last))?;
        let bytes =
            held::by(&self.namespace, &BTreeSet::from_iter(doomed.iter().map(|(id, _)| *id)))?.together;
        Ok((doomed.into_iter().map(|(_, snapshot)| snapshot.name).collect(), bytes))
    }

    /// The snapshots, and the space that they hold. While files change, the sizes are approximate.
    pub fn list(&self, volume: VolumeId) -> Result<SnapshotList, FsError> {
        held::list(&self.namespace, self.all(volume)?, self.schedule(volume)?)
    }

    /// The oldest first.
    pub fn all(&self, volume: VolumeId) -> Result<Vec<(SnapshotId, Snapshot)>, FsError> {
        self.namespace.view(|view| snapshot::all_of(view, volume))
    }

    pub fn hold(&self, volume: VolumeId, name: &str, tag: &str) -> Result<(), FsError> {
        self.edit_holds(volume, name, |holds| {
            holds.retain(|other| other != tag);
            holds.push(tag.into());
            let is_valid = holds.len() <= MAX_HOLDS && (1..=MAX_TAG_BYTES).contains(&tag.len());
            if is_valid { Ok(()) } else { Err(VolumeError::BadHold) }
        })
    }

    pub fn release(&self, volume: VolumeId, name: &str, tag: &str) -> Result<(), FsError> {
        self.edit_holds(volume, name, |holds| {
            let at = holds.iter().position(|other| other == tag);
            let absent = || VolumeError::NotHeld { name: name.into(), tag: tag.into(), holds: holds.clone() };
            at.ok_or_else(absent).map(|at| drop(holds.remove(at)))
        })
    }

    fn edit_holds(
        &self,
        volume: VolumeId,
        name: &str,
        edit: impl Fn(&mut Vec<String>) -> Result<(), VolumeError>,
    ) -> Result<(), FsError> {
        // Releasing a hold may be the only way to free space on a full pool.
        self.gate.admit_freeing()?;
        self.namespace.change(|transaction| {
            Volume::load(transaction, volume)?;
            let (id, mut snapshot) = snapshot::named(transaction, volume, name)?;
            edit(&mut snapshot.holds)?;
            schema::snapshots().put(transaction, &id, &snapshot);
            Ok(())
        })
    }

    pub fn schedule(&self, volume: VolumeId) -> Result<Schedule, FsError> {
        Ok(self.namespace.view(|view| schema::schedule(volume).get(view, &()))?.unwrap_or_default())
    }

    /// The volumes that have a schedule.
    pub fn schedules(&self) -> Result<Vec<(VolumeId, Schedule)>, FsError> {
        self.namespace.view(|view| {
            let root = schema::schedule(ROOT_VOLUME).get(view, &())?.map(|schedule| (ROOT_VOLUME, schedule));
            Ok(root.into_iter().chain(schema::other_schedules().page(view, &0, usize::MAX)?).collect())
        })
    }

    pub fn set_schedule(&self, volume: VolumeId, schedule: Schedule) -> Result<(), FsError> {
        self.gate.admit_upkeep()?;
        self.namespace.change(|transaction| {
            if volume != ROOT_VOLUME || (schedule.weekly, schedule.monthly, schedule.yearly) != (0, 0, 0) {
                Volume::load(transaction, volume)?;
            }
            schema::schedule(volume).delete(transaction, &());
            if schedule != Schedule::default() {
                schema::schedule(volume).put(transaction, &(), &schedule);
            }
            Ok(())
        })
    }
}
