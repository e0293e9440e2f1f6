//! Writes a new archive from start to end, in large aligned pieces.

use super::{QueuedFile, Round};
use crate::device::{ALIGNMENT, Aligned, Medium};

/// How much is gathered for one write. Tiny in the simulation, whose archives are small.
const PIECE_BYTES: usize = if cfg!(test) { ALIGNMENT } else { 1 << 20 };

pub struct Appender {
    pub file: QueuedFile,
    sent_bytes: u64,
    waiting: Aligned,
}

impl Appender {
    pub fn new(file: QueuedFile) -> Self {
        Self { file, sent_bytes: 0, waiting: Aligned::default() }
    }

    /// Says that the archive will have at least this length.
    pub fn preallocate(&self, round: &mut Round<()>, tag: usize, length: u64) {
        if self.file.slot.medium == Medium::Directory && length > self.sent_bytes + PIECE_BYTES as u64 {
            self.file.run(round, tag, move |_, file| {
                file.preallocate(length);
                Ok(())
            });
        }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.waiting.extend(bytes);
    }

    /// Returns whether enough had been pushed for a write.
    pub fn send_if_due(&mut self, round: &mut Round<()>, tag: usize) -> bool {
        let is_due = self.waiting.len() >= PIECE_BYTES;
        if is_due {
            self.send_whole_sectors(round, tag);
        }
        is_due
    }

    pub fn send_whole_sectors(&mut self, round: &mut Round<()>, tag: usize) {
        let length = self.waiting.len() / ALIGNMENT * ALIGNMENT;
        if length > 0 {
            let mut rest = Aligned::with_capacity(self.waiting.len() + ALIGNMENT);
            rest.extend(&self.waiting[length..]);
            self.waiting.truncate(length);
            self.send(round, tag, rest);
        }
    }

    pub fn send_rest(&mut self, round: &mut Round<()>, tag: usize) {
        self.send(round, tag, Aligned::default());
    }

    fn send(&mut self, round: &mut Round<()>, tag: usize, next: Aligned) {
        debug_assert!(
            self.sent_bytes.is_multiple_of(ALIGNMENT as u64),
            "a write follows the end of an archive"
        );
        let (position, bytes) = (self.sent_bytes, std::mem::replace(&mut self.waiting, next));
        self.sent_bytes += bytes.len() as u64;
        self.file.slot.note_written(bytes.len());
        self.file.run(round, tag, move |_, file| file.write(position, &bytes));
    }
}
