//! Keeps the index working while its disk is full, by holding changed pages in memory.
//!
//! From the first write that finds no room, nothing more goes to the file. So the file stays as a crash
//! at that moment would have left it, which redb recovers from.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use crate::locks::{Mutex, RwLock, rank};
use crate::meta::IndexFile;

const MAX_SPILLED_PAGES: usize = 1 << 16;
/// The room that the disk needs beyond the spilled pages, so that the next checkpoint does not spill again.
const SPARE_BYTES: u64 = 1 << 20;

/// An `IndexFile` that outlasts a full disk. Every read and write must be of one whole page.
#[derive(Debug)]
pub struct SpillingFile {
    file: Arc<dyn IndexFile>,
    /// Held through each change, with its I/O. Readers never take it.
    changing: Mutex<(), rank::IndexFile>,
    /// Never held over I/O.
    spill: RwLock<Option<Arc<Spill>>>,
}

#[derive(Clone, Debug)]
struct Spill {
    /// The changed pages, by their position in the file.
    pages: BTreeMap<u64, Vec<u8>>,
    length: u64,
    /// The file's own bytes count only up to here.
    valid_length: u64,
}

fn is_full(outcome: &io::Result<()>) -> bool {
    matches!(outcome, Err(error) if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded))
}

impl SpillingFile {
    pub fn new(file: Arc<dyn IndexFile>) -> Self {
        Self { file, changing: Mutex::default(), spill: RwLock::default() }
    }

    pub fn has_spilled(&self) -> bool {
        self.spill.read().is_some()
    }

    /// Writes the pages to the file, if its disk has room for them again.
    pub fn catch_up(&self) -> io::Result<()> {
        let _changing = self.changing.lock();
        let Some(spill) = self.spill.read().clone() else { return Ok(()) };
        if self.file.room()? < spill.pages.values().map(|page| page.len() as u64).sum::<u64>() + SPARE_BYTES {
            return Ok(());
        }
        // The old header must not be found over pages of a later commit, so it is erased if a newer one is in memory.
        let header = spill.pages.get(&0);
        if let Some(header) = header {
            self.file.write(0, &vec![0; header.len()]).and_then(|()| self.file.sync())?;
        }
        self.file.set_length(spill.valid_length)?;
        self.file.set_length(spill.length)?;
        spill.pages.range(1..).try_for_each(|(position, page)| self.file.write(*position, page))?;
        self.file.sync()?;
        header.map_or(Ok(()), |header| self.file.write(0, header).and_then(|()| self.file.sync()))?;
        *self.spill.write() = None;
        log::info!("the local index is on its disk again");
        Ok(())
    }

    /// Makes a change in the file, or else in memory.
    fn change(
        &self,
        in_file: impl FnOnce() -> io::Result<()>,
        in_memory: impl FnOnce(&mut Spill) -> io::Result<()>,
    ) -> io::Result<()> {
        let _changing = self.changing.lock();
        if !self.has_spilled() {
            let outcome = in_file();
            if !is_full(&outcome) {
                return outcome;
            }
            log::warn!("the state directory's disk is full, so changes to the local index stay in memory");
        }
        let length = self.file.length()?;
        let empty = || Arc::new(Spill { pages: BTreeMap::new(), length, valid_length: length });
        in_memory(Arc::make_mut(self.spill.write().get_or_insert_with(empty)))
    }
}

impl IndexFile for SpillingFile {
    fn length(&self) -> io::Result<u64> {
        let spilled = self.spill.read().as_ref().map(|spill| spill.length);
        spilled.map_or_else(|| self.file.length(), Ok)
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        if length == 0 {
            let _changing = self.changing.lock();
            *self.spill.write() = None;
        }
        self.change(
            || self.file.set_length(length),
            |spill| {
                spill.pages.split_off(&length);
                (spill.length, spill.valid_length) = (length, spill.valid_length.min(length));
                Ok(())
            },
        )
    }

    fn read(&self, position: u64, out: &mut [u8]) -> io::Result<()> {
        if let Some(spill) = &*self.spill.read() {
            if let Some(page) = spill.pages.get(&position) {
                return io::Read::read_exact(&mut &page[..], out);
            }
            if position >= spill.valid_length {
                out.fill(0);
                return Ok(());
            }
        }
        // The page cannot spill meanwhile, as redb writes no page that is being read.
        self.file.read(position, out)
    }

    fn write(&self, position: u64, bytes: &[u8]) -> io::Result<()> {
        self.change(
            || self.file.write(position, bytes),
            |spill| {
                if spill.pages.len() >= MAX_SPILLED_PAGES {
                    return Err(ErrorKind::StorageFull.into());
                }
                spill.length = spill.length.max(position + bytes.len() as u64);
                spill.pages.insert(position, bytes.into());
                Ok(())
            },
        )
    }

    fn sync(&self) -> io::Result<()> {
        if self.has_spilled() { Ok(()) } else { self.file.sync() }
    }

    fn room(&self) -> io::Result<u64> {
        self.file.room()
    }

    fn scratch(&self) -> io::Result<Arc<dyn IndexFile>> {
        Ok(Arc::new(Self::new(self.file.scratch()?)))
    }
}
