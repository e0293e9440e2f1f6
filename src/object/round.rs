//! Requests sent to several devices at once, and the wait for their answers.

use std::sync::Arc;
use std::time::{Duration, Instant};

use flume::{Receiver, Sender};

use super::{Connection, Devices, Slot};
use crate::device::DeviceError;

/// The longest wait for any device; long enough for a disk to spin up.
pub(super) const DEADLINE: Duration = Duration::from_secs(60);
/// How far a device may fall behind the others before the pool goes on without it.
pub(super) const STRAGGLER_GRACE: Duration = Duration::from_secs(5);
pub(super) const LATE_ANSWER: Duration = Duration::from_millis(500);
pub(super) const RECHECK_INTERVAL: Duration = Duration::from_millis(100);

/// The tag that a request was given, and its outcome.
pub type Answer<T> = (usize, Result<T, DeviceError>);

pub struct Round<T> {
    devices: Arc<Devices>,
    sender: Sender<Answer<T>>,
    answers: Receiver<Answer<T>>,
    waiting: Vec<(usize, Arc<Slot>)>,
}

impl<T: Send + 'static> Round<T> {
    pub fn new(devices: &Arc<Devices>) -> Self {
        // Holds at most one answer for each request.
        let (sender, answers) = flume::unbounded();
        Self { devices: devices.clone(), sender, answers, waiting: Vec::new() }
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
            let (connection, started) = (connection.ok_or(DeviceError::Gone)?, Instant::now());
            request(&connection)
                .inspect(|_| timed.note_latency(started.elapsed()))
                .inspect_err(|error| timed.meter.note_error(error))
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
    ) -> bool {
        self.waiting.push((tag, slot.clone()));
        // Sending fails only when the caller has stopped waiting.
        let sender = self.sender.clone();
        let accepted = slot.queue.submit(move || drop(sender.send((tag, request()))));
        if !accepted {
            // Callers keep only a few requests in flight, so a full queue is a device that is stuck.
            slot.report(&DeviceError::TimedOut);
            drop(self.sender.send((tag, Err(DeviceError::TimedOut))));
        }
        accepted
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

    /// Waits for every device, except one that falls far behind while the pool can do without it.
    /// Such a device is marked slow, and its answer is `TimedOut`. Answers come in tag order.
    pub fn finish(mut self) -> Vec<Answer<T>> {
        let started = Instant::now();
        let mut answers = Vec::new();
        let mut timeout = DEADLINE;
        let mut fastest = None;
        while !self.waiting.is_empty() {
            if let Some((answer, slot)) = self.next(RECHECK_INTERVAL) {
                if answer.1.is_ok() {
                    let took = started.elapsed();
                    timeout = STRAGGLER_GRACE + 2 * took;
                    self.judge_pace(&slot, took, fastest);
                    fastest.get_or_insert(took);
                }
                answers.push(answer);
            } else if self.is_hopeless() || started.elapsed() > self.limit(timeout) {
                for (tag, slot) in self.waiting.drain(..) {
                    slot.report(&DeviceError::TimedOut);
                    answers.push((tag, Err(DeviceError::TimedOut)));
                }
            }
        }
        answers.sort_by_key(|(tag, _)| *tag);
        answers
    }

    /// Whether `finish` would return at once.
    pub(super) fn is_answered(&self) -> bool {
        self.answers.len() >= self.waiting.len()
    }

    /// Marks a device slow once it has been late round after round for as long as a hung one is given.
    fn judge_pace(&self, slot: &Arc<Slot>, took: Duration, fastest: Option<Duration>) {
        let Some(fastest) = fastest else { return };
        let is_late = took > slot.timeout(LATE_ANSWER).max(10 * fastest);
        if slot.note_delay(is_late.then_some(took)) > STRAGGLER_GRACE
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
            status.state != super::DeviceState::Online
                && status.trouble.is_some()
                && status.probing_since.is_none()
        })
    }

    fn limit(&self, timeout: Duration) -> Duration {
        let is_late = |slot: &Arc<Slot>| self.waiting().any(|late| Arc::ptr_eq(late, slot));
        let timeout = self.waiting().fold(timeout, |timeout, slot| slot.timeout(timeout));
        if self.devices.can_spare(is_late) { timeout } else { timeout.max(DEADLINE) }
    }
}
