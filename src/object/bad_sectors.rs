//! Reads archives around the sectors that a disk cannot read, and remembers those.
//!
//! A disk takes seconds over each attempt at a bad sector. A sector is blamed only while the rest of
//! its device reads, and the kernel's cache is kept out of it, as readahead would try it again.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Connection, Devices, Place, Round, split};
use crate::device::{ALIGNMENT, DeviceError, LABEL_PATHS, note_progress};
use crate::ids::DeviceId;
use crate::locks::{Mutex, rank};

const SECTOR_BYTES: usize = ALIGNMENT;
/// A read this large is part of a stream. Smaller ones are faster through the kernel's cache.
const STREAMED_BYTES: usize = 32 << 10;
/// A range that has failed is read again in at most this many parts. A part that fails is split in the same
/// way.
const MAX_PARTS: usize = 128;
/// A sector that a read cannot do without is given up after this many failures.
const MAX_FAILURES: u8 = 5;
/// A sector that was given up is tried once more after this long, as it may have been rewritten.
const RETRY_SECONDS: u64 = 3600;
/// The bad sectors remembered for one device. Further ones are read around, but not remembered.
const MAX_SECTORS: usize = 1 << 16;

/// Which of an archive's bad sectors to try again.
#[derive(Clone, Copy, PartialEq)]
pub enum Retry {
    /// The sectors not given up yet, or not tried for a long time. For data that cannot be had otherwise.
    Due,
    /// Every sector, once. For a scrub.
    All,
}

/// What came of trying an archive's bad sectors again.
#[derive(Clone, Copy, PartialEq)]
pub enum Retried {
    /// At least one of the sectors can be read now.
    Recovered,
    StillBad,
    /// The device failed as a whole, which says nothing of the sectors.
    Unanswered,
}

/// One device's bad sectors, by their archive's path and their number in it. Stored in the health record.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct SectorList(BTreeMap<(String, usize), Sector>);

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Sector {
    failures: u8,
    /// In seconds since 1970.
    last_retry: i64,
}

#[derive(Default)]
pub struct BadSectors {
    list: Mutex<SectorList, rank::KnownDamage>,
    /// Held while sectors are tried one by one, so that two readers do not both try the same.
    searching: Mutex<(), rank::SectorSearch>,
}

impl BadSectors {
    /// Forgets the bad sectors of an archive that has been written anew.
    pub fn forget(&self, path: &str) {
        self.list.lock().0.retain(|(archive, _), _| archive != path);
    }

    fn of(&self, path: &str) -> BTreeMap<usize, Sector> {
        let list = &self.list.lock().0;
        if list.is_empty() {
            return BTreeMap::new();
        }
        let own = list.range((path.to_string(), 0)..=(path.to_string(), usize::MAX));
        own.map(|((_, number), sector)| (*number, *sector)).collect()
    }

    fn has(&self, path: &str, number: usize) -> bool {
        self.list.lock().0.contains_key(&(path.into(), number))
    }

    fn to_retry(&self, path: &str, retry: Retry, now: i64) -> BTreeMap<usize, Sector> {
        let mut sectors = self.of(path);
        sectors.retain(|_, sector| {
            retry == Retry::All
                || sector.failures < MAX_FAILURES
                || now.abs_diff(sector.last_retry) > RETRY_SECONDS
        });
        sectors
    }

    fn remember(&self, path: &str, number: usize, sector: Sector) {
        let (list, key) = (&mut self.list.lock().0, (path.to_string(), number));
        if list.len() < MAX_SECTORS || list.contains_key(&key) {
            list.insert(key, sector);
        }
    }
}

impl Connection {
    /// Like `Device::read_uncached`, but a bad sector reads as zeros, which fail their block's checksum.
    pub fn read_archive(
        &self,
        path: &str,
        position: u64,
        length: usize,
    ) -> Result<(Vec<u8>, usize), DeviceError> {
        let known = self.bad_sectors.of(path);
        if known.is_empty() {
            let read = match length >= STREAMED_BYTES {
                true => self.device.read_uncached(path, position, length),
                false => self.device.read(path, position, length).map(|bytes| (bytes, 0)),
            };
            match read {
                Err(error @ DeviceError::Io(_)) => self.meter.note_error(&error),
                read => return read,
            }
        }
        let start = position as usize;
        let end = (self.device.size(path)? as usize).clamp(start, start + length);
        let mut bytes = Vec::with_capacity(end - start);
        if known.is_empty() {
            let _one_at_a_time = self.bad_sectors.searching.lock();
            return self.search(path, start..end, &mut bytes).map(|()| (bytes, 0));
        }
        let bad: super::Ranges = known
            .range(start / SECTOR_BYTES..end.div_ceil(SECTOR_BYTES))
            .map(|(number, _)| number * SECTOR_BYTES..(number + 1) * SECTOR_BYTES)
            .collect();
        for run in bad.outside(start..end) {
            bytes.resize(run.start - start, 0);
            if !self.try_range(path, run.clone(), &mut bytes)? {
                let _one_at_a_time = self.bad_sectors.searching.lock();
                self.search(path, run, &mut bytes)?;
            }
        }
        bytes.resize(end - start, 0);
        Ok((bytes, 0))
    }

    /// Appends a range that has failed as a whole to `out`, and remembers the sectors that fail.
    fn search(&self, path: &str, range: Range<usize>, out: &mut Vec<u8>) -> Result<(), DeviceError> {
        let unit = range.len().div_ceil(MAX_PARTS).max(1).next_multiple_of(SECTOR_BYTES);
        for (number, part) in split(range, unit) {
            let part = number * unit + part.start..number * unit + part.end;
            let is_known = unit == SECTOR_BYTES && self.bad_sectors.has(path, number);
            if !is_known && self.try_range(path, part.clone(), out)? {
                continue;
            }
            if unit > SECTOR_BYTES {
                self.search(path, part, out)?;
                continue;
            }
            if !is_known {
                log::warn!("device {} cannot read byte {} of {path}", self.label.device, part.start);
                self.bad_sectors.remember(path, number, Sector { failures: 1, last_retry: 0 });
            }
            out.resize(out.len() + part.len(), 0);
        }
        Ok(())
    }

    /// Appends `range` to `out`, or returns false if the device reads but this range does not.
    fn try_range(&self, path: &str, range: Range<usize>, out: &mut Vec<u8>) -> Result<bool, DeviceError> {
        note_progress();
        match self.device.read_uncached(path, range.start as u64, range.len()) {
            Ok((bytes, skipped)) => {
                let end = out.len() + range.len();
                out.extend_from_slice(bytes.get(skipped..).unwrap_or_default());
                out.resize(end, 0);
                Ok(true)
            }
            Err(error @ DeviceError::Io(_)) => {
                self.meter.note_error(&error);
                let reads = |label: &&str| self.device.read_uncached(label, 0, 1).is_ok();
                if LABEL_PATHS[..2].iter().any(reads) { Ok(false) } else { Err(error) }
            }
            Err(error) => Err(error),
        }
    }

    fn retry_sectors(&self, path: &str, retry: Retry, now: i64) -> Result<Retried, DeviceError> {
        let _one_at_a_time = self.bad_sectors.searching.lock();
        let mut has_recovered = false;
        for (number, Sector { failures, .. }) in self.bad_sectors.to_retry(path, retry, now) {
            let start = number.saturating_mul(SECTOR_BYTES);
            let attempts = if retry == Retry::All { 1 } else { MAX_FAILURES.saturating_sub(failures).max(1) };
            let mut reads = false;
            for _ in 0..attempts {
                reads = reads || self.try_range(path, start..start.saturating_add(1), &mut Vec::new())?;
            }
            if reads {
                self.bad_sectors.list.lock().0.remove(&(path.into(), number));
            } else {
                let sector = Sector {
                    failures: (failures.min(MAX_FAILURES) + attempts).min(MAX_FAILURES),
                    last_retry: now,
                };
                self.bad_sectors.remember(path, number, sector);
            }
            has_recovered |= reads;
        }
        Ok(if has_recovered { Retried::Recovered } else { Retried::StillBad })
    }
}

/// Tries the bad sectors of these archives again. Each archive that has any to try is returned, by its
/// position in `places`.
pub fn retry_bad_sectors(devices: &Arc<Devices>, places: &[Place], retry: Retry) -> Vec<(usize, Retried)> {
    let mut round = Round::new(devices);
    for (tag, place) in places.iter().enumerate() {
        let Some(slot) = devices.slot_of(place.device) else { continue };
        let Some(connection) =
            slot.connection().filter(|connection| !connection.bad_sectors.list.lock().0.is_empty())
        else {
            continue;
        };
        let (path, now) = (place.name.path(), devices.clock().now().seconds);
        if !connection.bad_sectors.to_retry(&path, retry, now).is_empty() {
            round.read(tag, slot, move |connection| connection.retry_sectors(&path, retry, now));
        }
    }
    round.finish().into_iter().map(|(tag, answer)| (tag, answer.unwrap_or(Retried::Unanswered))).collect()
}

/// Each device's bad sectors. Those of archives that have gone are forgotten first.
pub(super) fn lists_of(devices: &Devices) -> BTreeMap<DeviceId, SectorList> {
    let is_all_listed = devices.is_all_listed();
    let lists = devices.slots().filter_map(|slot| slot.connection()).map(|connection| {
        let (device, mut list) = (connection.label.device, connection.bad_sectors.list.lock());
        list.0.retain(|(path, _), _| !is_all_listed || devices.inventory.has(device, path));
        (device, list.clone())
    });
    lists.filter(|(_, list)| !list.0.is_empty()).collect()
}

pub(super) fn restore(devices: &Devices, mut lists: BTreeMap<DeviceId, SectorList>) {
    for connection in devices.slots().filter_map(|slot| slot.connection()) {
        *connection.bad_sectors.list.lock() = lists.remove(&connection.label.device).unwrap_or_default();
    }
}
