//! Decides when to repair: in the background whenever something has changed, and at once for a command.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::error::unless_interrupted;
use super::repair_pass::{Outcome, RepairPass, Scope, Terms};
use super::scheduler::StartedBy;
use super::{
    Interrupt, JobError, JobKind, OnProgress, Progress, Report, Reshaper, Retirer, Scheduler, Tierer,
    TopologyLock,
};
use crate::backoff::Backoff;
use crate::config::JobSettings;
use crate::fs::Parts;
use crate::fs::data::Catalog;
use crate::fs::space::{Admission, Checkpointer, Compaction, WriteGate};
use crate::heal::Deferral;
use crate::ids::DeviceId;
use crate::locks::{Mutex, rank};
use crate::meta::{Mounts, RootStore};
use crate::object::ObjectStore;
use crate::plural::counted;

/// A device that has changed is listed this often, or less often where listing takes long.
const LISTING_INTERVAL: Duration = Duration::from_secs(30);
const METADATA_INTERVAL: Duration = Duration::from_secs(10);
/// The longest that a repair which has failed, or was cancelled, is put off while nothing changes.
const MAX_RETRY_DELAY: Duration = Duration::from_secs(3600);
/// Each pass does something, so this only bounds a pool that keeps losing what was repaired.
const MAX_PASSES: usize = 32;

/// What the background remembers from one step to the next.
struct Background {
    away_since: BTreeMap<DeviceId, Duration>,
    last_pass: Option<Circumstances>,
    /// When to go over the objects that failed again.
    retry: Backoff,
    last_step: Option<Duration>,
    next_listing: Option<Duration>,
    /// The count of other mounts' commits at the last listing.
    commits_elsewhere: u64,
    /// When the metadata was last mended, and how many objects were known to be unreadable then.
    metadata_mended: Option<(Duration, usize)>,
}

/// While these stay the same, a pass would find nothing new.
#[derive(PartialEq)]
struct Circumstances {
    pool: PoolCondition,
    deferral: Deferral,
    scheduler_generation: u64,
}

/// When the owner cancelled a repair, and how the pool stood at that moment.
struct Cancellation {
    time: Duration,
    pool: PoolCondition,
}

#[derive(PartialEq)]
struct PoolCondition {
    online: Vec<DeviceCondition>,
    arrivals: u64,
    losses: u64,
    topology_generation: u64,
}

#[derive(PartialEq)]
struct DeviceCondition {
    device: DeviceId,
    has_room: bool,
    is_suspect: bool,
    is_poor: bool,
    is_draining: bool,
}

impl Circumstances {
    /// Whether devices or archives have changed. Jobs that come and go change neither.
    fn differ_in_the_pool(&self, other: &Self) -> bool {
        self.pool != other.pool || self.deferral != other.deferral
    }
}

impl Default for Background {
    fn default() -> Self {
        Self {
            away_since: BTreeMap::new(),
            last_pass: None,
            retry: Backoff::new(Duration::from_secs(5), MAX_RETRY_DELAY),
            last_step: None,
            next_listing: None,
            commits_elsewhere: 0,
            metadata_mended: None,
        }
    }
}

/// The parts that finish what rebuilding and moving archives cannot.
pub struct Helpers {
    pub retirer: Arc<Retirer>,
    pub tierer: Arc<Tierer>,
    pub reshaper: Arc<Reshaper>,
}

pub struct Repairer {
    objects: Arc<ObjectStore>,
    catalog: Arc<Catalog>,
    root: Arc<dyn RootStore>,
    mounts: Arc<dyn Mounts>,
    gate: Arc<WriteGate>,
    admission: Arc<Admission>,
    checkpointer: Arc<Checkpointer>,
    compaction: Arc<Compaction>,
    scheduler: Arc<Scheduler>,
    pass: RepairPass,
    topology: Arc<TopologyLock>,
    helpers: Helpers,
    settings: JobSettings,
    background: Mutex<Background, rank::Worker>,
    /// The last cancellation. Until it lapses, the background starts no repair.
    cancellation: Mutex<Option<Cancellation>>,
}

impl Repairer {
    pub fn new(
        parts: &Parts,
        scheduler: Arc<Scheduler>,
        topology: Arc<TopologyLock>,
        helpers: Helpers,
        settings: JobSettings,
    ) -> Self {
        Self {
            objects: parts.objects.clone(),
            catalog: parts.catalog.clone(),
            root: parts.root.clone(),
            mounts: parts.mounts.clone(),
            gate: parts.gate.clone(),
            admission: parts.admission.clone(),
            checkpointer: parts.checkpointer.clone(),
            compaction: parts.compaction.clone(),
            scheduler,
            pass: RepairPass::new(parts),
            topology,
            helpers,
            settings,
            background: Mutex::default(),
            cancellation: Mutex::default(),
        }
    }

    /// How many objects have been repaired or moved since the pool was opened, by commands and in the
    /// background.
    pub(super) fn repaired(&self) -> u64 {
        self.pass.repaired()
    }

    fn may_write(&self) -> bool {
        self.gate.is_writable() && self.objects.devices.check_write_quorum().is_ok()
    }

    /// Ends every repair. The background starts the next when the pool changes, or after `MAX_RETRY_DELAY`.
    /// Returns whether one was under way.
    pub fn cancel(&self) -> bool {
        let (time, pool) = (self.objects.devices.clock().elapsed(), self.pool_condition());
        let was_running = self.scheduler.cancel(JobKind::Repair);
        if was_running {
            *self.cancellation.lock() = Some(Cancellation { time, pool });
        }
        was_running
    }

    /// Does the repair that is due. To be called about once a second.
    pub fn step(&self) -> Result<(), JobError> {
        let background = &mut *self.background.lock();
        loop {
            self.watch_devices(background);
            if !self.may_write() {
                return Ok(());
            }
            let Some(_leading) = self.mounts.lead_if_leader() else {
                background.last_pass = None;
                return Ok(());
            };
            let mended = self.mend_metadata_if_due(background);
            match self.repair_if_due(background) {
                // The rest of the queue is planned again at once: news must not slow a repair to an object a step.
                Ok(Outcome::Outdated) => mended?,
                repaired => return mended.and(unless_interrupted(repaired.map(drop))),
            }
        }
    }

    fn watch_devices(&self, background: &mut Background) {
        let devices = &self.objects.devices;
        let now = devices.clock().elapsed();
        let since_last = now - background.last_step.replace(now).unwrap_or(now);
        let topology = self.objects.topology();
        background
            .away_since
            .retain(|device, _| topology.has(*device) && devices.online_slot_of(*device).is_none());
        for device in topology.devices.iter().map(|device| device.id) {
            let slot = devices.online_slot_of(device);
            devices.reputations.note_time(device, since_last, slot.map(|slot| slot.latency()));
            if slot.is_none() {
                background.away_since.entry(device).or_insert(now);
            }
        }
        // Only a new listing finds archives that were deleted behind the pool's back.
        if now >= *background.next_listing.get_or_insert(now + LISTING_INTERVAL) {
            devices.rescan_changed();
            // Another mount may have stored objects with archives missing.
            let elsewhere = self.mounts.commits_elsewhere();
            if std::mem::replace(&mut background.commits_elsewhere, elsewhere) != elsewhere {
                background.last_pass = None;
            }
            background.next_listing =
                Some(now + LISTING_INTERVAL.max(200 * (devices.clock().elapsed() - now)));
        }
    }

    /// Mends the metadata at once when an object has been found unreadable, and else at intervals.
    fn mend_metadata_if_due(&self, background: &mut Background) -> Result<(), JobError> {
        let devices = &self.objects.devices;
        let (now, unreadable) = (devices.clock().elapsed(), devices.inventory.unreadable_count());
        if background
            .metadata_mended
            .is_some_and(|(then, known)| now < then + METADATA_INTERVAL && known == unreadable)
        {
            return Ok(());
        }
        background.metadata_mended = Some((now, unreadable));
        self.mend_metadata()
    }

    /// Replaces root records and copies of the journal that have gone, and checkpoints that cannot be read.
    fn mend_metadata(&self) -> Result<(), JobError> {
        self.root.verify_records();
        self.root.heal()?;
        if self.catalog.has_lost_checkpoint() && self.gate.check_accepting().is_ok() {
            self.checkpointer.replace_lost_checkpoints()?;
        }
        Ok(())
    }

    fn pool_condition(&self) -> PoolCondition {
        let (devices, topology_generation) = (&self.objects.devices, self.topology.generation());
        let draining = &self.objects.topology().draining;
        let online = devices.online().map(|(device, slot)| DeviceCondition {
            device,
            has_room: self.objects.spare_bytes(slot) > 0,
            is_suspect: devices.reputations.is_suspect(device),
            is_poor: devices.reputations.is_poor(device),
            is_draining: draining.contains(&device),
        });
        PoolCondition {
            online: online.collect(),
            arrivals: devices.arrivals(),
            losses: devices.inventory.losses(),
            topology_generation,
        }
    }

    fn end_of_grace(&self, away_since: Duration) -> Duration {
        away_since.saturating_add(self.settings.repair_grace)
    }

    fn circumstances(&self, background: &Background, now: Duration) -> Circumstances {
        let awaited = background.away_since.iter().filter(|(_, since)| now < self.end_of_grace(**since));
        Circumstances {
            pool: self.pool_condition(),
            deferral: Deferral {
                awaited: awaited.map(|(device, _)| *device).collect(),
                heeds_threshold: self.objects.topology().draining.is_empty(),
            },
            scheduler_generation: self.scheduler.generation(),
        }
    }

    /// Whether a cancellation still holds the background back. When it ends, a pass is due.
    fn is_held_back(&self, background: &mut Background, pool: &PoolCondition, now: Duration) -> bool {
        let mut cancellation = self.cancellation.lock();
        let Some(Cancellation { time, pool: then }) = &*cancellation else { return false };
        background.last_pass = None;
        let has_lost_a_device = background
            .away_since
            .values()
            .any(|since| *time < self.end_of_grace(*since) && self.end_of_grace(*since) <= now);
        let is_over = has_lost_a_device || pool != then || now >= *time + MAX_RETRY_DELAY;
        cancellation.take_if(|_| is_over).is_none()
    }

    fn repair_if_due(&self, background: &mut Background) -> Result<Outcome, JobError> {
        let clock = self.objects.devices.clock();
        let circumstances = self.circumstances(background, clock.elapsed());
        if self.is_held_back(background, &circumstances.pool, clock.elapsed())
            || self.scheduler.is_paused(JobKind::Repair)
            || background.last_pass.as_ref() == Some(&circumstances)
                && !background.retry.is_retry_due(clock.elapsed())
        {
            return Ok(Outcome::Complete);
        }
        let mut job = self.scheduler.job(JobKind::Repair, StartedBy::Background, self.settings.repair_rate);
        let (mut report, watch) =
            (Report::default(), &mut |_: &Progress| self.mounts.lead_if_leader().is_some());
        // A pass can take days, in which archives are lost, devices die, and their grace runs out.
        let mut has_news = || {
            self.watch_devices(background);
            self.circumstances(background, clock.elapsed()).differ_in_the_pool(&circumstances)
        };
        let terms =
            Terms { scope: Scope::Everything, deferral: &circumstances.deferral, has_news: &mut has_news };
        let outcome = self.pass.run(&mut job, terms, &mut report, watch);
        if let Some(problem) = &report.problem {
            log::warn!("{} could not be repaired: {problem}", counted(report.unrepaired_objects, "object"));
        }
        if report.repaired_objects > 0 {
            log::info!("repaired or moved {}", counted(report.repaired_objects, "object"));
        }
        background.last_pass = None;
        let retired = match outcome {
            // One move can free the home of another, so a pass that did something is followed by another.
            Ok(outcome) if outcome == Outcome::Outdated || report.repaired_objects > 0 => return Ok(outcome),
            Ok(_) => self.helpers.retirer.retire_drained(&mut job, watch),
            Err(JobError::Interrupted(interrupt)) if interrupt != Interrupt::Stopped => Err(interrupt.into()),
            Err(error) => return Err(error),
        };
        // A pass that gave way is taken up when the scheduler's generation says that it can be.
        background.last_pass = Some(circumstances);
        if retired.is_err() || report.unrepaired_objects > 0 || !self.objects.topology().draining.is_empty() {
            background.retry.fail(clock.elapsed());
        } else {
            background.retry.reset();
        }
        retired.map(|()| Outcome::Complete)
    }

    /// One pass for a command, with nothing deferred. If it `may_restart`, a change of devices ends it.
    pub(super) fn pass_now(
        &self,
        may_restart: bool,
        scope: Scope,
        report: &mut Report,
        watch: &mut OnProgress,
    ) -> Result<Outcome, JobError> {
        let mut job = self.scheduler.job(JobKind::Repair, StartedBy::Command, self.settings.repair_rate);
        let layout = || (self.objects.devices.online().count(), self.topology.generation());
        let before = layout();
        let terms = Terms {
            scope,
            deferral: &Deferral::default(),
            has_news: &mut || may_restart && layout() != before,
        };
        self.pass.run(&mut job, terms, report, watch)
    }

    /// The scope for a command that is not to wait for a paused drain.
    pub(super) fn scope_without_waiting(&self) -> Scope {
        let is_held_up =
            self.scheduler.is_paused(JobKind::Drain) && !self.objects.topology().draining.is_empty();
        if is_held_up { Scope::Margin } else { Scope::Everything }
    }

    /// Repairs, moves and widens all that it can, for a command. Then lets drained devices leave. It passes
    /// over a drain that is paused.
    pub fn repair_everything(&self, report: &mut Report, watch: &mut OnProgress) -> Result<(), JobError> {
        self.repair_within(&|| self.scope_without_waiting(), report, watch)
    }

    /// Like `repair_everything`, but waits while the drain is paused.
    pub fn repair_and_drain(&self, report: &mut Report, watch: &mut OnProgress) -> Result<(), JobError> {
        self.repair_within(&|| Scope::Everything, report, watch)
    }

    fn repair_within(
        &self,
        scope: &dyn Fn() -> Scope,
        report: &mut Report,
        watch: &mut OnProgress,
    ) -> Result<(), JobError> {
        // The background is to finish this repair if the command is interrupted.
        *self.cancellation.lock() = None;
        if !self.may_write() {
            report.note_problem("nothing is repaired while the pool is read-only or lacks a majority".into());
            return Ok(());
        }
        let state = || (self.repaired(), self.objects.devices.inventory.losses());
        let mend = |report: &mut Report| {
            self.mend_metadata().unwrap_or_else(|error| report.note_problem(error.to_string()))
        };
        mend(report);
        for pass in 0..MAX_PASSES {
            let before = state();
            // The later passes run to their end, or a device that flaps would use all of them up.
            self.pass_now(pass < MAX_PASSES / 2, scope(), report, watch)?;
            if before == state() {
                break;
            }
        }
        // A rebuild may have been the first to read a bad block of a checkpoint.
        mend(report);
        if self.gate.check_accepting().is_ok() {
            self.checkpointer.widen_checkpoints()?;
            let widening = Progress { stage: "widening".into(), done: 0, total: 0 };
            self.compaction.widen_all(|| watch(&widening), &|policy, bytes| {
                self.admission.admit_growth(policy, bytes)
            })?;
            self.helpers.tierer.rescue(watch)?;
            if scope() == Scope::Everything {
                self.helpers.reshaper.refit(watch)?;
            }
        }
        if scope() == Scope::Margin {
            return Ok(());
        }
        self.helpers
            .retirer
            .retire_drained(&mut self.scheduler.job(JobKind::Repair, StartedBy::Command, 0), watch)
    }
}
