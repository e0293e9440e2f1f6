//! Reads file data, and finds its holes.
//!
//! A read holds no lock while it waits for devices. If compaction or deletion takes the object
//! away meanwhile, it looks the range up again.

use std::ops::Range;

use super::extents::{self, EXTENTS_AT_ONCE};
use super::schema::{self, PackId};
use super::{Filesystem, FsError, Inode, InodeId, slices};
use crate::archive::ObjectInfo;
use crate::meta::View;

/// Bytes of a pack, and where they go in the reply.
#[derive(PartialEq)]
pub(super) struct Piece {
    pub position: usize,
    pub pack: PackId,
    pub range: Range<usize>,
    /// `None` while the pack is in the write buffer.
    pub object: Option<ObjectInfo>,
}

#[derive(PartialEq)]
pub(super) struct Plan {
    pub pieces: Vec<Piece>,
    length: usize,
}

pub(super) fn plan(view: &dyn View, id: InodeId, offset: u64, length: u64) -> Result<Plan, FsError> {
    let length = length.min(Inode::load_file(view, id)?.size.saturating_sub(offset));
    let mut pieces: Vec<Piece> = Vec::new();
    for (start, extent) in extents::within(view, id, &(offset..offset + length))? {
        let mut position = (start - offset) as usize;
        for slice in slices::resolve(view, extent.origin, extent.length)? {
            let object = match pieces.last() {
                Some(last) if last.pack == slice.pack => last.object,
                _ => schema::objects().get(view, &slice.pack)?,
            };
            let range = slice.offset as usize..(slice.offset + slice.length) as usize;
            pieces.push(Piece { position, pack: slice.pack, range, object });
            position += slice.length as usize;
        }
    }
    Ok(Plan { pieces, length: length as usize })
}

impl Filesystem {
    pub fn read(&self, id: InodeId, offset: u64, length: usize) -> Result<Vec<u8>, FsError> {
        self.reads.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        let look_up = || self.meta.view(|view| plan(view, id, offset, length as u64));
        let mut plan = look_up()?;
        loop {
            let error = match self.gather(&plan) {
                Ok(bytes) => return Ok(bytes),
                Err(error) => error,
            };
            if std::mem::replace(&mut plan, look_up()?) == plan {
                return Err(error);
            }
        }
    }

    fn gather(&self, plan: &Plan) -> Result<Vec<u8>, FsError> {
        let mut bytes = Vec::with_capacity(plan.length);
        for piece in &plan.pieces {
            bytes.resize(piece.position, 0);
            match &piece.object {
                Some(object) => self.objects.read(object, piece.range.clone(), &mut bytes)?,
                None => {
                    let pack = self.buffer.lock().pack(piece.pack);
                    pack.and_then(|pack| pack.read(piece.range.clone(), &mut bytes)).ok_or(
                        FsError::Inconsistent("a slice is in a pack that is neither stored nor buffered"),
                    )?;
                }
            }
        }
        bytes.resize(plan.length, 0);
        Ok(bytes)
    }

    /// The first offset from `offset` on that holds data.
    pub fn seek_data(&self, id: InodeId, offset: u64) -> Result<u64, FsError> {
        self.meta.view(|view| {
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
        let mut end_of_data = offset;
        loop {
            let (size, run) = self.meta.view(|view| {
                let table = schema::extents(id);
                let mut run = table.overlapping(view, &(end_of_data..end_of_data.saturating_add(1)), 1)?;
                if !run.is_empty() {
                    run.extend(table.page(view, &(end_of_data + 1), EXTENTS_AT_ONCE)?);
                }
                Ok::<_, FsError>((Inode::load_file(view, id)?.size, run))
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
