//! Runs sync jobs, which rebuild an archive, and revert jobs, which move one home undecoded.
//!
//! A new archive takes its name only when it is whole, verified and durable. An old one is
//! removed only after another of its index has been read back intact.

use std::sync::Arc;

use super::Job;
use crate::archive::{ArchiveName, BlockSeed, Footer, Mark, ObjectInfo};
use crate::device::DeviceError;
use crate::ids::DeviceId;
use crate::object::{
    Bay, Choice, Devices, Encoder, ObjectError, ObjectStore, Place, QueuedFile, Round, STAGING_DIRECTORY,
};

#[derive(Debug, thiserror::Error)]
pub enum RepairError {
    #[error(transparent)]
    Source(#[from] ObjectError),
    #[error("device {0}: {1}")]
    Device(DeviceId, DeviceError),
    #[error("the archive on device {0} is damaged")]
    Damaged(DeviceId),
}

/// An archive on its way to a device. Dropped unfinished, it is removed.
struct Draft<'a> {
    store: &'a ObjectStore,
    object: ObjectInfo,
    device: DeviceId,
    name: ArchiveName,
    path: String,
    file: QueuedFile,
    is_committed: bool,
}

/// Does as much of the job as it can, and returns the first failure.
pub fn repair(store: &ObjectStore, job: &Job) -> Result<(), RepairError> {
    let mut outcome = rebuild(store, job);
    for (source, home) in &job.reverts {
        outcome = outcome.and(revert(store, job, source, home));
    }
    for place in &job.surplus {
        outcome = outcome.and(remove_surplus(store, job, place));
    }
    outcome
}

/// Removes drafts that a crash or a fault left. No repair may be running.
pub fn clear_staging(devices: &Arc<Devices>) {
    let mut round = Round::new(devices);
    for (device, bay) in devices.online() {
        round.write(device.0.into(), bay, |link| {
            let names = link.device.list(STAGING_DIRECTORY).unwrap_or_default();
            names
                .iter()
                .try_for_each(|name| link.device.remove_if_present(&format!("{STAGING_DIRECTORY}/{name}")))
        });
    }
    round.finish();
}

fn rebuild(store: &ObjectStore, job: &Job) -> Result<(), RepairError> {
    if job.rebuilds.is_empty() {
        return Ok(());
    }
    let mut drafts: Vec<_> =
        job.rebuilds.iter().map(|(index, target)| Draft::new(store, job, *index, target)).collect();
    let mut outcome = Ok(());
    let mut encoder = Encoder::new(store, job.object.id, job.object.layout);
    for segment in 0..job.object.segments() {
        let (position, mut fragments) = encoder.encode(&store.read_segment(&job.object, segment)?);
        // One device that fails does not hold up the others.
        drafts.retain(|draft| {
            let framed = std::mem::take(&mut fragments[usize::from(draft.name.index)]);
            draft.write(position, framed).map_err(|error| outcome = Err(error)).is_ok()
        });
        if drafts.is_empty() {
            return outcome;
        }
    }
    if encoder.checksum() != job.object.checksum {
        return Err(ObjectError::WrongChecksum(job.object.id).into());
    }
    for draft in &mut drafts {
        outcome = outcome.and(draft.commit());
    }
    outcome
}

fn revert(store: &ObjectStore, job: &Job, source: &Place, home: &Choice) -> Result<(), RepairError> {
    let mut draft = Draft::new(store, job, source.name.index, home);
    let seed = BlockSeed::new(store.devices.pool, job.object.id, source.name.index);
    read_archive(store, &job.object, source, |position, fragment| {
        draft.write(position, seed.frame(position, fragment, |_| ()))
    })?;
    draft.commit()?;
    remove_surplus(store, job, source)
}

fn remove_surplus(store: &ObjectStore, job: &Job, surplus: &Place) -> Result<(), RepairError> {
    let places = store.devices.inventory.places(job.object.id);
    // One that was mended in its place is no longer the archive that the plan meant.
    if !places.contains(surplus) {
        return Ok(());
    }
    let stands_in = |place: &&Place| {
        place.name.index == surplus.name.index
            && (place.device, place.name.path()) != (surplus.device, surplus.name.path())
    };
    let is_usable = |place: &&Place| place.is_sound() && store.devices.online_bay_of(place.device).is_some();
    if let Some(kept) = places.iter().filter(stands_in).find(is_usable) {
        read_archive(store, &job.object, kept, |_, _| Ok(()))?;
        // Whoever gave it its name may not have lived to sync that.
        let (bay, directory) = (online_bay(store, kept.device)?, kept.name.directory());
        Round::write_one(&store.devices, bay, move |link| link.device.sync_directory(&directory))
            .map_err(|error| RepairError::Device(kept.device, error))?;
        store.remove_archives(&[*surplus]);
    }
    Ok(())
}

fn online_bay(store: &ObjectStore, device: DeviceId) -> Result<&Arc<Bay>, RepairError> {
    store.devices.online_bay_of(device).ok_or(RepairError::Device(device, DeviceError::Gone))
}

/// Shows each fragment of one archive, with its position, if it is intact.
fn read_archive(
    store: &ObjectStore,
    object: &ObjectInfo,
    place: &Place,
    mut each: impl FnMut(u64, &[u8]) -> Result<(), RepairError>,
) -> Result<(), RepairError> {
    let Place { device, name, .. } = *place;
    let bay = online_bay(store, device)?;
    for segment in 0..object.segments() {
        let (position, length) = (object.layout.fragment_position(segment), object.fragment_length(segment));
        let mut round = Round::new(&store.devices);
        round.read(0, bay, move |link| link.read_blocks(name, position, length));
        match round.finish_one() {
            Ok(Ok(blocks)) if blocks.all_valid() => each(position, &blocks.bytes)?,
            Ok(Err(refusal)) => return Err(ObjectError::Format(refusal).into()),
            Ok(Ok(_)) | Err(DeviceError::NotFound | DeviceError::Io(_)) => {
                store.devices.inventory.mark_damaged(device, name);
                return Err(RepairError::Damaged(device));
            }
            Err(error) => return Err(RepairError::Device(device, error)),
        }
    }
    Ok(())
}

impl<'a> Draft<'a> {
    fn new(store: &'a ObjectStore, job: &Job, index: u8, (device, bay): &Choice) -> Self {
        let object = job.object;
        let name = ArchiveName {
            policy: object.policy,
            partition: job.partition,
            object: object.id,
            index,
            mark: Mark::InName,
        };
        let path = format!("{STAGING_DIRECTORY}/{}", name.file_name());
        Self {
            store,
            object,
            device: *device,
            name,
            file: QueuedFile::new(bay, path.clone()),
            path,
            is_committed: false,
        }
    }

    fn write(&self, position: u64, framed: Vec<u8>) -> Result<(), RepairError> {
        let mut round = Round::new(&self.store.devices);
        self.file.write(&mut round, 0, position, framed);
        round.finish_one().map_err(|error| RepairError::Device(self.device, error))
    }

    fn commit(&mut self) -> Result<(), RepairError> {
        let (name, path, object) = (self.name, self.path.clone(), self.object);
        self.write(
            object.footer_position(),
            Footer { pool: self.store.devices.pool, index: name.index, object }.encode(),
        )?;
        let mut round = Round::new(&self.store.devices);
        self.file.run(&mut round, 0, move |link, file| {
            file.sync()?;
            link.with_parent_of(&name.path(), || link.device.rename(&path, &name.path()))?;
            link.device.sync_directory(&name.directory())
        });
        round.finish_one().map_err(|error| RepairError::Device(self.device, error))?;
        self.store.devices.inventory.add(self.device, name);
        self.is_committed = true;
        Ok(())
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        if !self.is_committed {
            let path = std::mem::take(&mut self.path);
            // What cannot be removed now goes when the device is next online.
            let _ = Round::write_one(&self.store.devices, &self.file.bay, move |link| {
                link.device.remove_if_present(&path)
            });
        }
    }
}
