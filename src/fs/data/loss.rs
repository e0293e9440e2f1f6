//! Turns the damage of objects into the lost bytes of packs and of files.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

use lru::LruCache;

use super::Reader;
use super::pieces::Pieces;
use super::plan::Part;
use crate::archive::ObjectInfo;
use crate::fs::FsError;
use crate::fs::namespace::InodeId;
use crate::heal::{Damage, is_unreadable};
use crate::ids::ObjectId;
use crate::object::{ObjectStore, Ranges};

const MAX_CACHED_PACKS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// Whether part of a pack's object is known to be lost.
fn is_damaged(store: &ObjectStore, object: &ObjectInfo) -> bool {
    // Another mount may have stored it since the devices were listed.
    store.look_for(object);
    is_unreadable(store, object)
}

/// The damage to a pack, in its plain bytes. A compressed or encrypted piece counts as a whole.
#[derive(Default)]
pub struct PackLoss {
    pub lost: Ranges,
    /// Lost, or with no parity left.
    pub unprotected: Ranges,
}

impl PackLoss {
    pub fn new(pieces: &Pieces, damage: &Damage) -> Self {
        Self {
            lost: pieces.depending_on(&damage.lost()),
            unprotected: pieces.depending_on(&damage.unprotected()),
        }
    }
}

/// Says which bytes are known to be lost, for one walk over files. It reads an object only if a
/// read of it has failed, and no survey says where.
pub struct LossFinder {
    objects: Arc<ObjectStore>,
    reader: Arc<Reader>,
    packs: LruCache<ObjectId, Arc<Ranges>>,
    /// The inventory's count of losses and the count of devices' arrivals. `packs` is emptied when either changes.
    state: (u64, u64),
}

impl LossFinder {
    pub fn new(objects: Arc<ObjectStore>, reader: Arc<Reader>) -> Self {
        Self { objects, reader, packs: LruCache::sparse(MAX_CACHED_PACKS), state: (0, 0) }
    }

    /// The file's lost ranges, in order.
    pub fn in_file(&mut self, file: InodeId) -> Result<Vec<Range<u64>>, FsError> {
        let mut ranges = Vec::new();
        self.reader.clone().each_part(file, |offset, part| {
            self.add_part(offset, &part, &mut ranges);
            Ok(())
        })?;
        Ok(ranges)
    }

    /// The file's lost ranges within `bounds`, in order.
    pub fn in_range(&mut self, file: InodeId, bounds: Range<u64>) -> Result<Vec<Range<u64>>, FsError> {
        let plan = self.reader.plan(file, bounds.start, bounds.end - bounds.start)?;
        let mut ranges = Vec::new();
        for part in &plan.parts {
            self.add_part(bounds.start + part.position as u64, part, &mut ranges);
        }
        Ok(ranges)
    }

    /// The pack's lost bytes, if it is damaged.
    pub fn in_pack(&mut self, pieces: &Pieces) -> Option<Arc<Ranges>> {
        let (object, store, devices) = (&pieces.stored.object, &*self.objects, &self.objects.devices);
        let state = (devices.inventory.damage_version(), devices.arrivals());
        if std::mem::replace(&mut self.state, state) != state {
            self.packs.clear();
        }
        self.packs.get(&object.id).cloned().or_else(|| {
            let damage = is_damaged(store, object).then(|| Damage::of(store, object))?;
            let lost = Arc::new(pieces.depending_on(&damage.lost()));
            self.packs.put(object.id, lost.clone());
            Some(lost)
        })
    }

    /// Adds the lost bytes of a part that starts at `offset` in its file.
    fn add_part(&mut self, offset: u64, part: &Part, ranges: &mut Vec<Range<u64>>) {
        let Some(lost) = part.pieces.as_ref().and_then(|pieces| self.in_pack(pieces)) else { return };
        for run in lost.within(part.range.clone()) {
            let [start, end] = [run.start, run.end].map(|at| offset + (at - part.range.start) as u64);
            match ranges.last_mut() {
                Some(last) if last.end == start => last.end = end,
                _ => ranges.push(start..end),
            }
        }
    }
}
