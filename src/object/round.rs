//! Requests sent to several devices at once, and the wait for their answers.
//!
//! Each request gets exactly one answer: an error if it panics, is turned away or is given up on.

use std::sync::Arc;
use std::time::Duration;

use flume::{Receiver, Sender};

use super::{Connection, Devices, Slot};
use crate::clock::{awake, since_boot};
use crate::device::{DeviceError, Lane};

/// How long a report waits for a device that has stalled. A request has this long too, whatever else hangs
/// on its device.
pub(super) const SHORT_WAIT: Duration = Duration::from_secs(5);
const LATE_ANSWER: Duration = Duration::from_millis(500);
pub(super) const RECHECK_INTERVAL: Duration = Duration::from_millis(100);

/// The tag that a request was given, and its outcome.
pub type Answer<T> = (usize, Result<T, DeviceError>);

pub struct Round<T> {
    devices: Arc<Devices>,
    lane: Lane,
    /// The requests are alike, so a device that takes far longer over its own is slow.
    compares_devices: bool,
    sender: Sender<Answer<T>>,
    answers: Receiver<Answer<T>>,
    waiting: Vec<(usize, Arc<Slot>)>,
}

/// Answers a request once, with an error if the request panics or is turned away.
struct Reply<T>(Option<(usize, Sender<Answer<T>>)>);

impl<T> Reply<T> {
    fn send(&mut self, outcome: Result<T, DeviceError>) {
        // Sending fails only when the caller has stopped waiting.
        self.0.take().map(|(tag, sender)| sender.send((tag, outcome)));
    }
}

impl<T> Drop for Reply<T> {
    fn drop(&mut self) {
        self.send(Err(DeviceError::TimedOut));
    }
}

impl<T: Send + 'static> Round<T> {
    pub fn new(devices: &Arc<Devices>) -> Self {
        Self::in_lane(devices, Lane::Prompt)
    }

    pub fn in_lane(devices: &Arc<Devices>, lane: Lane) -> Self {
        // The channel needs no bound, as it holds at most one answer for each request.
        let (sender, answers) = flume::unbounded();
        Self { devices: devices.clone(), lane, compares_devices: true, sender, answers, waiting: Vec::new() }
    }

    /// For requests that differ too much in length to be compared, such as listings.
    pub fn unjudged(self) -> Self {
        Self { compares_devices: false, ..self }
    }

    /// Runs one write on one device.
    pub fn write_one(
        devices: &Arc<Devices>,
        slot: &Arc<Slot>,
        request: impl FnOnce(&Connection) -> Result<T, DeviceError> + Send + 'static,
    ) -> Result<T, DeviceError> {
        let mut round = Self::new(devices);
        round.write(0, slot, request);
        round.finish_one()
    }

    pub fn read(
        &mut self,
        tag: usize,
        slot: &Arc<Slot>,
        request: impl FnOnce(&Connection) -> Result<T, DeviceError> + Send + 'static,
    ) {
        let (connection, timed) = (slot.connection(), slot.clone());
        self.enqueue(tag, slot, move || {
            let (connection, started) = (connection.ok_or(DeviceError::Gone)?, since_boot());
            request(&connection)
                .inspect(|_| timed.note_latency(since_boot() - started))
                .inspect_err(|error| timed.note_error(error))
        });
    }

    /// Like `read`, but runs only while the device is online, and an error takes it out of service.
    pub fn write(
        &mut self,
        tag: usize,
        slot: &Arc<Slot>,
        request: impl FnOnce(&Connection) -> Result<T, DeviceError> + Send + 'static,
    ) {
        let target = slot.clone();
        self.read(tag, slot, move |connection| {
            if !target.is_online() {
                return Err(DeviceError::Gone);
            }
            request(connection).inspect_err(|error| target.report(error))
        });
    }

    pub(super) fn enqueue(
        &mut self,
        tag: usize,
        slot: &Arc<Slot>,
        request: impl FnOnce() -> Result<T, DeviceError> + Send + 'static,
    ) {
        self.waiting.push((tag, slot.clone()));
        let mut reply = Reply(Some((tag, self.sender.clone())));
        // Callers bound what they have in flight, so a full queue is a device that is stuck.
        if !slot.queue.submit(self.lane, move || reply.send(request())) {
            slot.report(&DeviceError::TimedOut);
        }
    }

    pub(super) fn lane(&self) -> Lane {
        self.lane
    }

    pub(super) fn waiting(&self) -> impl ExactSizeIterator<Item = &Arc<Slot>> {
        self.waiting.iter().map(|(_, slot)| slot)
    }

    pub(super) fn next(&mut self, timeout: Duration) -> Option<(Answer<T>, Arc<Slot>)> {
        crate::locks::assert_may_block();
        let answer = self.answers.recv_timeout(timeout).ok()?;
        let position = self.waiting.iter().position(|(tag, _)| *tag == answer.0)?;
        Some((answer, self.waiting.swap_remove(position).1))
    }

    /// Waits for every device, except one that is past its deadline. Such a device is marked slow, and its
    /// answer is `TimedOut`. Answers come in tag order.
    pub fn finish(self) -> Vec<Answer<T>> {
        self.finish_unless(|_| false)
    }

    /// Like `finish`, for a report. It does not wait for a device that has stalled, and does not judge it.
    pub fn finish_soon(self) -> Vec<Answer<T>> {
        self.finish_unless(|slot| slot.stalled_for() > SHORT_WAIT)
    }

    /// Like `finish`, but ends once `is_dispensable` holds of each device that is left.
    fn finish_unless(mut self, is_dispensable: impl Fn(&Slot) -> bool) -> Vec<Answer<T>> {
        let (started, mut answers, mut fastest) = (awake(), Vec::new(), None);
        while !self.waiting.is_empty() {
            if let Some((answer, slot)) = self.next(RECHECK_INTERVAL) {
                if answer.1.is_ok() && self.compares_devices {
                    let took = awake() - started;
                    self.judge_pace(&slot, started, took, fastest);
                    fastest.get_or_insert(took);
                }
                answers.push(answer);
                continue;
            }
            let is_overdue = self.is_hopeless() || self.is_past(self.deadline(), started);
            if is_overdue || self.waiting().all(|slot| is_dispensable(slot)) {
                self.waiting().filter(|_| is_overdue).for_each(|slot| slot.report(&DeviceError::TimedOut));
                answers.extend(self.waiting.drain(..).map(|(tag, _)| (tag, Err(DeviceError::TimedOut))));
            }
        }
        answers.sort_by_key(|(tag, _)| *tag);
        answers
    }

    /// Whether `finish` would return at once.
    pub(super) fn is_answered(&self) -> bool {
        self.answers.len() >= self.waiting.len()
    }

    /// Marks a device slow once it has been far behind the others, round after round, for half its deadline.
    fn judge_pace(&self, slot: &Arc<Slot>, started: Duration, took: Duration, fastest: Option<Duration>) {
        let is_late = fastest.is_some_and(|fastest| took > slot.timeout(LATE_ANSWER).max(10 * fastest));
        // A round that one device has to itself says nothing of how that device compares.
        if fastest.is_none() && self.waiting.is_empty() {
            return;
        }
        if slot.note_pace(is_late.then_some(started..started + took)) > self.devices.deadlines().device / 2
            && self.devices.can_spare(|other| Arc::ptr_eq(other, slot))
        {
            slot.report(&DeviceError::TimedOut);
        }
    }

    pub fn finish_one(self) -> Result<T, DeviceError> {
        self.finish().pop().map_or(Err(DeviceError::Gone), |(_, outcome)| outcome)
    }

    /// Whether only devices that someone else has already given up on are left.
    fn is_hopeless(&self) -> bool {
        self.waiting().all(|slot| {
            let status = slot.status.lock();
            status.state != super::DeviceState::Online && status.trouble.is_some() && status.probes == 0
        })
    }

    fn deadline(&self) -> Duration {
        let is_late = |slot: &Arc<Slot>| self.waiting().any(|late| Arc::ptr_eq(late, slot));
        let deadlines = self.devices.deadlines();
        if self.devices.can_spare(is_late) { deadlines.device } else { deadlines.longest() }
    }

    /// Whether each device that is awaited since `started` has made no progress for `deadline`.
    pub(super) fn is_past(&self, deadline: Duration, started: Duration) -> bool {
        awake() - started > deadline.min(SHORT_WAIT)
            && self.waiting().all(|slot| slot.stalled_for() > slot.timeout(deadline))
    }
}
