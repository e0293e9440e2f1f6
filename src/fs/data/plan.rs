//! Works out from the rows where the bytes of a range of a file are. It reads no data.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;
use std::sync::Arc;

use super::pieces::Pieces;
use crate::fs::FsError;
use crate::fs::namespace::schema::{Origin, PackId};
use crate::fs::namespace::{Inode, InodeId, extents, slices};
use crate::ids::ObjectId;
use crate::meta::View;

/// Bytes of a pack, and where they go in the reply.
#[derive(Clone, PartialEq)]
pub struct Part {
    pub position: usize,
    pub origin: Origin,
    pub pack: PackId,
    pub range: Range<usize>,
    /// `None` until the pack has been stored.
    pub pieces: Option<Arc<Pieces>>,
}

#[derive(PartialEq)]
pub struct Plan {
    pub parts: Vec<Part>,
    /// The length of the whole range, with its holes.
    pub(super) length: usize,
}

impl Part {
    /// Whether this part goes on from `before`, both in the file and in its pack.
    pub fn follows(&self, before: &Self) -> bool {
        (self.pack, self.range.start, self.position)
            == (before.pack, before.range.end, before.position + before.range.len())
    }
}

impl Plan {
    /// The plan for `wanted`, or `None` unless this plan covers all of it.
    pub fn cut_to(&self, wanted: Range<usize>) -> Option<Self> {
        let cut = |part: &Part| {
            let (from, to) =
                (part.position.max(wanted.start), wanted.end.min(part.position + part.range.len()));
            let (length, skipped) =
                (to.checked_sub(from).filter(|length| *length > 0)?, from - part.position);
            let start = part.range.start + skipped;
            Some(Part {
                position: from - wanted.start,
                origin: part.origin.skip(skipped as u64),
                range: start..start + length,
                ..part.clone()
            })
        };
        (wanted.end <= self.length)
            .then(|| Self { parts: self.parts.iter().filter_map(cut).collect(), length: wanted.len() })
    }

    pub(super) fn objects(&self) -> impl Iterator<Item = ObjectId> {
        self.parts.iter().filter_map(|part| Some(part.pieces.as_ref()?.stored.object.id))
    }

    /// The same plan, with each run of adjacent parts joined into one read.
    pub fn joined(&self) -> Self {
        let join =
            |run: &[Part]| Part { range: run[0].range.start..run[run.len() - 1].range.end, ..run[0].clone() };
        Self {
            parts: self.parts.chunk_by(|before, part| part.follows(before)).map(join).collect(),
            length: self.length,
        }
    }
}

pub fn plan(view: &dyn View, id: InodeId, offset: u64, length: u64) -> Result<Plan, FsError> {
    let length = length.min(Inode::load_file(view, id)?.size.saturating_sub(offset));
    let (mut parts, mut packs) = (Vec::new(), BTreeMap::new());
    for (start, extent) in extents::within(view, id, &(offset..offset + length))? {
        let mut position = (start - offset) as usize;
        for (origin, slice) in slices::resolve(view, extent.origin, extent.length)? {
            let pieces = match packs.entry(slice.pack) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => new.insert(Pieces::load(view, slice.pack)?.map(Arc::new)),
            };
            parts.push(Part {
                position,
                origin,
                pack: slice.pack,
                range: slice.range(),
                pieces: pieces.clone(),
            });
            position += slice.length as usize;
        }
    }
    Ok(Plan { parts, length: length as usize })
}
