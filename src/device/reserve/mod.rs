//! Space that a device holds in files of its own, so that no other program can take it.
//!
//! The reserve is a few files in `reserve/`, called lots. They count as free space. A write that finds
//! the disk full removes a lot and tries again, and lots are made again as soon as there is room.
//! Nothing is allocated until a writer asks for it, nor on a device without a label.

mod stock;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Device, DeviceError, DeviceFile, QUARANTINE_DIRECTORY, STAGING_DIRECTORY, Space};
use stock::Stock;

use crate::locks::{Mutex, rank};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Reserve {
    pub wanted_bytes: u64,
    /// The bytes that are allocated. They are part of the free bytes that the device reports.
    pub held_bytes: u64,
}

/// A device that keeps a reserve.
pub struct Reserving(Arc<Inner>);

struct Inner {
    device: Box<dyn Device>,
    /// Held from the removal of a lot until the write that needed it has ended, so that no refill comes between.
    stock: Mutex<Stock, rank::Reserve>,
    reported: Mutex<Reserve>,
}

struct ReservingFile {
    file: Box<dyn DeviceFile>,
    inner: Arc<Inner>,
}

/// Whether a write to `path` may use the reserve. Repair may not: it can wait, and deleting needs that room.
fn may_draw(path: &str) -> bool {
    !path.starts_with(STAGING_DIRECTORY) && !path.starts_with(QUARANTINE_DIRECTORY)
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
    /// Gives a local device a reserve. A remote one needs none: a node keeps its own, and nothing else fills
    /// a bucket.
    pub fn wrap(device: Box<dyn Device>) -> Box<dyn Device> {
        if device.is_remote() {
            return device;
        }
        Box::new(Self(Arc::new(Inner { device, stock: Mutex::default(), reported: Mutex::default() })))
    }
}

impl Device for Reserving {
    fn keep_reserve(&self, bytes: u64) -> Result<(), DeviceError> {
        let mut stock = self.0.stock.lock();
        self.0.reported.lock().wanted_bytes = bytes;
        stock.keep(&*self.0.device, bytes)
    }

    fn reserve(&self) -> Option<Reserve> {
        Some(*self.0.reported.lock())
    }

    fn space(&self) -> Result<Space, DeviceError> {
        let mut stock = self.0.stock.lock();
        let space = stock.space(&*self.0.device)?;
        self.0.reported.lock().held_bytes = stock.held_bytes();
        Ok(space)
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
        // A copy-on-write filesystem needs room even to remove a file.
        self.0.drawing(|| self.0.device.remove(path))?;
        // The reserve is refilled at once, before another program takes what was freed.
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

    fn removals(&self) -> Option<u64> {
        self.0.device.removals()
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

    fn preallocate(&self, length: u64) {
        self.file.preallocate(length);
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
    use crate::device::{Connector, Directories, LABEL_PATHS, RESERVE_DIRECTORY, erase};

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
