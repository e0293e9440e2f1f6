//! Puts the data of files that were written at random back in order, for sequential reads.
//!
//! Such a write lists its file as scattered. A stretch of the file that is in many small runs is
//! appended anew, as compaction would append it.

use std::time::Duration;

use super::buffer::Lane;
use super::read::{Part, plan};
use super::vouched::Vouched;
use super::{Filesystem, FsError, Inode, InodeId, extents, schema, slices};
use crate::archive::ObjectInfo;
use crate::clock::Timestamp;
use crate::ids::PolicyId;
use crate::meta::Transaction;

/// Tiny in the simulation, whose files are small.
const STRETCH_BYTES: u64 = if cfg!(test) { 32 << 10 } else { 1 << 20 };
/// A stretch is rewritten once it has this many runs.
const MOST_RUNS: usize = if cfg!(test) { 3 } else { 32 };
const STRETCHES_AT_ONCE: usize = 256;
/// Then other background work gets its turn.
const LONGEST_STEP: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Defragmenter {
    job: Option<Job>,
    /// Files take turns, in the order of their numbers.
    next_file: u64,
}

struct Job {
    file: InodeId,
    /// The file's ctime at the start.
    changed: Timestamp,
    offset: u64,
    vouched: Vouched,
}

/// For a write that has just left a seam in a file. The caller saves the inode.
pub fn note_seam(transaction: &mut dyn Transaction, file: InodeId, inode: &mut Inode, written_bytes: u64) {
    if written_bytes < STRETCH_BYTES / 4 && inode.allocated > STRETCH_BYTES / 2 && !inode.is_scattered {
        inode.is_scattered = true;
        schema::scattered().put(transaction, &file.0, &());
    }
}

fn object_of(part: &Part) -> Option<&ObjectInfo> {
    part.pieces.as_ref().map(|pieces| &pieces.stored.object)
}

impl Filesystem {
    /// Returns whether it did anything. It does nothing while space or devices are lacking.
    pub(super) fn defragment_step(&self) -> Result<bool, FsError> {
        let defragmenter = &mut *self.defragmenter.lock();
        // After a failure the job is dropped, and the next file has its turn.
        let job = defragmenter.job.take().map_or_else(|| self.next_job(defragmenter), |job| Ok(Some(job)))?;
        let Some(mut job) = job else { return Ok(false) };
        let (clock, activity) = (self.objects.devices.clock(), self.admission.changes());
        let deadline = clock.elapsed() + LONGEST_STEP;
        for _ in 0..STRETCHES_AT_ONCE {
            let Some((start, policy)) = self.next_stretch(&job)? else {
                return self.end_job(&job).map(|()| true);
            };
            if !self.has_room_to_defragment(policy) {
                return Ok(false);
            }
            let parts = self.meta.view(|view| plan(view, job.file, start, STRETCH_BYTES))?.parts;
            let is_scattered = parts.chunk_by(|before, part| part.follows(before)).count() >= MOST_RUNS;
            // A move must not change how well the data is protected.
            let is_wanted = is_scattered
                && parts.iter().all(|part| object_of(part).is_some_and(|object| object.policy == policy));
            let mut objects = parts.iter().filter_map(object_of);
            match objects.clone().find(|object| is_wanted && !job.vouched.knows(object)) {
                Some(unknown) => job.vouched.check(&self.objects, unknown),
                None => {
                    if is_wanted && objects.all(|object| job.vouched.vouches_for(object)) {
                        self.rewrite(&job, start, policy, &parts)?;
                    }
                    job.offset = start + STRETCH_BYTES;
                }
            }
            if clock.elapsed() > deadline || self.admission.changes() != activity {
                break;
            }
        }
        defragmenter.job = Some(job);
        Ok(true)
    }

    fn next_job(&self, defragmenter: &mut Defragmenter) -> Result<Option<Job>, FsError> {
        self.meta.view(|view| {
            let first_from = |first: u64| Ok::<_, FsError>(schema::scattered().page(view, &first, 1)?.pop());
            let Some((number, ())) = first_from(defragmenter.next_file)?.or(first_from(0)?) else {
                return Ok(None);
            };
            defragmenter.next_file = number + 1;
            let file = InodeId(number);
            Ok(Some(Job {
                file,
                changed: Inode::load(view, file)?.changed,
                offset: 0,
                vouched: Vouched::default(),
            }))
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
        self.objects.can_write_in_full(policy)
            && self.usable_space(policy.id).free_bytes > 2 * self.limits.pack_bytes(policy) as u64
    }

    /// A file that has changed since the job began stays listed.
    fn end_job(&self, job: &Job) -> Result<(), FsError> {
        self.admit_upkeep()?;
        self.change(|transaction| {
            let inode = schema::inode(job.file).get(transaction, &())?;
            if let Some(inode) = inode.filter(|inode| inode.changed == job.changed) {
                Inode { is_scattered: false, ..inode }.save(transaction, job.file);
                schema::scattered().delete(transaction, &job.file.0);
            }
            Ok(())
        })
    }

    /// `parts` are those of the stretch at `start`.
    fn rewrite(&self, job: &Job, start: u64, policy: PolicyId, parts: &[Part]) -> Result<(), FsError> {
        for parts in parts.chunk_by(|before, part| before.position + before.range.len() == part.position) {
            let bytes = match job.vouched.read(self, parts) {
                Err(FsError::Object(error)) => {
                    return Ok(log::debug!("not defragmenting a stretch: {error}"));
                }
                read => read?,
            };
            self.admit_upkeep()?;
            let range = extents::file_range(start + parts[0].position as u64, bytes.len() as u64)?;
            let sources = || parts.iter().map(|part| (part.origin, part.range.len() as u64, part.pack));
            // One extent in the place of many, if the file still has these bytes and nothing else does.
            let merged = self.append(Lane::Compaction, policy, &bytes, |transaction, to| {
                let mut inode = Inode::load_file(transaction, job.file)?;
                let now = plan(transaction, job.file, range.start, bytes.len() as u64)?.parts;
                if !now.iter().map(|part| (part.origin, part.range.len() as u64, part.pack)).eq(sources()) {
                    return Err(FsError::Superseded);
                }
                extents::overwrite(transaction, job.file, &mut inode, &range, to)?;
                for (origin, length, _) in sources() {
                    slices::in_use(transaction, origin, length)?
                        .is_empty()
                        .then_some(())
                        .ok_or(FsError::Apart)?;
                }
                Ok(())
            });
            match merged {
                // Snapshots and copies go on sharing the bytes if the slices move instead.
                Err(FsError::Apart) => {
                    self.append(Lane::Compaction, policy, &bytes, |transaction, mut to| {
                        for (origin, length, pack) in sources() {
                            slices::relocate(transaction, origin, length, pack, to)?;
                            to = to.skip(length);
                        }
                        Ok(())
                    })?
                }
                Err(FsError::Superseded | FsError::Stale) => {}
                merged => merged?,
            }
        }
        Ok(())
    }
}
