//! An archive on its way to a device. It takes its name only when it is all there and durable.

use std::collections::VecDeque;
use std::sync::Arc;

use super::{HealError, RepairPlan};
use crate::archive::{ArchiveHasher, ArchiveHashes, ArchiveName, BlockSeed, Footer, Mark, ObjectInfo};
use crate::device::{DeviceError, Lane, Medium, QUARANTINE_DIRECTORY, STAGING_DIRECTORY};
use crate::ids::DeviceId;
use crate::object::{
    Appender, Choice, Condition, Connection, Devices, ObjectError, ObjectStore, Place, QueuedFile, Ranges,
    Round, Slot,
};

const WRITES_IN_FLIGHT: usize = 4;

const MAX_QUARANTINED: usize = 8;
const MAX_QUARANTINED_BYTES: u64 = 80 << 20;
const COPIED_AT_ONCE: usize = 1 << 20;

/// An archive that repair is writing. If it is dropped before its commit, its file is removed.
pub struct StagedArchive<'a> {
    store: &'a ObjectStore,
    object: ObjectInfo,
    device: DeviceId,
    pub name: ArchiveName,
    /// The numbers of the blocks that are written with a wrong checksum, as they are lost.
    pub holes: Ranges,
    path: String,
    archive: Appender,
    in_flight: VecDeque<Round<()>>,
    hasher: ArchiveHasher,
    /// Whether there may be a file to remove.
    is_staged: bool,
}

#[derive(Clone, Copy)]
enum Step {
    Sync,
    Name,
    SyncName,
}

/// Puts closed archives in their places. Each step is sent for all before any is awaited, so that they share
/// the commits of their disks' filesystems. Returns an outcome for each.
pub fn commit_together(mut archives: Vec<StagedArchive>) -> Vec<Result<(), HealError>> {
    let mut outcomes: Vec<_> = archives.iter_mut().map(StagedArchive::finish_writing).collect();
    let Some(devices) = archives.first().map(|archive| &archive.store.devices) else { return outcomes };
    for step in [Step::Sync, Step::Name, Step::SyncName] {
        let mut round = Round::new(devices).unjudged();
        let going = archives.iter().enumerate().filter(|(tag, _)| outcomes[*tag].is_ok());
        going.for_each(|(tag, archive)| archive.send(step, &mut round, tag));
        for (tag, outcome) in round.finish() {
            outcomes[tag] = outcome.map_err(|error| HealError::Device(archives[tag].device, error));
        }
    }
    let committed = archives.iter_mut().zip(&outcomes).filter(|(_, outcome)| outcome.is_ok());
    committed.for_each(|(archive, _)| archive.enter_in_inventory());
    outcomes
}

/// Removes archives that a crash or a fault left. No repair may be running.
pub fn clear_staging(devices: &Arc<Devices>) {
    let mut round = Round::new(devices);
    for (device, slot) in devices.online() {
        round.write(device.0.into(), slot, |connection| {
            let names = connection.device.list(STAGING_DIRECTORY).unwrap_or_default();
            names.iter().try_for_each(|name| {
                connection.device.remove_if_present(&format!("{STAGING_DIRECTORY}/{name}"))
            })
        });
    }
    round.finish();
}

/// Keeps a copy of a bad archive for whoever wants to know what the disk did, if there is room.
/// The archive itself stays until it is replaced, as its good blocks may be needed until then.
pub fn quarantine(store: &ObjectStore, place: &Place) {
    let is_telling = |slot: &&Arc<Slot>| {
        place.condition != Condition::Intact && place.name.is_durable() && slot.medium != Medium::Bucket
    };
    let Some(slot) = store.devices.online_slot_of(place.device).filter(is_telling) else {
        return;
    };
    let (name, spare_bytes) = (place.name, store.spare_bytes(slot));
    let copy = move |connection: &Connection| {
        let length = connection.device.size(&name.path())?.min(MAX_QUARANTINED_BYTES);
        if spare_bytes <= i128::from(4 * MAX_QUARANTINED as u64 * length) {
            return Ok(());
        }
        let mut older = connection.device.list(QUARANTINE_DIRECTORY).unwrap_or_default();
        older.sort();
        for old in older.iter().rev().skip(MAX_QUARANTINED - 1) {
            connection.device.remove_if_present(&format!("{QUARANTINE_DIRECTORY}/{old}"))?;
        }
        let copy = connection.create(&format!("{QUARANTINE_DIRECTORY}/{}.bad", name.file_name()))?;
        (0..length).step_by(COPIED_AT_ONCE).try_for_each(|position| {
            let (bytes, skipped) = connection.read_archive(&name.path(), position, COPIED_AT_ONCE)?;
            copy.write(position, &bytes[skipped..])
        })
    };
    // Sent as a read, so that a failure does not take the device out of service.
    let mut round = Round::new(&store.devices);
    round.read(0, slot, copy);
    round.finish();
}

impl<'a> StagedArchive<'a> {
    pub fn new(store: &'a ObjectStore, plan: &RepairPlan, index: u8, target: &Choice) -> Self {
        Self::with_holes(store, plan, index, target, Ranges::default())
    }

    pub fn with_holes(
        store: &'a ObjectStore,
        plan: &RepairPlan,
        index: u8,
        (device, slot): &Choice,
        holes: Ranges,
    ) -> Self {
        let object = plan.object;
        // A mark beside an archive stands for all of the object's on that device.
        let is_marked = |place: &Place| place.device == *device && place.name.mark == Mark::Beside;
        let mark = match holes.is_empty() {
            true => slot.mark(),
            false if store.devices.inventory.places(object.id).iter().any(is_marked) => Mark::Beside,
            false => Mark::None,
        };
        let name =
            ArchiveName { policy: object.policy, partition: plan.partition, object: object.id, index, mark };
        // In a bucket nothing of a file shows until it is synced.
        let is_staged = slot.medium != Medium::Bucket;
        let path = if is_staged { format!("{STAGING_DIRECTORY}/{}", name.file_name()) } else { name.path() };
        let archive = Appender::new(QueuedFile::new(slot, path.clone()));
        let mut first = Round::in_lane(&store.devices, Lane::Bulk);
        archive.preallocate(&mut first, 0, object.archive_bytes());
        Self {
            store,
            object,
            device: *device,
            name,
            holes,
            path,
            archive,
            in_flight: VecDeque::from([first]),
            hasher: ArchiveHasher::default(),
            is_staged,
        }
    }

    /// After an error the staged archive must be dropped.
    pub fn write(&mut self, segment: usize, fragment: &[u8]) -> Result<(), HealError> {
        let seed = BlockSeed::new(self.store.devices.pool, self.object.id, self.name.index);
        let position = self.object.layout.fragment_position(segment);
        let mut number = segment * self.object.layout.blocks_in_fragment();
        seed.frame(position, fragment, |block, checksum| {
            self.hasher.add(checksum);
            self.archive.push(block);
            if self.holes.overlaps(number..number + 1) {
                self.archive.push(&checksum.iter().map(|byte| !byte).collect::<Vec<_>>());
            } else {
                self.archive.push(checksum);
            }
            number += 1;
        });
        let mut round = Round::in_lane(&self.store.devices, Lane::Bulk);
        if self.archive.send_if_due(&mut round, 0) {
            self.in_flight.push_back(round);
        }
        self.drain_to(WRITES_IN_FLIGHT)
    }

    /// Closes the archive, and commits it by itself.
    pub fn commit(mut self, hashes: Option<&ArchiveHashes>) -> Result<(), HealError> {
        self.close(hashes)?;
        commit_together(vec![self]).remove(0)
    }

    /// Sends the archive's end. Fails unless what was written has holes, or matches its entry in `hashes`.
    /// `hashes` is `None` only for an object with broken stripes whose archives all lack the list, as when a
    /// prefix was damaged.
    pub fn close(&mut self, hashes: Option<&ArchiveHashes>) -> Result<(), HealError> {
        let (name, object) = (self.name, self.object);
        if self.holes.is_empty() && hashes.is_some_and(|hashes| !hashes.matches(name.index, &self.hasher)) {
            return Err(ObjectError::WrongChecksum(object.id).into());
        }
        debug_assert!(
            self.holes.is_empty() || name.mark != Mark::InName,
            "an archive with holes is marked durable"
        );
        match hashes {
            Some(hashes) => self.archive.push(hashes.bytes()),
            None => self.archive.push(&vec![0; ArchiveHashes::length_for(object.layout.scheme)]),
        }
        self.archive.push(&Footer { pool: self.store.devices.pool, index: name.index, object }.encode());
        let mut round = Round::in_lane(&self.store.devices, Lane::Bulk).unjudged();
        self.archive.send_rest(&mut round, 0);
        round.write(1, &self.archive.file.slot, move |connection| connection.make_directories(&name.path()));
        self.in_flight.push_back(round);
        Ok(())
    }

    fn finish_writing(&mut self) -> Result<(), HealError> {
        self.drain_to(0)?;
        let places = self.store.devices.inventory.places(self.object.id);
        let replaced = places.iter().find(|place| (place.device, place.name) == (self.device, self.name));
        replaced.inspect(|place| quarantine(self.store, place));
        Ok(())
    }

    fn send(&self, step: Step, round: &mut Round<()>, tag: usize) {
        let (name, path) = (self.name, self.path.clone());
        // The name that the file is given. A bucket has it under its name already, and lacks only the mark.
        let given = match (self.is_staged, name.mark) {
            (false, Mark::None) => None,
            (true, Mark::Beside) => Some(name.with_mark(Mark::None)),
            _ => Some(name),
        };
        self.archive.file.run(round, tag, move |connection, file| -> Result<(), DeviceError> {
            match (step, given) {
                (Step::Sync, _) => file.sync().and_then(|()| connection.sync_parents_of(name)),
                (Step::Name, given) => {
                    given.map_or(Ok(()), |given| connection.mark(&path, given))?;
                    connection.bad_sectors.forget(&name.path());
                    Ok(())
                }
                (Step::SyncName, given) => given.map_or(Ok(()), |given| connection.sync_mark(given)),
            }
        });
    }

    fn enter_in_inventory(&mut self) {
        let (inventory, name, object) = (&self.store.devices.inventory, self.name, self.object);
        inventory.add(self.device, name);
        if !self.holes.is_empty() {
            inventory.mark_damaged(self.device, name);
            inventory.mark_unreadable(object.id);
        }
        inventory.surveys.add_archive(self.device, name, std::mem::take(&mut self.holes));
        if name.mark == Mark::Beside {
            // The unmarked name and the marked one are the same file.
            inventory.remove(self.device, name.with_mark(Mark::None));
        }
        self.is_staged = false;
    }

    fn drain_to(&mut self, writes_left: usize) -> Result<(), HealError> {
        while self.in_flight.len() > writes_left
            && let Some(round) = self.in_flight.pop_front()
        {
            round
                .finish()
                .into_iter()
                .try_for_each(|(_, outcome)| outcome)
                .map_err(|error| HealError::Device(self.device, error))?;
        }
        Ok(())
    }
}

impl Drop for StagedArchive<'_> {
    fn drop(&mut self) {
        if self.is_staged {
            self.in_flight.drain(..).for_each(|round| drop(round.finish()));
            let path = std::mem::take(&mut self.path);
            // What cannot be removed now goes when the device is next online.
            let _ = Round::write_one(&self.store.devices, &self.archive.file.slot, move |connection| {
                connection.device.remove_if_present(&path)
            });
        }
    }
}
