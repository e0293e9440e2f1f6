//! The lots of one device's reserve: the files in `reserve/` that hold its space.

use std::collections::BTreeMap;

use crate::device::{Device, DeviceError, LABEL_PATHS, RESERVE_DIRECTORY, Space};

/// How many lots make up a reserve. Few in the simulation, whose disks are small.
const LOTS: u64 = if cfg!(test) { 8 } else { 16 };
/// The limit on all lots, including the short ones that `take_the_rest` makes.
const MAX_LOTS: u64 = 4 * LOTS;
const LOT_PREFIX: &str = "lot-";
const BLOCK_BYTES: u64 = 4096;
/// Bounds the reserve on a filesystem that cannot allocate without writing.
const MAX_WRITTEN_BYTES: u64 = 16 << 20;
/// Bounds the time that refilling adds to another request.
const MAX_LOTS_IN_PASSING: u64 = 4;
/// Refilling leaves this many inodes free.
const MIN_FREE_FILES: u64 = 4;

#[derive(Default)]
pub struct Stock {
    wanted_bytes: u64,
    /// The bytes that each lot holds, by its number.
    lots: BTreeMap<u32, u64>,
    /// The disk's free bytes when the lots were last listed, or the fewest since. `None` if they have to be listed again.
    listed_at: Option<u64>,
    /// The filesystem cannot allocate without writing.
    must_write: bool,
    /// The last refill was refused although the disk showed room, as happens under a quota.
    is_refused: bool,
}

fn path_of(lot: u32) -> String {
    format!("{RESERVE_DIRECTORY}/{LOT_PREFIX}{lot}")
}

/// Makes the lots' names durable, since after a power cut another program may start before the pool is
/// mounted.
fn sync_names(device: &dyn Device) -> Result<(), DeviceError> {
    device.sync_directory(RESERVE_DIRECTORY).and_then(|()| device.sync_directory(""))
}

impl Stock {
    /// Adds or removes lots until they hold about `wanted_bytes`.
    pub fn keep(&mut self, device: &dyn Device, wanted_bytes: u64) -> Result<(), DeviceError> {
        self.wanted_bytes = wanted_bytes;
        self.trim(device)?;
        self.refill(device, LOTS)?;
        // A process that died may have made the lots without making their names durable.
        if self.lots.is_empty() { Ok(()) } else { sync_names(device) }
    }

    /// The device's space, with the lots counted as free. It also makes missing lots again if there is room.
    pub fn space(&mut self, device: &dyn Device) -> Result<Space, DeviceError> {
        let mut space = device.space()?;
        // Another mount or a user may have changed the lots, which matters once the disk is nearly full.
        let is_nearly_full = space.free_bytes <= space.total_bytes / 16;
        // Lots that another mount has removed would be counted twice.
        let has_gained_a_lot =
            |free_bytes| self.wanted_bytes > 0 && space.free_bytes >= free_bytes + self.lot_bytes();
        if self.listed_at.is_none_or(|free_bytes| {
            is_nearly_full && free_bytes != space.free_bytes || has_gained_a_lot(free_bytes)
        }) {
            // Lots that cannot be listed are no reason to do without the device.
            self.listed_at = self.list(device).is_ok().then_some(space.free_bytes);
        }
        self.listed_at = self
            .listed_at
            .map(|free_bytes| if is_nearly_full { free_bytes } else { free_bytes.min(space.free_bytes) });
        if self.is_short() {
            self.refill_in_passing(device);
            space = device.space()?;
        }
        let unallocated_bytes = if self.is_refused { 0 } else { space.free_bytes };
        Ok(Space {
            free_bytes: self.held_bytes().saturating_add(unallocated_bytes),
            free_files: space.free_files.map(|files| files.saturating_add(self.lots.len() as u64)),
            ..space
        })
    }

    pub fn held_bytes(&self) -> u64 {
        self.lots.values().sum()
    }

    fn target_bytes(&self) -> u64 {
        if self.must_write { self.wanted_bytes.min(MAX_WRITTEN_BYTES) } else { self.wanted_bytes }
    }

    fn lot_bytes(&self) -> u64 {
        self.target_bytes().div_ceil(LOTS).next_multiple_of(BLOCK_BYTES)
    }

    /// Whether one more lot would bring the stock nearer to the target.
    fn is_short(&self) -> bool {
        self.held_bytes() + self.lot_bytes() / 2 < self.target_bytes()
    }

    fn list(&mut self, device: &dyn Device) -> Result<(), DeviceError> {
        let names = match device.list(RESERVE_DIRECTORY) {
            Err(DeviceError::NotFound) => Vec::new(),
            names => names?,
        };
        let mut lots = BTreeMap::new();
        for lot in names.iter().filter_map(|name| name.strip_prefix(LOT_PREFIX)?.parse().ok()) {
            match device.allocated_bytes(&path_of(lot)) {
                Err(DeviceError::NotFound) => {}
                bytes => drop(lots.insert(lot, bytes?)),
            }
        }
        self.lots = lots;
        Ok(())
    }

    fn remove(&mut self, device: &dyn Device, lot: u32) -> Result<(), DeviceError> {
        device.remove_if_present(&path_of(lot))?;
        self.lots.remove(&lot);
        Ok(())
    }

    /// Removes one lot to make room. Returns false if none is left.
    pub fn draw(&mut self, device: &dyn Device) -> Result<bool, DeviceError> {
        self.list(device)?;
        let Some((&lot, _)) = self.lots.last_key_value() else { return Ok(false) };
        self.remove(device, lot)?;
        // Some filesystems give out a file's blocks only once its removal is durable.
        device.sync_directory(RESERVE_DIRECTORY).map(|()| true)
    }

    /// Removes the lots that a copy or a crash has left without blocks, and those beyond the target.
    fn trim(&mut self, device: &dyn Device) -> Result<(), DeviceError> {
        self.list(device)?;
        for (lot, bytes) in self.lots.clone().into_iter().rev() {
            if bytes < BLOCK_BYTES || self.held_bytes() - bytes >= self.target_bytes() {
                self.remove(device, lot)?;
            }
        }
        Ok(())
    }

    /// Adds up to `count` lots. It leaves a lot's worth free, so that small writes need not draw.
    fn refill(&mut self, device: &dyn Device, count: u64) -> Result<(), DeviceError> {
        let before: Vec<u32> = self.lots.keys().copied().collect();
        let outcome = self.add_up_to(device, count);
        // Synced together, the new lots share one commit of the disk's filesystem.
        let mut added = self.lots.keys().filter(|lot| !before.contains(lot));
        let synced = added.try_for_each(|lot| device.sync_allocation(&path_of(*lot)));
        self.is_refused = matches!(outcome.as_ref().and(synced.as_ref()), Err(DeviceError::Full));
        let named = if self.lots.len() > before.len() { sync_names(device) } else { Ok(()) };
        outcome.and(synced).and(named)
    }

    fn add_up_to(&mut self, device: &dyn Device, count: u64) -> Result<(), DeviceError> {
        for _ in 0..count {
            if !self.is_short() {
                break;
            }
            let space = device.space()?;
            if space.free_bytes < 2 * self.lot_bytes()
                || space.free_files.is_some_and(|files| files <= MIN_FREE_FILES)
            {
                break;
            }
            device.size(LABEL_PATHS[0])?;
            let lot = (0..u32::MAX).find(|lot| !self.lots.contains_key(lot)).unwrap_or_default();
            if let Err(error) = self.add(device, lot) {
                return self.remove(device, lot).and(Err(error));
            }
        }
        Ok(())
    }

    fn add(&mut self, device: &dyn Device, lot: u32) -> Result<(), DeviceError> {
        device.make_directory(RESERVE_DIRECTORY)?;
        self.must_write = self.must_write || !device.allocate(&path_of(lot), self.lot_bytes())?;
        if !self.is_short() {
            return self.remove(device, lot);
        }
        if self.must_write {
            // Random, since a filesystem that compresses stores no zeros.
            let mut noise = vec![0; self.lot_bytes() as usize];
            fastrand::fill(&mut noise);
            device.create(&path_of(lot))?.append(0, &noise)?;
        }
        self.lots.insert(lot, self.lot_bytes());
        Ok(())
    }

    /// Makes a short lot of what is free on a disk that is all but full. Otherwise a program that keeps
    /// filling the disk would get the rest of a lot for each small write.
    pub fn take_the_rest(&mut self, device: &dyn Device) {
        if !self.is_short() || self.must_write || self.lots.len() as u64 >= MAX_LOTS {
            return;
        }
        let Ok(space) = device.space() else { return };
        let bytes = space.free_bytes.min(self.lot_bytes()) / BLOCK_BYTES * BLOCK_BYTES;
        if space.free_files.is_some_and(|files| files <= MIN_FREE_FILES)
            || device.size(LABEL_PATHS[0]).is_err()
        {
            return;
        }
        let lot = (0..u32::MAX).find(|lot| !self.lots.contains_key(lot)).unwrap_or_default();
        // The filesystem may need a few blocks of its own.
        for bytes in [bytes, bytes.saturating_sub(4 * BLOCK_BYTES)].into_iter().filter(|bytes| *bytes > 0) {
            if device.allocate(&path_of(lot), bytes).is_ok_and(|has_allocated| has_allocated)
                && device.sync_allocation(&path_of(lot)).is_ok()
            {
                self.lots.insert(lot, bytes);
                return;
            }
            let _ = device.remove_if_present(&path_of(lot));
        }
    }

    pub fn refill_in_passing(&mut self, device: &dyn Device) {
        if let Err(error) = self.refill(device, MAX_LOTS_IN_PASSING) {
            log::debug!("cannot refill a device's reserve: {error}");
        }
    }
}
