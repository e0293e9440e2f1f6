//! Puts the data of files that were written at random back in order, for sequential reads.
//!
//! Enough such writes list their file as scattered: see `namespace::fragmentation`. A stretch of such a file
//! that is in many small runs is appended anew, as compaction would append it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use crate::archive::ObjectInfo;
use crate::cipher::Cipher;
use crate::fs::data::plan::{Part, plan};
use crate::fs::data::{Landing, Limits, Repoint, Verified, WritePath};
use crate::fs::namespace::fragmentation::{
    BYTES_FOR_A_WRITE, MAX_DISCONTINUITIES, STRETCH_BYTES, is_worth_defragmenting,
};
use crate::fs::namespace::schema::{self, Origin, PackId};
use crate::fs::namespace::{Namespace, extents, slices};
use crate::fs::space::{Activity, Admission, WriteGate};
use crate::fs::{FsError, Inode, InodeId, Parts};
use crate::ids::PolicyId;
use crate::object::ObjectStore;

/// The old bytes are freed only later, so defragmenting stops when no more than one part in this many of the
/// pool is free.
const SPARE_SHARE: u64 = 16;
const STRETCHES_AT_ONCE: usize = 256;
/// After a step this long, other background work gets its turn.
const MAX_STEP: Duration = Duration::from_secs(2);

/// How far the work on one file has come.
struct Cursor {
    file: InodeId,
    /// The file's fragmentation count when the work on it began.
    fragmentation_count: u32,
    offset: u64,
    checked_bytes: u64,
}

/// A hole is no discontinuity: rewriting would not close it.
fn is_adjacent(before: &Part, part: &Part) -> bool {
    before.position + before.range.len() == part.position
}

fn sources_of(parts: &[Part]) -> Vec<(Origin, u64, PackId)> {
    parts.iter().map(|part| (part.origin, part.range.len() as u64, part.pack)).collect()
}

fn object_of(part: &Part) -> Option<&ObjectInfo> {
    part.pieces.as_ref().map(|pieces| &pieces.stored.object)
}

pub struct Defragmenter {
    objects: Arc<ObjectStore>,
    namespace: Arc<Namespace>,
    cipher: Cipher,
    limits: Limits,
    write_path: Arc<dyn WritePath>,
    gate: Arc<WriteGate>,
    admission: Arc<Admission>,
    activity: Arc<Activity>,
    landing: Arc<Landing>,
    cursor: Option<Cursor>,
    /// Files with data on the tier, which wait until packs have left the tier, and `Landing::departures` when
    /// they were put off.
    postponed: (BTreeSet<u64>, u64),
    /// Files take turns, in the order of their numbers.
    next_file: u64,
    /// Kept from one file to the next, as files share packs.
    verified: Verified,
}

impl Defragmenter {
    pub fn new(parts: &Parts) -> Self {
        Self {
            objects: parts.objects.clone(),
            namespace: parts.namespace.clone(),
            cipher: parts.cipher.clone(),
            limits: parts.limits,
            write_path: parts.write_path.clone(),
            gate: parts.gate.clone(),
            admission: parts.admission.clone(),
            activity: parts.activity.clone(),
            landing: parts.landing.clone(),
            cursor: None,
            postponed: Default::default(),
            next_file: 0,
            verified: Verified::default(),
        }
    }

    /// Returns whether it did anything. It does nothing while space or devices are lacking.
    pub fn step(&mut self) -> Result<bool, FsError> {
        self.work().or_else(|error| if error.is_frozen() { Ok(false) } else { Err(error) })
    }

    fn work(&mut self) -> Result<bool, FsError> {
        let activity = self.activity.requests();
        let deadline = self.namespace.clock().elapsed() + MAX_STEP;
        for done in 0..STRETCHES_AT_ONCE {
            // After a failure the file is passed over, and the next has its turn.
            let cursor = self.cursor.take().map_or_else(|| self.next_file(), |cursor| Ok(Some(cursor)))?;
            let Some(mut cursor) = cursor else {
                self.verified = Verified::default();
                return Ok(done > 0);
            };
            match self.next_stretch(&cursor)? {
                None => self.finish_file(&cursor)?,
                Some((_, policy)) if !self.has_room_to_defragment(policy) => {
                    self.cursor = Some(cursor);
                    return Ok(done > 0);
                }
                Some((start, policy)) => {
                    self.work_on_stretch(&mut cursor, start, policy)?;
                    self.cursor = Some(cursor).filter(|cursor| !self.postponed.0.contains(&cursor.file.0));
                }
            }
            if self.namespace.clock().elapsed() > deadline || self.activity.requests() != activity {
                break;
            }
        }
        Ok(true)
    }

    /// Checks one more of the objects that the stretch needs, or else is done with the stretch.
    fn work_on_stretch(&mut self, cursor: &mut Cursor, start: u64, policy: PolicyId) -> Result<(), FsError> {
        let parts = match self.namespace.view(|view| plan(view, cursor.file, start, STRETCH_BYTES)) {
            Err(FsError::Stale) => Vec::new(),
            plan => plan?.parts,
        };
        let discontinuities =
            parts.windows(2).filter(|pair| is_adjacent(&pair[0], &pair[1]) && !pair[1].follows(&pair[0]));
        // A move must not change how well the data is protected.
        let keeps_policy =
            parts.iter().all(|part| object_of(part).is_some_and(|object| object.policy == policy));
        let is_scattered = discontinuities.count() >= MAX_DISCONTINUITIES;
        let tier = self.objects.topology().tier.map(|tier| tier.policy).filter(|tier| *tier != policy);
        if is_scattered && parts.iter().filter_map(object_of).any(|object| Some(object.policy) == tier) {
            self.postponed.0.insert(cursor.file.0);
        } else if is_scattered && keeps_policy {
            let mut objects = parts.iter().filter_map(object_of);
            if let Some(unknown) = objects.clone().find(|object| !self.verified.knows(object))
                && cursor.checked_bytes < u64::from(cursor.fragmentation_count) * BYTES_FOR_A_WRITE
                && !self.verified.is_full()
            {
                cursor.checked_bytes += u64::from(unknown.length);
                self.verified.check(&self.objects, unknown);
                return Ok(());
            }
            if objects.all(|object| self.verified.is_intact(object)) {
                self.rewrite(cursor.file, start, policy, &parts)?;
            }
        }
        cursor.offset = start + STRETCH_BYTES;
        Ok(())
    }

    fn next_file(&mut self) -> Result<Option<Cursor>, FsError> {
        if self.verified.is_full() {
            self.verified = Verified::default();
        }
        if self.postponed.1 != self.landing.departures() {
            self.postponed = (BTreeSet::new(), self.landing.departures());
        }
        self.namespace.clone().view(|view| {
            let postponed = &self.postponed.0;
            let first_from = |first: u64| {
                let files = schema::scattered().page(view, &first, postponed.len() + 1)?;
                Ok::<_, FsError>(files.into_iter().find(|(number, ())| !postponed.contains(number)))
            };
            let Some((number, ())) = first_from(self.next_file)?.or(first_from(0)?) else {
                return Ok(None);
            };
            self.next_file = number + 1;
            let file = InodeId(number);
            Ok(Some(Cursor {
                file,
                fragmentation_count: Inode::load(view, file)?.fragmentation_count,
                offset: 0,
                checked_bytes: 0,
            }))
        })
    }

    /// Where the next stretch with an extent starts, and the file's policy.
    fn next_stretch(&self, cursor: &Cursor) -> Result<Option<(u64, PolicyId)>, FsError> {
        self.namespace.view(|view| {
            let inode = schema::inode(cursor.file).get(view, &())?;
            let next = schema::extents(cursor.file).page(view, &cursor.offset, 1)?.pop();
            let within = next.zip(inode).filter(|((start, _), inode)| *start < inode.size);
            Ok(within.map(|((start, _), inode)| (start / STRETCH_BYTES * STRETCH_BYTES, inode.policy)))
        })
    }

    fn has_room_to_defragment(&self, policy: PolicyId) -> bool {
        let topology = self.objects.topology();
        let policy = topology.policy_or_strongest(policy);
        let space = self.admission.usable_space(policy.id);
        self.objects.can_write_in_full(policy)
            && space.free_bytes
                > (space.total_bytes / SPARE_SHARE).max(2 * self.limits.pack_bytes(policy) as u64)
    }

    /// Lowers the file's fragmentation count by what it was when the work began, so that later writes still
    /// count.
    fn finish_file(&self, cursor: &Cursor) -> Result<(), FsError> {
        self.gate.admit_upkeep()?;
        self.namespace.change(|transaction| {
            if let Some(mut inode) = schema::inode(cursor.file).get(transaction, &())? {
                inode.fragmentation_count =
                    inode.fragmentation_count.saturating_sub(cursor.fragmentation_count);
                inode.save(transaction, cursor.file);
                if !is_worth_defragmenting(&inode) {
                    schema::scattered().delete(transaction, &cursor.file.0);
                }
            }
            Ok(())
        })
    }

    /// `parts` are those of the stretch at `start`.
    fn rewrite(&self, file: InodeId, start: u64, policy: PolicyId, parts: &[Part]) -> Result<(), FsError> {
        for parts in parts.chunk_by(is_adjacent) {
            let bytes = match self.verified.read(&self.objects, &self.cipher, parts) {
                Err(FsError::Object(error)) => {
                    log::debug!("not defragmenting a stretch: {error}");
                    return Ok(());
                }
                read => read?,
            };
            self.gate.admit_upkeep()?;
            let range = extents::file_range(start + parts[0].position as u64, bytes.len() as u64)?;
            let sources = sources_of(parts);
            let (to_merge, length) = (sources.clone(), bytes.len() as u64);
            // One extent in the place of many, if the file still has these bytes and nothing else does.
            let merge: Repoint = Box::new(move |transaction, to| {
                let mut inode = Inode::load_file(transaction, file)?;
                if sources_of(&plan(transaction, file, range.start, length)?.parts) != to_merge {
                    return Err(FsError::Superseded);
                }
                extents::overwrite(transaction, file, &mut inode, &range, to)?;
                for &(origin, length, _) in &to_merge {
                    slices::in_use(transaction, origin, length)?
                        .is_empty()
                        .then_some(())
                        .ok_or(FsError::Apart)?;
                }
                Ok(())
            });
            // Snapshots and copies go on sharing the bytes if the slices move instead.
            let relocate: Repoint = Box::new(move |transaction, mut to| {
                for &(origin, length, pack) in &sources {
                    slices::relocate(transaction, origin, length, pack, to)?;
                    to = to.skip(length);
                }
                Ok(())
            });
            self.write_path.copy(policy.into(), &bytes, vec![merge, relocate])?;
        }
        Ok(())
    }
}
