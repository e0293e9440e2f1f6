//! Puts the data of files that were written at random back in order, for sequential reads.
//!
//! Enough such writes list their file as scattered. A stretch of it that is in many small runs is
//! appended anew, as compaction would append it.

use std::time::Duration;

use super::buffer::Way;
use super::read::{Part, plan};
use super::schema::{Origin, PackId};
use super::vouched::Vouched;
use super::{Filesystem, FsError, Inode, InodeId, extents, schema, slices};
use crate::archive::ObjectInfo;

use crate::ids::PolicyId;
use crate::meta::Transaction;

/// Tiny in the simulation, whose files are small.
const STRETCH_BYTES: u64 = if cfg!(test) { 32 << 10 } else { 1 << 20 };
/// A stretch is rewritten once it has this many.
const MAX_SEAMS: usize = if cfg!(test) { 2 } else { 32 };
/// Each write that left a seam pays for so much looking and checking, which bounds the work.
const BYTES_FOR_A_SEAM: u64 = 256 << 10;
/// The old bytes are freed only later, so it stops when no more than this part of the pool is free.
const SPARE_SHARE: u64 = 16;
const STRETCHES_AT_ONCE: usize = 256;
/// Then other background work gets its turn.
const MAX_STEP: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Defragmenter {
    job: Option<Job>,
    /// Files take turns, in the order of their numbers.
    next_file: u64,
    /// Outlasts a job, as files share packs.
    vouched: Vouched,
}

struct Job {
    file: InodeId,
    /// The file's, at the start.
    seams: u32,
    offset: u64,
    checked_bytes: u64,
}

/// For a write that has just left a seam in a file. The caller saves the inode.
pub fn note_seam(transaction: &mut dyn Transaction, file: InodeId, inode: &mut Inode, written_bytes: u64) {
    if written_bytes < STRETCH_BYTES / 4 && inode.allocated > STRETCH_BYTES / 2 {
        inode.seams = inode.seams.saturating_add(1);
        // Not at each one, to spare the journal.
        if inode.seams.is_multiple_of(MAX_SEAMS as u32) && is_worth_a_job(inode) {
            schema::scattered().put(transaction, &file.0, &());
        }
    }
}

fn is_worth_a_job(inode: &Inode) -> bool {
    u64::from(inode.seams) >= (inode.allocated / BYTES_FOR_A_SEAM).max(MAX_SEAMS as u64)
}

/// A hole is no seam: rewriting would not close it.
fn is_adjacent(before: &Part, part: &Part) -> bool {
    before.position + before.range.len() == part.position
}

fn sources_of(parts: &[Part]) -> Vec<(Origin, u64, PackId)> {
    parts.iter().map(|part| (part.origin, part.range.len() as u64, part.pack)).collect()
}

fn object_of(part: &Part) -> Option<&ObjectInfo> {
    part.pieces.as_ref().map(|pieces| &pieces.stored.object)
}

impl Filesystem {
    /// Returns whether it did anything. It does nothing while space or devices are lacking.
    pub fn defragment_step(&self) -> Result<bool, FsError> {
        let defragmenter = &mut *self.defragmenter.lock();
        let (clock, activity) = (self.objects.devices.clock(), self.activity());
        let deadline = clock.elapsed() + MAX_STEP;
        for done in 0..STRETCHES_AT_ONCE {
            // After a failure the job is dropped, and the next file has its turn.
            let job =
                defragmenter.job.take().map_or_else(|| self.next_job(defragmenter), |job| Ok(Some(job)))?;
            let Some(mut job) = job else {
                defragmenter.vouched = Vouched::default();
                return Ok(done > 0);
            };
            match self.next_stretch(&job)? {
                None => self.end_job(&job)?,
                Some((_, policy)) if !self.has_room_to_defragment(policy) => {
                    defragmenter.job = Some(job);
                    return Ok(done > 0);
                }
                Some((start, policy)) => {
                    self.work_on_stretch(&mut job, &mut defragmenter.vouched, start, policy)?;
                    defragmenter.job = Some(job);
                }
            }
            if clock.elapsed() > deadline || self.activity() != activity {
                break;
            }
        }
        Ok(true)
    }

    /// Checks one more of the objects that the stretch needs, or else is done with the stretch.
    fn work_on_stretch(
        &self,
        job: &mut Job,
        vouched: &mut Vouched,
        start: u64,
        policy: PolicyId,
    ) -> Result<(), FsError> {
        let parts = match self.meta.view(|view| plan(view, job.file, start, STRETCH_BYTES)) {
            Err(FsError::Stale) => Vec::new(),
            plan => plan?.parts,
        };
        let seams =
            parts.windows(2).filter(|pair| is_adjacent(&pair[0], &pair[1]) && !pair[1].follows(&pair[0]));
        // A move must not change how well the data is protected.
        let keeps_policy =
            parts.iter().all(|part| object_of(part).is_some_and(|object| object.policy == policy));
        if seams.count() >= MAX_SEAMS && keeps_policy {
            let mut objects = parts.iter().filter_map(object_of);
            if let Some(unknown) = objects.clone().find(|object| !vouched.knows(object))
                && job.checked_bytes < u64::from(job.seams) * BYTES_FOR_A_SEAM
                && !vouched.is_full()
            {
                job.checked_bytes += u64::from(unknown.length);
                vouched.check(&self.objects, unknown);
                return Ok(());
            }
            if objects.all(|object| vouched.vouches_for(object)) {
                self.rewrite(job.file, vouched, start, policy, &parts)?;
            }
        }
        job.offset = start + STRETCH_BYTES;
        Ok(())
    }

    fn next_job(&self, defragmenter: &mut Defragmenter) -> Result<Option<Job>, FsError> {
        if defragmenter.vouched.is_full() {
            defragmenter.vouched = Vouched::default();
        }
        self.meta.view(|view| {
            let first_from = |first: u64| Ok::<_, FsError>(schema::scattered().page(view, &first, 1)?.pop());
            let Some((number, ())) = first_from(defragmenter.next_file)?.or(first_from(0)?) else {
                return Ok(None);
            };
            defragmenter.next_file = number + 1;
            let file = InodeId(number);
            Ok(Some(Job { file, seams: Inode::load(view, file)?.seams, offset: 0, checked_bytes: 0 }))
        })
    }

    /// Where the next stretch with an extent starts, and the file's policy.
    fn next_stretch(&self, job: &Job) -> Result<Option<(u64, PolicyId)>, FsError> {
        self.meta.view(|view| {
            let inode = schema::inode(job.file).get(view, &())?;
            let next = schema::extents(job.file).page(view, &job.offset, 1)?.pop();
            let within = next.zip(inode).filter(|((start, _), inode)| *start < inode.size);
            Ok(within.map(|((start, _), inode)| (start / STRETCH_BYTES * STRETCH_BYTES, inode.policy)))
        })
    }

    fn has_room_to_defragment(&self, policy: PolicyId) -> bool {
        let topology = self.objects.topology();
        let policy = topology.policy_or_strongest(policy);
        let space = self.usable_space(policy.id);
        self.objects.can_write_in_full(policy)
            && space.free_bytes
                > (space.total_bytes / SPARE_SHARE).max(2 * self.limits.pack_bytes(policy) as u64)
    }

    /// Seams that have come since the job began still count.
    fn end_job(&self, job: &Job) -> Result<(), FsError> {
        self.admit_upkeep()?;
        self.change(|transaction| {
            if let Some(mut inode) = schema::inode(job.file).get(transaction, &())? {
                inode.seams = inode.seams.saturating_sub(job.seams);
                inode.save(transaction, job.file);
                if !is_worth_a_job(&inode) {
                    schema::scattered().delete(transaction, &job.file.0);
                }
            }
            Ok(())
        })
    }

    /// `parts` are those of the stretch at `start`.
    fn rewrite(
        &self,
        file: InodeId,
        vouched: &Vouched,
        start: u64,
        policy: PolicyId,
        parts: &[Part],
    ) -> Result<(), FsError> {
        for parts in parts.chunk_by(is_adjacent) {
            let bytes = match vouched.read(self, parts) {
                Err(FsError::Object(error)) => {
                    log::debug!("not defragmenting a stretch: {error}");
                    return Ok(());
                }
                read => read?,
            };
            self.admit_upkeep()?;
            let range = extents::file_range(start + parts[0].position as u64, bytes.len() as u64)?;
            let sources = sources_of(parts);
            let (to_merge, length) = (sources.clone(), bytes.len() as u64);
            // One extent in the place of many, if the file still has these bytes and nothing else does.
            let merge: Way = Box::new(move |transaction, to| {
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
            let relocate: Way = Box::new(move |transaction, mut to| {
                for &(origin, length, pack) in &sources {
                    slices::relocate(transaction, origin, length, pack, to)?;
                    to = to.skip(length);
                }
                Ok(())
            });
            self.append_copy(policy, &bytes, vec![merge, relocate])?;
        }
        Ok(())
    }
}
