//! What rows hold of a pack that is not stored yet: a prefix in its unfinished object, and then staged bytes.

use std::ops::Range;

use crate::cipher::{Cipher, Purpose};
use crate::fs::data::pack::{Pack, Prefix};
use crate::fs::namespace::PackRecord;

#[derive(Clone, Default)]
pub struct Cover {
    /// The length of the prefix, if the pack has one.
    pub prefix: Option<usize>,
    /// The bytes in each staged row, in order. The first may start within the prefix.
    pub staged: Vec<Range<usize>>,
}

impl Cover {
    /// How many of the pack's bytes are in its prefix or staged.
    pub fn length(&self) -> usize {
        self.staged.last().map_or(0, |last| last.end).max(self.prefix.unwrap_or(0))
    }

    /// Adds to `record` the rows, of at most `row_bytes` each, that stage the pack up to `end`. Returns how many
    /// bytes they stage.
    pub fn stage(
        &mut self,
        record: &mut PackRecord,
        pack: &Pack,
        end: usize,
        row_bytes: usize,
        cipher: &Cipher,
    ) -> usize {
        let before = self.length();
        while self.length() < end {
            let unstaged = self.length()..end.min(self.length() + row_bytes);
            // The row is encrypted by itself, as a checkpoint may take it into the index.
            let mut bytes = Vec::new();
            cipher.encrypt(Purpose::Staged, &[], &mut bytes, |bytes| {
                pack.read(unstaged.clone(), bytes).expect("a buffered pack has its bytes")
            });
            record.set_staged(pack.id, unstaged.start as u64, Some(bytes.into()));
            self.staged.push(unstaged);
        }
        self.length() - before
    }

    /// Adds to `record` the rows of a longer prefix, in the place of the staged bytes that it holds.
    pub fn lengthen(&mut self, record: &mut PackRecord, pack: &Pack, prefix: &Prefix) {
        let length = prefix.row.length as usize;
        record.set_prefix(pack.id, Some((&prefix.row, prefix.piece_lengths.as_ref())));
        for row in self.staged.extract_if(.., |row| row.end <= length) {
            record.set_staged(pack.id, row.start as u64, None);
        }
        self.prefix = Some(length);
    }

    /// The record that deletes the pack's prefix and its staged bytes.
    pub fn removal(&self, pack: &Pack) -> PackRecord {
        let mut record = PackRecord::default();
        self.prefix.inspect(|_| record.set_prefix(pack.id, None));
        self.staged.iter().for_each(|row| record.set_staged(pack.id, row.start as u64, None));
        record
    }
}
