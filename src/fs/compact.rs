//! Moves the live slices out of packs that are mostly dead, tiny, or on too narrow a scheme.
//!
//! A move is an ordinary append and transaction. The emptied pack is freed like any other.

use super::buffer::Lane;
use super::schema::{self, Origin, PackId};
use super::{Filesystem, FsError, slices};
use crate::archive::ObjectInfo;
use crate::object::{Sources, split};

#[derive(Clone, Copy, PartialEq)]
pub enum Effort {
    /// Only what frees at least as much as it copies.
    Routine,
    Thorough,
}

struct Victim {
    pack: PackId,
    object: ObjectInfo,
    live: u64,
}

impl Filesystem {
    /// Compacts about one pack's worth of the best victims. Returns how many it emptied.
    pub(super) fn compact_batch(&self, effort: Effort) -> Result<u64, FsError> {
        self.empty_batch(&mut self.victims(effort)?)
    }

    pub(super) fn compact_all(&self, effort: Effort) -> Result<u64, FsError> {
        let mut victims = self.victims(effort)?;
        let mut emptied = 0;
        while !victims.is_empty() {
            emptied += self.empty_batch(&mut victims)?;
        }
        Ok(emptied)
    }

    /// Rewrites every object that has a narrower scheme than could be written now.
    pub fn widen_all(&self, mut goes_on: impl FnMut() -> bool) -> Result<(), FsError> {
        self.widen_checkpoints()?;
        let mut victims = self.victims(Effort::Routine)?;
        victims.retain(|victim| self.can_widen(&victim.object));
        while !victims.is_empty() && goes_on() {
            self.empty_batch(&mut victims)?;
        }
        Ok(())
    }

    pub(super) fn widen_checkpoints(&self) -> Result<(), FsError> {
        if self.objects.has_room_to_compact()
            && self.meta.objects().iter().any(|object| self.can_widen(object))
        {
            self.meta.rewrite_checkpoints()?;
            self.collect()?;
        }
        Ok(())
    }

    /// Whether an object has a narrower scheme than could be written now.
    fn can_widen(&self, object: &ObjectInfo) -> bool {
        let is_wider = |wanted: crate::codec::Scheme| {
            wanted != object.layout.scheme && self.objects.takers().len() >= wanted.width()
        };
        self.objects.topology().policy(object.policy).is_ok_and(|policy| is_wider(policy.layout.scheme))
    }

    /// The best last.
    fn victims(&self, effort: Effort) -> Result<Vec<Victim>, FsError> {
        let (dead_share, fewest_tiny) = if effort == Effort::Routine { (2, 16) } else { (50, 2) };
        let (mut victims, mut tiny) = (Vec::new(), Vec::new());
        self.walk(schema::objects(), |pack, object| {
            let live = self.meta.view(|view| schema::live_bytes().get(view, &pack))?.unwrap_or(0);
            let length = u64::from(object.length);
            if live == 0 {
                return Ok(());
            }
            if length.saturating_sub(live) * dead_share >= length || self.can_widen(&object) {
                victims.push(Victim { pack, object, live });
            } else if length < self.limits.pack_bytes as u64 / 16 {
                tiny.push(Victim { pack, object, live });
            }
            Ok(())
        })?;
        if tiny.len() >= fewest_tiny {
            victims.append(&mut tiny);
        }
        // Equally full packs go in the order that they were written, which keeps files together.
        victims.sort_by_key(|victim| {
            std::cmp::Reverse((victim.live * 8 / u64::from(victim.object.length.max(1)), victim.pack))
        });
        Ok(victims)
    }

    fn empty_batch(&self, victims: &mut Vec<Victim>) -> Result<u64, FsError> {
        self.objects.devices.refresh();
        if !self.objects.has_room_to_compact() {
            victims.clear();
        }
        let (mut moved, mut emptied) = (0, 0);
        let fits =
            |moved: u64, victim: &Victim| moved == 0 || moved + victim.live <= self.limits.pack_bytes as u64;
        while let Some(victim) = victims.pop_if(|victim| fits(moved, victim)) {
            moved += victim.live;
            emptied += u64::from(self.empty(&victim)?);
        }
        if moved > 0 {
            self.flush()?;
            self.collect()?;
        }
        Ok(emptied)
    }

    /// Returns false, and moves nothing, if the pack cannot be read whole and right.
    fn empty(&self, victim: &Victim) -> Result<bool, FsError> {
        // A copy gets a checksum of its own, which would make a device's lie permanent.
        let mut segments = Vec::new();
        if let Err(error) =
            self.objects.check_whole(&victim.object, Sources::Trusted, |segment| segments.push(segment))
        {
            log::warn!("not compacting an object: {error}");
            return Ok(false);
        }
        let guests = self.meta.view(|view| schema::guests(victim.pack).all(view))?;
        let mut held = Vec::new();
        for origin in guests.into_iter().map(|(origin, ())| origin).chain([victim.pack]) {
            self.walk(schema::slices(origin), |offset, slice| {
                held.extend((slice.pack == victim.pack).then_some((Origin { pack: origin, offset }, slice)));
                Ok(())
            })?;
        }
        held.sort_by_key(|(_, slice)| slice.offset);
        for (origin, slice) in held {
            let (mut origin, start) = (origin, slice.offset as usize);
            for (number, part) in
                split(start..start + slice.length as usize, victim.object.layout.segment_size.bytes())
            {
                let bytes = segments
                    .get(number)
                    .and_then(|segment| segment.get(part))
                    .ok_or(FsError::Inconsistent("a slice lies beyond its pack"))?;
                self.admit_upkeep()?;
                self.append(Lane::Compaction, bytes, |transaction, to| {
                    slices::relocate(transaction, origin, bytes.len() as u64, to.pack, to.offset)
                })?;
                origin = origin.skip(bytes.len() as u64);
            }
        }
        Ok(true)
    }
}
