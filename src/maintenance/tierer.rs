//! Decides when data leaves the tier: when it is old, when the tier fills, and when the tier has lost its
//! margin.
//!
//! Each run wakes the hard disks, so it takes along what would soon be due.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use super::error::unless_interrupted;
use super::scheduler::{Job, StartedBy};
use super::{Interrupt, JobError, JobKind, OnProgress, Scheduler};
use crate::backoff::Backoff;
use crate::config::JobSettings;
use crate::fs::data::{Fill, Landing, Stock, WritePath};
use crate::fs::space::{Admission, Checkpointer, Demotion, Garbage, Obstacle, Sweep, WriteGate};
use crate::fs::{FsError, Parts};
use crate::locks::{Mutex, rank};
use crate::meta::Pressure;
use crate::object::{ObjectStore, Topology};

/// The tier's fill at which a run starts, and ends. Beside a stream it starts later, as both need the hard disks.
const HIGH_FILL: f64 = 0.5;
const HIGH_FILL_BESIDE_A_STREAM: f64 = 0.75;
const LOW_FILL: f64 = 0.3;
const STREAM_PAUSE: Duration = Duration::from_secs(2);
/// Small files stay while they have less than the first share of the tier, and the oldest go at the second.
const ROOM_FOR_RESIDENTS: f64 = 2.0 / 3.0;
const TOO_MANY_RESIDENTS: f64 = 0.75;
const MAX_RETRY_DELAY: Duration = Duration::from_secs(3600);

/// Why packs are to go.
#[derive(Clone, Copy, PartialEq)]
enum Cause {
    /// The tier is off, or has lacked a device for a while.
    Emptying,
    /// The tier is another policy now, or is narrower, or is too weak for the packs' backing policies.
    Misplaced,
    TooManyResidents,
    Pressure,
    /// The packs were begun before this time, in microseconds since 1970.
    Age(u64),
}

struct Background {
    /// Since when the tier has lacked a device.
    broken_since: Option<Duration>,
    retry: Backoff,
    arrivals: u64,
}

/// What `flush` has done.
pub struct Flushed {
    pub moved_bytes: u64,
    pub left_bytes: u64,
    pub obstacle: Option<Obstacle>,
}

pub struct Tierer {
    objects: Arc<ObjectStore>,
    landing: Arc<Landing>,
    demotion: Arc<Demotion>,
    write_path: Arc<dyn WritePath>,
    gate: Arc<WriteGate>,
    admission: Arc<Admission>,
    checkpointer: Arc<Checkpointer>,
    garbage: Arc<Garbage>,
    scheduler: Arc<Scheduler>,
    repair_grace: Duration,
    background: Mutex<Background, rank::Worker>,
    waiting_commands: AtomicUsize,
}

impl Cause {
    fn concerns(self, topology: &Topology, stock: &Stock) -> bool {
        match self {
            Self::Emptying => true,
            Self::Misplaced => {
                let tier = Landing::tier_for(topology, topology.policy_or_strongest(stock.backing));
                tier.is_none_or(|tier| {
                    tier.id != stock.policy || stock.layout.scheme.width() > tier.layout.scheme.width()
                })
            }
            Self::TooManyResidents => stock.is_resident,
            Self::Pressure => !stock.is_resident,
            Self::Age(before) => !stock.is_resident && stock.oldest < before,
        }
    }

    fn is_over(self, fill: Option<Fill>) -> bool {
        match self {
            Self::TooManyResidents => fill.is_none_or(|fill| fill.resident_share() <= ROOM_FOR_RESIDENTS),
            Self::Pressure => fill.is_none_or(|fill| fill.share() <= LOW_FILL),
            Self::Emptying | Self::Misplaced | Self::Age(_) => false,
        }
    }
}

impl Tierer {
    pub fn new(parts: &Parts, scheduler: Arc<Scheduler>, settings: JobSettings) -> Self {
        let retry = Backoff::new(Duration::from_secs(5), MAX_RETRY_DELAY);
        Self {
            objects: parts.objects.clone(),
            landing: parts.landing.clone(),
            demotion: parts.demotion.clone(),
            write_path: parts.write_path.clone(),
            gate: parts.gate.clone(),
            admission: parts.admission.clone(),
            checkpointer: parts.checkpointer.clone(),
            garbage: parts.garbage.clone(),
            scheduler,
            repair_grace: settings.repair_grace,
            background: Mutex::new(Background { broken_since: None, retry, arrivals: 0 }),
            waiting_commands: AtomicUsize::new(0),
        }
    }

    /// Moves what is due. To be called a few times a second.
    pub fn step(&self) -> Result<(), JobError> {
        let (background, devices) = (&mut *self.background.lock(), &self.objects.devices);
        let (mut tiered, topology, now) =
            (self.demotion.count()?, self.objects.topology(), devices.clock().elapsed());
        let is_broken = topology.tier.is_some() && self.objects.whole_tier(&topology).is_none();
        background.broken_since = background.broken_since.or(Some(now)).filter(|_| is_broken);
        if std::mem::replace(&mut background.arrivals, devices.arrivals()) != devices.arrivals() {
            background.retry.reset();
        }
        // A copy made while devices are away would have less margin than its backing policy.
        let may_leave =
            |stock: &Stock| self.objects.can_write_in_full(topology.policy_or_strongest(stock.backing));
        tiered.retain(may_leave);
        if tiered.is_empty()
            || background.retry.is_waiting(now)
            || self.scheduler.is_paused(JobKind::Tier)
            || self.gate.check_accepting().is_err()
        {
            return Ok(());
        }
        let is_lost =
            background.broken_since.is_some_and(|since| now >= since.saturating_add(self.repair_grace));
        let Some(cause) = self.cause(&topology, &tiered, is_lost) else { return Ok(()) };
        let mut job = self.scheduler.job(JobKind::Tier, StartedBy::Background, 0);
        let outcome = self.run(&mut job, cause, &mut |_| self.waiting_commands.load(Ordering::Acquire) == 0);
        match outcome {
            Ok(Sweep { moved_bytes: 1.., .. }) => background.retry.reset(),
            Err(JobError::Interrupted(Interrupt::Cancelled(_))) => {
                background.retry.defer_until(now + MAX_RETRY_DELAY)
            }
            Err(JobError::Interrupted(_)) => {}
            Ok(_) | Err(_) => background.retry.fail(devices.clock().elapsed()),
        }
        unless_interrupted(outcome.map(drop))
    }

    fn cause(&self, topology: &Topology, tiered: &[Stock], is_lost: bool) -> Option<Cause> {
        let Some(tier) = topology.tier.filter(|_| !is_lost) else { return Some(Cause::Emptying) };
        let (clock, fill) = (self.objects.devices.clock(), self.landing.fill());
        let has_stream = self.landing.last_stream().is_some_and(|last| clock.elapsed() < last + STREAM_PAUSE);
        let high_fill = if has_stream { HIGH_FILL_BESIDE_A_STREAM } else { HIGH_FILL };
        let now = clock.now();
        let now = Duration::new(now.seconds.max(0) as u64, now.nanoseconds);
        let older_than = |age| Cause::Age(now.saturating_sub(age).as_micros() as u64);
        let finds = |cause: &Cause| tiered.iter().any(|stock| cause.concerns(topology, stock));
        let causes = [
            Some(Cause::Misplaced),
            fill.filter(|fill| fill.resident_share() > TOO_MANY_RESIDENTS).map(|_| Cause::TooManyResidents),
            finds(&older_than(tier.keep)).then(|| older_than(tier.keep / 4 * 3)),
            fill.filter(|fill| fill.share() > high_fill).map(|_| Cause::Pressure),
        ];
        causes.into_iter().flatten().find(finds)
    }

    fn run(&self, job: &mut Job, cause: Cause, watch: &mut OnProgress) -> Result<Sweep, JobError> {
        let (mut sweep, topology) = (self.demotion.begin()?, self.objects.topology());
        let wanted = &|stock: &Stock| cause.concerns(&topology, stock);
        self.demotion.count()?;
        job.show(0, self.demotion.bytes_of(wanted));
        let mut move_all = || loop {
            job.wait(None, watch)?;
            let (fill, before) = (self.landing.fill(), sweep.moved_bytes);
            let keeps_small = matches!(cause, Cause::Pressure | Cause::Age(_))
                && fill.is_some_and(|fill| fill.resident_share() < ROOM_FOR_RESIDENTS);
            let small_bytes =
                self.objects.topology().tier.filter(|_| keeps_small).map(|tier| tier.small_bytes);
            let admit_growth = |policy, bytes| self.admission.admit_growth(policy, bytes);
            if cause.is_over(fill)
                || !self.demotion.move_batch(&mut sweep, wanted, small_bytes, &admit_growth)?
            {
                return Ok::<_, JobError>(());
            }
            job.advance(sweep.moved_bytes - before);
            job.pace(sweep.moved_bytes - before, watch);
        };
        let outcome = move_all();
        // Until a checkpoint has the moves, only the journal on the tier says where the data is.
        if sweep.moved_bytes > 0 {
            self.checkpointer.checkpoint(Pressure::None)?;
        }
        outcome.map(|()| sweep)
    }

    /// Moves everything off the tier, small files too, for a command. The checkpoints then have all of it.
    pub fn flush(&self, watch: &mut OnProgress) -> Result<Flushed, JobError> {
        // The background would make residents behind this sweep.
        self.waiting_commands.fetch_add(1, Ordering::AcqRel);
        let _alone = self.background.lock();
        self.waiting_commands.fetch_sub(1, Ordering::AcqRel);
        let mut job = self.scheduler.job(JobKind::Tier, StartedBy::Command, 0);
        self.gate.check_accepting()?;
        let earlier = self.demotion.begin()?;
        self.write_path.flush()?;
        let sweep = self.run(&mut job, Cause::Emptying, watch)?;
        // A run that has moved something has ended with a checkpoint.
        if sweep.moved_bytes == 0 {
            self.checkpointer.checkpoint(Pressure::None)?;
        }
        self.garbage.collect_unless_a_device_fails()?;
        let left_bytes = self.demotion.left_by(&earlier)?;
        Ok(Flushed { moved_bytes: sweep.moved_bytes, left_bytes, obstacle: sweep.obstacle })
    }

    /// Takes off the tier what cannot have its full margin there. For a command that repairs.
    pub(super) fn rescue(&self, watch: &mut OnProgress) -> Result<(), JobError> {
        let topology = self.objects.topology();
        let cause =
            if self.objects.whole_tier(&topology).is_some() { Cause::Misplaced } else { Cause::Emptying };
        let wanted = |stock: &Stock| cause.concerns(&topology, stock);
        if self.scheduler.is_paused(JobKind::Tier) || !self.demotion.count()?.iter().any(wanted) {
            return Ok(());
        }
        let mut job = self.scheduler.job(JobKind::Tier, StartedBy::Command, 0);
        self.run(&mut job, cause, watch).map(drop)
    }

    /// Copies to the tier what is read often. To be called a few times a second, on a thread of its own.
    pub fn tend_cache(&self) -> Result<(), FsError> {
        const ROUNDS_IN_A_STEP: usize = 16;
        self.objects.tier_cache().list_new_devices();
        if self.gate.check_freeing().is_ok() {
            let _ = (0..ROUNDS_IN_A_STEP).all(|_| self.objects.tend_tier_cache());
        }
        Ok(())
    }
}
