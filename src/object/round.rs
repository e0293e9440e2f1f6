//! Requests sent to several devices at once, and the wait for their answers.

use std::sync::Arc;
use std::time::{Duration, Instant};

use flume::{Receiver, Sender};

use super::{Bay, Devices, Link};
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
    waiting: Vec<(usize, Arc<Bay>)>,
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
        bay: &Arc<Bay>,
        request: impl FnOnce(&Link) -> Result<T, DeviceError> + Send + 'static,
    ) -> Result<T, DeviceError> {
        let mut round = Self::new(devices);
        round.write(0, bay, request);
        round.finish_one()
    }

    pub fn read(
        &mut self,
        tag: usize,
        bay: &Arc<Bay>,
        request: impl FnOnce(&Link) -> Result<T, DeviceError> + Send + 'static,
    ) {
        let (link, timed) = (bay.link(), bay.clone());
        self.enqueue(tag, bay, move || {
            let (link, started) = (link.ok_or(DeviceError::Gone)?, Instant::now());
            request(&link)
                .inspect(|_| timed.note_latency(started.elapsed()))
                .inspect_err(|error| timed.meter.note_error(error))
        });
    }

    /// Like `read`, but runs only while the device is online, and an error takes it out of service.
    pub fn write(
        &mut self,
        tag: usize,
        bay: &Arc<Bay>,
        request: impl FnOnce(&Link) -> Result<T, DeviceError> + Send + 'static,
    ) {
        let target = bay.clone();
        self.read(tag, bay, move |link| {
            if !target.is_online() {
                return Err(DeviceError::Gone);
            }
            request(link).inspect_err(|error| target.report(error))
        });
    }

    pub(super) fn enqueue(
        &mut self,
        tag: usize,
        bay: &Arc<Bay>,
        request: impl FnOnce() -> Result<T, DeviceError> + Send + 'static,
    ) -> bool {
        self.waiting.push((tag, bay.clone()));
        // Sending fails only when the caller has stopped waiting.
        let sender = self.sender.clone();
        let accepted = bay.queue.submit(move || drop(sender.send((tag, request()))));
        if !accepted {
            // Callers keep only a few requests in flight, so a full queue is a device that is stuck.
            bay.report(&DeviceError::TimedOut);
            drop(self.sender.send((tag, Err(DeviceError::TimedOut))));
        }
        accepted
    }

    pub(super) fn waiting(&self) -> impl ExactSizeIterator<Item = &Arc<Bay>> {
        self.waiting.iter().map(|(_, bay)| bay)
    }

    pub(super) fn next(&mut self, timeout: Duration) -> Option<(Answer<T>, Arc<Bay>)> {
        let answer = self.answers.recv_timeout(timeout).ok()?;
        let position = self.waiting.iter().position(|(tag, _)| *tag == answer.0)?;
        Some((answer, self.waiting.swap_remove(position).1))
    }

    /// Waits for every device, except one that falls far behind while the pool can do without it.
    /// Such a device is marked slow, and its answer is `TimedOut`. Answers come in tag order.
    pub fn finish(mut self) -> Vec<Answer<T>> {
        let started = Instant::now();
        let mut answers = Vec::new();
        let mut patience = DEADLINE;
        let mut fastest = None;
        while !self.waiting.is_empty() {
            if let Some((answer, bay)) = self.next(RECHECK_INTERVAL) {
                if answer.1.is_ok() {
                    let took = started.elapsed();
                    patience = STRAGGLER_GRACE + 2 * took;
                    self.judge_pace(&bay, took, fastest);
                    fastest.get_or_insert(took);
                }
                answers.push(answer);
            } else if self.is_hopeless() || started.elapsed() > self.limit(patience) {
                for (tag, bay) in self.waiting.drain(..) {
                    bay.report(&DeviceError::TimedOut);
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

    /// A device that is late round after round uses up its grace as one that hangs does.
    fn judge_pace(&self, bay: &Arc<Bay>, took: Duration, fastest: Option<Duration>) {
        let Some(fastest) = fastest else { return };
        let is_late = took > bay.patience(LATE_ANSWER).max(10 * fastest);
        if bay.note_delay(is_late.then_some(took)) > STRAGGLER_GRACE
            && self.devices.can_spare(|other| Arc::ptr_eq(other, bay))
        {
            bay.report(&DeviceError::TimedOut);
        }
    }

    pub fn finish_one(self) -> Result<T, DeviceError> {
        self.finish().pop().map_or(Err(DeviceError::Gone), |(_, outcome)| outcome)
    }

    /// Whether only devices that someone else has already given up on are left.
    fn is_hopeless(&self) -> bool {
        self.waiting().all(|bay| {
            let status = bay.status.lock();
            status.state != super::DeviceState::Online
                && status.trouble.is_some()
                && status.probing_since.is_none()
        })
    }

    fn limit(&self, patience: Duration) -> Duration {
        let is_late = |bay: &Arc<Bay>| self.waiting().any(|late| Arc::ptr_eq(late, bay));
        let patience = self.waiting().fold(patience, |patience, bay| bay.patience(patience));
        if self.devices.can_spare(is_late) { patience } else { patience.max(DEADLINE) }
    }
}
