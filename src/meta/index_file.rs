//! The file under the index, with a checksum on every page.
//!
//! redb verifies its own checksums only while it recovers from a crash. A flipped bit in a key
//! would otherwise read as a hole in a file, or as an object that nothing uses.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::sync::Arc;

use redb::{BackendError, StorageBackend};
use twox_hash::XxHash3_64;

use crate::object::split;

const PAGE_BYTES: usize = 4096;
const STORED_PAGE_BYTES: usize = PAGE_BYTES + 8;

pub trait IndexFile: Send + Sync + std::fmt::Debug {
    fn length(&self) -> io::Result<u64>;
    fn set_length(&self, length: u64) -> io::Result<()>;
    fn read(&self, position: u64, out: &mut [u8]) -> io::Result<()>;
    fn write(&self, position: u64, bytes: &[u8]) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// The free bytes on the file's disk.
    fn room(&self) -> io::Result<u64>;
    /// An empty file beside this one, of which nothing is left afterwards.
    fn scratch(&self) -> io::Result<Arc<dyn IndexFile>>;
}

impl IndexFile for File {
    fn length(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.set_len(length)
    }

    fn read(&self, position: u64, out: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(out, position)
    }

    fn write(&self, position: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, position)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn room(&self) -> io::Result<u64> {
        let volume = rustix::fs::fstatvfs(self)?;
        Ok(volume.f_bavail.saturating_mul(volume.f_frsize))
    }

    fn scratch(&self) -> io::Result<Arc<dyn IndexFile>> {
        // A file with no name is scratch already, and has no directory for another.
        if self.metadata()?.nlink() == 0 {
            self.set_len(0)?;
            return Ok(Arc::new(self.try_clone()?));
        }
        let path =
            std::fs::read_link(format!("/proc/self/fd/{}", self.as_raw_fd()))?.with_extension("scratch");
        let _ = std::fs::remove_file(&path);
        let file = File::options().read(true).write(true).create_new(true).mode(0o600).open(&path)?;
        std::fs::remove_file(&path)?;
        Ok(Arc::new(file))
    }
}

#[derive(Debug)]
pub struct CheckedPages(pub Arc<dyn IndexFile>);

fn checksum(number: usize, page: &[u8]) -> [u8; 8] {
    XxHash3_64::oneshot_with_seed(number as u64, page).to_le_bytes()
}

impl CheckedPages {
    fn read_page(&self, number: usize, stored: &mut [u8; STORED_PAGE_BYTES]) -> io::Result<()> {
        self.0.read((number * STORED_PAGE_BYTES) as u64, stored)?;
        if stored[PAGE_BYTES..] != checksum(number, &stored[..PAGE_BYTES]) {
            return Err(io::Error::new(io::ErrorKind::InvalidData, format!("page {number} is damaged")));
        }
        Ok(())
    }
}

impl StorageBackend for CheckedPages {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.length()? / STORED_PAGE_BYTES as u64 * PAGE_BYTES as u64)
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        Ok(self.0.set_length(length.div_ceil(PAGE_BYTES as u64) * STORED_PAGE_BYTES as u64)?)
    }

    fn read(&self, position: u64, mut out: &mut [u8]) -> Result<(), BackendError> {
        crate::locks::assert_may_block();
        let mut stored = [0; STORED_PAGE_BYTES];
        for (number, part) in split(position as usize..position as usize + out.len(), PAGE_BYTES) {
            self.read_page(number, &mut stored)?;
            let (filled, rest) = out.split_at_mut(part.len());
            filled.copy_from_slice(&stored[part]);
            out = rest;
        }
        Ok(())
    }

    fn write(&self, position: u64, mut bytes: &[u8]) -> Result<(), BackendError> {
        let mut stored = [0; STORED_PAGE_BYTES];
        for (number, part) in split(position as usize..position as usize + bytes.len(), PAGE_BYTES) {
            // A page that was never written is all zeros, its checksum too.
            if part.len() < PAGE_BYTES
                && let Err(error) = self.read_page(number, &mut stored)
                && stored != [0; STORED_PAGE_BYTES]
            {
                return Err(error.into());
            }
            let (taken, rest) = bytes.split_at(part.len());
            stored[part].copy_from_slice(taken);
            bytes = rest;
            let checksum = checksum(number, &stored[..PAGE_BYTES]);
            stored[PAGE_BYTES..].copy_from_slice(&checksum);
            self.0.write((number * STORED_PAGE_BYTES) as u64, &stored)?;
        }
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        crate::locks::assert_may_block();
        Ok(self.0.sync()?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_index_with_no_name_needs_no_directory_for_its_scratch() {
        let directory = tempfile::tempdir().unwrap();
        let file = tempfile::tempfile_in(&directory).unwrap();
        file.set_length(9).unwrap();
        directory.close().unwrap();
        assert_eq!(file.scratch().unwrap().length().unwrap(), 0);
    }
}
