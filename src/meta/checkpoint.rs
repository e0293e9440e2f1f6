//! Checkpoints: ordinary objects from which the index can be rebuilt.
//!
//! Each holds the changes since the one before, and then copies a stretch of the live keys about
//! twice as large. When those stretches have made a lap over all keys, the checkpoints from before
//! the lap are dropped. So the cost of a change is constant, however large the pool is.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::MetaError;
use super::changes::{Changes, decode_changes, encode_change};
use super::index::{Index, Stamp};
use super::index_file::IndexFile;
use crate::archive::ObjectInfo;
use crate::format::{Format, FormatError, encode_into};
use crate::object::{ObjectStore, Sources, Stored};

const CHECKPOINT: Format = Format { name: "checkpoint", magic: *b"ECFSCKPT", version: 1 };
const LONGEST_STRETCH_BYTES: usize = 32 << 20;

pub struct Written {
    pub object: Stored,
    pub stamp: Stamp,
}

/// Stores `changes` and the stretch of keys from `from_key`, and brings the index up to both.
pub fn write(
    objects: &Arc<ObjectStore>,
    index: &Index,
    changes: &Changes,
    from_key: &[u8],
    shortest_stretch_bytes: usize,
) -> Result<Written, MetaError> {
    let mut update = index.update()?;
    update.apply(changes.iter().map(Ok))?;
    let mut rows = Vec::new();
    changes.iter().for_each(|change| encode_change(&mut rows, change));
    let changed_bytes = rows.len();
    let stretch_bytes = (2 * changed_bytes).max(shortest_stretch_bytes).min(LONGEST_STRETCH_BYTES);
    let mut next_key = Vec::new();
    update.scan_from(from_key, &mut |key, value| {
        if rows.len() - changed_bytes >= stretch_bytes {
            next_key = key.to_vec();
            return ControlFlow::Break(());
        }
        encode_change(&mut rows, (key, Some(value)));
        ControlFlow::Continue(())
    })?;

    let is_whole_lap = from_key.is_empty() && next_key.is_empty();
    let record = CHECKPOINT.seal_with(|record| {
        encode_into(record, &next_key);
        record.extend_from_slice(&rows[if is_whole_lap { changed_bytes } else { 0 }..]);
    });
    drop(rows);
    let topology = objects.topology();
    let policy = &topology.default_policy;
    let segments: Vec<_> = record.chunks(policy.layout.segment_size.bytes()).collect();
    let object = objects.put(policy.id, &segments, None).map_err(MetaError::Checkpoint)?;
    let stamp = Stamp { checkpoint: Some(object.info), next_key };
    update.commit(&stamp).inspect_err(|_| objects.remove_objects(&[object.info.id].into()))?;
    Ok(Written { object, stamp })
}

pub fn rebuild_index(
    objects: &ObjectStore,
    file: &Arc<dyn IndexFile>,
    checkpoints: &[ObjectInfo],
) -> Result<(Index, Stamp), MetaError> {
    let damaged = || FormatError::Damaged(CHECKPOINT.name);
    let index = Index::create(file)?;
    let mut update = index.update()?;
    let mut stamp = Stamp::default();
    for checkpoint in checkpoints {
        let record = read(objects, checkpoint)?;
        let (next_key, rows) =
            postcard::take_from_bytes(CHECKPOINT.payload(&record)?.0).map_err(|_| damaged())?;
        update.apply(decode_changes(rows).map(|change| change.ok_or_else(|| damaged().into())))?;
        stamp = Stamp { checkpoint: Some(*checkpoint), next_key };
    }
    update.commit(&stamp)?;
    Ok((index, stamp))
}

/// If the record fails its own checksum, one device may be lying, so each is left out in turn.
fn read(objects: &ObjectStore, checkpoint: &ObjectInfo) -> Result<Vec<u8>, MetaError> {
    let read_from = |sources: Sources| {
        objects.segments(checkpoint, sources).collect::<Result<Vec<_>, _>>().map(|segments| segments.concat())
    };
    let is_intact = |record: &Vec<u8>| !matches!(CHECKPOINT.payload(record), Err(FormatError::Damaged(_)));
    let record = read_from(Sources::Trusted).map_err(MetaError::Checkpoint)?;
    if is_intact(&record) {
        return Ok(record);
    }
    let mut holders = objects.devices.inventory.places(checkpoint.id).into_iter();
    Ok(holders
        .find_map(|holder| read_from(Sources::AllBut(&[holder.device])).ok().filter(is_intact))
        .unwrap_or(record))
}
