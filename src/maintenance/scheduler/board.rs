//! Which jobs there are, and which of them may work now. It is plain state, with no thread and no clock.
//!
//! Jobs that verify, rebuild or move archives must not meet on one object, so they take turns. The turn
//! belongs to the highest claim, and its holder is asked to yield as soon as there is a higher one.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use crossbeam_channel::Sender;

use super::status::{JobKind, JobListing, JobState, JobStatus};

/// What a job is doing at the moment, the least urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Priority {
    /// Reading archives to find damage.
    Verify,
    /// Moving archives that have their full margin to other devices.
    Move,
    /// Rebuilding what is lost or damaged.
    RestoreMargin,
}

/// Who wants a job. At one priority, a command goes before the background.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum StartedBy {
    /// The job ends its step when it is paused or loses the turn, and takes the work up again at a later one.
    Background,
    /// The job blocks when it has to wait.
    Command,
}

/// Why a job may not work now.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Interrupt {
    #[error("stopped before the end")]
    Stopped,
    #[error("the {} was cancelled", .0.name())]
    Cancelled(JobKind),
    #[error("paused")]
    Paused,
    #[error("waiting for {}", .0.name())]
    Outranked(JobKind),
}

pub struct Entry {
    pub status: JobStatus,
    pub started_by: StartedBy,
    /// When the job was first shown, and how much it had done then. `None` while it has found no work.
    pub shown: Option<(Instant, u64)>,
    /// The priority at which the job wants the turn, or has it.
    pub claim: Option<Priority>,
    /// The job's present work empties a device, and so pauses with the drain.
    pub is_draining: bool,
    pub is_cancelled: bool,
    pub wake: Sender<()>,
}

#[derive(Default)]
pub struct Board {
    pub entries: BTreeMap<u64, Entry>,
    pub next_number: u64,
    /// The job that has the turn.
    pub holder: Option<u64>,
    pub paused: BTreeSet<JobKind>,
    pub is_stopping: bool,
    /// Grows whenever work that gave way may be able to go on.
    pub generation: u64,
}

impl Board {
    /// Has every job look again whether it may work.
    pub fn wake_all(&self) {
        // A full channel has a wake-up waiting already.
        self.entries.values().for_each(|entry| _ = entry.wake.try_send(()));
    }

    fn is_paused(&self, entry: &Entry) -> bool {
        self.paused.contains(&entry.status.kind) || entry.is_draining && self.paused.contains(&JobKind::Drain)
    }

    /// Why a job may not work now, apart from a lower job that has yet to yield the turn.
    pub fn interrupt_of(&self, number: u64) -> Option<Interrupt> {
        let entry = self.entries.get(&number)?;
        if entry.is_cancelled {
            return Some(Interrupt::Cancelled(entry.status.kind));
        }
        if self.is_stopping {
            return Some(Interrupt::Stopped);
        }
        if self.is_paused(entry) {
            return Some(Interrupt::Paused);
        }
        // Among equals the older job goes first.
        let rank = |number: u64, entry: &Entry| (entry.claim, entry.started_by, std::cmp::Reverse(number));
        let outranks = |&(&other_number, other): &(&u64, &Entry)| match entry.claim {
            Some(_) => rank(other_number, other) > rank(number, entry),
            // A collection waits for nothing, as it may free the space that a repair needs.
            None if entry.status.kind == JobKind::Gc => false,
            // Any other job that takes no turn, such as a migration, still competes for the disks.
            None => other.claim == Some(Priority::RestoreMargin),
        };
        let mut active = self.entries.iter().filter(|(_, other)| !self.is_paused(other));
        active.find(outranks).map(|(_, other)| Interrupt::Outranked(other.status.kind))
    }

    /// The jobs that have found work, the oldest first.
    pub fn list(&self) -> Vec<JobListing> {
        let describe = |(&number, entry): (&u64, &Entry)| {
            let ((started, done_at_start), JobStatus { kind, done, total, .. }) =
                (entry.shown?, entry.status);
            let state = match self.interrupt_of(number) {
                Some(Interrupt::Paused) => JobState::Paused,
                Some(Interrupt::Outranked(_)) => JobState::Waiting,
                // Between its steps a scheduled scrub claims nothing.
                _ if kind == JobKind::Scrub && self.holder.is_some_and(|holder| holder != number) => {
                    JobState::Waiting
                }
                _ => JobState::Running,
            };
            let per_second =
                done.saturating_sub(done_at_start) as f64 / started.elapsed().as_secs_f64().max(1.0);
            // Totals are estimates, and data is written meanwhile.
            let total = if total == 0 { 0 } else { total.max(done) };
            Some(JobListing { state, status: JobStatus { kind, done, total, per_second: per_second as u64 } })
        };
        self.entries.iter().filter_map(describe).collect()
    }
}
