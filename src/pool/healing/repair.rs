//! The repair queue: every object that needs something, lowest margin first, then by partition.

use super::Report;
use crate::heal::{Deferral, HealError, Job, clear_staging, repair};
use crate::pool::{JobKind, Pool, PoolError};

impl Pool {
    /// `pace` is told the bytes of the whole pass, and how many more are done. Returns false if it
    /// ended the pass early.
    pub(super) fn repair_pass(
        &self,
        deferral: &Deferral,
        report: &mut Report,
        pace: &mut dyn FnMut(u64, u64) -> bool,
    ) -> Result<bool, PoolError> {
        let store = &self.parts.objects;
        clear_staging(&store.devices);
        let (mut queue, mut total_bytes) = (Vec::new(), 0);
        self.parts.catalog.each_object(|object| {
            if let Some(job) = Job::plan(store, object, deferral) {
                total_bytes += job.bytes();
                queue.push(((job.margin, job.partition), *object));
            }
        })?;
        queue.sort_by_key(|(rank, _)| *rank);

        report.unrepaired_objects = 0;
        report.problem = report.problem.take().filter(|_| queue.is_empty());
        let running = (!queue.is_empty()).then(|| self.jobs.start(JobKind::Repair, 0, total_bytes));
        let mut pace = |bytes| {
            running.iter().for_each(|running| running.advance(bytes));
            pace(total_bytes, bytes)
        };
        for ((queued_margin, _), object) in queue {
            // Freed since it was queued, or with nothing left to repair it from.
            if store.devices.inventory.places(object.id).is_empty() {
                continue;
            }
            // Planned afresh, since the pass may be long.
            let Some(job) = Job::plan(store, &object, deferral) else { continue };
            // Another device has gone, and objects that were not in the queue may now come first.
            if job.margin < queued_margin && job.margin <= 0 && report.repaired_objects > 0 {
                return Ok(false);
            }
            match repair(store, &job, &mut pace) {
                Ok(()) => report.repaired_objects += 1,
                Err(HealError::Stopped) => return Ok(false),
                Err(error) => {
                    report.unrepaired_objects += 1;
                    report.note_problem(format!("object {}: {error}", object.id));
                }
            }
        }
        if store.devices.inventory.unreadable_count() > 0 {
            // Only compaction can protect the bytes that share a stripe with lost ones.
            self.parts.compaction.reconsider();
        }
        Ok(true)
    }
}
