//! Runs the threads of several simulated processes one at a time, under a simulated clock.
//!
//! A thread keeps its turn until it sleeps, or waits for a lock. The turn then goes to the thread that is due
//! first, and the clock jumps there. So the real code runs with its own threads and timers, and one seed
//! always gives the same run. `clock`, `locks` and `fence` ask here whether their caller is on a stage.

mod tests;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, mpsc};
use std::thread::Thread;
use std::time::Duration;

/// How long the other threads may go on once the first has ended.
const MAX_WIND_DOWN: Duration = Duration::from_secs(3600);
const MAX_LOCK_WAIT: Duration = Duration::from_secs(3600);
const FIRST_POLL: Duration = Duration::from_micros(50);
const MAX_POLL: Duration = Duration::from_millis(50);
/// The uptime of every host at the start, as a lease takes zero to mean "never".
const UPTIME: Duration = Duration::from_secs(1000);

/// A process on the stage, with the clock of its host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Process(usize);

struct ProcessState {
    /// How much faster the process's clock runs than the stage's, in millionths.
    drift: i64,
    paused_until: Duration,
    paused_for: Duration,
    is_dead: bool,
}

struct Actor {
    /// The number of the thread's process, which changes during a visit.
    process: AtomicUsize,
    thread: Thread,
    has_turn: AtomicBool,
}

struct State {
    now: Duration,
    /// The threads that wait for a turn, by when they are due and then by when they asked.
    waiting: BTreeMap<(Duration, u64), Arc<Actor>>,
    tickets: u64,
    processes: Vec<ProcessState>,
    deadline: Option<Duration>,
    broken_fence: Option<&'static str>,
    verdict: mpsc::Sender<Result<(), String>>,
}

#[derive(Clone)]
struct Stage(Arc<Mutex<State>>);

thread_local!(static OWN: RefCell<Option<(Stage, Arc<Actor>)>> = const { RefCell::new(None) });

fn own() -> Option<(Stage, Arc<Actor>)> {
    OWN.try_with(|own| own.borrow().clone()).ok()?
}

fn with_state<T>(act: impl FnOnce(&mut State, Process) -> T) -> Option<T> {
    let act = |(stage, actor): &(Stage, Arc<Actor>)| act(&mut stage.state(), actor.process());
    OWN.try_with(|own| own.borrow().as_ref().map(act)).ok()?
}

fn on_stage<T>(act: impl FnOnce(&mut State, Process) -> T) -> T {
    with_state(act).expect("this thread is not on a stage")
}

impl State {
    fn enqueue(&mut self, due: Duration, actor: Arc<Actor>) {
        self.tickets += 1;
        self.waiting.insert((due, self.tickets), actor);
    }

    /// Gives the turn to the thread that is due first. With none left, the run has passed.
    fn pass_turn(&mut self, from: Option<&Arc<Actor>>) {
        while let Some(((due, _), actor)) = self.waiting.pop_first() {
            let paused_until = self.processes[actor.process().0].paused_until;
            if paused_until > due {
                self.enqueue(paused_until, actor);
                continue;
            }
            self.now = self.now.max(due);
            if self.deadline.is_some_and(|deadline| self.now > deadline) {
                let name = actor.thread.name().unwrap_or_default();
                return drop(self.verdict.send(Err(format!("the thread {name:?} never ends"))));
            }
            actor.has_turn.store(true, Ordering::Release);
            if !from.is_some_and(|from| Arc::ptr_eq(from, &actor)) {
                actor.thread.unpark();
            }
            return;
        }
        let _ = self.verdict.send(Ok(()));
    }

    fn add_process(&mut self, drift: i64) -> Process {
        let (paused_until, paused_for) = (Duration::ZERO, Duration::ZERO);
        self.processes.push(ProcessState { drift, paused_until, paused_for, is_dead: false });
        Process(self.processes.len() - 1)
    }
}

impl Actor {
    fn process(&self) -> Process {
        Process(self.process.load(Ordering::Relaxed))
    }

    fn await_turn(&self) {
        while !self.has_turn.swap(false, Ordering::Acquire) {
            std::thread::park();
        }
    }
}

impl Stage {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    fn spawn(&self, process: Process, (name, seed): (&str, u64), work: impl FnOnce() + Send + 'static) {
        let (stage, (introduce, introduced)) = (self.clone(), mpsc::channel::<Arc<Actor>>());
        let act = move || {
            let actor = introduced.recv().unwrap();
            actor.await_turn();
            OWN.set(Some((stage.clone(), actor)));
            fastrand::seed(seed);
            let outcome = catch_unwind(AssertUnwindSafe(work));
            OWN.set(None);
            match outcome {
                Ok(()) => stage.state().pass_turn(None),
                // The turn is not passed on, so the other threads stay parked for good.
                Err(panic) => {
                    let text = panic.downcast_ref::<&str>().map(|text| text.to_string());
                    let text = text.or_else(|| panic.downcast_ref::<String>().cloned());
                    let _ = stage.state().verdict.send(Err(text.unwrap_or_default()));
                }
            }
        };
        let thread = std::thread::Builder::new().name(name.into()).spawn(act).unwrap().thread().clone();
        let actor = Arc::new(Actor { process: process.0.into(), thread, has_turn: false.into() });
        introduce.send(actor.clone()).unwrap();
        let state = &mut *self.state();
        state.enqueue(state.now, actor);
    }
}

/// Runs `direct` on a new stage, and then the threads that it has left. Returns its result, or the first
/// panic's message. `fastrand`'s functions are seeded on each thread.
pub fn run<T: Send + 'static>(
    seed: u64,
    broken_fence: Option<&'static str>,
    direct: impl FnOnce() -> T + Send + 'static,
) -> Result<T, String> {
    let ((verdict, judged), (result, returned)) = (mpsc::channel(), mpsc::channel());
    let (now, waiting, processes) = (Duration::ZERO, BTreeMap::new(), Vec::new());
    let mut state = State { now, waiting, tickets: 0, processes, deadline: None, broken_fence, verdict };
    let director = state.add_process(0);
    let stage = Stage(Arc::new(Mutex::new(state)));
    stage.spawn(director, ("director", seed), move || {
        let _ = result.send(direct());
        on_stage(|state, _| state.deadline = Some(state.now + MAX_WIND_DOWN));
    });
    stage.state().pass_turn(None);
    judged.recv().unwrap().map(|()| returned.recv().unwrap())
}

impl Process {
    /// `drift` is how much faster the process's clock runs than the stage's, in millionths.
    pub fn start(drift: i64) -> Self {
        on_stage(|state, _| state.add_process(drift))
    }

    pub fn current() -> Option<Self> {
        with_state(|_, process| process)
    }

    pub fn spawn<T: Send + 'static>(self, name: &str, work: impl FnOnce() -> T + Send + 'static) -> Task<T> {
        let (result, returned) = mpsc::channel();
        let stage = own().expect("this thread is not on a stage").0;
        stage.spawn(self, (name, fastrand::u64(..)), move || drop(result.send(work())));
        Task(returned)
    }

    /// Runs `work` as this process, but on the caller's thread, which is far cheaper than `spawn` and `join`.
    pub fn visit<T>(self, work: impl FnOnce() -> T) -> T {
        let actor = own().expect("this thread is not on a stage").1;
        let home = actor.process.swap(self.0, Ordering::Relaxed);
        let outcome = work();
        actor.process.store(home, Ordering::Relaxed);
        outcome
    }

    /// Like SIGSTOP and a later SIGCONT: each of its threads stays where it last slept.
    pub fn pause(self, length: Duration) {
        on_stage(|state, _| {
            let process = &mut state.processes[self.0];
            let (from, until) = (process.paused_until.max(state.now), state.now + length);
            process.paused_for += until.saturating_sub(from);
            process.paused_until = from.max(until);
        });
    }

    /// Its threads run on until they give up, so whatever they can reach must refuse a process that `is_dead`.
    pub fn kill(self) {
        on_stage(|state, _| state.processes[self.0].is_dead = true);
    }

    pub fn is_dead(self) -> bool {
        on_stage(|state, _| state.processes[self.0].is_dead)
    }

    pub fn is_paused(self) -> bool {
        on_stage(|state, _| state.processes[self.0].paused_until > state.now)
    }
}

/// The result of a thread.
pub struct Task<T>(mpsc::Receiver<T>);

impl<T> Task<T> {
    pub fn join(self) -> T {
        wait_until(|| self.0.try_recv().ok()).expect("this thread is not on a stage")
    }

    /// Like `join`, for a thread that may run for long. It looks only every few seconds.
    pub fn join_within(self, timeout: Duration) -> T {
        let deadline = now() + timeout;
        loop {
            if let Ok(result) = self.0.try_recv() {
                return result;
            }
            assert!(now() < deadline, "a thread runs for ever");
            sleep(Duration::from_secs(5));
        }
    }
}

/// The true time since the run began.
pub fn now() -> Duration {
    on_stage(|state, _| state.now)
}

// Each of the following returns `None` to a thread that is on no stage.

pub fn sleep(length: Duration) -> Option<()> {
    let (stage, actor) = own()?;
    let mut state = stage.state();
    let due = state.now + length;
    state.enqueue(due, actor.clone());
    state.pass_turn(Some(&actor));
    drop(state);
    actor.await_turn();
    Some(())
}

/// Gives the other threads their turns until `attempt` succeeds.
pub fn wait_until<T>(attempt: impl FnMut() -> Option<T>) -> Option<T> {
    Some(wait_for(MAX_LOCK_WAIT, attempt)?.expect("a thread waits for ever"))
}

/// Like `wait_until`, but gives up after `timeout`.
pub fn wait_for<T>(timeout: Duration, mut attempt: impl FnMut() -> Option<T>) -> Option<Option<T>> {
    let (started, mut pause) = (with_state(|state, _| state.now)?, FIRST_POLL);
    loop {
        let outcome = attempt();
        if outcome.is_some() || now() - started >= timeout {
            return Some(outcome);
        }
        sleep(pause);
        pause = MAX_POLL.min(pause.mul_f32(1.5));
    }
}

/// The clock of the caller's host, and how much of that time the caller's process has been paused for.
pub fn uptime() -> Option<(Duration, Duration)> {
    with_state(|state, process| {
        let ProcessState { drift, paused_for, .. } = state.processes[process.0];
        let skewed = |time: Duration| time.mul_f64(1.0 + drift as f64 / 1e6);
        (UPTIME + skewed(state.now), skewed(paused_for))
    })
}

pub fn broken_fence() -> Option<&'static str> {
    with_state(|state, _| state.broken_fence)?
}
