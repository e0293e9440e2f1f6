//! Reads file data, and finds its holes.
//!
//! A read holds no lock while it waits for devices. If compaction or deletion takes the object
//! away meanwhile, it looks the range up again.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use super::pieces::Pieces;
use super::plan::{Part, Plan, plan};
use super::streams::{Request, Streams};
use super::{Base, WritePath, staged, through_outages};
use crate::archive::ObjectInfo;
use crate::cipher::Cipher;
use crate::fs::FsError;
use crate::fs::namespace::extents::{self, EXTENTS_AT_ONCE};
use crate::fs::namespace::{Inode, InodeId, Namespace, schema};
use crate::meta::{Freshness, View};
use crate::object::{Ahead, Hint, ObjectError, ObjectStore, Reading, split};

/// A shorter run of a file is not worth reading a whole segment ahead.
const MIN_RUN_BYTES: usize = 64 << 10;
/// Bounds the read-ahead, so that the devices' queues stay short however large the cache is.
const MAX_AHEAD_BYTES: usize = 512 << 20;

/// Keeps plans for reads, where looking rows up is dear.
pub trait PlanCache: Send + Sync {
    /// `None` if the read has to be planned by itself.
    fn plan(&self, file: InodeId, offset: u64, length: usize) -> Option<Plan>;
    fn forget(&self);
    /// How often a read that failed is tried again with an unchanged plan.
    fn retries(&self) -> usize;
}

/// An exclusive pool caches no plans: its rows are in the local index, and quick to read.
pub struct NoPlanCache;

impl PlanCache for NoPlanCache {
    fn plan(&self, _: InodeId, _: u64, _: usize) -> Option<Plan> {
        None
    }

    fn forget(&self) {}

    fn retries(&self) -> usize {
        0
    }
}

pub struct Reader {
    objects: Arc<ObjectStore>,
    namespace: Arc<Namespace>,
    cipher: Cipher,
    write_path: Arc<dyn WritePath>,
    plans: Arc<dyn PlanCache>,
    streams: Streams,
}

impl Reader {
    pub fn new(base: &Base, write_path: Arc<dyn WritePath>, plans: Arc<dyn PlanCache>) -> Self {
        Self {
            objects: base.objects.clone(),
            namespace: base.namespace.clone(),
            cipher: base.cipher.clone(),
            write_path,
            plans,
            streams: Streams::new((base.objects.cache_bytes() / 2).min(MAX_AHEAD_BYTES)),
        }
    }

    /// Where the bytes of a range of a file are, as far as the rows show them.
    pub fn plan(&self, file: InodeId, offset: u64, length: u64) -> Result<Plan, FsError> {
        self.namespace.view(|view| self.plan_in(view, file, offset, length))
    }

    /// Like `plan`, for an open file. It may be a moment out of date.
    fn recent_plan(&self, file: InodeId, offset: u64, length: u64) -> Result<Plan, FsError> {
        self.namespace.view_as(Freshness::Recent, |view| self.plan_in(view, file, offset, length))
    }

    fn plan_in(&self, view: &dyn View, file: InodeId, offset: u64, length: u64) -> Result<Plan, FsError> {
        self.namespace.shown().seen_from(view, file, |view, file| plan(view, file, offset, length))
    }

    pub fn read(&self, id: InodeId, offset: u64, length: usize) -> Result<Vec<u8>, FsError> {
        self.write_path.publish(Some(id))?;
        through_outages(&self.objects.devices, || self.read_published(id, offset, length))
    }

    fn read_published(&self, id: InodeId, offset: u64, length: usize) -> Result<Vec<u8>, FsError> {
        let look_up = || self.plan(id, offset, length as u64);
        let mut plan = self
            .plans
            .plan(id, offset, length)
            .map_or_else(|| self.recent_plan(id, offset, length as u64), Ok)?;
        let (read, mut retries) = (offset..offset + plan.length as u64, self.plans.retries());
        let advice = self.streams.note_read(id, read.clone(), self.namespace.clock().elapsed());
        let _ahead = advice.request.as_ref().map(|request| self.read_ahead(id, request, &read));
        loop {
            let error = match self.gather(&plan.joined(), advice.hint) {
                Ok(bytes) => return Ok(bytes),
                Err(error) => error,
            };
            self.plans.forget();
            if std::mem::replace(&mut plan, look_up()?) == plan {
                retries = retries.checked_sub(1).ok_or(error)?;
            }
            plan.objects().for_each(|object| self.objects.look_again_for(object));
        }
    }

    /// Starts to read ahead, and returns the segments that `read` needs. A failure is left for the read that meets
    /// it.
    fn read_ahead(&self, file: InodeId, request: &Request, read: &Range<u64>) -> Vec<Arc<Ahead>> {
        let Range { start, end } = request.range;
        let parts =
            self.recent_plan(file, start, end - start).map(|plan| plan.joined().parts).unwrap_or_default();
        let (mut segments, mut room_bytes, mut reach) = (Vec::new(), request.room_bytes, end);
        'parts: for part in parts.iter().filter(|part| part.range.len() >= MIN_RUN_BYTES) {
            let Some(pieces) = &part.pieces else { continue };
            let (object, stored, first) =
                (&pieces.stored.object, pieces.stored_range(&part.range), start + part.position as u64);
            // Where the pack is compressed, a segment's range of the file is an estimate.
            let in_file =
                |at: usize| first + ((at - stored.start) * part.range.len() / stored.len().max(1)) as u64;
            let segment_bytes = object.layout.segment_size.bytes();
            for (number, within) in split(stored.clone(), segment_bytes) {
                let range = in_file(number * segment_bytes + within.start)
                    ..in_file(number * segment_bytes + within.end);
                let Some(segment) = self.objects.ask_ahead(object, number, room_bytes) else {
                    reach = range.start;
                    break 'parts;
                };
                room_bytes -= segment.cost_bytes();
                segments.push((range, Arc::new(segment)));
            }
        }
        let needed = segments
            .iter()
            .filter(|(range, _)| range.start < read.end)
            .map(|(_, segment)| segment.clone())
            .collect();
        self.streams.finish_request(request, read, segments, reach);
        needed
    }

    fn gather(&self, plan: &Plan, hint: Hint) -> Result<Vec<u8>, FsError> {
        let mut bytes = Vec::with_capacity(plan.length);
        let wanted = plan.parts.iter().filter_map(|part| {
            part.pieces.as_ref().map(|pieces| (&pieces.stored.object, pieces.stored_range(&part.range)))
        });
        let mut readings = self.objects.read_each(wanted, hint);
        for part in &plan.parts {
            bytes.resize(part.position, 0);
            match &part.pieces {
                Some(pieces) => {
                    let reading = readings.next().expect("each stored part is being read")?;
                    self.read_stored(reading, pieces, &part.range, &mut bytes)?
                }
                None => {
                    let read = match self.write_path.buffered_pack(part.pack) {
                        Some(pack) => pack.read(part.range.clone(), &mut bytes),
                        None => staged::read(
                            &self.namespace,
                            &self.cipher,
                            (part.pack, part.range.clone()),
                            &mut bytes,
                        )?,
                    };
                    read.ok_or(FsError::Inconsistent(
                        "a slice is in a pack that is neither stored nor buffered",
                    ))?;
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
        self.write_path.publish(Some(id))?;
        self.namespace.view_of(id, |view, id| {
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
        self.write_path.publish(Some(id))?;
        let mut end_of_data = offset;
        loop {
            let (size, run) = self.namespace.view_of(id, |view, id| {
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

    /// Visits a file's data in order, each part with its offset in the file.
    pub fn each_part(
        &self,
        file: InodeId,
        mut visit: impl FnMut(u64, Part) -> Result<(), FsError>,
    ) -> Result<(), FsError> {
        self.write_path.publish(Some(file))?;
        let mut next = Some(0);
        while let Some(first) = next {
            let page = self
                .namespace
                .view_of(file, |view, file| schema::extents(file).page(view, &first, EXTENTS_AT_ONCE))?;
            next = page.get(EXTENTS_AT_ONCE - 1).map(|(start, _)| start + 1);
            for (start, extent) in page {
                for part in self.plan(file, start, extent.length)?.parts {
                    visit(start + part.position as u64, part)?;
                }
            }
        }
        Ok(())
    }

    /// The objects that hold a file's stored data, in the file's order.
    pub fn objects_of(&self, file: InodeId) -> Result<Vec<ObjectInfo>, FsError> {
        let (mut objects, mut seen) = (Vec::new(), BTreeSet::new());
        self.each_part(file, |_, part| {
            objects.extend(
                part.pieces.map(|pieces| pieces.stored.object).filter(|object| seen.insert(object.id)),
            );
            Ok(())
        })?;
        objects.iter().for_each(|object| _ = self.objects.look_for(object));
        Ok(objects)
    }
}
