//! Checkpoints: ordinary objects from which the index can be rebuilt.
//!
//! A checkpoint holds the changes since the one before, and then a stretch of the live keys about
//! twice as large. When those stretches have made a lap over all keys, the checkpoints from before
//! the lap are dropped. So the cost of a change is constant, however large the pool is.

#[cfg(test)]
mod tests;

use std::ops::ControlFlow;
use std::sync::Arc;

use super::changes::{Changes, decode_changes, encode_change};
use super::index::{Index, Stamp};
use super::index_file::IndexFile;
use super::root::Root;
use super::{MetaError, Visitor};
use crate::archive::ObjectInfo;
use crate::cipher::{Cipher, Purpose};
use crate::format::{Format, FormatError, encode_into};
use crate::ids::ObjectId;
use crate::object::{ObjectStore, Put, Sources, Stored};

const CHECKPOINT: Format = Format { name: "checkpoint", magic: *b"ECFSCKPT", version: 1 };
const DAMAGED: FormatError = FormatError::Damaged(CHECKPOINT.name);
const MAX_STRETCH_BYTES: usize = 32 << 20;

pub struct Written {
    object: Stored,
    copy: Option<Stored>,
    pub stamp: Stamp,
}

impl Written {
    pub fn add_to(&self, root: &mut Root) {
        root.add_checkpoint(self.object.info, self.stamp.next_key.is_empty());
        root.checkpoint_copies.extend(self.copy.iter().map(|copy| (self.object.info.id, copy.info)));
    }

    pub fn objects(&self) -> impl Iterator<Item = ObjectId> {
        self.copy.iter().chain([&self.object]).map(|stored| stored.info.id)
    }
}

/// Stores `changes` and the stretch of keys that follows `base`, and brings the index up to both.
pub fn write(
    objects: &Arc<ObjectStore>,
    cipher: &Cipher,
    index: &Index,
    changes: &Changes,
    base: &Stamp,
    shortest_stretch_bytes: usize,
) -> Result<Written, MetaError> {
    let from_key = &base.next_key[..];
    let mut update = index.update()?;
    update.apply(changes.iter().map(Ok))?;
    let scan = |visit: &mut Visitor| update.scan_from(from_key, visit);
    let written = store(objects, cipher, changes, (from_key, shortest_stretch_bytes), scan)?;
    update
        .commit(&written.stamp, base)
        .inspect_err(|_| _ = objects.remove_objects(&written.objects().collect()))?;
    Ok(written)
}

/// Stores one checkpoint. `scan` visits the keys from `from_key` on, as they are with `changes`.
pub fn store(
    objects: &Arc<ObjectStore>,
    cipher: &Cipher,
    changes: &Changes,
    (from_key, shortest_stretch_bytes): (&[u8], usize),
    scan: impl FnOnce(&mut Visitor) -> Result<(), MetaError>,
) -> Result<Written, MetaError> {
    let mut rows = Vec::new();
    changes.iter().for_each(|change| encode_change(&mut rows, change));
    let changed_bytes = rows.len();
    let stretch_bytes = (2 * changed_bytes).max(shortest_stretch_bytes).min(MAX_STRETCH_BYTES);
    let mut next_key = Vec::new();
    scan(&mut |key, value| {
        if rows.len() - changed_bytes >= stretch_bytes {
            next_key = key.to_vec();
            return ControlFlow::Break(());
        }
        encode_change(&mut rows, (key, Some(value)));
        ControlFlow::Continue(())
    })?;

    let is_whole_lap = from_key.is_empty() && next_key.is_empty();
    let fill = |put: &mut Put| {
        put.write(&CHECKPOINT.frame_with(|record| {
            cipher.encrypt(Purpose::Checkpoint, &context(put.id()), record, |record| {
                encode_into(record, &next_key);
                record.extend_from_slice(&rows[if is_whole_lap { changed_bytes } else { 0 }..]);
            })
        }))
    };
    let object = objects.put_checkpoint(fill).map_err(MetaError::Checkpoint)?;
    let copy = (objects.topology().checkpoint_scheme().copies > 1).then(|| objects.put_checkpoint(fill));
    // On full devices one copy has to do, as this checkpoint may be what frees them.
    let copy =
        copy.and_then(|copy| copy.inspect_err(|error| log::warn!("a checkpoint has no copy: {error}")).ok());
    Ok(Written { stamp: Stamp { checkpoint: Some(object.info), next_key }, object, copy })
}

/// The most that finishing the lap and making another can add, if each lap frees the one before as it ends.
///
/// A stretch copies twice what its checkpoint adds to the keys. So the result is at most the size of the last
/// whole lap, plus what the longest stretch was too short to cover. An unfinished lap that is far larger than
/// the last whole one is about to take its place.
fn rewrite_bytes(root: &Root) -> u64 {
    let (whole, unfinished) = root.checkpoints.split_at(root.lap_start);
    let sum_beyond = |lap: &[ObjectInfo], bytes: u64| -> u64 {
        lap.iter().map(|object| u64::from(object.length).saturating_sub(bytes)).sum()
    };
    let (whole_bytes, unfinished_bytes) = (sum_beyond(whole, 0), sum_beyond(unfinished, 0));
    let uncovered_bytes = 2 * sum_beyond(unfinished, MAX_STRETCH_BYTES as u64 * 3 / 2);
    (whole_bytes + uncovered_bytes).max(unfinished_bytes.saturating_sub(whole_bytes))
}

pub fn size(root: &Root) -> super::CheckpointSize {
    super::CheckpointSize { bytes: root.checkpoint_bytes(), rewrite_bytes: rewrite_bytes(root) }
}

/// Where the checkpoint after the root's newest goes on copying keys.
pub fn next_key_after(objects: &ObjectStore, root: &Root) -> Result<Vec<u8>, MetaError> {
    let Some(newest) = root.checkpoints[root.lap_start..].last() else { return Ok(Vec::new()) };
    Ok(parse(&read(objects, root, newest)?)?.0.to_vec())
}

/// Fails unless an index could be rebuilt. Until that is known, the old index may be the only copy of the keys.
pub fn check_readable(objects: &ObjectStore, root: &Root) -> Result<(), MetaError> {
    root.checkpoints.iter().try_for_each(|checkpoint| read(objects, root, checkpoint).map(drop))
}

pub fn is_readable(objects: &ObjectStore, root: &Root, checkpoint: &ObjectInfo) -> bool {
    read(objects, root, checkpoint).is_ok()
}

/// Builds an index from the root's checkpoints, in place of what is in the file. Skips each row that a later
/// stretch replaces, which is about half of them.
pub fn rebuild_index(
    objects: &ObjectStore,
    root: &Root,
    file: &Arc<dyn IndexFile>,
) -> Result<(Index, Stamp), MetaError> {
    let index = Index::create(file)?;
    let stamp =
        Stamp { checkpoint: root.checkpoints.last().copied(), next_key: next_key_after(objects, root)? };
    let mut update = index.update()?;
    for (number, checkpoint) in root.checkpoints.iter().enumerate() {
        let payload = read(objects, root, checkpoint)?;
        let (next_key, rows) = parse(&payload)?;
        let is_replaced_later = |key: &[u8]| {
            let (lies_ahead, is_in_unfinished_lap) =
                (!next_key.is_empty() && key >= next_key, key < &stamp.next_key[..]);
            if number < root.lap_start {
                lies_ahead || is_in_unfinished_lap
            } else {
                lies_ahead && is_in_unfinished_lap
            }
        };
        let needed =
            decode_changes(rows).filter(|change| change.is_none_or(|(key, _)| !is_replaced_later(key)));
        update.apply(needed.map(|change| change.ok_or_else(|| DAMAGED.into())))?;
    }
    update.commit(&stamp, &Stamp::default())?;
    Ok((index, stamp))
}

/// The key at which the next stretch starts, and the changes.
fn parse(payload: &[u8]) -> Result<(&[u8], &[u8]), FormatError> {
    postcard::take_from_bytes(payload).map_err(|_| DAMAGED)
}

/// Binds a checkpoint's ciphertext to its object, so that it cannot be passed off as another.
fn context(object: ObjectId) -> Vec<u8> {
    object.to_string().into_bytes()
}

fn read(objects: &ObjectStore, root: &Root, checkpoint: &ObjectInfo) -> Result<Vec<u8>, MetaError> {
    read_object(objects, &root.cipher, checkpoint).or_else(|error| {
        let copy = root.checkpoint_copies.get(&checkpoint.id).ok_or(error)?;
        read_object(objects, &root.cipher, copy)
    })
}

fn read_object(
    objects: &ObjectStore,
    cipher: &Cipher,
    checkpoint: &ObjectInfo,
) -> Result<Vec<u8>, MetaError> {
    let open = |record: Vec<u8>| {
        let mut encrypted = CHECKPOINT.payload(&record)?.0.to_vec();
        drop(record);
        let payload = cipher.decrypt(Purpose::Checkpoint, &context(checkpoint.id), &mut encrypted);
        payload.map(<[u8]>::to_vec).ok_or(DAMAGED)
    };
    let mut record = Vec::new();
    for segment in objects.segments(checkpoint, Sources::Trusted) {
        record.extend(segment.map_err(MetaError::Checkpoint)?);
    }
    let whole = 0..record.len();
    Ok(open(record).or_else(|error| {
        objects.read_around_a_liar(checkpoint, whole, |record| open(record).ok()).ok_or(error)
    })?)
}
