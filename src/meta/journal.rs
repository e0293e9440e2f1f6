//! The journal: chained batches of changes since the checkpoint, in full on m+1 devices.
//!
//! A batch is acknowledged only when every copy has it, so any one whole copy is enough to
//! recover. A journal that has failed once is never appended to again.

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::MetaError;
use super::changes::{Changes, decode_changes, encode_change};
use super::position::Position;
use super::root::{Root, Version};
use crate::cipher::{Cipher, Purpose};
use crate::device::{Device, DeviceError, JOURNAL_DIRECTORY, Medium};
use crate::format::v1::BatchHeader;
use crate::format::{Format, FormatError, encode_into};
use crate::ids::DeviceId;
use crate::object::{Choice, Devices, QueuedFile, Round};

const BATCH: Format = Format { name: "journal", magic: *b"ECFSJRNL", version: 1 };

/// Batches never share a disk sector, so a torn one cannot harm the one before it.
const ALIGNMENT: usize = 4096;
/// Zeros are written ahead, so that most syncs change no file size.
const MAX_ZEROS_AHEAD: usize = 1 << 20;
const MAX_JOURNAL_BYTES: usize = 1 << 30;
/// The least that a batch weighs in a bucket, where recovery takes a request for each batch and has a
/// deadline.
const MIN_WEIGHT_IN_A_BUCKET: usize = 16 << 10;

pub struct Journal {
    copies: Vec<(DeviceId, QueuedFile)>,
    cipher: Cipher,
    next: BatchHeader,
    length: usize,
    zeroed_to: usize,
}

fn first_header(root: &Root) -> BatchHeader {
    let journal = (root.version.epoch, root.version.sequence);
    BatchHeader { pool: root.pool.0, journal, sequence: 0, previous: [0; 8] }
}

fn header_after(header: BatchHeader, record: &[u8]) -> BatchHeader {
    let previous = record.last_chunk().copied().unwrap_or_default();
    BatchHeader { sequence: header.sequence + 1, previous, ..header }
}

fn encode_header(header: &BatchHeader) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode_into(&mut bytes, header);
    bytes
}

fn path_of(journal: Version) -> String {
    format!("{JOURNAL_DIRECTORY}/{}-{}", journal.epoch, journal.sequence)
}

fn version_named(name: &str) -> Option<Version> {
    let (epoch, sequence) = name.split_once('-')?;
    Some(Version { epoch: epoch.parse().ok()?, sequence: sequence.parse().ok()? })
}

/// Encodes the changes of a batch, earliest set first.
pub fn encode_batch(sets: &[&Changes]) -> Vec<u8> {
    let mut bytes = Vec::new();
    sets.iter().flat_map(|set| set.iter()).for_each(|change| encode_change(&mut bytes, change));
    bytes
}

impl Journal {
    /// Nothing is written until the first append.
    pub fn new(root: &Root, devices: &[Choice]) -> Self {
        Self {
            copies: devices
                .iter()
                .map(|(device, slot)| (*device, QueuedFile::new(slot, path_of(root.version))))
                .collect(),
            cipher: root.cipher.clone(),
            next: first_header(root),
            length: 0,
            zeroed_to: 0,
        }
    }

    pub fn devices(&self) -> Vec<DeviceId> {
        self.copies.iter().map(|(device, _)| *device).collect()
    }

    pub fn length(&self) -> u64 {
        self.length as u64
    }

    /// What the journal would cost to replay, in bytes.
    pub fn weight(&self) -> usize {
        let is_in_a_bucket = self.copies.iter().any(|(_, copy)| copy.slot.medium == Medium::Bucket);
        let batches = if is_in_a_bucket { self.next.sequence as usize - 1 } else { 0 };
        self.length.max(batches * MIN_WEIGHT_IN_A_BUCKET)
    }

    /// Takes the journal, and gives it back only if every copy is durable.
    pub fn append(mut self, devices: &Arc<Devices>, changes: &[u8]) -> Result<Self, MetaError> {
        debug_assert!(!self.copies.is_empty(), "a journal without copies would acknowledge anything");
        debug_assert!(self.length.is_multiple_of(ALIGNMENT) && self.length <= self.zeroed_to);
        let mut record = BATCH.frame_with(|record| {
            let header = encode_header(&self.next);
            record.extend(&header);
            self.cipher
                .encrypt(Purpose::Journal, &header, record, |record| record.extend_from_slice(changes));
        });
        let (position, is_first) = (self.length, self.length == 0);
        self.next = header_after(self.next, &record);
        self.length += record.len().next_multiple_of(ALIGNMENT);
        let zeroed_before = self.zeroed_to;
        if self.length > self.zeroed_to {
            self.zeroed_to = self.length + (position / 4).min(MAX_ZEROS_AHEAD).next_multiple_of(ALIGNMENT);
        }
        let grown = self.zeroed_to - zeroed_before;
        record.resize(if grown > 0 { self.zeroed_to } else { self.length } - position, 0);

        let record = Arc::new(record);
        let mut round = Round::new(devices);
        for (tag, (_, copy)) in self.copies.iter().enumerate() {
            let record = record.clone();
            // A bucket stores each append by itself, and gains nothing from zeros.
            let length =
                if copy.slot.medium == Medium::Bucket { self.length - position } else { record.len() };
            copy.slot.note_written(grown);
            copy.run(&mut round, tag, move |connection, file| {
                file.append(position as u64, &record[..length])?;
                if is_first { connection.device.sync_directory(JOURNAL_DIRECTORY) } else { Ok(()) }
            });
        }
        round.finish().into_iter().try_for_each(|(_, outcome)| outcome).map_err(MetaError::JournalWrite)?;
        Ok(self)
    }
}

/// Whether a device has a journal, with at least so many bytes.
pub fn is_on(device: &dyn Device, journal: Version, bytes: u64) -> Result<bool, DeviceError> {
    let names = match device.list(JOURNAL_DIRECTORY) {
        Err(DeviceError::NotFound) => Vec::new(),
        names => names?,
    };
    let is_named = names.iter().any(|name| version_named(name) == Some(journal));
    Ok(is_named && (bytes == 0 || device.size(&path_of(journal))? >= bytes))
}

/// Removes the journals whose versions are in `unneeded`.
pub fn remove(devices: &Arc<Devices>, unneeded: Range<Version>) {
    let mut round = Round::new(devices);
    for (device, slot) in devices.online() {
        let unneeded = unneeded.clone();
        round.write(device.0.into(), slot, move |connection| {
            let names = match connection.device.list(JOURNAL_DIRECTORY) {
                Err(DeviceError::NotFound) => return Ok(()),
                other => other?,
            };
            let mut older =
                names.iter().filter_map(|name| version_named(name)).filter(|old| unneeded.contains(old));
            older.try_for_each(|old| connection.device.remove_if_present(&path_of(old)))
        });
    }
    round.finish();
}

/// What recovery found.
pub struct Replay {
    pub changes: Changes,
    /// The devices whose copies have every batch.
    pub whole_copies: Vec<DeviceId>,
    /// The devices whose copies lack more than a crash can explain.
    pub damaged_copies: Vec<DeviceId>,
    /// False when acknowledged batches may be missing.
    pub is_complete: bool,
    pub end: Position,
}

/// Reads every copy of the root's journal, and takes each batch from whichever has it intact.
pub fn replay(devices: &Arc<Devices>, root: &Root) -> Result<Replay, MetaError> {
    let mut batches = BTreeMap::new();
    let mut counts = Vec::new();
    for &device in &root.journal_devices {
        let Some(slot) = devices.slot_of(device).filter(|slot| slot.is_answering()) else { continue };
        let path = path_of(root.version);
        let mut round = Round::new(devices);
        round.read(0, slot, move |connection| connection.device.read_file(&path, MAX_JOURNAL_BYTES));
        match round.finish_one() {
            Ok(copy) => counts.push((device, collect_batches(&copy, root, &mut batches)?)),
            Err(error) => {
                log::warn!("device {device}: cannot read its journal: {error}");
                counts.push((device, 0));
            }
        }
    }

    if counts.iter().filter(|(_, batches)| *batches > 0).count() == 1 && root.journal_devices.len() > 1 {
        log::warn!("recovering from one copy of the journal: damage to its very end would not show");
    }

    let mut changes = Changes::default();
    let mut expected = first_header(root);
    // A batch that does not follow from the one before stays behind, as do those beyond a hole.
    while let Some(next) = batches.first_entry().filter(|next| next.get().header == expected) {
        let batch = next.remove();
        for change in decode_changes(&batch.changes) {
            let (key, value) = change.ok_or(FormatError::Damaged(BATCH.name))?;
            changes.set(key.into(), value.map(Into::into));
        }
        expected = batch.next;
    }
    // The first batch was durable before the root named it, and a crash can tear only the last.
    let is_complete = root.journal_devices.is_empty() || expected.sequence > 0 && batches.is_empty();
    let is_damaged = |count: u64| count == 0 || count + 1 < expected.sequence;
    let damaged_copies =
        counts.iter().filter(|(_, count)| is_damaged(*count)).map(|(device, _)| *device).collect();
    let whole = counts.into_iter().filter(|(_, count)| *count == expected.sequence && is_complete);
    Ok(Replay {
        changes,
        damaged_copies,
        whole_copies: whole.map(|(device, _)| device).collect(),
        is_complete,
        end: Position::before(expected),
    })
}

struct Batch {
    header: BatchHeader,
    next: BatchHeader,
    changes: Vec<u8>,
}

/// Adds a copy's intact batches, also those beyond damage. Returns how many it has.
fn collect_batches(copy: &[u8], root: &Root, batches: &mut BTreeMap<u64, Batch>) -> Result<u64, FormatError> {
    let (mut position, mut count, first) = (0, 0, first_header(root));
    while position < copy.len() {
        let found = match BATCH.payload(&copy[position..]) {
            Ok((payload, length)) => postcard::take_from_bytes::<BatchHeader>(payload).ok().zip(Some(length)),
            // Only the first batch can show an unknown version. Further on, it could be a user's bytes in a
            // torn batch.
            Err(unknown @ FormatError::UnknownVersion { .. }) if position == 0 => return Err(unknown),
            Err(_) => None,
        };
        let is_ours = |header: &BatchHeader| {
            (header.pool, header.journal) == (first.pool, first.journal) && header.sequence < u64::MAX
        };
        let batch =
            found.filter(|((header, _), _)| is_ours(header)).and_then(|((header, encrypted), length)| {
                let changes = root
                    .cipher
                    .decrypt(Purpose::Journal, &encode_header(&header), &mut encrypted.to_vec())?
                    .to_vec();
                Some((
                    Batch { header, next: header_after(header, &copy[position..position + length]), changes },
                    length,
                ))
            });
        position += batch.as_ref().map_or(ALIGNMENT, |(_, length)| length.next_multiple_of(ALIGNMENT));
        if let Some((batch, _)) = batch {
            batches.entry(batch.header.sequence).or_insert(batch);
            count += 1;
        }
    }
    Ok(count)
}
