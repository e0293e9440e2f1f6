//! Reads file data, and finds its holes.
//!
//! A read holds no lock while it waits for devices. If compaction or deletion takes the object
//! away meanwhile, it looks the range up again.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;
use std::sync::Arc;

use super::extents::{self, EXTENTS_AT_ONCE};
use super::pieces::Pieces;
use super::schema::{self, Origin, PackId};
use super::{Filesystem, FsError, Inode, InodeId, slices};
use crate::ids::ObjectId;
use crate::meta::View;
use crate::object::{ObjectError, Reading};

/// Bytes of a pack, and where they go in the reply.
#[derive(Clone, PartialEq)]
pub(super) struct Part {
    pub position: usize,
    pub origin: Origin,
    pub pack: PackId,
    pub range: Range<usize>,
    /// `None` while the pack is in the write buffer.
    pub pieces: Option<Arc<Pieces>>,
}

#[derive(PartialEq)]
pub(super) struct Plan {
    pub parts: Vec<Part>,
    length: usize,
}

impl Part {
    /// Whether it goes on from `before`, both in the file and in its pack.
    pub fn follows(&self, before: &Self) -> bool {
        (self.pack, self.range.start, self.position)
            == (before.pack, before.range.end, before.position + before.range.len())
    }
}

impl Plan {
    /// That for a part of its range, if it has all of that.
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

    fn objects(&self) -> impl Iterator<Item = ObjectId> {
        self.parts.iter().filter_map(|part| Some(part.pieces.as_ref()?.stored.object.id))
    }

    /// With one part for each run of them that can be read as one.
    pub fn joined(&self) -> Self {
        let join =
            |run: &[Part]| Part { range: run[0].range.start..run[run.len() - 1].range.end, ..run[0].clone() };
        Self {
            parts: self.parts.chunk_by(|before, part| part.follows(before)).map(join).collect(),
            length: self.length,
        }
    }
}

pub(super) fn plan(view: &dyn View, id: InodeId, offset: u64, length: u64) -> Result<Plan, FsError> {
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

impl Filesystem {
    pub fn read(&self, id: InodeId, offset: u64, length: usize) -> Result<Vec<u8>, FsError> {
        self.reads.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        let look_up = || self.view_of(id, |view, id| plan(view, id, offset, length as u64));
        self.publish(id)?;
        let mut plan = self.plan_from_window(id, offset, length).map_or_else(look_up, Ok)?;
        // Another mount may have moved the archives, and the first failure has shown that.
        let mut retries_as_it_is = self.is_shared();
        loop {
            let error = match self.gather(&plan.joined()) {
                Ok(bytes) => return Ok(bytes),
                Err(error) => error,
            };
            self.forget_windows();
            if std::mem::replace(&mut plan, look_up()?) == plan && !std::mem::take(&mut retries_as_it_is) {
                return Err(error);
            }
            plan.objects().for_each(|object| self.objects.look_again_for(object));
        }
    }

    fn gather(&self, plan: &Plan) -> Result<Vec<u8>, FsError> {
        let mut bytes = Vec::with_capacity(plan.length);
        let wanted = plan.parts.iter().filter_map(|part| {
            part.pieces.as_ref().map(|pieces| (&pieces.stored.object, pieces.stored_range(&part.range)))
        });
        let mut readings = self.objects.read_each(wanted);
        for part in &plan.parts {
            bytes.resize(part.position, 0);
            match &part.pieces {
                Some(pieces) => {
                    let reading = readings.next().expect("each stored part is being read")?;
                    self.read_stored(reading, pieces, &part.range, &mut bytes)?
                }
                None => {
                    let pack = self.buffer.lock().pack(part.pack);
                    pack.and_then(|pack| pack.read(part.range.clone(), &mut bytes)).ok_or(
                        FsError::Inconsistent("a slice is in a pack that is neither stored nor buffered"),
                    )?;
                }
            }
        }
        bytes.resize(plan.length, 0);
        Ok(bytes)
    }

    fn read_stored(
        &self,
        reading: Reading,
        pieces: &Pieces,
        range: &Range<usize>,
        out: &mut Vec<u8>,
    ) -> Result<(), ObjectError> {
        if pieces.is_plain() {
            return reading.finish(&self.objects, out);
        }
        let (object, stored_range) = (&pieces.stored.object, pieces.stored_range(range));
        let mut stored = Vec::with_capacity(stored_range.len());
        reading.finish(&self.objects, &mut stored)?;
        let start = out.len();
        let mut decode = |mut stored: Vec<u8>| {
            out.truncate(start);
            pieces.decode(&self.cipher, range, &mut stored, out)
        };
        let decoded =
            decode(stored).or_else(|| self.objects.read_around_a_liar(object, stored_range, decode));
        decoded.ok_or(ObjectError::WrongChecksum(object.id))
    }

    /// The first offset from `offset` on that holds data.
    pub fn seek_data(&self, id: InodeId, offset: u64) -> Result<u64, FsError> {
        self.publish(id)?;
        self.view_of(id, |view, id| {
            let size = Inode::load_file(view, id)?.size;
            let found = match extents::within(view, id, &(offset..offset.saturating_add(1)))?.pop() {
                Some(here) => Some(here),
                None => schema::extents(id).page(view, &offset, 1)?.pop(),
            };
            found.map(|(start, _)| start).filter(|&start| start < size).ok_or(FsError::BeyondEnd)
        })
    }

    /// The first offset from `offset` on that is in a hole, or else the end of the file.
    pub fn seek_hole(&self, id: InodeId, offset: u64) -> Result<u64, FsError> {
        self.publish(id)?;
        let mut end_of_data = offset;
        loop {
            let (size, run) = self.view_of(id, |view, id| {
                let table = schema::extents(id);
                let mut run = table.overlapping(view, &(end_of_data..end_of_data.saturating_add(1)), 1)?;
                if !run.is_empty() {
                    run.extend(table.page(view, &(end_of_data + 1), EXTENTS_AT_ONCE)?);
                }
                Ok((Inode::load_file(view, id)?.size, run))
            })?;
            if offset >= size {
                return Err(FsError::BeyondEnd);
            }
            let mut reached_gap = run.len() <= EXTENTS_AT_ONCE;
            for (start, extent) in run {
                if start > end_of_data {
                    reached_gap = true;
                    break;
                }
                end_of_data = start + extent.length;
            }
            if reached_gap {
                return Ok(end_of_data.min(size));
            }
        }
    }
}
