//! Checks each slice against the pack that has its bytes, and each pack's rows against each other.

use std::fmt::Display;

use super::row::PackRow;
use super::{Checker, Rule, unless_damaged};
use crate::fs::FsError;
use crate::fs::data::pieces::Pieces;
use crate::fs::namespace::schema::StoredPack;
use crate::fs::namespace::schema::{self, PackId, Slice};
use crate::ids::PolicyId;

/// Checks the rows of packs, which it must be given in the order of their keys.
pub struct Packs<'a, 'b> {
    checker: &'a Checker<'b>,
    /// The pack of origin of the slice before, and where that slice ends.
    slices_end: (PackId, u64),
    /// Where the pack's staged bytes end so far.
    staged_end: (PackId, u64),
    /// The previous slice's pack of origin and present pack, and the present pack's length.
    previous_pack: Option<((PackId, PackId), u64)>,
}

impl<'a, 'b> Packs<'a, 'b> {
    pub fn new(checker: &'a Checker<'b>) -> Self {
        Self { checker, slices_end: (0, 0), staged_end: (0, 0), previous_pack: None }
    }

    pub fn take(&mut self, pack: PackId, row: PackRow) -> Result<(), FsError> {
        let checker = self.checker;
        if pack >= checker.counters.next_pack {
            self.fault(Rule::Counters, pack, "has a number that has not been given out");
        }
        // A slice outlasts its pack of origin.
        if !matches!(row, PackRow::Slice(..) | PackRow::Usage(_))
            && checker.get(schema::usage(), &pack)?.is_none()
        {
            self.fault(Rule::Packs, pack, "has rows, but no count of live bytes");
        }
        match row {
            PackRow::Slice(start, slice) => self.check_slice(pack, start, slice)?,
            PackRow::Guest(origin) if origin >= checker.counters.next_pack => {
                self.fault(Rule::Packs, pack, "has slices from a pack that there never was")
            }
            PackRow::Guest(_) | PackRow::SmallFile => {}
            PackRow::Usage(usage) => {
                if self.length_of(pack)?.is_none() {
                    self.fault(Rule::Packs, pack, "is neither stored, nor staged, nor open");
                }
                // A policy may be removed just as compaction starts a pack for it.
                if usage.live_bytes > 0 {
                    self.check_policy(pack, usage.policy);
                }
            }
            PackRow::Stored(stored) => self.check_stored(pack, &stored)?,
            PackRow::Prefix(prefix) => {
                self.check_stored(pack, &prefix)?;
                if checker.get(schema::objects(), &pack)?.is_some() {
                    self.fault(Rule::Packs, pack, "is stored, but has a prefix too");
                }
            }
            PackRow::PieceLengths => {
                let row = checker.get(schema::objects(), &pack)?.or(checker.get(schema::prefixes(), &pack)?);
                if !row.is_some_and(|stored| stored.is_compressed) {
                    self.fault(Rule::Packs, pack, "has lengths of pieces, but is not compressed");
                }
            }
            PackRow::Staged(start, mut row) => {
                let expected = match self.staged_end {
                    (previous, end) if previous == pack => end,
                    // The first row may start within the prefix.
                    _ => start.min(
                        checker.get(schema::prefixes(), &pack)?.map_or(0, |prefix| prefix.length.into()),
                    ),
                };
                let length = row.plain(checker.cipher).map(<[u8]>::len);
                self.staged_end = (pack, start + length.unwrap_or(0) as u64);
                if start != expected || length.is_none() {
                    self.fault(Rule::Packs, pack, format_args!("lacks its staged bytes at {expected}"));
                }
                if checker.get(schema::objects(), &pack)?.is_some() {
                    self.fault(Rule::Packs, pack, "is both stored and staged");
                }
            }
        }
        Ok(())
    }

    fn fault(&self, rule: Rule, pack: PackId, what: impl Display) {
        self.checker.fault(rule, format_args!("pack {pack} {what}"));
    }

    /// Packs that are only staged are in the write buffer too.
    fn length_of(&self, pack: PackId) -> Result<Option<u64>, FsError> {
        let stored = self.checker.get(schema::objects(), &pack)?;
        Ok(stored.map(|stored| stored.length.into()).or(self.checker.buffered.get(&pack).copied()))
    }

    fn check_policy(&self, pack: PackId, policy: PolicyId) {
        if !self.checker.policies.contains(&policy) {
            self.fault(Rule::Policies, pack, format_args!("has policy {}, which does not exist", policy.0));
        }
    }

    fn check_slice(&mut self, origin: PackId, start: u64, slice: Slice) -> Result<(), FsError> {
        if (origin, start) < std::mem::replace(&mut self.slices_end, (origin, start + slice.length)) {
            self.fault(Rule::Slices, origin, format_args!("has slices that overlap at {start}"));
        }
        if slice.references == 0 {
            self.fault(Rule::References, origin, format_args!("has a slice with no references at {start}"));
        }
        let length = match self.previous_pack {
            Some((packs, length)) if packs == (origin, slice.pack) => length,
            _ => {
                if slice.pack != origin && self.checker.get(schema::guests(slice.pack), &origin)?.is_none() {
                    self.fault(
                        Rule::Slices,
                        slice.pack,
                        format_args!("does not list pack {origin} as a guest"),
                    );
                }
                self.length_of(slice.pack)?.unwrap_or(0)
            }
        };
        self.previous_pack = Some(((origin, slice.pack), length));
        let end = slice.offset + slice.length;
        if end > length {
            self.fault(Rule::Slices, slice.pack, format_args!("has {length} bytes, but a slice up to {end}"));
        }
        Ok(())
    }

    fn check_stored(&self, pack: PackId, stored: &StoredPack) -> Result<(), FsError> {
        self.check_policy(pack, stored.object.policy);
        let pieces = match unless_damaged(Pieces::of(self.checker.view, pack, *stored).map(Some)) {
            Err(FsError::Inconsistent(_)) => None,
            pieces => pieces?,
        };
        let object_bytes = stored.object.length as usize;
        match pieces.map(|pieces| pieces.stored_range(&(0..stored.length as usize)).end) {
            None => self.fault(Rule::Packs, pack, "is compressed, but lacks the lengths of its pieces"),
            Some(bytes) if bytes > object_bytes || bytes < object_bytes && !stored.is_prefix => {
                let what = format!("has pieces of {bytes} bytes in an object of {}", stored.object.length);
                self.fault(Rule::Packs, pack, what)
            }
            Some(_) => {}
        }
        Ok(())
    }
}
