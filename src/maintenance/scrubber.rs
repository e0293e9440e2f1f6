//! Looks for damage: in everything in turn, with a cursor that outlasts a restart, and in random stripes.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::audit_pace;
use super::error::unless_interrupted;
use super::paid;
use super::sampling::Sample;
use super::scheduler::{Job, Priority, StartedBy};
use super::{Interrupt, JobError, JobKind, OnProgress, Progress, Report, Scheduler};
use crate::archive::ObjectInfo;
use crate::config::JobSettings;
use crate::fs::Parts;
use crate::fs::data::Catalog;
use crate::heal::{Finding, Pace, audit_labels, audit_stripe, scrub_object};
use crate::locks::{Mutex, rank};
use crate::meta::{Mounts, RootStore};
use crate::object::{Condition, ObjectStore};

/// After this long, a step looks whether a batch of stripes is due and whether the pool can still be written.
const STEP_TIME: Duration = Duration::from_secs(30);
/// How many batches of stripes are audited between two scheduled scrubs.
const BATCHES_IN_AN_INTERVAL: u32 = 30;
const STRIPES_IN_A_BATCH: u64 = 256;
const STRIPES_IN_A_THRIFTY_BATCH: u64 = 64;

/// Times are seconds since 1970.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct ScrubSchedule {
    /// Where in the catalog the scheduled scrub is.
    pub cursor: Option<u64>,
    pub last_finished: Option<i64>,
    waiting_since: Option<i64>,
    last_batch: Option<i64>,
}

pub struct Scrubber {
    objects: Arc<ObjectStore>,
    catalog: Arc<Catalog>,
    root: Arc<dyn RootStore>,
    mounts: Arc<dyn Mounts>,
    is_writable: bool,
    scheduler: Arc<Scheduler>,
    settings: JobSettings,
    schedule: Mutex<ScrubSchedule, rank::ScrubSchedule>,
    /// The scheduled scrub's job, kept so that it stays listed between steps. Only the background takes its
    /// lock.
    scheduled: Mutex<Option<Job>, rank::Worker>,
}

impl Scrubber {
    pub fn new(parts: &Parts, scheduler: Arc<Scheduler>, settings: JobSettings) -> Self {
        Self {
            objects: parts.objects.clone(),
            catalog: parts.catalog.clone(),
            root: parts.root.clone(),
            mounts: parts.mounts.clone(),
            is_writable: parts.gate.is_writable(),
            scheduler,
            settings,
            schedule: Mutex::default(),
            scheduled: Mutex::default(),
        }
    }

    pub fn schedule(&self) -> ScrubSchedule {
        *self.schedule.lock()
    }

    pub(super) fn restore(&self, schedule: ScrubSchedule) {
        *self.schedule.lock() = schedule;
    }

    /// When the next scrub is to start, or was to if it is running, in seconds since 1970.
    pub fn next_due(&self) -> Option<i64> {
        let since = self.schedule().waiting_since.filter(|_| !self.is_thrifty())?;
        Some(since.saturating_add_unsigned(self.settings.audit_interval.as_secs()))
    }

    /// A service looks after its own disks, and charges for each download. So unless the owner has set an
    /// interval, a pool of only buckets gets small samples and no scheduled scrub.
    fn is_thrifty(&self) -> bool {
        !self.settings.is_audit_interval_set && paid::has_only_buckets(&self.objects.devices)
    }

    fn now(&self) -> i64 {
        self.objects.devices.clock().now().seconds
    }

    fn note_finished(&self) {
        let now = Some(self.now());
        self.restore(ScrubSchedule { cursor: None, last_finished: now, waiting_since: now, last_batch: now });
    }

    /// Ends every scrub, and puts the next one off for a whole interval. Returns whether one was under way.
    pub fn cancel(&self) -> bool {
        let (was_running, now) = (self.scheduler.cancel(JobKind::Scrub), self.now());
        let mut schedule = self.schedule.lock();
        let was_under_way = schedule.cursor.take().is_some() || was_running;
        schedule.waiting_since = if was_under_way { Some(now) } else { schedule.waiting_since };
        was_under_way
    }

    /// Does the scrubbing and auditing that are due. To be called about once a second.
    pub fn step(&self) -> Result<(), JobError> {
        let scheduled = &mut *self.scheduled.lock();
        let may_write = self.is_writable && self.objects.devices.check_write_quorum().is_ok();
        let Some(_leading) = may_write.then(|| self.mounts.lead_if_leader()).flatten() else {
            *scheduled = None;
            return Ok(());
        };
        let (mut report, watch) =
            (Report::default(), &mut |_: &Progress| self.mounts.lead_if_leader().is_some());
        let (starts, samples) = self.what_is_due();
        let sampled = if samples { self.sample(&mut report, watch) } else { Ok(()) };
        let scrubbed = self.scrub_some(scheduled, starts, &mut report, watch);
        scheduled.take_if(|job| job.is_cancelled() || self.schedule().cursor.is_none());
        scheduled.iter_mut().for_each(Job::end_step);
        report.problem.inspect(|problem| log::warn!("audit: {problem}"));
        unless_interrupted(sampled).and(unless_interrupted(scrubbed))
    }

    /// Whether a scrub is to start, and whether a batch of stripes is. A batch that is due is tried once.
    fn what_is_due(&self) -> (bool, bool) {
        let (now, interval, is_thrifty) = (self.now(), self.settings.audit_interval, self.is_thrifty());
        // A time in the future is a clock that was set back, which must not put audits off.
        let has_waited = |since: &mut Option<i64>, wait: Duration| {
            now.abs_diff(*since.insert(since.unwrap_or(now).min(now))) >= wait.as_secs().max(1)
        };
        let mut schedule = self.schedule.lock();
        let starts =
            has_waited(&mut schedule.waiting_since, interval) && schedule.cursor.is_none() && !is_thrifty;
        let samples = has_waited(&mut schedule.last_batch, interval / BATCHES_IN_AN_INTERVAL);
        schedule.last_batch = if samples { Some(now) } else { schedule.last_batch };
        (starts, samples)
    }

    fn background_job(&self, kind: JobKind) -> Job {
        self.scheduler.job(kind, StartedBy::Background, audit_pace::usual(&self.settings).bytes_a_second)
    }

    fn sample(&self, report: &mut Report, watch: &mut OnProgress) -> Result<(), JobError> {
        let mut job = self.background_job(JobKind::Audit);
        job.wait(Some(Priority::Verify), watch)?;
        if self.is_thrifty() {
            return self.audit_stripes(&mut job, STRIPES_IN_A_THRIFTY_BATCH, report, watch);
        }
        self.objects.devices.inspect();
        self.audit_stripes(&mut job, STRIPES_IN_A_BATCH, report, watch)
    }

    /// One step of the scheduled scrub.
    fn scrub_some(
        &self,
        scheduled: &mut Option<Job>,
        starts: bool,
        report: &mut Report,
        watch: &mut OnProgress,
    ) -> Result<(), JobError> {
        let Some(mut position) = self.schedule().cursor.or(starts.then_some(0)) else { return Ok(()) };
        let is_new = scheduled.is_none();
        let job = scheduled.get_or_insert_with(|| self.background_job(JobKind::Scrub));
        if starts {
            job.wait(Some(Priority::Verify), watch)?;
            log::info!("auditing everything");
            self.audit_records(report)?;
            for object in self.root.root().objects() {
                self.objects.look_for(&object);
                self.verify(job, &object, report, watch)?;
            }
        }
        if is_new {
            let (done, total) = self.catalog.bytes_before(position)?;
            job.show(done, total);
        }
        let (clock, (done, total)) = (self.objects.devices.clock(), job.progress());
        let since_due = self.next_due().map_or(0, |due| self.now().saturating_sub(due).max(0) as u64);
        job.set_rate(audit_pace::of_scrub(&self.settings, Duration::from_secs(since_due), done, total));
        let deadline = clock.elapsed() + STEP_TIME;
        loop {
            // The cursor is set under the schedule's lock, so that a cancellation is either seen here or
            // comes later.
            let mut schedule = self.schedule.lock();
            if job.is_cancelled() || schedule.cursor.is_none() && !(starts && position == 0) {
                return Ok(());
            }
            schedule.cursor = Some(position);
            drop(schedule);
            let Some((object, next)) = self.catalog.next_object(position)? else {
                log::info!("the audit has ended");
                self.note_finished();
                return Ok(());
            };
            if clock.elapsed() >= deadline {
                return Ok(());
            }
            self.verify(job, &object, report, watch)?;
            position = next;
        }
    }

    /// Verifies everything for a command. `between` is called before each object, and may have the job release its turn.
    pub(super) fn scrub_now(
        &self,
        report: &mut Report,
        watch: &mut OnProgress,
        between: &mut dyn FnMut(&Job, &mut Report, &mut OnProgress),
    ) -> Result<(), JobError> {
        let (mut job, mut total_bytes) = (self.scheduler.job(JobKind::Scrub, StartedBy::Command, 0), 0);
        self.catalog.each_object(|object| total_bytes += u64::from(object.length))?;
        job.show(0, total_bytes);
        job.wait(Some(Priority::Verify), watch)?;
        if let Err(error) = self.audit_records(report) {
            report.note_problem(error.to_string());
        }
        self.catalog.try_each_object(|object| {
            between(&job, report, watch);
            self.verify(&mut job, object, report, watch).map_err(JobError::from)
        })?;
        self.note_finished();
        Ok(())
    }

    /// Audits random stripes for a command.
    pub(super) fn audit_now(
        &self,
        stripes: u64,
        report: &mut Report,
        watch: &mut OnProgress,
    ) -> Result<(), JobError> {
        self.audit_stripes(
            &mut self.scheduler.job(JobKind::Audit, StartedBy::Command, 0),
            stripes,
            report,
            watch,
        )
    }

    /// Verifies the labels, root records and the journal.
    fn audit_records(&self, report: &mut Report) -> Result<(), JobError> {
        let mut findings = audit_labels(&self.objects, self.is_writable);
        findings.extend(self.root.scrub()?.into_iter().map(|(device, what)| Finding {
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

    /// Whether damage is known in the object. Its reading is then not interrupted, as a repair would mend the
    /// damage before it had been reported.
    fn shows_damage(&self, object: &ObjectInfo) -> bool {
        self.objects
            .devices
            .inventory
            .places(object.id)
            .iter()
            .any(|place| place.condition != Condition::Intact)
    }

    fn verify(
        &self,
        job: &mut Job,
        object: &ObjectInfo,
        report: &mut Report,
        watch: &mut OnProgress,
    ) -> Result<(), Interrupt> {
        let scrub = |pace: &mut Pace| scrub_object(&self.objects, object, pace);
        match job.on_object_finishing_if(|| self.shows_damage(object), Priority::Verify, watch, scrub)? {
            Ok(findings) => report.add_findings(findings),
            Err(error) => report.note_problem(format!("object {}: {error}", object.id)),
        }
        report.audited_objects += 1;
        report.audited_bytes += u64::from(object.length);
        Ok(())
    }

    fn audit_stripes(
        &self,
        job: &mut Job,
        count: u64,
        report: &mut Report,
        watch: &mut OnProgress,
    ) -> Result<(), JobError> {
        let now = self.objects.devices.clock().now();
        let mut random = fastrand::Rng::with_seed(now.seconds as u64 ^ u64::from(now.nanoseconds) << 32);
        let mut stored_bytes = 0;
        self.catalog.each_object(|object| stored_bytes += object.stored_bytes())?;
        let mut sample = Sample::new(count, stored_bytes, &mut random);
        job.show(0, count);
        self.catalog.try_each_object(|object| {
            // One bad stripe has the whole object audited, which covers its other stripes.
            let mut is_audited_whole = false;
            for offset in sample.offsets_in(object) {
                if !is_audited_whole {
                    let audit = |pace: &mut Pace| audit_stripe(&self.objects, object, offset, pace);
                    match job.on_object_finishing_if(
                        || self.shows_damage(object),
                        Priority::Verify,
                        watch,
                        audit,
                    )? {
                        Ok(None) => {}
                        Ok(Some(findings)) => {
                            report.inconsistent_stripes += 1;
                            report.add_findings(findings);
                            is_audited_whole = true;
                        }
                        Err(error) => report.note_problem(format!("object {}: {error}", object.id)),
                    }
                }
                report.stripes += 1;
                job.advance(1);
                // If the job has to wait or end, the next stripe finds that out.
                job.pace(0, watch);
            }
            Ok(())
        })
    }
}
