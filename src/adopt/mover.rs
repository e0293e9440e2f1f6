//! Moves the files in batches, each from the disk that most needs the room.
//!
//! A batch is copied, flushed to the devices, read back, named and fsynced before any of its originals is removed.

use std::collections::HashMap;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::Outcome;
use super::daemon::Daemon;
use super::error::{AdoptError, Reason};
use super::forecast::in_order;
use super::handle::Identity;
use super::queue::Queue;
use super::survey::{Candidate, Group, Survey};
use super::transfer::{Transfer, Wanted};
use super::trees::Trees;
use crate::maintenance::Progress;

/// Little enough that the originals are still in the kernel's cache when their copies are compared with them.
const MAX_BATCH_BYTES: u64 = 256 << 20;
const MAX_BATCH_FILES: u64 = 4096;
/// A batch ends once it has taken this part of the room, so that no disk gets far ahead of the others.
const BATCH_SHARE: u64 = 8;
/// Descriptors that are needed besides those of the sources and of a batch.
const SPARE_DESCRIPTORS: u64 = 32;

pub struct Mover<'a> {
    trees: &'a Trees,
    daemon: &'a Daemon,
    queues: Vec<Queue<'a>>,
    /// The files with hard links. One that has been dealt with has no names left.
    groups: HashMap<Identity, Group>,
    max_batch_files: usize,
    progress: Progress,
    show: &'a mut dyn FnMut(Progress),
    outcome: &'a mut Outcome,
}

struct Staged<'a> {
    file: Candidate,
    names: u64,
    transfer: Transfer<'a>,
}

/// Raises the limit on descriptors, of which each file of a batch holds two.
fn max_batch_files(sources: usize) -> usize {
    let maximum = getrlimit(Resource::Nofile).maximum;
    // If the limit cannot be raised, the batches are only smaller.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    (limit.saturating_sub(SPARE_DESCRIPTORS + sources as u64) / 2).clamp(1, MAX_BATCH_FILES) as usize
}

impl<'a> Mover<'a> {
    pub fn new(
        trees: &'a Trees,
        daemon: &'a Daemon,
        survey: Survey,
        show: &'a mut dyn FnMut(Progress),
        outcome: &'a mut Outcome,
    ) -> Self {
        let queues =
            survey.loads.into_iter().enumerate().map(|(source, load)| Queue::new(trees, source, load));
        Self {
            trees,
            daemon,
            queues: queues.collect(),
            groups: survey.groups,
            max_batch_files: max_batch_files(trees.sources.len()),
            progress: Progress { stage: "moving".into(), done: 0, total: survey.bytes },
            show,
            outcome,
        }
    }

    pub fn run(mut self) -> Result<(), AdoptError> {
        while !self.outcome.is_full {
            let order = in_order(&self.trees.disks()?, &self.daemon.room()?);
            let room_bytes =
                self.trees.destination.free_bytes().map_err(AdoptError::system("reach the pool"))?;
            let fitting = |source: usize| self.queues[source].next(room_bytes, &mut self.outcome.problems);
            let Some(first) = order.into_iter().find_map(fitting).or_else(|| self.last_resort()) else {
                break;
            };
            let batch = self.stage_batch(first, room_bytes);
            self.commit(batch)?;
        }
        Ok(())
    }

    /// The smallest of the files that seem not to fit. The pool may yet compress it, or make room by compacting.
    fn last_resort(&mut self) -> Option<Candidate> {
        let queues = self.queues.iter_mut().filter(|queue| queue.smallest_waiting().is_some());
        let file = queues
            .min_by_key(|queue| queue.smallest_waiting().map(|file| file.bytes))?
            .take_smallest_waiting();
        // Some filesystems free the space of removed files only at their next commit. A failure just leaves less room.
        self.trees.sources.iter().for_each(|source| _ = rustix::fs::syncfs(&source.top.0));
        file
    }

    /// Copies `first`, and more files of its source.
    fn stage_batch(&mut self, first: Candidate, room_bytes: u64) -> Vec<Staged<'a>> {
        let (source, max_bytes) = (first.name.source, (room_bytes / BATCH_SHARE).min(MAX_BATCH_BYTES));
        let (mut batch, mut bytes, mut next) = (Vec::new(), 0, Some(first));
        // Failures count towards the limit, so that a pool that has stopped working is noticed by the next flush.
        let mut tried = 0;
        while let Some(file) = next {
            if let Some(wanted) = self.wanted(&file) {
                tried += 1;
                match self.stage(&wanted) {
                    Ok(transfer) => {
                        bytes += file.bytes;
                        batch.push(Staged { file, names: wanted.names.len() as u64, transfer });
                    }
                    Err(Reason::NoRoom) if batch.is_empty() => {
                        self.leave(&file, Reason::NoRoom);
                        break;
                    }
                    Err(Reason::NoRoom) => {
                        self.groups.entry(file.identity).and_modify(|group| group.names = wanted.names);
                        self.queues[source].put_back(file);
                        break;
                    }
                    Err(reason) => self.leave(&file, reason),
                }
            }
            if bytes > max_bytes || tried >= self.max_batch_files {
                break;
            }
            next = self.queues[source].next(room_bytes - bytes, &mut self.outcome.problems);
        }
        batch
    }

    /// A file with all its names. `None` if it has been dealt with under another name.
    fn wanted(&mut self, file: &Candidate) -> Option<Wanted> {
        let (links, names) = match self.groups.get_mut(&file.identity) {
            Some(group) => (group.links, std::mem::take(&mut group.names)),
            None => (1, vec![file.name.clone()]),
        };
        (!names.is_empty()).then_some(Wanted { identity: file.identity, links, names })
    }

    fn stage(&mut self, wanted: &Wanted) -> Result<Transfer<'a>, Reason> {
        Transfer::stage(self.trees, wanted, &mut |bytes| {
            self.progress.done += bytes;
            self.progress.total = self.progress.total.max(self.progress.done);
            (self.show)(self.progress.clone());
        })
    }

    fn commit(&mut self, mut batch: Vec<Staged>) -> Result<(), AdoptError> {
        self.daemon.flush()?;
        batch.retain_mut(|staged| {
            staged.transfer.publish().map_err(|reason| self.leave(&staged.file, reason)).is_ok()
        });
        self.trees.sync()?;
        for Staged { file, names, transfer } in batch {
            match transfer.finish() {
                Ok(()) => {
                    self.outcome.moved_files += names;
                    self.outcome.moved_bytes += file.bytes;
                }
                Err(reason) => self.leave(&file, reason),
            }
        }
        Ok(())
    }

    fn leave(&mut self, file: &Candidate, reason: Reason) {
        self.outcome.is_full |= matches!(reason, Reason::NoRoom);
        self.outcome.problems.add(self.trees.shown(&file.name), reason);
    }
}
