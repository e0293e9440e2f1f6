//! A slot: one location from the pool file, the device that was found there, and its health.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Connection;
use super::lateness::Lateness;
use super::meter::Meter;
use super::outage::Absence;
use super::writers::{Writers, writers_behind};
use crate::archive::Mark;
use crate::backoff::Backoff;
use crate::clock::{Clock, awake};
use crate::device::{Connector, DeviceError, Label, LabelError, Lane, Medium, Platform, Queue, Space};
use crate::ids::DeviceId;
use crate::locks::Mutex;

/// How long reads avoid a device after one had to go around it.
const LAG_PENALTY: Duration = Duration::from_secs(10);
/// Reads avoid a device while one of its requests has been running for this long.
const STALL: Duration = Duration::from_secs(1);
/// A bucket's timeout is long, as its requests are retried, perhaps over a slow network.
const BUCKET_TIMEOUT: Duration = Duration::from_secs(45);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DeviceState {
    Online,
    /// Not answering. Gets no writes, and reads only as a last resort.
    Slow,
    /// Answering with errors. Gets no writes, and reads only as a last resort. Nothing on it is kept open.
    Failed,
    Missing,
    /// Only in reports: online, and its archives are being moved to other devices.
    Draining,
    /// Only in reports: missing, because its owner has taken it out of service.
    Offline,
}

impl DeviceState {
    pub const ALL: [Self; 6] =
        [Self::Online, Self::Slow, Self::Failed, Self::Missing, Self::Draining, Self::Offline];

    pub fn name(self) -> &'static str {
        match self {
            Self::Online => "online",
            Self::Slow => "slow",
            Self::Failed => "failed",
            Self::Missing => "missing",
            Self::Draining => "draining",
            Self::Offline => "offline",
        }
    }
}

/// Why a slot holds no working device.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Trouble {
    #[error("it is device {} of another pool, {:?} ({})", .0.device, .0.pool_name, .0.pool)]
    Stranger(Label),
    #[error("it was device {0} of this pool, which has been removed or replaced")]
    Retired(DeviceId),
    #[error("device {0} has been taken offline")]
    Offline(DeviceId),
    #[error("it holds device {0} from another history of this pool, such as a copy, and is left untouched")]
    OtherHistory(DeviceId),
    #[error("it holds device {device}, and so does {other:?}")]
    Duplicate { device: DeviceId, other: String },
    #[error(transparent)]
    Label(#[from] LabelError),
    #[error(transparent)]
    Device(#[from] DeviceError),
}

pub struct Slot {
    pub location: String,
    pub medium: Medium,
    pub meter: Arc<Meter>,
    pub(super) queue: Queue,
    pub(super) status: Mutex<Status>,
    /// The sum of the pledges.
    pub(super) pledged_bytes: AtomicI64,
    pub(super) connector: Arc<dyn Connector>,
    pub(super) writers: Arc<dyn Writers>,
    clock: Arc<dyn Clock>,
}

pub(super) struct Status {
    pub state: DeviceState,
    pub since: Duration,
    pub connection: Option<Arc<Connection>>,
    pub trouble: Option<Trouble>,
    pub space: Space,
    /// False while the device gives errors even for its label.
    pub is_readable: bool,
    /// How many probes are waiting or running.
    pub probes: usize,
    /// Spaces the attempts to bring a bucket back, as each is paid for.
    pub retries: Backoff,
    pub absence: Absence,
    lagging_until: Duration,
    lateness: Lateness,
    latency: Duration,
    /// How long the last reads took, the newest last.
    read_times: [Duration; 3],
    last_read_at: Duration,
    /// The location is no longer in the pool file, and is not probed.
    pub is_closed: bool,
}

impl Slot {
    pub(super) fn new(location: String, queue: Queue, platform: &Platform) -> Self {
        let clock = platform.clock.clone();
        let status = Status {
            state: DeviceState::Missing,
            since: clock.elapsed(),
            connection: None,
            trouble: None,
            space: Space::default(),
            is_readable: true,
            probes: 0,
            retries: Backoff::new(Duration::from_secs(1), Duration::from_secs(60)),
            absence: Absence::default(),
            lagging_until: Duration::ZERO,
            lateness: Lateness::default(),
            latency: Duration::ZERO,
            read_times: Default::default(),
            last_read_at: Duration::ZERO,
            is_closed: false,
        };
        Self {
            medium: Medium::of(&location),
            location,
            meter: Arc::default(),
            queue,
            status: Mutex::new(status),
            pledged_bytes: AtomicI64::new(0),
            connector: platform.connector.clone(),
            writers: writers_behind(&*platform.connector),
            clock,
        }
    }

    pub fn state(&self) -> DeviceState {
        self.status.lock().state
    }

    /// How a committed archive shows here.
    pub fn mark(&self) -> Mark {
        if self.medium == Medium::Bucket { Mark::Beside } else { Mark::InName }
    }

    /// How long this device may take before it counts as late, where a disk may take `usual`.
    pub(super) fn timeout(&self, usual: Duration) -> Duration {
        if self.medium == Medium::Bucket { usual.max(BUCKET_TIMEOUT) } else { usual }
    }

    pub fn is_online(&self) -> bool {
        self.state() == DeviceState::Online
    }

    pub fn is_answering(&self) -> bool {
        matches!(self.state(), DeviceState::Online | DeviceState::Failed)
    }

    /// Whether a read as a last resort has any hope.
    pub fn is_readable(&self) -> bool {
        self.status.lock().is_readable
    }

    pub fn device(&self) -> Option<DeviceId> {
        self.status.lock().connection.as_ref().map(|connection| connection.label.device)
    }

    pub fn trouble(&self) -> Option<Trouble> {
        self.status.lock().trouble.clone()
    }

    pub fn space(&self) -> Space {
        self.status.lock().space
    }

    /// A moving average of the time that a request takes.
    pub fn latency(&self) -> Duration {
        self.status.lock().latency
    }

    pub(super) fn note_latency(&self, took: Duration) {
        let latency = &mut self.status.lock().latency;
        *latency = (*latency * 63 + took) / 64;
    }

    /// Records how long a remote read took. A local disk's times say more of the kernel's cache, and are not
    /// kept.
    pub(super) fn note_read(&self, took: Duration) {
        if self.medium != Medium::Directory {
            let mut status = self.status.lock();
            let [_, earlier, last] = status.read_times;
            status.read_times = [earlier, last, took];
            status.last_read_at = self.clock.elapsed();
        }
    }

    /// The shortest of the last few reads, since a busy moment slows only some.
    pub(super) fn read_time(&self) -> Duration {
        self.status.lock().read_times.into_iter().min().unwrap_or_default()
    }

    /// Like `read_time`, but `None` once the last read is so old that the device should be tried again.
    pub(super) fn recent_read_time(&self) -> Option<Duration> {
        let last_read = self.status.lock().last_read_at;
        (self.medium != Medium::Directory && self.clock.elapsed() < last_read + LAG_PENALTY)
            .then(|| self.read_time())
    }

    pub(super) fn connection(&self) -> Option<Arc<Connection>> {
        self.status.lock().connection.clone()
    }

    pub(super) fn set_state(&self, state: DeviceState, trouble: Option<Trouble>) {
        let now = awake();
        let silent_for = self.connection().map(|connection| connection.device.silent_for());
        let mut status = self.status.lock();
        if let (DeviceState::Online, Some(trouble)) = (status.state, &trouble) {
            log::warn!("{:?} is out of service: {trouble}", self.location);
        }
        match &trouble {
            Some(Trouble::Device(DeviceError::Superseded)) => self.note_later_epoch(&mut status.absence),
            // The service answers, so a new lease can be had at once unless a rival holds one.
            Some(Trouble::Device(DeviceError::Evicted)) => {
                status.absence.note_departure(now);
                status.retries.reset();
            }
            Some(Trouble::Device(DeviceError::Remote(_))) if self.medium == Medium::Node => {
                silent_for
                    .inspect(|silent_for| status.absence.note_departure(now.saturating_sub(*silent_for)));
            }
            None if state == DeviceState::Online && status.connection.is_some() => {
                status.absence.note_return(now)
            }
            _ => {}
        }
        let dropped = status.connection.take_if(|_| state == DeviceState::Missing);
        // A late answer from a device that has gone does not bring it back.
        status.state = if status.connection.is_some() { state } else { DeviceState::Missing };
        status.lateness = Lateness::default();
        status.since = self.clock.elapsed();
        status.trouble = trouble;
        let failed = status.connection.clone().filter(|_| state == DeviceState::Failed);
        drop(status);
        // A file that is still being written, such as the journal, must not keep its disk busy.
        dropped.filter(|_| self.medium == Medium::Directory).inspect(|connection| connection.device.let_go());
        if let Some(connection) = failed {
            // If the queue is full, the next probe that fails comes here again.
            let _ = self.queue.submit(Lane::Prompt, move || connection.device.let_go());
        }
    }

    /// Drops the connection for a reason that is not a fault, and so without a warning.
    pub(super) fn vacate(&self, reason: Trouble) {
        self.set_state(DeviceState::Missing, None);
        self.set_state(DeviceState::Missing, Some(reason));
    }

    /// Takes the device out of service if `error` shows that it cannot be written to.
    pub(super) fn report(&self, error: &DeviceError) {
        let state = match error {
            DeviceError::Full => return self.status.lock().space.free_bytes = 0,
            DeviceError::Reconnected => return,
            DeviceError::Gone | DeviceError::Superseded | DeviceError::Evicted | DeviceError::Remote(_) => {
                DeviceState::Missing
            }
            DeviceError::TimedOut => DeviceState::Slow,
            DeviceError::NotFound | DeviceError::InUse | DeviceError::Io(_) => DeviceState::Failed,
        };
        // Any other error was counted when its request ended.
        if state == DeviceState::Slow && self.is_online() {
            self.meter.note_error(error);
        }
        self.set_state(state, Some(error.clone().into()));
    }

    /// Counts a request's failure, which takes no device out of service by itself.
    pub(super) fn note_error(&self, error: &DeviceError) {
        self.meter.note_error(error);
        let may_pass = match error {
            DeviceError::Remote(_) => self.medium == Medium::Node,
            DeviceError::Superseded => !self.writers.is_later_epoch_a_successors(),
            DeviceError::Evicted => true,
            _ => false,
        };
        if may_pass {
            let now = awake();
            self.status.lock().absence.note_disturbance(now);
        }
    }

    /// Records whether the device's label could be read, and returns `outcome`.
    pub(super) fn note_check(&self, outcome: Result<(), DeviceError>) -> Result<(), DeviceError> {
        self.status.lock().is_readable = !matches!(outcome, Err(DeviceError::Io(_)));
        outcome
    }

    pub fn note_written(&self, bytes: usize) {
        self.meter.note_written(bytes);
        let space = &mut self.status.lock().space;
        space.free_bytes = space.free_bytes.saturating_sub(bytes as u64);
    }

    pub(super) fn note_freed(&self, bytes: u64) {
        let space = &mut self.status.lock().space;
        space.free_bytes = space.free_bytes.saturating_add(bytes).min(space.total_bytes);
    }

    /// Counts two inodes as used: a new file, and perhaps a directory for it.
    pub(super) fn note_created(&self) {
        self.status.lock().space.free_files.iter_mut().for_each(|files| *files = files.saturating_sub(2));
    }

    /// See [`Lateness::note`].
    pub(super) fn note_pace(&self, late_wait: Option<Range<Duration>>) -> Duration {
        self.status.lock().lateness.note(late_wait)
    }

    /// The longest time for which one of the device's running requests has made no progress.
    pub fn stalled_for(&self) -> Duration {
        self.queue.stalled_for()
    }

    pub(super) fn note_lag(&self) {
        self.status.lock().lagging_until = self.clock.elapsed() + LAG_PENALTY;
    }

    pub(super) fn answers_promptly(&self) -> bool {
        let (is_stalled, status) = (self.stalled_for() > self.timeout(STALL), self.status.lock());
        !is_stalled && status.state == DeviceState::Online && status.lagging_until <= self.clock.elapsed()
    }
}
