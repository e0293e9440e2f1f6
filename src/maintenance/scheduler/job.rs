//! A running job's side of the scheduler: asking for the turn, keeping to a rate, and telling its progress.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;

use super::board::{Board, Entry, Interrupt, Priority, StartedBy};
use super::status::{JobKind, JobStatus, OnProgress, Progress};
use super::throttle::{Rate, Throttle};
use crate::heal::{HealError, Pace};
use crate::locks::{Mutex, assert_not_held, rank};

/// A job that waits asks this often whether anyone still wants it.
const WATCH_INTERVAL: Duration = Duration::from_millis(100);

/// The job is on the board until this is dropped.
pub struct Job {
    board: Arc<Mutex<Board>>,
    number: u64,
    kind: JobKind,
    started_by: StartedBy,
    woken: Receiver<()>,
    throttle: Throttle,
    /// The progress callback has said that no one wants the job any more.
    is_abandoned: bool,
}

impl Job {
    pub(super) fn start(
        board: &Arc<Mutex<Board>>,
        kind: JobKind,
        started_by: StartedBy,
        throttle: Throttle,
    ) -> Self {
        let (wake, woken) = crossbeam_channel::bounded(1);
        let status = JobStatus { kind, done: 0, total: 0, per_second: 0 };
        let entry = Entry {
            status,
            started_by,
            shown: None,
            claim: None,
            is_draining: false,
            is_cancelled: false,
            wake,
        };
        let mut locked = board.lock();
        let number = locked.next_number;
        locked.next_number += 1;
        locked.entries.insert(number, entry);
        Self { board: board.clone(), number, kind, started_by, woken, throttle, is_abandoned: false }
    }

    fn edit<T>(&self, edit: impl FnOnce(&mut Entry) -> T) -> T {
        edit(
            self.board.lock().entries.get_mut(&self.number).expect("a job has its entry until it is dropped"),
        )
    }

    /// Lists the job, or starts its progress over. A `total` of zero is not known.
    pub fn show(&self, done: u64, total: u64) {
        log::debug!(
            "job {} ({}, {:?}) starts at {done} of {total}",
            self.number,
            self.kind.name(),
            self.started_by
        );
        self.edit(|entry| {
            (entry.status.done, entry.status.total, entry.shown) =
                (done, total, Some((Instant::now(), done)));
        });
    }

    /// How much is done, and the total.
    pub fn progress(&self) -> (u64, u64) {
        self.edit(|entry| (entry.status.done, entry.status.total))
    }

    pub fn set_rate(&mut self, rate: Rate) {
        self.throttle.set_rate(rate);
    }

    pub fn set_total(&self, total: u64) {
        self.edit(|entry| entry.status.total = total);
    }

    pub fn advance(&self, more: u64) {
        self.edit(|entry| entry.status.done += more);
    }

    /// Says whether the work that follows empties a device.
    pub fn set_draining(&self, is_draining: bool) {
        self.edit(|entry| entry.is_draining = is_draining);
    }

    pub fn is_cancelled(&self) -> bool {
        self.edit(|entry| entry.is_cancelled)
    }

    fn interrupt(&self) -> Option<Interrupt> {
        self.board.lock().interrupt_of(self.number).or(self.is_abandoned.then_some(Interrupt::Stopped))
    }

    /// Shows the progress to `watch`, under another stage's name while the job is held up.
    fn report(&mut self, watch: &mut OnProgress, held_up_by: Option<Interrupt>) {
        let JobStatus { done, total, .. } = self.edit(|entry| entry.status);
        let stage = held_up_by.map_or(self.kind.stage().into(), |interrupt| interrupt.to_string());
        self.is_abandoned |=
            !watch(&Progress { stage, done, total: if total == 0 { 0 } else { total.max(done) } });
    }

    /// Gives up the turn and the claim to it, so that lower jobs can work.
    pub fn release_turn(&self) {
        self.edit(|entry| entry.claim = None);
        let mut board = self.board.lock();
        board.holder.take_if(|holder| *holder == self.number);
        board.wake_all();
    }

    /// Ends one step of a job that has many. The next step has its own callback, which may want the job again.
    pub fn end_step(&mut self) {
        self.is_abandoned = false;
        self.release_turn();
    }

    /// Takes the turn for a moment's work that is worth no wait, and no other job's interruption.
    pub fn take_turn_if_free(&self) -> bool {
        *self.board.lock().holder.get_or_insert(self.number) == self.number
    }

    /// Returns `Ok` when the job may work, and has the turn if it claims one. The caller is between two
    /// objects, so this is where the turn changes hands.
    pub fn wait(&mut self, claim: Option<Priority>, watch: &mut OnProgress) -> Result<(), Interrupt> {
        assert_not_held::<rank::Topology>("a job's turn");
        let has_changed = self.edit(|entry| std::mem::replace(&mut entry.claim, claim) != claim);
        let mut told = None;
        loop {
            let mut board = self.board.lock();
            let interrupt = board.interrupt_of(self.number);
            let interrupt = if self.is_abandoned { Some(Interrupt::Stopped) } else { interrupt };
            let has_yielded =
                interrupt.is_some() && board.holder.take_if(|holder| *holder == self.number).is_some();
            let may_work = interrupt.is_none()
                && (claim.is_none() || *board.holder.get_or_insert(self.number) == self.number);
            // Waking the others only once keeps two jobs that both wait from waking each other for ever.
            if has_yielded || has_changed && told.is_none() {
                board.wake_all();
            }
            drop(board);
            if may_work {
                return Ok(());
            }
            if told.replace(interrupt) != Some(interrupt) {
                let reason =
                    interrupt.map_or("waiting for the turn".into(), |interrupt| interrupt.to_string());
                log::debug!("job {} ({}): {reason}", self.number, self.kind.name());
            }
            match (interrupt, self.started_by) {
                (None, _) | (Some(Interrupt::Paused | Interrupt::Outranked(_)), StartedBy::Command) => {}
                // A migration has no cursor, so ending its step would have it walk the tree again for each rebuild.
                (Some(Interrupt::Outranked(_)), StartedBy::Background) if claim.is_none() => {}
                (Some(interrupt), _) => {
                    self.release_turn();
                    return Err(interrupt);
                }
            }
            let _ = self.woken.recv_timeout(WATCH_INTERVAL);
            self.report(watch, interrupt);
        }
    }

    /// Rests as the rate and the users require after `bytes` more. Returns whether the job may go on.
    pub fn pace(&mut self, bytes: u64, watch: &mut OnProgress) -> bool {
        let deadline = Instant::now() + self.throttle.pause_after(bytes);
        loop {
            self.report(watch, None);
            let (may_go_on, left) =
                (self.interrupt().is_none(), deadline.saturating_duration_since(Instant::now()));
            if !may_go_on || left.is_zero() {
                return may_go_on;
            }
            let _ = self.woken.recv_timeout(left.min(WATCH_INTERVAL));
        }
    }

    /// Does one object's `work` with the turn. If a higher job interrupts it, it is done again afterwards.
    /// The inner result is that of the work, and never `Stopped`.
    pub fn on_object<T>(
        &mut self,
        priority: Priority,
        watch: &mut OnProgress,
        work: impl FnMut(&mut Pace) -> Result<T, HealError>,
    ) -> Result<Result<T, HealError>, Interrupt> {
        self.on_object_finishing_if(|| false, priority, watch, work)
    }

    /// Like `on_object`. But while `must_finish` holds, a higher job or a pause has the work hurry to its end rather than stop.
    pub fn on_object_finishing_if<T>(
        &mut self,
        must_finish: impl Fn() -> bool,
        priority: Priority,
        watch: &mut OnProgress,
        mut work: impl FnMut(&mut Pace) -> Result<T, HealError>,
    ) -> Result<Result<T, HealError>, Interrupt> {
        let done_before = self.edit(|entry| entry.status.done);
        loop {
            self.wait(Some(priority), watch)?;
            let outcome = work(&mut |bytes| {
                // An audit counts stripes.
                self.advance(if self.kind == JobKind::Audit { 0 } else { bytes });
                self.pace(bytes, watch)
                    || matches!(self.interrupt(), Some(Interrupt::Outranked(_) | Interrupt::Paused))
                        && must_finish()
            });
            if !matches!(outcome, Err(HealError::Stopped)) {
                return Ok(outcome);
            }
            self.edit(|entry| entry.status.done = done_before);
        }
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.release_turn();
        let entry = self.board.lock().entries.remove(&self.number);
        if let Some(Entry { status, shown: Some(_), .. }) = entry {
            log::debug!(
                "job {} ({}) ends at {} of {}",
                self.number,
                self.kind.name(),
                status.done,
                status.total
            );
        }
    }
}
