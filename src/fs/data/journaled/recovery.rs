//! Loads the packs that a crash has left unstored, from their prefixes and their staged bytes.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use super::cover::Cover;
use crate::cipher::Purpose;
use crate::fs::FsError;
use crate::fs::data::Base;
use crate::fs::data::pack::Pack;
use crate::fs::data::pieces::Pieces;
use crate::fs::namespace::schema::{self, Origin, PackId, Staged, StoredPack};
use crate::fs::namespace::{PackRecord, Transaction, slices};
use crate::meta::View;
use crate::object::Sources;

pub type Recovered = BTreeMap<PackId, (Arc<Pack>, Cover)>;

pub fn recover(base: &Base) -> Result<Recovered, FsError> {
    let mut recovered = Recovered::new();
    for (id, row) in base.namespace.view(|view| schema::prefixes().all(view))? {
        let pieces = base.namespace.view(|view| Pieces::of(view, id, row))?;
        let Some(bytes) = read_prefix(base, &pieces) else {
            log::warn!("object {} was being written at a crash, and cannot all be read", row.object.id);
            base.namespace.change(|transaction| catalogue_as_it_is(transaction, base, id, row))?;
            continue;
        };
        let pack = empty_pack(base, id)?;
        pack.append(&bytes);
        recovered.insert(id, (pack, Cover { prefix: Some(bytes.len()), staged: Vec::new() }));
    }
    for id in base.namespace.view(schema::staged_packs)? {
        let Some(rows) = base.namespace.view(|view| staged_bytes(view, base, id))? else {
            log::error!(
                "pack {id} has bytes that were damaged in a database, and stays in the metadata until those are deleted"
            );
            continue;
        };
        let (pack, cover) = match recovered.entry(id) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert((empty_pack(base, id)?, Cover::default())),
        };
        for (offset, bytes) in rows {
            let new =
                cover.length().checked_sub(offset).filter(|&known| known == 0 || cover.staged.is_empty());
            pack.append(
                new.and_then(|known| bytes.get(known..))
                    .ok_or(FsError::Inconsistent("a staged pack has a gap"))?,
            );
            cover.staged.push(offset..offset + bytes.len());
        }
    }
    Ok(recovered)
}

/// A pack's staged bytes, by offset. `None` if a row that a shared pool has left is damaged.
fn staged_bytes(
    view: &dyn View,
    base: &Base,
    pack: PackId,
) -> Result<Option<BTreeMap<usize, Vec<u8>>>, FsError> {
    let plain = |(offset, mut row): (u64, Staged)| {
        let bytes = match row.checksum {
            Some(_) => row.for_storing(view, &base.cipher, Origin { pack, offset })?,
            None => Some(decrypt(base, &mut row.bytes)?.into()),
        };
        Ok(bytes.map(|bytes| (offset as usize, bytes)))
    };
    schema::staged_in(pack).all(view)?.into_iter().map(plain).collect()
}

fn decrypt<'a>(base: &Base, staged: &'a mut [u8]) -> Result<&'a [u8], FsError> {
    base.cipher
        .decrypt(Purpose::Staged, &[], staged)
        .ok_or(FsError::Inconsistent("staged bytes are not authentic"))
}

fn empty_pack(base: &Base, id: PackId) -> Result<Arc<Pack>, FsError> {
    let usage = base.namespace.view(|view| schema::usage().get(view, &id))?;
    let policy = usage.ok_or(FsError::Inconsistent("staged bytes are of no pack"))?.policy;
    Ok(Arc::new(Pack::new(id, base.objects.topology().policy_or_strongest(policy))))
}

/// The plain bytes of a prefix, if all of it matches its checksum: as read from all devices, or without one that
/// lies.
fn read_prefix(base: &Base, pieces: &Pieces) -> Option<Vec<u8>> {
    let (object, all) = (&pieces.stored.object, 0..pieces.stored.length as usize);
    let read = |sources: Sources| {
        let (mut stored, mut plain) = (Vec::new(), Vec::new());
        base.objects.whole(object).verify(sources, |segment| stored.extend(segment)).ok()?;
        stored.truncate(pieces.stored_range(&all).end);
        pieces.decode(&base.cipher, &all, &mut stored, &mut plain)?;
        Some(plain).filter(|plain| plain.len() == all.len())
    };
    read(Sources::Trusted).or_else(|| {
        base.objects.look_for(object);
        let holders = base.objects.devices.inventory.places(object.id);
        holders.iter().find_map(|holder| read(Sources::AllBut(&[holder.device])))
    })
}

/// Enters a partly unreadable prefix in the catalog as its pack's object. The damage then costs only the bytes that
/// it touches, and repair mends it if the devices come back. The staged bytes move to a new pack.
fn catalogue_as_it_is(
    transaction: &mut Transaction,
    base: &Base,
    id: PackId,
    row: StoredPack,
) -> Result<(), FsError> {
    let backing = schema::usage().get(transaction, &id)?.map_or(row.object.policy, |usage| usage.policy);
    let (end, rest) = (u64::from(row.length), transaction.add_pack(backing)?);
    let mut record = PackRecord::default();
    record.set_prefix(id, None);
    record.set_stored(id, &row, schema::piece_lengths().get(transaction, &id)?.as_ref());
    let staged = schema::staged().all(transaction)?.into_iter().filter(|((pack, _), _)| *pack == id);
    let mut has_rest = false;
    for ((_, offset), mut encrypted) in staged {
        let bytes = decrypt(base, &mut encrypted)?;
        let (bytes, mut moved) =
            (bytes.get(end.saturating_sub(offset) as usize..).unwrap_or_default(), Vec::new());
        base.cipher.encrypt(Purpose::Staged, &[], &mut moved, |moved| moved.extend_from_slice(bytes));
        record.set_staged(id, offset, None);
        record.set_staged(rest, offset.saturating_sub(end), Some(moved.into()));
        has_rest = true;
    }
    transaction.record_pack(&record);
    let guests = schema::guests(id).all(transaction)?;
    for pack in guests.into_iter().map(|(origin, ())| origin).chain([id]) {
        for (offset, slice) in schema::slices(pack).all(transaction)? {
            let kept = end.saturating_sub(slice.offset);
            if slice.pack == id && kept < slice.length {
                let (from, to) = (
                    Origin { pack, offset }.skip(kept),
                    Origin { pack: rest, offset: slice.offset + kept - end },
                );
                slices::relocate(transaction, from, slice.length - kept, id, to)?;
            }
        }
    }
    if has_rest { Ok(()) } else { transaction.remove_pack(rest) }
}
