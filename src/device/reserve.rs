//! Space that a device holds in files of its own, so that no other program can take it.
//!
//! The reserve is a few files in `reserve/`, called lots. They count as free space. A write that finds
//! the disk full removes a lot and tries again, and lots are made again as soon as there is room.
//! Nothing is allocated until a writer asks for it, nor on a device without a label.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{
    Device, DeviceError, DeviceFile, LABEL_PATHS, QUARANTINE_DIRECTORY, RESERVE_DIRECTORY, STAGING_DIRECTORY,
    Space,
};

/// Few in the simulation, whose disks are small.
const LOTS: u64 = if cfg!(test) { 8 } else { 16 };
/// With the short ones.
const MAX_LOTS: u64 = 4 * LOTS;
const LOT_PREFIX: &str = "lot-";
const BLOCK_BYTES: u64 = 4096;
/// Bounds the reserve on a filesystem that cannot allocate without writing.
const MAX_WRITTEN_BYTES: u64 = 16 << 20;
/// Bounds the time that refilling adds to another request.
const MAX_LOTS_IN_PASSING: u64 = 4;
/// Refilling leaves this many inodes free.
const MIN_FREE_FILES: u64 = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Reserve {
    pub wanted_bytes: u64,
    /// These are part of the free bytes that the device reports.
    pub held_bytes: u64,
}

/// A device that keeps a reserve.
pub struct Reserving(Arc<Inner>);

struct Inner {
    device: Box<dyn Device>,
    /// Held from the removal of a lot until the write that needed it has ended, so that no refill comes between.
    stock: Mutex<Stock>,
    reported: Mutex<Reserve>,
}

#[derive(Default)]
struct Stock {
    wanted_bytes: u64,
    /// The bytes that each lot holds, by its number.
    lots: BTreeMap<u32, u64>,
    /// The disk's free bytes when the lots were last listed. `None` if they have to be listed again.
    listed_at: Option<u64>,
    /// The filesystem cannot allocate without writing.
    must_write: bool,
    /// The last refill was refused although the disk showed room, as happens under a quota.
    is_refused: bool,
}

struct ReservingFile {
    file: Box<dyn DeviceFile>,
    inner: Arc<Inner>,
}

fn path_of(lot: u32) -> String {
    format!("{RESERVE_DIRECTORY}/{LOT_PREFIX}{lot}")
}

/// Repair can wait for room, and must not use up what deleting needs.
fn may_draw(path: &str) -> bool {
    !path.starts_with(STAGING_DIRECTORY) && !path.starts_with(QUARANTINE_DIRECTORY)
}

/// After a power cut, another program may start before the pool is mounted.
fn sync_names(device: &dyn Device) -> Result<(), DeviceError> {
    device.sync_directory(RESERVE_DIRECTORY).and_then(|()| device.sync_directory(""))
}

impl Stock {
    fn held_bytes(&self) -> u64 {
        self.lots.values().sum()
    }

    fn target_bytes(&self) -> u64 {
        if self.must_write { self.wanted_bytes.min(MAX_WRITTEN_BYTES) } else { self.wanted_bytes }
    }

    fn lot_bytes(&self) -> u64 {
        self.target_bytes().div_ceil(LOTS).next_multiple_of(BLOCK_BYTES)
    }

    /// Whether one more lot would bring it nearer to the target.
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

    /// Returns false if no lot is left.
    fn draw(&mut self, device: &dyn Device) -> Result<bool, DeviceError> {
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
        self.is_refused = false;
        let lots_before = self.lots.len();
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
                self.is_refused = matches!(error, DeviceError::Full);
                return self.remove(device, lot).and(Err(error));
            }
        }
        if self.lots.len() > lots_before {
            sync_names(device)?;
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

    /// Makes a short lot of what is free on a disk that is all but full. A program that keeps filling it would
    /// else get the rest of a lot for each small write.
    fn take_the_rest(&mut self, device: &dyn Device) {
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
            if device.allocate(&path_of(lot), bytes).is_ok_and(|has_allocated| has_allocated) {
                self.lots.insert(lot, bytes);
                return;
            }
            let _ = device.remove_if_present(&path_of(lot));
        }
    }

    fn refill_in_passing(&mut self, device: &dyn Device) {
        if let Err(error) = self.refill(device, MAX_LOTS_IN_PASSING) {
            log::debug!("cannot refill a device's reserve: {error}");
        }
    }
}

impl Inner {
    /// Runs `write`, and again after each lot that it takes, until it has room.
    fn drawing<T>(&self, write: impl Fn() -> Result<T, DeviceError>) -> Result<T, DeviceError> {
        let mut stock = None;
        loop {
            match (write(), &mut stock) {
                // Another thread may have drawn meanwhile.
                (Err(DeviceError::Full), None) => stock = Some(self.stock.lock()),
                (Err(DeviceError::Full), Some(stock)) => {
                    if !stock.draw(&*self.device)? {
                        return Err(DeviceError::Full);
                    }
                }
                (outcome, stock) => {
                    stock
                        .iter_mut()
                        .filter(|_| outcome.is_ok())
                        .for_each(|stock| stock.take_the_rest(&*self.device));
                    return outcome;
                }
            }
        }
    }

    fn drawing_for<T>(
        &self,
        path: &str,
        write: impl Fn() -> Result<T, DeviceError>,
    ) -> Result<T, DeviceError> {
        if may_draw(path) { self.drawing(write) } else { write() }
    }
}

impl Reserving {
    /// A node keeps the reserves of its own devices, and nothing else fills a bucket.
    pub fn wrap(device: Box<dyn Device>) -> Box<dyn Device> {
        if device.is_remote() {
            return device;
        }
        Box::new(Self(Arc::new(Inner { device, stock: Mutex::default(), reported: Mutex::default() })))
    }
}

impl Device for Reserving {
    fn keep_reserve(&self, bytes: u64) -> Result<(), DeviceError> {
        let (stock, device) = (&mut *self.0.stock.lock(), &*self.0.device);
        stock.wanted_bytes = bytes;
        self.0.reported.lock().wanted_bytes = bytes;
        stock.trim(device)?;
        stock.refill(device, LOTS)?;
        // A process that died may have made the lots, and not their names durable.
        if stock.lots.is_empty() { Ok(()) } else { sync_names(device) }
    }

    fn reserve(&self) -> Option<Reserve> {
        Some(*self.0.reported.lock())
    }

    fn space(&self) -> Result<Space, DeviceError> {
        let (stock, device) = (&mut *self.0.stock.lock(), &*self.0.device);
        let mut space = device.space()?;
        // Another mount or a user may have changed the lots, which matters once the disk is nearly full.
        let is_nearly_full = space.free_bytes <= space.total_bytes / 16;
        if stock.listed_at.is_none_or(|free_bytes| is_nearly_full && free_bytes != space.free_bytes) {
            // Lots that cannot be listed are no reason to do without the device.
            stock.listed_at = stock.list(device).is_ok().then_some(space.free_bytes);
        }
        if stock.is_short() {
            stock.refill_in_passing(device);
            space = device.space()?;
        }
        self.0.reported.lock().held_bytes = stock.held_bytes();
        Ok(Space {
            free_bytes: stock.held_bytes().saturating_add(if stock.is_refused {
                0
            } else {
                space.free_bytes
            }),
            free_files: space.free_files.map(|files| files.saturating_add(stock.lots.len() as u64)),
            ..space
        })
    }

    fn create(&self, path: &str) -> Result<Box<dyn DeviceFile>, DeviceError> {
        let file = self.0.drawing_for(path, || self.0.device.create(path))?;
        Ok(if may_draw(path) { Box::new(ReservingFile { file, inner: self.0.clone() }) } else { file })
    }

    fn rename(&self, from: &str, to: &str) -> Result<(), DeviceError> {
        self.0.drawing_for(from, || self.0.device.rename(from, to))
    }

    fn make_directory(&self, path: &str) -> Result<(), DeviceError> {
        self.0.drawing_for(path, || self.0.device.make_directory(path))
    }

    fn remove(&self, path: &str) -> Result<(), DeviceError> {
        // A copy-on-write filesystem needs room even for this.
        self.0.drawing(|| self.0.device.remove(path))?;
        // At once, before another program takes what was freed.
        if let Some(mut stock) = self.0.stock.try_lock() {
            stock.refill_in_passing(&*self.0.device);
            stock.take_the_rest(&*self.0.device);
        }
        Ok(())
    }

    fn read(&self, path: &str, position: u64, length: usize) -> Result<Vec<u8>, DeviceError> {
        self.0.device.read(path, position, length)
    }

    fn read_uncached(
        &self,
        path: &str,
        position: u64,
        length: usize,
    ) -> Result<(Vec<u8>, usize), DeviceError> {
        self.0.device.read_uncached(path, position, length)
    }

    fn size(&self, path: &str) -> Result<u64, DeviceError> {
        self.0.device.size(path)
    }

    fn remove_directory(&self, path: &str) -> Result<(), DeviceError> {
        self.0.device.remove_directory(path)
    }

    fn sync_directory(&self, path: &str) -> Result<(), DeviceError> {
        self.0.device.sync_directory(path)
    }

    fn list(&self, path: &str) -> Result<Vec<String>, DeviceError> {
        self.0.device.list(path)
    }

    fn changes(&self) -> Option<u64> {
        self.0.device.changes()
    }

    fn check_location(&self) -> Result<(), DeviceError> {
        self.0.device.check_location()
    }

    fn hold(&self) -> Result<(), DeviceError> {
        self.0.device.hold()
    }

    fn newest_format(&self) -> Result<u16, DeviceError> {
        self.0.device.newest_format()
    }

    fn let_go(&self) {
        self.0.device.let_go();
    }

    fn release(&self) {
        self.0.device.release();
    }
}

impl DeviceFile for ReservingFile {
    fn write(&self, position: u64, bytes: &[u8]) -> Result<(), DeviceError> {
        self.inner.drawing(|| self.file.write(position, bytes))
    }

    fn sync(&self) -> Result<(), DeviceError> {
        let outcome = self.file.sync();
        // NFS reports lack of space only now. A failed sync is never repeated, but the next file may fit.
        if let Err(DeviceError::Full) = outcome {
            self.inner.stock.lock().draw(&*self.inner.device)?;
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::{Connector, Directories, erase};

    const WANTED_BYTES: u64 = 1 << 20;

    fn connect(top: &tempfile::TempDir) -> Box<dyn Device> {
        Reserving::wrap(Directories.connect(top.path().to_str().unwrap()).unwrap())
    }

    fn labelled() -> tempfile::TempDir {
        let top = tempfile::tempdir().unwrap();
        std::fs::write(top.path().join(LABEL_PATHS[0]), "label").unwrap();
        top
    }

    fn held_bytes(device: &dyn Device) -> u64 {
        device.space().unwrap();
        device.reserve().unwrap().held_bytes
    }

    #[test]
    fn a_reserve_that_a_copy_has_emptied_is_allocated_again_by_a_writer_alone() {
        let top = labelled();
        connect(&top).keep_reserve(WANTED_BYTES).unwrap();
        assert!(held_bytes(&*connect(&top)) >= WANTED_BYTES);
        for lot in std::fs::read_dir(top.path().join(RESERVE_DIRECTORY)).unwrap() {
            let path = lot.unwrap().path();
            std::fs::remove_file(&path).and_then(|()| std::fs::write(&path, "")).unwrap();
        }
        let device = connect(&top);
        assert_eq!(held_bytes(&*device), 0);
        device.keep_reserve(WANTED_BYTES).unwrap();
        drop(device);
        assert!(held_bytes(&*connect(&top)) >= WANTED_BYTES);
    }

    #[test]
    fn a_reserve_shrinks_when_less_is_wanted_and_goes_when_the_device_is_erased() {
        let top = labelled();
        let device = connect(&top);
        device.keep_reserve(WANTED_BYTES).unwrap();
        device.keep_reserve(WANTED_BYTES / 2).unwrap();
        assert!((WANTED_BYTES / 2..WANTED_BYTES).contains(&held_bytes(&*device)));
        erase(&*device).unwrap();
        assert_eq!(device.list("").unwrap(), [""; 0]);
    }

    #[test]
    fn a_directory_without_a_label_gets_no_reserve() {
        let top = tempfile::tempdir().unwrap();
        let device = connect(&top);
        assert!(device.keep_reserve(WANTED_BYTES).is_err());
        assert_eq!((held_bytes(&*device), device.list("").unwrap().len()), (0, 0));
    }
}
