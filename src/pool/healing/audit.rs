//! The audits: of everything in turn, with a cursor that outlasts a restart, and of random stripes.

use serde::{Deserialize, Serialize};

use super::Report;
use crate::archive::ObjectInfo;
use crate::heal::{Finding, HealError, Pace, audit_labels, audit_stripe, scrub_object};
use crate::pool::jobs::RunningJob;
use crate::pool::{JobKind, Pool, PoolError};

/// Then repair gets its turn.
const BYTES_IN_ONE_STEP: u64 = 64 << 20;
/// So many batches of stripes are audited between two audits of everything.
const BATCHES_IN_AN_INTERVAL: u32 = 30;
const STRIPES_IN_A_BATCH: u64 = 256;

/// Times are seconds since 1970.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Schedule {
    /// Where in the catalog the running audit is.
    pub cursor: Option<u64>,
    pub last_finished: Option<i64>,
    waiting_since: Option<i64>,
    last_batch: Option<i64>,
}

impl Schedule {
    /// When the next audit of everything is to start, or was to if it is running.
    pub fn due(&self, interval: std::time::Duration) -> Option<i64> {
        Some(self.waiting_since?.saturating_add_unsigned(interval.as_secs()))
    }
}

impl Pool {
    pub(in crate::pool) fn audit_schedule(&self) -> Schedule {
        *self.healing.schedule.lock()
    }

    pub(super) fn note_audit_finished(&self) {
        let now = Some(self.fs.now().seconds);
        *self.healing.schedule.lock() =
            Schedule { cursor: None, last_finished: now, waiting_since: now, last_batch: now };
    }

    /// `running` lists the audit of everything from one step to the next.
    pub(super) fn audit_if_due(
        &self,
        running: &mut Option<RunningJob>,
        pace: &mut Pace,
    ) -> Result<(), PoolError> {
        let (now, interval) = (self.fs.now().seconds, self.healing.settings.audit_interval);
        // A time in the future is a clock that was set back, which must not put audits off.
        let has_waited = |since: &mut Option<i64>, wait: std::time::Duration| {
            now.abs_diff(*since.insert(since.unwrap_or(now).min(now))) >= wait.as_secs().max(1)
        };
        let mut schedule = self.healing.schedule.lock();
        let starts = has_waited(&mut schedule.waiting_since, interval) && schedule.cursor.is_none();
        let samples = has_waited(&mut schedule.last_batch, interval / BATCHES_IN_AN_INTERVAL);
        schedule.last_batch = if samples { Some(now) } else { schedule.last_batch };
        let mut cursor = schedule.cursor;
        drop(schedule);

        let mut report = Report::default();
        if samples {
            self.parts.objects.devices.rescan();
            self.audit_stripes(STRIPES_IN_A_BATCH, &mut report, pace, &mut || true)?;
        }
        if starts {
            log::info!("auditing everything");
            self.audit_records(&mut report)?;
            cursor = self
                .parts
                .root
                .root()
                .objects()
                .iter()
                .all(|object| self.audit(object, &mut report, pace))
                .then_some(0);
        }
        if let Some(position) = cursor.filter(|_| running.is_none()) {
            let (done, total) = self.parts.catalog.bytes_before(position)?;
            *running = Some(self.jobs.start(JobKind::Scrub, done, total));
        }
        while let Some(position) = cursor {
            self.healing.schedule.lock().cursor = cursor;
            match self.parts.catalog.next_object(position)? {
                Some((object, next)) => {
                    cursor = (report.audited_bytes < BYTES_IN_ONE_STEP
                        && self.audit(&object, &mut report, pace))
                    .then_some(next);
                    if let Some(running) = running.as_ref().filter(|_| cursor.is_some()) {
                        running.advance(object.length.into());
                    }
                }
                None => {
                    log::info!("the audit has ended");
                    self.note_audit_finished();
                    *running = None;
                    break;
                }
            }
        }
        report.problem.inspect(|problem| log::warn!("audit: {problem}"));
        Ok(())
    }

    /// Labels, root records and the journal.
    pub(super) fn audit_records(&self, report: &mut Report) -> Result<(), PoolError> {
        let mut findings = audit_labels(&self.parts.objects, self.fs.is_writable());
        findings.extend(self.parts.root.scrub()?.into_iter().map(|(device, what)| Finding {
            device,
            what: what.into(),
            is_lie: false,
        }));
        findings
            .iter()
            .for_each(|finding| log::warn!("device {} had a damaged {}", finding.device, finding.what));
        report.add_findings(findings);
        Ok(())
    }

    /// Returns false if it was stopped.
    pub(super) fn audit(&self, object: &ObjectInfo, report: &mut Report, pace: &mut Pace) -> bool {
        match scrub_object(&self.parts.objects, object, pace) {
            Ok(findings) => report.add_findings(findings),
            Err(HealError::Stopped) => return false,
            Err(error) => report.note_problem(format!("object {}: {error}", object.id)),
        }
        report.audited_objects += 1;
        report.audited_bytes += u64::from(object.length);
        true
    }

    /// Gives every stored byte, of parity too, the same chance. `goes_on` is asked after each stripe.
    pub(super) fn audit_stripes(
        &self,
        count: u64,
        report: &mut Report,
        pace: &mut Pace,
        goes_on: &mut dyn FnMut() -> bool,
    ) -> Result<(), PoolError> {
        let now = self.fs.now();
        let mut random = fastrand::Rng::with_seed(now.seconds as u64 ^ u64::from(now.nanoseconds) << 32);
        let mut stored_bytes = 0;
        self.parts.catalog.each_object(|object| stored_bytes += object.stored_bytes())?;
        let mut cursor = Cursor::new(count, stored_bytes, &mut random);
        let (mut is_stopped, running) = (false, self.jobs.start(JobKind::Audit, 0, count));
        self.parts.catalog.each_object(|object| {
            let mut is_audited_whole = false;
            for offset in cursor.offsets_in(object) {
                if is_stopped {
                    return;
                }
                report.stripes += 1;
                running.advance(1);
                if !is_audited_whole {
                    match audit_stripe(&self.parts.objects, object, offset, pace) {
                        Ok(None) => {}
                        Ok(Some(findings)) => {
                            report.inconsistent_stripes += 1;
                            report.add_findings(findings);
                            is_audited_whole = true;
                        }
                        Err(error) => report.note_problem(format!("object {}: {error}", object.id)),
                    }
                }
                is_stopped = !goes_on() || !pace(0);
            }
        })?;
        Ok(())
    }
}

/// Random points along all stored bytes, which are handed out as the objects go by.
struct Cursor {
    /// Last first.
    points: Vec<u64>,
    passed_bytes: u64,
}

impl Cursor {
    fn new(count: u64, stored_bytes: u64, random: &mut fastrand::Rng) -> Self {
        let mut points: Vec<u64> = (0..count).map(|_| random.u64(..stored_bytes.max(1))).collect();
        points.sort_unstable_by(|a, b| b.cmp(a));
        Self { points, passed_bytes: 0 }
    }

    fn offsets_in(&mut self, object: &ObjectInfo) -> Vec<usize> {
        let (start, stored_bytes) = (self.passed_bytes, object.stored_bytes());
        self.passed_bytes += stored_bytes;
        let within = std::iter::from_fn(|| self.points.pop_if(|point| *point < start + stored_bytes));
        within
            .map(|point| {
                (u128::from(point - start) * u128::from(object.length) / u128::from(stored_bytes)) as usize
            })
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::archive::{Layout, SegmentSize};
    use crate::codec::{CodeType, Scheme};
    use crate::ids::{ObjectId, PolicyId};

    #[test]
    fn every_stored_byte_has_the_same_chance() {
        let object = |length, data| {
            let layout = Layout {
                code: CodeType::RsVand,
                scheme: Scheme::new(data, 2).unwrap(),
                segment_size: SegmentSize::DEFAULT,
            };
            ObjectInfo {
                id: ObjectId { epoch: 0, microseconds: 0 },
                policy: PolicyId(0),
                layout,
                length,
                checksum: [0; 16],
            }
        };
        // They store 1.5, 6 and 2.5 MB.
        let objects = [object(1_000_000, 4), object(4_000_000, 4), object(1_250_000, 2)];
        let mut cursor = Cursor::new(100_000, 10_000_000, &mut fastrand::Rng::with_seed(6));
        for (object, expected) in objects.iter().zip([15_000, 60_000, 25_000]) {
            let offsets = cursor.offsets_in(object);
            let in_first_half = offsets.iter().filter(|&&offset| offset < object.length as usize / 2).count();
            assert!(offsets.len().abs_diff(expected) < 600 && in_first_half.abs_diff(expected / 2) < 600);
            assert!(offsets.iter().all(|&offset| offset < object.length as usize));
        }
    }
}
